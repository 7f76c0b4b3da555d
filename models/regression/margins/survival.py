"""Survival curves: Kaplan and Meier's with weights, and a Cox model's averaged over the population."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ....errors import label, listing
from ...families.cox import stratum_codes
from ...families.risk_sets import EVENT, STRATUM, TIME
from ...problem import Adjustment, Curve, Draws, Quantities
from ..predictors.means import Means
from .averages import pairs_of, settings_of
from .hazards import Hazards
from .noise import Parameters, sampling_noise
from .settings import Varied, set_to

CURVE_POINTS = 60
_GRID_TIMES = 4


@dataclass(frozen=True)
class Group:
    """Whose survival. `at` gives it at some times, with each row's part in its error and its gradient in the values."""

    name: str  # such as "sex=2"; empty for everyone
    facts: dict[str, Any]
    events: np.ndarray  # the times at which it falls, sorted
    last: float  # the end of its follow-up
    at: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray | None]]


@dataclass
class Survival:
    """What is published of some groups."""

    quantities: list[Quantities] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    parameter_facts: dict[str, Any] = field(default_factory=dict)
    curve_facts: dict[str, Any] = field(default_factory=dict)


Errors = Callable[[np.ndarray, np.ndarray | None], Draws]  # draws about zero, from contributions and gradients


