"""Solve x' value(x @ parameters) = totals, where `value` rises: the equations of calibration and of propensities.

They set the gradient of a convex function to zero, so one method serves for all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dpstrf  # pyright: ignore[reportAttributeAccessIssue]
from scipy.sparse import csr_array, issparse

MET = 1e-9  # of a total's size
_COLLINEAR = 1e-11
_MOST_NEWTON_STEPS, _MOST_IN_REPLICATES, _MOST_SECANT_STEPS = 100, 20, 40
_DENSE = 0.1  # dense algebra is quicker once about this share of a row is filled

# From each cell's eta to its value, and a function that gives the value's slope.
Response = Callable[[np.ndarray], tuple[np.ndarray, Callable[[], np.ndarray]]]


def compact(x: Any) -> Any:
    """The matrix in the form that is quicker to multiply by."""
    if (x.nnz if issparse(x) else np.count_nonzero(x)) < 3 * _DENSE * x.shape[0] * x.shape[1]:
        return csr_array(x)
    return x.toarray() if issparse(x) else x


def products(left: csr_array, right: csr_array) -> np.ndarray:
    """Return left' right for sparse matrices, of which some rows may be nearly full."""
    full = np.diff(left.indptr) > max(_DENSE * left.shape[1], 50)  # pyright: ignore[reportOptionalSubscript]
    if not full.any():
        return (left.T @ right).toarray()
    found = (left[~full].T @ right[~full]).toarray()
    for rows in np.array_split(np.flatnonzero(full), full.sum() // 4096 + 1):
        found += left[rows].toarray().T @ right[rows].toarray()
    return found


def gram(x: Any, weights: np.ndarray) -> np.ndarray:
    return products(x, csr_array(x.multiply(weights[:, None]))) if issparse(x) else x.T @ (x * weights[:, None])


@dataclass(frozen=True)
class Inverse:
    """A generalised inverse of a Gram matrix. It leaves out columns that others determine, as margins' levels do."""

    kept: np.ndarray
    scale: np.ndarray
    factor: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Inverse":
        scale = np.where(np.diag(matrix) > 0, np.diag(matrix), np.inf) ** -0.5
        factor, order, rank, _ = dpstrf(matrix * scale * scale[:, None], tol=_COLLINEAR, lower=1)
        kept = order[:rank] - 1
        return cls(kept, scale[kept], np.asfortranarray(np.tril(factor[:rank, :rank])))

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        found, scale = np.zeros(values.shape), self.scale.reshape(-1, *[1] * (values.ndim - 1))
        if len(self.kept):
            found[self.kept] = scale * cho_solve((self.factor, True), scale * values[self.kept], check_finite=False)
        return found


class Point(NamedTuple):
    parameters: np.ndarray
    eta: np.ndarray
    lacking: np.ndarray  # of each total
    slope: Callable[[], np.ndarray]


@dataclass(frozen=True)
class Equations:
    x: Any
    response: Response
    totals: np.ndarray
    sizes: np.ndarray  # against which each total's error is judged

    def at(self, parameters: np.ndarray) -> Point:
        eta = self.x @ parameters
        value, slope = self.response(eta)
        return Point(parameters, eta, self.totals - self.x.T @ value, slope)

    def errors(self, point: Point) -> np.ndarray:
        return np.nan_to_num(np.abs(point.lacking) / self.sizes, nan=np.inf)

    def met(self, point: Point) -> bool:
        return bool(self.errors(point).max() < MET)

    def inverse(self, point: Point) -> Inverse:
        return Inverse.of(gram(self.x, point.slope()))

    def solve(self, start: np.ndarray | None = None, most_steps: int = _MOST_NEWTON_STEPS) -> Point:
        """Solve by Newton's method. If the equations have no solution, return the point that came nearest to one."""
        best = point = self.at(np.zeros(len(self.totals)) if start is None else start)
        for _ in range(most_steps):
            if self.met(point) or (after := self._along(point, self.inverse(point) @ point.lacking)) is None:
                break
            point = after
            best = min(best, point, key=lambda one: self.errors(one).max())
        return best

    def solve_near(self, start: np.ndarray, inverse: Inverse) -> Point:
        """Solve for a replicate by L-BFGS, from the whole sample's solution and curvature, which saves new
        factorisations.
        """
        point, history = self.at(start), []
        for _ in range(_MOST_SECANT_STEPS):
            if self.met(point):
                return point
            direction, shares = point.lacking, []
            for step, change in reversed(history):
                shares.append(step @ direction / (step @ change))
                direction = direction - shares[-1] * change
            direction = inverse @ direction
            for (step, change), share in zip(history, reversed(shares), strict=True):
                direction = direction + (share - change @ direction / (step @ change)) * step
            if (after := self._along(point, direction)) is None:
                break
            step, change, point = after.parameters - point.parameters, point.lacking - after.lacking, after
            if step @ change > 0:
                history.append((step, change))
        return self.solve(point.parameters if self.errors(point).max() < 1e-3 else start, _MOST_IN_REPLICATES)

    def _along(self, point: Point, direction: np.ndarray) -> Point | None:
        """Search along a direction, halving the step until the convex function is still falling or has hardly begun to
        rise. Return None if there is nothing to gain.
        """
        if not (fall := direction @ point.lacking) > 0 or not np.abs(self.x @ direction).max() > 1e-14:
            return None
        for length in 0.5 ** np.arange(50):
            with np.errstate(over="ignore", invalid="ignore"):
                after = self.at(point.parameters + length * direction)
                if direction @ after.lacking > -0.1 * fall:
                    return after
        return None


def sizes_of(x: Any, weights: np.ndarray, totals: np.ndarray | float = 0.0) -> np.ndarray:
    sizes = np.maximum(abs(x).T @ np.abs(weights), np.abs(totals))
    return np.where(sizes > 0, sizes, 1.0)
