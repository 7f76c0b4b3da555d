"""The group effects' posterior given the other parameters, as a normal distribution, for nested or crossed terms.

Each row's log density is replaced by the quadratic that fits it best over the row's own posterior (variational
Gaussian inference). That is exact for a normal response, and otherwise finds the mean, where Laplace finds the mode.
Effects are stacked term by term, each as (q, G) flattened: M in all.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from ...families import Family
from ...numerics.batched_algebra import solve_lower, solve_upper, times, transpose_times, whitened_precision
from ...numerics.compilation import Array, PyTree, compiled, pytree, static
from ...numerics.padding import pad, padded_size
from ...priors.covariance import covariance_root
from ...regression.effects.hierarchical import Block

_NODES, _MASSES = np.array([-(3**0.5), 0, 3**0.5]), np.array([1, 4, 1]) / 6  # Gauss-Hermite
_PROBES = 32  # draws from which a row's posterior variance is taken
_PROBES_OF_LEVEL = 400
_MOST_SWEEPS, _MOST_ITERATIONS = 40, 500
_BATCH_CELLS = 100_000


@pytree
class _Responses:
    y: PyTree
    family: Family = static()

    @property
    def plain(self) -> bool:
        return self.family.plain


@compiled
def _averaged(rows: _Responses, eta: Array, auxiliary: Array) -> tuple[Array, Array, Array]:
    """Average three derivatives of each row's log density over the nodes in `eta`.

    They are its slope in the linear predictor, its curvature there, and the derivative of that slope in `auxiliary`.
    """

    def slope(shift: Array, own: Array) -> Array:
        def density(by: Array) -> Array:
            return _MASSES @ rows.family.log_density((eta + by)[None], own, rows.y)

        return jax.jvp(density, (shift,), (jnp.ones(()),))[1]

    bend, change = jax.jacfwd(slope, argnums=(0, 1))(0.0, auxiliary)
    return slope(jnp.zeros(()), auxiliary), -bend, change


class Sites(NamedTuple):
    """Each row's log density, per unit of weight, as a quadratic in its linear predictor."""

    values: np.ndarray  # the parameters at which it was made
    eta: np.ndarray  # (rows,) where
    slope: np.ndarray
    curvature: np.ndarray
    change: np.ndarray  # (rows, auxiliaries) of the slope


class Errors(NamedTuple):
    """The sampling errors of one grouping's mean scores, in standard errors.

    They take the place of independent errors.
    """

    intercepts: slice  # where its groups' intercepts lie among the effects
    draws: np.ndarray  # (groups, draws)


@dataclass(frozen=True)
class Rows:
    """A regression with one linear predictor and independent rows."""

    family: Family
    y: np.ndarray
    x: np.ndarray  # (rows, any)
    used: np.ndarray  # the value that each column of `x` multiplies
    offset: np.ndarray
    auxiliary: slice  # where the family's own parameters lie among the values
    scale: float  # a large change in the linear predictor

    def fixed(self, values: np.ndarray) -> np.ndarray:
        return self.x @ values[self.used] + self.offset

    def sites(self, values: np.ndarray, eta: np.ndarray, spread: np.ndarray | float = 0.0) -> Sites:
        auxiliary, count = values[self.auxiliary], len(eta)
        if self.family.normal:
            curvature = np.full(count, auxiliary[0] ** -2.0)
            return Sites(values, eta, (self.y[0] - eta) * curvature, curvature, np.zeros((count, 1)))
        nodes = pad(eta + _NODES[:, None] * spread, padded_size(count))
        slope, curvature, change = (part[:count] for part in _averaged(self._responses, nodes, auxiliary))
        return Sites(values, eta, slope, np.maximum(curvature, 0), change)  # outliers of a t bend the other way

    def pulls(self, sites: Sites) -> np.ndarray:
        """The slope where the effects are zero, as a linear function of the values: (rows, values + 1)."""
        found = np.zeros((len(self.x), len(sites.values) + 1))
        found[:, self.used] = -sites.curvature[:, None] * self.x
        found[:, self.auxiliary] = sites.change
        moved = sites.curvature * (sites.eta - self.offset) - sites.change @ sites.values[self.auxiliary]
        found[:, -1] = sites.slope + moved
        return found

    @cached_property
    def _responses(self) -> _Responses:
        return _Responses(self.family.finish(pad(self.y, padded_size(len(self.x)))), self.family)


