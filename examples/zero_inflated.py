"""A model of your own: Poisson counts with extra zeros.

    svybayes.fit(frame, "visits ~ age", model=ZeroInflatedPoisson, design={"weight": "w"}, slopes="age")

A study file names it as `model: zero_inflated:ZeroInflatedPoisson`, and is run with

    PYTHONPATH=examples svybayes run study.yaml --allow-module zero_inflated
"""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
from jax import Array
from jax.scipy import stats

from svybayes import Parameter


class ZeroInflatedPoisson:
    def parameters(self, terms: Sequence[str]) -> dict[str, Parameter]:
        return {"beta": Parameter(labels=terms), "never": Parameter(lower=0, upper=1)}

    def log_likelihood(self, parameters: Mapping[str, Array], y: Array, x: Array) -> Array:
        never, log_rate = parameters["never"], x @ parameters["beta"]
        counted = jnp.log1p(-never) + stats.poisson.logpmf(y, jnp.exp(log_rate))
        return jnp.where(y == 0, jnp.logaddexp(jnp.log(never), counted), counted)

    def mean(self, parameters: Mapping[str, Array], x: Array) -> Array:
        return (1 - parameters["never"]) * jnp.exp(x @ parameters["beta"])

    def log_prior(self, parameters: Mapping[str, Array]) -> Array:
        return stats.norm.logpdf(parameters["beta"], 0, 5).sum() + stats.beta.logpdf(parameters["never"], 1, 3)
