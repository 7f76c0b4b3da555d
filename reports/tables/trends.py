"""A description over cycles: the cycles as columns, and then each quantity's change and tests of trend."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ...results import subgroup_name
from .. import inferred
from ..report import Part, Report, Row
from ..words.labels import Name
from ..words.phrases import known, records
from .layout import Cell, Column, Footnotes, Table, count_cell, ordered_names, p_cell, pooling, under_headings


class Course(NamedTuple):
    """One quantity of one group of people."""

    quantity: Row
    group: str  # in words; empty for everyone
    rows: Mapping[str, Row]  # by the level of the trend's column
    trend: Row


def courses_of(part: Part) -> list[Course]:
    """The trends of an analysis, sorted by quantity and then by group."""
    if not (trends := part.table("trends")):
        return []
    labels, over = part.report.labels, part.details("trend")["over"]
    quantities = {row["parameter"]: row for row in part.quantities}
    groups: dict[str | None, list[tuple[str, str]]] = {}
    found: dict[tuple[str | None, str], dict[str, Row]] = {}
    for levels, row in _estimates(part, quantities):
        others = {name: code for name, code in levels.items() if name != over}
        groups[subgroup_name(others)] = list(others.items())
        found.setdefault((subgroup_name(others), row["parameter"]), {})[levels[over]] = row
    places = {key: place for place, key in enumerate(ordered_names(quantities.values()))}
    ranks = {key: place for place, key in enumerate(groups)}
    return [
        Course(
            quantities[one["parameter"]],
            ", ".join(labels.value(*pair) for pair in groups[one["subgroup"]]),
            found[one["subgroup"], one["parameter"]],
            one,
        )
        for one in sorted(trends, key=lambda one: (places[one["parameter"]], ranks[one["subgroup"]]))
    ]


def _estimates(part: Part, quantities: Mapping[str, Row]) -> Iterator[tuple[dict[str, str], Row]]:
    """Each estimate with its subgroup's levels. A book's estimates are not in `part.rows`, so they are read here."""
    if not part.book:
        yield from ((dict(part.report.labels.pairs(part.name, row["subgroup"])), row) for row in part.rows)
        return
    estimates, book = part.report.read("estimates"), part.book
    rows = records(estimates.loc[estimates["analysis"] == part.name])
    breakdowns = dict(zip(book.cells["subgroup"], book.cells["breakdown"], strict=True))
    order = {name: place for place, name in enumerate(book.groups.index)}
    for row in sorted(rows, key=lambda row: order[row["subgroup"]]):
        columns = [*book.about["by"], *filter(known, [breakdowns[row["subgroup"]]])]
        yield (
            inferred.levels(row["subgroup"], columns),
            quantities.get(row["parameter"], {}) | row | _reasons(row["unreliable"]),
        )


def _reasons(why: object) -> Row:
    return {"reasons": {"unreliable": why}}


def change_in_words(part: Part) -> str:
    about = part.details("trend")
    years = all(1800 <= place <= 2200 for place in about["positions"].values())
    return "Change per year" if years else f"Change per unit of {part.report.labels.inside(about['over'])}"


def change_row(course: Course) -> Row:
    """A trend's change, with the keys of a row of the estimates."""
    trend, unknown = course.trend, dict.fromkeys(("sd", "sd_unadjusted"))
    own = {"mean": trend["change"], "kind": "slope", "percent": course.quantity["percent"], "adjusted": True}
    return trend | unknown | own | _reasons(trend["unreliable"])


def trend_title(part: Part, subject: str = "") -> str:
    if part.title and not subject:
        return part.title
    topics = list(dict.fromkeys(row["name"].heading or row["name"].line for row in part.quantities))
    subject = subject or (topics[0] if len(topics) == 1 else "Characteristics of the population")
    return f"{subject}: trend over {part.report.labels.inside(part.details('trend')['over'])}"


def trend_tables(report: Report) -> Iterator[Table]:
    for part in report.parts:
        if not (courses := courses_of(part)):
            continue
        notes, about, labels = Footnotes(report), part.details("trend"), report.labels
        levels, grouped = list(about["positions"]), any(one.group for one in courses)
        tests = ["linear", "quadratic"][: len(levels) - 1]
        columns = [Column(labels.level(about["over"], code), labels.column(about["over"]), True) for code in levels]
        columns += [Column(f"{change_in_words(part)} ({report.level} CI)", intervals=True)]
        columns += [Column(test.capitalize(), "p for trend") for test in tests]
        named = []
        for one in courses:
            name, hidden = one.quantity["name"], report.withholds(one.trend)
            cells = [*(notes.estimate(one.rows.get(code)) for code in levels), notes.estimate(change_row(one))]
            cells += [p_cell(None if hidden else one.trend[f"p_{test}"]) for test in tests]
            named.append((Name(str(name), one.group or "Everyone") if grouped else name, cells))
        sizes = [
            max(
                (
                    row["n"]
                    for one in courses
                    if (row := one.rows.get(code)) and not one.group and known(row["n"]) and not report.withholds(row)
                ),
                default=None,
            )
            for code in levels
        ]
        if any(sizes):
            named.append((Name("", "Respondents, n"), [*map(count_cell, sizes), *[Cell()] * (1 + len(tests))]))
        general = [
            f"Estimates are weighted, with {report.level} credible intervals (CI).",
            "The change is the slope of their least-squares line, and the p-values are of orthogonal contrasts.",
            "pp, percentage points." if any(one.quantity["percent"] for one in courses) else "",
            pooling(row for one in courses for row in one.rows.values()),
        ]
        yield Table(trend_title(part), "", columns, under_headings(named), notes.notes([part], *general), [part.name])
