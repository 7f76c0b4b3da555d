"""The multivariate Poisson-lognormal model of Savitsky and Toth (2016), section 4.

Each row has correlated normal latent terms in its log means. The paper's equation 14 weights the likelihood after
integrating them out; its equation 15 weights their density and samples them. These are different targets.
"""

from dataclasses import replace
from itertools import combinations_with_replacement, product
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln

from ...study.keys import keys_of
from ...study.keys.families import PoissonLognormalKeys
from ..numerics.batched_algebra import Lower, solve_lower, solve_upper, times, transpose_times, whitened_precision
from ..numerics.compilation import Array
from ..priors.covariance import covariance_root, covariance_scalars
from .base import Family, Outcome, Response

_NODES = {1: 15, 2: 7, 3: 5, 4: 5}  # Gauss-Hermite nodes along each dimension, by the number of responses
_NEWTON_STEPS = 8


class LatentPoisson(Family):
    """Poisson counts given their latent terms, which the regression adds as a group effect of each row (eq. 15)."""

    name = "poisson-lognormal"
    links: ClassVar = {"log": "rate ratio"}
    support = "counts"
    latent = "sampled"
    responses = range(1, max(_NODES) + 1)
    keys = keys_of(PoissonLognormalKeys)

    def read(self, response: Response) -> Outcome:
        expressions = response.formula.responses
        counts = np.stack([response.counts(self.name, at) for at in range(len(expressions))])
        prefixes = tuple(f"{expression.name}:" for expression in expressions)
        y = np.vstack([counts, gammaln(counts + 1).sum(axis=0)])
        return Outcome(y, [response.log_rate(row) for row in counts], predictors=prefixes, means=())

    def log_density(self, eta: Array, auxiliary: Array, y: Array) -> Array:
        return jnp.sum(y[:-1] * eta - jnp.exp(eta), axis=0) - y[-1]


class PoissonLognormal(LatentPoisson):
    """The latent terms integrated out by adaptive Gauss-Hermite quadrature (eq. 14)."""

    latent = "integrated"

    @property
    def plain(self) -> bool:
        return False

    def read(self, response: Response) -> Outcome:
        outcome = super().read(response)
        names = [prefix[:-1] for prefix in outcome.predictors]
        scalars = covariance_scalars("", names, [1.0] * len(names), correlated=True)
        return replace(outcome, auxiliary=scalars, means=outcome.predictors)

    def mean(self, eta: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        return np.exp(eta + auxiliary[: len(eta)] ** 2 / 2)

    def variance(self, mean: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        return mean + mean**2 * np.expm1(auxiliary[: len(mean)] ** 2)

    def draw(self, eta: np.ndarray, auxiliary: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        terms = times(covariance_root(auxiliary, len(eta)), list(rng.standard_normal(eta.shape)))
        return rng.poisson(np.exp(eta + np.stack(terms)))

    def log_density(self, eta: Array, auxiliary: Array, y: Array) -> Array:
        size, counts = len(eta), y[:-1]
        grid, masses, pairs = _grid(size)

        # The nodes are values of the log means, centre + axes @ grid, placed around each row's mode and then held
        # fixed. Gradients flow through the normal density alone, which is the same quadrature applied to the
        # gradient's own integral.
        fixed_eta, fixed_root = jax.lax.stop_gradient((eta, covariance_root(auxiliary, size)))
        mode, precision = _row_modes(fixed_eta, fixed_root, counts)
        centre = fixed_eta + jnp.stack(times(fixed_root, mode))
        axes = [times(fixed_root, solve_upper(precision, unit)) for unit in np.eye(size).tolist()]
        volume = sum(jnp.log(fixed_root[d][d] / precision[d][d]) for d in range(size))
        rates = jnp.exp(centre)
        shifts = [sum(grid[k][:, None] * axes[k][d] for k in range(size)) for d in range(size)]
        poisson = sum(counts[d] * shifts[d] - rates[d] * (jnp.exp(shifts[d]) - 1) for d in range(size))

        # The normal's exponent is a quadratic in the grid, so all nodes, and their gradient, are one matrix product.
        root = covariance_root(auxiliary, size)
        white_centre, *white_axes = (jnp.stack(solve_lower(root, list(part))) for part in (centre - eta, *axes))
        linear = [jnp.sum(white_centre * axis, axis=0) for axis in white_axes]
        square = [jnp.sum(white_axes[j] * white_axes[k], axis=0) / (1 + (j == k)) for j, k in pairs]
        normal = -np.vstack([grid, *(grid[j] * grid[k] for j, k in pairs)]).T @ jnp.stack(linear + square)

        at_centre = jnp.sum(counts * centre - rates - 0.5 * white_centre**2, axis=0) - y[-1]
        # Beside the centre, which is the mode, the exponents are negative. The cap is for a mode that was not found.
        total = masses @ jnp.exp(jnp.minimum(poisson + normal, 1.0))
        return at_centre + jnp.log(total) + volume - sum(jnp.log(root[d][d]) for d in range(size))


def _grid(size: int) -> tuple[np.ndarray, np.ndarray, list[tuple[int, int]]]:
    """Gauss-Hermite nodes, (size, nodes); their masses over the normal's kernel; and the pairs of dimensions."""
    points, masses = np.polynomial.hermite_e.hermegauss(_NODES[size])
    masses = masses / masses.sum() * np.exp(points**2 / 2)
    grid, each = (np.array(list(product(values, repeat=size))).T for values in (points, masses))
    return grid, each.prod(axis=0), list(combinations_with_replacement(range(size), 2))


def _row_modes(eta: Array, root: Lower, counts: Array) -> tuple[Array, Lower]:
    """Each row's most likely standardised latent terms, and the root of their precision there."""
    size = len(eta)

    def precision(rates: Array) -> Lower:
        return whitened_precision(root, [[rates[i] * (i == j) for j in range(size)] for i in range(size)], 1.0)

    def solve(rates: Array, working: Array) -> Array:
        factor = precision(rates)
        return jnp.stack(solve_upper(factor, solve_lower(factor, transpose_times(root, working))))

    def newton(_: int, mode: Array) -> Array:
        latent = jnp.stack(times(root, mode))
        rates = jnp.exp(eta + latent)
        return solve(rates, rates * latent + counts - rates)

    # As in iteratively reweighted least squares, the first step expands about the counts themselves.
    start = solve(counts + 0.5, (counts + 0.5) * (jnp.log(counts + 0.5) - eta) - 0.5)
    mode = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, start)
    return mode, precision(jnp.exp(eta + jnp.stack(times(root, mode))))
