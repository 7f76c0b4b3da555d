"""Scenarios for mixed models."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from ...data.simulated import groups
from ...study import Sampler
from .scenario import Arm, Census, Sample, Scenario

_LINE = "y ~ x + (1 | g)"
_SD = "sd(g:Intercept)"
_VARIANCE = f"{_SD}^2"
_COUNTS = {"formula": "y ~ x1 + (1 | g)", "family": "poisson"}
_RANDOM = "simple random sample"
_DOUBLE = {"weighting": "double"}
_SIZES_KNOWN = {"group_weights": "sum-weights", "group_sizes": "members"}
_WEIGHTINGS: dict[str, dict[str, str]] = {
    "double": _DOUBLE | {"group_weights": "first_stage_weight"},
    "sum-probabilities": _DOUBLE | {"group_weights": "sum-probabilities"},
    "product-complement": _DOUBLE | {"group_weights": "product-complement"},
    "sum-weights, sizes known": _DOUBLE | _SIZES_KNOWN,
    "single": {"weighting": "single"},
    _RANDOM: {"weighting": "single"},
}

Maker = Callable[[np.random.Generator], pd.DataFrame]


def _draw_line(make: Maker, sd: float, rng: np.random.Generator) -> Sample:
    return Sample(make(rng), {"weight": "weight", "psu": "g"}, {"Intercept": 0.0, "x": 1.0, "sigma": 1.0, _SD: sd})


def _line(name: str, description: str, make: Maker, sd: float, ways: list[str], **keys: str) -> Scenario:
    draw = partial(_draw_line, make, sd)
    arms = [Arm(way, draw, {"formula": _LINE, "weighting": way, **keys}) for way in ways]
    return Scenario(name, description, "this project", arms, level=0.9, replications=300)


def _draw_slopes(rng: np.random.Generator) -> Sample:
    truth = {"Intercept": 0.0, "x": 1.0, "sd(school:Intercept)": 0.7, "sd(g:Intercept)": 0.7, "sd(g:x)": 0.5}
    return Sample(groups.three_stages(rng), {"weight": "weight", "psu": "school"}, truth)


def _draw_binary(rng: np.random.Generator) -> Sample:
    return Sample(groups.binary_schools(rng), {"weight": "weight", "psu": "g"}, {"Intercept": -1.0, "x": 1.0, _SD: 0.8})


def _draw_poisson(rng: np.random.Generator) -> Sample:
    return Sample(groups.counted_schools(rng), {"weight": "weight", "psu": "g"}, {"Intercept": 0.0, "x": 0.5, _SD: 0.5})


def _draw_marks(rng: np.random.Generator) -> Sample:
    truth = {"Intercept": 0.0, "x": 1.0, "sigma": 1.0, _SD: 0.5, "sd(marker:Intercept)": 0.5}
    return Sample(groups.marked_schools(rng), {"weight": "weight", "psu": "g"}, truth)


def _draw_curve(rng: np.random.Generator) -> Sample:
    points = np.array([0.5, 1.5, 2.5])
    truth = {f"s(x) at {x:g}": float(y) for x, y in zip(points, groups.wave(points), strict=True)}
    return Sample(groups.curved_schools(rng), {"weight": "weight", "psu": "g"}, truth | {"sigma": 1.0, _SD: 0.5})


def _draw_states(rng: np.random.Generator) -> Sample:
    frame, effects = groups.states(rng)
    sums = {f"Intercept + g[{state}]:Intercept": float(effect) for state, effect in enumerate(effects)}
    thirds = ("small states", "middling states", "large states")
    pooled = {name: thirds[3 * state // len(sums)] for state, name in enumerate(sums)}
    truth = {"Intercept": 0.0, "x": 1.0, _SD: 0.3} | sums
    return Sample(frame, {"weight": "weight", "strata": "g", "psu": "psu"}, truth, pooled)


def _other_shapes() -> list[Scenario]:
    nested = {"formula": "y ~ x + (1 | school) + (1 + x || g)", "group_weights": {"school": "school_w", "g": "class_w"}}
    binary = {"formula": _LINE, "family": "bernoulli", "group_weights": "school"}
    crossed = {"formula": f"{_LINE} + (1 | marker)", "group_weights": {"g": "school"}}
    own = partial(Scenario, source="this project", level=0.9, replications=300)
    return [
        own(
            "groups-states",
            "50 states that are strata, of very unequal populations, with 6 to 24 PSUs each.",
            arms=[Arm(way, _draw_states, {"formula": _LINE, "weighting": way}) for way in ("effective", "double")],
        ),
        own(
            "groups-nested",
            "100 schools and 6 classes in each, both drawn by their own effect; classes have slopes too.",
            arms=[Arm("effective", _draw_slopes, nested)],
            sampler=Sampler(chains=2, draws=300),
        ),
        own(
            "groups-binary",
            "A yes-or-no answer from 15 pupils in each of 150 schools, drawn by their own effect; noisy row weights.",
            arms=[Arm("effective", _draw_binary, binary)],
        ),
        own(
            "groups-counts",
            "A count from 10 pupils in each of 150 schools, drawn by their own effect; noisy row weights.",
            arms=[Arm("effective", _draw_poisson, binary | {"family": "poisson"})],
        ),
        own(
            "groups-crossed",
            "100 schools, drawn by their own effect, whose 1,000 pupils are shared among 40 markers; noisy weights.",
            arms=[Arm("double-effective", _draw_marks, crossed)],
        ),
        own(
            "groups-spline",
            "A curve fitted by a spline to 10 pupils in each of 100 schools, drawn by their own effect; noisy weights.",
            arms=[Arm("double-effective", _draw_curve, {"formula": "y ~ s(x) + (1 | g)", "group_weights": "school"})],
        ),
    ]


def _draw_counts(count: int, direct: bool, by_group: bool, method: str, rng: np.random.Generator) -> Sample:
    frame = groups.count_sample(count, direct, rng, method, by_group=by_group)
    return Sample(frame, {"weight": "weight", "psu": "g" if direct else None})


def _count_arm(
    name: str,
    count: int,
    direct: bool,
    model: dict[str, str],
    keys: dict[str, str],
    paper: dict[str, str] | None = None,
    by_group: bool = False,
) -> Arm:
    population = partial(groups.count_population, count, direct, direct or by_group)
    draw = partial(_draw_counts, count, direct, by_group, "srs" if name == _RANDOM else "pps")
    census = Census(population, model, ("Intercept", "x1", _VARIANCE))
    return Arm(f"{name}, {count} groups", draw, model | keys, census, paper=paper or {})


def _groups_direct() -> Scenario:
    table = {(1250, "double"): (-0.06, 0.06), (1250, "single"): (0.03, 0.25)}
    table |= {(500, "double"): (0.04, 0.02), (500, "single"): (0.15, 0.19)}
    arms = [
        _count_arm(way, count, True, _COUNTS, _WEIGHTINGS[way], {"Intercept": f"bias {a}", _VARIANCE: f"bias {b}"})
        for (count, way), (a, b) in table.items()
    ]
    description = "Poisson counts; groups are drawn by size, then half of their units; 500 of 5,000 units."
    return Scenario("groups-direct", description, "Savitsky and Williams, section 3 and table 1", arms, level=0.9)


def _groups_indirect() -> Scenario:
    table = {"sum-probabilities": -0.41, "product-complement": -0.45, "single": -0.45, _RANDOM: -0.46}
    arm = partial(_count_arm, count=500, direct=False)
    arms = [
        arm(way, model=_COUNTS, keys=_WEIGHTINGS[way], paper={"Intercept": f"relative bias {bias}"})
        for way, bias in table.items()
    ]
    arms.insert(2, arm("sum-weights, sizes known", model=_COUNTS, keys=_WEIGHTINGS["sum-weights, sizes known"]))
    # No Poisson model is right for those counts. These arms mend the model, or else the population.
    arms.append(
        arm("negative binomial, sizes known", model=_COUNTS | {"family": "negative-binomial"}, keys=_SIZES_KNOWN)
    )
    ways = {"sizes known": _SIZES_KNOWN, "sizes unknown": {}, "unweighted": {"method": "unweighted"}}
    arms += [arm(f"effects by group, {way}", model=_COUNTS, keys=keys, by_group=True) for way, keys in ways.items()]
    description = "Overdispersed counts in 500 groups; 500 of 5,000 units are drawn by size, and groups come with them."
    return Scenario("groups-indirect", description, "Savitsky and Williams, appendix B and table 2", arms, level=0.9)


_COMPARED = ["effective", "size", "pairwise", "double"]
SCENARIOS = [
    _line(
        "groups-by-size",
        "150 schools drawn in proportion to size, and 12 pupils from each, so that all pupils have one weight.",
        groups.self_weighting,
        0.5,
        _COMPARED,
        group_weights="school",
    ),
    _line(
        "groups-noisy", "150 groups of 12, with row weights that are only noise.", groups.noisy_weights, 0.3, _COMPARED
    ),
    _line(
        "groups-selected",
        "100 groups of 5, drawn in proportion to exp(u / 2), where u is the group's own effect.",
        groups.selected_on_effects,
        1.0,
        [*_COMPARED, "single"],
    ),
    _line(
        "groups-outcome",
        "200 groups of 5, whose rows are drawn in proportion to exp(e / 2), where e is the row's own error.",
        groups.selected_on_outcome,
        0.5,
        _COMPARED,
        group_weights="school",
    ),
    _line(
        "groups-outcome-few",
        "The same with 50 groups, which say little about their standard deviation.",
        partial(groups.selected_on_outcome, groups=50),
        0.5,
        ["pairwise"],
        group_weights="school",
    ),
    *_other_shapes(),
    _groups_direct(),
    _groups_indirect(),
]
