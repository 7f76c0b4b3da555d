"""Table 1: means, shares, totals and quantiles, overall and by subgroup."""

from collections.abc import Iterator, Sequence

from ..report import Part, Report, Row
from ..words.phrases import known, sentence_list
from .grid import Grid, grid, groups_of
from .layout import Cell, Column, Footnotes, Line, Table, ordered_names, population


def described(part: Part) -> list[Row]:
    """The rows of `describe`, or the mean of a model that has only an intercept."""
    return [row for row in part.rows if row["described"] or row["kind"] == "mean"]


def description_tables(report: Report) -> Iterator[Table]:
    """An analysis without `by` gives the Overall column of those that have it, for the same people and quantities."""
    parts = [part for part in report.parts if described(part)]
    overall = {part.name: _overall(part, parts) for part in parts}
    absorbed = {part.name for part in parts if is_only_a_column(part)}
    for part in (part for part in parts if part.name not in absorbed):
        whole, rows, notes = overall[part.name], described(part), Footnotes(report)
        groups = groups_of(part, rows)
        if whole:
            wanted = {row["parameter"] for row in rows}
            groups = groups_of(whole, [r for r in described(whole) if r["parameter"] in wanted], "Overall") + groups
        laid = grid(groups, part.by, notes, _count)
        tested = _with_tests(laid, part, notes)
        general = [
            "Estimates are not weighted." if part.spec.get("method") == "unweighted" else "Estimates are weighted.",
            "n is unweighted: the respondents with a value"
            + ", or in the category for a share" * any(_is_counted(row) for row in rows)
            + ".",
            f"p-values are for no difference between the subgroups ({tested})." * bool(tested),
            _imputed(rows),
            "CI, credible interval.",
        ]
        analyses = [part.name, *([whole.name] if whole and whole.name in absorbed else [])]
        yield Table(title_of(part), *laid[:3], notes.notes([part], *general), analyses, across=part.by * laid.across)


def is_only_a_column(whole: Part) -> bool:
    """Whether all of it is shown as Overall beside the subgroups of another analysis."""
    parts = [] if whole.by else [part for part in whole.report.parts if described(part)]
    return any(part.by and _overall(part, parts) is whole and _keys(whole) == _keys(part) for part in parts)


def title_of(part: Part, rows: Sequence[Row] = ()) -> str:
    if part.title and not rows:
        return part.title
    topics = list(dict.fromkeys(name.heading or name.line for name in ordered_names(rows or described(part)).values()))
    title = sentence_list(topics) if len(topics) < 3 else "Characteristics of the population"
    columns = [part.report.labels.inside(name) for name in part.spec.get("standardize") or ()]
    return title + part.by_in_title + f", standardised for {sentence_list(columns)}" * bool(columns)


def _keys(part: Part) -> set[tuple[str, str]]:
    return {(row["parameter"], str(row["name"])) for row in described(part)}


def _overall(part: Part, parts: Sequence[Part]) -> Part | None:
    alike = (one for one in parts if not one.by and population(one) == population(part) and _keys(one) >= _keys(part))
    return next((one for one in alike if one.spec["method"] == part.spec["method"]), None) if part.by else None


def _is_counted(row: Row) -> bool:
    return bool(row["described"]) and row["described"]["statistic"] == "share"


def _count(row: Row) -> object:
    return row["described"].get("count") if _is_counted(row) else row["n"]


def _imputed(rows: Sequence[Row]) -> str:
    counts = [row["imputations"] for row in rows if known(row.get("imputations"))]
    return f"Pooled over {counts[0]} imputations by Rubin's rules." if counts else ""


def _with_tests(laid: Grid, part: Part, notes: Footnotes) -> str:
    """Add each variable's test of association, beside its first line or under the subgroups. Gives the tests' names."""
    tests = {test["term"]: test for test in part.table("tests") if test.get("kind") == "association"}
    found, kinds = {}, set()
    for row in (row for row in described(part) if row["described"]):
        statistic = row["described"]["statistic"]
        test = tests.get(row["parameter"] if statistic == "ratio" else row["described"]["variables"][0])
        if test and statistic in ("mean", "ratio", "share"):
            found[row["name"].heading or row["name"].line] = notes.p_value(test)
            kinds |= {"Rao-Scott" if is_rao_scott(test) else "Wald"} if known(test["p_value"]) else set()
    if found and laid.across:
        laid.columns.append(Column("p-value"))
        for place, line in enumerate(laid.lines):
            cell = found.get(line.label, Cell()) if line.role != "level" else Cell()
            laid.lines[place] = Line(line.label, [*line.cells, cell], line.role)
    elif found:
        for label, cell in found.items():
            own = (i for i, c in enumerate(laid.columns) if c.intervals and f"{c.group}:".startswith(f"{label}:"))
            place = next(own, 1)
            cells = [cell if i == place else Cell() for i in range(len(laid.columns))]
            laid.lines.append(Line("p-value" if len(found) == 1 else f"p-value: {label}", cells))
    return f"{' or '.join(sorted(kinds))} test" if kinds else ""


def is_rao_scott(test: Row) -> bool:
    return "Rao-Scott" in str(test.get("note"))
