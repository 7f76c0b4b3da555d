"""Scenarios in which the weights are made by weighting steps."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from ...data.simulated import fieldwork
from .scenario import DESIGN, Arm, Sample, Scenario

_ELIGIBILITY = {"eligibility": {"known": "status <> 4", "eligible": "status <> 3", "by": ["renter"]}}
_CLASSES = {"nonresponse": {"responded": "status = 1", "by": ["band", "renter"]}}
_PROPENSITY = {"nonresponse": {"responded": "status = 1", "model": "band + renter"}}
_PHASE = {"phase": {"selected": "visited", "strata": ["smokes"]}}
_MEANS = {"describe": ["mean(score)", "mean(smokes)"]}
_RIGHT, _WRONG = "band + degree + online", "band + degree"


@cache
def _truth() -> dict[str, float]:
    people = fieldwork.residents()
    score, smokes, online = (people[name].to_numpy() for name in ("score", "smokes", "online"))
    slope, intercept = np.polyfit(online, score, 1)
    found = {"mean(score)": score.mean(), "mean(smokes)": smokes.mean(), "total(smokes)": smokes.sum()}
    return {name: float(value) for name, value in (found | {"Intercept": intercept, "online": slope}).items()}


@cache
def _raking() -> dict[str, Any]:
    totals = {name: fieldwork.residents()[name].value_counts().to_dict() for name in ("band", "female", "degree")}
    return {"calibrate": {"method": "raking", "totals": totals, "cap": 900}}


def _truth_of(analysis: dict[str, Any]) -> dict[str, float]:
    return {name: _truth()[name] for name in analysis.get("describe", ("Intercept", "online"))}


def _draw_fielded(steps: Sequence[Any], analysis: dict[str, Any], rng: np.random.Generator) -> Sample:
    steps = [step() if callable(step) else step for step in steps]
    return Sample(fieldwork.fielded(rng), DESIGN | {"steps": steps}, _truth_of(analysis))


def _draw_panel(keys: dict[str, str], analysis: dict[str, Any], rng: np.random.Generator) -> Sample:
    panel, survey = fieldwork.panel(rng), fieldwork.reference_survey(rng)
    steps = [{"reference": {"data": survey, "design": DESIGN, **keys}}] if keys else []
    return Sample(panel, {"steps": steps}, _truth_of(analysis))


def _nonresponse() -> Scenario:
    whole = [_ELIGIBILITY, _PROPENSITY, _raking]
    arms = {
        "base weights": ([], _MEANS),
        "classes": ([_ELIGIBILITY, _CLASSES], {"describe": [*_MEANS["describe"], "total(smokes)"]}),
        "propensity and capped raking": (whole, _MEANS),
        "the same, a regression": (whole, {"formula": "score ~ online"}),
        "classes and a second phase": ([_ELIGIBILITY, _CLASSES, _PHASE], _MEANS),
    }
    return Scenario(
        "nonresponse",
        "2,340 addresses in 60 PSUs. Some are vacant or not reached, and the young and renters respond less.",
        "this project",
        [Arm(name, partial(_draw_fielded, *own), own[1]) for name, own in arms.items()],
        replications=1000,
    )


def _opt_in() -> Scenario:
    smokes = {"outcome": f"smokes ~ {_RIGHT} + renter", "family": "bernoulli"}
    arms = {
        "no weights": ({}, _MEANS),
        "propensity": ({"model": _RIGHT}, _MEANS),
        "doubly robust, wrong propensity": ({"model": _WRONG, **smokes}, _MEANS),
        "doubly robust, wrong outcome model": ({"model": _RIGHT, "outcome": _WRONG}, _MEANS),
    }
    return Scenario(
        "opt-in",
        "About 2,000 people who opted in to a panel, and a reference survey of 2,150 in 60 PSUs.",
        "this project",
        [Arm(name, partial(_draw_panel, *own), own[1]) for name, own in arms.items()],
        replications=1000,
    )


SCENARIOS = [_nonresponse(), _opt_in()]
