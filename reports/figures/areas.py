"""Figures of small areas: the map, the areas in order, and what the model changes and gains."""

import json
from collections.abc import Iterator

from ..report import Part, Row
from ..tables.areas import area_name, area_rows, direct_se, gain
from ..tables.layout import Footnotes, Line
from ..words.phrases import known
from .chart import Chart
from .estimates import MOST_LINES, note_of
from .series import Scale, Series

_MOST_SUBGROUPS = 4


def area_charts(part: Part) -> Iterator[Chart]:
    areas = [row for row in area_rows(part) if row["scale"] == "area" and known(row["mean"])]
    for subgroup in list(part.fits)[:_MOST_SUBGROUPS]:
        if rows := [row for row in areas if row["subgroup"] == subgroup and not part.report.withholds(row)]:
            yield from _charts(part, subgroup, sorted(rows, key=lambda row: -row["mean"]))


def _charts(part: Part, subgroup: str | None, rows: list[Row]) -> Iterator[Chart]:
    percent, level = rows[0]["percent"], part.report.level
    place = f", {part.subgroup(subgroup)}" if subgroup else ""
    scale, title = Scale.of(part.quantity, percent), f"{part.title or f'{part.quantity}, by area'}{place}"
    if outlines := part.table("shapes"):
        values, shapes = {row["area"]: row["mean"] for row in rows}, {row["area"]: row["rings"] for row in outlines}
        yield Chart(
            part.name,
            "map",
            title,
            "The model's estimates. A map does not show how uncertain they are: the table does.",
            lambda draw: draw.choropleth(values, {name: json.loads(rings) for name, rings in shapes.items()}, scale),
        )
    if len(rows) <= MOST_LINES:
        notes = Footnotes(part.report)
        lines = [Line(area_name(part, row), [notes.estimate(row)]) for row in rows]
        yield Chart(part.name, "areas", title, note_of(notes), lambda draw: draw.rows(lines, [], scale))
    else:
        ranked = [row | {"place": len(rows) - place} for place, row in enumerate(rows)]
        series, across = [Series.of("", ranked, ("place", "mean", "lower", "upper"))], Scale("Areas, lowest first")
        note = f"Lines are {level} credible intervals."
        yield Chart(part.name, "areas", title, note, lambda draw: draw.against(series, across, scale, False))
    if sampled := [row | {"direct_se": direct_se(row)} for row in rows if known(row["direct"])]:
        points = [Series.of("", sampled, ("direct", "mean", "lower", "upper"))]
        axes = Scale.of("Direct estimate", percent), Scale.of("Model's estimate", percent)
        note = f"A point for each sampled area, with its {level} credible interval. On the dashed line the two agree."
        title = f"{part.quantity}: the model against the direct estimates{place}"
        yield Chart(part.name, "areas", title, note, lambda draw: draw.against(points, *axes))

        errors = [Series.of("", sampled, ("direct_se", "sd", "", ""))]
        unit = " (percentage points)" if percent else ""
        sides = Scale(f"Direct standard error{unit}", percent), Scale(f"Model's standard error{unit}", percent)
        note = f"Under the dashed line the model is the more precise. {gain(part)}"
        title = f"{part.quantity}: the gain in precision{place}"
        yield Chart(part.name, "areas", title, note, lambda draw: draw.against(errors, *sides))
