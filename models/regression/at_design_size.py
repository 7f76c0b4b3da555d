"""Splines in a design whose effect is far from 1.

A penalty is a prior, so it must weigh against the design's precision and not against the number of rows. The model is
sampled again with weights that sum to the effective size, which is the magnitude adjustment of Ribatet, Cooley and
Davison (2012), and those draws are adjusted as usual.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...study import Sampler
from ..problem import Adjustment, Chains, Posterior
from ..sampling.diagnostics import convergence, verdict
from .effects.infinitesimal_jackknife import Jackknife

if TYPE_CHECKING:
    from .problem import Regression

ORDINARY = (0.7, 5.0)  # design effects at which the first draws serve
_LEAST_EFFECT = 1e-5  # a census is taken to be this precise
_FEWEST_ROWS = 30  # in effect


def at_design_size(problem: "Regression", chains: Chains[Any], adjustment: Adjustment) -> Posterior:
    """The posterior of any regression. Its unadjusted draws are always those of `chains`."""
    fitted = problem.adjusted(chains, adjustment)
    first, splines = problem.published(fitted, adjustment), all(term.kind == "spline" for term in problem.terms)
    wanted = adjustment.applied and adjustment.variance.df and not adjustment.paper
    if not (isinstance(fitted, Jackknife) and splines and wanted):
        return first
    effect = _design_effect(problem, fitted, adjustment)
    if ORDINARY[0] < effect < ORDINARY[1]:
        return first
    effect = np.clip(effect, _LEAST_EFFECT, max(len(problem.weights) / _FEWEST_ROWS, 1))
    resized, (count, length, _) = replace(problem, weights=problem.weights / effect), chains.positions.shape
    again = resized.sample(Sampler(chains=count, draws=length, seed=adjustment.own_seed), len(chains.state.weights))
    names = [scalar.name for scalar in problem.scalars]
    if verdict(names, convergence(again.positions[..., : len(names)]), again.divergences, count * length)[0]:
        warning = (
            f"The design effect is about {effect:.2g}, and sampling at that precision failed. So the curve is "
            "smoothed, and its intervals are floored, as for a simple random sample. Use rcs() in place of s()."
        )
        return replace(first, warnings=[*first.warnings, warning])
    second = problem.published(resized.adjusted(again, adjustment), adjustment)
    return replace(
        second,
        quantities=_as_first_sampled(second.quantities, first.quantities),
        curves=_as_first_sampled(second.curves, first.curves),
        notes=[*second.notes, f"The splines are smoothed for a design effect of {effect:.2g}."],
    )


def _design_effect(problem: "Regression", fitted: Jackknife, adjustment: Adjustment) -> float:
    """Of the coefficients on average, allowing for the share of each that its prior holds."""
    own = [j for j, scalar in enumerate(problem.scalars) if scalar.kind == "coefficient"]
    design = (adjustment.variance.deviations(fitted.influence[:, own]) ** 2).sum(axis=0)
    sampled = fitted.positions.unadjusted[..., own].var(axis=(0, 1))
    return float((design / sampled).sum() / max((1 - fitted.prior_share[own]).sum(), 1e-9))


def _as_first_sampled(second: list[Any], first: list[Any]) -> list[Any]:
    """Quantities or curves."""

    def key(part: Any) -> Any:
        return tuple(getattr(part, "names", ())), getattr(part, "name", None)

    sampled = {key(part): part.draws.unadjusted for part in first if getattr(part, "adjusted", True)}
    return [
        replace(part, draws=part.draws._replace(unadjusted=sampled.get(key(part), part.draws.unadjusted)))
        for part in second
    ]
