"""Honest draws for a proportion that has few events, or none."""

import numpy as np
from scipy.special import betaincinv, expit, logit, ndtr, ndtri

from ..problem import Adjustment, Draws
from .reliability import few_psus_factor

FEW_EVENTS = 10
_GRID = np.linspace(-5, 5, 81)  # normal scores at which a beta's quantiles are taken
_EXACT = 1e-9  # a standard error of a log odds, below which a proportion is known


def proportion_counts(weights: np.ndarray, events: np.ndarray, trials: np.ndarray | float = 1.0) -> list[float]:
    """The trials, the events, and Kish's effective number of trials."""
    trials = np.broadcast_to(trials, len(weights))
    return [trials.sum(), events.sum(), float(weights @ trials) ** 2 / max(float(weights**2 @ trials), 1e-300)]


def with_few_events(draws: Draws, counts: np.ndarray, adjustment: Adjustment, shares: int = 1) -> Draws:
    """Give such proportions Jeffreys's beta posterior at Korn and Graubard's effective sample size, in the same order.

    A design-based standard error says little when a handful of rows make it, and nothing when none do. So the
    effective size is at most the number of rows, and without events it is Kish's. `counts` has a row of
    `proportion_counts` for each quantity. Each run of `shares` quantities keeps its sum of 1.
    """
    rows, events, kish = counts.T
    few = (np.minimum(events, rows - events) < FEW_EVENTS) & (rows > 0)
    if not few.any() or not adjustment.variance.df:
        return draws
    projected, widened = (version.reshape(-1, len(rows)).copy() for version in draws[1:])
    unsampled = max(float(adjustment.variance.share[adjustment.variance.unit].mean()), 1e-12)
    scores = ndtri((np.arange(len(projected)) + 0.5) / len(projected))
    for j in np.flatnonzero(few):
        estimate, effective = events[j] / rows[j], kish[j] / unsampled
        if 0 < estimate < 1:
            odds = logit(np.clip(projected[:, j], 1e-300, 1 - 1e-16))
            if odds.std() < _EXACT:
                continue
            estimate = expit(odds.mean())
            effective = min(1 / (estimate * (1 - estimate) * odds.var()), rows[j] / unsampled)
        order = np.argsort(projected[:, j], kind="stable")
        for version, factor in ((projected, 1.0), (widened, few_psus_factor(rows[j], adjustment.variance.df))):
            size = effective * (factor if adjustment.widen else 1.0)
            quantiles = betaincinv(size * estimate + 0.5, size * (1 - estimate) + 0.5, ndtr(_GRID))
            version[order, j] = expit(np.interp(scores, _GRID, logit(np.clip(quantiles, 1e-300, 1 - 1e-16))))
    if shares > 1:
        projected, widened = (_summing_to_one(version, few, shares) for version in (projected, widened))
    return Draws(draws.unadjusted, projected.reshape(draws.projected.shape), widened.reshape(draws.widened.shape))


def _summing_to_one(draws: np.ndarray, few: np.ndarray, shares: int) -> np.ndarray:
    """The rare shares stay as they are, as far as they can, and the others make room."""
    draws = draws.reshape(len(draws), -1, shares)
    typical = draws.mean(axis=0)
    rare = few.reshape(-1, shares) & (typical < typical.max(axis=1, keepdims=True))
    left = np.maximum(1 - (draws * rare).sum(axis=2, keepdims=True), 1e-3)
    draws = np.where(rare, draws, draws * left / (draws * ~rare).sum(axis=2, keepdims=True))
    return (draws / draws.sum(axis=2, keepdims=True)).reshape(len(draws), -1)
