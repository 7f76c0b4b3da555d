"""The few shapes of figures: estimates in rows, curves with bands, one estimate against another, a map."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PathCollection
from matplotlib.path import Path
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator

from ..pages.plots import Axis as Span
from ..tables.layout import Cell, Line
from .canvas import COLOURS, Canvas, canvas
from .series import Scale, Series, Spread

_CHARACTER, _LINE = 0.064, 0.15  # inches, at the style's size
_DASHES = ("-", "--", "-.", ":")
_GREY = "#6b7684"


def rows(
    lines: Sequence[Line],
    legend: Sequence[str],
    scale: Scale,
    bars: bool = False,
    texts: tuple[Sequence[str], Sequence[str]] = ((), ()),
) -> Canvas:
    """A forest plot, or bars. A line has a cell for each entry of `legend`; a single one has its numbers beside it.

    `texts` are a column for each side of the plot: its heading, and then its text on each line.
    """
    count = max(len(legend), 1)
    before, after = (0.058 * max(map(len, own)) + 0.16 if own else 0 for own in texts)
    labels = [textwrap.wrap(line.label, 16 if before else 25, max_lines=3, placeholder="…") or [""] for line in lines]
    heights = np.array([max(_LINE * len(text) + 0.07, 0.11 * count + 0.08) for text in labels])
    middles = np.cumsum(heights) - heights / 2
    left = 0.28 + _CHARACTER * max(len(part) for text in labels for part in text) + before
    beside = [_beside(line.cells[0], bars) if count == 1 else "" for line in lines]
    right = 0.22 + 0.058 * min(max(map(len, beside)), 26) + after
    title = _wrapped(scale.label, 48)
    top = 0.08 + (_LINE + 0.04) * (math.ceil(len(legend) / 2) if count > 1 else 1 if before else 0)
    figure, axes = canvas(heights.sum(), left, 0.34 + _LINE * (1 + title.count("\n")), top, right)
    axes.set_ylim(heights.sum(), 0)
    axes.yaxis.set_visible(False)
    axes.spines["left"].set_visible(bars)
    width, edge = axes.get_position().width * figure.get_figwidth(), axes.get_yaxis_transform()
    for line, text, y, numbers in zip(lines, labels, middles, beside, strict=True):
        x = (0.04 + (0.1 if line.role == "level" else 0) - left) / width
        weight = "bold" if line.role == "heading" else "normal"
        axes.text(x, y, "\n".join(text), transform=edge, va="center", weight=weight, size=8.5, linespacing=1.1)
        if numbers:
            axes.text(1 + (right - after - 0.04) / width, y, numbers, transform=edge, va="center", ha="right", size=8)
    for x, column in zip((-0.08 / width, 1 + (right - 0.04) / width), texts, strict=True):
        for y, text in zip([-0.1, *middles], column, strict=False):
            axes.text(x, y, text, transform=edge, va="center", ha="right", size=8, weight="bold" if y < 0 else "normal")

    shown = [scale.null] if scale.null is not None else []
    for k in range(count):
        value, lower, upper = (
            _numbers([line.cells[k] for line in lines], end, scale) for end in ("value", "lower", "upper")
        )
        y, colour = middles + 0.11 * (k - (count - 1) / 2), COLOURS[k % len(COLOURS)]
        if bars:
            axes.barh(y, np.nan_to_num(value), 0.15 if count == 1 else 0.1, color=colour, alpha=0.55)
            axes.plot(
                [], [], "s", color=colour, alpha=0.55, markeredgewidth=0, label=_short(legend[k]) if legend else ""
            )
        else:
            axes.plot(
                value, y, "osD^vP"[k % 6], color=colour, markersize=4.5, label=_short(legend[k]) if legend else ""
            )
        axes.hlines(y, lower, upper, color="#1c2430" if bars else colour, linewidth=1.2)
        if scale.null is not None:
            bases = [at for at, line in zip(y, lines, strict=True) if line.cells[k].text == "Reference"]
            axes.plot([scale.null] * len(bases), bases, "o", color=colour, markerfacecolor="white", markersize=4.5)
        shown += [*value, *lower, *upper, *([0] if bars else [])]
    if scale.null is not None:
        axes.axvline(scale.null, color=_GREY, linewidth=0.7, linestyle="--", zorder=1)
    _scale(axes, "x", shown, scale, from_zero=bars, most=max(2, int(width / 0.5)))
    axes.set_xlabel(title)
    if count > 1:
        _legend(figure, axes)
    return figure


def curves(series: Sequence[Series], across: Scale, up: Scale, spread: Spread | None = None) -> Canvas:
    named = [one for one in series if one.label]
    figure, axes = _plane(across, up, math.ceil(len(named) / 2))
    for k, one in enumerate(series):
        colour, steps = COLOURS[k % len(COLOURS)], "post" if one.steps else None
        if len(series) <= 4:
            axes.fill_between(one.x, one.lower, one.upper, step=steps, color=colour, alpha=0.16, linewidth=0)
        style: Any = {"linestyle": _DASHES[k % 4], "drawstyle": "steps-post" if steps else "default"}
        axes.plot(one.x, one.y, color=colour, linewidth=1.5, label=_short(one.label), **style)
    if up.null is not None:
        axes.axhline(up.null, color=_GREY, linewidth=0.7, linestyle="--", zorder=1)
    heights = [values for one in series for values in ((one.y, one.lower, one.upper) if len(series) <= 4 else (one.y,))]
    _scale(axes, "x", np.concatenate([one.x for one in series]), across, margin=0)
    _scale(axes, "y", np.concatenate([*heights, [] if up.null is None else [up.null]]), up)
    if spread:
        _spread(axes, spread)
    if named:
        _legend(figure, axes)
    return figure


def _spread(axes: Axes, spread: Spread) -> None:
    """A histogram along the foot of the plot, and a triangle at each knot."""
    foot, heights = axes.get_xaxis_transform(), 0.22 * np.divide(spread.shares, max(spread.shares))
    axes.stairs(heights, spread.edges, fill=True, transform=foot, color="#cfd5dc", linewidth=0, zorder=0.6)
    axes.plot(spread.knots, [0.022] * len(spread.knots), "^", transform=foot, color="#1c2430", markersize=4)


def against(series: Sequence[Series], across: Scale, up: Scale, diagonal: bool = True) -> Canvas:
    """Points with vertical intervals, where both axes are on one scale unless `diagonal` is off."""
    figure, axes = _plane(across, up, math.ceil(sum(bool(one.label) for one in series) / 2))
    size = 4 if sum(len(one.x) for one in series) < 150 else 1.5
    for k, one in enumerate(series):
        colour = COLOURS[k % len(COLOURS)]
        axes.vlines(one.x, one.lower, one.upper, color=colour, linewidth=size / 4, alpha=0.6)
        axes.plot(one.x, one.y, "ox"[k % 2], color=colour, markersize=size, label=_short(one.label))
    xs = np.concatenate([one.x for one in series])
    ys = np.concatenate([values for one in series for values in (one.y, one.lower, one.upper)])
    if diagonal:
        xs = ys = np.concatenate([xs, ys])
        axes.axline((0, 0), slope=1, color=_GREY, linewidth=0.7, linestyle="--", zorder=1)
    _scale(axes, "x", xs, across)
    _scale(axes, "y", ys, up)
    if any(one.label for one in series):
        _legend(figure, axes)
    return figure


def flow(total: int, steps: Mapping[str, int], first: str, last: str) -> Canvas:
    """Boxes from the `total` down to the rows that are left, with each step's exclusions at the side."""
    notes = [
        textwrap.fill(f"{text} (n\xa0=\xa0{count:,})", 38, max_lines=4, placeholder="…")
        for text, count in steps.items()
    ]
    gaps = [0.56 + _LINE * (1 + text.count("\n")) for text in notes]
    figure, axes = canvas(sum(gaps) + 0.6, 0.05, 0.02, 0.02, 0.05)
    axes.set(xlim=(0, 4.9), ylim=(sum(gaps) + 0.3, -0.3))
    axes.set_axis_off()
    tops, sizes = np.cumsum([0, *gaps]), total - np.cumsum([0, *steps.values()])
    box = {"boxstyle": "square,pad=0.45", "facecolor": "white", "edgecolor": "#1c2430", "linewidth": 0.7}
    arrow = {"arrowstyle": "-|>", "color": "#1c2430", "linewidth": 0.7, "shrinkA": 0, "shrinkB": 0}
    for place, (y, size) in enumerate(zip(tops, sizes, strict=True)):
        name = {len(notes): f"{last}\n", 0: f"{first}\n"}.get(place, "")
        axes.text(1, y, f"{name}n = {size:,}", ha="center", va="center", size=8.5, bbox=box)
    for place, (y, gap, text) in enumerate(zip(tops, gaps, notes, strict=False)):
        axes.annotate("", (1, y + gap - (0.2 if place == len(notes) - 1 else 0.13)), (1, y), arrowprops=arrow, zorder=1)
        axes.annotate("", (2.13, y + gap / 2), (1, y + gap / 2), arrowprops=arrow)
        axes.text(2.2, y + gap / 2, text, va="center", size=8.5, bbox=box)
    return figure


