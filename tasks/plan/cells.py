"""Lay out the cells of a book: each subgroup of `by`, for everyone in it and at each level of each breakdown."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ...data.design.survey_design import SurveyDesign
from ...data.tables.origin import Origin
from ...data.tables.table import series
from ...errors import InputError, label, listing, suggestion
from ...findings import Finding, warning
from ...results import subgroup_name
from ...study import Analysis
from ...study.codes import respelt
from .cycles import cycle_factors
from .rows import select, subgroup_codes

MOST_CELLS = 500_000


@dataclass(frozen=True)
class Cut:
    """The cells of one breakdown, or those for everyone if `column` is None.

    They are numbered from 0, earlier periods first.
    """

    column: str | None
    cell: np.ndarray  # of each analysed row, or -1 where the column is missing
    numbers: np.ndarray  # of each cell in the whole book
    before: np.ndarray  # the cell that each one's change is from, or -1
    factors: np.ndarray  # of each cell's weights, where it is of some of the pooled cycles


@dataclass(frozen=True)
class Layout:
    rows: np.ndarray  # the analysed rows' positions in the design
    cuts: list[Cut]
    levels: list[dict[str, str]]  # of each cell of the book, in the columns of `by` and of its breakdown
    over: str | None  # the column of `by` that changes are over
    periods: list[str]  # its levels, from first to last
    warnings: list[Finding]

    @cached_property
    def names(self) -> list[str | None]:
        return list(map(subgroup_name, self.levels))

    @cached_property
    def places(self) -> list[tuple[Cut, int]]:
        """Each cell's cut, and its number there."""
        found = {int(number): (cut, cell) for cut in self.cuts for cell, number in enumerate(cut.numbers)}
        return [found[number] for number in range(len(found))]


def check_size(cells: int, quantities: int) -> None:
    if cells * quantities > MOST_CELLS:
        raise InputError(
            f"the table would have {cells * quantities:,} cells or more, {quantities:,} for each of {cells:,} groups "
            f"of rows; the limit is {MOST_CELLS:,}. Check that `by` and `breakdowns` name categories, group their "
            "values in `derive`, or split the indicators between analyses."
        )


def lay_out(
    frame: pd.DataFrame,
    design: SurveyDesign,
    analysis: Analysis,
    origin: Origin,
    rows: np.ndarray,
    known: np.ndarray | None,
) -> Layout:
    """Find the cell of each row in each breakdown.

    `known` has the subgroup of each of `rows`, if the caller has already found them.
    """
    names = [name.casefold() for name in (*analysis.by, *analysis.breakdowns)]
    if twice := [name for name in analysis.breakdowns if names.count(name.casefold()) > 1]:
        raise InputError(f"'{twice[0]}' is named twice in `by` and `breakdowns`. Keep it in one place.")
    by, breakdowns = select(frame, analysis.by, "by"), select(frame, analysis.breakdowns, "breakdowns")
    subgroup = subgroup_codes(by, rows) if known is None else known
    first = np.empty(subgroup.max() + 1, dtype=int)
    first[subgroup] = rows  # any row of a subgroup has its levels
    check_size(len(first), len(analysis.describe))
    of_subgroups = {name: list(map(label, series(by, name).iloc[first].tolist())) for name in analysis.by}
    over, periods, warnings = _periods(analysis, by, first)
    period = pd.Index(periods).get_indexer(pd.Index(of_subgroups[over])) if over else np.zeros(len(first), dtype=int)
    others = subgroup_codes(by.drop(columns=[over] if over else []), first)

    found, count = [], 0
    for column in (None, *analysis.breakdowns):
        level, levels = np.zeros(len(rows), dtype=int), [None]
        if column:
            level, levels = pd.factorize(series(breakdowns, column).iloc[rows], sort=True)
            if not len(levels):
                raise InputError(f"breakdowns: '{column}' is missing on every row of the domain. Remove it.")
        # Cells are numbered by period first, so that the cell before has the lower number.
        width, inside = len(levels), level >= 0
        mark = (period * (others.max() + 1) + others)[subgroup] * width + level
        cell, own = np.full(len(rows), -1), pd.factorize(mark[inside], sort=True)
        cell[inside], marks = own[0], np.asarray(own[1])
        check_size(count := count + len(marks), len(analysis.describe))
        before = pd.Index(marks).get_indexer(pd.Index(marks - (others.max() + 1) * width))
        home = np.empty(len(marks), dtype=int)
        home[own[0]] = subgroup[inside]
        found.append((column, cell, before, home, marks % width, [label(one) for one in pd.Index(levels).tolist()]))

    homes, codes = (np.concatenate([one[k] for one in found]) for k in (3, 4))
    order = np.lexsort((codes, np.repeat(np.arange(len(found)), [len(one[2]) for one in found]), homes))
    numbers = np.split(np.argsort(order), np.cumsum([len(one[2]) for one in found]))
    cuts, levels_of_cells = [], []
    for (column, cell, before, home, level, labels), own_numbers in zip(found, numbers, strict=False):
        alone = analysis.model_copy(update={"by": [*analysis.by, *([column] if column else [])]})
        factors = cycle_factors(frame, design, alone, origin, rows, _a_row_of_each(cell, rows))
        cuts.append(Cut(column, cell, own_numbers, before, np.array(factors)))
        for at, code in zip(home.tolist(), level.tolist(), strict=True):
            own_levels = {name: values[at] for name, values in of_subgroups.items()}
            levels_of_cells.append(own_levels | {column: labels[code]} if column else own_levels)
    return Layout(rows, cuts, [levels_of_cells[place] for place in order], over, periods, warnings)


