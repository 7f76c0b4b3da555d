"""The statistics that `describe` takes. A new one is a function and a line in `STATISTICS`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from ...findings import warning
from ..estimates.draws import errors_of
from ..estimates.estimate import Estimate
from ..estimates.keys import LINEAR, LOG, LOGIT, POSITIVE, Key, Scale, keys
from ..estimates.proportions import counts
from .estimand import Domain, OfTotals, Shares

TIED = warning("tied-values")


@dataclass(frozen=True)
class Statistic:
    """`estimate` takes a domain, the names of its quantities, the values of its variables, and any probability.

    The values of a `categorical` one are positions among the levels, each of which has a name.
    """

    form: str
    estimate: Callable[..., Estimate]
    variables: int = 1
    probability: bool = False
    categorical: bool = False
    standardisable: bool = True
    compared: bool = False  # whether it gets a test of equal values across subgroups


def mean_of(y: np.ndarray) -> OfTotals:
    return OfTotals(np.divide, (y, np.ones(len(y))))


def variance_of(y: np.ndarray, power: float = 1.0) -> OfTotals:
    centred = y - y.mean()
    columns = (centred**2, centred, np.ones(len(y)))
    return OfTotals(lambda squares, total, size: (squares / size - (total / size) ** 2) ** power, columns)


def is_binary(y: np.ndarray) -> bool:
    return bool(((y == 0) | (y == 1)).all())


def mean_scale(y: np.ndarray) -> Scale:
    """What the values show of the bounds of their mean. Values that stay short of 1 may only be in large units."""
    return LINEAR if y.min() < 0 else LOGIT if y.max() in (0, 1) else POSITIVE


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


def _mean(domain: Domain, names: list[str], y: np.ndarray) -> Estimate:
    found = domain.estimate(mean_of(y), keys(names, "mean", mean_scale(y)))
    return _with_events(found, domain, y.sum()) if is_binary(y) else found


def _total(domain: Domain, names: list[str], y: np.ndarray) -> Estimate:
    return domain.estimate(OfTotals(np.positive, (y,)), keys(names, "total", LINEAR if y.min() < 0 else POSITIVE))


def _ratio(domain: Domain, names: list[str], above: np.ndarray, below: np.ndarray) -> Estimate:
    scale = LINEAR if min(above.min(), below.min(), domain.weights.min()) < 0 else LOG
    return domain.estimate(OfTotals(np.divide, (above, below)), keys(names, "ratio", scale))


def _share(domain: Domain, names: list[str], codes: np.ndarray) -> Estimate:
    found = domain.estimate(Shares(codes, len(names)), [Key(name, "share", LOGIT, names[0]) for name in names])
    return _with_events(found, domain, np.bincount(codes, minlength=len(names)))


def _with_events(estimate: Estimate, domain: Domain, events: np.ndarray | float) -> Estimate:
    return replace(estimate, events=counts(domain.weights, events, domain.adjustment.unsampled))


def _quantile(domain: Domain, names: list[str], y: np.ndarray, probability: float) -> Estimate:
    """Its error is Woodruff's: that of the share at or below it, read backwards through the distribution."""
    distribution, adjustment = Distribution(y, domain.weights), domain.adjustment
    at, value = distribution.quantile, distribution.quantile(np.array([probability]))
    share = domain.estimate(mean_of((y <= value) * 1.0), keys(names, "quantile"))
    assert share.influence and share.unadjusted
    t, random = stdtrit(max(share.df[0], 1), 0.975), np.sqrt(share.unadjusted.variances())
    se, plain = (
        (at(share.value + t * own) - at(share.value - t * own)) / (2 * t) for own in (np.nan_to_num(share.se), random)
    )
    draws = errors_of([share])[0].map(lambda error: np.where(np.isnan(error), np.nan, at(probability - error)))
    influence = share.influence * -np.divide(se, share.se, out=np.zeros(1), where=share.se > 0)
    key = Key(names[0], "quantile", LINEAR)
    found = adjustment.sampled([key], draws, influence, value=value, checked=False)
    found = replace(found, se=se + 0 * share.se, df=share.df, n=share.n).with_columns(
        sd_unadjusted=plain, deff=(share.se / np.where(random > 0, random, np.nan)) ** 2
    )
    if not (adjustment.unsampled and share.df[0]):
        return found
    # Past the last value the share has no error to read backwards, so there a binomial's stands in.
    binomial = (
        probability * (1 - probability) * adjustment.unsampled * (domain.weights**2).sum() / domain.weights.sum() ** 2
    )
    ends = at(probability + t * np.array([-1, 1]) * max(share.se[0], np.sqrt(binomial) * (share.se[0] == 0)))
    lone = [
        np.count_nonzero(y == end) == 1 and end == extreme
        for end, extreme in zip(ends, (y.min(), y.max()), strict=True)
    ]
    if any(lone):
        return found.flagged(np.ones(1), warning("quantile-at-extreme", end="largest" if lone[1] else "smallest"))
    return found.flagged(np.array([ends[0] == ends[1] or se[0] == 0]), TIED)


STATISTICS = {
    "mean": Statistic("mean(x)", _mean, compared=True),
    "total": Statistic("total(x)", _total, standardisable=False),
    "quantile": Statistic("quantile(x, 0.5)", _quantile, probability=True),
    "ratio": Statistic("ratio(a, b)", _ratio, variables=2, compared=True),
    "share": Statistic("share(x)", _share, categorical=True, compared=True),
}
