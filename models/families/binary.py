"""Families for yes-or-no answers and for successes out of trials."""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from scipy.special import gammaln

from ...errors import InputError
from ...study.keys import keys_of
from ...study.keys.families import BinomialKeys
from ..numerics.compilation import Array
from ..numerics.vectorised import softplus
from .base import Family, Outcome, Response
from .links import LINKS

_TITLES = {
    "logit": "logistic",
    "cloglog": "complementary log-log",
    "log": "log-binomial",
    "identity": "additive binomial",
}


class Bernoulli(Family):
    name = "bernoulli"
    links: ClassVar = {
        "logit": "odds ratio",
        "probit": None,
        "cloglog": "hazard ratio",
        "log": "prevalence ratio",
        "identity": None,
    }
    support = "binary"
    titles: ClassVar = _TITLES | {"probit": "probit"}
    quasi = True

    @property
    def overshoots(self) -> bool:
        return LINKS[self.link].overshoots

    def read(self, response: Response) -> Outcome:
        y = response.binary(self.name)
        return self._outcome(response, y[None], np.ones(len(y)))

    def _outcome(self, response: Response, y: np.ndarray, trials: np.ndarray) -> Outcome:
        least = 0.5 / max(trials.sum(), 1)
        share = np.clip(response.average(y[0]) / response.average(trials), least, 1 - least)
        location = float(LINKS[self.link].of(share)) - response.average(response.offset)
        towards = (y[0] == trials) * float(not self.overshoots) - (y[0] == 0) * float(self.link != "identity")
        # Shares are no counts of events, so the standards for proportions do not apply to them.
        events = y[:1] if (y[0] == np.round(y[0])).all() else None
        outcome = Outcome(y, [location], events=events, trials=trials, runs_towards=towards)
        return replace(outcome, **response.event_remarks(self.name))

    def log_density(self, eta: Array, auxiliary: Array, y: Array) -> Array:
        if self.link == "probit":
            return log_ndtr((2 * y[0] - 1) * eta[0])
        return self._of_trials(eta[0], y[0], 1.0)

    def _of_trials(self, eta: Array, events: Array, trials: Array | float) -> Array:
        if self.link == "logit":
            return events * eta - trials * softplus(eta)
        yes, no = LINKS[self.link].logs(eta)
        return events * yes + (trials - events) * no

    def mean(self, eta: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        return LINKS[self.link].chance(eta)

    def variance(self, mean: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        return np.maximum(mean * (1 - mean), 0)

    def cdf(self, value: float, eta: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        return (value >= 0) * (1 - (value < 1) * np.clip(self.mean(eta, auxiliary), 0, 1))

    def draw(self, eta: np.ndarray, auxiliary: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(1, np.clip(self.mean(eta, auxiliary), 0, 1))

    def latent_variance(self, mean: float, auxiliary: np.ndarray) -> np.ndarray | float:
        return LINKS[self.link].latent_variance

    def log_mgf(self, at: Array, eta: Array, auxiliary: Array) -> Array:
        no, yes = (self.log_density(eta, auxiliary, np.array([answer])) for answer in (0.0, 1.0))
        return jnp.logaddexp(no, yes + at)


class Binomial(Bernoulli):
    """Successes out of `trials`, or a share between 0 and 1, as in R. Its mean is the probability of success."""

    name = "binomial"
    keys = keys_of(BinomialKeys)
    titles: ClassVar = _TITLES
    quasi = True
    mean = Bernoulli.mean
    variance = Bernoulli.variance
    cdf = Bernoulli.cdf
    draw = Bernoulli.draw
    latent_variance = Bernoulli.latent_variance

    def read(self, response: Response) -> Outcome:
        trials = response.trials
        y = response.amounts(self.name) if response.event(self.name) is None else response.binary(self.name)
        if (y != np.round(y)).any() and trials is not None and y.max() <= 1:
            y = y * trials  # shares of the trials, as in R
            y = np.where(np.isclose(y, np.round(y)), np.round(y), y)
        if trials is None and y.max() > 1:
            raise InputError(
                f"'{response.name}' goes above 1, so binomial needs `trials`, the column with the number of trials. If "
                f"it is a yes or no, recode it in `derive`, as in `outcome: CAST({response.name} = 1 AS INTEGER)`."
            )
        trials = np.ones(len(y)) if trials is None else trials
        if (bad := (trials < np.maximum(y, 1)) | (trials != np.round(trials))).any():
            raise InputError(
                f"`trials` must be a whole number, at least 1 and at least '{response.name}', but on {bad.sum():,} "
                "rows it is not. Correct those rows, or leave them out with `domain`."
            )
        ways = gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)
        return self._outcome(response, np.stack([y, trials, ways]), trials)

    def log_density(self, eta: Array, auxiliary: Array, y: Array) -> Array:
        return self._of_trials(eta[0], y[0], y[1]) + y[2]
