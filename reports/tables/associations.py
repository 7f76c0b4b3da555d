"""An exposure's tables: its estimates in each model, and in subgroups."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from ...errors import label
from ...study.terms import names_in
from .. import inferred
from ..report import Part, Report, Row
from ..words.phrases import MISSING, capital, four_digits, known, mid_sentence, sentence_list
from .layout import (
    WITHHELD,
    Cell,
    Column,
    Footnotes,
    Line,
    Role,
    Table,
    count_cell,
    in_use,
    pooling,
)
from .models import REFERENCE

_GROUPS = {2: "Halves", 3: "Tertiles", 4: "Quartiles", 5: "Quintiles", 10: "Deciles"}


def association_tables(report: Report) -> Iterator[Table]:
    for part in (part for part in report.parts if part.table("associations")):
        yield from (_by_model(part, subgroup) for subgroup in part.fits)


def subgroup_tables(report: Report) -> Iterator[Table]:
    for part in (part for part in report.parts if part.table("associations")):
        for subgroup in part.fits:
            notes = Footnotes(report, bool(part.ratio))
            if lines := subgroup_lines(part, subgroup, notes):
                columns = [Column("Events"), Column("n"), Column(_heading(part), intervals=True)]
                laid = in_use([*columns, Column("p for interaction")], lines)
                said = notes.notes([part], *subgroup_notes(part), pooling(part.rows), "CI, credible interval.")
                yield Table(subgroup_title(part, subgroup), "Subgroup", *laid, said, _analyses(part))


def exposure_of(part: Part) -> str:
    return part.report.labels.expression(part.member["term"])


def exposure_title(part: Part, subgroup: str | None = None) -> str:
    title = part.title or f"{exposure_of(part)} and {mid_sentence(part.response)}"
    return f"{title}: {part.subgroup(subgroup)}" if subgroup else title


def subgroup_title(part: Part, subgroup: str | None) -> str:
    return f"{exposure_title(part, subgroup)}, in subgroups"


def adjusted_for(part: Part) -> str:
    """One model's covariates in words, or an empty string if it has none."""
    return part.report.labels.terms(part.member["covariates"])


def per_unit(part: Part) -> str:
    per = part.member["exposure"]["per"]
    return "per unit" if per == 1 else f"per {label(per)} units"


def rows_of(part: Part, subgroup: str | None, *roles: str) -> list[Row]:
    """Rows of the associations within one subgroup of `by`, each with the `part` that it is from."""
    members, labels = {one.name: one for one in part.members}, part.report.labels
    within = set(labels.pairs(part.name, subgroup))
    found: Iterator[Row] = (
        row | {"part": members[row["fit"]]} for row in part.table("associations") if row["fit"] in members
    )
    return [
        row
        for row in found
        if row["part"].member["role"] in roles and within <= set(labels.pairs(row["fit"], row["subgroup"]))
    ]


def cell_of(row: Row | None, notes: Footnotes) -> Cell:
    """The cell of a row of the associations.

    It is the coefficient's cell, with its footnotes, scaled to the increase in `per`.
    """
    if row is None:
        return Cell()
    if not known(row["parameter"]):
        return Cell(text=REFERENCE) if known(row["estimate"]) else notes.estimate(row | {"mean": None})
    member, key = row["part"], (row["subgroup"], row["parameter"])
    own: Row = next((one for one in member.rows if (one["subgroup"], one["parameter"]) == key), {"mean": None})
    per = member.member["exposure"]["per"] if row["exposure"].startswith("per ") else 1
    scaled = ("mean", "lower", "upper", "se", "sd", "sd_unadjusted")
    return notes.estimate(own | {name: per * own[name] for name in scaled if known(own.get(name))})


def _counts(row: Row, notes: Footnotes) -> list[Cell]:
    """The events and n of a row. The two give a share, so the events go where a description of that share does."""
    member, report = row["part"], notes.report
    columns = list(member.spec["by"])
    if row["exposure"] != "overall" and not row["exposure"].startswith("per "):
        columns.append(member.member["exposure"]["variable"])
    responses = names_in(member.formula.partition("~")[0])
    withheld = report.withholds(row) or any(report.withholds_description(name, columns) for name in responses)
    if withheld and known(row["events"]):
        return [
            replace(WITHHELD, marks=notes.mark("Withheld, as an estimate for these people is.")),
            count_cell(row["n"]),
        ]
    return [count_cell(row["events"]), count_cell(row["n"])]


def _p_cell(row: Row | None, notes: Footnotes) -> Cell:
    if row is None or notes.report.withholds(row):
        return Cell()
    member = row["part"]
    if row["exposure"] in ("trend", "overall") or row["exposure"].startswith("per "):
        return notes.p_value(test_of(member, row["subgroup"]))
    return notes.p_value({"p_value": row["p_value"], "note": None, "doubt": None}) if known(row["p_value"]) else Cell()


def test_of(member: Part, subgroup: str | None) -> Row | None:
    term = member.fits.get(subgroup, {}).get("details", {}).get("exposure", {}).get("term")
    return next((t for t in member.tests if (t["subgroup"], t["term"], t["kind"]) == (subgroup, term, "term")), None)


def _heading(part: Part) -> str:
    return f"{capital(part.ratio or 'difference')} ({part.report.level} CI)"


def _analyses(part: Part) -> list[str]:
    return [one.name for one in part.members]


