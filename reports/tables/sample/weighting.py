"""How the weights were made: dispositions, the steps, the sample against the population, and the estimates' moves."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ...report import Part, Report, Row
from ...words.labels import Name
from ...words.phrases import joined, known, records, sentence_list
from ...words.weighting import step_name
from ..layout import (
    WITHHELD,
    WITHHELD_ELSEWHERE,
    Cell,
    Column,
    Line,
    Table,
    count_cell,
    estimate_cell,
    in_use,
    percent_cell,
    section,
    under_headings,
)

Record = Mapping[str, Any]

_DISPOSITIONS = {
    "respondents": "Respondents",
    "nonrespondents": "Eligible nonrespondents",
    "unknown": "Eligibility unknown",
    "ineligible": "Ineligible",
    "not-selected": "Not selected for a second phase",
}
_RATES = {
    "RR1": "RR1: all of unknown eligibility count as eligible",
    "RR3": "RR3: the share e of them count as eligible",
    "RR5": "RR5: none of them counts as eligible",
    "e": "e: the eligible, of those whose eligibility is known",
}
_SOURCES = {"survey": "the reference survey's", "sample": "that of the whole sample when it came to the step"}
_MOST_MOVES = 24


def weighting_tables(report: Report) -> list[Table]:
    if not (record := report.manifest.get("weighting")):
        return []
    tables = [make(record, report) for make in (_dispositions, _steps, _margins, _moves)]
    return [replace(table, name=f"Table W{n}") for n, table in enumerate((one for one in tables if one.lines), 1)]


def _three_digits(value: float) -> Cell:
    """A cell that shows at least three digits."""
    return Cell(value, places=next((places for places in range(6) if abs(value) >= 100 / 10**places), 3))


def _dispositions(record: Record, _: Report) -> Table:
    found = {one["name"]: one for one in record["dispositions"] if one["rows"]}
    rows, weight = (sum(one[key] for one in found.values()) for key in ("rows", "weight"))
    names = _DISPOSITIONS | ({} if record["rates"] else {"respondents": "Eligible"})
    shares = {
        words: [count_cell(one["rows"]), percent_cell(one["rows"] / rows), percent_cell(one["weight"] / weight)]
        for name, words in names.items()
        if (one := found.get(name))
    }
    rates = {
        _RATES[one["name"]] if len(record["rates"]) > 1 else one["name"]: [
            Cell(),
            *(percent_cell(one[key]) for key in ("unweighted", "weighted")),
        ]
        for one in record["rates"]
    }
    lines = [*section(f"The sample of {rows:,}", shares), *section("AAPOR response rates", rates)]
    phase = ", over the chance of any second phase" if "not-selected" in found else ""
    note = f"Weighted figures use the base weight{phase}."
    if rates:
        note += " If partial interviews count as responses, the rates are RR2, RR4 and RR6."
    columns = [Column("n"), Column("Unweighted"), Column("Weighted")]
    return Table("Dispositions" + (" and response rates" if rates else ""), "", columns, lines, [("", note)], [])


def _steps(record: Record, _: Report) -> Table:
    def line(name: str, step: Record) -> Line:
        factors = [Cell(value, places=2) for value in step.get("factors", {}).values()] or [Cell()] * 3
        sizes = [_three_digits(step["total"]), _three_digits(step["largest"])]
        effect = [Cell(step["kish"], places=2), count_cell(step["rows"] / step["kish"])]
        return Line(name, [count_cell(step["rows"]), *sizes, *factors, *effect])

    columns = [Column("n"), *(Column(name, "Weights") for name in ("Sum", "Largest"))]
    columns += [Column(name, "Factors") for name in ("Least", "Median", "Most")]
    columns += [Column(name, "By Kish's formula") for name in ("Design effect", "Effective n")]
    lines = [line("Base weight", record["drawn"]), *(line(step_name(step), step) for step in record["steps"])]
    note = (
        "Each line is of the rows that have a weight after the step. A factor is a row's new weight over its old one. "
        "Kish's design effect measures only how unequal the weights are; a step may raise it and still lower an error."
    )
    return Table("The weights after each step", "Step", columns, lines, [("", note)], [])


def _margins(record: Record, report: Report) -> Table:
    labels, lines, notes, keys = report.labels, [], [], ("unweighted", "before", "after", "population")
    for margin in record["margins"]:
        variables, each = margin["variables"], list(zip(*(margin[key] for key in keys), strict=True))
        heading = " × ".join(map(labels.column, variables))
        if any(map(report.withholds_description, variables)):  # the final weights give the estimate itself
            lines.append((Name("", heading), [WITHHELD] * len(keys)))
            if WITHHELD_ELSEWHERE not in notes:
                notes.append(WITHHELD_ELSEWHERE)
            continue
        if margin["levels"] is None:
            places = max(_three_digits(value).places for value in each[0][-2:])
            lines.append((Name("", f"{heading}, mean"), [Cell(value, places=places) for value in each[0]]))
            continue
        for level, shares in zip(margin["levels"], each, strict=True):
            codes = zip(variables, level.split(":", len(variables) - 1), strict=True)
            lines.append(
                (Name(heading, ", ".join(labels.level(*pair) for pair in codes)), [*map(percent_cell, shares)])
            )
        if margin["of"] > len(each):
            notes.append(f"{heading} has {margin['of']:,} levels, of which these were furthest from the population.")
    for source, words in _SOURCES.items():
        if names := [
            labels.inside(name) for one in record["margins"] if one["source"] == source for name in one["variables"]
        ]:
            notes.append(f"For {sentence_list(names)}, the population's figure is {words}.")
    columns = [Column(name, "The final sample") for name in ("Unweighted", "Base weight", "Final weight")]
    title, said = "The sample against the population", [("", " ".join(notes))] if notes else []
    return Table(title, "", [*columns, Column("Population")], under_headings(lines), said, [])


def _moves(record: Record, report: Report) -> Table:
    steps = record["steps"]
    columns = [Column("Base weight"), *(Column(step_name(step), "After the step") for step in steps)]
    columns += [Column("SE"), Column("Move in SEs")]
    note = (
        "Each estimate is made again from the same rows, with the weights as they stood after each step. The move is "
        "from the first to the last, in final standard errors (SE). It shows how much the weighting matters, and is "
        "not a test."
    )
    lines = under_headings(list(_moved(report, len(steps)))[:_MOST_MOVES])
    return Table("How the estimates move with the weights", "", *in_use(columns, lines), [("", note)], [])


def _moved(report: Report, count: int) -> Iterator[tuple[Name, Sequence[Cell]]]:
    for part in (part for part in report.parts if not part.spec.get("weight")):
        each = (fit.get("details", {}).get("weighting", {}) for fit in part.fits.values())
        moves = {subgroup: own for found in each for subgroup, own in found.items()}
        for row in _book_rows(part, moves) if part.book else part.rows:
            own = moves.get(row["subgroup"] or "", {}).get(row["parameter"], {})
            if len(own) < count or not known(row["mean"]) or known(row.get("unreliable")) or not known(row["se"]):
                continue
            ratio = bool(part.ratio) and row["kind"] == "coefficient"
            final = estimate_cell(row, ratio)
            values = [estimate_cell({**row, "mean": row["mean"] + move}, ratio).value for move in (*own.values(), 0)]
            cells = [replace(final, value=value, lower=None, upper=None) for value in values]
            error = row["se"] * ((final.value or 0) if ratio else 1)
            shift = Cell(round(-own["0"] / row["se"], 1), places=1) if row["se"] > 1e-9 * abs(row["mean"]) else Cell()
            name = joined(", ", str(row["name"]), row.get("group") or part.subgroup(row["subgroup"]))
            heading = f"{part.response}, {part.ratio or 'coefficient'}s" if part.formula else ""
            yield Name(heading, name), [*cells, replace(cells[-1], value=error), shift]


def _book_rows(part: Part, subgroups: Collection[str]) -> Iterator[Row]:
    """A book's cells in these subgroups, with the keys that the rows of any other analysis have."""
    assert part.book
    table, facts = part.report.read("estimates"), {one["parameter"]: one for one in part.book.indicators}
    table = table.assign(subgroup=table["subgroup"].fillna(""))
    for row in records(table.loc[(table["analysis"] == part.name) & table["subgroup"].isin(list(subgroups))]):
        yield row | facts[row["parameter"]] | {"group": part.book.subgroup_labels.get(row["subgroup"])}
