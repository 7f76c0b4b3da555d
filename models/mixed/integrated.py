"""Likelihoods with nested group effects integrated out, and each group's weight outside its integral.

This is the multilevel pseudo-likelihood of Rabe-Hesketh and Skrondal (2006). A normal response has a closed form.
Any other takes Gauss-Hermite quadrature, whose nodes follow a normal approximation to each group's posterior.
A row's effects are stacked from the outermost level in: Q in all.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from ..families import Family
from ..numerics.batched_algebra import (
    Lower,
    added,
    solve_lower,
    solve_upper,
    times,
    transpose_times,
    whitened_precision,
)
from ..numerics.compilation import Array, Number, PyTree, pytree, static
from ..numerics.matrix_roots import triangular_root
from ..numerics.padding import pad
from ..priors.covariance import covariance_root
from ..sampling.densities import Target
from .differenced import Differenced
from .layout import Layout, Nests, rounded_up


class Shape(NamedTuple):
    """A level's number of effects, and where its covariance parameters lie among the values."""

    effects: int
    start: int
    stop: int


class _Given(NamedTuple):
    """The posterior of one level's effects, given the outer effects u.

    The effects are `root` v, and R'v is normal about centre - links u, with sd 1.
    """

    root: Lower
    precision: Lower  # R
    centre: list[Array]
    links: list[list[Array]]  # for each outer effect

    @property
    def log_volume(self) -> Array:
        return -added(jnp.log(row[-1]) for row in self.precision)


def _dot(left: Sequence[Array], right: Sequence[Array]) -> Number:
    return sum(a * b for a, b in zip(left, right, strict=True))


def _eliminate(
    layout: Nests, shapes: Sequence[Shape], weights: Sequence[Array], values: Array, information: Array, pull: Array
) -> list[_Given]:
    """Integrate exp(pull'u - u' information u / 2) from the lowest groups up.

    `information` is (Q, Q, G) and `pull` is (Q, G).
    """
    found: list[_Given] = []
    for level in reversed(range(len(shapes))):
        shape = shapes[level]
        outer = len(pull) - shape.effects
        root = covariance_root(values[shape.start : shape.stop], shape.effects)
        precision = whitened_precision(root, information[outer:, outer:], 1.0)
        centre, *links = (
            solve_lower(precision, transpose_times(root, own[outer:])) for own in [pull, *information[:outer]]
        )
        found.insert(0, _Given(root, precision, centre, links))
        if level:
            explained = jnp.array([[_dot(link, other) for other in [*links, centre]] for link in links])
            left = jnp.concatenate([information[:outer, :outer], pull[:outer, None]], axis=1) - explained
            summed = layout.up(level, left * weights[level])
            information, pull = summed[:, :-1], summed[:, -1]
    return found


def _normal_gain(
    layout: Nests, shapes: Sequence[Shape], weights: Sequence[Array], values: Array, information: Array, pull: Array
) -> Array:
    """What the effects add to the log-likelihood of independent normal rows."""
    gain = jnp.zeros(())
    for level, given in reversed(list(enumerate(_eliminate(layout, shapes, weights, values, information, pull)))):
        gain = (gain + 0.5 * _dot(given.centre, given.centre) + given.log_volume) * weights[level]
        gain = layout.up(level, gain) if level else jnp.sum(gain)
    return gain


@pytree
class NormalGroups:
    """The likelihood of a normal response. Its values are the coefficients, sigma, and the covariances' parameters."""

    layout: Layout
    columns: Array  # (coefficients + 1, depth, columns): the predictor's, then the response less its offset
    z: Array  # (Q, depth, columns)
    shapes: tuple[Shape, ...] = static()

    @property
    def plain(self) -> bool:
        return len(self.z) == 1

    def surface(self, target: Target) -> Differenced:
        return Differenced(target)

    def log_likelihood(self, values: Array, weights: Array) -> Array:
        layout, width = self.layout, len(self.columns) - 1
        scaled, sigma = layout.weights(weights), values[width]
        residuals = self.columns[-1] - jnp.tensordot(values[:width], self.columns[:-1], 1)
        weighted = self.z * scaled.rows
        information, pull = layout.by_group(weighted[:, None] * self.z), layout.by_group(weighted * residuals)
        rows = -jnp.sum(layout.overall(scaled) * (0.5 * (residuals / sigma) ** 2 + jnp.log(sigma)))
        return rows + _normal_gain(layout, self.shapes, scaled.levels, values, information / sigma**2, pull / sigma**2)

    def summary(self, weights: np.ndarray) -> "NormalGroupSums":
        layout, scaled = self.layout, self.layout.weights(weights)
        weighted, overall = self.z * scaled.rows, layout.overall(scaled)
        root = triangular_root(np.asarray(self.columns * np.sqrt(overall)).reshape(len(self.columns), -1).T)
        information = layout.by_group(weighted[:, None] * self.z)
        products = np.stack([layout.by_group(weighted * column) for column in self.columns])
        levels = scaled.levels
        if len(levels) == 1:
            *levels, information, products = _pooled(np.asarray(levels[0]), np.asarray(information), products)
        return NormalGroupSums(
            Nests(layout.parents, layout.sizes if layout.parents else ()),
            levels,
            np.pad(root, [(0, root.shape[1] - root.shape[0]), (0, 0)]),
            overall.sum(),
            information,
            products,
            self.shapes,
        )


