"""Tables of what was missing, and of what imputing it changes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ...report import Part, Report, Row
from ...words.imputation import KINDS, imputed_variables, missing_share, shift_unit
from ...words.phrases import AREA_KINDS, capital, counted, known, sentence_list
from ..layout import (
    WITHHELD,
    Cell,
    Column,
    Footnotes,
    Line,
    Table,
    count_cell,
    estimate_cell,
    percent_cell,
    pooling,
    sections,
)

_MOST_LINES, _MOST_SHIFTED = 40, 4
_NUMBERS = ("mean", "se", "lower", "upper", "unreliable")


def missing_tables(report: Report) -> list[Table]:
    """The tables of the report's section on missing values."""
    if not (record := report.manifest.get("imputation")):
        return []
    tables = [_variables(report), *([_patterns(report, record)] if len(record["variables"]) > 1 else [])]
    tables += [_complete_cases(part) for part in report.parts if not part.is_hidden and part.table("complete_cases")]
    return [replace(table, name=f"Table M{number}") for number, table in enumerate(tables, 1)]


def shows_distributions(report: Report) -> bool:
    """Whether the imputed variables' distributions may be shown.

    A withheld estimate for everyone could be read from them.
    """
    if any(not columns for _, columns in report.withheld_descriptions):  # these include the cells of books
        return False
    return not any(report.withholds(row) and not row["subgroup"] for part in report.parts for row in part.rows)


def _variables(report: Report) -> Table:
    lines, shown = [], shows_distributions(report)
    for name, one in imputed_variables(report).items():
        cells = [Cell(text=KINDS[one["kind"]]), count_cell(one["observed"]), count_cell(one["missing"])]
        cells += [
            percent_cell(missing_share(one)),
            *(_typical(one) if shown else [WITHHELD] * 2),
        ]
        cells += [Cell(one["explained"], style="percent"), Cell(one["rhat"], places=2)]
        level = f": {report.labels.level(name, one['levels'][-1])}" if one["kind"] == "binary" else ""
        lines.append(Line(report.labels.column(name) + level, cells))
    columns = [Column("Type"), *(Column(text, "Respondents") for text in ("Observed", "Missing", "Share missing"))]
    columns += [
        *(Column(text, "Weighted mean") for text in ("Observed", "Imputed")),
        Column("Explained"),
        Column("R\u2011hat"),
    ]
    note = (
        "Imputed values differ from observed ones where those who lack a value differ in its predictors. Explained is "
        "the share of the imputed values' variance that the predictors account for. R-hat compares the chains; they "
        "are short, so values up to 1.5 are usual."
    )
    return Table("Variables that were imputed", "Variable", columns, lines, [("", note)], [])


def _typical(variable: Mapping[str, Any]) -> list[Cell]:
    if variable["kind"] == "binary":
        return [percent_cell(shares[-1]) for shares in variable["shares"].values()]
    if not (means := variable.get("means")):
        return [Cell(), Cell()]
    places = variable.get("edges") or [float(level) for level in variable["levels"]]
    row = {"lower": None, "upper": None, "se": (places[-1] - places[0]) / 30}
    return [estimate_cell(row | {"mean": mean, "sd": None, "sd_unadjusted": None}) for mean in means.values()]


def _patterns(report: Report, record: Mapping[str, Any]) -> Table:
    def line(label: str, rows: int) -> Line:
        return Line(label, [count_cell(rows), percent_cell(rows / record["rows"])])

    lines = [
        line(capital(sentence_list(map(report.labels.inside, one["missing"]))) or "Nothing", one["rows"])
        for one in record["patterns"]
    ]
    if rest := record["rows"] - sum(one["rows"] for one in record["patterns"]):
        lines.append(line("Other combinations", rest))
    return Table(
        "Patterns of missing values", "What is missing", [Column("Respondents"), Column("Share")], lines, [], []
    )


def _in_place_of(row: Row, other: Row) -> Row:
    """A published row with the numbers of another fit. It is withheld if either of the two is unreliable."""
    found = row | {name: other[name] for name in _NUMBERS}
    if known(row.get("unreliable")):
        return found | {"unreliable": row["unreliable"]}
    return found | {"reasons": {"unreliable": other["unreliable"]}}


def _headline_rows(part: Part) -> list[Row]:
    """The pooled rows that are worth showing.

    Intercepts and auxiliary parameters are left out, unless there is nothing else.
    """
    rows = [row for row in part.rows if known(row.get("imputations")) and row["kind"] not in AREA_KINDS[1:]]
    return [row for row in rows if row["kind"] != "auxiliary" and not row["parameter"].startswith("Intercept")] or rows


