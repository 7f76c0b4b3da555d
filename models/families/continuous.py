"""Families for continuous responses."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr
from scipy.special import gammainc, ndtr, polygamma, stdtr

from ..numerics.compilation import Array
from ..priors.distributions import Prior
from ..priors.parameters import Scalar
from .base import Family, Outcome, Response
from .tails import log_gamma_tail, log_tail

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def _sigma(scale: float, start: float | None = None) -> Scalar:
    return Scalar("sigma", "auxiliary", Prior("exponential", (1 / scale,)), start or scale, lower=0.0)


def _normal_outcome(response: Response, values: np.ndarray) -> Outcome:
    scale = response.spread(values - response.offset)
    return Outcome(values[None], [response.average(values - response.offset)], scale, [_sigma(scale)])


class Gaussian(Family):
    name = "gaussian"
    links: ClassVar = {"identity": None}
    titles: ClassVar = {"identity": "linear"}
    normal = quasi = True

    def read(self, response: Response) -> Outcome:
        return _normal_outcome(response, response.numbers(self.name))

    def log_density(self, eta: Array, auxiliary: Array, y: Array) -> Array:
        return -0.5 * ((y[0] - eta[0]) / auxiliary[0]) ** 2 - jnp.log(auxiliary[0]) - _LOG_ROOT_TWO_PI

    def variance(self, mean: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        return np.ones_like(mean) * auxiliary[0] ** 2

    def cdf(self, value: float, eta: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        return ndtr((value - eta) / auxiliary[0])

    def draw(self, eta: np.ndarray, auxiliary: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(eta, auxiliary[0])

    def latent_variance(self, mean: float, auxiliary: np.ndarray) -> np.ndarray | float:
        return auxiliary[0] ** 2

    def log_mgf(self, at: Array, eta: Array, auxiliary: Array) -> Array:
        return at * eta[0] + 0.5 * (at * auxiliary[0]) ** 2

    def log_tail(self, eta: Array, auxiliary: Array, value: Array, side: Array) -> Array:
        return log_ndtr(side * (eta[0] - value) / auxiliary[0])


class Lognormal(Gaussian):
    """The linear predictor is the mean of the response's logarithm."""

    name = "lognormal"
    links: ClassVar = {"log": "ratio of geometric means"}
    support = "positive"
    logged = normal = True
    own_centre = "logarithms"
    latent_variance = Gaussian.latent_variance
    log_tail = Gaussian.log_tail

    def read(self, response: Response) -> Outcome:
        return _normal_outcome(response, np.log(response.positive(self.name)))

    def log_density(self, eta: Array, auxiliary: Array, y: Array) -> Array:
        return super().log_density(eta, auxiliary, y) - y[0]

    def mean(self, eta: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        return np.exp(eta + auxiliary[0] ** 2 / 2)

    def variance(self, mean: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        return mean**2 * np.expm1(auxiliary[0] ** 2)

    def cdf(self, value: float, eta: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        return super().cdf(np.log(value), eta, auxiliary)

    def draw(self, eta: np.ndarray, auxiliary: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.exp(super().draw(eta, auxiliary, rng))


def _standard_t(z: Array, nu: Array) -> Array:
    constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - 0.5 * jnp.log(nu * math.pi)
    return constant - (nu + 1) / 2 * jnp.log(1 + z**2 / nu)


class StudentT(Family):
    """Location, scale `sigma` and `nu` degrees of freedom, above 1 so that the location is a mean."""

    name = "student-t"
    links: ClassVar = {"identity": None}
    own_centre = "robust"

    def read(self, response: Response) -> Outcome:
        values = response.numbers(self.name)
        centred = values - response.offset
        scale, median = response.spread(centred), float(np.median(centred))
        robust = 1.48 * float(np.median(np.abs(centred - median)))
        nu = Scalar("nu", "auxiliary", Prior("gamma", (2.0, 0.1)), 5.0, lower=1.0)
        return Outcome(values[None], [median], scale, [_sigma(scale, robust), nu])

    def log_density(self, eta: Array, auxiliary: Array, y: Array) -> Array:
        return _standard_t((y[0] - eta[0]) / auxiliary[0], auxiliary[1]) - jnp.log(auxiliary[0])

    def log_tail(self, eta: Array, auxiliary: Array, value: Array, side: Array) -> Array:
        return log_tail(lambda z: _standard_t(z, auxiliary[1]), (value - eta[0]) / auxiliary[0], side, jnp.ones(()))

    def variance(self, mean: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        """Held finite below 2.1 degrees of freedom, so that a population's total can still be drawn."""
        return np.ones_like(mean) * auxiliary[0] ** 2 * auxiliary[1] / np.maximum(auxiliary[1] - 2, 0.1)

    def cdf(self, value: float, eta: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        return stdtr(auxiliary[1], (value - eta) / auxiliary[0])

    def draw(self, eta: np.ndarray, auxiliary: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return eta + auxiliary[0] * rng.standard_t(auxiliary[1], eta.shape)

    def latent_variance(self, mean: float, auxiliary: np.ndarray) -> np.ndarray | float:
        """With two degrees of freedom or fewer it has no end, and an intraclass correlation is 0."""
        return auxiliary[0] ** 2 * auxiliary[1] / np.maximum(auxiliary[1] - 2, 1e-9)


class Gamma(Family):
    """Mean exp(eta) and variance mean² / shape."""

    name = "gamma"
    links: ClassVar = {"log": "ratio of means"}
    support = "positive"
    logged = quasi = True

    def read(self, response: Response) -> Outcome:
        values = response.positive(self.name)
        shape = (response.average(values) / response.spread(values)) ** 2
        prior = Prior("lognormal", (math.log(shape), 2.5))
        location = math.log(response.average(values)) - response.average(response.offset)
        auxiliary = [Scalar("shape", "auxiliary", prior, shape, lower=0.0)]
        return Outcome(np.log(values)[None], [location], auxiliary=auxiliary)

    def log_density(self, eta: Array, auxiliary: Array, y: Array) -> Array:
        shape, log_ratio = auxiliary[0], y[0] - eta[0]
        return shape * (jnp.log(shape) + log_ratio - jnp.exp(log_ratio)) - gammaln(shape) - y[0]

    def log_tail(self, eta: Array, auxiliary: Array, value: Array, side: Array) -> Array:
        return log_gamma_tail(auxiliary[0], value - eta[0], side)

    def variance(self, mean: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        return mean**2 / auxiliary[0]

    def cdf(self, value: float, eta: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        return gammainc(auxiliary[0], auxiliary[0] * value * np.exp(-eta))

    def draw(self, eta: np.ndarray, auxiliary: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.gamma(auxiliary[0], np.exp(eta) / auxiliary[0])

    def latent_variance(self, mean: float, auxiliary: np.ndarray) -> np.ndarray | float:
        return polygamma(1, auxiliary[0])
