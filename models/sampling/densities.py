"""The pseudo-posterior: a prior times a likelihood whose rows are weighted."""

from typing import NamedTuple, Protocol

import jax
import numpy as np

from ..numerics.compilation import Array, PyTree, compiled, pytree
from ..priors.parameters import Space


class Density(Protocol):
    """A pytree that the sampler can explore."""

    def log_density(self, position: Array) -> Array: ...


class Likelihood(Protocol):
    """A pytree that holds its data."""

    def log_likelihood(self, values: Array, weights: PyTree) -> Array:
        """The weighted log-likelihood of all rows."""
        ...


@pytree
class Target:
    space: Space
    likelihood: Likelihood
    weights: PyTree  # each row's, unless the likelihood says otherwise

    @property
    def plain(self) -> bool:
        return getattr(self.likelihood, "plain", False) and type(self.space) is Space

    def log_density(self, position: Array) -> Array:
        values = self.space.constrain(position)
        return self.likelihood.log_likelihood(values, self.weights) + self.space.log_prior(position)


class Derivatives(NamedTuple):
    """A log density at a point, with second derivatives along one direction."""

    value: float
    gradient: np.ndarray
    curvature: np.ndarray  # minus the Hessian, times the direction
    prior: tuple[float, np.ndarray, np.ndarray] | None = None  # the prior's part of those three
    scores: np.ndarray | None = None  # each row's score along the direction, per unit of weight


@compiled
def target_derivatives(target: Target, position: Array, direction: Array) -> Derivatives:
    """One direction a call keeps memory at a few columns, and one compilation serves the mode and the sandwich.

    A row's score is the derivative of the total score in that row's weight. That is its own score where rows are
    independent, and its score residual in a Cox model.
    """

    def likelihood(at: Array, weights: Array) -> Array:
        return target.likelihood.log_likelihood(target.space.constrain(at), weights)

    def first(at: Array) -> tuple[Array, tuple[Array, Array]]:
        return jax.value_and_grad(likelihood, argnums=(0, 1))(at, target.weights)

    (value, (slope, _)), (_, (bend, scores)) = jax.jvp(first, (position,), (direction,))
    (prior, pull), (_, from_prior) = jax.jvp(jax.value_and_grad(target.space.log_prior), (position,), (direction,))
    return Derivatives(value + prior, slope + pull, -bend - from_prior, (prior, pull, -from_prior), scores)


@compiled
def density_derivatives(density: Density, position: Array, direction: Array) -> Derivatives:
    (value, gradient), (_, bend) = jax.jvp(jax.value_and_grad(density.log_density), (position,), (direction,))
    return Derivatives(value, gradient, -bend)
