"""Families for ordered and unordered categories."""

from itertools import pairwise
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import log_ndtr, logsumexp
from scipy.special import softmax

from ...errors import InputError, label, listing
from ..numerics.compilation import Array
from ..numerics.vectorised import softplus
from ..priors.distributions import normal
from ..priors.parameters import Scalar
from .base import Family, Outcome, Response
from .links import LINKS

MOST_CATEGORIES = 50


def _indicators(response: Response, family: str) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The levels, a 0/1 row for each, and their weighted shares."""
    codes, levels = pd.factorize(response.formula.responses[0].evaluate(response.frame), sort=True)
    if not 2 <= len(levels) <= MOST_CATEGORIES:
        raise InputError(
            f"'{response.name}' has {len(levels):,} distinct values on the rows analysed, but {family} needs 2 to "
            f"{MOST_CATEGORIES} categories. Check the domain, or group the values in `derive`."
        )
    indicators = (codes == np.arange(len(levels))[:, None]).astype(float)
    return [label(level) for level in levels], indicators, indicators @ response.weights / response.weights.sum()


def _drawn(chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return (rng.random(chances.shape[1:]) > np.cumsum(chances, axis=0)[:-1]).sum(axis=0, keepdims=True)


def _between_normal_cuts(eta: Array, cuts: Array, y: Array) -> Array:
    """An interval above zero is mirrored, so that its chance is never the difference of two numbers near 1."""
    low, high = cuts @ y[1:] - eta, cuts @ y[:-1] - eta
    inner = y[0] + y[-1] == 0
    mirrored = jnp.where(inner, low + high > 0, y[-1] > 0)
    near, far = log_ndtr(jnp.where(mirrored, -low, high)), log_ndtr(jnp.where(mirrored, -high, low))
    return near + jnp.where(inner, jnp.log(-jnp.expm1(jnp.where(inner, far - near, -1.0))), 0.0)


class Ordinal(Family):
    """P(y <= k) is the logistic or the normal distribution function at threshold k - eta."""

    name = "ordinal"
    links: ClassVar = {"logit": "odds ratio", "probit": None}
    support = "categories"
    titles: ClassVar = {"logit": "proportional odds", "probit": "ordered probit"}
    intercept = False

    def read(self, response: Response) -> Outcome:
        dtype = response.formula.responses[0].evaluate(response.frame).dtype
        if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered:
            raise InputError(
                f"'{response.name}' holds text ({listing(dtype.categories)}), whose order is unknown. Number the "
                "levels in `derive`, as in CASE answer WHEN 'low' THEN 1 WHEN 'high' THEN 2 END."
            )
        levels, indicators, shares = _indicators(response, self.name)
        cuts = LINKS[self.link].of(np.cumsum(shares)[:-1]) + response.average(response.offset)
        thresholds = [
            Scalar(f"threshold[{low}|{high}]", "threshold", normal(cut, 5), cut, above_previous=k > 0)
            for k, ((low, high), cut) in enumerate(zip(pairwise(levels), cuts, strict=True))
        ]
        means = tuple(f"{level}:" for level in levels)
        return Outcome(indicators, [0.0], auxiliary=thresholds, means=means, events=indicators)

    def log_density(self, eta: Array, auxiliary: Array, y: Array) -> Array:
        if self.link == "probit":
            return _between_normal_cuts(eta[0], auxiliary, y)
        # logistic(a) - logistic(b) = logistic(a) logistic(-b) (1 - exp(b - a)), which has no cancellation.
        below = (1 - y[-1]) * softplus(eta[0] - auxiliary @ y[:-1])
        above = (1 - y[0]) * softplus(auxiliary @ y[1:] - eta[0])
        return jnp.log(-jnp.expm1(-jnp.diff(auxiliary))) @ y[1:-1] - below - above

    def mean(self, eta: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        return np.diff(LINKS[self.link].chance(auxiliary - eta), axis=0, prepend=0, append=1)

    def variance(self, mean: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        """The variance of each category's indicator."""
        return mean * (1 - mean)

    def cdf(self, value: float, eta: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        return self.mean(eta, auxiliary)[: max(int(np.floor(value)) + 1, 0)].sum(axis=0, keepdims=True)

    def draw(self, eta: np.ndarray, auxiliary: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return _drawn(self.mean(eta, auxiliary), rng)

    def latent_variance(self, mean: float, auxiliary: np.ndarray) -> np.ndarray | float:
        return LINKS[self.link].latent_variance


class Categorical(Family):
    """Multinomial logit, with the first level as the base."""

    name = "categorical"
    links: ClassVar = {"logit": "relative risk ratio"}
    support = "categories"
    titles: ClassVar = {"logit": "multinomial logistic"}

    def read(self, response: Response) -> Outcome:
        levels, indicators, shares = _indicators(response, self.name)
        prefixes = tuple(f"{level}:" for level in levels)
        location = (np.log(shares[1:] / shares[0]) - response.average(response.offset)).tolist()
        return Outcome(indicators[1:], location, predictors=prefixes[1:], means=prefixes, events=indicators)

    def log_density(self, eta: Array, auxiliary: Array, y: Array) -> Array:
        return jnp.sum(y * eta, axis=0) - logsumexp(jnp.concatenate([jnp.zeros_like(eta[:1]), eta]), axis=0)

    def mean(self, eta: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        return softmax(np.concatenate([np.zeros_like(eta[:1]), eta]), axis=0)

    def variance(self, mean: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        """The variance of each category's indicator."""
        return mean * (1 - mean)

    def draw(self, eta: np.ndarray, auxiliary: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return _drawn(self.mean(eta, auxiliary), rng)
