"""A simulated survey whose PSUs each hold rows of several areas."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

ROWS, REPLICATES = 2400, 80
_AREA_SD, _PSU_SD = 0.2, 0.5  # that of rows is 1


def population(areas: int) -> pd.DataFrame:
    """Equal areas, in four regions of consecutive ones."""
    return pd.DataFrame({"a": range(areas), "people": 100_000, "region": 4 * np.arange(areas) // areas})


def survey(areas: int, psus: int, reach: int, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each area's rows lie in `reach` consecutive PSUs. Returns the areas' true means, and the sample.

    `high` says whether y is over 1. The columns q0, q1 and so on are bootstrap replicates of the weight.
    """
    area, effects = np.arange(ROWS) % areas, rng.normal(0, _AREA_SD, areas)
    psu = (area * psus // areas + rng.integers(reach, size=ROWS)) % psus
    y = effects[area] + rng.normal(0, _PSU_SD, psus)[psu] + rng.normal(size=ROWS)
    weight = rng.lognormal(0, 0.4, ROWS)
    weight *= 100_000 / np.bincount(area, weight)[area]
    frame = pd.DataFrame({"a": area, "psu": psu, "weight": weight, "y": y, "high": (y > 1) * 1.0})
    counts = rng.multinomial(psus - 1, np.full(psus, 1 / psus), REPLICATES).T * psus / (psus - 1)
    truth = population(areas).assign(y=effects, high=ndtr((effects - 1) / np.hypot(1, _PSU_SD)))
    return truth, frame.join(pd.DataFrame(counts[psu] * weight[:, None]).add_prefix("q"))
