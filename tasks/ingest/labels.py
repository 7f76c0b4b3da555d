"""The labels that a run's data come with, and warnings about the labels that the study gives."""

import re
from collections.abc import Iterator
from difflib import SequenceMatcher

import pandas as pd

from ...data.presets.surveys.nhanes import codes as nhanes_codes
from ...errors import label
from ...findings import Finding, warning
from ...study import Study
from ...study.codes import respelt
from .stage import Ingested

_CODED = re.compile(r"\bC\((\w+)")
_MOST_LEVELS = 1000
_FEW_LEVELS = 50


def words_of(data: Ingested) -> tuple[dict[str, str], dict[str, dict[str, str]]]:
    """The labels of columns and of their levels."""
    labels, levels = dict(data.labels), dict(data.value_labels)
    if data.study.data.survey == "nhanes":
        derived = {name.casefold() for name in data.study.derive}
        for name in (str(name) for name in data.frame.columns if str(name).casefold() not in derived):
            if name.upper() in nhanes_codes.LABELS:
                labels[name] = nhanes_codes.LABELS[name.upper()]
            if name.upper() in nhanes_codes.VALUE_LABELS:
                levels.setdefault(name, nhanes_codes.VALUE_LABELS[name.upper()])
    return labels, own_levels(data.frame, data.study) | levels


def own_levels(frame: pd.DataFrame, study: Study) -> dict[str, dict[str, str]]:
    """The levels that serve as their own labels.

    Those of a categorical column keep its order. Those of a column in C(x) let a table find the reference level.
    """
    coded = {name for one in study.analyses if one.method != "pseudo-posterior" for name in _CODED.findall(one.formula)}
    found = {}
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype) and len(column.cat.categories) <= _MOST_LEVELS:
            found[str(name)] = column.cat.categories
        elif name in coded and column.nunique() <= _FEW_LEVELS:
            found[str(name)] = column.dropna().drop_duplicates().sort_values()
    return {name: {label(level): label(level) for level in levels} for name, levels in found.items()}


def label_doubts(data: Ingested) -> Iterator[Finding]:
    """A label may be for a column that this study does not use, so only likely slips are named."""
    study, columns = data.study, {str(name).casefold(): str(name) for name in data.frame.columns}
    labelled = {name.casefold() for name in study.labels}
    others = {name.casefold() for name in (*(one.name for one in study.analyses), *study.contrasts)}
    for name, entry in study.labels.items():
        if name.casefold() in columns and entry.levels:
            present = {label(value) for value in data.frame[columns[name.casefold()]].dropna().unique()}
            stated = {code.casefold() for code in respelt(entry.levels, present)}
            if present and not stated & {code.casefold() for code in present}:
                yield warning("labels-of-other-levels", name, present=sorted(present)[:6], count=len(present))
        elif name.casefold() not in {*columns, *others}:
            alike = [column for folded, column in columns.items() if folded not in labelled and _slip(name, column)]
            if alike:
                yield warning("label-unused", name, alike=alike)


def _slip(name: str, column: str) -> bool:
    """Whether `name` looks like a misspelling of `column`.

    Names that differ in a digit, as BPXSY1 and BPXSY2 do, are taken for two different columns.
    """
    digits = ["".join(filter(str.isdigit, text)) for text in (name, column)]
    return digits[0] == digits[1] and SequenceMatcher(None, name.casefold(), column.casefold()).ratio() >= 0.85
