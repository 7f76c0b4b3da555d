"""Survival curves: Kaplan and Meier's with weights, and a Cox model's averaged over the population."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from ....errors import label
from ....findings import Finding, warning
from ...adjustment.fitted import Fitted
from ...estimands.of_parameters import Evaluated, compared, estimated
from ...estimates.estimate import Estimate
from ...estimates.keys import LOG_LOG, Key, keys
from ...families.cox import stratum_codes
from ...families.risk_sets import ENTRY, EVENT, STRATUM, TIME
from ...problem import Adjustment, Curve
from ..predictors.means import Means
from .averages import pairs_of, settings_of
from .hazards import Hazards
from .settings import MOST_VALUES, Context, Grid, set_to

CURVE_POINTS = 60
_GRID_TIMES = 4


@dataclass(frozen=True)
class Group:
    """A group of people that gets a survival curve. `at` evaluates the curve at some times."""

    name: str  # such as "sex=2"; empty for everyone
    facts: dict[str, Any]
    events: np.ndarray  # the times at which it falls, sorted
    last: float  # the end of its follow-up
    at: Callable[[np.ndarray], Evaluated]
    followed: np.ndarray  # the survival outcome of the rows that are in it; none for a value that is only predicted


@dataclass
class Survival:
    """What is published of some groups."""

    estimates: list[Estimate] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)
    parameter_facts: dict[str, Any] = field(default_factory=dict)
    curve_facts: dict[str, Any] = field(default_factory=dict)


Estimator = Callable[[Sequence[Key], Evaluated], Estimate]


def round_times(y: np.ndarray) -> list[float]:
    """A few round numbers that span the events."""
    times = y[TIME, y[EVENT] > 0]
    if not (rough := times.max() / _GRID_TIMES) > 0:
        return [0.0]
    unit = 10.0 ** np.floor(np.log10(rough))
    step = unit * min((1, 2, 5, 10), key=lambda multiple: abs(np.log(multiple * unit / rough)))
    grid = [float(f"{step * k:.10g}") for k in range(int(times.min() // step), int(times.max() // step) + 2)]
    return [time for time in grid if time > 0 and times.min() <= time <= times.max()] or [float(np.median(times))]


def published_survival(
    groups: Sequence[Group],
    pairs: Sequence[tuple[int, int, str, dict[str, Any]]],
    times: Sequence[float],
    estimator: Estimator,
    y_label: str,
) -> Survival:
    """Make the groups' curves, their survival at `times`, and their differences.

    `pairs` are the groups to subtract, by place, with the name and facts of each difference.
    """
    found, every = Survival(), np.unique(np.asarray(times, dtype=float))
    for group in groups:
        _add_curve(found, group, estimator, y_label, every)

    def named(kind: str, whose: str, facts: dict[str, Any], time: float) -> tuple[str, dict[str, Any]]:
        return f"{kind}({whose + ', ' if whose else ''}t={label(float(time))})", facts | {"time": float(time)}

    each = [named("survival", group.name, group.facts, time) for group in groups for time in every]
    own = keys((name for name, _ in each), "survival", LOG_LOG)
    whole = estimator(own, Evaluated.joined([group.at(every) for group in groups]))
    known = np.concatenate([every <= group.last for group in groups]) & (whole.value > 0) & (whole.value < 1 - 1e-12)
    differences = {
        places: named("difference", versus, facts, time)
        for one, base, versus, facts in pairs
        for j, time in enumerate(every)
        if known[list(places := (one * len(every) + j, base * len(every) + j))].all()
    }
    found.parameter_facts = dict([*compress(each, known), *differences.values()])
    if known.any():
        found.estimates.append(whole[np.flatnonzero(known)])
    if differences:
        own = keys((name for name, _ in differences.values()), "difference")
        found.estimates.append(compared(whole, np.array(list(differences)).T, own))
    if not known.all():
        found.warnings.append(warning("no-survival-at-time", compress(whole.names, ~known)))
    return found


def _add_curve(found: Survival, group: Group, estimator: Estimator, y_label: str, asked: np.ndarray) -> None:
    times = group.events[group.events <= group.last]
    if not len(times):
        return
    times = np.unique([*times[np.linspace(0, len(times) - 1, CURVE_POINTS).round().astype(int)], 0.0, group.last])
    name = f"survival({group.name})" if group.name else "survival"
    heights = estimator(keys([name] * len(times), "curve", LOG_LOG), group.at(times))
    found.curves.append(Curve(name, "time", y_label, times, heights))
    variable, level, where = (group.facts.get(key) for key in ("variable", "level", "where"))
    where = ({variable: level} if variable else {}) | (where or {})
    found.curve_facts[name] = {"figure": f"survival({', '.join(where)})", "variable": None, "scale": "survival"}
    found.curve_facts[name] |= {"ratio": None, "reference": None, "where": where, "outcome": None, "steps": True}
    found.curve_facts[name]["bounds"] = [0, 1]
    if group.followed.size:
        found.curve_facts[name]["at_risk"] = _at_risk(group.followed, asked)


def _at_risk(y: np.ndarray, asked: np.ndarray) -> dict[str, list[Any]]:
    """Unweighted counts, at the times asked for and at every round one that a figure's axis could have."""
    unit = 10.0 ** np.floor(np.log10(max(y[TIME].max(), 1e-300) / 6))
    times = np.unique([*(float(f"{unit * k:.10g}") for k in range(int(y[TIME].max() / unit + 1e-9) + 1)), *asked])
    entered = np.searchsorted(np.sort(y[ENTRY]), np.maximum(times, 1e-300))  # those who enter at 0 count there
    return {"times": times.tolist(), "counts": (entered - np.searchsorted(np.sort(y[TIME]), times)).tolist()}


