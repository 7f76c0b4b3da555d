"""The propensities of the treated and the untreated, which should cover the same range."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..report import Part, Row
from ..tables.effects import questions_of, shown_subgroups
from .chart import Chart
from .series import Scale, Series

_MOST_FIGURES, _BARS = 6, 25


def overlap_charts(part: Part) -> Iterator[Chart]:
    if not (effects := questions_of(part).get("effect")):
        return
    for subgroup in shown_subgroups(part, effects)[:_MOST_FIGURES]:
        if rows := [row for row in part.table("overlap") if row["subgroup"] == subgroup]:
            yield _chart(part, effects[0]["facts"], rows)


def _chart(part: Part, facts: Row, rows: Sequence[Row]) -> Chart:
    labels, column = part.report.labels, facts["variable"]
    shares = np.array([[row["untreated"], row["treated"]] for row in rows])
    first, last = np.flatnonzero(shares.any(axis=1))[[0, -1]].tolist()
    starts = np.arange(first, last + 1, math.ceil((last + 1 - first) / _BARS))
    edges = np.array([rows[start]["lower"] for start in starts.tolist()])
    edges = np.append(edges, min(2 * edges[-1] - edges[-2], 1.0) if len(edges) > 1 else rows[last]["upper"])
    heights, series = np.add.reduceat(shares, starts), []
    for own, key in zip(heights.T, ("reference", "level"), strict=True):
        y = np.append(own, own[-1])
        series.append(Series(labels.value(column, facts[key]), edges, y, 0 * y, y, steps=True))
    across = Scale(f"Propensity: the chance of {labels.inside(column)} being {labels.level(column, facts['level'])}")
    title = ", ".join(
        filter(None, [f"Overlap of the levels of {labels.inside(column)}", part.subgroup(rows[0]["subgroup"])])
    )
    note = "The weighted distribution in each group. Where only one group has people, the data cannot compare them."
    up = Scale("Share of the group (%)", percent=True)
    return Chart(part.name, "overlap", title, note, lambda draw: draw.curves(series, across, up))
