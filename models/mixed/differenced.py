"""A surface whose second derivatives are differences of gradients.

For a deep likelihood, such as one with nested integrals, compiling exact ones takes far longer than the whole fit.
"""

import jax
import numpy as np

from ..numerics.compilation import Array, compiled, on_device
from ..sampling.densities import Target
from ..sampling.mode import Expansion

_STEP = 1e-3  # of a basis vector, which is about one standard deviation long
_WIDE_STEP = 0.02  # for a second difference
_FEW, _CHUNK = 64, 100  # positions that are not worth compiling for; and those taken in one call otherwise


@compiled
def _slopes(target: Target, values: Array) -> tuple[Array, Array, Array]:
    """The log-likelihood, and its slopes in the values and in the weights."""
    value, slopes = jax.value_and_grad(target.likelihood.log_likelihood, argnums=(0, 1))(values, target.weights)
    return value, slopes[0], slopes[1]


@compiled
def _densities(target: Target, positions: Array) -> Array:
    return jax.lax.map(target.log_density, positions)


class Differenced:
    """A `Surface`. The first `apart` values are taken to have no expected curvature with the rest.

    `cheaper` is the same density, in a form that costs less but has no rows to take scores from.
    """

    batched = True

    def __init__(self, target: Target, apart: int = 0, cheaper: Target | None = None) -> None:
        self.space, self.target, self.apart = target.space, on_device(target), apart
        self.cheaper = self.target if cheaper is None else on_device(cheaper)
        self.axes = np.eye(self.space.size)

    def _at(self, position: np.ndarray) -> tuple[np.ndarray, ...]:
        return _slopes(self.target, self.space.constrain(position))

    def _changes(self, position: np.ndarray, basis: np.ndarray, part: int, step: float = _STEP) -> list[np.ndarray]:
        return [np.stack([self._at(position + side * step * axis)[1 + part] for axis in basis.T]) for side in (-1, 1)]

    def values(self, position: np.ndarray) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            return float(self._at(position)[0]), float(self.space.log_prior(position))

    def expand(self, position: np.ndarray, basis: np.ndarray) -> tuple[Expansion, Expansion]:
        self.axes = basis if basis.shape == self.axes.shape else self.axes
        with np.errstate(all="ignore"):
            value, gradient, _ = self._at(position)
            moved, first = self.space.moved(position, basis), np.arange(len(position)) < self.apart
            curvature = self.space.bending(position, basis, gradient)
            for own in (first, ~first) if self.apart else (~first,):
                behind, ahead = self._changes(position, basis * own[:, None], 0)
                curvature += (behind - ahead) / (2 * _STEP) @ (moved * own[:, None])
            prior = Expansion(float(self.space.log_prior(position)), *self.space.prior_derivatives(position, basis))
            return Expansion(float(value), gradient @ moved, (curvature + curvature.T) / 2), prior

    def log_densities(self, positions: np.ndarray) -> np.ndarray:
        if len(positions) <= _FEW:
            return np.array([sum(self.values(position)) for position in positions])
        whole = np.resize(positions, (-(-len(positions) // _CHUNK), _CHUNK, positions.shape[1]))
        return np.concatenate([_densities(self.cheaper, chunk) for chunk in whole])[: len(positions)]

    def scores(self, position: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Each row's scores.

        The columns of `basis` may have any length here, so the differences are taken along the last complete basis that
        `expand` was given.
        """
        behind, ahead = self._changes(position, self.axes, 1)
        return np.linalg.solve(self.axes, basis).T @ (ahead - behind) / (2 * _STEP)

    def information(self, position: np.ndarray, basis: np.ndarray) -> np.ndarray:
        behind, ahead = self._changes(position, basis, 1, _WIDE_STEP)
        return (2 * self._at(position)[2] - behind - ahead) / _WIDE_STEP**2
