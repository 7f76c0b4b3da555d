"""A Cox model's risk sets at one value of its coefficients: the baseline hazard, and score tests."""

from dataclasses import dataclass, replace

import numpy as np

from ....findings import Finding, note, warning
from ...estimates.wald import Hypothesis, tested
from ...families.risk_sets import EVENT, STRATUM, TIME, RiskSets, risk_order
from ...problem import DesignVariance
from ..predictors.predictor import Predictor

PROPORTIONAL = "proportional-hazards"
_ALARM = 0.01  # the chance of a false warning, over all terms


@dataclass(frozen=True)
class Hazards:
    """A Cox model's risk sets and baseline hazard.

    Its arrays are sorted by `order`, but its methods return rows in their original order.
    """

    order: np.ndarray
    y: np.ndarray
    sets: RiskSets
    weights: np.ndarray
    risk: np.ndarray  # exp(eta - `shift`)
    shift: float
    at_risk: np.ndarray
    jumps: np.ndarray  # of the cumulative baseline hazard, on the rows with an event

    @classmethod
    def of(cls, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> "Hazards":
        order = risk_order(y)
        sets, weights, risk = RiskSets.of(y[:, order]), weights[order], np.exp(eta[order] - eta.max())
        at_risk = sets.at_risk(weights * risk, positive=True)
        return cls(order, y[:, order], sets, weights, risk, float(eta.max()), at_risk, sets.mass(weights) / at_risk)

    def unsorted(self, values: np.ndarray) -> np.ndarray:
        found = np.empty_like(values)
        found[self.order] = values
        return found

    def cumulative(self, time: float) -> np.ndarray:
        """The baseline hazard of each stratum, up to and including `time`."""
        return np.bincount(self.y[STRATUM].astype(int), self.jumps * (self.y[TIME] <= time))

    def pulls(self, time: float, multiples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's part in the error of `multiples @ cumulative(time)`, and that sum's slope in each row's eta."""
        each = multiples[self.y[STRATUM].astype(int)] * (self.y[TIME] <= time) * self.y[EVENT] / self.at_risk
        by_eta = -self.weights * self.risk * self.sets.exposure(each * self.jumps)
        return self.unsorted(self.weights * self.sets.mass(each) + by_eta), self.unsorted(by_eta)

    def scores(self, x: np.ndarray, *factors: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For covariates x times a function of time: rows' weighted score residuals, and the information with x.

        Each of `factors` is that function at every row's time, in `order`.
        """
        sets, x = self.sets, x[self.order] - x.mean(axis=0)
        means = np.stack([sets.at_risk(self.weights * self.risk * c) for c in x.T]) * (sets.event / self.at_risk)
        found = []
        for factor in factors:
            expected = self.risk * sets.exposure(factor * self.jumps)
            residuals = (factor * sets.event - expected)[:, None] * x
            for j, mean in enumerate(means):
                residuals[:, j] += self.risk * sets.exposure(factor * self.jumps * mean) - sets.mass(factor * mean)
            information = (x.T * (self.weights * expected)) @ x - (means * (factor * sets.mass(self.weights))) @ means.T
            found.append((self.unsorted(residuals * self.weights[:, None]), information))
        return found


def proportional_hazards(
    hazards: Hazards, x: np.ndarray, predictor: Predictor, variance: DesignVariance
) -> list[Hypothesis]:
    """Score tests of whether coefficients drift with time (Grambsch and Therneau 1994), with the design's variance.

    Time is its weighted rank among the events, so that a few late ones do not decide.
    """
    times, which = np.unique(hazards.y[TIME], return_inverse=True)
    shares = np.bincount(which, hazards.weights * hazards.y[EVENT]) / (hazards.weights @ hazards.y[EVENT])
    terms = [term for term in predictor.matrix.terms if term.factors and term.columns]
    asked = [(f"{PROPORTIONAL}({t.name})", t.variables, np.array(t.columns) - predictor.skip) for t in terms]
    if len(asked) > 1:
        asked.append((PROPORTIONAL, (), np.arange(x.shape[1])))
    if np.count_nonzero(shares) < 2 or len(times) < 2:
        return [Hypothesis(name, PROPORTIONAL, used, note=note("test-one-event-time")) for name, used, _ in asked]
    rank = (np.cumsum(shares) - shares / 2 - 0.5)[which]
    (level, information), (drift, shared) = hazards.scores(x / x.std(axis=0), np.ones(len(x)), rank)
    drift -= level @ np.linalg.lstsq(information, shared)[0]  # what estimating the coefficients takes up
    total, deviations = drift.sum(axis=0), variance.deviations(drift)
    covariance = deviations.T @ deviations
    return [Hypothesis(name, PROPORTIONAL, used, total[j], covariance[np.ix_(j, j)]) for name, used, j in asked]


def drift_warnings(hypotheses: list[Hypothesis], df: int) -> list[Finding]:
    """Warn of the terms whose own test of proportional hazards rejects, allowing for the number of terms."""
    own = [one for one in hypotheses if one.kind == PROPORTIONAL and one.variables]
    p_values = [tested([replace(one, df=df)])[0].get("p_value", 1) for one in own]
    found = [
        one.term[len(PROPORTIONAL) + 1 : -1] for one, p in zip(own, p_values, strict=True) if p * len(own) < _ALARM
    ]
    return [warning("hazards-not-proportional", found)] if found else []
