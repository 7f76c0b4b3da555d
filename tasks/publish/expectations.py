"""What a study expects of its data, and levels that its last run did not have. None of it needs a fit."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...data.tables.columns import numbers, resolve
from ...errors import InputError, label, listing, suggestion
from ...findings import Finding, warning
from ...study.codes import respelt
from ...study.sections.expectations import Expectations

_FEW_CODES = 12  # a column of whole numbers with no more values than this is taken for codes
_MOST_LEVELS = 200
_MOST_NAMED = 6


def check_expectations(expect: Expectations, analyses: list[str]) -> None:
    for wanted in expect.estimates:
        if wanted.analysis not in analyses:
            hint = suggestion(wanted.analysis, analyses) or f" The analyses are {listing(analyses, 12)}."
            raise InputError(f"expect.estimates: there is no analysis '{wanted.analysis}'.{hint}")


def expected_columns(expect: Expectations) -> list[str]:
    from ...data.sql.expressions import referenced_columns

    in_rules = (name for rule in expect.rules for name in referenced_columns(rule, "expect.rules"))
    return [*expect.variables, *expect.levels, *expect.missing, *in_rules]


def unexpected_sizes(design: Mapping[str, Any], expect: Expectations) -> Iterator[Finding]:
    """Warn if the rows or the weight total in the design's summary are not as the study expects."""
    for name in ("rows", "weight_total"):
        value, wanted = design[name], getattr(expect, name)
        if wanted and not wanted.holds(value) and not wanted.holds(float(f"{value:.12g}")):  # a sum has rounding in it
            yield warning("unexpected-size", name, value=value, expected=str(wanted))


def unexpected_rows(frame: pd.DataFrame, expect: Expectations) -> Iterator[Finding]:
    def column(name: str, key: str) -> pd.Series:
        return frame.loc[:, resolve(name, frame.columns, f"expect.{key}")]

    for name, wanted in expect.variables.items():
        values = numbers(column(name, "variables"), "expect.variables")
        if not len(present := values[~np.isnan(values)]):
            yield warning("unexpected-missing", name, expected=str(wanted))
        elif not (wanted.holds(present.min()) and wanted.holds(present.max())):
            yield warning("unexpected-range", name, low=present.min(), high=present.max(), expected=str(wanted))
    for name, levels in expect.levels.items():
        if others := _other_levels(column(name, "levels"), levels):
            yield warning("unexpected-levels", name, **others, expected=levels)
    for name, most in expect.missing.items():
        if (rows := int(column(name, "missing").isna().sum())) / len(frame) > most:
            yield warning("too-much-missing", name, rows=rows, share=rows / len(frame), expected=most)
    for rule in expect.rules:
        if len(breaking := _breaking(frame, rule)):
            yield warning("rule-broken", rule, rows=len(breaking), first=breaking[0] + 1)


def _other_levels(column: pd.Series, levels: list[str]) -> dict[str, Any]:
    """The commonest values that are none of `levels`, how many such values there are, and on how many rows."""
    counts = {label(value): int(count) for value, count in column.value_counts().items() if count}
    known = set(respelt(dict.fromkeys(levels, ""), set(counts)))
    if pd.api.types.is_bool_dtype(column):
        known = {str(level.casefold() in ("true", "1")) for level in levels}
    others = [level for level in counts if level not in known]
    found = {"levels": others[:_MOST_NAMED], "count": len(others), "rows": sum(counts[level] for level in others)}
    return found if others else {}


def _breaking(frame: pd.DataFrame, rule: str) -> np.ndarray:
    """The positions of the rows that break a rule. As with a CHECK in SQL, a row on which the rule is NULL passes."""
    from ...data.sql.expressions import evaluate

    holds = evaluate(frame, rule, "expect.rules")
    if not pd.api.types.is_bool_dtype(holds) and holds.notna().any():
        raise InputError(f"expect.rules: `{rule}` is not true or false. Write a condition, such as age >= 18.")
    return np.flatnonzero(~holds.astype("boolean").fillna(True).to_numpy(bool))


def level_columns(frame: pd.DataFrame, manifest: Mapping[str, Any]) -> dict[str, int]:
    """The columns that may hold categories.

    Each maps to the most levels that it may have and still count as categories.
    """
    study = manifest["study"]
    design = [*manifest["key"], *(study["design"].get(role) for role in ("weight", "strata", "psu", "fpc"))]
    apart = {str(name).casefold() for own in design for name in (own if isinstance(own, list) else [own])}
    apart |= {name.casefold() for name in study["expect"]["levels"]}
    named = {name.casefold() for name in (*manifest["value_labels"], *_categories(study))}
    found = {}
    for name, column in ((str(name), column) for name, column in frame.items() if str(name).casefold() not in apart):
        is_text, start = pd.api.types.is_string_dtype(column.dropna().head(1)), column.head(5000).dropna()
        if name.casefold() in named or is_text or isinstance(column.dtype, pd.CategoricalDtype):
            found[name] = _MOST_LEVELS
        elif _may_be_codes(start):
            found[name] = _FEW_CODES
    return found


def _may_be_codes(values: pd.Series) -> bool:
    """Whether these are whole numbers with few different values."""
    if not pd.api.types.is_numeric_dtype(values) or pd.api.types.is_bool_dtype(values):
        return False
    return values.nunique() <= 2 * _FEW_CODES and bool((values % 1 == 0).all())


def _categories(study: Mapping[str, Any]) -> Iterator[str]:
    yield from (name for name, own in study["labels"].items() if own["levels"])
    for analysis in study["analyses"]:
        yield from (name for key in ("by", "breakdowns", "subgroups") for name in analysis.get(key) or ())
        written = f"{analysis['formula']} {analysis.get('describe')}"
        for inside in re.findall(r"\b(?:C|strata|share|count)\(([\w, ]+)", written):
            yield from re.findall(r"\w+", inside)


def new_levels(frame: pd.DataFrame, earlier: pd.DataFrame, most: Mapping[str, int]) -> Iterator[Finding]:
    """Warn of levels that the last run did not have.

    `earlier` has that run's values of the columns in `level_columns`.
    """
    for name, column in earlier.items():
        levels = column.dropna().unique()
        if 0 < len(levels) <= most[str(name)] and (others := _other_levels(frame.loc[:, name], [*map(label, levels)])):
            yield warning("new-levels", str(name), **others)
