"""Penalised cubic B-splines (Leon-Novelo and Savitsky 2019, section 2.3), written as fixed and shrunk columns.

With k bases and the difference matrix D of order d, coefficients are N a + pinv(D) b, where N spans D's null space
and b = D beta. The penalty is then b ~ normal(0, sd), whose k - d entries give the prior the factor sd^-(k - d);
the paper prints half that power. The constant in N is left to the intercept.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...errors import InputError
from ..numerics.matrix_roots import triangular_root
from .model_matrix import numeric_values
from .parsing import SplineTerm

_DEGREE = 3


@dataclass(frozen=True)
class Spline:
    term: SplineTerm
    low: float
    high: float
    centre: np.ndarray  # (bases,) their weighted means
    free: np.ndarray  # (bases, order - 1) makes the columns that the penalty leaves alone
    shrunk: np.ndarray  # (bases, bases - order)

    @classmethod
    def of(cls, term: SplineTerm, frame: pd.DataFrame, weights: np.ndarray) -> "Spline":
        x, weights = numeric_values(term.x, frame), np.abs(weights)
        if (distinct := len(np.unique(x))) <= term.order:
            raise InputError(
                f"'{term.name}' needs more than {term.order} distinct values, but '{term.x.name}' has {distinct} on "
                "the rows analysed. Use it as a plain or categorical term."
            )
        bases = _bases(x, float(x.min()), float(x.max()), term.bases)
        centre = np.average(bases, axis=0, weights=weights)
        root = triangular_root((bases - centre) * np.sqrt(weights / weights.sum())[:, None])
        # Neither change of basis alters the curve's prior: the free columns become orthonormal in the data, and the
        # shrunk ones orthogonal to those and, by a rotation, to each other.
        free = np.vander(np.linspace(-1, 1, term.bases), term.order, increasing=True)[:, 1:]
        free = free @ np.linalg.inv(np.linalg.cholesky(free.T @ root.T @ root @ free).T)
        shrunk = np.linalg.pinv(np.diff(np.eye(term.bases), term.order, axis=0))
        shrunk -= free @ (root @ free).T @ (root @ shrunk)
        shrunk = shrunk @ np.linalg.svd(root @ shrunk)[2].T
        return cls(term, float(x.min()), float(x.max()), centre, free, shrunk * np.where(shrunk[-1] < 0, -1, 1))

    def columns(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The free and the shrunk columns at `x`."""
        centred = _bases(x, self.low, self.high, self.term.bases) - self.centre
        return centred @ self.free, centred @ self.shrunk

    def at(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        return self.columns(numeric_values(self.term.x, frame))

    @property
    def names(self) -> list[str]:
        """The names of the free columns, and then of the shrunk ones."""
        return [f"{self.term.name}[{j}]" for j in range(1, self.term.bases)]


def _bases(x: np.ndarray, low: float, high: float, count: int) -> np.ndarray:
    """Cubic B-splines on equally spaced knots that run past both ends of the range."""
    from scipy.interpolate import BSpline  # slow to import, and most models have no spline

    spans = count - _DEGREE
    knots = np.arange(-_DEGREE, count + 1, dtype=float)
    return BSpline.design_matrix(np.clip((x - low) / (high - low) * spans, 0, spans), knots, _DEGREE).toarray()
