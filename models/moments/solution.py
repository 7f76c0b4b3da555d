"""The root of the moment conditions, and the normal likelihood that both posteriors tend to (theorem 3.2)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import FitError
from ..numerics.compilation import Array, compiled, pytree
from .conditions import Conditions

_MOST_STEPS = 200
SECANT = 2.0  # standard errors either side, across which the slope of moments that are steps is taken
_NO_ROOT = (
    "the moment conditions have no solution on which they vary from row to row. Merge rare levels, remove terms, or "
    "use `method: pseudo-posterior`. For moments of your own, check them and their starting values."
)


@pytree
class NormalLimit:
    """A `Likelihood` whose rows have the estimating functions as scores, so that the usual sandwich applies."""

    centre: np.ndarray
    precision_root: np.ndarray
    scores: np.ndarray  # (parameters, rows), in whitened terms

    def log_likelihood(self, values: Array, weights: Array) -> Array:
        white = self.precision_root @ (values - self.centre)
        return white @ (self.scores @ weights) - 0.5 * white @ white


@dataclass(frozen=True)
class Solution:
    """The root of the moment conditions.

    At `values`, the moments of `conditions` have unit covariance, and their total falls by one standard deviation along
    each column of `root`.
    """

    conditions: Conditions
    values: np.ndarray
    root: np.ndarray
    smooth: bool

    def limit(self) -> NormalLimit:
        present = self.conditions.present
        scores = moments_at(self.conditions, self.values) * present / np.sqrt(present.sum())
        scores -= np.outer(scores.sum(axis=1), present / present.sum())
        return NormalLimit(self.values, np.linalg.inv(self.root), scores)


@compiled
def moments_at(conditions: Conditions, values: Array) -> Array:
    return conditions.at(values)


@compiled
def _derivative(conditions: Conditions, values: Array, directions: Array) -> Array:
    return jax.jacfwd(lambda move: conditions.at(values + directions @ move) @ conditions.present)(
        jnp.zeros(len(values))
    )


def _total(conditions: Conditions, values: np.ndarray) -> np.ndarray:
    return moments_at(conditions, values) @ conditions.present


def _secant(conditions: Conditions, values: np.ndarray, directions: np.ndarray, reach: float) -> np.ndarray:
    changes = [_total(conditions, values + reach * d) - _total(conditions, values - reach * d) for d in directions.T]
    return np.column_stack(changes) / (2 * reach)


def _invertible(matrix: np.ndarray) -> bool:
    if not (np.isfinite(matrix).all() and matrix.any(axis=0).all() and matrix.any(axis=1).all()):
        return False
    matrix = matrix / np.abs(matrix).max(axis=1, keepdims=True)
    return bool(np.linalg.cond(matrix / np.abs(matrix).max(axis=0)) < 1e12)


def solve(conditions: Conditions, start: np.ndarray, root: np.ndarray, smooth: bool | None) -> Solution:
    """Solve the moment conditions.

    `root` is a guess at the covariance root. If `smooth` is None, find out whether the moments are smooth.
    """
    if smooth is not None:
        return _solve(conditions, start, root, smooth)
    try:
        found = _solve(conditions, start, root, True)
    except FitError:
        return _solve(conditions, start, root, False)
    slope = _secant(found.conditions, found.values, found.root, 0.25) / np.sqrt(conditions.present.sum())
    if np.abs(slope + np.eye(len(start))).max() < 0.05:
        return found
    return _solve(conditions, found.values, found.root, False)


def _solve(conditions: Conditions, values: np.ndarray, root: np.ndarray, smooth: bool) -> Solution:
    """Damped Newton steps, each in the coordinates that the one before whitens."""
    rows = conditions.present.sum()
    for count in range(_MOST_STEPS):
        g = moments_at(conditions, values) * conditions.present
        spread = np.asarray(np.linalg.qr(g.T, mode="r")).T / np.sqrt(rows)
        if not _invertible(spread):
            raise FitError(_NO_ROOT)
        conditions = conditions.whitened(np.linalg.solve(spread, conditions.whiten))
        total = np.linalg.solve(spread, g.sum(axis=1))
        slope = _derivative(conditions, values, root) if smooth else _secant(conditions, values, root, SECANT)
        if not _invertible(slope):
            if smooth or count > 40:
                raise FitError(_NO_ROOT)
            root = root * (3 if np.isfinite(slope).all() else 0.3)  # no row's step lay within reach
            continue
        root = -root @ np.linalg.inv(slope) * np.sqrt(rows)
        settled = smooth or np.abs(slope / np.sqrt(rows) + np.eye(len(values))).max() < 0.2 or count > 10
        distance = np.linalg.norm(total) / np.sqrt(rows)
        if distance < (1e-7 if smooth else 0.05) and settled:
            return Solution(conditions, values, root, smooth)
        for length in 0.5 ** np.arange(30 if smooth else 8):
            trial = values + length * root @ total / np.sqrt(rows)
            if np.linalg.norm(_total(conditions, trial)) < (1 - 1e-4 * length) * np.linalg.norm(total):
                values = trial
                break
        else:  # Rounding, or the size of the moments' steps, hides what is left.
            if settled and (distance < 1e-3 or not smooth):
                return Solution(conditions, values, root, smooth)
            if smooth:
                break
    raise FitError(_NO_ROOT)
