"""Table 1: means, shares, totals and quantiles, overall and by subgroup."""

from collections.abc import Iterator, Sequence

from .. import inferred
from ..report import Part, Report, Row
from ..words.phrases import known, sentence_list
from .layout import Cell, Column, Footnotes, Line, Table, ordered_names, pooling, population
from .layout.grid import MOST_COLUMNS, Grid, crossed, grid, groups_of


def described(part: Part) -> list[Row]:
    """The rows of `describe`, or the mean of a model that has only an intercept."""
    return [row for row in part.rows if row["described"] or row["kind"] == "mean"]


def description_tables(report: Report) -> Iterator[Table]:
    """A table for each description.

    An analysis without `by` supplies the Overall column of one with `by`, if both describe the same people and
    quantities.
    """
    parts = _plain(report)
    overall = {part.name: _overall(part, parts) for part in parts}
    absorbed = {part.name for part in parts if is_only_a_column(part)}
    for part in (part for part in parts if part.name not in absorbed):
        whole, rows, notes = overall[part.name], described(part), Footnotes(report)
        groups = groups_of(part, rows)
        if whole:
            wanted = {row["parameter"] for row in rows}
            groups = groups_of(whole, [r for r in described(whole) if r["parameter"] in wanted], "Overall") + groups
        laid = crossed(part, rows, notes, _count) if _is_two_way(part) else grid(groups, part.by, notes, _count)
        tested = _with_tests(laid, part, notes)
        general = [
            "Estimates are not weighted." if part.spec.get("method") == "unweighted" else "Estimates are weighted.",
            "n is unweighted: the respondents with a value"
            + (", or in the category for a share" if any(_is_counted(row) for row in rows) else "")
            + ".",
            f"p-values are for no difference between the subgroups ({tested})." if tested else "",
            pooling(rows),
            "CI, credible interval.",
        ]
        analyses = [part.name, *([whole.name] if whole and whole.name in absorbed else [])]
        yield Table(
            title_of(part), *laid[:3], notes.notes([part], *general), analyses, across=part.by if laid.across else ""
        )


def _plain(report: Report) -> list[Part]:
    parts = (part for part in report.parts if not (part.spec.get("layout") or part.member or part.table("trends")))
    return [part for part in parts if described(part)]


def is_only_a_column(whole: Part) -> bool:
    """Whether an analysis needs no table, because all of it is shown in the Overall column of another."""
    parts = [] if whole.by else _plain(whole.report)
    return any(part.by and _overall(part, parts) is whole and _keys(whole) == _keys(part) for part in parts)


def title_of(part: Part, rows: Sequence[Row] = ()) -> str:
    if part.title and not rows:
        return part.title
    topics = list(dict.fromkeys(name.heading or name.line for name in ordered_names(rows or described(part)).values()))
    title = sentence_list(topics) if len(topics) < 3 else "Characteristics of the population"
    columns = [part.report.labels.inside(name) for name in part.spec.get("standardize") or ()]
    return title + part.by_in_title + (f", standardised for {sentence_list(columns)}" if columns else "")


def _is_two_way(part: Part) -> bool:
    """Whether it is one quantity by two columns, the second of which has few enough levels to go across."""
    if len(part.spec.get("by", ())) != 2 or len(_keys(part)) != 1:
        return False
    return 1 < len({part.report.labels.pairs(part.name, subgroup)[1] for subgroup in part.fits}) <= MOST_COLUMNS


def _keys(part: Part) -> set[tuple[str, str]]:
    return {(row["parameter"], str(row["name"])) for row in described(part)}


def _overall(part: Part, parts: Sequence[Part]) -> Part | None:
    if not part.by or _is_two_way(part):
        return None
    alike = (one for one in parts if not one.by and population(one) == population(part) and _keys(one) >= _keys(part))
    return next((one for one in alike if one.spec["method"] == part.spec["method"]), None)


def _is_counted(row: Row) -> bool:
    return bool(row["described"]) and row["described"]["statistic"] in ("share", "count")


def _count(row: Row) -> object:
    return row["described"].get("count") if _is_counted(row) else row["n"]


def association_tests(part: Part) -> dict[str, Row | None]:
    """For each parameter, the test of whether it differs between the subgroups, or None."""
    tests = {inferred.entry_tested(test): test for test in part.tests if test.get("kind") == "association"}
    rows = {row["parameter"]: row for row in described(part) if row["described"]}
    return {
        key: tests.get(row["described"].get("entry") or inferred.entry(row, rows.values()) or "")
        for key, row in rows.items()
    }


def _with_tests(laid: Grid, part: Part, notes: Footnotes) -> str:
    """Add the tests of association to `laid`, and return their names for the table's note.

    A test goes beside its variable's first line if the subgroups are columns, and otherwise under the subgroups.
    """
    own = association_tests(part)
    firsts: dict[object, tuple[int, str]] = {}  # of each heading, and each line that has none
    for place, (key, name) in enumerate(laid.names.items()):
        firsts.setdefault(name.heading or (key,), (place, key))
    found = {(place, key): test for place, key in firsts.values() if (test := own.get(key))}
    if found and laid.across:
        laid.columns.append(Column("p-value"))
        cells = (notes.p_value(found.get(first)) for first in firsts.values())
        for place, line in enumerate(laid.lines):
            laid.lines[place] = Line(
                line.label, [*line.cells, Cell() if line.role == "level" else next(cells)], line.role
            )
    else:
        estimates = [i for i, column in enumerate(laid.columns) if column.intervals]
        for (place, key), test in found.items():
            name, cells = laid.names[key], [Cell()] * len(laid.columns)
            cells[estimates[place if len(estimates) > 1 else 0]] = notes.p_value(test)
            laid.lines.append(Line("p-value" if len(found) == 1 else f"p-value: {name.heading or name.line}", cells))
    kinds = {"Rao-Scott" if inferred.is_rao_scott(one) else "Wald" for one in found.values() if known(one["p_value"])}
    return f"{' or '.join(sorted(kinds))} test" if kinds else ""
