"""Quantities by subgroup: with the subgroups as columns where those fit, and else as rows."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from ...report import Part, Row
from ...words.labels import Name
from . import Cell, Column, Footnotes, Line, count_cell, ordered_names, under_headings

MOST_COLUMNS = 6


class Group(NamedTuple):
    """The rows of one fit, by parameter."""

    title: str
    rows: Mapping[str, Row]


class Grid(NamedTuple):
    stub: str
    columns: list[Column]
    lines: list[Line]
    across: bool  # whether the subgroups are the columns
    names: dict[str, Name]  # of the parameters, in their order


def groups_of(part: Part, rows: Sequence[Row], whole: str = "") -> list[Group]:
    found: dict[str | None, dict[str, Row]] = {subgroup: {} for subgroup in part.fits}
    for row in rows:
        found[row["subgroup"]][row["parameter"]] = row
    return [Group(part.subgroup(subgroup) or whole, own) for subgroup, own in found.items()]


def grid(
    groups: Sequence[Group],
    by: str,
    notes: Footnotes,
    count: Callable[[Row], object] | None = None,
    measure: str = "Estimate",
) -> Grid:
    """`count` gives a row's unweighted count, for a column before each estimate."""
    names = ordered_names(row for group in groups for row in group.rows.values())
    heading = f"{measure} ({notes.report.level} CI)"

    def columns(title: str) -> list[Column]:
        return [*([Column("n", title)] if count else []), Column(heading, title, intervals=True)]

    def cells(group: Group, key: str) -> list[Cell]:
        row = group.rows.get(key) if group.rows else {"mean": None, "n": None, "described": None}
        withheld = row is not None and notes.report.withholds(row)
        return [*([count_cell(count(row) if row and not withheld else None)] if count else []), notes.estimate(row)]

    if len(groups) <= (MOST_COLUMNS if len(names) > 1 else 1):
        lines = [(name, [cell for g in groups for cell in cells(g, key)]) for key, name in names.items()]
        return Grid("", [column for g in groups for column in columns(g.title)], under_headings(lines), True, names)
    if len(names) <= 4:
        lines = [(Name("", g.title), [cell for key in names for cell in cells(g, key)]) for g in groups]
        titles = [str(name) if len(names) > 1 or not count else "" for name in names.values()]
        return Grid(by, [column for title in titles for column in columns(title)], under_headings(lines), False, names)
    lines = [(Name(str(name), g.title), cells(g, key)) for key, name in names.items() for g in groups]
    return Grid(by, columns(""), under_headings(lines), False, names)


def crossed(part: Part, rows: Sequence[Row], notes: Footnotes, count: Callable[[Row], object]) -> Grid:
    """One quantity, with the first column of `by` down the side and the second across."""
    labels, across = part.report.labels, {}
    for row in rows:
        first, second = labels.pairs(part.name, row["subgroup"])
        across.setdefault(second, {})[labels.value(*first)] = row
    sides = {labels.value(*labels.pairs(part.name, subgroup)[0]): None for subgroup in part.fits}
    columns, cells = [], {side: [] for side in sides}
    for level in sorted(across, key=lambda pair: labels.rank(*pair)):
        title = labels.value(*level)
        columns += [Column("n", title), Column(f"Estimate ({notes.report.level} CI)", title, intervals=True)]
        for side, own in cells.items():
            row = across[level].get(side)
            own += [count_cell(count(row) if row and not notes.report.withholds(row) else None), notes.estimate(row)]
    lines = [Line(side, own) for side, own in cells.items()]
    return Grid(labels.column(part.spec["by"][0]), columns, lines, False, ordered_names(rows))
