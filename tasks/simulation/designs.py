"""Scenarios that test the adjustment under clusters, strata and unequal weights."""

from functools import cache, partial

import numpy as np

from ...data.simulated import precise, two_per_stratum, williams
from .scenario import DESIGN, JOINT, Arm, Census, Sample, Scenario

# Table 1 of Williams and Savitsky (2019): adjusted coverage of intercept, slope and both; their design effects.
_TABLE_1 = {
    "DE1": ("40 clusters of 5 independent people, at random", 86, 90, 87, 0.96, 0.99),
    "DE5": ("40 clusters of 5 identical people, at random", 81, 94, 88, 5.06, 5.26),
    "PPS1": ("200 people, in proportion to a size that raises the outcome", 88, 91, 93, 1.90, 1.63),
    "SPPS1": ("PPS1 within 10 strata of size", 84, 96, 88, 0.69, 1.02),
    "PPS3": ("40 PSUs by size, 5 households of each, and one person by size", 91, 87, 86, 2.20, 1.71),
    "SPPS3": ("PPS3 within 10 strata of PSU size", 95, 87, 87, 2.03, 1.59),
}


def _draw_williams(design: str, rng: np.random.Generator) -> Sample:
    """As in the paper, each sample comes from a new population, whose own fit is the truth."""
    people = williams.population(design, rng)
    truth = williams.census_logit(people["y"].to_numpy(), np.column_stack([np.ones(len(people)), people["x1"]]))
    return Sample(williams.sample(design, people, rng), DESIGN, {"Intercept": truth[0], "x1": truth[1]})


def _williams(design: str) -> Scenario:
    description, intercept, slope, joint, first, second = _TABLE_1[design]
    paper = {
        "Intercept": f"coverage {intercept}, deff {first:.2f}",
        "x1": f"coverage {slope}, deff {second:.2f}",
        JOINT: f"coverage {joint}",
    }
    analysis = {"formula": "y ~ x1", "family": "bernoulli"}
    arm = Arm("logistic", partial(_draw_williams, design), analysis, joint=True, small_samples=("t",), paper=paper)
    return Scenario(design, f"{description}.", "Williams and Savitsky (2019), table 1", [arm], 0.9, 1000)


def _draw_two_per_stratum(rng: np.random.Generator) -> Sample:
    return Sample(two_per_stratum.sample(rng), DESIGN)


def _nhanes_like() -> Scenario:
    logistic = {"family": "bernoulli"}
    many = " + ".join(["pressure ~ age + female", *two_per_stratum.NOISE_TERMS])
    analyses = {
        "linear": {"formula": "pressure ~ age + female"},
        "logistic": {"formula": "common ~ age + female", **logistic},
        "rare outcome": {"formula": "rare ~ age + female", **logistic},
        "small domain": {"formula": "pressure ~ age + female", "domain": "minority"},
        "more terms than df": {"formula": many},
    }
    arms = []
    for name, analysis in analyses.items():
        census = Census(two_per_stratum.population, analysis, ("Intercept", "age", "female"))
        arms.append(Arm(name, _draw_two_per_stratum, analysis, census, joint=True, small_samples=("none", "t")))
    description = "15 strata of 2 PSUs and 3,000 people; about 35 rare events, and about 120 people in the domain."
    return Scenario("nhanes-like", description, "this project", arms, replications=1000)


_STRATIFIED = {"weight": "weight", "strata": "stratum", "fpc": "population"}
_MAPS = {"default": {}, "algorithm 1": {"adjust": "algorithm-1"}}


@cache
def _disease_truth() -> dict[str, float]:
    people = precise.rare_disease()
    truth = williams.census_logit(people["y"].to_numpy(), np.column_stack([np.ones(len(people)), people["x"]]))
    return {"Intercept": truth[0], "x": truth[1]}


def _draw_case_control(rng: np.random.Generator) -> Sample:
    frame = precise.stratified(precise.rare_disease(), "y", [precise.CONTROLS, precise.CASES], rng)
    return Sample(frame, _STRATIFIED, _disease_truth())


def _draw_take_all(rng: np.random.Generator) -> Sample:
    whole = precise.establishments()
    frame = precise.stratified(whole, "size_class", [count for _, count in precise.SIZE_CLASSES], rng)
    return Sample(frame, _STRATIFIED, {"mean": float(whole["y"].to_numpy().mean())})


def _precise() -> list[Scenario]:
    logistic = {"formula": "y ~ x", "family": "bernoulli"}
    disease = [Arm(name, _draw_case_control, logistic | keys) for name, keys in _MAPS.items()]
    payroll = [Arm(name, _draw_take_all, {"formula": "y ~ 1"} | keys) for name, keys in _MAPS.items()]
    return [
        Scenario(
            "case-control",
            "200 cases of a rare disease and 600 controls, of 400,000 people.",
            "this project",
            disease,
            replications=500,
        ),
        Scenario(
            "take-all",
            "Mean payroll from 300 of 5,000 establishments, with all of the largest 100.",
            "this project",
            payroll,
            replications=500,
        ),
    ]


SCENARIOS = [*(_williams(design) for design in williams.DESIGNS), _nhanes_like(), *_precise()]