def _complete_cases(part: Part) -> Table:
    notes, report = Footnotes(part.report, ratio=bool(part.ratio)), part.report
    complete = {(row["subgroup"], row["parameter"]): row for row in part.table("complete_cases")}
    rows = [row for row in _headline_rows(part) if (row["subgroup"], row["parameter"]) in complete]
    subgroups: dict[str, dict[str, list[Cell]]] = {}
    for row in rows[:_MOST_LINES]:
        other = _in_place_of(row, own := complete[row["subgroup"], row["parameter"]])
        cells = [count_cell(row["n"]), notes.estimate(row), count_cell(own["n"]), notes.estimate(other)]
        ratio = row["mc_error"] / row["se"] if known(row["se"]) and row["se"] > 0 else None
        cells += [Cell(value if known(value) else None, style="percent") for value in (row["fmi"], ratio)]
        if report.withholds(other):
            cells[2] = WITHHELD
        if report.withholds(row):
            cells = [WITHHELD, cells[1], WITHHELD, cells[3], WITHHELD, WITHHELD]
        lines = subgroups.setdefault(part.subgroup(row["subgroup"]), {})
        lines[str(row["name"]) if str(row["name"]) not in lines else row["parameter"]] = cells
    heading = f"Estimate ({report.level} CI)"
    columns = [
        Column(text, group, text == heading) for group in ("Imputed", "Complete cases") for text in ("n", heading)
    ]
    columns += [Column("Missing information"), Column("Monte Carlo error ÷ SE")]
    general = [
        pooling(rows),
        f"Coefficients are shown as {part.ratio}s." if part.ratio else "",
        f"These are the first {_MOST_LINES} estimates; complete_cases.parquet has all."
        if len(rows) > _MOST_LINES
        else "",
        "The Monte Carlo error is how far another seed would typically move the estimate.",
        "CI, credible interval; SE, standard error.",
    ]
    lines = sections(subgroups)
    title = f"Imputed beside complete-case estimates{part.by_in_title} ({part.called})"
    return Table(title, "", columns, lines, notes.notes([part], *general), [part.name])


def shifted_estimates(part: Part) -> dict[str, list[tuple[Row, list[Row]]]]:
    """For each shifted variable, the published rows that it moves, each paired with its rows at every shift.

    The estimate whose conclusion tips at the smallest shift comes first.
    """
    found: dict[str, dict[tuple, list[Row]]] = {}
    for row in part.table("imputation_sensitivity"):
        found.setdefault(row["variable"], {}).setdefault((row["subgroup"], row["parameter"]), []).append(row)

    def rank(pair: tuple[Row, list[Row]]) -> tuple[float, float]:
        row, shifts = pair
        moves = [abs(one["mean"] - row["mean"]) / row["se"] for one in shifts if known(one["mean"]) and row["se"] > 0]
        move = max(moves, default=0.0)
        return abs(shifts[0]["tips_at"]) if known(shifts[0]["tips_at"]) and move > 0.25 else float("inf"), -move

    def moved(shifts: list[Row]) -> bool:
        return any(one["mean"] != shifts[0]["mean"] for one in shifts)

    rows = {(row["subgroup"], row["parameter"]): row for row in _headline_rows(part)}
    return {
        name: sorted(((row, own[key]) for key, row in rows.items() if key in own and moved(own[key])), key=rank)
        for name, own in found.items()
    }


def shift_tables(report: Report) -> Iterator[Table]:
    for part in report.parts:
        yield from (_shifts(part, name, own) for name, own in shifted_estimates(part).items() if own)


def _shifts(part: Part, name: str, estimates: Sequence[tuple[Row, list[Row]]]) -> Table:
    report, notes = part.report, Footnotes(part.report, ratio=bool(part.ratio))
    shown = estimates[:_MOST_SHIFTED]
    amounts = [row["shift"] for row in shown[0][1]]
    lines = [
        Line(_amount(amount) or "None, as published", [notes.estimate(_in_place_of(row, own[k])) for row, own in shown])
        for k, amount in enumerate(amounts)
    ]
    tested = any(known(own[0]["null"]) for _, own in shown)
    if tested:
        lines.append(Line("Tips at", [_tip(own[0], report.withholds(row)) for row, own in shown]))
    columns = [Column(f"Estimate ({report.level} CI)", part.estimate_name(row), True) for row, _ in shown]
    others = counted(len(estimates) - len(shown), "other estimate")
    general = [
        f"Each shift was added to the imputed values of {report.labels.inside(name)}, {shift_unit(report, name)}.",
        "Shifted values stay possible ones, so those at a bound move less.",
        "A conclusion tips where its interval starts or stops including no effect, interpolated between shifts."
        if tested
        else "",
        f"Coefficients are shown as {part.ratio}s." if part.ratio else "",
        f"These are the most sensitive; imputation_sensitivity.parquet has {others}."
        if len(estimates) > len(shown)
        else "",
        "CI, credible interval.",
    ]
    title = f"If the missing values of {report.labels.inside(name)} were lower or higher ({part.called})"
    return Table(title, "Shift", columns, lines, notes.notes([part], *general), [part.name])


def _amount(shift: float) -> str:
    return f"{shift:+,.10g}".replace("-", "−") if shift else ""


def _tip(row: Row, withheld: bool) -> Cell:
    if withheld:
        return WITHHELD
    if not known(row["null"]):
        return Cell()
    return Cell(text=_amount(float(f"{row['tips_at']:.2g}")) or "0" if known(row["tips_at"]) else "None of these")
