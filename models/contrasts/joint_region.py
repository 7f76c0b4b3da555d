"""A region that holds several true values at once, by Hotelling's F, as the tests of terms have it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ...errors import InputError, listing
from ...findings import Finding, Refusal, problem
from ...results import subgroup_name
from ..estimates.draws import limits_of
from ..estimates.wald import Hotelling, wald_statistic, why_no_test
from .evaluation import evaluated, naming, offered
from .lookup import look_up
from .published import Published, covariance_root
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
        return Hotelling(len(self.centre), self.df).limit(self.level)

    @property
    def intervals(self) -> pd.DataFrame:
        """The region's extent in each quantity. These hold all at once, as do those of any sum of multiples."""
        reach = np.sqrt(self.limit * np.diag(self.covariance))
        return pd.DataFrame({"mean": self.centre, "lower": self.centre - reach, "upper": self.centre + reach})

    def p_value(self, point: Sequence[float] | Mapping[str, float] | pd.Series | float = 0.0) -> float:
        """Test that `point` is the truth. It has values in the region's order, or by name, or one value for all."""
        try:
            values = (
                [point[str(name)] for name in self.centre.index] if isinstance(point, Mapping | pd.Series) else point
            )
            gap = self.centre.to_numpy() - np.broadcast_to(np.asarray(values, dtype=float), len(self.centre))
        except (KeyError, ValueError, TypeError):
            raise InputError(f"a point needs a number for each of {listing(self.centre.index, 12)}.") from None
        return Hotelling(len(gap), self.df).p_value(wald_statistic(gap, self.covariance.to_numpy()))

    def contains(self, point: Sequence[float] | Mapping[str, float] | pd.Series | float) -> bool:
        return self.p_value(point) >= 1 - self.level


def joint_region(
    quantities: Sequence[str], fits: Sequence[Published], subgroup: str | None, level: float
) -> tuple[JointRegion, list[Finding]]:
    """Make the region of some quantities, and return it with any warnings.

    Each quantity is a parameter's name or a contrast.
    """
    if not quantities:
        raise InputError("joint_region: name at least one parameter.")
    if len(set(quantities)) < len(quantities):
        raise InputError("joint_region: a quantity is named twice.")
    offers, asked = offered(fits), {}
    for text in quantities:
        with naming(text):
            contrast = named(text) if any(text in fit.places for fit in fits) else parse_contrast(text)
            if contrast.is_comparison:
                raise InputError("a comparison has a probability, and no region. Name the quantities themselves.")
            found = {subgroup_name(dict(levels)): own for levels, own in look_up(contrast, offers).items()}
            if not (sums := found.get(subgroup if list(found) != [None] else None)):
                known = listing(name for name, own in found.items() if name and own)
                raise InputError(f"give `subgroup`, as one of {known}." if known else "it has no estimate.")
            asked[text] = contrast, sums
    one = evaluated(asked)
    estimates, root = [one.pooled(place) for place in range(len(asked))], covariance_root(one.imputations)
    covariance, df = root.T @ root, float(np.floor(min(own.df[0] for own in estimates)))
    if reason := why_no_test(np.nan_to_num(covariance), df):
        raise Refusal(problem("no-joint-region", why=reason))
    # An interval may have been widened beyond a t, as for few events or the leverage of PSUs.
    widths = np.array([np.ptp(limits_of(own, 0.95)) for own in estimates])
    stretch = widths / (2 * stdtrit(df, 0.975) * np.sqrt(np.diag(covariance)))
    stretch, names = np.where(stretch > _BY_CHANCE, stretch, 1.0), pd.Index(quantities)
    centre = pd.Series(np.concatenate([own.value for own in estimates]), names)
    widened = pd.DataFrame(covariance * np.outer(stretch, stretch), names, names)
    return JointRegion(centre, widened, df, level), one.warnings
