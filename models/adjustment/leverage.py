"""How the information is spread over PSUs, and the small-sample correction that follows from it.

A PSU that holds much of the information pulls the estimate towards itself, so its score understates its error. This
is the correction of Bell and McCaffrey (2002), taken along one axis at a time so that it suits any likelihood. The axes
are uncorrelated and each is near one parameter, so that a contrast of collinear parameters is not torn apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.sparse import csr_array
from scipy.special import stdtrit

from ...findings import Finding, warning
from ..problem import DesignVariance

NOTABLY_WIDER = 0.15
_MOST_LEVERAGE = 0.95
_LEAST_DF = 3  # with fewer, a t has no variance
_SAME_DF = 0.004  # a rise in 1 / df that widens a 95% interval by half a percent
_SAME_VARIANCE = 1.01


@dataclass(frozen=True)
class Leverage:
    """The correction for leverage along each axis."""

    axes: np.ndarray  # (parameters, axes)
    inflation: np.ndarray  # of its design variance
    df: np.ndarray
    crowded: np.ndarray  # whether so few PSUs inform it that the correction cannot be trusted

    def warnings(self, names: Sequence[str], design_df: int, design_share: np.ndarray, applied: bool) -> list[Finding]:
        """Warn of intervals that the correction makes, or would make, notably wider.

        It reaches only the design's share of a variance.
        """
        factor = self.inflation * (stdtrit(self.df, 0.975) / stdtrit(design_df, 0.975)) ** 2
        wider = np.sqrt(1 + design_share * (factor - 1)) - 1
        found = (wider > NOTABLY_WIDER) & (self.crowded | (not applied))
        if not found.any():
            return []
        code = "leverage-widened" if applied else "leverage-ignored"
        return [warning(code, compress(names, found), wider=wider.max())]

    def of_test(self, places: np.ndarray) -> tuple[float, float]:
        """The inflation and the degrees of freedom for a joint test of some parameters: `Hypothesis.leverage`."""
        return float(self.inflation[places].mean()), float(1 / np.mean(1 / self.df[places]))


def axis_leverage(
    information: np.ndarray, influence: np.ndarray, weights: np.ndarray, variance: DesignVariance, discrete: bool
) -> tuple[float, float, bool]:
    """The inflation, degrees of freedom and crowding of one axis.

    `information` is each row's share of the curvature along the axis, and `influence` is each row's pull on it.

    With a `discrete` response a few events can make up the variance, however even the PSUs are. Satterthwaite's
    degrees of freedom then count the fourth moment of the rows' pulls too.
    """
    unit, share = variance.unit, variance.share
    held = np.bincount(unit, information)
    # The design variance already allows for PSUs that hold equal shares.
    correction = np.sqrt((1 - 1 / max(len(held), 2)) / (1 - np.clip(held, 0, _MOST_LEVERAGE)))[unit]
    before, after = (variance.deviations(np.column_stack([influence, influence * correction])) ** 2).sum(axis=0)
    inflation = after / before if after > _SAME_VARIANCE * before > 0 else 1.0
    effective = _effective_count(np.maximum(np.bincount(unit, information * weights), 0) * share)  # of model variances
    inverse = 1 / max(min(effective - 1, variance.df), 1)
    if discrete:
        inverse += 0.5 / _effective_count(influence**2 * share[unit])
    df = variance.df if inverse < 1 / variance.df + _SAME_DF else min(max(round(1 / inverse), _LEAST_DF), variance.df)
    return inflation, df, bool(effective < _LEAST_DF)


def group_leverage(
    group: np.ndarray, weights: np.ndarray, unit: np.ndarray, df: int, y: np.ndarray | None = None
) -> tuple[float, float]:
    """As `Leverage.of_test`, for the means of groups.

    It follows from how each group's weight is spread over PSUs, and from any heavy tail of `y`.
    """

    def concentration(parts: np.ndarray, codes: np.ndarray) -> np.ndarray:
        return np.bincount(codes, (parts / np.maximum(np.bincount(codes, parts), 1e-300)[codes]) ** 2)

    group = (np.cumsum(np.bincount(group) > 0) - 1)[group]
    shares = np.abs(weights) / np.bincount(group, np.abs(weights))[group]
    held, parts = (csr_array((own, (group, unit))).tocoo() for own in (shares, shares**2))
    even = 1 - 1 / max(np.count_nonzero(np.bincount(unit)), 2)
    inflation = np.bincount(held.row, held.data**2 * even / (1 - np.minimum(held.data, _MOST_LEVERAGE)))
    inflation /= np.bincount(held.row, held.data**2)
    inverse = 1 / np.clip(1 / concentration(parts.data, parts.row) - 1, 1, max(df, 1))
    if y is not None:
        pulls = (shares * (y - np.bincount(group, shares * y)[group])) ** 2
        inverse += np.maximum(concentration(pulls, group) - 3 * concentration(shares**2, group), 0) / 4
    return float(max(inflation.mean(), 1)), float(1 / inverse.mean())


def _effective_count(parts: np.ndarray) -> float:
    parts = parts / max(parts.max(), 1e-300)
    return float(parts.sum() ** 2 / (parts @ parts)) if parts.any() else np.inf
