"""Splines in a design whose effect is far from 1.

A penalty is a prior, so it must weigh against the design's precision and not against the number of rows. The model is
sampled again with weights that sum to the effective size, which is the magnitude adjustment of Ribatet, Cooley and
Davison (2012), and those draws are adjusted as usual.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...adjustment.fitted import Fitted
from ...estimates.estimate import Estimate
from ...priors.parameters import Scalar
from ...problem import Adjustment, Chains, Posterior
from ...sampling.diagnostics import convergence, verdict

ORDINARY = (0.7, 5.0)  # design effects at which the first draws serve
_LEAST_EFFECT = 1e-5  # a census is taken to be this precise
_FEWEST_ROWS = 30  # in effect


def design_effect(fitted: Fitted, scalars: Sequence[Scalar], adjustment: Adjustment) -> float | None:
    """The average design effect of the coefficients, allowing for their priors' shares.

    It is None where the first draws are good enough.
    """
    if not (adjustment.applied and adjustment.variance.df) or adjustment.paper:
        return None
    own = [j for j, scalar in enumerate(scalars) if scalar.kind == "coefficient"]
    design = (adjustment.variance.deviations(fitted.scores[:, own]) ** 2).sum(axis=0)
    sampled = fitted.positions.unadjusted[..., own].var(axis=(0, 1))
    effect = (design / sampled).sum() / max((1 - fitted.prior_share[own]).sum(), 1e-9)
    if ORDINARY[0] < effect < ORDINARY[1]:
        return None
    return float(np.clip(effect, _LEAST_EFFECT, max(len(fitted.scores) / _FEWEST_ROWS, 1)))


def converged(chains: Chains[Any], scalars: Sequence[Scalar]) -> bool:
    names, (count, length, _) = [scalar.name for scalar in scalars], chains.positions.shape
    return not verdict(names, convergence(chains.positions[..., : len(names)]), chains.divergences, count * length)[0]


def as_first_sampled(second: Posterior, first: Posterior) -> Posterior:
    """The second posterior, with the unadjusted draws of the first."""
    parts = [*first.estimates, *(curve.heights for curve in first.curves)]
    sampled = {one.keys: one.draws.unadjusted for one in parts if one.draws and one.adjusted}

    def restored(one: Estimate) -> Estimate:
        if not (one.draws and one.keys in sampled):
            return one
        return replace(one, draws=one.draws._replace(unadjusted=sampled[one.keys]))

    curves = [replace(curve, heights=restored(curve.heights)) for curve in second.curves]
    return replace(second, estimates=[*map(restored, second.estimates)], curves=curves)
