"""Scenarios of causal effects, in a design like NHANES. The truth comes from everyone's potential outcomes."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit

from ...data.simulated import two_per_stratum
from .scenario import DESIGN, Arm, Sample, Scenario


@cache
def _world() -> tuple[pd.DataFrame, dict[str, dict[str, float]]]:
    """The observed columns of the population, and the true effects on each response.

    Age and sex confound. What is not observed of a person and their PSU changes the outcomes, the size of the effect
    and the chance of being sampled, but not the treatment or the mediators.
    """
    people, rng = two_per_stratum.population(), np.random.default_rng(2028)
    age, female, hardship = people["age"].to_numpy(), people["female"].to_numpy(), np.log(people["size"].to_numpy())
    psu, size = people["psu"].to_numpy(), len(people)
    hidden = hardship + 0.3 * rng.normal(size=psu.max() + 1)[psu]
    treated = rng.random(size) < expit(0.8 * age - 0.5 * female - 0.4)
    noise, chances = rng.normal(size=(2, size)), rng.random((2, size))

    def mediators(t: np.ndarray | int) -> dict[str, np.ndarray]:
        habit = chances[0] < expit(0.9 * t + 0.4 * age - 0.5)
        return {"mass": 0.5 * t + 0.3 * age + noise[0], "habit": habit * 1.0}

    def responses(t: np.ndarray | int, mediator_t: np.ndarray | int) -> dict[str, np.ndarray]:
        mass, habit = mediators(mediator_t).values()
        base = 0.7 * age - 0.3 * female + hidden + t * (0.5 + 0.2 * age + 0.3 * hidden)
        return {
            "level": base + 0.5 * mass + noise[1],
            "score": base + 0.8 * habit + noise[1],
            "ill": (chances[1] < expit(base + 0.5 * mass - 1.5)) * 1.0,
            "unwell": (chances[1] < expit(base + 0.8 * habit - 1.5)) * 1.0,
        }

    seen, never, direct, always = responses(treated, treated), responses(0, 0), responses(1, 0), responses(1, 1)
    truth = {}
    for name, own in seen.items():
        whole, indirect = always[name] - never[name], (always[name] - direct[name]).mean()
        found = {"ate": whole.mean(), "att": whole[treated].mean(), "attributable": 1 - never[name].mean() / own.mean()}
        found |= {"natural_direct": whole.mean() - indirect, "natural_indirect": indirect}
        truth[name] = {
            key: float(value) for key, value in (found | {"share_mediated": indirect / whole.mean()}).items()
        }
    return pd.DataFrame({"t": treated * 1.0, **mediators(treated), **seen}), truth


def _draw(response: str, wanted: tuple[str, ...], rng: np.random.Generator) -> Sample:
    columns, truth = _world()
    frame = two_per_stratum.sample(rng, columns)
    names = {key: "effect(t)" if key in ("ate", "att") else f"{key}(t)" for key in wanted}
    return Sample(frame, DESIGN, {name: truth[response][key] for key, name in names.items()})


def _arm(name: str, response: str, terms: str, wanted: tuple[str, ...], **keys: object) -> Arm:
    family = "bernoulli" if response in ("ill", "unwell") else "gaussian"
    return Arm(name, partial(_draw, response, wanted), {"formula": f"{response} ~ {terms}", "family": family, **keys})


_TERMS, _SPLIT = "t * age + female", ("natural_direct", "natural_indirect", "share_mediated")
_EFFECTS = [
    _arm(
        f"{kind}, {estimand}, {method}",
        response,
        _TERMS,
        (estimand,),
        effect={"treatment": "t", "estimand": estimand, "method": method},
    )
    for kind, response, estimand in (("mean", "level", "ate"), ("risk", "ill", "att"))
    for method in ("standardise", "ipw", "aipw")
]
_MEDIATED = [
    _arm(
        name,
        response,
        f"{_TERMS} + {mediator}",
        _SPLIT,
        mediation={"treatment": "t", "mediator": f"{mediator} ~ t + age + female"},
    )
    for name, response, mediator in (
        ("mean, continuous mediator", "level", "mass"),
        ("mean, binary mediator", "score", "habit"),
        ("risk, continuous mediator", "ill", "mass"),
        ("risk, binary mediator", "unwell", "habit"),
    )
]

SCENARIOS = [
    Scenario(
        "effects",
        "15 strata of 2 PSUs and 3,000 people, with a confounded treatment whose effect varies.",
        "this project",
        [
            *_EFFECTS,
            _arm(
                "mean, ate, aipw, wrong model",
                "level",
                "t",
                ("ate",),
                effect={"treatment": "t", "method": "aipw", "propensity": "age + female"},
            ),
            _arm("attributable fraction", "ill", _TERMS, ("attributable",), attributable=["t"]),
        ],
    ),
    Scenario("mediation", "The same, with a part of the effect passing through a mediator.", "this project", _MEDIATED),
]
