"""Noise that every fit of a run shares, so that draw i of one goes with draw i of any other.

Each fit makes the same standard normal number for each PSU and draw, from the run's seed, and multiplies it by its own
PSUs' influences. Any function of several fits then has its design-based spread, although no fit knows of another.
"""

from functools import lru_cache
from threading import Lock

import numpy as np
from scipy.special import chdtri

_MOST_EXACT = 256  # PSUs whose noise is made exactly uncorrelated over the draws
_BATCH = 4096  # draws
_making = Lock()


def shared_noise(shared: np.ndarray, seed: int, count: int) -> np.ndarray:
    """Normal draws about zero, (count, quantities), with the covariance of the rows of `Influence.shared`."""
    parts = []
    for start in range(0, count, _BATCH):
        with _making:  # or fits that start together would each make it
            standard = _standard(seed, start, min(_BATCH, count - start), len(shared))
        # Single precision halves the cost of many PSUs, and its error is far below the noise of sharing rows.
        scale = np.maximum(np.abs(shared).max(axis=0, initial=0), 1e-300)
        parts.append((standard @ (shared / scale).astype(standard.dtype)) * scale)
    return np.concatenate(parts)


@lru_cache(maxsize=4)
def _standard(seed: int, start: int, count: int, units: int) -> np.ndarray:
    rng = np.random.default_rng([seed, 5, start])
    if units > _MOST_EXACT:
        return rng.standard_normal((count, units), dtype=np.float32)
    noise = rng.standard_normal((count, units))
    if count < 2 * units or not units:
        return noise
    noise -= noise.mean(axis=0)
    return noise @ np.linalg.inv(np.linalg.cholesky(noise.T @ noise / (count - 1))).T


def t_variances(count: int, df: float, seed: int) -> np.ndarray:
    """For each draw, the variance that makes normal draws a multivariate t: shuffled quantiles of df / chi-square."""
    return _t_quantiles(count, max(df, 1))[_shuffle(count, seed)] if np.isfinite(df) else np.ones(count)


def mean_t_variance(count: int, df: float) -> float:
    """The mean of `t_variances`. With many degrees of freedom it is the variance of the t itself, which is quicker."""
    return float(_t_quantiles(count, max(df, 1)).mean()) if df <= 30 else 1 + 2 / (df - 2) if df > 30 else 1.0


@lru_cache(maxsize=4)
def _shuffle(count: int, seed: int) -> np.ndarray:
    return np.random.default_rng([seed, 1]).permutation(count)


@lru_cache(maxsize=128)
def _t_quantiles(count: int, df: float) -> np.ndarray:
    return df / chdtri(df, (np.arange(count) + 0.5) / count)
