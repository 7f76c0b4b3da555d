"""The statistics that `describe` takes. A new one is a function and a line in `STATISTICS`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import stdtrit

from ...findings import warning
from ..estimates.draws import errors_of
from ..estimates.estimate import Estimate, where_known
from ..estimates.influence import Influence
from ..estimates.keys import LINEAR, LOG, LOGIT, POSITIVE, Key, Scale, keys
from ..estimates.proportions import counts
from ..problem import DesignVariance
from .distribution import Distribution, concentration_of, density, of_tails, slope_on_rank
from .estimand import Domain, OfTotals, Shares

TIED, NO_ROWS = warning("tied-values"), warning("level-without-rows")


@dataclass(frozen=True)
class Summed:
    """A statistic that is a function of totals, which large tables compute for all their cells at once."""

    kind: str
    estimand: Callable[..., OfTotals]  # of the values of its variables
    scale: Callable[[float, float], Scale]  # from the least and the greatest of those values
    proportion: bool = False  # whether it is one where they are all 0 or 1
    spread: bool = False  # whether a variable that has one value needs care

    def __call__(self, domain: Domain, names: list[str], *values: np.ndarray) -> Estimate:
        scale = self.scale(min(own.min() for own in values), max(own.max() for own in values))
        scale = LINEAR if scale == LOG and domain.weights.min() < 0 else scale
        found = domain.estimate(self.estimand(*values), keys(names, self.kind, scale))
        return _with_events(found, domain, values[0].sum()) if self.proportion and is_binary(values[0]) else found


@dataclass(frozen=True)
class Statistic:
    """A statistic of `describe`.

    `estimate` takes a domain, the names of its quantities, the values of its variables, and any probability.

    A `categorical` one may take a second variable. Its values are positions among the levels, or among the pairs of
    levels, each of which has a name.
    """

    form: str
    estimate: Callable[..., Estimate]
    variables: int = 1
    probability: bool = False
    categorical: bool = False
    standardisable: bool = True
    compared: bool = True  # whether it gets a test across subgroups
    ranked: bool = False  # that test compares the ranks of its variable, and not its values
    positive: bool = False  # its variable must be above zero
    # What it needs of the whole domain, from the variable, the probability, the weights, the rows and the design.
    # `estimate` gets that as its last argument.
    common: Callable[..., tuple[float, Influence]] | None = None
    of_level: Summed | None = None  # what a categorical one is for each level, of the rows' 0 or 1

    @property
    def summed(self) -> Summed | None:
        return self.estimate if isinstance(self.estimate, Summed) else self.of_level


def mean_of(y: np.ndarray) -> OfTotals:
    return OfTotals(np.divide, (y, np.ones(len(y))))


def variance_of(y: np.ndarray, power: float = 1.0) -> OfTotals:
    centred = y - y.mean()
    columns = (centred**2, centred, np.ones(len(y)))
    return OfTotals(lambda squares, total, size: (squares / size - (total / size) ** 2) ** power, columns)


def is_binary(y: np.ndarray) -> bool:
    return bool(((y == 0) | (y == 1)).all())


def _mean_scale(least: float, greatest: float) -> Scale:
    """Choose a mean's scale from the range of the values.

    Values that stay short of 1 are not taken for shares, since they may only be in large units.
    """
    return LINEAR if least < 0 else LOGIT if greatest in (0, 1) else POSITIVE


def _unless_negative(scale: Scale) -> Callable[[float, float], Scale]:
    return lambda least, _: LINEAR if least < 0 else scale


def _share(domain: Domain, names: list[str], codes: np.ndarray) -> Estimate:
    found = domain.estimate(Shares(codes, len(names)), [Key(name, "share", LOGIT, names[0]) for name in names])
    return _with_events(found, domain, np.bincount(codes, minlength=len(names)))


def _with_events(estimate: Estimate, domain: Domain, events: np.ndarray | float) -> Estimate:
    return replace(estimate, events=counts(domain.weights, events, domain.adjustment.unsampled))


def _quantile(domain: Domain, names: list[str], y: np.ndarray, probability: float) -> Estimate:
    """Estimate a quantile.

    Its error is Woodruff's: that of the share at or below it, read backwards through the distribution.
    """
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
    found = replace(found, se=where_known(se, share.se), df=share.df, n=share.n).with_columns(
        sd_unadjusted=plain, deff=(share.se / np.where(random > 0, random, np.nan)) ** 2
    )
    if not (adjustment.unsampled and share.df[0]):
        return found
    # Past the last value the share has no error to read backwards, so there a binomial's stands in.
    binomial = (
        probability * (1 - probability) * adjustment.unsampled * (domain.weights**2).sum() / domain.weights.sum() ** 2
    )
    ends = at(probability + t * np.array([-1, 1]) * (share.se[0] or np.sqrt(binomial)))
    lone = [
        np.count_nonzero(y == end) == 1 and end == extreme
        for end, extreme in zip(ends, (y.min(), y.max()), strict=True)
    ]
    if any(lone):
        return found.flagged(np.ones(1), warning("quantile-at-extreme", end="largest" if lone[1] else "smallest"))
    return found.flagged(np.array([ends[0] == ends[1] or se[0] == 0]), TIED)


def _count(domain: Domain, names: list[str], codes: np.ndarray) -> Estimate:
    found = domain.estimate(Shares(codes, len(names), of_one=False), keys(names, "count", POSITIVE))
    empty = np.bincount(codes, minlength=len(names)) == 0
    return found.flagged(empty & bool(domain.adjustment.unsampled), NO_ROWS)


def _geomean(y: np.ndarray) -> OfTotals:
    return OfTotals(lambda logs, size: np.exp(logs / size), (np.log(y), np.ones(len(y))))


def _corr(x: np.ndarray, y: np.ndarray) -> OfTotals:
    def correlation(
        xy: np.ndarray, xx: np.ndarray, yy: np.ndarray, x: np.ndarray, y: np.ndarray, n: np.ndarray
    ) -> np.ndarray:
        return (xy - x * y / n) / np.sqrt((xx - x * x / n) * (yy - y * y / n))

    x, y = (np.zeros(len(own)) if not np.ptp(own) else own - own.mean() for own in (x, y))
    return OfTotals(correlation, (x * y, x * x, y * y, x, y, np.ones(len(x))))


def _only_if(defined: object, estimate: Estimate) -> Estimate:
    """Blank the value unless it is `defined`. Some formulas give a number even where their statistic has no meaning."""
    return estimate if defined else replace(estimate, value=np.full(len(estimate.keys), np.nan))


def _gini(domain: Domain, names: list[str], y: np.ndarray) -> Estimate:
    found = domain.estimate(concentration_of(y, y), keys(names, "gini", LINEAR if y.min() < 0 else LOGIT))
    return _only_if(domain.weights @ y > 0, found)


def _concentration(domain: Domain, names: list[str], y: np.ndarray, x: np.ndarray) -> Estimate:
    found = domain.estimate(concentration_of(y, x), keys(names, "concentration"))
    return _only_if(np.ptp(x) > 0 and domain.weights @ y > 0, found)


def _slope_index(domain: Domain, names: list[str], y: np.ndarray, x: np.ndarray) -> Estimate:
    return _only_if(np.ptp(x) > 0, domain.estimate(slope_on_rank(y, x), keys(names, "slope_index")))


def _of_tails(
    function: Callable[..., np.ndarray],
    kind: str,
    scale: Scale,
    domain: Domain,
    names: list[str],
    y: np.ndarray,
    share: float,
) -> Estimate:
    """Estimate a function of the tails' totals.

    The value counts whole rows, as its definition does, and the error is that of the smooth version.
    """
    weights, cuts = domain.weights, Distribution(y, domain.weights).quantile(np.array([share, 1 - share]))
    smooth = domain.estimate(of_tails(function, y, share), keys(names, kind, LINEAR if y.min() < 0 else scale))
    value = np.array([function(weights @ y, weights @ (y * (y > cuts[1])), weights @ (y * (y <= cuts[0])))])
    heaped = any(np.count_nonzero(y == cut) > 1 for cut in cuts)
    found = _only_if(weights @ y > 0 and value[0] >= 0, replace(smooth, value=value))
    return found.flagged(heaped & (np.abs(value - smooth.value) > smooth.se), warning("cut-on-a-heap"))


def poverty_line(
    y: np.ndarray, share: float, weights: np.ndarray, rows: np.ndarray, variance: DesignVariance
) -> tuple[float, Influence]:
    """The line that is `share` times the median, with its influence.

    The median's influence is that of the share below it, divided by the density there.
    """
    median, contributions = float(Distribution(y, weights).quantile(0.5)), np.zeros((len(rows), 1))
    slope = density(y, weights, median)
    contributions[rows] = (
        mean_of((y <= median) * 1.0).scores(weights) * weights[:, None] * (-share / slope if slope else 0)
    )
    return share * median, Influence.of(contributions, variance)


def _poverty_rate(domain: Domain, names: list[str], y: np.ndarray, _: float, line: tuple[float, Influence]) -> Estimate:
    poor = (y < line[0]) * 1.0
    found = _with_events(domain.estimate(mean_of(poor), keys(names, "poverty_rate", LOGIT)), domain, poor.sum())
    if found.influence is None or not np.ptp(poor) or line[0] <= 0:
        return _only_if(line[0] > 0, found)
    influence = found.influence + line[1] * density(y, domain.weights, line[0])
    return replace(found, influence=influence, se=where_known(np.sqrt(influence.variances()), found.se))


_MEAN = Summed("mean", mean_of, _mean_scale, proportion=True)
_TOTAL = Summed("total", lambda y: OfTotals(np.positive, (y,)), _unless_negative(POSITIVE))
_RATIO = Summed("ratio", lambda above, below: OfTotals(np.divide, (above, below)), _unless_negative(LOG))
_SD = Summed("sd", lambda y: variance_of(y, 0.5) if np.ptp(y) else mean_of(0 * y), lambda *_: LOG, spread=True)
_CORR = Summed("corr", _corr, lambda *_: Scale("logit", -1, 1), spread=True)  # Fisher's z
_TOP_SHARE = partial(_of_tails, lambda whole, top, _: top / whole, "top_share", LOGIT)
_SHARE_RATIO = partial(_of_tails, lambda _, top, bottom: top / bottom, "share_ratio", LOG)
STATISTICS = {
    "mean": Statistic("mean(x)", _MEAN),
    "total": Statistic("total(x)", _TOTAL, standardisable=False, compared=False),
    "quantile": Statistic("quantile(x, 0.5)", _quantile, probability=True, ranked=True),
    "ratio": Statistic("ratio(a, b)", _RATIO, variables=2),
    "share": Statistic("share(x)", _share, categorical=True, of_level=_MEAN),
    "count": Statistic("count(x)", _count, categorical=True, standardisable=False, of_level=_TOTAL),
    "sd": Statistic("sd(x)", _SD),
    "geomean": Statistic("geomean(x)", Summed("geomean", _geomean, lambda *_: LOG), positive=True),
    "corr": Statistic("corr(x, y)", _CORR, variables=2),
    "gini": Statistic("gini(x)", _gini),
    "poverty_rate": Statistic("poverty_rate(x, 0.6)", _poverty_rate, probability=True, common=poverty_line),
    "top_share": Statistic("top_share(x, 0.1)", _TOP_SHARE, probability=True),
    "share_ratio": Statistic("share_ratio(x, 0.2)", _SHARE_RATIO, probability=True),
    "concentration": Statistic("concentration(y, x)", _concentration, variables=2),
    "slope_index": Statistic("slope_index(y, x)", _slope_index, variables=2),
}
