"""A simulated population, a sample of it in which many do not respond, and a panel that people opt in to."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

STRATA, PSUS, ADDRESSES = 20, 100, 200  # the PSUs of a stratum, and the addresses of a PSU
_SAMPLED_PSUS = 3


@cache
def population() -> pd.DataFrame:
    """Each address is vacant or has one adult.

    The frame has `band` and `renter`, and the rest comes from the answers.
    """
    rng, count = np.random.default_rng(2020), STRATA * PSUS * ADDRESSES
    psu = np.arange(count) // ADDRESSES
    wealth = rng.normal(size=STRATA * PSUS)[psu]
    band, female = rng.choice(4, count, p=[0.2, 0.3, 0.3, 0.2]), rng.integers(2, size=count)
    renter, degree = (rng.random(count) < expit([0.3 - 0.6 * band - 0.5 * wealth, 0.5 * wealth - 0.7])) * 1
    online = rng.normal(0.4 * degree - 0.3 * band, 1)
    score = 50 + 4 * band - 6 * renter + 5 * degree + 2 * female + 3 * online + wealth + rng.normal(0, 8, count)
    smokes = (rng.random(count) < expit(-1 + 0.9 * renter - 0.2 * band - 0.7 * degree - 0.3 * online)) * 1
    columns = {"stratum": psu // PSUS, "psu": psu, "band": band, "renter": renter, "female": female, "degree": degree}
    columns |= {"online": online, "score": score, "smokes": smokes, "vacant": rng.random(count) < 0.08}
    return pd.DataFrame(columns)


@cache
def residents() -> pd.DataFrame:
    return population().query("not vacant")


def _addresses(rng: np.random.Generator) -> pd.DataFrame:
    """Three PSUs of each stratum, and 20 to 58 addresses of each, by its stratum."""
    parts = []
    for stratum in range(STRATA):
        taken = 20 + 2 * stratum
        for psu in stratum * PSUS + rng.choice(PSUS, _SAMPLED_PSUS, replace=False):
            parts.append(psu * ADDRESSES + rng.choice(ADDRESSES, taken, replace=False))
    frame = population().iloc[np.concatenate(parts)].reset_index(drop=True)
    return frame.assign(weight=PSUS / _SAMPLED_PSUS * ADDRESSES / (20 + 2 * frame["stratum"]))


def fielded(rng: np.random.Generator) -> pd.DataFrame:
    """Status 1 responded, 2 refused, 3 was vacant and 4 was never reached. `visited` is a second phase."""
    frame = _addresses(rng)
    reached = rng.random(len(frame)) < 0.93 - 0.12 * frame["renter"]
    willing = rng.random(len(frame)) < expit(-0.2 + 0.5 * frame["band"] - 0.9 * frame["renter"])
    status = np.select([~reached, frame["vacant"], willing], [4, 3, 1], 2)
    answers = {name: frame[name].where(status == 1) for name in ("female", "degree", "online", "score", "smokes")}
    visited = (status == 1) & (rng.random(len(frame)) < 0.3 + 0.4 * frame["smokes"])
    return frame.drop(columns="vacant").assign(status=status, visited=visited, **answers)


def reference_survey(rng: np.random.Generator) -> pd.DataFrame:
    return _addresses(rng).query("not vacant").drop(columns=["vacant", "score", "smokes"]).reset_index(drop=True)


@cache
def _chance_to_join() -> np.ndarray:
    people = residents()
    return expit(-5.2 + 0.6 * people["online"] + 0.7 * people["degree"] - 0.3 * people["band"]).to_numpy()


def panel(rng: np.random.Generator) -> pd.DataFrame:
    """About 2,000 people, who are younger, better educated and more often online than the rest."""
    joined = rng.random(len(residents())) < _chance_to_join()
    return residents().loc[joined].drop(columns=["stratum", "psu", "vacant"]).reset_index(drop=True)