def effect_matrix(z: Sequence[np.ndarray], groups: Sequence[np.ndarray], counts: Sequence[int]) -> sparse.csr_array:
    """The matrix that takes stacked effects to the rows' linear predictors.

    Each term has its `z`, (q, rows), its rows' `groups`, and its number of groups in `counts`.
    """
    lines = [(line, group, count) for own, group, count in zip(z, groups, counts, strict=True) for line in own]
    starts = np.cumsum([0, *(count for _, _, count in lines)])
    entries = np.stack([line for line, _, _ in lines], axis=1)
    columns = np.stack([group + start for (_, group, _), start in zip(lines, starts, strict=False)], axis=1)
    ends = np.arange(len(entries) + 1) * len(lines)
    return sparse.csr_array((entries.ravel(), columns.ravel(), ends), shape=(len(entries), int(starts[-1])))


@dataclass(frozen=True)
class Conditional:
    """The group effects' posterior given the other parameters.

    A group of a lower level counts `Block.weights` times towards the groups above it, and once for itself.
    """

    rows: Rows
    blocks: Sequence[Block]
    weights: np.ndarray  # (rows,) given their lowest group
    powers: np.ndarray  # (rows,) that group's `Block.weights`

    @cached_property
    def groups(self) -> np.ndarray:
        """Each row's group in each term, (terms, rows)."""
        return np.array([block.group for block in self.blocks])

    @cached_property
    def matrix(self) -> sparse.csr_array:
        counts = [len(block.weights) for block in self.blocks]
        return effect_matrix([block.z for block in self.blocks], list(self.groups), counts)

    def sites(self, values: np.ndarray, start: Sites | None = None) -> Sites:
        """Fit the quadratics by Newton steps, none of which moves a row's predictor far."""
        rows, fixed = self.rows, self.rows.fixed(values)
        sites = rows.sites(values, fixed if start is None else start.eta)
        spread, reach = 0.0, np.inf if rows.family.normal else 1.5 * rows.scale
        for _ in range(_MOST_SWEEPS):
            system = _System(self, sites)
            step = fixed + self.matrix @ system.draws(values[None], None)[:, 0] - sites.eta
            settled = (step**2 * sites.curvature * self.weights).max() < 1e-3 and np.abs(step).max() < 0.1 * reach
            if rows.family.normal or (settled and np.any(spread)):
                return rows.sites(values, sites.eta + step, spread)
            if np.abs(step).max() < reach:
                probes = system.draws(np.tile(values, (_PROBES, 1)), np.random.default_rng(0), centred=True)
                spread = np.sqrt(np.mean((self.matrix @ probes) ** 2, axis=1))
            sites = rows.sites(values, sites.eta + np.clip(step, -reach, reach), spread)
        return sites

    def draws(self, sites: Sites, values: np.ndarray, seed: Sequence[int], errors: Errors | None = None) -> np.ndarray:
        """Effects, (chains, draws, M), for each draw of the values. One seed gives the same noise to any values."""
        system, flat, rng = _System(self, sites), values.reshape(-1, values.shape[-1]), np.random.default_rng(seed)
        found = np.empty((len(flat), len(system.pulls)))
        size = max(_BATCH_CELLS // found.shape[1], 16)
        for start in range(0, len(flat), size):
            own = slice(start, start + size)
            found[own] = system.draws(flat[own], rng, errors and errors._replace(draws=errors.draws[:, own])).T
        if errors:
            found -= system.counted_twice(flat, found, errors, rng)
        return found.reshape(*values.shape[:2], -1)


class _System:
    """Solves for standardised effects, many draws at once. A draw perturbs the right side and solves again."""

    def __init__(self, model: Conditional, sites: Sites) -> None:
        self.model, self.sites = model, sites
        weights = model.weights * model.powers
        self.curvature = weights * sites.curvature
        self.pulls = model.matrix.T @ (weights[:, None] * model.rows.pulls(sites))
        self.own = [block.information(self.curvature[None, None])[..., None] for block in model.blocks]
        self.cuts = np.cumsum([np.prod(block.shape) for block in model.blocks])[:-1]

    def draws(
        self,
        values: np.ndarray,
        rng: np.random.Generator | None,
        errors: Errors | None = None,
        *,
        centred: bool = False,
    ) -> np.ndarray:
        """Draw the effects, (M, draws). Without an `rng`, give their means."""
        model, blocks = self.model, self.model.blocks
        sigma = model.rows.auxiliary.start
        scale = (self.sites.values[sigma] / values[:, sigma]) ** 2 if model.rows.family.normal else 1.0
        roots = [covariance_root(values.T[block.scales[0] : block.scales[1]], block.shape[0]) for block in blocks]
        factors = [
            whitened_precision(root, list(own * scale), block.weights[:, None])
            for root, own, block in zip(roots, self.own, blocks, strict=True)
        ]

        def each(function, matrices, stacked: np.ndarray) -> np.ndarray:  # noqa: ANN001
            parts = zip(matrices, np.split(stacked, self.cuts), blocks, strict=True)
            return np.concatenate([line for m, part, b in parts for line in function(m, part.reshape(*b.shape, -1))])

        pull = (self.pulls[:, :-1] @ values.T + self.pulls[:, -1:]) * (0.0 if centred else scale)
        if len(blocks) == 1 and not errors:
            white = each(solve_lower, factors, each(transpose_times, roots, pull))
            white += 0.0 if rng is None else rng.standard_normal(white.shape)
            return each(times, roots, each(solve_upper, factors, white))

        prior = np.concatenate([np.tile(block.weights, block.shape[0]) for block in blocks])[:, None]
        noise = np.zeros_like(pull)
        if rng is not None:
            noise = self.noise_root.T @ rng.standard_normal((len(self.noise_root.indptr) - 1, len(values)))
        if errors:
            sd = self.noise_sd[errors.intercepts, None]
            noise += self.noise_covariance[:, errors.intercepts] @ ((errors.draws - noise[errors.intercepts] / sd) / sd)
        pull += noise * np.sqrt(scale)
        left = each(transpose_times, roots, pull) + (0.0 if rng is None else prior * rng.standard_normal(pull.shape))
        # Conjugate gradients, with each group's own block as the preconditioner.
        solved, direction, before, first = np.zeros_like(left), 0.0, 1.0, None
        for _ in range(_MOST_ITERATIONS):
            eased = each(solve_upper, factors, each(solve_lower, factors, left))
            size = np.einsum("ij,ij->j", left, eased)
            first = size if first is None else first
            if (size <= np.maximum(1e-5, 1e-14 * first)).all():
                break
            direction, before = eased + size / np.maximum(before, 1e-300) * direction, size
            image = each(transpose_times, roots, self.information @ each(times, roots, direction)) * scale
            image += prior * direction
            length = size / np.maximum(np.einsum("ij,ij->j", direction, image), 1e-300)
            solved, left = solved + length * direction, left - length * image
        return each(times, roots, solved)

    def counted_twice(
        self, values: np.ndarray, effects: np.ndarray, errors: Errors, rng: np.random.Generator
    ) -> np.ndarray:
        """What to take from the `effects`, (draws, M), which were drawn with errors that also move the coefficients.

        The rows' mean predictor should follow their mean error. It strays by the chance mean of the groups' true
        effects, once in the coefficients and once in the effects' prior. In a sample the two cancel, but here they
        were drawn apart, so the gap is shrunk until they do.
        """
        rows, sd, typical = self.model.rows, self.noise_sd[errors.intercepts], self.sites.values[None]
        of_effects = self.curvature @ self.model.matrix
        gap = values[:, rows.used] @ (self.curvature @ rows.x) + effects @ of_effects - sd @ errors.draws
        gap -= gap.mean()
        none = errors._replace(draws=np.zeros((len(sd), _PROBES_OF_LEVEL)))
        of_prior = np.mean((of_effects @ self.draws(typical.repeat(_PROBES_OF_LEVEL, 0), rng, none, centred=True)) ** 2)
        whole = max(float(gap.var()), 1e-300)
        kept = min(abs(np.sqrt(max(whole - of_prior, 0)) - np.sqrt(of_prior)) / np.sqrt(whole), 1)
        level = errors._replace(draws=(of_effects[errors.intercepts] / sd)[:, None])
        along = self.draws(typical, None, level, centred=True)[:, 0]
        return np.outer((1 - kept) * gap, along / max(of_effects @ along, 1e-300))

    @cached_property
    def noise_covariance(self) -> sparse.csc_array:
        return sparse.csc_array(self.noise_root.T @ self.noise_root)

    @cached_property
    def noise_sd(self) -> np.ndarray:
        return np.sqrt(np.maximum(self.noise_covariance.diagonal(), 1e-300))

    @cached_property
    def information(self) -> sparse.csr_array:
        matrix = self.model.matrix
        return sparse.csr_array(matrix.T @ matrix.multiply(self.curvature[:, None]))

    @cached_property
    def noise_root(self) -> sparse.csr_array:
        """R such that the rows' pull has covariance R'R, with few lines for each cell that the groupings make."""
        blocks = self.model.blocks
        _, first, cell = np.unique(self.model.groups, axis=1, return_index=True, return_inverse=True)
        z, variance = np.vstack([block.z for block in blocks]), self.curvature * self.model.powers
        products = np.array([[np.bincount(cell, a * b * variance) for a in z] for b in z])
        spectrum, axes = np.linalg.eigh(products.T)
        source, axis = np.nonzero(spectrum > 1e-12 * spectrum[:, -1:])
        lines = axes[source, :, axis].T * np.sqrt(spectrum[source, axis])
        by_term = np.split(lines, np.cumsum([len(block.z) for block in blocks])[:-1])
        groups, counts = list(self.model.groups[:, first[source]]), [len(block.weights) for block in blocks]
        return effect_matrix(by_term, groups, counts)
