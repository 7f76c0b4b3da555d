"""Simulated populations of groups, for mixed models under informative sampling."""

from functools import cache

import numpy as np
import pandas as pd

from .samplers import Stage, multistage, pps

UNITS, SAMPLED_UNITS = 5000, 500


def selected_on_effects(rng: np.random.Generator, groups: int = 100, members: int = 5) -> pd.DataFrame:
    """Whole groups drawn in proportion to exp(u / 2), where y = x + u + e and u and e are standard normal."""
    effects = rng.normal(size=200 * groups)
    chosen = pps(np.exp(0.5 * effects), groups, rng)
    group = np.repeat(np.arange(groups), members)
    x = rng.normal(size=len(group))
    y = x + effects[chosen.rows][group] + rng.normal(size=len(group))
    return pd.DataFrame({"y": y, "x": x, "g": group, "weight": 1 / chosen.probabilities[group]})


def _rows(rng: np.random.Generator, group: np.ndarray, effects: np.ndarray, errors: np.ndarray) -> pd.DataFrame:
    x = rng.normal(size=len(group))
    return pd.DataFrame({"y": x + effects[group] + errors, "x": x, "g": group})


def self_weighting(rng: np.random.Generator, groups: int = 150, members: int = 12) -> pd.DataFrame:
    """Schools drawn in proportion to size, and as many pupils from each: y = x + u + e, with sds 0.5 and 1."""
    sizes = rng.lognormal(5, 0.6, 100 * groups).clip(members)
    chosen, group = pps(sizes, groups, rng), np.repeat(np.arange(groups), members)
    frame = _rows(rng, group, rng.normal(0, 0.5, groups), rng.normal(size=len(group)))
    school = 1 / chosen.probabilities
    return frame.assign(weight=(school * sizes[chosen.rows] / members)[group], school=school[group])


def noisy_weights(rng: np.random.Generator, groups: int = 150, members: int = 12) -> pd.DataFrame:
    """Row weights that tell nothing and double the variance: y = x + u + e, with sds 0.3 and 1."""
    group = np.repeat(np.arange(groups), members)
    frame = _rows(rng, group, rng.normal(0, 0.3, groups), rng.normal(size=len(group)))
    return frame.assign(weight=rng.lognormal(4, 0.83, len(group)))


def selected_on_outcome(rng: np.random.Generator, groups: int = 200, members: int = 5) -> pd.DataFrame:
    """Rows drawn in proportion to exp(e / 2) from large groups: y = x + u + e, with sds 0.5 and 1."""
    group = np.repeat(np.arange(groups), members)
    errors = rng.normal(0.5, 1, len(group))  # what such selection makes of a standard normal
    frame = _rows(rng, group, rng.normal(0, 0.5, groups), errors)
    return frame.assign(weight=400 * np.exp(-errors / 2), school=10.0)


def binary_schools(rng: np.random.Generator, groups: int = 150, members: int = 15) -> pd.DataFrame:
    """logit P(y) = x + u - 1, with sd 0.8. Schools are drawn in proportion to exp(u / 2); row weights are noisy."""
    group, effects = np.repeat(np.arange(groups), members), rng.normal(0.8**2 / 2, 0.8, groups)
    frame, school = _rows(rng, group, effects, rng.logistic(size=len(group))), np.exp(-effects / 2)[group]
    return frame.assign(y=frame["y"] > 1, school=100 * school, weight=school * rng.lognormal(7, 0.5, len(group)))


def counted_schools(rng: np.random.Generator, groups: int = 150, members: int = 10) -> pd.DataFrame:
    """log E(y) = x / 2 + u, with sd 0.5. Schools are drawn in proportion to exp(u / 2); row weights are noisy."""
    group, effects = np.repeat(np.arange(groups), members), rng.normal(0.5**2 / 2, 0.5, groups)
    x, school = rng.normal(size=len(group)), np.exp(-effects / 2)[group]
    y, weight = rng.poisson(np.exp(x / 2 + effects[group])), school * rng.lognormal(7, 0.5, len(group))
    return pd.DataFrame({"y": y, "x": x, "g": group, "school": 100 * school, "weight": weight})


