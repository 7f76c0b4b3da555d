"""Regression likelihoods as pytrees. Values start with each linear predictor's coefficients, then the family's own."""

import jax
import jax.numpy as jnp
import numpy as np

from ....errors import InputError
from ...families import Family
from ...numerics.compilation import Array, PyTree, pytree, static
from ...numerics.matrix_roots import triangular_root
from ...priors.parameters import Space
from ...sampling.densities import Target
from .row_surface import MOST_INDICES, RowSurface


@pytree
class RegressionLikelihood:
    x: np.ndarray  # (columns, rows): a column is contiguous, which suits both the product and its transpose
    offset: np.ndarray | None
    y: PyTree
    family: Family = static()
    predictors: int = static()
    auxiliaries: int = static()

    @property
    def plain(self) -> bool:
        return self.family.plain

    def surface(self, target: Target) -> RowSurface | None:
        indices, used = self.predictors + self.auxiliaries, self.predictors * len(self.x) + self.auxiliaries
        own = self.plain and type(target.space) is Space and target.space.size == used
        if not own or self.family.survival or indices > MOST_INDICES:
            return None
        return RowSurface(target.space, self.family, self.x, self.offset, self.y, target.weights, self.predictors)

    def fixed_part(self, values: Array) -> Array:
        """The linear predictors without any shrunk effects, (predictors, rows)."""
        width = len(self.x)
        rows = [values[d * width : (d + 1) * width] @ self.x for d in range(self.predictors)]
        return jnp.stack(rows) if self.offset is None else jnp.stack(rows) + self.offset

    def at(self, eta: Array, values: Array, weights: Array) -> Array:
        start = self.predictors * len(self.x)
        return self.family.log_likelihood(eta, values[start : start + self.auxiliaries], self.y, weights)

    def log_likelihood(self, values: Array, weights: Array) -> Array:
        return self.at(self.fixed_part(values), values, weights)


@pytree
class Sliced:
    """Independent rows in slices that fit the processor's cache, so that a gradient reads memory once, not twice.

    Its "weights" are each slice's. It has a first derivative only, which is all that the sampler takes.
    """

    slices: tuple[RegressionLikelihood, ...]
    plain = True

    def log_likelihood(self, values: Array, weights: tuple[Array, ...]) -> Array:
        at = fixed = jax.lax.stop_gradient(values)
        total, slope = 0.0, 0.0
        for rows, own in zip(self.slices, weights, strict=True):
            value, gradient = jax.value_and_grad(rows.log_likelihood)(at, own)
            total, slope = total + value, slope + gradient
            # Depending on this slice's result makes XLA finish it before it begins the next.
            at = jnp.where(jnp.isnan(gradient), gradient, fixed)
        return total + jnp.dot(slope, values - fixed)


@pytree
class NormalSummary:
    """A weighted normal likelihood through the QR of [x, y], so that its cost does not grow with the rows.

    Its "weights" are their sum.
    """

    root: np.ndarray
    plain = True

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "NormalSummary":
        rows = np.column_stack([x, y]) * np.sqrt(np.abs(weights))[:, None]
        root = triangular_root(rows)
        root = np.pad(root, [(0, root.shape[1] - root.shape[0]), (0, 0)])
        if (weights < 0).any():  # such rows were added, and are to be taken away
            taken = rows[weights < 0] @ np.linalg.pinv(root)
            left = np.eye(len(root)) - 2 * taken.T @ taken
            if np.linalg.eigvalsh(left).min() < 1e-9:
                raise InputError(
                    "the negative weights outweigh the others, so that the fit is not defined. Calibrate with "
                    "`bounds` or by raking, or remove terms."
                )
            root = np.linalg.cholesky(left).T @ root
        return cls(root)

    def least_squares(self) -> tuple[np.ndarray, float]:
        """The coefficients, and the root of the residual sum of squares."""
        return np.linalg.solve(self.root[:-1, :-1], self.root[:-1, -1]), abs(float(self.root[-1, -1]))

    def log_likelihood(self, values: Array, weights: Array) -> Array:
        residuals = self.root[:, :-1] @ values[:-1] - self.root[:, -1]
        return -0.5 * jnp.sum((residuals / values[-1]) ** 2) - weights * jnp.log(values[-1])
