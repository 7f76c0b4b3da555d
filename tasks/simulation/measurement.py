"""Scenarios of imperfect measurement, in a design like NHANES. The truth is that of the population's true values."""

from functools import cache, partial

import numpy as np
import pandas as pd

from ...data.simulated import two_per_stratum, williams
from .scenario import DESIGN, Arm, Sample, Scenario

_TERMS = ("age", "female")
_LIMITS = (0.5, 0.8)  # of detection, in two laboratories
_TOP_CODE = 130.0
_KNOWN = {"sensitivity": 0.85, "specificity": 0.95}
_BETAS = {"sensitivity": (85, 15), "specificity": (190, 10)}


def _log_level(people: pd.DataFrame) -> np.ndarray:
    """Of a substance in the blood."""
    return (people["pressure"].to_numpy() - 120) / 12


@cache
def _truth(response: str, terms: tuple[str, ...] = _TERMS) -> dict[str, float]:
    people = two_per_stratum.population()
    x = np.column_stack([np.ones(len(people)), *(people[name] for name in terms)])
    if response == "common":
        found = williams.census_logit(people[response].to_numpy(), x)
    else:
        found = np.linalg.lstsq(x, _log_level(people) if response == "level" else people[response].to_numpy())[0]
    return dict(zip(("Intercept", *terms), map(float, found), strict=True))


def _draw_detected(rng: np.random.Generator) -> Sample:
    frame = two_per_stratum.sample(rng)
    level, limit = np.exp(_log_level(frame)), rng.choice(_LIMITS, len(frame))
    recorded = np.where(level <= limit, limit / np.sqrt(2), level)  # as NHANES fills them in
    return Sample(frame.assign(level=recorded, limit=limit), DESIGN, _truth("level"))


def _draw_top_coded(rng: np.random.Generator) -> Sample:
    frame = two_per_stratum.sample(rng)
    return Sample(frame.assign(pressure=np.minimum(frame["pressure"], _TOP_CODE)), DESIGN, _truth("pressure"))


def _draw_tested(terms: tuple[str, ...], rates: str, rng: np.random.Generator) -> Sample:
    """Uncertain rates are drawn anew for each sample, from the priors that the analysis states."""
    frame = two_per_stratum.sample(rng)
    sensitivity, specificity = _KNOWN.values() if rates == "known" else (rng.beta(*own) for own in _BETAS.values())
    positive = rng.random(len(frame)) < np.where(frame["common"], sensitivity, 1 - specificity)
    mean = float(two_per_stratum.population()["common"].to_numpy().mean())
    return Sample(frame.assign(positive=positive * 1.0), DESIGN, _truth("common", terms) if terms else {"mean": mean})


def _tested(terms: tuple[str, ...], rates: str) -> Arm:
    stated = _KNOWN if rates == "known" else {name: f"beta{shapes}" for name, shapes in _BETAS.items()}
    analysis = {"formula": f"positive ~ {' + '.join(terms) or 1}", "family": "bernoulli", "misclassification": stated}
    return Arm(
        f"{'regression' if terms else 'prevalence'}, {rates} rates", partial(_draw_tested, terms, rates), analysis
    )


_DETECTED = {"formula": "level ~ age + female", "family": "lognormal", "censored": {"below": "limit"}}
_TOP_CODED = {"formula": "pressure ~ age + female", "censored": {"above": _TOP_CODE}}

SCENARIOS = [
    Scenario(
        "censored",
        "15 strata of 2 PSUs and 3,000 people, with values below a limit of detection or above a top code.",
        "this project",
        [Arm("limits of detection", _draw_detected, _DETECTED), Arm("top code", _draw_top_coded, _TOP_CODED)],
        replications=500,
    ),
    Scenario(
        "misclassified",
        "15 strata of 2 PSUs and 3,000 people, and a test with a sensitivity near 85% and a specificity near 95%.",
        "this project",
        [_tested((), "known"), _tested(_TERMS, "known"), _tested((), "uncertain"), _tested(("female",), "uncertain")],
        replications=500,
    ),
]
