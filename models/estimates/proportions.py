"""Proportions with few events: their intervals, and the NCHS Data Presentation Standards for Proportions.

The standards (Parker and others 2017) send some of these cases for review and suppress others. Here all are flagged.
"""

import zlib
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import betaincinv, ndtr, ndtri, stdtrit

from ...findings import Finding, warning
from .estimate import Estimate

FEW_EVENTS = 10
LEAST_EFFECTIVE_N = 30
WIDE, NARROW, RELATIVELY_WIDE = 0.30, 0.05, 1.30
LEAST_DF = 8
_GRID = np.linspace(-5, 5, 81)  # normal scores at which a beta's quantiles are taken
_EXACT = 1e-9  # a standard error of a log odds, below which a proportion is known


def counts(
    weights: np.ndarray, events: np.ndarray | float, unsampled: float, trials: np.ndarray | float = 1.0
) -> np.ndarray:
    """Make `Estimate.events`, whose rows are the trials, the events, Kish's effective trials and the unsampled share.

    Without an effective number, which a caller may set to NaN, a proportion keeps the interval of its own draws.
    """
    trials = np.broadcast_to(trials, len(weights))
    kish = float(weights @ trials) ** 2 / max(float(weights**2 @ trials), 1e-300)
    return np.array(np.broadcast_arrays(trials.sum(), np.atleast_1d(events), kish, unsampled), dtype=float)


def merged_counts(levels: Sequence[np.ndarray]) -> np.ndarray | None:
    """The `counts` of several levels of one variable taken together.

    If they hold every row, their share is 1 and has no interval.
    """
    if not levels:
        return None
    (rows, _, kish, unsampled), events = levels[0], np.sum([own[1] for own in levels], axis=0)
    return np.array([rows, events, np.where(events < rows, kish, np.nan), unsampled])


def few_psus_factor(rows: np.ndarray | float, df: np.ndarray | float) -> np.ndarray:
    """By how much few degrees of freedom shrink an effective sample size."""
    return np.minimum((stdtrit(np.maximum(rows - 1, 1), 0.975) / stdtrit(df, 0.975)) ** 2, 1.0)


def rarer_count(estimate: Estimate) -> np.ndarray:
    """The number of events or of non-events, whichever is smaller.

    It is infinite for a quantity that is not a proportion, or that has no interval.
    """
    if estimate.events is None:
        return np.full(len(estimate.keys), np.inf)
    rows, events, kish, _ = estimate.events
    return np.where((rows > 0) & (kish > 0) & (estimate.df > 0), np.minimum(events, rows - events), np.inf)


