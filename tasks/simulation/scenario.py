"""What a simulation draws and fits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...study import Sampler

JOINT = "(joint)"  # stands for all of an arm's parameters at once
DESIGN = {"weight": "weight", "strata": "stratum", "psu": "psu"}  # the columns of most simulated samples


@dataclass(frozen=True)
class Sample:
    """Keys of `truth` are published parameters. "name^2" is a parameter's square, "curve at x" a point of a curve,
    "a + b" a sum and "a - b" a difference.
    """

    frame: pd.DataFrame
    design: Mapping[str, Any] = field(default_factory=dict)
    truth: Mapping[str, float] = field(default_factory=dict)
    # Parameters that share a name here are summarised together under it.
    pooled: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Census:
    """Take the truth from the same model, fitted without weights to the whole population."""

    population: Callable[[], pd.DataFrame]
    analysis: Mapping[str, Any]
    parameters: tuple[str, ...] = ()  # all but group effects and spline coefficients, if empty


@dataclass(frozen=True)
class Arm:
    """One fit of each replication. Arms with the same `draw` see the same samples; it must be picklable."""

    name: str
    draw: Callable[[np.random.Generator], Sample]
    analysis: Mapping[str, Any]
    census: Census | None = None
    joint: bool = False  # also measure the joint region's coverage
    small_samples: tuple[str, ...] = ()  # other values of `small_sample` to measure, on the same draws
    paper: Mapping[str, str] = field(default_factory=dict)  # parameter -> the source's own figures
    impute: Mapping[str, Any] | None = None  # a study's `impute`


@dataclass(frozen=True)
class Scenario:
    name: str
    description: str
    source: str
    arms: list[Arm]
    level: float = 0.95
    replications: int = 200
    sampler: Sampler = field(default_factory=lambda: Sampler(chains=2, draws=500))
    inputs: str = ""  # a digest of whatever defines the scenario outside the package
    allowed_modules: tuple[str, ...] = ()
    load: Callable[[Path], "Scenario"] | None = None  # makes the arms from the data folder, for a population in a file
