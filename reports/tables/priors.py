"""Tables that check a model's priors."""

from collections.abc import Iterator

from ..report import Part, Report, Row
from ..words.phrases import capital, known
from .layout import (
    WITHHELD,
    Cell,
    Column,
    Footnotes,
    Table,
    estimate_cell,
    percent_cell,
    pooling,
    sections,
)

_MOST_LINES = 60
_NO_ERROR = dict.fromkeys(("se", "sd", "sd_unadjusted"))


def prior_tables(report: Report) -> Iterator[Table]:
    for part in report.parts:
        if rows := part.table("prior_sensitivity"):
            yield _sensitivity(part, rows)
        if rows := part.table("prior_predictive"):
            yield _predictive(part, rows)


def _sensitivity(part: Part, rows: list[Row]) -> Table:
    notes, widths = Footnotes(part.report, ratio=bool(part.ratio)), sorted({row["width"] for row in rows})
    found = {(row["subgroup"], row["parameter"], row["width"]): row for row in rows}
    shown = [row for row in part.rows if (row["subgroup"], row["parameter"], 1) in found]

    def largest(row: Row) -> float:
        shifts = (found[row["subgroup"], row["parameter"], width]["shift"] for width in widths)
        return max((abs(shift) for shift in shifts if known(shift)), default=0.0)

    def cell(row: Row, width: float) -> Cell:
        own = found[row["subgroup"], row["parameter"], width]
        why = {} if known(own["mean"]) else {"unreliable": "the fit with these priors failed its diagnostics"}
        return notes.estimate(row | {name: own[name] for name in ("mean", "lower", "upper")} | why)

    cut = len(shown) > _MOST_LINES
    kept = {id(row) for row in sorted(shown, key=largest)[-_MOST_LINES:]}
    subgroups: dict[str, dict[str, list[Cell]]] = {}
    for row in (row for row in shown if id(row) in kept):
        moved = WITHHELD if part.report.withholds(row) else Cell(largest(row), places=2)
        own = subgroups.setdefault(part.subgroup(row["subgroup"]), {})
        name = str(row["name"]) if str(row["name"]) not in own else row["parameter"]
        own[name] = [*(cell(row, width) for width in widths), moved]
    heading = f"Estimate ({part.report.level} CI)"
    titles = ["As fitted" if width == 1 else f"Priors {width:g} times as wide" for width in widths]
    columns = [*(Column(heading, title, intervals=True) for title in titles), Column("Largest shift, in SE")]
    general = [
        "The model was fitted again with the width of every prior multiplied as shown.",
        f"Coefficients are shown as {part.ratio}s." if part.ratio else "",
        f"These are the {_MOST_LINES} estimates that move most; prior_sensitivity.parquet has all." if cut else "",
        pooling(shown),
        "CI, credible interval; SE, standard error.",
    ]
    title = f"{part.response}: sensitivity to the priors{part.by_in_title} ({part.called})"
    return Table(title, "", columns, sections(subgroups), notes.notes([part], *general), [part.name])


def _predictive(part: Part, rows: list[Row]) -> Table:
    subgroups: dict[str, dict[str, list[Cell]]] = {part.subgroup(subgroup): {} for subgroup in part.fits}
    withheld = {row["subgroup"] for row in part.rows if part.report.withholds(row)}
    for row in rows:
        share = part.is_binary or row["statistic"].startswith("share")
        expected = estimate_cell({**row, **_NO_ERROR, "mean": row["median"], "percent": share})
        cells = [Cell(), expected, Cell()]
        if known(row["observed"]):
            seen = {"mean": row["observed"], "lower": None, "upper": None, "percent": share}
            cells[0] = estimate_cell({**_NO_ERROR, **seen, "se": abs(row["observed"]) / 20})
            cells[2] = percent_cell(float(row["p_below"]))
        if row["subgroup"] in withheld:  # default priors are centred on the data, so they tell of it too
            cells = [WITHHELD] * 3
        subgroups[part.subgroup(row["subgroup"])][capital(row["statistic"])] = cells
    columns = [
        Column("Observed"),
        Column(f"Expected by the priors ({part.report.level} range)", intervals=True),
        Column("Simulations below the observed"),
    ]
    general = [
        "Responses were simulated from the priors alone, for the weighted population's covariates.",
        "Default priors are centred on the data, and are meant to allow far more spread than the data have.",
        "*, withheld, as some of the model's estimates are." if withheld else "",
    ]
    title = f"{part.response}: what the priors predict{part.by_in_title} ({part.called})"
    return Table(title, "", columns, sections(subgroups), Footnotes(part.report).notes([part], *general), [part.name])
