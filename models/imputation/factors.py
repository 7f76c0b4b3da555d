"""The factors of which the imputation model's terms are products, and their columns at any values of the variables.

The model needs only columns that span an analysis's terms, so they are centred and scaled, and splines are its own.
"""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from ...errors import InputError
from ..formulas.expressions import SPLINES, Expression
from ..formulas.model_matrix import typed
from ..formulas.restricted_splines import rcs
from .variables import Transform

MANY_LEVELS = 12  # more than these have shrunk effects
_FEWEST_KNOTS, _MOST_KNOTS = 5, 8


@dataclass(frozen=True)
class Shape:
    """How a value becomes columns. `evened` and `bends` are a spline's line and its rest, on an evened scale."""

    kind: Literal["line", "levels", "powers", "spline", "evened", "bends"] = "line"
    size: int = 1  # the degree, or the number of knots
    knots: tuple[float, ...] = ()


def shaped(expression: Expression) -> tuple[Expression, Shape]:
    """A factor of a formula, as a plain expression and its shape."""
    function = expression.function
    if function not in ("C", "center", "scale", "poly", *SPLINES):
        return expression, Shape()
    (inner, *_), keywords = expression.arguments()
    if function == "rcs" and "knots" in keywords:
        return inner, Shape("spline", knots=tuple(sorted(ast.literal_eval(keywords["knots"].tree))))
    if function in SPLINES:
        return inner, Shape("spline", expression.width if function == "rcs" else spline_size(expression.width + 2))
    if function == "poly":
        return inner, Shape("powers", expression.width)
    return inner, Shape("levels" if function == "C" else "line")


def spline_size(knots: int) -> int:
    return min(max(knots, _FEWEST_KNOTS), _MOST_KNOTS)


@dataclass(frozen=True)
class Basis:
    """Turns a factor's values into columns. A row without a value has zeros, and a column of its own says so."""

    shape: Shape
    marks_gaps: bool
    levels: pd.Index | None = None
    transform: Transform = field(default_factory=Transform)
    middle: float = 0.0
    centre: np.ndarray | float = 0.0
    whitening: np.ndarray | None = None

    @classmethod
    def of(cls, values: pd.Series, shape: Shape) -> "Basis":
        if shape.kind == "levels" or values.dtype != float:
            counts = values.value_counts().sort_index().sort_values(ascending=False, kind="stable")
            levels = pd.Index([level for level, count in counts.items() if count])
            levels = levels[1:] if len(levels) <= MANY_LEVELS else levels  # shrunk effects need no base level
            return cls(Shape("levels"), bool(values.isna().any()), levels)
        known = values.to_numpy()[np.isfinite(values.to_numpy())]
        marks_gaps = 0 < len(known) < len(values) and shape.kind != "bends"
        if not len(known) or not np.ptp(known):
            return cls(Shape("levels"), marks_gaps, pd.Index([]))
        transform = Transform.evenest(known) if shape.kind in ("evened", "bends") else Transform()
        if shape.kind in ("spline", "bends") and not shape.knots:
            outer = 0.1 if shape.size <= 3 else 0.05
            knots = np.unique(np.quantile(transform(known), np.linspace(outer, 1 - outer, shape.size)))
            shape = replace(shape, knots=tuple(knots))
        basis = cls(shape, marks_gaps, None, transform, float(known.mean()))
        raw = basis._raw(known)
        whitening = _whitening(raw)[1:] if shape.kind == "bends" else _whitening(raw)  # the first is the line
        return replace(basis, centre=raw.mean(axis=1, keepdims=True), whitening=whitening)

    @property
    def width(self) -> int:
        return len(self.levels if self.levels is not None else self.whitening) + self.marks_gaps  # pyright: ignore

    def __call__(self, values: pd.Series) -> np.ndarray:
        """The columns at some values, (columns, rows)."""
        if self.levels is not None:
            gaps, columns = values.isna().to_numpy(), self.levels.get_indexer(values) == np.c_[: len(self.levels)]
        else:
            assert self.whitening is not None
            gaps = ~np.isfinite(numbers := values.to_numpy(dtype=float))
            columns = self.whitening @ (self._raw(np.where(gaps, self.middle, numbers)) - self.centre) * ~gaps
        return (np.vstack([columns, gaps]) if self.marks_gaps else columns).astype(np.float32)

    def _raw(self, values: np.ndarray) -> np.ndarray:
        if self.shape.kind == "powers":
            return (values - self.middle) ** np.c_[1 : self.shape.size + 1]
        if len(self.shape.knots) >= 3:
            return np.stack(list(rcs(self.transform(values), _state={"knots": list(self.shape.knots)}).values()))
        return self.transform(values)[None]


def _whitening(raw: np.ndarray) -> np.ndarray:
    """The matrix that makes the rows of `raw` uncorrelated with variance 1.

    It takes them in order, and leaves out any that those before determine.
    """
    centred = raw - raw.mean(axis=1, keepdims=True)
    root = np.asarray(np.linalg.qr(centred.T / np.sqrt(raw.shape[1]), mode="r"))
    kept = np.flatnonzero(np.abs(np.diag(root)) > 1e-6 * np.linalg.norm(root, axis=0)[: len(root)])
    found = np.zeros((len(kept), len(raw)))
    found[:, kept] = np.linalg.inv(np.linalg.qr(root[:, kept], mode="r")).T
    return found


@dataclass(frozen=True)
class Factor:
    """A factor of the model's terms.

    If it depends on a single imputed variable, `table` has its columns at each value of that variable.
    """

    expression: Expression
    columns: Mapping[str, str]  # as the expression writes each -> as the data spell it
    roots: frozenset[str]  # the variables behind it
    basis: Basis
    table: np.ndarray | None = None  # (columns, values)

    @property
    def jumps(self) -> bool:
        return self.basis.levels is not None

    def at(self, frame: pd.DataFrame) -> np.ndarray:
        return self.basis(evaluated(self.expression, self.columns, frame))


def evaluated(expression: Expression, columns: Mapping[str, str], frame: pd.DataFrame) -> pd.Series:
    """Evaluate an expression, as floats or categories. It is missing wherever one of its columns is."""
    own = typed(pd.DataFrame({name: frame[column] for name, column in columns.items()}), [])
    if isinstance(expression.tree, ast.Name):
        return own.iloc[:, 0]
    if any(own[name].dtype != float for name in expression.numeric):
        raise InputError(f"'{expression.text}' needs numbers.")
    return typed(expression.evaluate(own).to_frame("value"), []).iloc[:, 0].mask(own.isna().any(axis="columns"))
