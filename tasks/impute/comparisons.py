"""Set the pooled estimates beside those of the complete cases, and beside those with shifted imputed values."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...models.estimates.e_values import RATIO_OF_EFFECT
from ...reports.words.phrases import DETAIL_KINDS
from ...results import TABLES, FitResult, typed_table
from ...study import Study
from .completed import Shift

_KEY = ["subgroup", "parameter"]
_NO_EFFECT = dict.fromkeys(("coefficient", "difference", "slope", "effect", "fraction"), 0.0)
_NO_EFFECT |= dict.fromkeys(("ratio", RATIO_OF_EFFECT), 1.0)


def is_pooled(result: FitResult) -> bool:
    return result.diagnostics.passed and bool(result.estimates["imputations"].notna().any())


def _without_details(result: FitResult) -> pd.DataFrame:
    return result.estimates.loc[~result.estimates["kind"].isin(DETAIL_KINDS)].reset_index(drop=True)


def _beside(result: FitResult, others: Sequence[FitResult]) -> pd.DataFrame:
    """The rows that `others` have for the quantities of `result`, with nulls where they lack one."""
    same = (one for one in others if (one.analysis, one.subgroup) == (result.analysis, result.subgroup))
    other = next((one.estimates for one in same if one.diagnostics.passed), result.estimates.iloc[:0])
    return (
        _without_details(result).loc[:, ["analysis", *_KEY]].merge(other.drop(columns="analysis"), how="left", on=_KEY)
    )


def _with_table(result: FitResult, name: str, table: pd.DataFrame) -> FitResult:
    columns = {column: table[column].array for column in TABLES[name].columns}
    return replace(result, tables=result.tables | {name: typed_table(TABLES[name].columns, columns, len(table))})


def with_complete_cases(result: FitResult, complete: Sequence[FitResult]) -> FitResult:
    return _with_table(result, "complete_cases", _beside(result, complete))


def with_shifts(result: FitResult, shifted: Mapping[Shift, Sequence[FitResult]], study: Study) -> FitResult:
    main, parts = _without_details(result), []
    for name in dict.fromkeys(name for name, _ in shifted):
        tables = {shift: _beside(result, own) for (other, shift), own in shifted.items() if other == name}
        tables = dict(sorted((tables | {0.0: main}).items()))
        lower, upper = (np.stack([one[end].to_numpy(float) for one in tables.values()]) for end in ("lower", "upper"))
        null = _nulls(result, main, study)
        tips = [tipping_point(np.array(list(tables)), lower[:, j], upper[:, j], own) for j, own in enumerate(null)]
        parts += [one.assign(variable=name, shift=shift, null=null, tips_at=tips) for shift, one in tables.items()]
    return _with_table(result, "imputation_sensitivity", pd.concat(parts, ignore_index=True))


def _nulls(result: FitResult, rows: pd.DataFrame, study: Study) -> np.ndarray:
    """The value of no effect, for a quantity that has one."""
    described = any(one.describe for one in study.analyses if one.name == result.analysis)
    nulls = np.array([np.nan if described else _NO_EFFECT.get(kind, np.nan) for kind in rows["kind"]])
    nulls = np.where(rows["against"].notna(), rows["against"], nulls)  # of a contrast
    return np.where(rows["parameter"].str.startswith("Intercept").to_numpy(bool), np.nan, nulls)


def tipping_point(shifts: np.ndarray, lower: np.ndarray, upper: np.ndarray, null: float) -> float:
    """The shift nearest to zero at which an end of the interval crosses `null`, by linear interpolation."""
    found = []
    for end in (lower - null, upper - null):
        for k in np.flatnonzero(((end[:-1] > 0) != (end[1:] > 0)) & np.isfinite(end[:-1] + end[1:])):
            found.append(shifts[k] + (shifts[k + 1] - shifts[k]) * end[k] / (end[k] - end[k + 1]))
    return float(min(found, key=abs, default=np.nan))
