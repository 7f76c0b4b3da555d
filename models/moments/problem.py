"""A model defined by moment conditions, from its estimate to its published draws."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ...findings import Finding, warning
from ...study import Sampler
from ..adjustment.fitted import key_of
from ..adjustment.sandwich import sandwich
from ..estimates.estimate import Draws
from ..numerics.compilation import on_device
from ..numerics.padding import pad
from ..numerics.threads import on_threads
from ..priors.parameters import Scalar, Space, started_at
from ..problem import AS_SAMPLED, About, Adjustment, Chains, Posterior, Problem
from ..regression.margins.averages import margin_estimates
from ..regression.problem import Regression
from ..sampling.densities import Target, target_derivatives
from ..sampling.from_mode import AtMode
from ..sampling.mode import Mode, find_mode
from ..sampling.nuts import Whitening
from ..sampling.surface import Traced
from .betel import sample_betel
from .conditions import Conditions, DoublyRobust, Moments, Quantile
from .etbb import BATCH, probabilities, sample_etbb
from .functionals import Functional, Linear, estimate_of
from .quantile_regression import quantile_coefficients
from .solution import Solution, solve

FEW_ROWS_EACH = 10
FAR_FROM_ESTIMATE = 3.0
LEAST_PROPENSITY = 0.01


@dataclass(frozen=True)
class MomentModel:
    """A model's moment conditions, with its parameters and what is known of it before sampling."""

    method: Finding  # what the conditions are
    moments: Moments
    scalars: list[Scalar]
    root: np.ndarray  # a guess at the covariance root
    smooth: bool | None  # None where it is to be found out
    about: About
    regression: Regression | None = None  # for means and margins on the response's scale
    linear: Linear | None = None


class _State(NamedTuple):
    estimate: Solution
    limit: AtMode
    functionals: list[np.ndarray]


@dataclass(frozen=True)
class MomentProblem(Problem):
    """BETEL or, with `bootstrap`, ETBB."""

    about: About
    model: MomentModel
    weights: np.ndarray
    bootstrap: bool
    functionals: list[Functional]

    @property
    def rows(self) -> int:
        return len(self.weights)

    def estimate(self, padded_rows: int) -> Solution:
        model = self.model
        conditions = Conditions.of(model.moments, self.weights, len(model.scalars), padded_rows)
        start = np.array([scalar.start for scalar in model.scalars])
        if isinstance(moments := conditions.moments, Quantile):
            weights = pad(self.weights, padded_rows, zeros=True)[None]
            start = quantile_coefficients(moments.x, moments.y, moments.level[0], weights)[0]
        return solve(conditions, start, model.root, model.smooth)

    def sample(self, settings: Sampler, padded_rows: int) -> Chains[_State]:
        estimate, space = self.estimate(padded_rows), Space.of(self.model.scalars)
        limit = on_device(Target(space, estimate.limit(), estimate.conditions.present))
        scalars = started_at(self.model.scalars, estimate.values)
        safe, root = space.start(scalars, estimate.root)
        mode = find_mode(partial(target_derivatives, limit), safe, root)
        mode = mode if mode.found else Mode(safe, root, False)
        whitening = Whitening(mode.position, mode.root, np.empty(0))
        chains = (sample_etbb if self.bootstrap else sample_betel)(estimate, space, whitening, safe, settings)
        functionals = self._functionals(estimate.conditions, space.constrain(chains.positions), chains.state)
        return chains.carrying(_State(estimate, AtMode(limit, Traced(limit), mode), functionals))

    def _functionals(self, conditions: Conditions, values: np.ndarray, noise: np.ndarray | None) -> list[np.ndarray]:
        if not self.functionals:
            return []
        count = values[..., 0].size
        batches = -(-count // BATCH)
        padded_values, padded_noise = (np.resize(a, (batches, BATCH, a.shape[-1])) for a in (values, np.asarray(noise)))

        def batch(b: int) -> list[np.ndarray]:
            masses = probabilities(conditions, padded_values[b], padded_noise[b]) * conditions.weights
            return [f.draw(masses / masses.sum(axis=1, keepdims=True), padded_values[b]) for f in self.functionals]

        parts = zip(*on_threads(batch, batches), strict=True)
        return [np.concatenate(part)[:count].reshape(*values.shape[:2], -1) for part in parts]

    def posterior(self, chains: Chains[_State], adjustment: Adjustment) -> Posterior:
        state, scalars, simple = chains.state, self.model.scalars, adjustment.variance.simple
        adjustment = replace(adjustment, widen=False) if simple else adjustment
        limit = chains.carrying(state.limit)
        fitted = sandwich(limit, scalars, np.arange(self.rows), np.ones(self.rows), adjustment)
        if simple:
            positions, values = (Draws.as_sampled(own.unadjusted) for own in (fitted.positions, fitted.values))
            # The draws of any second run are not published, so its diagnostics do not count.
            kept = [one for one in fitted.warnings if one.code != "in-second-run"]
            fitted = replace(fitted, positions=positions, values=values, influence=None, limit=None, warnings=kept)
        estimates = [fitted.estimate([*map(key_of, scalars)], fitted.values, adjustment)]
        if (regression := self.model.regression) is not None:
            for asked in regression.response_scale:
                estimates += margin_estimates(
                    regression.model, regression.frame, self.weights, asked, fitted, adjustment
                )
        mean = fitted.values.unadjusted.mean(axis=(0, 1))
        for functional, draws in zip(self.functionals, state.functionals, strict=True):
            estimates.append(estimate_of(functional, draws, self.weights, mean, adjustment))
        warnings = [*self._doubts(state.estimate, mean), *fitted.warnings]
        return Posterior(estimates, warnings=warnings, adjustment=AS_SAMPLED if simple else None)

    def _doubts(self, estimate: Solution, mean: np.ndarray) -> list[Finding]:
        doubts = []
        if self.rows < FEW_ROWS_EACH * len(mean):
            doubts.append(warning("few-rows-for-moments", rows=self.rows, count=len(mean), limit=FEW_ROWS_EACH))
        if isinstance(moments := self.model.moments, DoublyRobust):
            chances = expit(moments.propensity.predictor(estimate.values[1 : 1 + len(moments.propensity.x)]))
            if rows := np.count_nonzero(chances < LEAST_PROPENSITY):
                doubts.append(warning("small-propensity", rows=rows, limit=LEAST_PROPENSITY))
        distances = np.abs(mean - estimate.values) / np.linalg.norm(estimate.root, axis=1)
        if distances[j := int(distances.argmax())] > FAR_FROM_ESTIMATE:
            name = self.model.scalars[j].name
            doubts.append(warning("far-from-solution", name, distance=distances[j], solution=estimate.values[j]))
        return doubts