def round_times(y: np.ndarray) -> list[float]:
    """A few round numbers that span the events."""
    times = y[TIME, y[EVENT] > 0]
    if not (rough := times.max() / _GRID_TIMES) > 0:
        return [0.0]
    unit = 10.0 ** np.floor(np.log10(rough))
    step = unit * min((1, 2, 5, 10), key=lambda multiple: abs(np.log(multiple * unit / rough)))
    grid = [float(f"{step * k:.10g}") for k in range(int(times.min() // step), int(times.max() // step) + 2)]
    return [time for time in grid if times.min() <= time <= times.max()] or [float(np.median(times))]


def published_survival(
    groups: Sequence[Group],
    pairs: Sequence[tuple[int, int, str, dict[str, Any]]],
    times: Sequence[float],
    errors: Errors,
    adjustment: Adjustment,
    y_label: str,
) -> Survival:
    """`pairs` are the groups to subtract, by place, with the name and facts of their difference."""
    found = Survival()
    for group in groups:
        _add_curve(found, group, errors, y_label)
    every = np.unique(np.asarray(times, dtype=float))
    parts = [group.at(every) for group in groups]
    estimate, contributions = np.concatenate([p[0] for p in parts]), np.hstack([p[1] for p in parts])
    gradients = [p[2] for p in parts if p[2] is not None]
    error = errors(contributions, np.hstack(gradients) if gradients else None)
    draws = error.map(lambda noise: _bounded(estimate, noise))
    known = np.concatenate([every <= group.last for group in groups]) & (estimate > 0) & (estimate < 1 - 1e-12)

    def name(kind: str, whose: str, time: float) -> str:
        return f"{kind}({whose + ', ' if whose else ''}t={label(float(time))})"

    def add(kind: str, rows: list[tuple[str, dict[str, Any], int, int | None]]) -> None:
        if not rows:
            return
        weights = np.zeros((len(estimate), len(rows)))
        for j, (own, facts, one, base) in enumerate(rows):
            found.parameter_facts[own] = facts | {"time": float(every[one % len(every)])}
            weights[one, j] = 1
            if base is not None:
                weights[base, j] = -1
        spreads = [(version @ weights).std(axis=(0, 1), ddof=1) for version in error[:2]]
        columns = {"mean": estimate @ weights}
        if adjustment.variance.df:
            columns |= {"se": spreads[1], "deff": (spreads[1] / spreads[0]) ** 2}
        names = [row[0] for row in rows]
        found.quantities.append(
            Quantities(
                names, [kind] * len(rows), draws.map(lambda d: d @ weights), columns=columns, conditional=not gradients
            )
        )

    size = len(every)
    each = [
        (name("survival", g.name, t), g.facts, k * size + j, None)
        for k, g in enumerate(groups)
        for j, t in enumerate(every)
    ]
    add("survival", [row for row in each if known[row[2]]])
    add(
        "difference",
        [
            (name("difference", versus, time), facts, one * size + j, base * size + j)
            for one, base, versus, facts in pairs
            for j, time in enumerate(every)
            if known[one * size + j] and known[base * size + j]
        ],
    )
    if not known.all():
        found.warnings.append(
            f"Nothing is published for {listing(row[0] for row in each if not known[row[2]])}: by then there has been "
            "no event, or nobody is still followed. Choose other `times`."
        )
    return found


def _add_curve(found: Survival, group: Group, errors: Errors, y_label: str) -> None:
    times = group.events[group.events <= group.last]
    if not len(times):
        return
    times = np.unique([*times[np.linspace(0, len(times) - 1, CURVE_POINTS).round().astype(int)], 0.0, group.last])
    estimate, contributions, gradient = group.at(times)
    draws = errors(contributions, gradient).map(lambda noise: _bounded(estimate, noise))
    name = f"survival({group.name})" if group.name else "survival"
    found.curves.append(Curve(name, "time", y_label, times, draws, estimate))
    variable, level, where = (group.facts.get(key) for key in ("variable", "level", "where"))
    where = ({variable: level} if variable else {}) | (where or {})
    found.curve_facts[name] = {"figure": f"survival({', '.join(where)})", "variable": None, "scale": "survival"}
    found.curve_facts[name] |= {"ratio": None, "reference": None, "where": where, "outcome": None, "steps": True}
    found.curve_facts[name]["bounds"] = [0, 1]


def _bounded(survival: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Add noise on the scale log(-log S), which keeps survival between 0 and 1."""
    inside = (survival > 0) & (survival < 1)
    logs = np.log(np.where(inside, survival, 0.5))
    return np.where(inside, np.exp(logs * np.exp(np.clip(noise / (np.exp(logs) * logs), -30, 30))), survival)


def kaplan_meier(hazards: Hazards, stratum: int, name: str, facts: dict[str, Any]) -> Group:
    """`hazards` has no covariates, and Breslow's ties."""
    sets, weights, y = hazards.sets, hazards.weights, hazards.y
    own = y[STRATUM] == stratum
    events, failed = own & (y[EVENT] > 0), sets.tied(weights)
    left = hazards.at_risk - failed
    ended = events & (left <= 1e-9 * hazards.at_risk)  # everyone at risk has the event
    inverse = np.divide(1, left, out=np.zeros(len(left)), where=events & ~ended)
    # Each of the tied rows carries its share of the step.
    steps = np.divide(weights * np.log1p(failed * inverse), failed, out=np.zeros(len(left)), where=events)

    def at(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, None]:
        estimate, contributions = np.zeros(len(times)), np.zeros((len(left), len(times)))
        for j, time in enumerate(times):
            if not ended[passed := y[TIME] <= time].any():
                estimate[j], each = np.exp(-steps[passed].sum()), inverse * passed
                contributions[:, j] = estimate[j] * weights * own * (sets.exposure(each * hazards.jumps) - each)
        return estimate, hazards.unsorted(contributions), None

    return Group(name, facts, np.unique(y[TIME, events]), float(y[TIME, own].max()), at)


def adjusted_survival(
    means: Means,
    frame: pd.DataFrame,
    weights: np.ndarray,
    asked: Varied,
    times: Sequence[float],
    fitted: Parameters,
    adjustment: Adjustment,
) -> Survival:
    """Set a column for everyone, and average each row's curve. Its error counts the baseline's and the covariates'."""
    predictor, y, values = means.predictor, means.outcome.y, fitted[1]
    centre = values.projected.mean(axis=(0, 1))
    original = predictor.columns(frame, original=True)
    hazards = Hazards.of(y, weights, means.linear(original, centre[None])[0, 0])
    firsts = frame.iloc[np.unique(y[STRATUM], return_index=True)[1]]
    ends = np.zeros(len(firsts))
    np.maximum.at(ends, y[STRATUM].astype(int), y[TIME])

    def group(context: Any, level: Any) -> Group:
        population = context.population(frame, weights, asked.others(predictor))
        rows = set_to(population.frame, asked.column, level)
        columns = predictor.columns(rows)
        risk = np.exp(means.linear(columns, centre[None])[0, 0] - hazards.shift)
        codes = stratum_codes(predictor.strata, pd.concat([firsts, rows], ignore_index=True))
        stratum = pd.Index(codes[: len(firsts)]).get_indexer(codes[len(firsts) :])
        last = float(ends[stratum].min()) if (stratum >= 0).all() else -1.0  # a stratum without rows has no baseline

        def at(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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
            return estimate, contributions, gradient

        events = np.unique(y[TIME, (y[EVENT] > 0) & np.isin(y[STRATUM], stratum)])
        return Group(asked.name(context, level)[1:-1], asked.facts(context, level), events, last, at)

    def errors(contributions: np.ndarray, gradient: np.ndarray | None) -> Draws:
        noise = sampling_noise(contributions, weights, fitted, adjustment)
        return Draws(*((own - centre) @ gradient + extra for own, extra in zip(values, noise, strict=True)))

    if not (settings := settings_of(asked)):
        return Survival()
    pairs = [
        (one, base, asked.name(*versus)[1:-1], asked.facts(*versus))
        for one, base in pairs_of(asked)
        for versus in [(*settings[one], settings[base][1])]
    ]
    groups = [group(*setting) for setting in settings]
    return published_survival(groups, pairs, times, errors, adjustment, "survival, averaged over the population")
