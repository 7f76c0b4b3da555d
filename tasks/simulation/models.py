"""Scenarios for the fully Bayes method and the Poisson-lognormal family."""

from functools import partial

import numpy as np

from ...data.simulated import establishments, fully_bayes
from ...data.simulated.samplers import Stage, multistage
from ...study import Sampler
from .scenario import Arm, Census, Sample, Scenario

# The paper's text leaves the covariate out of `selection`, but its biases are those of the default, which has it.
_METHODS = {"fully-bayes": {"method": "fully-bayes"}, "pseudo-posterior": {}}


def _draw_line(sizes: fully_bayes.Sizes, count: int, rng: np.random.Generator) -> Sample:
    people, truth = fully_bayes.linear_population(int(rng.integers(2**32)), sizes, 100 * count)
    return Sample(multistage(people, [Stage(count, "pps", size="size")], rng), {"weight": "weight"}, truth)


def _line(name: str, sizes: fully_bayes.Sizes, counts: list[int], table: str, full: float, pseudo: float) -> Scenario:
    arms = [
        Arm(
            f"{method}, n = {count}",
            partial(_draw_line, sizes, count),
            {"formula": "y ~ u", **_METHODS[method]},
            paper={"Intercept": f"coverage {coverage} (unadjusted)"},
        )
        for count in counts
        for method, coverage in (("fully-bayes", full), ("pseudo-posterior", pseudo))
    ]
    description = f"A straight line whose error is the inclusion probability, which is {name.rpartition('-')[2]}."
    return Scenario(name, description, f"Leon-Novelo and Savitsky (2019), {table}", arms)


def _draw_curve(rng: np.random.Generator) -> Sample:
    people = fully_bayes.curved_population(int(rng.integers(2**32)), 10_000)
    points = np.array([0.25, 1.0, 1.75])
    truth = {f"s(u) at {u:g}": float(y) for u, y in zip(points, fully_bayes.true_curve(points), strict=True)}
    return Sample(multistage(people, [Stage(100, "pps", size="size")], rng), {"weight": "weight"}, truth)


def _spline() -> Scenario:
    arms = [
        Arm(method, _draw_curve, {"formula": "y ~ s(u, k=8, order=4)", **keys}) for method, keys in _METHODS.items()
    ]
    description = "A parabola fitted by a spline to 100 people, with skewed inclusion probabilities."
    return Scenario("fully-bayes-spline", description, "Leon-Novelo and Savitsky (2019), figure 4", arms)


def _draw_establishments(count: int, rng: np.random.Generator) -> Sample:
    return Sample(establishments.sample(count, rng), {"weight": "weight"})


def _establishment_arm(name: str, count: int, keys: dict[str, str]) -> Arm:
    model = {"formula": "hires + separations ~ employment", "family": "poisson-lognormal"}
    parameters = ("hires:Intercept", "hires:employment", "sd(hires)", "cor(hires,separations)")
    census = Census(establishments.population, model, parameters)
    return Arm(name, partial(_draw_establishments, count), model | keys, census)


def _establishments() -> list[Scenario]:
    source = "Savitsky and Toth (2016), section 4.1"
    sizes = [_establishment_arm(f"n = {count}", count, {}) for count in (500, 2500)]
    targets = [
        _establishment_arm("equation 14", 500, {}),
        _establishment_arm("equation 15", 500, {"latent": "weighted"}),
        _establishment_arm("unweighted", 500, {"method": "unweighted"}),
    ]
    return [
        Scenario(
            "establishments",
            "Hires and separations of 8,595 establishments, drawn by size.",
            source,
            sizes,
            sampler=Sampler(chains=2, draws=300),
        ),
        Scenario("establishment-targets", "The Poisson-lognormal's two targets, on 500 of those.", source, targets),
    ]


SCENARIOS = [
    _line("fully-bayes-skewed", "skewed-low", [100, 1000], "table 2", 95.3, 87.6),
    # The paper states a sample of 1,000, but its intervals are as wide as those from 12.
    _line("fully-bayes-symmetric", "symmetric", [12, 100, 1000], "table 3", 93.0, 85.8),
    _spline(),
    *_establishments(),
]
