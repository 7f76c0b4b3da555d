"""The weighted distribution of some values, and the estimands of inequality that are made from it."""

from collections.abc import Callable

import numpy as np

from .estimand import OfSums


class Distribution:
    """The weighted distribution of some values, under one set of weights or several."""

    def __init__(self, y: np.ndarray, weights: np.ndarray) -> None:
        order = np.argsort(y)
        below = np.maximum.accumulate(np.cumsum(weights[..., order], axis=-1), axis=-1)
        self.values, self.below = y[order], below / weights.sum(axis=-1, keepdims=True)

    def quantile(self, shares: np.ndarray | float) -> np.ndarray:
        """The smallest value with that share at or below it."""
        shares = np.asarray(shares) - 1e-12
        places = np.searchsorted(self.below, shares) if self.below.ndim == 1 else (self.below < shares).sum(axis=-1)
        return self.values[np.minimum(places, len(self.values) - 1)]


def density(y: np.ndarray, weights: np.ndarray, at: float) -> float:
    """Estimate the density of `y` at a point, with a normal kernel of Silverman's width.

    The quartiles keep a long tail from widening the kernel.
    """
    shares = weights / weights.sum()
    spread = np.sqrt(max(shares @ (y - shares @ y) ** 2, 0))
    between = np.ptp(Distribution(y, weights).quantile(np.array([0.25, 0.75]))) / 1.34
    if not (width := 0.9 * min(spread, between or spread) * (shares @ shares) ** 0.2):
        return 0.0
    return float(shares @ np.exp(-(((y - at) / width) ** 2) / 2) / width / np.sqrt(2 * np.pi))


def mid_ranks(codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weight below each row and half of that tied with it. `codes` number the distinct values in order."""
    tied = np.bincount(codes, weights)
    return (np.cumsum(tied) - tied / 2)[codes]


def _over_ranks(function: Callable[..., np.ndarray], y: np.ndarray, x: np.ndarray) -> OfSums:
    """An estimand that is a function of four weighted sums.

    They are the sums of 1, of y, of y times the mid-rank in x, and of the cubes of the weights of ties.
    """
    codes = np.unique(x, return_inverse=True)[1]

    def sums(weights: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        ranks, total, tied = mid_ranks(codes, weights), weights @ y, np.bincount(codes, weights)
        slopes = [np.ones(len(y)), y, y * ranks + total - mid_ranks(codes, weights * y), 3 * tied[codes] ** 2]
        return np.array([weights.sum(), total, weights @ (y * ranks), np.sum(tied**3)]), slopes

    return OfSums(function, sums)


def concentration_of(y: np.ndarray, x: np.ndarray) -> OfSums:
    """Twice the covariance of y and its rank in x, over the mean of y. Where x is y, it is Gini's coefficient."""
    return _over_ranks(lambda size, total, ranked, _: 2 * ranked / (size * total) - 1, y, x)


def slope_on_rank(y: np.ndarray, x: np.ndarray) -> OfSums:
    def slope(size: np.ndarray, total: np.ndarray, ranked: np.ndarray, cubes: np.ndarray) -> np.ndarray:
        return 12 * (ranked / size - total / 2) / size / (1 - cubes / size**3)

    return _over_ranks(slope, y - y.mean(), x)


def of_tails(function: Callable[..., np.ndarray], y: np.ndarray, share: float) -> OfSums:
    """An estimand that is a function of the totals of y: overall, and in the top and the bottom `share`.

    A row that straddles a cut is split. That makes them smooth in the weights, with a derivative that needs no density.
    """

    def sums(weights: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        low, high = Distribution(y, weights).quantile(np.array([share, 1 - share]))
        slopes = [y, np.maximum(y - high, 0) + high * share, np.minimum(y - low, 0) + low * share]
        return np.array([weights @ own for own in slopes]), slopes

    return OfSums(function, sums)