def choropleth(values: Mapping[str, float], shapes: Mapping[str, Sequence[Any]], scale: Scale) -> Canvas:
    """`shapes` has each area's rings, of which one that runs against the others is a hole. No value is grey."""
    paths = [Path.make_compound_path(*(Path([*r, r[0]], closed=True) for r in rings)) for rings in shapes.values()]
    corners = np.concatenate([path.vertices for path in paths])
    (west, south), (east, north) = corners.min(axis=0), corners.max(axis=0)
    degrees = max(abs(west), abs(east)) <= 360 and max(abs(south), abs(north)) < 90
    aspect = 1 / math.cos(math.radians((south + north) / 2)) if degrees else 1
    figure, axes = canvas(min(max(4.4 * aspect * (north - south) / (east - west or 1), 1), 4), 0.2, 0.75)
    colours = colormaps["viridis"].with_extremes(bad="#d5d9de")
    drawn = PathCollection(paths, cmap=colours, edgecolors="white", linewidths=0.5 if len(paths) < 500 else 0.1)
    drawn.set_array(np.array([values.get(name, np.nan) for name in shapes]) * (100 if scale.percent else 1))
    axes.add_collection(drawn, autolim=False)
    axes.set(xlim=(west, east), ylim=(south, north), aspect=aspect)
    axes.set_axis_off()
    key = figure.add_axes((0.2, 0.5 / figure.get_figheight(), 0.6, 0.1 / figure.get_figheight()))
    bar: Any = figure.colorbar(drawn, key, orientation="horizontal", label=_wrapped(scale.label, 70))
    bar.solids.set(rasterized=False, edgecolor="face")  # a picture inside the SVG could not be shown in the report
    return figure


