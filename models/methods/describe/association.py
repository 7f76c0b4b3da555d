"""Tests of whether a described variable differs between subgroups."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.special import fdtrc

from ....findings import note
from ...adjustment.leverage import group_leverage
from ...estimands.distribution import mid_ranks
from ...estimates.wald import Hypothesis
from ...problem import DesignVariance

_MOST_CELLS = 1_200


def rao_scott(
    test: Hypothesis,
    level: np.ndarray,
    group: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    variance: DesignVariance,
) -> Hypothesis:
    """Pearson's statistic with the second-order correction of Rao and Scott (1984), as R's `svychisq` has it.

    `level`, `group` and `weights` are those of `rows`, a mask over the analysed rows.
    """
    (_, level), (_, group) = (np.unique(codes, return_inverse=True) for codes in (level, group))
    levels, groups, df = int(level.max()) + 1, int(group.max()) + 1, variance.df_of(rows)
    if min(levels, groups) < 2 or not df or levels * groups > _MOST_CELLS:
        why = "test-too-many-cells" if levels * groups > _MOST_CELLS else "test-one-level" if df else "test-no-df"
        return replace(test, note=note(why, limit=_MOST_CELLS))
    cell, cells = group * levels + level, levels * groups
    shares = np.bincount(cell, weights, cells) / weights.sum()
    covariance = _covariance(weights, cell, shares, rows, variance)
    table = shares.reshape(groups, levels)
    expected = np.outer(table.sum(axis=1), table.sum(axis=0))
    pearson = ((table - expected) ** 2 / expected).sum()
    contrasts = np.kron(*((np.eye(size) - 1 / size)[:, 1:] for size in (groups, levels)))
    scaled = contrasts * np.divide(1, shares, out=np.zeros(cells), where=shares != 0)[:, None]
    effects = np.linalg.pinv(contrasts.T @ scaled, hermitian=True) @ scaled.T @ covariance @ scaled
    if not np.trace(effects) > 1e-20:
        return replace(test, note=note("test-without-error"))
    statistic, df_num = pearson / np.trace(effects), np.trace(effects) ** 2 / np.sum(effects * effects.T)
    result = {"wald": statistic * df_num, "df_num": df_num, "df_den": df_num * df}
    result["p_value"] = fdtrc(df_num, df_num * df, statistic)
    return replace(test, result={name: float(value) for name, value in result.items()}, note=note("test-rao-scott"))


def _covariance(
    weights: np.ndarray, cell: np.ndarray, shares: np.ndarray, rows: np.ndarray, variance: DesignVariance
) -> np.ndarray:
    """The covariance matrix of the cells' shares."""
    spread, cells = np.zeros(len(rows)), np.zeros(len(rows), dtype=int)
    spread[rows], cells[rows] = weights / weights.sum(), cell
    if replicates := variance.replicates(spread):
        totals = replicates @ csr_array((rows * 1.0, (np.arange(len(rows)), cells)), shape=(len(rows), len(shares)))
        with np.errstate(invalid="ignore"):
            deviations = replicates.scaled(totals / totals.sum(axis=1, keepdims=True) - shares)
        return deviations.T @ deviations
    found, centring = variance.between_groups(spread, cells), np.eye(len(shares)) - shares[:, None]
    return centring @ np.pad(found, (0, len(shares) - len(found))) @ centring.T


def equal_values(
    test: Hypothesis, y: np.ndarray, group: np.ndarray, weights: np.ndarray, rows: np.ndarray, variance: DesignVariance
) -> Hypothesis:
    """Prepare a Wald test that the subgroups are equal. It gets its estimate once the subgroups have theirs."""
    df = variance.df_of(rows)
    leverage = group_leverage(group, weights, variance.unit[rows], df, y)
    return replace(test, note=note("test-equal-values"), df=df, leverage=leverage, across=True)


def ranks(
    test: Hypothesis, y: np.ndarray, group: np.ndarray, weights: np.ndarray, rows: np.ndarray, variance: DesignVariance
) -> Hypothesis:
    """Test that the subgroups have one mean rank: the design-based Kruskal-Wallis test of Lumley and Scott (2013)."""
    group, df = np.unique(group, return_inverse=True)[1], variance.df_of(rows)
    if not 0 < (count := int(group.max())) <= df:
        return replace(test, note=note("test-needs-df", df=df, count=count) if count else note("test-one-subgroup"))
    rank = mid_ranks(np.unique(y, return_inverse=True)[1], weights)
    shares = weights / np.bincount(group, weights)[group]
    means, pulls, groups = np.bincount(group, shares * rank), np.zeros(len(rows)), np.zeros(len(rows), dtype=int)
    pulls[rows], groups[rows] = shares * (rank - means[group]) * (np.ptp(y) > 0), group
    differences = np.diff(np.eye(count + 1), axis=0)
    covariance = differences @ variance.between_groups(pulls, groups) @ differences.T
    leverage = group_leverage(group, weights, variance.unit[rows], df)
    return replace(
        test, estimate=differences @ means, covariance=covariance, note=note("test-ranks"), df=df, leverage=leverage
    )
