"""A region that holds several true values at once, by Hotelling's F, as the tests of terms have it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import fdtri, stdtrit

from ...errors import InputError, listing
from ..estimates.wald import hotelling, wald_statistic, why_no_test
from .evaluation import evaluated, naming, offered
from .lookup import look_up
from .published import Published, least_df
from .syntax import named, parse_contrast

_BY_CHANCE = 1.04  # the most by which Monte Carlo error widens an interval


@dataclass(frozen=True)
class JointRegion:
    """The points whose squared distance from `centre`, in the metric of `covariance`, is at most `limit`.

    A region from the draws' own multivariate t would be too small, since the covariance is itself estimated. Where
    an interval was widened beyond a t, `covariance` is widened alike.
    """

    centre: pd.Series
    covariance: pd.DataFrame
    df: float
    level: float

    @property
    def limit(self) -> float:
        count = len(self.centre)
        left = self.df - count + 1
        return float(fdtri(count, left, self.level) * self.df * count / left)

    @property
    def intervals(self) -> pd.DataFrame:
        """The region's extent in each quantity. These hold all at once, as do those of any sum of multiples."""
        reach = np.sqrt(self.limit * np.diag(self.covariance))
        return pd.DataFrame({"mean": self.centre, "lower": self.centre - reach, "upper": self.centre + reach})

    def p_value(self, point: Sequence[float] | Mapping[str, float] | pd.Series | float = 0.0) -> float:
        """Of the hypothesis that `point` is the truth: values in the region's order, by name, or one for all."""
        try:
            values = (
                [point[str(name)] for name in self.centre.index] if isinstance(point, Mapping | pd.Series) else point
            )
            gap = self.centre.to_numpy() - np.broadcast_to(np.asarray(values, dtype=float), len(self.centre))
        except (KeyError, ValueError, TypeError):
            raise InputError(f"a point needs a number for each of {listing(self.centre.index, 12)}.") from None
        return hotelling(wald_statistic(gap, self.covariance.to_numpy()), len(gap), self.df)[1]

    def contains(self, point: Sequence[float] | Mapping[str, float] | pd.Series | float) -> bool:
        return self.p_value(point) >= 1 - self.level


def joint_region(
    quantities: Sequence[str], fits: Sequence[Published], subgroup: str | None, level: float
) -> tuple[JointRegion, list[str]]:
    """Each of `quantities` is a parameter's name, or else a contrast. With the region come any doubts."""
    if not quantities:
        raise InputError("joint_region: name at least one parameter.")
    offers, asked = offered(fits), []
    for text in quantities:
        with naming(text):
            contrast = named(text) if any(text in fit.places for fit in fits) else parse_contrast(text)
            found = look_up(contrast, offers)
            if not (sums := found.get(subgroup if list(found) != [None] else None)):
                known = listing(name for name, own in found.items() if name and own)
                raise InputError(f"give `subgroup`, as one of {known}." if known else "it has no estimate.")
            asked.append((contrast, sums))
    one = evaluated(asked)
    covariance, df = one.root.T @ one.root, least_df(one.parts)
    if reason := why_no_test(np.nan_to_num(covariance), df):
        raise InputError(f"joint_region: {reason} Or one of the quantities may follow from the others.")
    names, stretch = pd.Index(quantities), _beyond_a_t(one.draws, np.sqrt(np.diag(covariance)), df)
    covariance = covariance * np.outer(stretch, stretch)
    return JointRegion(pd.Series(one.means, names), pd.DataFrame(covariance, names, names), df, level), one.warnings


def _beyond_a_t(draws: np.ndarray, se: np.ndarray, df: float) -> np.ndarray:
    """By how much each quantity's own interval was widened further, as for few events or the leverage of PSUs."""
    low, high = np.nanquantile(draws, [0.025, 0.975], axis=(0, 1))
    ratio = (high - low) / (2 * stdtrit(df, 0.975) * se)
    return np.where(ratio > _BY_CHANCE, ratio, 1.0)
