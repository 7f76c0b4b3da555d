"""Small areas: each one's estimate beside the direct one, with its rank."""

from collections.abc import Iterator
from dataclasses import replace
from statistics import median

from ..report import Part, Report, Row
from ..words.phrases import joined, known
from .layout import Cell, Column, Footnotes, Line, Table, chance_cell, count_cell, estimate_cell, in_use

_LEAST_ROWS = 30  # below which a proportion fails the NCHS standards whatever its design effect


def area_rows(part: Part) -> list[Row]:
    """The rows of areas.parquet, with the keys that `Footnotes.estimate` needs.

    A model's interval has no degrees of freedom.
    """
    percent = any(part.details("areas", subgroup).get("proportion") for subgroup in part.fits)
    estimates = {(row["subgroup"], row["parameter"]): row for row in part.rows}
    rows = [
        estimates.get((row["subgroup"], row["parameter"]), {})
        | row
        | {"percent": percent, "se": row["sd"], "adjusted": True, "df": None}
        | ({"direct_se": None} if row["direct_se"] < 1e-9 * row["sd"] else {})  # its PSUs happen to agree
        for row in part.table("areas")
    ]
    return _without_withheld(part, rows) if part.report.suppress else rows


def _without_withheld(part: Part, rows: list[Row]) -> list[Row]:
    """Blank the direct estimates that are withheld.

    A region's direct estimate has no flag of its own. It is withheld if it has too few rows, or if the region's sample
    is just that of one withheld area.
    """
    flagged = {(row["subgroup"], row["parameter"]) for row in part.of_kind("direct") if part.report.withholds(row)}

    def is_flagged(row: Row) -> bool:
        return row["scale"] == "area" and (row["subgroup"], f"direct({row['area']})") in flagged

    def sample(row: Row) -> tuple[str | None, str, str]:
        return row["subgroup"], str(row["n"]), f"{row['direct']:.9g}"

    hidden, least = {sample(row) for row in rows if is_flagged(row)}, part.report.rules.get("min_n") or 0
    found = []
    for row in rows:
        is_thin = known(row["n"]) and row["n"] < max(least, _LEAST_ROWS if row["percent"] else 0)
        if is_flagged(row) or (row["scale"] != "area" and known(row["direct"]) and (is_thin or sample(row) in hidden)):
            note = None if row["direct"] in (0, 1) else row["note"]  # which says that there are no events
            row = row | dict.fromkeys(("direct", "direct_se", "smoothed_se")) | {"note": note, "direct_withheld": True}
        found.append(row)
    return found


def area_name(part: Part, row: Row) -> str:
    column = part.spec["areas"]["by"] if row["scale"] == "area" else row["scale"]
    return "All areas" if row["scale"] == "all" else part.report.labels.value(column, str(row["area"]))


def direct_se(row: Row) -> float | None:
    """The direct estimate's standard error, or the smoothed one where the design gives none."""
    return next((row[key] for key in ("direct_se", "smoothed_se") if known(row[key]) and row[key] > 0), None)


def gain(part: Part) -> str:
    areas = [row for row in area_rows(part) if row["scale"] == "area" and known(row["direct"]) and known(row["sd"])]
    ratios = [row["sd"] / se for row in areas if (se := direct_se(row))]
    return (
        f"In the median area, the model's standard error is {median(ratios):.0%} of the direct one." if ratios else ""
    )


def totals(part: Part) -> Iterator[str]:
    """How far the areas together are from the direct estimate of the whole."""
    hidden = {row["subgroup"] for row in area_rows(part) if row["scale"] == "all" and row.get("direct_withheld")}
    for subgroup in (subgroup for subgroup in list(part.fits)[:4] if subgroup not in hidden):
        facts = part.details("areas", subgroup)
        if not (whole := facts.get("benchmark")) or not (known(whole["model"]) and known(whole["direct"])):
            continue
        row = dict.fromkeys(("lower", "upper", "sd", "sd_unadjusted")) | {"se": whole["direct_se"]}
        cell = estimate_cell(row | {"mean": whole["direct"], "percent": facts["proportion"]})
        error = f" (SE {replace(cell, value=whole['direct_se'])})" if whole["direct_se"] else ""
        whose = f" for {part.subgroup(subgroup)}" if subgroup else ""
        model = f"{replace(cell, value=whole['model'])}{' before benchmarking' if whole['applied'] else ''}"
        yield f"Together the areas{whose} give {model}, where the direct estimate is {cell}{error}."


def area_tables(report: Report) -> Iterator[Table]:
    for part in (part for part in report.parts if part.table("areas")):
        notes, exceeds, interval = Footnotes(report), part.spec["areas"].get("exceeds") or 0, f"({report.level} CI)"
        rows = sorted(area_rows(part), key=lambda row: (row["scale"] != "all", row["scale"] == "area"))
        lines = [_line(part, row, notes) for row in rows]
        columns = [
            Column("n"),
            Column(f"Estimate {interval}", "Model", True),
            Column(f"Rank {interval}", "Model", True),
            Column(
                f"Probability above {100 * exceeds:g}%" if rows[0]["percent"] else f"Probability above {exceeds:,.10g}",
                "Model",
            ),
            Column("Estimate", "Direct"),
            Column("SE", "Direct"),
        ]
        general = ["A direct estimate uses only the area's own respondents.", gain(part), *totals(part)]
        said = notes.notes([part], *general, "Rank 1 is the lowest. CI, credible interval; SE, standard error.")
        title = part.title or f"{part.quantity}, by area"
        yield Table(title, "Area", *in_use(columns, lines), said, [part.name], sortable=True)


def _line(part: Part, row: Row, notes: Footnotes) -> Line:
    model, rank, chance, direct, error = notes.estimate(row), Cell(), Cell(), Cell(), Cell()
    if known(row["note"]):
        model = replace(model, marks=joined(",", model.marks, notes.mark(row["note"])))
    if model.value is not None:
        chance = chance_cell(row["p_exceeds"])
        if row["scale"] != "all" and known(row["rank"]):
            rank = Cell(float(row["rank"]), float(row["rank_lower"]), float(row["rank_upper"]))
        direct, error = (
            Cell(float(row[key]), places=model.places, style=model.style) if known(row[key]) else Cell()
            for key in ("direct", "direct_se")
        )
    if row.get("direct_withheld"):
        direct = Cell(text="*", marks=notes.mark("The direct estimate is withheld as unreliable."))
    label = joined(", ", area_name(part, row), part.subgroup(row["subgroup"]))
    cells = [count_cell(row["n"]), model, rank, chance, direct, error]
    return Line(label, cells, "row" if row["scale"] == "area" else "heading")