def kaplan_meier(hazards: Hazards, stratum: int, name: str, facts: dict[str, Any]) -> Group:
    """One stratum's Kaplan-Meier curve. `hazards` must have no covariates, and Breslow's ties."""
    sets, weights, y = hazards.sets, hazards.weights, hazards.y
    own = y[STRATUM] == stratum
    events, failed = own & (y[EVENT] > 0), sets.tied(weights)
    left = hazards.at_risk - failed
    ended = events & (left <= 1e-9 * hazards.at_risk)  # everyone at risk has the event
    inverse = np.divide(1, left, out=np.zeros(len(left)), where=events & ~ended)
    # Each of the tied rows carries its share of the step.
    steps = np.divide(weights * np.log1p(failed * inverse), failed, out=np.zeros(len(left)), where=events)

    def at(times: np.ndarray) -> Evaluated:
        estimate, contributions = np.zeros(len(times)), np.zeros((len(left), len(times)))
        for j, time in enumerate(times):
            if not ended[passed := y[TIME] <= time].any():
                estimate[j], each = np.exp(-steps[passed].sum()), inverse * passed
                contributions[:, j] = estimate[j] * weights * own * (sets.exposure(each * hazards.jumps) - each)
        return Evaluated(estimate, hazards.unsorted(contributions), np.zeros((0, len(times))))

    return Group(name, facts, np.unique(y[TIME, events]), float(y[TIME, own].max()), at, y[:, own])


def adjusted_survival(
    means: Means,
    frame: pd.DataFrame,
    weights: np.ndarray,
    asked: Grid,
    times: Sequence[float],
    fitted: Fitted,
    adjustment: Adjustment,
) -> Survival:
    """Set a column for everyone, and average each row's curve. Its error counts the baseline's and the covariates'."""
    predictor, y, centre = means.predictor, means.outcome.y, fitted.centre
    original = predictor.columns(frame, original=True)
    hazards = Hazards.of(y, weights, means.linear(original, centre[None])[0, 0])
    firsts = frame.iloc[np.unique(y[STRATUM], return_index=True)[1]]
    ends = np.zeros(len(firsts))
    np.maximum.at(ends, y[STRATUM].astype(int), y[TIME])

    is_partition = asked.column is None or bool(frame[asked.column].nunique() <= MOST_VALUES)

    def group(context: Any, level: Any) -> Group:
        population = context.population(frame, weights, asked.others(predictor))
        rows = set_to(population.frame, asked.column, level)
        columns = predictor.columns(rows)
        risk = np.exp(means.linear(columns, centre[None])[0, 0] - hazards.shift)
        codes = stratum_codes(predictor.strata, pd.concat([firsts, rows], ignore_index=True))
        stratum = pd.Index(codes[: len(firsts)]).get_indexer(codes[len(firsts) :])
        last = float(ends[stratum].min()) if (stratum >= 0).all() else -1.0  # a stratum without rows has no baseline

        def at(times: np.ndarray) -> Evaluated:
            estimate, gradient = np.zeros(len(times)), np.zeros((len(centre), len(times)))
            contributions = np.zeros((len(frame), len(times)))
            for j, time in enumerate(times):
                baseline = hazards.cumulative(time)[stratum]
                survival = np.exp(-baseline * risk)
                slope = -population.shares * survival * risk
                own, by_eta = hazards.pulls(time, np.bincount(stratum % len(ends), slope, len(ends)))
                estimate[j] = population.shares @ survival
                contributions[:, j] = own + population.contributions(survival[:, None], len(frame))[:, 0]
                for (_, place, x), (_, _, changed) in zip(means.blocks(original), means.blocks(columns), strict=True):
                    gradient[place, j] = by_eta @ x + (slope * baseline) @ changed
            return Evaluated(estimate, contributions, gradient)

        events = np.unique(y[TIME, (y[EVENT] > 0) & np.isin(y[STRATUM], stratum)])
        followed = y[:, context.has(frame) & Context(asked.column, level).has(frame) & is_partition]
        return Group(asked.name(context, level)[1:-1], asked.facts(context, level), events, last, at, followed)

    if not (settings := settings_of(asked)):
        return Survival()
    pairs = []
    for one, base in pairs_of(asked):
        versus = (*settings[one], settings[base][1])
        pairs.append((one, base, asked.name(*versus)[1:-1], asked.facts(*versus)))
    groups = [group(*setting) for setting in settings]
    estimator = partial(estimated, weights=weights, fitted=fitted, adjustment=adjustment)
    return published_survival(groups, pairs, times, estimator, "survival, averaged over the population")
