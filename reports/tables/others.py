"""Tables of predictions, contrasts and comparisons of models."""

from collections.abc import Iterator

from ..report import Part, Report, Row
from ..words.phrases import capital, joined, known
from .layout import Cell, Column, Footnotes, Line, Table, chance_cell, in_use, p_cell
from .layout.grid import Grid, grid, groups_of
from .models import has_terms

_AVERAGED = "Averaged over the weighted population, with the model's other variables as they are."


def predicted(part: Part, *kinds: str) -> list[Row]:
    return [row for row in part.of_kind(*kinds) if not row["described"]]


def prediction_title(part: Part, kind: str) -> str:
    modelled = bool(part.of_kind("coefficient", "spline"))
    subject = {
        "margin": f"{part.response}: adjusted predictions",
        "survival": f"{'Adjusted' if modelled else 'Kaplan-Meier'} survival (event: {part.response})",
        "slope": f"{part.response}: average change for one unit more",
        "functional": f"{part.response}: derived quantities",
    }[kind]
    alike = [one for one in part.report.parts if one.response == part.response and predicted(one, kind)]
    twins = sum(bool(one.of_kind("coefficient", "spline")) == modelled for one in alike) > 1
    return f"{subject}{part.by_in_title}" + (f" ({part.called})" if twins else "")


def prediction_tables(report: Report) -> Iterator[Table]:
    """Differences and ratios stand under the predictions that they compare."""
    for part in report.parts:
        level = "survival" if predicted(part, "survival") else "margin"
        for kinds in ((level, "difference", "ratio"), ("slope",), ("functional",)):
            if not (rows := predicted(part, *kinds)):
                continue
            notes = Footnotes(report)
            laid = grid(groups_of(part, rows), part.by, notes)
            modelled = bool(part.of_kind("coefficient", "spline"))
            general = [
                _AVERAGED if modelled and kinds != ("functional",) else "",
                f"Survival is the share without the event. Time: {part.time}." if kinds[0] == "survival" else "",
                "" if modelled and has_terms(part) else _add_tests(laid, part, notes),
                "pp, percentage points."
                if any(r["percent"] and r["kind"] in ("difference", "slope") for r in rows)
                else "",
            ]
            said, title = notes.notes([part], *general, "CI, credible interval."), prediction_title(part, kinds[0])
            yield Table(title, *laid[:3], said, [part.name], across=part.by if laid.across else "")


def _add_tests(laid: Grid, part: Part, notes: Footnotes) -> str:
    """Kaplan-Meier curves have a test, and no table of coefficients to hold it."""
    for test in (tests := part.tests):
        label = joined(", ", part.report.labels.term(test["term"]), part.subgroup(test["subgroup"]))
        laid.lines.append(Line(f"p-value: {label}", [notes.p_value(test), *[Cell()] * (len(laid.columns) - 1)]))
    return "p-values are from design-based tests of no difference between the curves." if tests else ""


def contrast_tables(report: Report) -> Iterator[Table]:
    for part in report.parts:
        if not (rows := part.of_kind("contrast", "probability")):
            continue
        notes, lines = Footnotes(report), []
        for row in rows:
            lines.append(Line(part.estimate_name(row), _contrast_cells(row, notes)))
        others = ("Tested against", "p-value", "Probability above 0", "Probability that it holds")
        columns, lines = in_use([Column(f"Estimate ({report.level} CI)", intervals=True), *map(Column, others)], lines)
        defined = {k: v for subgroup in part.fits for k, v in part.details("contrasts", subgroup).items()}
        general = [f"{name} is {text}." for name, text in defined.items() if not report.labels.given(name)]
        general += ["pp, percentage points." if any(row["percent"] for row in rows) else ""]
        tested = any(row.get("against") == 0 and known(row.get("p_value")) for row in rows)
        general += ["p-values are two-sided, and against 0 unless another value is shown." if tested else ""]
        general += ["Each allows for the sampling units that its estimates share. CI, credible interval."]
        yield Table("Contrasts", "", columns, lines, notes.notes([part], *general), [part.name])


def _contrast_cells(row: Row, notes: Footnotes) -> list[Cell]:
    if row["kind"] == "probability":
        return [*[Cell()] * 4, notes.estimate(row)]
    if notes.report.withholds(row) or not known(row["lower"]):
        return [notes.estimate(row), *[Cell()] * 4]
    against = row.get("against", 0)  # which the runs of earlier releases lack
    stated = Cell()
    if known(against) and against:
        stated = Cell(text=(f"{100 * against:g}\xa0pp" if row["percent"] else f"{against:g}").replace("-", "−"))
    signed = row["p_above_zero"] if against == 0 else None
    return [notes.estimate(row), stated, p_cell(row.get("p_value")), chance_cell(signed), Cell()]


def comparison_tables(report: Report) -> Iterator[Table]:
    sets: dict[str, list[tuple[Part, Row]]] = {}
    for part in report.parts:
        for row in part.table("comparison"):
            sets.setdefault(row["set"], []).append((part, row))
    headings = {"effective_parameters": Column("Effective parameters")}
    for key, group in {"aic": "Design-based AIC", "cv": "Cross-validation over PSUs"}.items():
        for ending, heading in {"": "Value", "_difference": "Above the best", "_difference_se": "SE"}.items():
            headings[key + ending] = Column(heading, group)
    for members in sets.values():
        lines = [
            Line(
                joined(", ", part.title or capital(part.name), part.subgroup(row["subgroup"])),
                [Cell(float(row[key]), places=1) if known(row[key]) else Cell() for key in headings],
            )
            for part, row in members
        ]
        last = members[-1][0]
        notes = Footnotes(report).notes([last], "Lower is better. SE, the standard error of the difference.")
        yield Table(f"{last.response}: models compared", "Model", list(headings.values()), lines, notes, [last.name])
