"""Scenarios of missing values, in a design like NHANES. The truth is that of the complete population."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...data.simulated import incomplete
from ...study import Sampler
from .scenario import DESIGN, Arm, Census, Sample, Scenario

AUXILIARY = ["age", "female", "smoker", "ill"]  # of the mean
_COVARIATES = {"mass": -1.4, "smoker": -2.2}
_LOGISTIC = {"formula": "ill ~ mass * female + I(mass**2) + smoker + age", "family": "bernoulli"}
_COX = {"formula": "Surv(years, died) ~ mass + smoker + age + female", "family": "cox"}
_SOURCE = "this project"
_SAMPLER = Sampler(chains=2, draws=500)


def draw_mean(rng: np.random.Generator) -> Sample:
    truth = {"mean(pressure)": float(incomplete.population()["pressure"].to_numpy().mean())}
    return Sample(incomplete.sample(rng, {"pressure": -1.2}, "ill"), DESIGN, truth)


def draw_covariates(outcome: str, rng: np.random.Generator) -> Sample:
    return Sample(incomplete.sample(rng, _COVARIATES, outcome), DESIGN)


def _scenario(name: str, about: str, arm: Arm, impute: dict) -> Scenario:
    arms = [replace(arm, name="imputed", impute=impute), replace(arm, name="complete cases")]
    description = f"15 strata of 2 PSUs and 3,000 people. {about}, by the outcome, the weight and the PSU."
    return Scenario(name, description, _SOURCE, arms, replications=400, sampler=_SAMPLER)


def _model(outcome: str, analysis: dict) -> Arm:
    return Arm("", partial(draw_covariates, outcome), analysis, Census(incomplete.population, analysis))


SCENARIOS = [
    _scenario(
        "imputed-mean",
        "A mean, of which a third of the values are missing",
        Arm("", draw_mean, {"describe": ["mean(pressure)"]}),
        {"auxiliary": AUXILIARY},
    ),
    _scenario(
        "imputed-logistic",
        "A logistic model with an interaction and a curve, in which two covariates are missing",
        _model("ill", _LOGISTIC),
        {"count": 10},
    ),
    _scenario("imputed-cox", "A Cox model in which two covariates are missing", _model("died", _COX), {"count": 10}),
]
