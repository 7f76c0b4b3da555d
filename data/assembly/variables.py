"""Turn missing-value codes into missing values, and compute derived variables."""

import re
from collections.abc import Mapping, Sequence

import pandas as pd

from ...errors import InputError, label
from ...findings import Finding, note, warning
from ...study import Study
from ...study.codes import respelt
from ..formats.cells import is_text, retyped
from ..imputations.versions import version
from ..sql.doubts import expression_doubts
from ..sql.expressions import evaluate, referenced_columns, spans_rows
from ..sql.numerals import passed_on
from ..sql.syntax import checked
from ..tables.columns import resolve, spells_numbers
from ..tables.table import series
from .join import AssembledRows
from .needs import Step

_HANDLES_MISSING = re.compile(r"\b(IS\s+(NOT\s+)?(NULL|DISTINCT)|(IS|NOT|IF)NULL|COALESCE|OVER)\b", re.IGNORECASE)


def apply_missing(rows: AssembledRows, missing: Mapping[str, Sequence[float | str]], columns: Sequence[str]) -> None:
    """Make the declared codes missing in `columns`. A derived variable's codes are applied when it is computed."""
    for name, codes in missing.items():
        if (column := _find(rows.frame, name)) and column in columns:
            _blank_codes(rows, column, codes)


def derive(rows: AssembledRows, study: Study, steps: Sequence[Step], imputation: str | None) -> None:
    """Add the derived variables in order. One that has the name of a column replaces it."""
    missing = {name.casefold(): codes for name, codes in study.data.missing.items()}
    for name, expression, imputed, columns in steps:
        for number, column in enumerate(columns):
            frame = version(rows.frame, imputed, number) if imputed else rows.frame
            values = _evaluated(frame, name, expression, imputation)
            if not number:
                rows.findings += _doubts(frame, name, expression, values)
            kept = {one.subject[0].casefold() for one in rows.findings if one.code == "codes-kept"}
            rows.findings = [one for one in rows.findings if one != note("codes-kept", _find(rows.frame, column) or "")]
            if kept & passed_on(checked(expression, name)) and spells_numbers(values):
                rows.findings.append(note("codes-kept", column))
            if replaced := _find(rows.frame, column):
                del rows.frame[replaced]
                rows.labels.pop(replaced, None)
                rows.value_labels.pop(replaced, None)
            rows.frame = pd.concat([rows.frame, values.rename(column)], axis="columns")
            if imputed:
                rows.labels[column] = f"Derived as {expression}, in imputation {number + 1}"
            if not replaced and name.casefold() in missing:
                _blank_codes(rows, column, missing[name.casefold()])


def _evaluated(frame: pd.DataFrame, name: str, expression: str, imputation: str | None) -> pd.Series:
    """Evaluate a derived variable. A window function sees the rows of one imputation at a time."""
    place = f"derive.{name}"
    if not imputation or name == imputation or not spans_rows(expression, place):
        return evaluate(frame, expression, place)
    if imputation not in frame:
        raise InputError(f"{place}: it is computed within each imputation, so derive '{imputation}' above it.")
    parts = frame.groupby(imputation, dropna=False, observed=True)
    return pd.concat([evaluate(part, expression, place) for _, part in parts]).reindex(frame.index)


def _find(frame: pd.DataFrame, name: str) -> str | None:
    return next((column for column in frame.columns if column.casefold() == name.casefold()), None)


def _blank_codes(rows: AssembledRows, column: str, codes: Sequence[float | str]) -> None:
    values = series(rows.frame, column)
    if is_text(values):
        written = {label(code).casefold() for code in codes}
        hit = values.str.casefold().str.replace(r"^(-?)0*(\d+)(\.0*)?$", r"\1\2", regex=True).isin(written)
        hit |= values.isin(respelt(written, values.dropna().unique().tolist()))
        if hit.any() and isinstance(values.dtype, pd.CategoricalDtype):
            values = values.cat.remove_categories(values.loc[hit].unique().tolist())
        elif hit.any():
            values = values.mask(hit)
            if column not in rows.texts:
                values = retyped(values, f"column '{column}'", code=column.casefold() in rows.codes)
                if is_text(values) and spells_numbers(values):
                    rows.findings.append(note("codes-kept", column))
    else:
        hit = values.astype("float64").isin(_numbers(codes, column, rows.value_labels.get(column, {})))
        if hit.any():
            values = values.astype("boolean" if pd.api.types.is_bool_dtype(values) else "float64").mask(hit)
    rows.frame[column] = values
    if codes:
        rows.findings.append(note("codes-made-missing", column, count=hit.sum(), codes=map(label, codes)))


def _numbers(codes: Sequence[float | str], column: str, value_labels: dict[str, str]) -> list[float]:
    numbers: list[float] = [code for code in codes if not isinstance(code, str)]
    for code in (code for code in codes if isinstance(code, str)):
        labelled = [float(level) for level, text in value_labels.items() if text.casefold() == code.casefold()]
        if not labelled and re.search(r"\d", code):
            raise InputError(f"data.missing.{column}: '{code}' is not a number. List each code, as in [7, 8, 9].")
        numbers += labelled
    return numbers


def _doubts(frame: pd.DataFrame, name: str, expression: str, values: pd.Series) -> list[Finding]:
    """Check a derived variable.

    For example, `CASE WHEN x > 30 THEN 1 ELSE 0 END` quietly gives 0 where x is missing.
    """
    doubts = expression_doubts(frame, expression, f"derive.{name}")
    if values.isna().all():
        doubts.append(warning("derived-all-missing", name))
    inputs = [resolve(used, frame.columns, name) for used in referenced_columns(expression, name)]
    if not inputs or _HANDLES_MISSING.search(expression):
        return doubts
    if count := int((frame[inputs].isna().all(axis="columns") & values.notna()).sum()):
        doubts.append(warning("derived-from-missing", name, rows=count, inputs=inputs))
    return doubts