def jeffreys(estimate: Estimate, widened: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The shapes of Jeffreys's beta posterior at Korn and Graubard's effective sample size.

    A design-based standard error says little when a handful of rows make it, and nothing when none do. So the
    effective size is at most the number of rows, and without events it is Kish's.
    """
    assert estimate.events is not None
    (rows, events, kish, unsampled), (low, width) = estimate.events, _low_and_width(estimate)
    mixed, unsampled = (events > 0) & (events < rows), np.maximum(unsampled, 1e-12)
    with np.errstate(all="ignore"):
        share, se = np.where(mixed, np.clip((estimate.value - low) / width, 0, 1), events / rows), estimate.se / width
        size = np.where(mixed, np.fmin(share * (1 - share) / se**2, rows / unsampled), kish / unsampled)
        size = size * (few_psus_factor(rows, estimate.tails) if widened else 1.0)
    return size * share + 0.5, size * (1 - share) + 0.5


def with_few_events(estimate: Estimate, limits: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Replace `limits`, (chances, quantities), with Jeffreys's where events are few.

    The new limits always hold the estimate.
    """
    if estimate.events is None:
        return limits
    fewer, (low, width) = rarer_count(estimate), _low_and_width(estimate)
    share = (estimate.value - low) / width
    known = (fewer > 0) & (estimate.se < _EXACT * width * share * (1 - share))  # as when calibration fixes it
    few = (fewer < FEW_EVENTS) & ~known & ((fewer > 0) | estimate.normal)
    if not few.any():
        return limits
    found, value = limits.copy(), estimate.value[few]
    own = low[few] + width[few] * betaincinv(*(shape[few] for shape in jeffreys(estimate)), chances[:, None])
    found[:, few] = np.where(chances[:, None] < 0.5, np.minimum(own, value), np.maximum(own, value))
    return found


def without_events(estimate: Estimate, place: int | np.intp, widened: bool = True) -> np.ndarray:
    """Draw one proportion from Jeffreys's posterior.

    Without events it has no covariance with other estimates, so its draws are independent of theirs.
    """
    drawing, (low, width) = estimate.drawing, _low_and_width(estimate)
    rng = np.random.default_rng([drawing.own_seed, zlib.crc32(estimate.keys[place].name.encode())])
    scores = rng.permutation(ndtri((np.arange(drawing.total) + 0.5) / drawing.total))
    first, second = (shape[place] for shape in jeffreys(estimate, widened))
    small = betaincinv(min(first, second), max(first, second), ndtr(_GRID))
    draws = np.exp(np.interp(scores, _GRID, np.log(np.maximum(small, 1e-300))))
    return (low[place] + width[place] * (draws if first <= second else 1 - draws)).reshape(drawing[:2])


def _low_and_width(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    low = np.array([key.scale.low for key in estimate.keys], dtype=float)
    high = np.array([key.scale.high for key in estimate.keys], dtype=float)
    return low, high - low


def korn_graubard(estimate: np.ndarray, effective: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Clopper and Pearson's 95% interval at an effective sample size (Korn and Graubard 1998)."""
    events, others = estimate * effective, (1 - estimate) * effective
    low = np.where(events == 0, 0.0, betaincinv(events, others + 1, 0.025))
    return low, np.where(others == 0, 1.0, betaincinv(events + 1, others, 0.975))


def failed_standards(
    estimate: np.ndarray, se: np.ndarray, df: np.ndarray, rows: np.ndarray, events: np.ndarray
) -> list[tuple[Finding, ...]]:
    """The standards that each proportion fails. `se` is NaN where the design has no degrees of freedom."""
    mixed = (events > 0) & (events < rows)
    with np.errstate(all="ignore"):
        estimate = np.where(mixed | (rows == 0), np.clip(estimate, 0, 1), events / rows)
        effective = np.where(mixed & (se > 0), estimate * (1 - estimate) / se**2, rows)
        low, high = korn_graubard(estimate, np.minimum(rows, effective * few_psus_factor(rows, df)))
    width = np.where(df > 0, high - low, np.nan)
    middling = (width > NARROW) & (width < WIDE)
    rules = (
        ("small-effective-n", LEAST_EFFECTIVE_N, np.minimum(rows, effective) < LEAST_EFFECTIVE_N),
        ("wide-interval", WIDE, width >= WIDE),
        ("relatively-wide-interval", RELATIVELY_WIDE, middling & (width > RELATIVELY_WIDE * estimate)),
        ("wide-for-complement", RELATIVELY_WIDE, middling & (width > RELATIVELY_WIDE * (1 - estimate))),
        ("few-df", LEAST_DF, df < LEAST_DF),
        ("no-events", 0, events == 0),
        ("only-events", 0, (events == rows) & (rows > 0)),
    )
    return reasons_of({warning(code, limit=limit, standard="NCHS"): failed for code, limit, failed in rules})


def reasons_of(masks: Mapping[Finding, np.ndarray]) -> list[tuple[Finding, ...]]:
    """For each place, the findings whose masks hold there."""
    patterns = np.stack(list(masks.values()), axis=1) @ (1 << np.arange(len(masks)))
    found = {own: tuple(why for bit, why in enumerate(masks) if own >> bit & 1) for own in set(patterns.tolist())}
    return [found[own] for own in patterns.tolist()]
