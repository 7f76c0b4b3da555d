"""Where a stated value lies in an estimate's posterior: the probability of being above it, and its p-value."""

import numpy as np
from scipy.special import stdtr, stdtrit

from .draws import bounded_draws, limits_of
from .estimate import Estimate


def chance_above_zero(estimate: Estimate) -> np.ndarray:
    """The posterior probability that an estimate of one quantity is above zero."""
    if not estimate.normal or not estimate.se[0] > 0:
        return (bounded_draws(estimate).widened > 0).mean(axis=(0, 1))
    return stdtr(estimate.tails, -estimate.keys[0].scale.distance(estimate.value, 0, estimate.se) / estimate.se)


def p_values(estimate: Estimate, against: float | np.ndarray, level: float) -> np.ndarray:
    """Two-sided p-values, from a t on each quantity's own scale.

    A p-value is under 1 - `level` exactly when the interval misses the stated value.

    An interval may be wider than the t's, or skewed, as with few events. So the distance to the stated value is
    stretched as that to the limit on its side is: in full from the limit outwards, and less towards the estimate.
    """
    limits, found = limits_of(estimate, level), np.full(len(estimate.keys), np.nan)
    for j, target in enumerate(np.broadcast_to(against, len(found))):
        value, se, df = estimate.value[[j]], estimate.se[[j]], estimate.tails[j]
        limit = limits[2 if target > value[0] else 0, j]
        gap, reach = (abs(estimate.keys[j].scale.distance(value, end, se)[0]) for end in (target, limit))
        if np.isinf(reach):  # the interval stops at a bound
            gap, reach = abs(target - value[0]), abs(limit - value[0])
        if not (reach > 0 and se[0] >= 0 and np.isfinite(target)):
            continue
        usual = stdtrit(df, (1 + level) / 2)
        stretch = reach / (usual * se[0]) if se[0] else 1.0
        # A large stretch is taken in full, so that the p-value still falls as the stated value moves away.
        eased = stretch ** max(1 - gap / reach, 0) if 0.5 < stretch < 2 else 1.0
        found[j] = 2 * stdtr(df, -usual * gap / reach * eased)
    return found
