"""A simulated population sampled as NHANES is: 15 strata, two PSUs in each, and unequal weights within them."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from .samplers import Stage, multistage

STRATA, PSUS, PEOPLE = 15, 60, 400  # PSUs in a stratum, and people in a PSU
SAMPLED_PEOPLE = 100
NOISE_TERMS = [f"z{j}" for j in range(1, 19)]


@cache
def population() -> pd.DataFrame:
    """PSUs differ in their level, in the effect of age, and in how common the small domain is."""
    rng = np.random.default_rng(2013)
    psus, size = STRATA * PSUS, STRATA * PSUS * PEOPLE
    psu = np.arange(size) // PEOPLE
    stratum = psu // PSUS
    level = (0.3 * rng.normal(size=STRATA)[stratum] + 0.2 * rng.normal(size=psus)[psu]).astype(float)
    age = rng.normal(size=size) + 0.2 * rng.normal(size=psus)[psu]
    female = (rng.random(size) < 0.5).astype(float)
    hardship = rng.normal(size=size)  # raises the outcomes and the chance of selection, and is not observed
    eta = level + (0.5 + 0.1 * rng.normal(size=psus)[psu]) * age - 0.3 * female + 0.4 * hardship
    columns = {
        "stratum": stratum,
        "psu": psu,
        "age": age,
        "female": female,
        "pressure": 120 + 10 * (eta + rng.normal(size=size)),
        "common": (rng.random(size) < expit(eta - 1)).astype(float),
        "rare": (rng.random(size) < expit(eta - 5)).astype(float),
        "minority": rng.random(size) < expit(-4 + 1.3 * rng.normal(size=psus))[psu],
        "size": np.exp(0.6 * hardship),
    }
    noise = {name: rng.normal(size=size) + 0.2 * rng.normal(size=psus)[psu] for name in NOISE_TERMS}
    return pd.DataFrame(columns | noise)


def sample(rng: np.random.Generator, more: pd.DataFrame | None = None) -> pd.DataFrame:
    """Draw a sample. `more` has further columns to add to the population first."""
    stages = [Stage(2, "pps", "psu", "size"), Stage(SAMPLED_PEOPLE, "pps", size="size")]
    return multistage(population() if more is None else population().assign(**more), stages, rng, "stratum")
