"""The surface of a regression with independent rows: each row's derivatives in its predictors, and matrix products.

What is compiled knows neither the number of rows nor the terms, so a family compiles it once.
"""

import math
from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ...families import Family
from ...numerics.compilation import Array, PyTree, compiled, on_device, pytree, static
from ...numerics.threads import on_threads
from ...priors.parameters import Space
from ...sampling.mode import Expansion

MOST_INDICES = 6  # linear predictors and auxiliary parameters; each row has a second derivative for every pair
_SHORT, _LONG = 2048, 8192  # rows at a time
_MOST_SHORT, _FEWEST_ON_THREADS = 12_288, 65_536  # rows
_BATCH = 16  # positions at a time
T = TypeVar("T")


@pytree
class _Responses:
    y: PyTree
    family: Family = static()
    plain, one_kernel = True, False


@compiled
def _derivatives(rows: _Responses, eta: Array, auxiliary: Array) -> tuple[Array, list[Array], list[Array]]:
    """Each row's log density, with two derivatives in its indices: (rows,), (indices, rows), (pairs of them, rows)."""
    units = np.eye(len(eta) + len(auxiliary))

    def density(change: Array) -> Array:
        return rows.family.log_density(eta + change[: len(eta), None], auxiliary + change[len(eta) :], rows.y)

    def along(function: Any, unit: np.ndarray) -> Any:
        return lambda change: jax.jvp(function, (change,), (unit,))[1]

    zero, pairs = jnp.zeros(len(units)), combinations_with_replacement(units, 2)
    slopes, bends = [along(density, a)(zero) for a in units], [along(along(density, a), b)(zero) for a, b in pairs]
    return density(zero), slopes, bends


@compiled
def _densities(rows: _Responses, eta: Array, auxiliary: Array) -> Array:
    """Each row's log density at several positions, (positions, rows)."""
    return jax.vmap(rows.family.log_density, (0, 0, None))(eta, auxiliary, rows.y)


class _Part(NamedTuple):
    place: slice
    x: np.ndarray
    offset: np.ndarray | float
    weights: np.ndarray
    rows: _Responses  # padded


