"""Families for counts."""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy import special

from ..numerics.compilation import Array, PyTree
from ..numerics.vectorised import softplus
from ..priors.distributions import Prior
from ..priors.parameters import Scalar
from .base import Family, Outcome, Response
from .tails import log_gamma_tail, log_tail

_Counts = tuple[np.ndarray, np.ndarray, np.ndarray]  # `Outcome.y`, the distinct counts, and which each row has


class Poisson(Family):
    """Counts, or amounts as in R's quasipoisson, since the design-based variance does not assume the Poisson's."""

    name = "poisson"
    links: ClassVar = {"log": "rate ratio"}
    support = "counts"
    titles: ClassVar = {"log": "Poisson"}
    quasi = True

    def read(self, response: Response) -> Outcome:
        y = response.amounts(self.name)
        outcome = Outcome(np.stack([y, special.gammaln(y + 1)]), [response.log_rate(y)], runs_towards=-1.0 * (y == 0))
        # Without a time at risk, the mean of zeros and ones is a prevalence (Zou 2004).
        shares = np.isin(y, (0, 1)).all() and not response.offset.any()
        return replace(outcome, ratio="prevalence ratio") if shares else outcome

    def log_density(self, eta: Array, auxiliary: Array, y: PyTree) -> Array:
        return y[0] * eta[0] - jnp.exp(eta[0]) - y[1]

    def log_tail(self, eta: Array, auxiliary: Array, value: Array, side: Array) -> Array:
        """A count reaches k if the wait for its kth event, which is a gamma variable, is short enough."""
        count = value + (side < 0)
        return log_gamma_tail(count, eta[0] - jnp.log(count), -side)

    def variance(self, mean: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        return mean

    def cdf(self, value: float, eta: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        return special.pdtr(value, np.exp(eta))

    def draw(self, eta: np.ndarray, auxiliary: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.exp(eta))

    def latent_variance(self, mean: float, auxiliary: np.ndarray) -> np.ndarray | float:
        """The lognormal approximation of Nakagawa, Johnson and Schielzeth (2017)."""
        return np.log1p(1 / max(mean, 1e-9))

    def log_mgf(self, at: Array, eta: Array, auxiliary: Array) -> Array:
        return jnp.exp(eta[0]) * jnp.expm1(at)


class NegativeBinomial(Poisson):
    """Mean exp(eta) and variance mean + mean² / shape."""

    name = "negative-binomial"
    mean = Poisson.mean

    def read(self, response: Response) -> Outcome:
        shape = Scalar("shape", "auxiliary", Prior("lognormal", (1.0, 2.5)), 1.0, lower=0.0)
        response.counts(self.name)
        return replace(super().read(response), auxiliary=[shape])

    def finish(self, y: np.ndarray) -> _Counts:
        """Log-gamma is slow and counts repeat, so it is taken once for each distinct count."""
        distinct, index = np.unique(y[0], return_inverse=True)
        return y, np.resize(distinct, 1 << max(len(distinct) - 1, 63).bit_length()), index

    def take(self, y: _Counts, rows: np.ndarray) -> _Counts:
        return y[0][:, rows], y[1], y[2][rows]

    def log_density(self, eta: Array, auxiliary: Array, y: _Counts) -> Array:
        (count, log_factorial), distinct, index = y
        shape = auxiliary[0]
        log_odds = eta[0] - jnp.log(shape)
        ways = (gammaln(distinct + shape) - gammaln(shape))[index] - log_factorial
        return ways + count * log_odds - (count + shape) * softplus(log_odds)

    def log_tail(self, eta: Array, auxiliary: Array, value: Array, side: Array) -> Array:
        """This works as the Poisson's tail does, but the waiting time is the logit of a beta variable."""
        count, shape = value + (side < 0), auxiliary[0]
        peak, constant = jnp.log(count / shape), gammaln(count + shape) - gammaln(count) - gammaln(shape)

        def wait(u: Array) -> Array:
            return constant - count * softplus(-u - peak) - shape * softplus(u + peak)

        return log_tail(wait, eta[0] - jnp.log(count), -side, (1 / count + 1 / shape) ** 0.5)

    def variance(self, mean: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        return mean + mean**2 / auxiliary[0]

    def cdf(self, value: float, eta: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        return special.betainc(auxiliary[0], np.floor(value) + 1, special.expit(np.log(auxiliary[0]) - eta))

    def draw(self, eta: np.ndarray, auxiliary: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(rng.gamma(auxiliary[0], np.exp(eta) / auxiliary[0]))

    def latent_variance(self, mean: float, auxiliary: np.ndarray) -> np.ndarray | float:
        return np.log1p(1 / max(mean, 1e-9) + 1 / auxiliary[0])
