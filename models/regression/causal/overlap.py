"""Whether the treated and the untreated are alike enough to compare: their propensities, and their covariates."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ....errors import label
from ....findings import Finding, warning

BINS = 200
IMBALANCE = 0.1  # a standardised difference
FAR_ODDS = 20  # times the odds of treatment in the whole population
_NO_CHANCE = 1e4  # odds that only a covariate which rules one treatment out gives
_NOTABLE = 0.02  # of the population
_LITTLE_LEFT = 0.25  # of a group's effective sample size


def standardised_difference(values: np.ndarray, groups: Sequence[np.ndarray], spread_by: Sequence[np.ndarray]) -> float:
    """The second group's mean minus the first's, over the root of the mean of their variances under `spread_by`.

    A group is a weight for every row, which is zero outside it.
    """
    first, second = (np.average(values, weights=own) for own in groups)
    each = [np.average((values - np.average(values, weights=own)) ** 2, weights=np.abs(own)) for own in spread_by]
    spread = np.sqrt(np.mean(each))
    return float((second - first) / spread) if spread > 1e-12 * np.abs(values).max() else np.nan


def balance_table(
    frame: pd.DataFrame, covariates: Mapping[str, bool], before: Sequence[np.ndarray], after: Sequence[np.ndarray]
) -> pd.DataFrame:
    """Compare the covariates of the untreated and the treated, before and after weighting.

    `covariates` says of each whether it is a category, and `before` and `after` each have the two groups' weights.
    """
    rows = []
    for name, is_category in covariates.items():
        column = frame.loc[:, name]
        codes, levels = pd.factorize(column, sort=True)
        if is_category or column.dtype != float or len(levels) == 2:
            each = [(label(level), (codes == k) * 1.0) for k, level in enumerate(levels)]
            each = each[1:] if len(levels) <= 2 else each  # the first of two levels would repeat the second
        else:
            each = [(None, column.to_numpy())]
        for level, values in each:
            row = {"variable": name, "category": level}
            for ending, groups in (("", before), ("_weighted", after)):
                row[f"untreated{ending}"], row[f"treated{ending}"] = (np.average(values, weights=w) for w in groups)
                row[f"difference{ending}"] = standardised_difference(values, groups, before)
            rows.append(row)
    return pd.DataFrame(rows)


def overlap_table(chance: np.ndarray, groups: Sequence[np.ndarray]) -> pd.DataFrame:
    edges, bins = np.linspace(0, 1, BINS + 1), np.minimum(chance * BINS, BINS - 1).astype(int)
    untreated, treated = (np.bincount(bins, own, BINS) / own.sum() for own in groups)
    return pd.DataFrame({"lower": edges[:-1], "upper": edges[1:], "untreated": untreated, "treated": treated})


def beyond(chance: np.ndarray, groups: Sequence[np.ndarray], on_treated: bool, odds: float) -> float:
    """The share of the target population whose odds of treatment are over so many times the usual, or as far under."""
    relative = chance / (1 - chance) * groups[0].sum() / groups[1].sum()
    far = (relative > odds) | ((relative < 1 / odds) & (not on_treated))
    return float(np.average(far, weights=groups[1] if on_treated else groups[0] + groups[1]))


def has_no_overlap(chance: np.ndarray, groups: Sequence[np.ndarray], on_treated: bool) -> bool:
    return beyond(chance, groups, on_treated, _NO_CHANCE) > _NOTABLE


def overlap_warnings(
    column: str, chance: np.ndarray, before: Sequence[np.ndarray], after: Sequence[np.ndarray], on_treated: bool
) -> list[Finding]:
    share, found = beyond(chance, before, on_treated, FAR_ODDS), []
    if share > _NOTABLE:
        found.append(warning("poor-overlap", column, share=share, odds=FAR_ODDS, on_treated=on_treated))
    sizes = np.array([[own.sum() ** 2 / (own @ own) for own in groups] for groups in (before, after)])
    worst = int(np.argmin(sizes[1] / sizes[0]))
    if not found and sizes[1, worst] < _LITTLE_LEFT * sizes[0, worst]:
        group = ("untreated", "treated")[worst]
        found.append(warning("few-carry-the-effect", column, group=group, had=sizes[0, worst], left=sizes[1, worst]))
    return found


def balance_warnings(table: pd.DataFrame) -> list[Finding]:
    gaps = table["difference_weighted"].abs()
    left = table.loc[gaps > IMBALANCE, "variable"].unique().tolist()
    return [warning("imbalance-left", left, largest=float(gaps.to_numpy(na_value=0).max()))] if left else []
