"""Rank-normalised R-hat and effective sample sizes (Vehtari and others, 2021), and the verdict on a fit.

These equal ArviZ's, which the tests check. They are written out here because ArviZ takes one parameter at a time
and is slow to import: for a mixed model it cost more than the sampling.
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri

from ...findings import Finding, problem, warning

FAILING_RHAT, DOUBTFUL_RHAT = 1.05, 1.01
FAILING_ESS, DOUBTFUL_ESS = 100, 400
FAILING_DIVERGENCES = 0.01


def effective_size(draws: np.ndarray) -> np.ndarray:
    """The effective sample size for the mean of each quantity in `draws`, (chains, draws, quantities)."""
    return _ess(_split(draws))


def convergence(draws: np.ndarray) -> np.ndarray:
    """R-hat, bulk ESS and tail ESS of each quantity, (3, quantities). Chains that never move get an ESS of 1."""
    blocks = range(0, draws.shape[-1], 64)  # small enough to stay in the processor's cache
    return np.hstack([_convergence(_split(draws[..., start : start + 64])) for start in blocks])


def _convergence(halves: np.ndarray) -> np.ndarray:
    flat = halves.reshape(len(halves), -1)
    low, median, high = np.quantile(flat, [0.05, 0.5, 0.95], axis=1)[..., None, None]
    normal = _normal_scores(halves)
    rhat = np.fmax(plain_rhat(normal), plain_rhat(_normal_scores(np.abs(halves - median))))
    tail = np.minimum(_ess((halves <= low).astype(float)), _ess((halves <= high).astype(float)))
    stuck = np.ptp(flat, axis=1) == 0
    return np.stack([rhat, np.where(stuck, 1.0, _ess(normal)), np.where(stuck, 1.0, tail)])


def _split(draws: np.ndarray) -> np.ndarray:
    """Each chain as two, in the shape (quantities, chains, draws)."""
    half = draws.shape[1] // 2
    return np.ascontiguousarray(np.concatenate([draws[:, :half], draws[:, -half:]]).transpose(2, 0, 1))


def _normal_scores(halves: np.ndarray) -> np.ndarray:
    """Replace each draw by the normal quantile of its rank; ties share their mean rank."""
    flat = halves.reshape(len(halves), -1)
    size = flat.shape[1]
    order = np.argsort(flat, axis=1)
    rises = np.diff(np.take_along_axis(flat, order, axis=1), axis=1) != 0
    edge, index = np.ones((len(flat), 1), dtype=bool), np.arange(size, dtype=np.int32)
    first = np.maximum.accumulate(np.where(np.hstack([edge, rises]), index, 0), axis=1)
    last = np.minimum.accumulate(np.where(np.hstack([rises, edge]), index, size)[:, ::-1], axis=1)[:, ::-1]
    by_doubled_rank = ndtri((np.arange(2 * size - 1) / 2 + 1 - 3 / 8) / (size + 1 / 4))
    scores = np.empty_like(flat)
    np.put_along_axis(scores, order, by_doubled_rank[first + last], axis=1)
    return scores.reshape(halves.shape)


def plain_rhat(halves: np.ndarray) -> np.ndarray:
    """Gelman and Rubin's R-hat of draws in the shape (quantities, chains, draws), which it neither splits nor ranks."""
    length = halves.shape[2]
    between, within = halves.mean(axis=2).var(axis=1, ddof=1), halves.var(axis=2, ddof=1).mean(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(between / within + (length - 1) / length)


def _ess(halves: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence estimator, over all chains."""
    _, chains, length = halves.shape
    means = halves.mean(axis=2)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = np.asarray(fft.rfft(halves - means[..., None], padded))
    power = (np.real(spectrum) ** 2 + np.imag(spectrum) ** 2).mean(axis=1)
    covariance = np.asarray(fft.irfft(power, padded))[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    pooled = covariance[:, :1] + means.var(axis=1, ddof=1)[:, None]
    correlation = 1 - (within - covariance) / np.where(pooled > 0, pooled, np.nan)
    correlation[:, 0] = 1
    count = max((length - 1) // 2, 1)
    evens = correlation[:, : 2 * count : 2]
    pairs = evens + correlation[:, 1 : 2 * count : 2]
    kept = np.logical_and.accumulate(pairs > 0, axis=1)
    kept[:, -1] = False
    following = evens[np.arange(len(evens)), kept.sum(axis=1)]
    time = -1 + 2 * np.where(kept, np.minimum.accumulate(pairs, axis=1), 0).sum(axis=1) + np.maximum(following, 0)
    total = chains * length
    return np.where(pooled[:, 0] > 0, total / np.maximum(time, 1 / np.log10(total)), total)


def verdict(
    names: list[str], statistics: np.ndarray, divergences: int, draws: int, many: np.ndarray | bool = False
) -> tuple[list[Finding], list[Finding]]:
    """Why the draws cannot be published, and lesser doubts. `statistics` comes from `convergence`.

    `many` marks quantities such as group effects. R-hat squared, less 1, is about chi-square(7) / ESS, so the largest
    of hundreds passes 1.01 by chance: their limit for a doubt grows with their number.
    """
    rhat, ess = np.nan_to_num(statistics[0], nan=np.inf), np.nan_to_num(statistics[1:].min(axis=0))
    found: list[Finding] = []

    def worst(chosen: np.ndarray, badness: np.ndarray) -> list[str]:
        return [names[j] for j in np.argsort(-badness) if chosen[j]]

    by_chance = 1 + 4 * (1 + np.log(max(np.sum(many), 1))) / np.fmax(statistics[1], 1)
    doubtful = rhat > np.where(many, np.clip(by_chance, DOUBTFUL_RHAT, FAILING_RHAT), DOUBTFUL_RHAT)
    if doubtful.any():
        finding, limit = (problem, FAILING_RHAT) if rhat.max() > FAILING_RHAT else (warning, DOUBTFUL_RHAT)
        found.append(finding("chains-disagree", worst(doubtful & (rhat > limit), rhat), rhat=rhat.max(), limit=limit))
    if ess.min() < DOUBTFUL_ESS:
        finding, limit = (problem, FAILING_ESS) if ess.min() < FAILING_ESS else (warning, DOUBTFUL_ESS)
        found.append(finding("few-effective-draws", worst(ess < limit, -ess), ess=ess.min(), limit=limit))
    if divergences:
        finding = problem if divergences > FAILING_DIVERGENCES * draws else warning
        found.append(finding("divergences", divergences=divergences, draws=draws))
    return [one for one in found if one.severity == "problem"], [one for one in found if one.severity == "warning"]
