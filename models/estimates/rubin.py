"""Rubin's rules: pool estimates, draws and Wald tests over multiple imputations. The first axis is the imputation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, expit, logit, ndtr, stdtrit

_INFINITE_DF = 1e9
_GRID = ndtr(np.linspace(0.05, 3.75, 38))  # beyond it, as far as 1 draw in 10,000, the stretch stays as it is


class Pooled(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray
    share: np.ndarray  # of the variance, that lies between the imputations
    df: np.ndarray
    fmi: np.ndarray


def rubin(estimates: np.ndarray, variances: np.ndarray, df: np.ndarray | float) -> Pooled:
    """`df` are those of the complete data, or infinite. The pooled ones and `fmi` are Barnard and Rubin's (1999)."""
    count = len(estimates)
    within, between = variances.mean(axis=0), (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    total = within + between
    share = np.divide(between, total, out=np.zeros_like(total), where=total > 0)
    complete = np.minimum(df, _INFINITE_DF)
    observed = np.where(within > 0, _information(complete) * complete * (1 - share), _INFINITE_DF)  # else a census
    pooled_df = np.maximum(1 / (share**2 / (count - 1) + 1 / np.maximum(observed, 1e-9)), 1)
    fmi = np.clip(1 - (1 - share) * _information(pooled_df) / _information(complete), 0, 1)
    return Pooled(estimates.mean(axis=0), total, share, pooled_df, np.where(share > 0, fmi, 0))


def _information(df: np.ndarray | float) -> np.ndarray | float:
    return (df + 1) / (df + 3)


def pooled_draws(
    draws: np.ndarray, centres: np.ndarray, pooled: Pooled, own_df: np.ndarray, bounded: np.ndarray, seed: int
) -> np.ndarray:
    """One set of draws with Rubin's variance and tails, from m sets, (m, draws, p), that are t on `own_df`.

    Draw i is that of imputation i mod m about its own centre, plus noise with the covariance between imputations.
    Both depend only on i and the seed, so fits whose draws were joint stay so. A `bounded` quantity that would leave
    the range of all its draws, above 0 or within 0 and 1, is pooled on the log or logit scale.
    """
    tails = (np.minimum(own_df / np.maximum(1 - pooled.share, 1e-9), _INFINITE_DF), pooled.df)
    found = _stretched(mixed_draws(draws, centres, seed), centres.mean(axis=0), *tails)
    for j in np.flatnonzero(bounded & (draws >= 0).all(axis=(0, 1))):
        own, top = draws[:, :, j : j + 1], 1.0 if (draws[:, :, j] <= 1).all() else np.inf
        if found[:, j].min() < 0 or found[:, j].max() > top:
            there, back = _link(top)
            inside = own.min() > 0 and own.max() < top
            if inside:
                middles = np.median(there(own), axis=1)
                mixed = mixed_draws(there(own), middles, seed)
                found[:, j] = back(_stretched(mixed, middles.mean(axis=0), tails[0][[j]], tails[1][[j]]))[:, 0]
            found[:, j] = np.clip(found[:, j], 0, top)
    return found


def _link(top: float) -> tuple[Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray], np.ndarray]]:
    return (logit, expit) if top == 1 else (np.log, lambda values: np.exp(np.minimum(values, 300)))


def mixed_draws(draws: np.ndarray, centres: np.ndarray, seed: int) -> np.ndarray:
    """Draws with the mean of the centres, and the variance within imputations plus (1 + 1/m) times that between."""
    count, length, _ = draws.shape
    source = np.arange(length) % count
    noise = np.random.default_rng([seed, 14]).standard_normal((length, count))
    if length > count:  # exactly centred and uncorrelated, so that the noise adds no Monte Carlo error of its own
        noise = np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt(length - 1)
    mean = centres.mean(axis=0)
    between = noise @ (centres - mean) * np.sqrt((1 + 1 / count) / (count - 1))
    return mean + draws[source, np.arange(length)] - centres[source] + between


def _stretched(draws: np.ndarray, centre: np.ndarray, have: np.ndarray, want: np.ndarray) -> np.ndarray:
    """Turn a t on `have` degrees of freedom into one on `want`. The map is smooth, so correlations survive it."""
    before, after = (stdtrit(df[:, None], _GRID) for df in (have, want))
    scale = np.diff(np.quantile(draws, ndtr([-1, 1]), axis=0), axis=0)[0] / 2 / stdtrit(have, ndtr(1))
    found = draws.copy()
    for j in np.flatnonzero(scale > 0):
        deviation = draws[:, j] - centre[j]
        found[:, j] = centre[j] + deviation * np.interp(np.abs(deviation) / scale[j], before[j], after[j] / before[j])
    return found


def pooled_band(
    means: np.ndarray, lowers: np.ndarray, uppers: np.ndarray, df: float, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Rubin's interval from the imputations' own, which are on `df`. Each side is pooled apart, which keeps a skew."""
    tail, ends = (1 + level) / 2, []
    for sign, limits in ((-1, lowers), (1, uppers)):
        pooled = rubin(means, ((limits - means) / stdtrit(min(df, _INFINITE_DF), tail)) ** 2, df)
        ends.append(pooled.mean + sign * stdtrit(pooled.df, tail) * np.sqrt(pooled.variance))
    return ends[0], ends[1]


def pooled_wald(estimates: np.ndarray, covariances: np.ndarray, df: float) -> tuple[float, float]:
    """The D1 statistic of Li, Raghunathan and Rubin (1991), times q; and the denominator df of its F.

    `df` is the denominator for the complete data. It is combined with D1's own as Barnard and Rubin do for q = 1.
    """
    count, size = estimates.shape
    mean, precision = estimates.mean(axis=0), np.linalg.pinv(covariances.mean(axis=0), hermitian=True)
    between = np.atleast_2d(np.cov(estimates, rowvar=False))
    increase = (1 + 1 / count) * np.trace(between @ precision) / size
    t, inverse = size * (count - 1), 1 / max(increase, 1e-9)
    if size > 1 and t > 4:
        large = 4 + (t - 4) * (1 + (1 - 2 / t) * inverse) ** 2
    else:
        large = t * (1 + 1 / size) * (1 + inverse) ** 2 / 2
    observed = _information(df) * df / (1 + increase)
    return float(mean @ precision @ mean / (1 + increase)), float(max(1 / (1 / large + 1 / observed), 1))


def pooled_p_values(p_values: np.ndarray, size: float) -> tuple[float, float]:
    """As `pooled_wald`, for tests that give no estimates: the D2 statistic of Li, Meng, Raghunathan and Rubin (1991).

    Each p-value stands for the chi-square on `size` degrees that has it, which keeps the design's degrees of freedom.
    """
    count, statistics = len(p_values), chdtri(size, np.maximum(p_values, 1e-300))
    increase = (1 + 1 / count) * np.sqrt(statistics).var(ddof=1)
    wald = (statistics.mean() - size * increase * (count + 1) / (count - 1)) / (1 + increase)
    df = size ** (-3 / count) * (count - 1) * (1 + 1 / max(increase, 1e-9)) ** 2
    return max(float(wald), 0.0), float(np.clip(df, 1, _INFINITE_DF))
