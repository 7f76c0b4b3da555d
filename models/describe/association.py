"""Tests of whether a described variable differs between subgroups."""

from typing import Any

import numpy as np
from scipy.special import fdtrc

from ..problem import DesignVariance

_MOST_CELLS = 1_200


def refused(reason: str) -> dict[str, Any]:
    return {"note": f"No test: {reason}."}


def rao_scott(
    level: np.ndarray, group: np.ndarray, weights: np.ndarray, rows: np.ndarray, variance: DesignVariance
) -> dict[str, Any]:
    """Pearson's statistic with the second-order correction of Rao and Scott (1984), as R's `svychisq` has it.

    `level`, `group` and `weights` are those of `rows`, a mask over the analysed rows.
    """
    (_, level), (_, group) = (np.unique(codes, return_inverse=True) for codes in (level, group))
    levels, groups, df = int(level.max()) + 1, int(group.max()) + 1, variance.df_of(rows)
    if min(levels, groups) < 2 or not df or levels * groups > _MOST_CELLS:
        few = "there is only one level or subgroup" if df else "the design has no degrees of freedom"
        return refused(f"the table has over {_MOST_CELLS:,} cells" if levels * groups > _MOST_CELLS else few)
    cell, cells = group * levels + level, levels * groups
    shares = np.bincount(cell, weights, cells) / weights.sum()
    centring = np.eye(cells) - shares[:, None]
    covariance = centring @ _covariance(weights / weights.sum(), cell, cells, rows, variance) @ centring.T
    table = shares.reshape(groups, levels)
    expected = np.outer(table.sum(axis=1), table.sum(axis=0))
    pearson = ((table - expected) ** 2 / expected).sum()
    contrasts = np.kron(*((np.eye(size) - 1 / size)[:, 1:] for size in (groups, levels)))
    scaled = contrasts * np.divide(1, shares, out=np.zeros(cells), where=shares != 0)[:, None]
    effects = np.linalg.pinv(contrasts.T @ scaled, hermitian=True) @ scaled.T @ covariance @ scaled
    if not np.trace(effects) > 1e-20:
        return refused("the table has no sampling error")
    statistic, df_num = pearson / np.trace(effects), np.trace(effects) ** 2 / np.sum(effects * effects.T)
    test = {"wald": statistic * df_num, "df_num": df_num, "df_den": df_num * df}
    return test | {"p_value": fdtrc(df_num, df_num * df, statistic), "note": "Rao-Scott F; wald is F times df_num."}


def equal_estimates(
    estimates: np.ndarray, contributions: np.ndarray, group: np.ndarray, rows: np.ndarray, variance: DesignVariance
) -> dict[str, Any]:
    """A Wald test, referred to Hotelling's F."""
    count, df = len(estimates) - 1, variance.df_of(rows)
    if not 0 < count <= df:
        return refused(
            f"{count} differences need more than {df} degrees of freedom" if count else "one subgroup has it"
        )
    differences = np.diff(np.eye(count + 1), axis=0)
    covariance = differences @ _covariance(contributions, group, count + 1, rows, variance) @ differences.T
    if np.linalg.matrix_rank(covariance, hermitian=True) < count:
        return refused("some differences have no sampling error")
    wald, df_den = np.diff(estimates) @ np.linalg.solve(covariance, np.diff(estimates)), df - count + 1
    p_value = fdtrc(count, df_den, wald * df_den / (df * count))
    return {"wald": wald, "df_num": count, "df_den": df_den, "p_value": p_value, "note": "Wald test of equal values."}


def _covariance(
    contributions: np.ndarray, group: np.ndarray, count: int, rows: np.ndarray, variance: DesignVariance
) -> np.ndarray:
    spread, groups = np.zeros(len(rows)), np.zeros(len(rows), dtype=int)
    spread[rows], groups[rows] = contributions, group
    found = variance.between_groups(spread, groups)
    return np.pad(found, (0, count - len(found)))
