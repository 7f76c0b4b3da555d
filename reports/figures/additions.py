"""What is added to a drawn figure of curves: numbers at risk under it, or the points of a trend."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from .series import Series

if TYPE_CHECKING:
    from .canvas import Canvas

_LINE, _CHARACTER = 0.16, 0.06  # inches
_LONGEST = 24  # characters of a row's label


def with_numbers_at_risk(
    figure: "Canvas", times: Sequence[float], rows: Sequence[tuple[str, Sequence[int]]]
) -> "Canvas":
    """Add a row of numbers at risk for each curve, with a count under each of `times`, which become the ticks."""
    axes, (width, height) = figure.axes[0], figure.get_size_inches()
    box, room = axes.get_position(), _LINE * (len(rows) + 1.6)
    labels = [label if len(label) <= _LONGEST else f"{label[:9]}…{label[10 - _LONGEST :]}" for label, _ in rows]
    digits = max(len(f"{counts[0]:,}") for _, counts in rows)
    left, right = max(box.x0 * width, 0.2 + _CHARACTER * (max(map(len, labels)) + digits / 2)), box.x1 * width
    figure.set_size_inches(width, height + room)
    tall, bottom = box.height * height, box.y0 * height + room
    axes.set_position((left / width, bottom / (height + room), (right - left) / width, tall / (height + room)))
    axes.set_xticks(times)
    edge, under = (0.04 - left) / (right - left), axes.get_xaxis_transform()
    heights = [(room - bottom - _LINE * (k + 0.8)) / tall for k in range(len(rows) + 1)]
    axes.text(edge, heights[0], "Number at risk", transform=axes.transAxes, va="center", weight="bold", size=8)
    for label, (_, counts), y, line in zip(labels, rows, heights[1:], axes.lines, strict=False):
        axes.text(edge, y, label, transform=axes.transAxes, va="center", size=8, color=line.get_color())
        for time, count in zip(times, counts, strict=True):
            axes.text(time, y, f"{count:,}", transform=under, ha="center", va="center", size=8)
    return figure


def with_points(figure: "Canvas", series: Sequence[Series], ticks: Mapping[str, float]) -> "Canvas":
    """Replace the curves' bands by a point and an interval for each estimate, and label the axis with the levels'
    names.
    """
    axes, places = figure.axes[0], list(ticks.values())
    for band in list(axes.collections):
        band.remove()
    span, (low, high) = max(places) - min(places), axes.get_ylim()
    for k, (one, line) in enumerate(zip(series, list(axes.lines), strict=False)):
        x = one.x + 0.012 * span * (k - (len(series) - 1) / 2)  # so that the intervals do not hide each other
        line.set(xdata=x, marker="osD^vP"[k % 6], markersize=4)
        axes.vlines(x, one.lower, one.upper, color=line.get_color(), linewidth=1)
    ends = [end for one in series for end in (*one.lower, *one.upper) if not math.isnan(end)]
    axes.set(xlim=(min(places) - 0.07 * span, max(places) + 0.07 * span), ylim=(min([low, *ends]), max([high, *ends])))
    shown = list(ticks.items())[:: math.ceil(len(ticks) / 10)]
    crowded = len(shown) * max(len(name) for name, _ in shown) > 48
    names = [name.replace("-", "–\n" if crowded else "–") if name[0] != "-" else name for name, _ in shown]
    axes.set_xticks([place for _, place in shown], names, size=7.5 if crowded else 9)
    return figure