def _pooled(weights: np.ndarray, information: np.ndarray, products: np.ndarray) -> list[np.ndarray]:
    """Replace groups that have the same information, as all pairs do, by a few with the same sums of squares."""
    flat, lines = information.reshape(-1, len(weights)), products.reshape(-1, len(weights))
    rounded = np.round(flat / np.maximum(np.abs(flat).max(axis=1, keepdims=True), 1e-300), 12)
    _, first, kind = np.unique(rounded, axis=1, return_index=True, return_inverse=True)
    if 4 * len(first) * len(lines) > len(weights):
        return [weights, information, products]
    parts = []
    for number, example in enumerate(first):
        if (own := weights[kind == number]).any():
            root = triangular_root((lines[:, kind == number] * np.sqrt(own)).T)
            each = np.full(len(root), own.sum() / len(root))
            parts.append((each, information[..., [example] * len(root)], root.T / np.sqrt(each)))
    joined = [np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)]
    weights, information, lines = (pad(part, rounded_up(part.shape[-1]), zeros=True) for part in joined)
    return [weights, information, lines.reshape(*products.shape[:2], -1)]


@pytree
class NormalGroupSums:
    """The likelihood of `NormalGroups` at fixed weights.

    It is made from sums, so its cost does not grow with the rows.
    """

    layout: Nests
    levels: Sequence[Array]  # the groups' weights
    root: Array
    count: Number
    information: Array  # (Q, Q, G)
    products: Array  # (coefficients + 1, Q, G)
    shapes: tuple[Shape, ...] = static()

    @property
    def plain(self) -> bool:
        return len(self.information) == 1

    def log_likelihood(self, values: Array, weights: Array) -> Array:
        width = len(self.root) - 1
        signed, sigma = jnp.append(-values[:width], 1.0), values[width]
        rows = -0.5 * jnp.sum((self.root @ signed / sigma) ** 2) - self.count * jnp.log(sigma)
        information, pull = self.information / sigma**2, jnp.tensordot(signed, self.products, 1) / sigma**2
        return weights * (rows + _normal_gain(self.layout, self.shapes, self.levels, values, information, pull))


@pytree
class QuadratureGroups:
    """The likelihood of any other response.

    Its values are the coefficients, the family's own parameters, and the covariances' parameters.
    """

    layout: Layout
    x: Array  # (coefficients, depth * columns)
    offset: Array
    y: PyTree
    z: Array  # (Q, depth, columns)
    # The lowest groups' likelihoods as quadratics in their effects. They place the nodes, and nothing else.
    information: Array  # (Q, Q, G)
    pulls: Array  # (values + 1, Q, G): linear in the values, with the constant last
    family: Family = static()
    auxiliaries: int = static()
    shapes: tuple[Shape, ...] = static()
    nodes: int = static()  # for each effect

    @property
    def plain(self) -> bool:
        return len(self.z) == 1 and self.family.plain

    def surface(self, target: Target) -> Differenced:
        return Differenced(target)

    def log_likelihood(self, values: Array, weights: Array) -> Array:
        layout, scaled = self.layout, self.layout.weights(weights)
        pull = jnp.tensordot(jnp.append(values, 1.0), self.pulls, 1)
        effects: list[Array] = []  # each (nodes so far, groups)
        corrections = []
        for level, given in enumerate(_eliminate(layout, self.shapes, scaled.levels, values, self.information, pull)):
            white, log_masses = _rule(self.nodes, len(given.root))
            outer = [effect[:, None, layout.parents[level - 1]] for effect in effects]
            moved = [
                centre[None, None] + node[:, None] - _dot([link[j] for link in given.links], outer)
                for j, (centre, node) in enumerate(zip(given.centre, white, strict=True))
            ]
            standard = solve_upper(given.precision, moved)
            corrections.append(log_masses[:, None] - 0.5 * _dot(standard, standard) + given.log_volume)
            shape = corrections[-1].shape
            effects = [jnp.broadcast_to(e, shape).reshape(-1, shape[-1]) for e in outer + times(given.root, standard)]

        width = len(self.x)
        fixed = (values[:width] @ self.x + self.offset).reshape(self.z.shape[1:])
        eta = fixed + _dot(list(self.z), [effect[:, None, layout.group] for effect in effects])
        auxiliary = values[width : width + self.auxiliaries]
        densities = self.family.log_density(eta.reshape(1, len(eta), -1), auxiliary, self.y).reshape(eta.shape)
        logs = layout.by_group(densities * scaled.rows)
        for level, correction in reversed(list(enumerate(corrections))):
            logs = logsumexp(logs.reshape(correction.shape) + correction, axis=1) * scaled.levels[level]
            logs = layout.up(level, logs) if level else jnp.sum(logs)
        return logs


def _rule(nodes: int, effects: int) -> tuple[np.ndarray, np.ndarray]:
    """A product rule's nodes, (effects, count), and the logs of its masses over the standard normal's kernel."""
    points, masses = np.polynomial.hermite_e.hermegauss(nodes)
    chosen = np.array(list(product(range(nodes), repeat=effects))).T
    return points[chosen], (np.log(masses / masses.sum()) + points**2 / 2)[chosen].sum(axis=0)
