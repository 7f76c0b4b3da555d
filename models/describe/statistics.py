"""The statistics that `describe` takes. A new one is a function and a line in `STATISTICS`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, softmax, stdtrit

from ..estimates.proportions import proportion_counts

_FAR_FROM_ZERO = 5  # standard errors, beyond which a quantity that cannot be negative is drawn on its own scale


class Linearisation(NamedTuple):
    """An estimate whose error is, to first order, the weighted total of `scores`, (rows, quantities)."""

    estimate: np.ndarray
    scores: np.ndarray
    # From errors of that total, (..., quantities), and their standard errors, to draws that keep to the bounds.
    draw: Callable[[np.ndarray, np.ndarray], np.ndarray]
    counts: np.ndarray | None = None  # for proportions, as `Quantities.events`
    se: Callable[[np.ndarray, int], np.ndarray] | None = None  # from that total's, and the df, where the two differ


@dataclass(frozen=True)
class Statistic:
    """`linearise` takes the variables' values, the weights and a setting: the probability, or the number of levels."""

    form: str
    linearise: Callable[[Sequence[np.ndarray], np.ndarray, float], Linearisation]
    variables: int = 1
    probability: bool = False
    categorical: bool = False


def _signed(estimate: np.ndarray, *values: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Where no value is negative, no draw is: an estimate near zero is drawn on the log scale."""
    if any(each.min() < 0 for each in values) or estimate[0] <= 0:
        return lambda error, se: estimate + error

    def draw(error: np.ndarray, se: np.ndarray) -> np.ndarray:
        far = estimate[0] > _FAR_FROM_ZERO * se[0]
        return np.maximum(estimate + error, 0) if far else estimate * np.exp(np.minimum(error / estimate, 300))

    return draw


def _mean(values: Sequence[np.ndarray], weights: np.ndarray, _: float) -> Linearisation:
    (y,) = values
    mean = np.array([weights @ y / weights.sum()])
    scores = ((y - mean) / weights.sum())[:, None]
    if y.min() < 0 or y.max() > 1:
        return Linearisation(mean, scores, _signed(mean, y))
    counts = np.array([proportion_counts(weights, y)]) if ((y == 0) | (y == 1)).all() else None
    if not 1e-12 < mean[0] < 1 - 1e-12:
        return Linearisation(mean, scores, lambda error, se: mean + error, counts)
    return Linearisation(mean, scores, lambda error, se: expit(logit(mean) + error / (mean * (1 - mean))), counts)


def _total(values: Sequence[np.ndarray], weights: np.ndarray, _: float) -> Linearisation:
    total = np.array([weights @ values[0]])
    return Linearisation(total, values[0][:, None], _signed(total, *values))


def _ratio(values: Sequence[np.ndarray], weights: np.ndarray, _: float) -> Linearisation:
    above, below = values
    ratio = np.array([weights @ above]) / (weights @ below)
    return Linearisation(ratio, ((above - ratio * below) / (weights @ below))[:, None], _signed(ratio, *values))


def _share(values: Sequence[np.ndarray], weights: np.ndarray, levels: float) -> Linearisation:
    found = values[0][:, None] == np.arange(levels)
    shares = weights @ found / weights.sum()
    least = np.maximum(shares, 1e-300)
    counts = np.array([proportion_counts(weights, column) for column in found.T])
    scores = (found - shares) / weights.sum()
    return Linearisation(
        shares, scores, lambda error, se: softmax(np.log(least) + error / least * (shares > 0), axis=-1), counts
    )


def _quantile(values: Sequence[np.ndarray], weights: np.ndarray, probability: float) -> Linearisation:
    """The smallest value with that share at or below it. Its error is Woodruff's: that of the share, read backwards."""
    (y,) = values
    order = np.argsort(y)
    ordered, below = y[order], np.maximum.accumulate(np.cumsum(weights[order])) / weights.sum()

    def at(shares: np.ndarray) -> np.ndarray:
        return ordered[np.minimum(np.searchsorted(below, shares - 1e-12), len(y) - 1)]

    estimate = at(np.array([probability]))
    reached = weights @ (y <= estimate) / weights.sum()

    def se(of_share: np.ndarray, df: int) -> np.ndarray:
        t = stdtrit(df, 0.975)
        return (at(reached + t * of_share) - at(reached - t * of_share)) / (2 * t)

    scores = ((reached - (y <= estimate)) / weights.sum())[:, None]
    return Linearisation(estimate, scores, lambda error, _: at(probability + error), se=se)


STATISTICS = {
    "mean": Statistic("mean(x)", _mean),
    "total": Statistic("total(x)", _total),
    "quantile": Statistic("quantile(x, 0.5)", _quantile, probability=True),
    "ratio": Statistic("ratio(a, b)", _ratio, variables=2),
    "share": Statistic("share(x)", _share, categorical=True),
}
