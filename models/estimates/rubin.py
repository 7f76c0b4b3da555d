"""Rubin's rules: pool estimates, draws and Wald tests over multiple imputations. The first axis is the imputation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtr, stdtrit

from ...findings import once
from .draws import ADDITIVE, draws_of, with_empty_cells
from .estimate import Drawing, Draws, Estimate
from .influence import Influence
from .keys import LINEAR, Key, moved, summing_to_one
from .noise import t_variances
from .rows import spreads_of

_INFINITE_DF = 1e9
_ROUNDING = 1e-14
_GRID = ndtr(np.linspace(0.05, 3.75, 38))  # beyond it, as far as 1 draw in 10,000, the stretch stays as it is


class Pooled(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray
    share: np.ndarray  # of the variance, that lies between the imputations
    df: np.ndarray
    fmi: np.ndarray


def rubin(estimates: np.ndarray, variances: np.ndarray, df: np.ndarray | float) -> Pooled:
    """Apply Rubin's rules.

    `df` are the degrees of freedom of the complete data, which may be infinite. The pooled degrees of freedom and `fmi`
    are Barnard and Rubin's (1999).
    """
    count = len(estimates)
    within, between = variances.mean(axis=0), (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    between = np.where(between <= (_ROUNDING * estimates[0]) ** 2, 0, between)
    total = within + between
    share = np.divide(between, total, out=np.zeros_like(total), where=total > 0)
    complete = np.minimum(df, _INFINITE_DF)
    observed = np.where(within > 0, _information(complete) * complete * (1 - share), _INFINITE_DF)  # else a census
    pooled_df = np.maximum(1 / (share**2 / (count - 1) + 1 / np.maximum(observed, 1e-9)), 1)
    fmi = np.clip(1 - (1 - share) * _information(pooled_df) / _information(complete), 0, 1)
    return Pooled(estimates.mean(axis=0), total, share, pooled_df, np.where(share > 0, fmi, 0))


def _information(df: np.ndarray | float) -> np.ndarray | float:
    return (df + 1) / (df + 3)


def pooled(each: Sequence[Estimate]) -> Estimate:
    """One estimate from the same quantities in every imputation. It has no influence: contrasts start from `each`.

    Draw i is that of imputation i mod m about its own value, plus noise with the covariance between imputations.
    Both depend only on i and the seed, so fits whose draws were joint stay so.
    """
    first, count, normal = each[0], len(each), all(one.normal for one in each)
    drawing, values = first.drawing, np.stack([one.value for one in each])
    versions = [draws_of([one], empty_cells=not normal)[0] for one in each]
    unadjusted, _, widened = (_mixture(own) for own in zip(*versions, strict=True))
    source = np.arange(drawing.total) % count
    spreads = np.nan if normal else np.stack([_variances(widened[source == k]) for k in range(count)])
    found, rules = pooled_numbers(each, spreads)
    between = _between(values, drawing)
    if normal:  # Two t's, as Rubin (1987) derives them. They keep sums, and the interval is a formula.
        between *= np.sqrt(t_variances(drawing.total, count - 1, drawing.seed + 1))[:, None]
        widened = rules.mean + widened - values[source] + between
        widened = _within_bounds(first.keys, _mixture([own.widened for own in versions]), widened, rules.mean, ADDITIVE)
    else:
        have = np.minimum(_least_tails(each) / np.maximum(1 - rules.share, 1e-9), _INFINITE_DF)
        wanted = _stretched(rules.mean + widened - values[source] + between, rules.mean, have, rules.df)
        widened = summing_to_one(first.keys, _within_bounds(first.keys, widened, wanted, rules.mean))
    unadjusted = rules.mean + unadjusted - values[source] + _between(values, drawing)
    shape = (drawing.chains, drawing.draws, -1)
    draws = Draws(unadjusted.reshape(shape), widened.reshape(shape), widened.reshape(shape))
    return replace(found, draws=with_empty_cells(found, draws) if normal else draws)


def _least_tails(each: Sequence[Estimate]) -> np.ndarray:
    least = np.min([one.tails for one in each], axis=0)
    return np.where(least > 0, least, np.inf)


def pooled_numbers(each: Sequence[Estimate], spreads: np.ndarray | float = np.nan) -> tuple[Estimate, Pooled]:
    """The pooled estimate without draws, and the rules for its interval. `spreads` stand in for absent variances."""
    first, count, drawing = each[0], len(each), each[0].drawing
    values, se, df = (np.stack([getattr(one, name) for one in each]) for name in ("value", "se", "df"))
    rules = rubin(values, np.where(first.adjusted & np.isfinite(se), se**2, spreads), _least_tails(each))
    by_design = rubin(values, se**2, df.min(axis=0))
    plain = np.sqrt(rubin(values, np.stack([spreads_of(one)[1] for one in each]) ** 2, np.inf).variance)
    names = dict.fromkeys(name for one in each for name in one.columns)
    columns = {name: np.mean([one.columns.get(name, np.nan * rules.mean) for one in each], axis=0) for name in names}
    worst = {"rhat": np.max, "ess_bulk": np.min, "ess_tail": np.min}
    columns |= {
        name: pick([one.columns[name] for one in each], axis=0) for name, pick in worst.items() if name in names
    }
    columns.pop("deff", None)
    columns |= {"sd_unadjusted": plain, "imputations": np.full(len(plain), count)}
    columns["mc_error"] = values.std(axis=0, ddof=1) / np.sqrt(count)
    columns["fmi"] = np.where(np.isfinite(rules.variance) & (df.min(axis=0) != 0), rules.fmi, np.nan)
    events = [one.events for one in each if one.events is not None]
    flagged = {name for one in each for name in one.reasons}
    reasons = {
        name: once(why for one in each for why in one.reasons.get(name, ())) for name in first.names if name in flagged
    }
    found = Estimate(
        first.keys,
        rules.mean,
        np.sqrt(by_design.variance),
        np.where(by_design.variance > 0, by_design.df, df.min(axis=0)),
        np.mean([one.n for one in each], axis=0),
        drawing,
        events=np.mean(events, axis=0) if len(events) == count else None,
        adjusted=first.adjusted,
        checked=first.checked,
        reasons={name: own for name, own in reasons.items() if own},
        columns=columns,
    )
    if not all(one.normal for one in each):
        return found, rules
    found = replace(found, unadjusted=Influence(np.nan_to_num(plain)[None]))  # of which only variances are read
    if not drawing.widen:  # the imputations are still few
        found = replace(found, drawing=drawing._replace(widen=True), df=np.where(df.min(axis=0) > 0, rules.df, 0))
        found = found.with_columns(df=np.floor(np.where(by_design.variance > 0, by_design.df, df.min(axis=0))))
    return found, rules


def pooled_root(values: np.ndarray, roots: Sequence[np.ndarray]) -> np.ndarray:
    """A root of Rubin's covariance, from each imputation's values and a root of its own."""
    count = len(values)
    if count == 1:
        return roots[0]
    between = (values - values.mean(axis=0)) * np.sqrt((1 + 1 / count) / (count - 1))
    return np.vstack([*(root / np.sqrt(count) for root in roots), between])


def too_few(estimate: Estimate) -> np.ndarray:
    """Mark the quantities that have too few imputations.

    Their variance between imputations is so poorly estimated that it has no finite variance of its own.
    """
    return estimate.columns["fmi"] ** 2 * 4 > estimate.columns["imputations"] - 1


def _variances(draws: np.ndarray) -> np.ndarray:
    """The variance of each quantity's draws, leaving out those that are undefined."""
    found, enough = np.full(draws.shape[1], np.nan), np.isfinite(draws).sum(axis=0) > 1
    with np.errstate(over="ignore", invalid="ignore"):
        found[enough] = np.nanvar(draws[:, enough], axis=0, ddof=1)
    return found


