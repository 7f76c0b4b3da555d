"""Cox regression by the weighted partial likelihood, with strata, delayed entry, and Breslow's or Efron's ties."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ...errors import InputError
from ...findings import warning
from ...study.keys import keys_of
from ...study.keys.summaries import SurvivalKeys
from ..formulas.expressions import Expression
from ..numerics.compilation import Array
from .base import Family, Outcome, Response
from .risk_sets import NO_ENTRY, RiskSets, efron_fractions, risk_order


class Cox(Family):
    """`Outcome.y` has the rows that `risk_sets` names. The baseline hazard is not modelled, so there is no density."""

    name = "cox"
    links: ClassVar = {"log": "hazard ratio"}
    intercept = False
    responses = range(2, 4)
    support = "times"
    titles: ClassVar = {"log": "Cox proportional hazards"}
    proportional_hazards = True
    keys = keys_of(SurvivalKeys)

    def read(self, response: Response) -> Outcome:
        needs = "times of 0 or more. List codes for 'unknown' under `data.missing`."
        time, event = response.numbers(self.name, needs, lambda t: t >= 0), self._events(response)
        entry = np.full(len(time), NO_ENTRY)
        if len(parts := response.formula.responses) == 3:
            entry = response.numbers(self.name, needs, lambda t: t >= 0, at=2)
            if late := int((entry >= time).sum()):
                raise InputError(
                    f"'{parts[2].name}' is not before '{parts[0].name}' on {late:,} rows, which are never at risk. The "
                    "order is Surv(entry, time, event). Leave them out with "
                    f"`domain: {parts[2].name} < {parts[0].name}`."
                )
        stratum = stratum_codes(response.formula.strata, response.frame)
        fraction = efron_fractions(time, event, stratum) if response.ties == "efron" else np.zeros(len(time))
        level, status = response.event(self.name, at=1), parts[1].name
        doubt = warning("status-is-second-level", status, level=str(level))
        doubts = () if level is None or str(level).lower() in ("yes", "y", "true", "1") else (doubt,)
        return Outcome(np.stack([time, event, stratum, entry, fraction]), [0.0], means=(), warnings=doubts)

    def _events(self, response: Response) -> np.ndarray:
        status = response.formula.responses[1]
        if set(status.evaluate(response.frame).unique()) in ({1, 2}, {2}):
            raise InputError(
                f"'{status.name}' is coded 1 and 2, but cox needs 0 or 1. Where 2 is the event and 1 is censored, as "
                f"in R, recode it in `derive`, as in `event: CAST({status.text} = 2 AS INTEGER)`. Check in the "
                "codebook which code is the event."
            )
        event = response.binary(self.name, at=1)
        if not event.any():
            raise InputError(
                "there is no event on the rows analysed. Check that 1 marks an event, or widen the domain."
            )
        return event

    def order(self, y: np.ndarray) -> np.ndarray:
        return risk_order(y)

    def finish(self, y: np.ndarray) -> RiskSets:
        return RiskSets.of(y)

    def log_likelihood(self, eta: Array, auxiliary: Array, y: RiskSets, weights: Array) -> Array:
        centred = eta[0] - jax.lax.stop_gradient(jnp.max(eta[0]))
        at_risk = y.at_risk(weights * jnp.exp(centred), positive=True)
        return jnp.sum(weights * y.event * centred - y.mass(weights) * jnp.log(at_risk))

    def latent_variance(self, mean: float, auxiliary: np.ndarray) -> np.ndarray | float:
        return np.pi**2 / 6

    def row_curvature(self, y: RiskSets, weights: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """A row's expected number of events: its curvature if the baseline hazard were known."""
        return weights * y.event - slope[0]


def stratum_codes(strata: tuple[Expression, ...], frame: pd.DataFrame) -> np.ndarray:
    """Number the combinations of the strata's values, in sorted order."""
    codes = np.zeros(len(frame), dtype=np.int64)
    for expression in strata:
        own, levels = pd.factorize(expression.evaluate(frame), sort=True)
        if (own < 0).any():
            raise InputError(f"strata: '{expression.text}' is undefined on {(own < 0).sum():,} rows. Correct it.")
        codes = pd.factorize(codes * len(levels) + own, sort=True)[0]
    return codes