class RowSurface:
    """A `Surface`. The values are each linear predictor's coefficients of `x`, (columns, rows), then the family's."""

    batched = True

    def __init__(
        self,
        space: Space,
        family: Family,
        x: np.ndarray,
        offset: np.ndarray | None,
        y: PyTree,
        weights: np.ndarray,
        predictors: int,
    ) -> None:
        self.space, self.predictors, self.width, self.count = space, predictors, len(x), len(weights)
        self.length = _SHORT if self.count <= _MOST_SHORT else _LONG
        self.parts = []
        for start in range(0, self.count, self.length):
            place = slice(start, min(start + self.length, self.count))
            rows = on_device(
                _Responses(family.take(y, np.minimum(np.arange(self.length) + start, place.stop - 1)), family)
            )
            self.parts.append(_Part(place, x[:, place], 0.0 if offset is None else offset[place], weights[place], rows))
        self.pairs = list(combinations_with_replacement(range(space.size - predictors * (self.width - 1)), 2))

    def _each(self, work: Callable[[_Part], T]) -> list[T]:
        def quietly(number: int) -> T:
            with np.errstate(all="ignore"):  # a search may try a position at which the density overflows
                return work(self.parts[number])

        count = len(self.parts)
        return on_threads(quietly, count) if self.count > _FEWEST_ON_THREADS else [*map(quietly, range(count))]

    def _arguments(self, values: np.ndarray, part: _Part) -> tuple[_Responses, np.ndarray, np.ndarray]:
        """The arguments of the compiled functions for one part of the rows, at one position or at several."""
        used, shape = self.predictors * self.width, (*values.shape[:-1], self.predictors)
        eta, found = np.zeros((*shape, self.length)), values[..., :used].reshape(math.prod(shape), self.width) @ part.x
        eta[..., : len(part.weights)] = found.reshape(*shape, -1) + part.offset
        return part.rows, eta, values[..., used:]

    def _derivatives(self, values: np.ndarray, part: _Part) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
        (density, slopes, bends), count = _derivatives(*self._arguments(values, part)), len(part.weights)
        return density[:count], [row[:count] for row in slopes], [row[:count] for row in bends]

    def _indices(self, moved: np.ndarray, part: _Part) -> list[np.ndarray]:
        """How each index moves on each row along each direction: (directions, rows), or (directions, 1)."""
        predictors = [moved[d * self.width : (d + 1) * self.width].T @ part.x for d in range(self.predictors)]
        return predictors + [row[:, None] for row in moved[self.predictors * self.width :]]

    def values(self, position: np.ndarray) -> tuple[float, float]:
        values = self.space.constrain(position)
        total = sum(self._each(lambda part: part.weights @ self._derivatives(values, part)[0]))
        with np.errstate(all="ignore"):
            return float(total), float(self.space.log_prior(position))

    def log_densities(self, positions: np.ndarray) -> np.ndarray:
        batches = np.resize(self.space.constrain(positions), (-(-len(positions) // _BATCH), _BATCH, self.space.size))

        def totals(part: _Part) -> np.ndarray:
            each = (_densities(*self._arguments(batch, part))[:, : len(part.weights)] for batch in batches)
            return np.concatenate([densities @ part.weights for densities in each])

        with np.errstate(all="ignore"):
            return np.sum(self._each(totals), axis=0)[: len(positions)] + self.space.log_prior(positions)

    def expand(self, position: np.ndarray, basis: np.ndarray) -> tuple[Expansion, Expansion]:
        values, moved = self.space.constrain(position), self.space.moved(position, basis)

        def sums(part: _Part) -> tuple[float, np.ndarray, np.ndarray]:
            density, slopes, bends = self._derivatives(values, part)
            weights, indices, half = part.weights, self._indices(moved, part), np.zeros((basis.shape[1],) * 2)
            gradient = [part.x @ (weights * slope) for slope in slopes[: self.predictors]]
            gradient.append(np.array([weights @ slope for slope in slopes[self.predictors :]]))
            for (a, b), bend in zip(self.pairs, bends, strict=True):
                scaled = weights * bend / (1 + (a == b))
                if b < self.predictors:
                    half -= (indices[a] * scaled) @ indices[b].T
                else:
                    half -= np.outer(
                        indices[a] @ scaled if a < self.predictors else indices[a] * scaled.sum(), indices[b]
                    )
            return float(weights @ density), np.concatenate(gradient), half

        with np.errstate(all="ignore"):
            value, gradient, half = (np.sum(parts, axis=0) for parts in zip(*self._each(sums), strict=True))
            curvature = half + half.T + self.space.bending(position, basis, gradient)
            prior = Expansion(float(self.space.log_prior(position)), *self.space.prior_derivatives(position, basis))
            return Expansion(float(value), gradient @ moved, curvature), prior

    def scores(self, position: np.ndarray, basis: np.ndarray) -> np.ndarray:
        values, moved = self.space.constrain(position), self.space.moved(position, basis)
        found = np.zeros((basis.shape[1], self.count))

        def fill(part: _Part) -> None:
            for index, slope in zip(self._indices(moved, part), self._derivatives(values, part)[1], strict=True):
                found[:, part.place] += index * slope

        self._each(fill)
        return found

    def information(self, position: np.ndarray, basis: np.ndarray) -> np.ndarray:
        values, moved = self.space.constrain(position), self.space.moved(position, basis)
        units = np.eye(len(position))[self.predictors * self.width :]
        bending = [np.diag(self.space.bending(position, basis, unit))[:, None] for unit in units]
        found = np.zeros((basis.shape[1], self.count))

        def fill(part: _Part) -> None:
            (_, slopes, bends), indices = self._derivatives(values, part), self._indices(moved, part)
            for (a, b), bend in zip(self.pairs, bends, strict=True):
                found[:, part.place] -= indices[a] * indices[b] * (bend * (1 + (a != b)))
            for own, slope in zip(bending, slopes[self.predictors :], strict=True):
                found[:, part.place] += own * slope

        self._each(fill)
        return found
