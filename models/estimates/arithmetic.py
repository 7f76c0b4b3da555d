"""Functions of estimates. The result is an estimate, whose error and degrees of freedom come from its own influence."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from .draws import bounded_draws, draws_of
from .estimate import Draws, Estimate
from .influence import Influence
from .keys import LINEAR, LOG, POSITIVE, Key, Scale
from .proportions import rarer_count

Operand = Estimate | float
_STEP = 1e-4  # of a numerical derivative, in standard errors


def combined(terms: Sequence[tuple[Estimate, float]], constant: float = 0.0) -> Estimate:
    """A sum of multiples, quantity by quantity. A sum of normal estimates is normal."""
    parts, factors = [one for one, _ in terms], [factor for _, factor in terms]
    value = constant + sum(factor * one.value for one, factor in terms)
    found = _derived(parts, np.asarray(value), factors)
    if len(parts) == 1 and parts[0].keys[0].scale.link == "logit" and factors[0]:  # such as a percentage
        events = parts[0].events
        if events is not None and factors[0] < 0:
            events = np.vstack([events[0], events[0] - events[1], events[2:]])
        ends = [sorted(constant + factors[0] * end for end in key.scale[1:]) for key in parts[0].keys]
        found = replace(found, keys=tuple(Key("", "contrast", Scale("logit", *own)) for own in ends), events=events)
    elif not constant and min(factors) >= 0:
        found = replace(
            found, keys=tuple(_key_of_sum(own, factors) for own in zip(*(p.keys for p in parts), strict=True))
        )
    if all(one.draws is None for one in parts) and (found.events is not None or not any(map(_has_empty_cell, parts))):
        return found
    each = [bounded_draws(one) if _has_empty_cell(one) else draws_of([one])[0] for one in parts]
    versions = (constant + sum(map(np.multiply, own, factors)) for own in zip(*each, strict=True))
    return replace(found, draws=Draws(*map(np.asarray, versions)), unadjusted=None)


def applied(function: Callable[..., np.ndarray], *operands: Operand) -> Estimate:
    """Any function, quantity by quantity: its error by the delta method, and its interval draw by draw."""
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
    bounded = all(_not_negative(key.scale) for one in parts for key in one.keys) and len(parts) == len(operands)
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
    columns = {}
    if influence and all("prior_shift" in one.columns for one in parts):
        moves = (slope * one.columns["prior_shift"] * one.se for one, slope in zip(parts, slopes, strict=True))
        columns = prior_columns(influence.variances(), influence.variances("prior"), np.asarray(sum(moves)))
    return Estimate(
        (Key("", "contrast"),) * len(value),
        value,
        np.where(has_se, np.sqrt(influence.variances()) if influence else np.nan, np.nan),
        df if reach is None or influence is None else np.where(df > 0, np.fmax(_own_df(parts, influence), df), df),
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
    """How much estimates lean on the priors, which have moved them by `shift`."""
    variances = np.where(variances > 0, variances, np.nan)
    return {"prior_share": np.minimum(of_prior / variances, 1), "prior_shift": shift / np.sqrt(variances)}


def _own_df(parts: Sequence[Estimate], influence: Influence) -> np.ndarray:
    """Welch and Satterthwaite's, over the sets of PSUs that the same parts lie in.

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


def _key_of_sum(keys: Sequence[Key], factors: Sequence[float]) -> Key:
    """Of a sum of positive multiples."""
    if len(keys) == 1 and keys[0].scale in (LOG, POSITIVE):
        return Key("", "contrast", keys[0].scale)
    if keys[0].whole and {key.whole for key in keys} == {keys[0].whole} and set(factors) == {1}:
        return Key("", "contrast", keys[0].scale, keys[0].whole)
    return Key("", "contrast", POSITIVE if all(_not_negative(key.scale) for key in keys) else LINEAR)


def _not_negative(scale: Scale) -> bool:
    return scale.link != "linear" and scale.low >= 0


def _has_empty_cell(estimate: Estimate) -> bool:
    return estimate.draws is None and bool((rarer_count(estimate) == 0).any())


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)
