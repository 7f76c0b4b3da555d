"""A yes-or-no response from a test or a question that is sometimes wrong, at rates that are the same for every row."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...errors import InputError
from ...findings import method, warning
from ...study.keys.families import ErrorRates
from ..numerics.compilation import Array
from ..priors.distributions import DISTRIBUTIONS, Prior, normal, parse_prior
from ..priors.parameters import Scalar
from .base import Family, Measured, Outcome, Response
from .links import LINKS

_NAMES = ("sensitivity", "specificity")
_TINY = 1e-100
_POINTS = 20_000  # at which a rate's prior is weighed
_MOST_REVERSED = 0.001  # the prior chance that the test is no better than a guess

Rate = float | Prior


@dataclass(frozen=True)
class Misclassified(Measured):
    """A misclassified response. The sensitivity and the specificity are auxiliary parameters where they have priors."""

    rates: tuple[Rate, Rate]

    @property
    def regular(self) -> bool:
        return False

    def read(self, response: Response) -> Outcome:
        outcome, link = self.own.read(response), LINKS[self.link]
        assert outcome.trials is not None
        typical = sensitivity, specificity = [_on_grid(rate).mean for rate in self.rates]
        share = response.average(outcome.y[0]) / response.average(outcome.trials)
        true = (share + specificity - 1) / (sensitivity + specificity - 1)  # Rogan and Gladen (1978)
        least, centre = min(outcome.trials.sum() ** -0.5 / 4, 0.1), response.average(response.offset)
        warnings = outcome.warnings
        if not 0 < true < 1:
            doubt = warning("beyond-error-rates", response.name, share=share, low=1 - specificity, high=sensitivity)
            warnings = (*warnings, doubt)
        stated = {
            name: rate if isinstance(rate, float) else str(rate) for name, rate in zip(_NAMES, self.rates, strict=True)
        }
        return replace(
            outcome,
            location=[float(link.of(np.clip(true, least, 1 - least))) - centre],
            auxiliary=[
                Scalar(name, "auxiliary", rate, start, *_bounds(rate), default=False)
                for name, rate, start in zip(_NAMES, self.rates, typical, strict=True)
                if isinstance(rate, Prior)
            ],
            intercept_prior=_flat_in_the_chance(self.link, -centre),
            methods=(method("misclassification", response.name, **stated),),
            warnings=warnings,
        )

    def log_density(self, eta: Array, auxiliary: Array, y: Array) -> Array:
        uncertain, link = iter(auxiliary), LINKS[self.link]
        sensitivity, specificity = (rate if isinstance(rate, float) else next(uncertain) for rate in self.rates)
        yes, no = map(jnp.exp, link.logs(eta[0]))
        positive, negative = sensitivity * yes + (1 - specificity) * no, (1 - sensitivity) * yes + specificity * no
        trials, ways = (y[1], y[2]) if self.has_trials else (1.0, 0.0)
        return y[0] * jnp.log(positive + _TINY) + (trials - y[0]) * jnp.log(negative + _TINY) + ways


def misclassified(family: Family, given: ErrorRates, priors: Mapping[str, str]) -> Family:
    if not family.binary:
        raise InputError(
            f"`misclassification` is for a yes-or-no response, not {family.name}. Set `family: bernoulli`."
        )
    if family.overshoots:
        raise InputError(
            f"`misclassification` needs a true chance between 0 and 1, which the {family.link} link does not keep to. "
            "Remove `link`; `margins` gives ratios and differences of the true prevalence."
        )
    rates = _rate("sensitivity", given.sensitivity), _rate("specificity", given.specificity)
    for name, rate in zip(_NAMES, rates, strict=True):
        if isinstance(rate, Prior) and name in {key.strip().casefold() for key in priors}:
            raise InputError(f"priors.{name}: `misclassification` already gives its prior. Keep that one alone.")
    if rates == (1.0, 1.0):
        return family
    first, second = map(_on_grid, rates)
    at_most = np.append(0, second.masses.cumsum())[np.searchsorted(second.values, 1 - first.values + 1e-12, "right")]
    if first.masses @ at_most > _MOST_REVERSED:
        raise InputError(
            "misclassification: sensitivity plus specificity must be above 1, or a positive result is no sign of the "
            "true state. Check that they are not error rates, and bound a wide prior, as in beta(2, 1, lower=0.5)."
        )
    return Misclassified(family.link, family, rates)


def _rate(name: str, given: float | str) -> Rate:
    if not isinstance(given, str):
        return float(given)
    try:
        prior = parse_prior(given)
    except InputError as error:
        raise InputError(f"misclassification.{name}: give a number or a prior, but {error}") from None
    low, high = _bounds(prior)
    if not low < high:
        raise InputError(f"misclassification.{name}: '{given}' allows no value between 0 and 1. Write 95% as 0.95.")
    return prior


def _bounds(prior: Prior) -> tuple[float, float]:
    return max(prior.support[0], 0.0), min(prior.support[1], 1.0)


class _Grid(NamedTuple):
    values: np.ndarray
    masses: np.ndarray

    @property
    def mean(self) -> float:
        return float(self.values @ self.masses)


def _on_grid(rate: Rate) -> _Grid:
    if not isinstance(rate, Prior):
        return _Grid(np.array([rate]), np.ones(1))
    values = np.linspace(*_bounds(rate), 2 * _POINTS + 1)[1::2]
    logs = np.asarray(DISTRIBUTIONS[rate.distribution].log_density(values, *rate.arguments))
    masses = np.exp(logs - logs.max())
    return _Grid(values, masses / masses.sum())


def _flat_in_the_chance(link: str, location: float) -> Prior:
    """A prior for the intercept that is flat in the true prevalence, or under the cloglog link only towards 0.

    False positives may explain every positive, and then the prior says how near to 0 the prevalence is. A wide normal
    prior would put most of its mass very near.
    """
    return normal(location, 1) if link == "probit" else Prior("logistic", (location, 1.0))
