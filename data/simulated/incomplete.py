"""A simulated population sampled as NHANES is, whose answers go missing by the outcome, the weight and the PSU."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from .samplers import Stage, multistage
from .two_per_stratum import PEOPLE, PSUS, SAMPLED_PEOPLE, STRATA

FOLLOW_UP = 10.0


@cache
def population() -> pd.DataFrame:
    """Hardship raises every outcome and the chance of selection. It is not observed, but it shows in the weights."""
    rng = np.random.default_rng(2017)
    psus, size = STRATA * PSUS, STRATA * PSUS * PEOPLE
    psu = np.arange(size) // PEOPLE
    stratum = psu // PSUS

    def place() -> np.ndarray:
        return 0.2 * rng.normal(size=STRATA)[stratum] + 0.2 * rng.normal(size=psus)[psu]

    age, hardship = rng.normal(size=(2, size))
    female, level = (rng.random(size) < 0.5).astype(float), place()
    smoker = (rng.random(size) < expit(-1 - 0.3 * age - 0.3 * female + 0.4 * hardship + place())).astype(float)
    mass = 0.3 * age - 0.3 * smoker + 0.3 * hardship + place() + 0.85 * rng.normal(size=size)
    eta = level + 0.4 * age - 0.3 * female + 0.5 * smoker + 0.4 * hardship
    curved = eta - 1.3 + 0.3 * mass + 0.3 * mass**2 + 0.5 * mass * female
    death = rng.exponential(size=size) / (0.025 * np.exp(eta + 0.5 * mass))
    end = rng.uniform(0.5 * FOLLOW_UP, FOLLOW_UP, size)
    return pd.DataFrame(
        {
            "stratum": stratum,
            "psu": psu,
            "age": age,
            "female": female,
            "smoker": smoker,
            "mass": mass,
            "pressure": 120 + 10 * (eta + rng.normal(size=size)),
            "ill": (rng.random(size) < expit(curved)).astype(float),
            "years": np.minimum(death, end),
            "died": (death < end).astype(float),
            "reluctance": 2 * level + 0.4 * rng.normal(size=psus)[psu],  # the same throughout a PSU
            "size": np.exp(0.6 * hardship),
        }
    )


def sample(rng: np.random.Generator, incomplete: dict[str, float], outcome: str) -> pd.DataFrame:
    """Draw a sample with gaps.

    `incomplete` gives each variable's log odds of being missing for a typical row whose `outcome` is 0.

    The log odds rise with the outcome, more so for women, and with the PSU's reluctance. They fall with the weight.
    """
    stages = [Stage(2, "pps", "psu", "size"), Stage(SAMPLED_PEOPLE, "pps", size="size")]
    frame = multistage(population(), stages, rng, "stratum")
    heavy = np.log(frame["weight"]) - np.log(frame["weight"]).mean()
    odds = frame[outcome] * (0.7 + 0.6 * frame["female"]) - 0.8 * heavy + frame["reluctance"]
    gaps = {name: frame[name].mask(rng.random(len(frame)) < expit(odds + own)) for name, own in incomplete.items()}
    return frame.assign(**gaps).drop(columns=["reluctance", "size"], errors="ignore")
