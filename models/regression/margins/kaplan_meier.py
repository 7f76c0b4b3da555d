"""`Surv(time, event) ~ 1` and `~ strata(g)`: weighted Kaplan-Meier curves, which need no sampler."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ....errors import InputError, label
from ....findings import method, note
from ...estimands.of_parameters import estimated
from ...estimates.wald import Hypothesis
from ...families import Outcome
from ...families.risk_sets import FRACTION, STRATUM
from ...formulas.parsing import Formula
from ...formulas.refusals import refuse_keys
from ...problem import About, Adjustment, Inputs, Posterior, Problem
from .hazards import Hazards
from .survival import kaplan_meier, published_survival, round_times

MOST_CURVES = 100


def has_no_terms(formula: Formula) -> bool:
    return formula.survival and not (formula.fixed.factors or formula.splines or formula.groups)


@dataclass(frozen=True)
class KaplanMeier(Problem):
    about: About
    y: np.ndarray
    weights: np.ndarray
    strata: list[dict[str, str]]  # each one's levels
    times: list[float]

    def posterior(self, chains: None, adjustment: Adjustment) -> Posterior:
        hazards = Hazards.of(self.y, self.weights, np.zeros(len(self.weights)))
        names = [", ".join(f"{name}={level}" for name, level in where.items()) for where in self.strata]
        groups = [kaplan_meier(hazards, k, names[k], _facts(where)) for k, where in enumerate(self.strata)]
        first = ", ".join(self.strata[0].values())
        pairs = [
            (k, 0, f"{names[k]} vs {first}", _facts(where) | {"reference": first})
            for k, where in enumerate(self.strata[1:], start=1)
        ]
        estimator = partial(estimated, weights=self.weights, fitted=None, adjustment=adjustment)
        found = published_survival(groups, pairs, self.times, estimator, "survival (Kaplan-Meier)")
        return Posterior(
            found.estimates,
            found.curves,
            found.warnings,
            adjustment=method("linearised-log-log"),
            hypotheses=self._log_rank(adjustment),
            details={"parameters": found.parameter_facts, "curves": found.curve_facts},
        )

    def _log_rank(self, adjustment: Adjustment) -> list[Hypothesis]:
        """The score test of a Cox model that has the strata as its only term."""
        if len(self.strata) < 2:
            return []
        together = self.y.copy()
        together[STRATUM] = 0
        indicators = (self.y[STRATUM, :, None] == np.arange(1, len(self.strata))) * 1.0
        hazards = Hazards.of(together, self.weights, np.zeros(len(self.weights)))
        ((scores, _),) = hazards.scores(indicators, np.ones(len(self.weights)))
        deviations = adjustment.variance.deviations(scores)
        term, variables = f"strata({', '.join(self.strata[0])})", tuple(self.strata[0])
        return [
            Hypothesis(term, "term", variables, scores.sum(axis=0), deviations.T @ deviations, note("test-log-rank"))
        ]


def _facts(where: dict[str, str]) -> dict[str, object]:
    variable, level = next(iter(where.items())) if len(where) == 1 else (None, None)
    return {"variable": variable, "level": level, "reference": None, "where": {} if variable else where}


def build_kaplan_meier(inputs: Inputs, formula: Formula, outcome: Outcome, weighted: bool) -> KaplanMeier:
    """Check an analysis that gives Kaplan-Meier curves. `inputs` and `outcome` come from `read_response`."""
    analysis, y = inputs.analysis, outcome.y
    keys = ("priors", "margins", "slopes", "curves", "checks", "compare", "offset", "ties", "areas")
    keys += ("effect", "mediation", "attributable")
    refuse_keys(analysis, keys, "on Kaplan-Meier curves, which a formula without covariates gives")
    if formula.offsets:
        raise InputError("Kaplan-Meier curves, which a formula without covariates gives, take no offset. Remove it.")
    assert not y[FRACTION].any()
    firsts = np.unique(y[STRATUM], return_index=True)[1]
    if len(firsts) > MOST_CURVES:
        raise InputError(f"strata() makes {len(firsts):,} curves; the limit is {MOST_CURVES}. Merge levels.")
    levels: dict[str, pd.Series] = {part.name: part.evaluate(inputs.frame.iloc[firsts]) for part in formula.strata}
    strata = [{name: label(own.tolist()[k]) for name, own in levels.items()} for k in range(len(firsts))]
    weights = inputs.weights if weighted else np.ones(y.shape[1])
    times = analysis.times or round_times(y)
    hazards = Hazards.of(y, weights, np.zeros(len(weights)))
    groups = (kaplan_meier(hazards, k, "", {}) for k in range(len(strata)))
    if not any(0 < s < 1 for g in groups for s in g.at(np.array([t for t in times if t <= g.last])).value):
        raise InputError(
            f"at {', '.join(map(label, times))} there has been no event, or nobody is still followed. Choose other "
            "`times`, in the units of the data, or widen the domain."
        )
    model = method("kaplan-meier", formula=analysis.formula.strip(), weighted=weighted)
    return KaplanMeier(About((model,), warnings=outcome.warnings), y, weights, strata, times)