def level_of(part: Part, row: Row) -> str:
    """What a row of the associations is for, in words."""
    name = row["exposure"]
    if name.startswith("per "):
        return capital(per_unit(part))
    if known(row["least"]):
        ends = dict.fromkeys(four_digits(row[end]) for end in ("least", "most"))
        return f"{name} ({' to '.join(ends)})".replace("-", "−")
    return part.report.labels.level(part.member["exposure"]["variable"], name)


def _by_model(part: Part, subgroup: str | None) -> Table:
    rows, notes = rows_of(part, subgroup, "linear", "quantiles", "trend"), Footnotes(part.report, bool(part.ratio))
    models = {row["part"].member["model"]: row["part"] for row in rows if row["part"].member["role"] == "linear"}
    marks = {name: _mark(one, notes) for name, one in models.items()} if len(models) > 1 else {"": ""}
    found: dict[str, dict[str, Row]] = {}
    for row in rows:
        found.setdefault(row["exposure"], {})[row["part"].member["model"]] = row

    def line(name: str, text: str, role: Role = "level") -> Line:
        own, tested = found.get(name, {}), name in ("trend", "overall")
        cells = [Cell(), Cell()] if tested else _counts(next(iter(own.values())), notes)
        for model in models:
            cells += [Cell() if tested else cell_of(own.get(model), notes), _p_cell(own.get(model), notes)]
        return Line(text, cells, role)

    lines, count = [line("overall", exposure_of(part), "heading")], part.member["exposure"]["quantiles"]
    for name, own in found.items():
        first = next(iter(own.values()))
        if name == next((key for key in found if key.startswith("Q")), None) and count:
            lines.append(Line(_GROUPS.get(count, f"{count} groups"), [Cell()] * len(lines[0].cells), "heading"))
        if name != "overall":
            lines.append(line(name, "p for trend" if name == "trend" else level_of(part, first)))
    columns = [Column("Events"), Column("n")]
    for model in models:
        columns += [Column(_heading(part), model, True, marks.get(model, "")), Column("p-value", model)]
    moved = any(inferred.is_from_posterior(test) for one in part.members for test in one.tests)
    general = [
        f"Adjusted for {adjusted_for(part)}." if len(models) == 1 and adjusted_for(part) else "",
        "All models have the same respondents." if len(models) > 1 else "",
        "The groups are cut at weighted quantiles, and the test of trend gives each its median." if count else "",
        "Counts are unweighted.",
        pooling(row for one in part.members for row in one.rows),
        f"p-values are from {'' if moved else 'design-based '}Wald tests. CI, credible interval.",
    ]
    return Table(
        exposure_title(part, subgroup), "", *in_use(columns, lines), notes.notes([part], *general), _analyses(part)
    )


def _mark(model: Part, notes: Footnotes) -> str:
    return notes.mark(f"Adjusted for {adjusted_for(model)}." if adjusted_for(model) else "Not adjusted.")


def subgroup_lines(part: Part, subgroup: str | None, notes: Footnotes) -> list[Line]:
    """A line for everyone, and then for each subgroup.

    The cells are the events, n, the estimate and the p for interaction.
    """
    labels, rows = part.report.labels, rows_of(part, subgroup, "subgroup")
    if not rows:
        return []

    def lines_of(name: str, own: Sequence[Row], role: Role) -> Iterator[Line]:
        shown = [row for row in own if row["exposure"] != "overall" and (known(row["parameter"]) or len(own) == 1)]
        counts = next((row for row in own if row["exposure"] == "overall"), own[0])
        for row in shown:
            text = f"{name}: {level_of(part, row)}" if len(shown) > 1 else name
            size = row if len(shown) > 1 else counts
            cells = [*_counts(size, notes), cell_of(row, notes), Cell()]
            yield Line(text, cells, role)

    lines = list(lines_of("Everyone", [row for row in rows_of(part, subgroup, "linear") if row["part"] is part], "row"))
    tests = {one.member["column"]: one for one in part.members if one.member["role"] == "interaction"}
    for member in (one for one in part.members if one.member["role"] == "subgroup"):
        column = member.member["column"]
        test = test_of(tests[column], subgroup) if column in tests else None
        p_value = notes.p_value(test) if test else Cell(text=MISSING, marks=notes.mark("It could not be tested."))
        lines.append(Line(labels.column(column), [Cell(), Cell(), Cell(), p_value], "heading"))
        for name in member.fits:
            if own := [row for row in rows if row["part"] is member and row["subgroup"] == name]:
                lines += lines_of(labels.level(column, dict(labels.pairs(member.name, name))[column]), own, "level")
    return lines


def subgroup_notes(part: Part) -> list[str]:
    rows = [row for row in part.table("associations") if row["fit"] == part.name]
    bases = [level_of(part, row) for row in rows if known(row["estimate"]) and not known(row["parameter"])]
    others = {level_of(part, row) for row in rows if known(row["parameter"])}
    what = per_unit(part)
    if bases:
        what = f"for {sentence_list(others)} against {bases[0]}" if len(others) == 1 else f"against {bases[0]}"
    covariates = adjusted_for(part)
    return [
        f"{exposure_of(part)}: estimates are {what}, each from its subgroup's own model.",
        f"Adjusted for {covariates}, where those vary in the subgroup." if covariates else "",
        "An interaction is tested by a Wald test of its product terms in a model of everyone.",
    ]
