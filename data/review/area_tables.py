"""Warnings about the population and neighbour tables of an analysis's `areas`, like those that the data get."""

from collections.abc import Iterator

import pandas as pd

from ...errors import label
from ...findings import Finding, warning
from ...study import Analysis
from ...study.codes import is_named, names_levels
from ...study.keys.areas import Loaded
from ..assembly.code_rules import suspect_codes
from ..formats.cells import is_text, share_of_numbers
from ..formats.rows import TOTAL
from .levels import spelt_alike
from .non_answers import NO_ANSWER

_MOST_LEVELS = 10_000


def table_doubts(analysis: Analysis) -> Iterator[Finding]:
    if (areas := analysis.areas) is None:
        return
    for key, given in (("population", areas.population), ("neighbours", areas.neighbours)):
        table = given.content if isinstance(given, Loaded) else given
        if not isinstance(table, pd.DataFrame):
            continue
        yield from (Finding.from_json(record) for record in table.attrs.get("warnings", ()))
        if key == "neighbours" and (further := [*table.columns[2:], *table.attrs.get("unread", ())]):
            yield warning("neighbours-more-columns", further)
        if key != "population":
            continue
        for name, column in table.items():
            if names_levels(analysis, str(name)) or is_named(str(name), (analysis.formula or "").partition("~")[2]):
                yield from _column_doubts(str(name), column, analysis)


def _column_doubts(name: str, column: pd.Series, analysis: Analysis) -> Iterator[Finding]:
    if not is_text(column):
        # In a table of few rows any value can look like an outlier, so only the longer codes count.
        codes = [] if names_levels(analysis, name) else suspect_codes(column, {})
        if codes := [code for code in codes if code <= -7 or code >= 777]:
            yield warning("population-codes", name, values=map(label, codes))
        return
    texts = column.dropna().astype(object).map(label).astype("str")
    levels = texts.unique()[:_MOST_LEVELS].tolist()
    share, odd = share_of_numbers(texts)
    if share >= 0.5 and odd and not names_levels(analysis, name):
        yield warning("population-mostly-numbers", name, values=odd)
    elif codes := [level for level in levels if TOTAL.fullmatch(level) or (len(level) < 40 and NO_ANSWER.match(level))]:
        yield warning("population-codes", name, values=codes)
    if alike := spelt_alike(levels):
        yield warning("population-spellings", name, levels=alike)
