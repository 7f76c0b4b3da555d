"""The geometry of small plots, which `templates/plots.html` draws as SVG.

A report can hold hundreds of plots. Drawn this way each takes about a millisecond and a few kilobytes, follows the
page's style, and has its text escaped like any other.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..words.phrases import number


@dataclass(frozen=True)
class Axis:
    low: float
    high: float

    @classmethod
    def covering(cls, values: ArrayLike, margin: float = 0.04) -> Self:
        finite = np.asarray(values, float)
        finite = finite[np.isfinite(finite)]
        low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
        flat = high - low <= 1e-12 * abs(high)
        pad = (abs(high) / 10 or 1.0) if flat else (high - low) * margin
        return cls(low - pad, high + pad)

    def share(self, values: ArrayLike) -> np.ndarray:
        """Positions from 0 at the low end to 1 at the high one."""
        return np.clip((np.asarray(values, float) - self.low) / (self.high - self.low), 0, 1)

    def percent(self, value: float) -> float:
        return round(100 * float(self.share(value)), 1)

    def ticks(self, most: int = 5) -> list[tuple[float, str]]:
        """Round values, as their position in percent and their text."""
        values, step = self._round_values(most)
        if len(values) > 2 and len(number(values[-1], step * 10.1)) > 6:
            values = values[::2]
        return [(self.percent(value), number(value, step * 10.1)) for value in values]

    def ratio_ticks(self) -> list[tuple[float, str]]:
        """Ticks for an axis of logarithms, labelled with the ratios."""
        span = self.high - self.low
        if max(abs(self.low), abs(self.high)) > 700:
            return []
        if span < math.log(4):
            ratios = Axis(math.exp(self.low), math.exp(self.high))._round_values(5)[0]
        else:
            base = next((base for base in (2, 4) if span <= 5 * math.log(base)), 10.0 ** math.ceil(span / 10))
            step = math.log(base)
            ratios = [
                float(f"{base**i:.3g}") for i in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
            ]
        return [(self.percent(math.log(ratio)), f"{ratio:g}") for ratio in ratios]

    def _round_values(self, most: int) -> tuple[list[float], float]:
        rough = (self.high - self.low) / most
        unit = 10.0 ** math.floor(math.log10(rough))
        step = next(multiple * unit for multiple in (1, 2, 5, 10) if multiple * unit >= rough)
        return [step * i for i in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)], step


@dataclass(frozen=True)
class Shape:
    """A line through points, filled if `closed`. `style` is its CSS classes."""

    x: ArrayLike
    y: ArrayLike
    style: str
    closed: bool = False


@dataclass(frozen=True)
class Plot:
    title: str
    paths: list[tuple[str, str]]  # CSS classes, and SVG path data in a square of side 1000
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    x_label: str = ""
    y_label: str = ""


def plot(
    title: str,
    shapes: Sequence[Shape],
    x_label: str = "",
    y_label: str = "",
    *,
    y_axis: bool = True,
    named: Sequence[tuple[float, str]] = (),
) -> Plot:
    """`named` has places on the x axis with their names, in place of round numbers."""
    across = Axis.covering(np.concatenate([shape.x for shape in shapes]), 0.02)
    up = Axis.covering(np.concatenate([shape.y for shape in shapes]))
    paths = []
    for shape in shapes:
        points = np.column_stack([across.share(shape.x), 1 - up.share(shape.y)])
        points = np.rint(1000 * points[np.isfinite(points).all(axis=1)]).astype(int)
        if len(points) > 1:
            path = "M" + " ".join(map(str, points.ravel().tolist()))
            paths.append((shape.style, f"{path}z" if shape.closed else path))
    ticks = [(across.percent(place), name) for place, name in named] or across.ticks()
    return Plot(title, paths, ticks, up.ticks(4) if y_axis else [], x_label, y_label)


def densities(title: str, samples: dict[str, np.ndarray]) -> Plot | None:
    """Smoothed histograms, by style. The far tails are cut, but still count in the area."""
    shapes = []
    for style, sample in samples.items():
        values = sample[np.isfinite(sample)]
        low, high = np.quantile(values, [0.002, 0.998]) if values.size else (0, 0)
        if high - low <= 1e-10 * abs(high):
            continue
        spread = 3 * float(np.subtract(*np.quantile(values, [0.9, 0.1]))) or high - low
        middle = np.median(values)
        counts, edges = np.histogram(values, 48, (max(low, middle - spread), min(high, middle + spread)))
        kernel = np.exp(-0.5 * (np.arange(-5, 6) / 1.8) ** 2)
        height = np.convolve(counts, kernel, "same") / np.convolve(np.ones(48), kernel, "same")
        height /= values.size * (edges[1] - edges[0])
        x = (edges[1:] + edges[:-1]) / 2
        shapes.append(Shape([x[0], *x, x[-1]], [0, *height, 0], f"{style} area", closed=True))
    return plot(title, shapes, y_axis=False) if shapes else None


def traces(title: str, chains: np.ndarray, points: int = 120) -> Plot:
    """Up to four chains of one parameter, thinned to `points` draws each."""
    kept = np.unique(np.linspace(0, chains.shape[1] - 1, points).astype(int))
    return plot(title, [Shape(kept, chain[kept], f"chain c{c}") for c, chain in enumerate(chains[:4])])


def ellipse(pair: np.ndarray, level: float, style: str) -> Shape | None:
    """The ellipse that holds `level` of the draws of two parameters; none where they lie on a line."""
    if not np.isfinite(pair).all() or not (pair.std(axis=0) > 0).all() or abs(np.corrcoef(pair.T)[0, 1]) > 1 - 1e-9:
        return None
    centre, root = pair.mean(axis=0), np.linalg.cholesky(np.cov(pair.T))
    radius = np.quantile(np.linalg.norm(np.linalg.solve(root, (pair - centre).T), axis=0), level)
    angle = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    x, y = centre[:, None] + radius * root @ np.array([np.cos(angle), np.sin(angle)])
    return Shape(x, y, f"{style} area", closed=True)


def histogram(title: str, values: np.ndarray, x_label: str, y_label: str) -> Plot:
    span = Axis.covering(values, 0)
    counts, edges = np.histogram(values, 40, (span.low, span.high))
    outline = Shape(np.repeat(edges, 2), [0, *np.repeat(counts, 2), 0], "after area", closed=True)
    return plot(title, [outline], x_label, y_label)
