"""The draws and the intervals of an estimate."""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from .estimate import Draws, Estimate
from .influence import Influence
from .keys import LINEAR, moved
from .noise import shared_noise, t_variances
from .proportions import rarer_count, with_few_events, without_events

# The links of estimates that are sums of the data. Their intervals are made on these scales, but their draws are
# made on the linear scale, so that the draws of parts add up to those of the whole.
ADDITIVE = ("linear", "positive", "logit")


def errors_of(estimates: Sequence[Estimate]) -> list[Draws]:
    """Draw the errors, which are centred on zero, of some normal estimates of one run.

    They are drawn together because the shared noise is a large matrix.
    """
    if not estimates:
        return []
    drawing, found = estimates[0].drawing, []
    shared = Influence.joined([Influence(one.influence.shared) for one in estimates if one.influence]).shared
    noise = shared_noise(shared, drawing.seed, drawing.total)
    noise -= noise.mean(axis=0)
    for one, own in zip(estimates, np.hsplit(noise, np.cumsum([len(one.keys) for one in estimates])), strict=False):
        assert one.influence and one.unadjusted
        spread, random = np.linalg.norm(one.influence.shared, axis=0), np.sqrt(one.unadjusted.variances())
        stretch = np.full((drawing.total, len(one.keys)), np.nan)
        for df in set(one.tails[one.df > 0]):
            chosen = (one.tails == df) & (one.df > 0)
            stretch[:, chosen] = np.sqrt(t_variances(drawing.total, df, drawing.seed))[:, None]
        ratio = np.divide(random, spread, out=np.zeros_like(spread), where=spread > 1e-9 * random)
        found.append(Draws(own * ratio, own, own * stretch).map(lambda flat: flat.reshape(*drawing[:2], -1)))
    return found


def draws_of(estimates: Sequence[Estimate], *, empty_cells: bool = True) -> list[Draws]:
    """The draws to publish. `empty_cells` gives a proportion without events draws of its own."""
    errors, found = iter(errors_of([one for one in estimates if one.draws is None])), []
    for one in estimates:
        if one.draws is not None:
            found.append(one.draws)
            continue
        keys = [key._replace(scale=LINEAR) if key.scale.link in ADDITIVE else key for key in one.keys]
        draws = next(errors).map(lambda error, one=one, keys=keys: moved(keys, one.value, error, one.value))
        found.append(with_empty_cells(one, draws) if empty_cells else draws)
    return found


def with_empty_cells(estimate: Estimate, draws: Draws, *, shares: bool = False) -> Draws:
    """Give Jeffreys's draws, in place, to each proportion that has no events or only events.

    A level of a variable gets them only if `shares` is true. Otherwise it stays put, and the levels still sum to 1.
    """
    for j in np.flatnonzero(rarer_count(estimate) == 0):
        if shares or estimate.keys[j].whole is None:
            draws.projected[..., j], draws.widened[..., j] = (without_events(estimate, j, t) for t in (False, True))
    return draws


def bounded_draws(estimate: Estimate) -> Draws:
    """Draws that keep to the estimate's bounds, for a function of it that is not linear, such as a ratio."""
    if estimate.draws is not None:
        return estimate.draws
    keys = [key._replace(scale=key.scale._replace(link="log")) if key.scale.one_sided else key for key in estimate.keys]
    draws = errors_of([estimate])[0].map(lambda error: moved(keys, estimate.value, error, estimate.value))
    return with_empty_cells(estimate, draws, shares=True)


def limits_of(estimate: Estimate, level: float, *, unadjusted: bool = False) -> np.ndarray:
    """The lower limits, the medians and the upper limits, (3, quantities)."""
    chances = np.array([(1 - level) / 2, 0.5, (1 + level) / 2])
    if estimate.draws and not estimate.normal:
        draws = estimate.draws.unadjusted if unadjusted else estimate.draws.widened
        found = np.quantile(np.sort(by_quantity(draws), axis=1), chances, axis=1)  # sorting is the quicker
    else:
        assert estimate.unadjusted
        se, df = (np.sqrt(estimate.unadjusted.variances()), np.inf) if unadjusted else (estimate.se, estimate.tails)
        reach = np.outer([-1, 0, 1], stdtrit(df, chances[2]) * se)
        found = moved(estimate.keys, estimate.value, reach, estimate.value, se)
    if estimate.adjusted and not unadjusted:
        found[::2] = with_few_events(estimate, found[::2], chances[::2])
    return found


def by_quantity(draws: np.ndarray) -> np.ndarray:
    """Rearrange draws to have one row for each quantity."""
    return np.ascontiguousarray(draws.reshape(-1, draws.shape[-1]).T)
