"""Functions of estimates. The result is an estimate, whose error and degrees of freedom come from its own influence."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from .draws import bounded_draws, draws_of
from .estimate import Draws, Estimate
from .influence import Influence
from .keys import LINEAR, LOG, POSITIVE, Key
from .proportions import merged_counts, rarer_count

Operand = Estimate | float
NOTABLE_PRIOR_SHARE = 0.15  # of an estimate's variance
_STEP = 1e-4  # of a numerical derivative, in standard errors


def combined(terms: Sequence[tuple[Estimate, float]], constant: float = 0.0) -> Estimate:
    """Add up multiples of estimates, quantity by quantity. A sum of normal estimates is normal."""
    parts, factors = [one for one, _ in terms], [factor for _, factor in terms]
    value = constant + sum(factor * one.value for one, factor in terms)
    found = _derived(parts, np.asarray(value), factors)
    first, events, scales = parts[0], None, [POSITIVE if _is_positive(terms, constant) else LINEAR] * len(found.keys)
    if len(parts) == 1:  # such as a percentage
        scales, events = [key.scale.mapped(factors[0], constant) for key in first.keys], first.events
        if events is not None and factors[0] <= 0:
            events = np.vstack([events[0], events[0] - events[1], events[2:]]) if factors[0] else None
    elif _are_levels(parts) and len(set(factors)) == 1 and factors[0] > 0:
        scales = [key.scale.mapped(factors[0], constant) for key in first.keys]
        events = merged_counts([one.events for one in parts if one.events is not None])
    found = replace(found, keys=tuple(Key("", "contrast", scale) for scale in scales), events=events)
    if all(one.draws is None for one in parts) and (events is not None or not any(map(_has_empty_cell, parts))):
        return found
    each = [bounded_draws(one) if _has_empty_cell(one) else draws_of([one])[0] for one in parts]
    versions = (constant + sum(map(np.multiply, own, factors)) for own in zip(*each, strict=True))
    return replace(found, draws=Draws(*map(np.asarray, versions)), unadjusted=None)


def applied(function: Callable[..., np.ndarray], *operands: Operand) -> Estimate:
    """Apply any function, quantity by quantity.

    The standard error comes from the delta method, and the interval from applying the function to each draw.
    """
    parts = [one for one in operands if isinstance(one, Estimate)]
    values = [one.value if isinstance(one, Estimate) else one for one in operands]
    each = [bounded_draws(one) if isinstance(one, Estimate) else (one,) * 3 for one in operands]
    slopes = []
    with np.errstate(all="ignore"):
        for place, one in enumerate(operands):
            if isinstance(one, Estimate):
                step = _STEP * np.sqrt(one.influence.variances()) if one.influence else 0 * one.value
                below, above = (function(*values[:place], one.value + s, *values[place + 1 :]) for s in (-step, step))
                slopes.append(np.where(step > 0, (above - below) / (2 * step), 0))
        draws = Draws(*(_finite(function(*own)) for own in zip(*each, strict=True)))
        found = _derived(parts, _finite(function(*values)), slopes)
    bounded = all(key.scale.not_negative for one in parts for key in one.keys) and len(parts) == len(operands)
    positive = function is np.exp or (function in (np.multiply, np.divide) and bounded)
    keys = tuple(key._replace(scale=LOG if positive else LINEAR) for key in found.keys)
    return replace(found, keys=keys, draws=draws, unadjusted=None)


def _derived(parts: Sequence[Estimate], value: np.ndarray, slopes: Sequence[np.ndarray | float]) -> Estimate:
    def chained(influences: Sequence[Influence | None]) -> Influence | None:
        known = [own * slope for own, slope in zip(influences, slopes, strict=True) if own]
        return reduce(add, known) if len(known) == len(parts) else None

    influence = chained([one.influence for one in parts])
    has_se = np.all([np.isfinite(one.se) for one in parts], axis=0)
    reaches = [one.reach for one in parts if one.reach is not None]
    reach = np.any(reaches, axis=0) if len(reaches) == len(parts) else None
    df = np.min([one.df for one in parts], axis=0)
    if influence and reach is not None:
        df = np.where(df > 0, np.fmax.reduce([df, _df_of_psu_sets(parts, influence), _df_of_parts(parts, slopes)]), df)
    columns = {}
    if influence and all("prior_shift" in one.columns for one in parts):
        moves = (slope * one.columns["prior_shift"] * one.se for one, slope in zip(parts, slopes, strict=True))
        columns = prior_columns(influence.variances(), influence.variances("prior"), np.asarray(sum(moves)))
    return Estimate(
        (Key("", "contrast"),) * len(value),
        value,
        np.where(has_se, np.sqrt(influence.variances()) if influence else np.nan, np.nan),
        df,
        np.max([one.n for one in parts], axis=0),
        parts[0].drawing._replace(widen=any(one.drawing.widen for one in parts)),
        influence,
        unadjusted=chained([one.unadjusted for one in parts]),
        reach=reach,
        adjusted=all(one.adjusted for one in parts),
        checked=any(one.checked for one in parts),
        columns=columns,
    )


def prior_columns(variances: np.ndarray, of_prior: np.ndarray, shift: np.ndarray) -> dict[str, np.ndarray]:
    """The columns that say how much estimates rest on the priors, which have moved them by `shift`."""
    variances = np.where(variances > 0, variances, np.nan)
    return {"prior_share": np.minimum(of_prior / variances, 1), "prior_shift": shift / np.sqrt(variances)}


def _df_of_psu_sets(parts: Sequence[Estimate], influence: Influence) -> np.ndarray:
    """Welch and Satterthwaite's degrees of freedom, with one term for each set of PSUs that holds the same parts.

    Parts in the same PSUs give the least of their degrees of freedom, and parts in different strata up to their sum.
    """
    reaches = np.array([one.reach for one in parts])
    patterns, which = np.unique(reaches, axis=1, return_inverse=True)
    each_row = np.array([one.df for one in parts]) / np.maximum(reaches.sum(axis=1), 1)[:, None]
    total = doubt = np.zeros(influence.size)
    with np.errstate(all="ignore"):
        squares = (influence.shared / np.abs(influence.shared).max(axis=0)) ** 2
        for number in np.flatnonzero(patterns.any(axis=0)):
            variance, rows = squares[which == number].sum(axis=0), np.count_nonzero(which == number)
            total, doubt = total + variance, doubt + variance**2 / (rows * each_row[patterns[:, number]].min(axis=0))
        return np.floor(total**2 / doubt + 1e-6)


def _df_of_parts(parts: Sequence[Estimate], slopes: Sequence[np.ndarray | float]) -> np.ndarray:
    """Satterthwaite's degrees of freedom with one term for each part, but no more than the most that a part has.

    This keeps a small part with few degrees of freedom from deciding those of a sum in the same PSUs.
    """
    df, sizes = np.array([one.df for one in parts]), np.abs([one.se * s for one, s in zip(parts, slopes, strict=True)])
    return np.minimum(satterthwaite(sizes, df), df.max(axis=0))


def satterthwaite(se: np.ndarray, df: np.ndarray) -> np.ndarray:
    """The degrees of freedom of a sum of independent parts, which run along the first axis."""
    with np.errstate(all="ignore"):
        squares = (se / se.max(axis=0)) ** 2
        return np.floor(squares.sum(axis=0) ** 2 / (squares**2 / df).sum(axis=0) + 1e-6)


def _is_positive(terms: Sequence[tuple[Estimate, float]], constant: float) -> bool:
    return not constant and all(factor >= 0 and key.scale.not_negative for one, factor in terms for key in one.keys)


def _are_levels(parts: Sequence[Estimate]) -> bool:
    """Whether the parts are different shares of one whole in one fit."""
    wholes = {(one.drawing.own_seed, key.whole) for one in parts for key in one.keys}
    names = [name for one in parts for name in one.names]
    return len(wholes) == 1 and parts[0].keys[0].whole is not None and len(set(names)) == len(names)


def _has_empty_cell(estimate: Estimate) -> bool:
    return estimate.draws is None and bool((rarer_count(estimate) == 0).any())


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)