def _plane(across: Scale, up: Scale, legend_rows: int) -> tuple[Canvas, Axes]:
    x, y = _wrapped(across.label, 60), _wrapped(up.label, 38)
    left, bottom = 0.62 + _LINE * (1 + y.count("\n")), 0.34 + _LINE * (1 + x.count("\n"))
    figure, axes = canvas(2.3, left, bottom, 0.12 + (_LINE + 0.04) * legend_rows)
    axes.set_xlabel(x)
    axes.set_ylabel(y)
    axes.grid(axis="y")
    return figure, axes


def _legend(figure: Canvas, axes: Axes) -> None:
    handles = [line for line in axes.lines if not str(line.get_label() or "_child").startswith("_child")]
    figure.legend(
        handles, [str(h.get_label()) for h in handles], loc="upper center", ncols=2, borderaxespad=0, fontsize=8.5
    )


def _scale(
    axes: Axes, which: str, values: Any, scale: Scale, *, from_zero: bool = False, margin: float = 0.05, most: int = 6
) -> None:
    axis: Axis = getattr(axes, f"{which}axis")
    values = np.asarray(values, float)
    if scale.logarithmic:
        span = Span.covering(np.log(np.clip(values[values > 0], 1e-6, 1e6)), margin)
        getattr(axes, f"set_{which}scale")("log")
        ticks = [float(text) for _, text in span.ratio_ticks()]
        if len(ticks) > most + 1:
            ticks = ticks[ticks.index(1) % 2 if 1 in ticks else 0 :: 2]
        axis.set_major_locator(FixedLocator(ticks))
        axis.set_minor_locator(NullLocator())
        ends = math.exp(span.low), math.exp(span.high)
    else:
        span = Span.covering(values, margin)
        axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10]))
        ends = (0 if from_zero and not (values < 0).any() else span.low, span.high)
    getattr(axes, f"set_{which}lim")(ends)
    axis.set_major_formatter(FuncFormatter(lambda value, _: _tick(value * (100 if scale.percent else 1), ends)))


def _tick(value: float, ends: tuple[float, float]) -> str:
    size, unit = next(((s, u) for s, u in ((1e9, "bn"), (1e6, "m"), (1e3, "k")) if ends[1] - ends[0] > 5 * s), (1, ""))
    if abs(value) < 1e-9 * abs(ends[1] - ends[0]) and ends[0] <= 0:
        return "0"
    return f"{value / size:.10g}{unit}".replace("-", "−")


def _numbers(cells: Sequence[Cell], end: str, scale: Scale) -> np.ndarray:
    values = np.array([getattr(cell, end) for cell in cells], dtype=float)
    return np.clip(values, 1e-9, 1e9) if scale.logarithmic else values


def _beside(cell: Cell, short: bool) -> str:
    text = cell.estimate if short or len(str(cell)) > 26 else str(cell)
    return f"{text} †" if cell.marks and cell.value is not None else text


def _short(text: str) -> str:
    return text if len(text) <= 32 else f"{text[:14]}…{text[-17:]}"


def _wrapped(text: str, width: int) -> str:
    return textwrap.fill(text, width, max_lines=3, placeholder="…")