def _a_row_of_each(cell: np.ndarray, rows: np.ndarray) -> np.ndarray:
    found = np.empty(cell.max() + 2, dtype=int)
    found[cell] = rows
    return found[:-1]  # the last is for rows in no cell


def column_of_by(name: str, analysis: Analysis, key: str) -> str:
    """The column of `by` that `name` means, in the spelling that `by` has."""
    if found := [own for own in analysis.by if own.casefold() == name.casefold()]:
        return found[0]
    raise InputError(f"{key}: '{name}' is not in `by`.{suggestion(name, analysis.by) or ' Add it there.'}")


def _periods(analysis: Analysis, by: pd.DataFrame, rows: np.ndarray) -> tuple[str | None, list[str], list[Finding]]:
    if analysis.change is None:
        return None, [], []
    over = column_of_by(analysis.change.over, analysis, "change.over")
    column = series(by, over).iloc[rows]
    levels = [label(level) for level in pd.Index(pd.factorize(column, sort=True)[1]).tolist()]
    if stated := respelt(analysis.change.order, levels):
        if (lacking := [level for level in levels if level not in stated]) or len(set(stated)) < len(stated):
            fault = f"it lacks {listing(lacking)}" if lacking else "it has a level twice"
            raise InputError(f"change.order: {fault}. List each level of '{over}' once, from first to last.")
        unknown = [level for level in stated if level not in levels]
        return over, stated, [warning("periods-without-rows", unknown, column=over)] if unknown else []
    if len(levels) < 2:
        return over, levels, [warning("one-period", over)]
    is_text = pd.api.types.infer_dtype(column.astype(object)) == "string"
    if not is_text or getattr(column.dtype, "ordered", False):
        return over, levels, []
    levels.sort(key=_natural)
    return over, levels, [] if _shows_order(levels) else [warning("periods-sorted", levels, column=over)]


def _natural(text: str) -> list[str | int]:
    """A key for sorting that reads digits as numbers, so that wave 2 comes before wave 10."""
    return [int(part) if place % 2 else part.casefold() for place, part in enumerate(re.split(r"(\d+)", text))]


def _shows_order(levels: Sequence[str]) -> bool:
    """Whether the levels' names make their order plain: they hold a year, as 2023-Q4 does, or differ in one number
    alone.
    """
    parts = list(map(_natural, levels))
    alike = len({tuple(own[::2]) for own in parts}) == 1
    return alike and (len(parts[0]) == 3 or all(re.match(r"\D*\d{4}", level) for level in levels))