def _selected_schools(rng: np.random.Generator, groups: int, members: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Pupils with noisy weights, in schools that are drawn in proportion to exp(u / 2). Also returns u, with sd 0.5."""
    group, effects = np.repeat(np.arange(groups), members), rng.normal(0.5**2 / 2, 0.5, groups)
    school = np.exp(-effects / 2)[group]
    weight = school * rng.lognormal(7, 0.5, len(group))
    return pd.DataFrame({"g": group, "school": 100 * school, "weight": weight}), effects[group]


def marked_schools(rng: np.random.Generator, groups: int = 100, members: int = 10, markers: int = 40) -> pd.DataFrame:
    """Each pupil of those schools gets a marker at random: y = x + u + v + e, where the markers' v has sd 0.5."""
    frame, effects = _selected_schools(rng, groups, members)
    x, marker = rng.normal(size=len(frame)), rng.integers(markers, size=len(frame))
    y = x + effects + rng.normal(0, 0.5, markers)[marker] + rng.normal(size=len(frame))
    return frame.assign(y=y, x=x, marker=marker)


def wave(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * x)


def curved_schools(rng: np.random.Generator, groups: int = 100, members: int = 10) -> pd.DataFrame:
    """In those schools y = wave(x) + u + e, where x is uniform from 0 to 3."""
    frame, effects = _selected_schools(rng, groups, members)
    x = rng.uniform(0, 3, len(frame))
    return frame.assign(y=wave(x) + effects + rng.normal(size=len(frame)), x=x)


def three_stages(rng: np.random.Generator, schools: int = 100, classes: int = 6, members: int = 6) -> pd.DataFrame:
    """Schools and classes, with sds 0.7, are drawn in proportion to exp(effect / 4). Classes' slopes have sd 0.5."""
    group = np.repeat(np.arange(schools * classes), members)
    outer, inner = rng.normal(0.7**2 / 4, 0.7, schools).repeat(classes), rng.normal(0.7**2 / 4, 0.7, schools * classes)
    frame = _rows(rng, group, outer + inner, rng.normal(size=len(group)))
    school, own = 50 * np.exp(-outer / 4)[group], 200 * np.exp(-(outer + inner) / 4)[group]
    y = frame["y"] + rng.normal(0, 0.5, len(inner))[group] * frame["x"]
    return frame.assign(y=y, school=group // classes, school_w=school, class_w=own, weight=4 * own)


def states(rng: np.random.Generator, count: int = 50) -> tuple[pd.DataFrame, np.ndarray]:
    """Each state is a stratum, with 6 to 24 PSUs of 8 rows. Populations run from 1 to 60, the first the smallest.

    y = x + u + c + e, with sds 0.3 for states, 0.3 for PSUs and 1. Also returns the states' effects.
    """
    populations, psus = np.geomspace(1, 60, count), np.geomspace(6, 24, count).round().astype(int)
    psu = np.repeat(np.arange(psus.sum()), 8)
    group, effects = np.repeat(np.arange(count), psus)[psu], rng.normal(0, 0.3, count)
    frame = _rows(rng, group, effects, rng.normal(0, 0.3, psus.sum())[psu] + rng.normal(size=len(psu)))
    return frame.assign(psu=psu, weight=1e4 * (populations / psus)[group] * rng.lognormal(0, 0.3, len(psu))), effects


@cache
def count_population(groups: int, direct: bool, by_group: bool) -> pd.DataFrame:
    """Savitsky and Williams, equation 21, with groups formed by sorting on the size variable x2.

    For indirect sampling (their appendix B), group sizes are lognormal, and the smallest units form the largest groups.
    Its text draws the random effects `by_group`, but only drawing them for each unit gives the appendix's true
    variances, which fall from 0.58 to 0.14 as the groups grow. The counts are then overdispersed.
    """
    rng = np.random.default_rng([2022, groups, direct])
    x1, x2 = rng.normal(size=UNITS), np.sort(rng.exponential(1 / 2.5 if direct else 1 / 3.5, UNITS))
    shares = np.ones(groups) if direct else np.sort(rng.lognormal(0, 0.5**0.5, groups))[::-1]
    group = np.searchsorted(np.cumsum(shares) / shares.sum(), (np.arange(UNITS) + 0.5) / UNITS)
    intercept, slope = rng.normal(0, [1, 0.5], (UNITS, 2))[group if by_group else np.arange(UNITS)].T
    y = rng.poisson(np.exp(x1 + 0.5 * x2 + intercept + slope * x2))
    return pd.DataFrame({"y": y.astype(float), "x1": x1, "g": group, "size": x2, "members": np.bincount(group)[group]})


def count_sample(
    groups: int, direct: bool, rng: np.random.Generator, method: str = "pps", *, by_group: bool = False
) -> pd.DataFrame:
    """A direct sample takes groups and then half of their units, and its effects are always by group.

    An indirect sample takes units in one stage.
    """
    half, population = UNITS // groups // 2, count_population(groups, direct, direct or by_group)
    stages = [Stage(SAMPLED_UNITS // half, method, "g", "size"), Stage(half, method, size="size")]
    return multistage(population, stages if direct else [Stage(SAMPLED_UNITS, method, size="size")], rng)
