"""What is handed to `drawing`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..words.phrases import known


@dataclass(frozen=True)
class Scale:
    label: str
    percent: bool = False  # the values are shares of 1
    logarithmic: bool = False
    null: float | None = None  # the value that means no effect

    @classmethod
    def of(cls, label: str, percent: bool) -> Self:
        """A plain scale, whose label says so if it is in percent."""
        return cls(f"{label} (%)" if percent else label, percent)


@dataclass(frozen=True)
class Series:
    label: str
    x: np.ndarray
    y: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    steps: bool = False

    @classmethod
    def of(cls, label: str, rows: Sequence[Mapping[str, Any]], keys: Sequence[str], steps: bool = False) -> Self:
        """`keys` name x, y and the ends of y's interval; one that the rows lack is NaN."""
        x, y, lower, upper = (np.array([r[k] if known(r.get(k)) else np.nan for r in rows], float) for k in keys)
        return cls(label, x, y, lower, upper, steps)


@dataclass(frozen=True)
class Spread:
    """The weighted distribution of a curve's variable, and the knots of its spline."""

    edges: Sequence[float]
    shares: Sequence[float]
    knots: Sequence[float]