def _mixture(draws: Sequence[np.ndarray]) -> np.ndarray:
    """Take draw i from imputation i mod m."""
    found = np.empty_like(draws[0]).reshape(-1, draws[0].shape[-1])
    for k, own in enumerate(draws):
        found[k :: len(draws)] = own.reshape(found.shape)[k :: len(draws)]
    return found


def _between(values: np.ndarray, drawing: Drawing) -> np.ndarray:
    """Normal draws with (1 + 1/m) times the covariance between imputations."""
    count, length = len(values), drawing.total
    noise = np.random.default_rng([drawing.seed, 14]).standard_normal((length, count))
    if length > count:  # exactly centred and uncorrelated, so that the noise adds no Monte Carlo error of its own
        noise = np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt(length - 1)
    return noise @ (values - values.mean(axis=0)) * np.sqrt((1 + 1 / count) / (count - 1))


def _within_bounds(
    keys: Sequence[Key], draws: np.ndarray, wanted: np.ndarray, typical: np.ndarray, free: Sequence[str] = ()
) -> np.ndarray:
    """Move draws as near to the `wanted` ones as their scales allow. Those with the `free` links go all the way."""
    return moved(
        [key._replace(scale=LINEAR) if key.scale.link in free else key for key in keys], draws, wanted - draws, typical
    )


def _stretched(draws: np.ndarray, centre: np.ndarray, have: np.ndarray, want: np.ndarray) -> np.ndarray:
    """Turn a t on `have` degrees of freedom into one on `want`. The map is smooth, so correlations survive it."""
    before, after = (stdtrit(df[:, None], _GRID) for df in (have, want))
    known = np.where(np.isnan(draws).all(axis=0), 0, draws)
    scale = np.diff(np.nanquantile(known, ndtr([-1, 1]), axis=0), axis=0)[0] / 2 / stdtrit(have, ndtr(1))
    found = draws.copy()
    for j in np.flatnonzero(scale > 0):
        deviation = draws[:, j] - centre[j]
        found[:, j] = centre[j] + deviation * np.interp(np.abs(deviation) / scale[j], before[j], after[j] / before[j])
    return found


def pooled_band(
    means: np.ndarray, lowers: np.ndarray, uppers: np.ndarray, df: np.ndarray | float, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Rubin's interval from the imputations' own, which are on `df`. Each side is pooled apart, which keeps a skew."""
    tail, ends = (1 + level) / 2, []
    for sign, limits in ((-1, lowers), (1, uppers)):
        rules = rubin(means, ((limits - means) / stdtrit(np.minimum(df, _INFINITE_DF), tail)) ** 2, df)
        ends.append(rules.mean + sign * stdtrit(rules.df, tail) * np.sqrt(rules.variance))
    return ends[0], ends[1]


def pooled_wald(estimates: np.ndarray, covariances: np.ndarray, df: float) -> tuple[float, float]:
    """The D1 statistic of Li, Raghunathan and Rubin (1991), times q; and the denominator df of its F.

    `df` is the denominator for the complete data. It is combined with D1's own as Barnard and Rubin do for q = 1.
    """
    count, size = estimates.shape
    within = covariances.mean(axis=0)
    spread = np.sqrt(np.diag(within))  # in standard errors, so that the quantities' units change nothing
    estimates = estimates / spread
    mean, precision = estimates.mean(axis=0), np.linalg.inv(within / np.outer(spread, spread))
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
