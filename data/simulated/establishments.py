"""A simulated establishment survey, shaped like the one in Savitsky and Toth (2016), whose data are confidential."""

from functools import cache

import numpy as np
import pandas as pd

from .samplers import Stage, multistage

ESTABLISHMENTS = 8595


@cache
def population() -> pd.DataFrame:
    """Hires and separations are Poisson-lognormal, and curved in log employment where the model is straight."""
    rng = np.random.default_rng(2012)
    log_employment = np.maximum(rng.normal(3.5, 2.2, ESTABLISHMENTS), 0)
    x = (log_employment - 3.5) / 2.2
    latent = rng.multivariate_normal([0, 0], [[0.64, 0.34], [0.34, 0.49]], ESTABLISHMENTS)
    log_means = np.column_stack([0.2 + 1.2 * x + 0.15 * x**2, 0.1 + 1.1 * x + 0.15 * x**2]) + latent
    hires, separations = rng.poisson(np.exp(log_means)).T.astype(float)
    size = np.exp(log_employment / 2)
    return pd.DataFrame({"hires": hires, "separations": separations, "employment": x, "size": size})


def sample(count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Sample in proportion to the square root of employment, as in the paper. The largest are taken with certainty."""
    return multistage(population(), [Stage(count, "pps", size="size")], rng)
