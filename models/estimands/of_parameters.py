"""Estimands that depend on a model's parameters as well as on the weighted rows, such as margins and survival."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..adjustment.fitted import Fitted
from ..estimates.arithmetic import applied, combined
from ..estimates.estimate import Draws, Estimate, where_known
from ..estimates.influence import Influence
from ..estimates.keys import Key, moved, summing_to_one
from ..estimates.noise import shared_noise, t_variances
from ..numerics.matrix_roots import matrix_root
from ..problem import Adjustment
from .estimand import without_rows


class Evaluated(NamedTuple):
    """An estimand at the parameters' centre, with its derivatives. The last axis of each array runs over quantities."""

    value: np.ndarray
    contributions: np.ndarray  # (rows, quantities) the derivative in each row's weight, times that weight
    gradient: np.ndarray  # (parameters, quantities)
    draws: Draws | None = None  # its value at every draw of the parameters; without them it is taken to be linear

    @classmethod
    def joined(cls, parts: Sequence["Evaluated"]) -> "Evaluated":
        value, contributions, gradient = map(np.hstack, zip(*(one[:3] for one in parts), strict=True))
        each = [one.draws for one in parts if one.draws]
        draws = Draws(*(np.concatenate(own, axis=-1) for own in zip(*each, strict=True))) if each else None
        return cls(value, contributions, gradient, draws)


def estimated(
    keys: Sequence[Key], found: Evaluated, weights: np.ndarray, fitted: Fitted | None, adjustment: Adjustment
) -> Estimate:
    """Make an estimate that has the error of the parameters and that of the rows.

    Without parameters it is a normal estimate.

    The value is the estimand at the parameters' centre, and the draws are centred on it. The mean of a curved
    function's draws would count the curvature twice, since the estimate already carries it. Only as far as priors
    decide the estimand does the posterior's own mean stand.
    """
    of_rows = Influence.of(found.contributions, adjustment.variance)
    random = found.contributions * np.sqrt(weights.mean() / np.abs(weights))[:, None]
    if fitted is None:
        return without_rows([adjustment.normal(keys, found.value, of_rows, Influence(random))])[0]
    slopes, noise, value = fitted.jacobian @ found.gradient, _noise(of_rows, random, adjustment), found.value
    # A posterior that was sampled as it is may be far from normal, and then only the draws show an estimand's spread.
    exact = fitted.limit is not None and fitted.limit.exact
    slopes = fitted.slopes(found.draws) if exact and found.draws else slopes
    influence = fitted.influence and fitted.influence @ slopes + of_rows
    if found.draws is None:
        errors = (
            (own - fitted.centre) @ found.gradient + extra for own, extra in zip(fitted.values, noise, strict=True)
        )
        draws = Draws(*(moved(keys, value, error, value) for error in errors))
        return fitted.annotated(adjustment.sampled(keys, draws, influence, value=value), slopes)
    flat = found.draws.projected.reshape(-1, len(keys))
    typical, mean = np.array([key.scale.centre(own) for key, own in zip(keys, flat.T, strict=True)]), flat.mean(axis=0)
    kept = np.ones(len(keys))
    if fitted.positions.projected is not fitted.positions.unadjusted and not (adjustment.paper or exact):
        kept = influence.variances("prior") / np.maximum(influence.variances(), 1e-300) if influence else 0 * kept
    recentring = (1 - kept) * (value - typical)
    each = zip(found.draws, noise, (0, recentring, recentring), strict=True)  # the unadjusted draws stay where they are
    draws = Draws(*(summing_to_one(keys, moved(keys, own, extra + shift, typical)) for own, extra, shift in each))
    value = summing_to_one(keys, value + kept * (mean - value)) if adjustment.applied else None
    return fitted.annotated(adjustment.sampled(keys, draws, influence, value=value), slopes)


def _noise(of_rows: Influence, random: np.ndarray, adjustment: Adjustment) -> Draws:
    """The rows' part of the error. The parameters' draws follow the same shared noise, so the two go together."""
    count, df = adjustment.drawing.total, adjustment.variance.df if adjustment.widen else np.inf
    noise = shared_noise(of_rows.shared, adjustment.seed, count)
    noise -= noise.mean(axis=0)
    rng = np.random.default_rng([adjustment.own_seed, 2])
    plain = rng.standard_normal(noise.shape) @ matrix_root(random.T @ random)
    versions = Draws(plain, noise, noise * np.sqrt(t_variances(count, df, adjustment.seed))[:, None])
    return versions.map(lambda flat: flat.reshape(*adjustment.shape, -1))


def compared(estimate: Estimate, pairs: np.ndarray, keys: Sequence[Key], *, ratio: bool = False) -> Estimate:
    """The difference or the ratio of each of `pairs`, (2, pairs): what a contrast of the same two would give."""
    tops, bottoms = (estimate[places] for places in pairs)
    found = applied(np.divide, tops, bottoms) if ratio else combined([(tops, 1.0), (bottoms, -1.0)])
    keys = tuple(key._replace(scale=own.scale) for key, own in zip(keys, found.keys, strict=True))
    reasons = {
        key.name: tuple(dict.fromkeys((*estimate.reasons.get(top, ()), *estimate.reasons.get(bottom, ()))))
        for key, top, bottom in zip(keys, tops.names, bottoms.names, strict=True)
    }
    found = replace(found, keys=keys, reasons={name: own for name, own in reasons.items() if own})
    if found.influence or tops.draws is None or bottoms.draws is None:
        return found
    change = tops.draws.projected - (found.value if ratio else 1) * bottoms.draws.projected
    se = change.std(axis=(0, 1), ddof=1) / (np.abs(bottoms.value) if ratio else 1)
    return replace(found, se=where_known(se, tops.se))
