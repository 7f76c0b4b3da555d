"""Tables of every parameter by its key, each with a forest plot beside its numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...results import FitResult
from ..words.phrases import AREA_KINDS, DETAIL_KINDS, estimate_cells, interval, known, number, numbers_of, records
from .plots import Axis

# Kind -> heading, and the value that means "no effect". Tables come in this order.
KINDS: dict[str, tuple[str, float | None]] = {
    "mean": ("Mean", None),
    "margin": ("Population-averaged predictions", None),
    "difference": ("Differences between predictions", 0),
    "ratio": ("Ratios of predictions", 1),
    "slope": ("Average slopes", 0),
    "survival": ("Survival", None),
    "functional": ("Derived quantities", None),
    "coefficient": ("Coefficients", 0),
    "group-scale": ("Spread between groups", None),
    "auxiliary": ("Other parameters", None),
    "selection": ("Model of the inclusion probabilities", 0),
    "group-effect": ("Group effects", 0),
    "spline": ("Spline coefficients", 0),
}
MOST_ROWS = 60
MOST_DETAIL_ROWS = 10
MOST_SUBGROUP_TABLES = 12

Row = dict[str, Any]  # a line of `estimates`, with `name` and `before`, its unadjusted interval


@dataclass(frozen=True)
class Table:
    title: str
    first_column: str
    lines: list[dict[str, Any]]
    ticks: list[tuple[float, str]]
    null: float | None  # where "no effect" is on the axis, in percent
    ratio: str | None
    footnote: str
    folded: bool


def rows_of(result: FitResult) -> list[Row]:
    rows = records(result.estimates)
    if not rows:
        return []
    tail = (1 - rows[0]["level"]) / 2
    before = np.quantile(result.draws_unadjusted, [tail, 1 - tail], axis=(0, 1)).T
    for row, ends in zip(rows, before, strict=True):
        row |= {"name": row["parameter"], "before": ends}
    return [row for row in rows if row["kind"] not in AREA_KINDS]


def is_slope(row: Mapping[str, Any]) -> bool:
    return row["kind"] == "coefficient" and row["parameter"].rpartition(":")[2] != "Intercept"


def tables_of_fit(result: FitResult) -> list[Table]:
    """A table for each kind of parameter."""
    kinds: dict[str, list[Row]] = {}
    for row in sorted(rows_of(result), key=_rank):
        kinds.setdefault(row["kind"], []).append(row)
    tables = []
    for kind, rows in kinds.items():
        shown, footnote = rows[:MOST_ROWS], _rest(len(rows), MOST_ROWS)
        if kind in DETAIL_KINDS and len(rows) > MOST_DETAIL_ROWS:
            ordered, half = sorted(rows, key=lambda row: row["mean"]), MOST_DETAIL_ROWS // 2
            shown = ordered[:half] + ordered[-half:]
            footnote = f"The {half} lowest and {half} highest of {len(rows):,}; estimates.parquet has them all."
        # An intercept is on another scale, and would squeeze the slopes into a point.
        slopes = [row for row in shown if is_slope(row)]
        drawn = slopes or ([] if kind == "auxiliary" else shown)
        heading = KINDS.get(kind, (kind,))[0]
        tables.append(_table(heading, "Parameter", shown, drawn, result.ratio, footnote, kind in DETAIL_KINDS))
    return tables


def tables_of_subgroups(results: Sequence[FitResult]) -> tuple[list[Table], int]:
    """A table for each parameter, with a line for each subgroup; and how many parameters are left out."""
    parameters: dict[str, list[Row]] = {}
    for result in results:
        for row in rows_of(result):
            parameters.setdefault(row["parameter"], []).append(row)
    ranked = sorted(parameters.values(), key=lambda rows: (_rank(rows[0]), not is_slope(rows[0])))
    chosen = [rows for rows in ranked if rows[0]["kind"] not in DETAIL_KINDS][:MOST_SUBGROUP_TABLES]
    tables = []
    for rows in chosen:
        lines = [row | {"name": row["subgroup"]} for row in rows]
        lines, footnote = lines[: 2 * MOST_ROWS], _rest(len(lines), 2 * MOST_ROWS)
        title = rows[0]["parameter"]
        tables.append(_table(title, "Subgroup", lines, lines, results[0].ratio, footnote, folded=bool(tables)))
    return tables, len(parameters) - len(chosen)


def _rank(row: Row) -> int:
    return list(KINDS).index(row["kind"]) if row["kind"] in KINDS else len(KINDS)


def _rest(count: int, most: int) -> str:
    return f"The first {most} of {count:,}; estimates.parquet has them all." if count > most else ""


def _table(
    title: str,
    first_column: str,
    rows: list[Row],
    drawn: list[Row],
    ratio: str | None,
    footnote: str,
    folded: bool,
) -> Table:
    slopes = any(is_slope(row) for row in rows)
    ratio = ratio if slopes else None
    null = KINDS.get(rows[0]["kind"], ("", None))[1] if slopes or rows[0]["kind"] != "coefficient" else None
    ends = [value for row in drawn for value in (row["lower"], row["upper"], row["mean"]) if known(value)]
    ends += [value for row in drawn if known(row["lower"]) for value in row["before"] if known(value)]
    axis = Axis.covering(ends + ([] if null is None else [null]), 0.06)
    ticks = (axis.ratio_ticks() if ratio else axis.ticks()) if drawn else []
    on_axis = {id(row) for row in drawn}
    lines = [
        dict(zip(("estimate", "interval", "se", "deff", "caveat"), estimate_cells(row)[1:], strict=True))
        | {name: row[name] for name in ("name", "n", "df")}
        | {"fmi": f"{row['fmi']:.0%}" if known(row["fmi"]) else ""}
        | {"ratio": ratio_text(row) if ratio and is_slope(row) else ""}
        | {"bars": _bars(row, axis) if id(row) in on_axis and known(row["mean"]) else None}
        for row in rows
    ]
    position = None if null is None else axis.percent(null)
    return Table(title, first_column, lines, ticks, position, ratio, footnote, folded)


def _bars(row: Row, axis: Axis) -> dict[str, Any]:
    """Without a design-based interval no bar is drawn: the unadjusted one alone would pass for it."""
    bars: dict[str, Any] = {"mean": axis.percent(row["mean"]), "after": None, "before": None}
    if known(row["lower"]):
        published = [axis.percent(row[end]) for end in ("lower", "upper")]
        if row["adjusted"]:
            bars |= {"before": [axis.percent(end) for end in row["before"]], "after": published}
        else:
            bars["before"] = published
    return bars


def ratio_text(row: Row) -> str:
    """exp of a coefficient, with its interval."""
    mean, lower, upper = numbers_of(row, ratio=True)
    if lower is None or upper is None:
        return number(mean)
    precision = min((upper - lower) / 2, lower, 0.5)
    return f"{number(mean, precision)} ({interval(lower, upper, precision)})"
