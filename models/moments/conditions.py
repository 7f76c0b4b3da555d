"""Moment conditions: functions of a row and the parameters whose population mean is zero at the truth."""

from dataclasses import replace
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from ..families import Family
from ..numerics.compilation import Array, pytree, static
from ..numerics.padding import pad


class Moments(Protocol):
    """A pytree whose arrays run over the rows on their last axis."""

    def rows(self, values: Array) -> Array:
        """Each row's moments, without its weight: (parameters, rows)."""
        ...


@pytree
class Scores:
    """A regression's score for its coefficients. The family's dispersion only scales it, so none is estimated."""

    x: Array  # (columns, rows)
    offset: Array
    y: Array
    family: Family = static()

    def predictor(self, values: Array) -> Array:
        return values @ self.x + self.offset

    def rows(self, values: Array) -> Array:
        slope = jax.grad(lambda eta: jnp.sum(self.family.log_density(eta[None], jnp.ones(1), self.y)))
        return self.x * slope(self.predictor(values))


@pytree
class Quantile:
    """Quantile regression (equation 4.5). These moments are steps in the coefficients."""

    x: Array
    y: Array
    level: Array  # (rows,) all the same, so that another level compiles nothing

    def rows(self, values: Array) -> Array:
        return self.x * (self.level - (self.y < values @ self.x))


@pytree
class DoublyRobust:
    """The augmented inverse-probability-weighted mean, then both working models' scores (equations 3.10 and 3.11)."""

    propensity: Scores  # its response is whether the row's response is observed
    outcome: Scores  # with any valid response where there is none

    def rows(self, values: Array) -> Array:
        first, second = jnp.split(values[1:], [len(self.propensity.x)])
        observed, eta = self.propensity.y[0], self.outcome.predictor(second)
        fitted = {
            "identity": lambda eta: eta,
            "log": jnp.exp,
            "logit": jax.nn.sigmoid,
            "probit": jax.scipy.special.ndtr,
            "cloglog": lambda eta: -jnp.expm1(-jnp.exp(eta)),
        }[self.outcome.family.link](eta)
        inverse_propensity = observed * (1 + jnp.exp(-observed * self.propensity.predictor(first)))
        mean = fitted + inverse_propensity * (self.outcome.y[0] - fitted) - values[0]
        return jnp.concatenate([mean[None], self.propensity.rows(first), observed * self.outcome.rows(second)])


@pytree
class Conditions:
    """Weighted moments on padded rows (section 3.2.3). Any invertible `whiten` gives the same posterior."""

    moments: Moments
    weights: np.ndarray
    present: np.ndarray  # 1 on the analysed rows. The others repeat the last, which leaves the convex hull as it is.
    whiten: np.ndarray

    @classmethod
    def of(cls, moments: Moments, weights: np.ndarray, parameters: int, size: int) -> "Conditions":
        padded = jax.tree.map(lambda values: pad(values, size), moments)
        return cls(padded, pad(weights, size), pad(np.ones(len(weights)), size, zeros=True), np.eye(parameters))

    def at(self, values: Array) -> Array:
        return self.whiten @ self.moments.rows(values) * self.weights

    def whitened(self, whiten: np.ndarray) -> "Conditions":
        return replace(self, whiten=whiten)
