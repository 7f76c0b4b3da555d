"""A problem whose priors are checked too: by what they predict, and by how much the estimates depend on them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...errors import InputError
from ...findings import method
from ...study import Analysis, Sampler
from ..areas.poststratified import Poststratified
from ..estimates.keys import Key
from ..problem import About, Adjustment, Chains, Posterior, Problem
from ..regression.own.model import CustomProblem
from ..regression.priors.predictive import DRAWS, check_predictive, prior_predictive
from ..regression.priors.sensitivity import prior_sensitivity, widened
from ..regression.problem import Regression


def with_prior_checks(
    problem: Regression | CustomProblem, analysis: Analysis
) -> "Regression | CustomProblem | PriorChecked":
    if not (analysis.prior_predictive or analysis.prior_sensitivity):
        return problem
    methods = []
    if analysis.prior_predictive:
        if isinstance(problem, CustomProblem):
            raise InputError("`prior_predictive` cannot draw from a model of your own. Use `prior_sensitivity`.")
        check_predictive(problem)
        methods.append(method("prior-predictive", draws=DRAWS))
    if widths := tuple(sorted(set(analysis.prior_sensitivity) - {1.0})):
        methods.append(method("prior-sensitivity", widths=widths))
    about = replace(problem.about, methods=(*problem.about.methods, *methods))
    return PriorChecked(about, problem, analysis.prior_predictive, widths)


def _widened(problem: Any, factor: float) -> Any:
    problem = replace(problem, scalars=widened(problem.scalars, factor))
    return replace(problem, inner=_widened(problem.inner, factor)) if isinstance(problem, Poststratified) else problem


@dataclass(frozen=True)
class PriorChecked(Problem):
    about: About
    inner: Regression | CustomProblem
    predictive: bool
    widths: tuple[float, ...]

    def sample(self, settings: Sampler, padded_rows: int) -> Chains[Any]:
        chains = self.inner.sample(settings, padded_rows)
        return chains.carrying((chains.state, padded_rows))

    def posterior(self, chains: Chains[Any], adjustment: Adjustment) -> Posterior:
        state, padded_rows = chains.state
        posterior, found = self.inner.posterior(chains.carrying(state), adjustment), {}
        if self.predictive and isinstance(self.inner, Regression):
            found["prior_predictive"] = prior_predictive(self.inner, adjustment)
        if self.widths:
            others = {width: _widened(self.inner, width) for width in self.widths}
            found["prior_sensitivity"] = prior_sensitivity(posterior, others, padded_rows, adjustment)
        return replace(
            posterior,
            tables={**posterior.tables, **{name: table for name, (table, _) in found.items()}},
            warnings=[*posterior.warnings, *(one for _, warnings in found.values() for one in warnings)],
        )

    def moves(self, chains: Chains[Any], adjustment: Adjustment, factors: np.ndarray) -> Mapping[str, np.ndarray]:
        return self.inner.moves(chains.carrying(chains.state[0]), adjustment, factors)

    def outline(self) -> tuple[list[Key], bool]:
        return self.inner.outline()

    def beside(self, widest: int) -> Self:
        return replace(self, inner=self.inner.beside(widest))

    @property
    def widest(self) -> int:
        return getattr(self.inner, "widest", 0)

    @property
    def rows(self) -> int:
        return self.inner.rows

    @property
    def has_leverage(self) -> bool:
        return self.inner.has_leverage

    @property
    def has_groups(self) -> bool:
        return self.inner.has_groups

    @property
    def takes_negative_weights(self) -> bool:
        return self.inner.takes_negative_weights

    @property
    def comparison(self) -> Mapping[str, Any]:
        return self.inner.comparison
