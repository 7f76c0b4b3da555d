"""One simulated survey under every kind of design, and a jackknife that knows nothing of the package's variances."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from svybayes.study import Design
from svybayes.tasks.design.stage import build_design

ROWS = 2160  # without clusters, more units than can each have a row of the shared noise
CLUSTERED = {"weight": "w", "strata": "h", "psu": "c"}
TOTALS = {"band": {0: 17_000, 1: 15_000, 2: 16_500}, "z": 1000}
_PUBLISHED = {"method": "jackknife", "columns": "r[0-9]+"}
DESIGNS = {
    "unclustered": {"weight": "w", "strata": "h"},
    "clustered": CLUSTERED,
    "two-stages": CLUSTERED | {"psu": ["c", "school"], "fpc": ["districts", "schools"]},
    "lonely-adjusted": CLUSTERED | {"psu": "lone", "lonely_psu": "adjust"},
    "lonely-averaged": CLUSTERED | {"psu": "lone", "lonely_psu": "average"},
    "lonely-certain": CLUSTERED | {"psu": "lone", "lonely_psu": "certainty"},
    "built-about-full": CLUSTERED | {"replicates": {"method": "bootstrap", "count": 40, "center": "full"}},
    "built-about-mean": CLUSTERED | {"replicates": {"method": "bootstrap", "count": 40, "center": "mean"}},
    "published-about-full": {"weight": "w", "replicates": _PUBLISHED | {"center": "full"}},
    "published-about-mean": {"weight": "w", "replicates": _PUBLISHED | {"center": "mean"}},
}
DESIGNS |= {
    f"calibrated-{name}": DESIGNS[name] | {"calibrate": {"totals": TOTALS}}
    for name in ("unclustered", "clustered", "published-about-full")
}
IMPUTED = {"imputations": {"column": "imputation"}}
_STEP = 1e-5


@cache
def _survey():
    rng, i = np.random.default_rng(0), np.arange(ROWS)
    c = i // 60
    d = pd.DataFrame({"h": c // 3, "c": c, "school": i // 15, "districts": 5 + c // 3, "schools": 6 + c % 5})
    d = d.assign(lone=np.where(d.h < 2, 0, c), w=rng.lognormal(3, 0.4, ROWS), sex=i % 2, band=rng.integers(0, 3, ROWS))
    d = d.assign(x=rng.normal(size=ROWS) + rng.normal(0, 0.3, 36)[c], z=rng.normal(size=ROWS), t=i // 2 % 2)
    eta = 0.5 * d.x + 0.4 * d.t + rng.normal(0, 0.2, 36)[c]
    d["real"], d["positive"] = eta + rng.standard_t(5, ROWS), rng.gamma(3, np.exp(eta))
    d["counts"], d["binary"] = rng.poisson(rng.gamma(3, np.exp(eta))), (rng.random(ROWS) < expit(eta - 0.5)) * 1
    d["categories"], d["times"] = np.digitize(eta + rng.logistic(size=ROWS), [-0.5, 1]), rng.exponential(np.exp(-eta))
    d["died"], d["other"] = (rng.random(ROWS) < 0.7) * 1, rng.gamma(6, np.exp(0.3 * d.x))
    return d.assign(**{f"r{k + 1}": d.w * (c % 20 != k) * 20 / 19 for k in range(20)})


def survey():
    """12 strata of 3 PSUs of 4 schools. It has a response for each support that a family can have, named after it."""
    return _survey().copy()


def stacked(frames):
    return pd.concat([one.assign(imputation=k + 1) for k, one in enumerate(frames)], ignore_index=True)


def imputations(frame, columns, count=3):
    """In each, a fifth of the rows take these columns' values from other rows."""
    rng, found = np.random.default_rng(1), []
    missing = rng.random(len(frame)) < 0.2
    for _ in range(count):
        source = np.where(missing, rng.permutation(len(frame)), np.arange(len(frame)))
        found.append(frame.assign(**{name: frame[name].to_numpy()[source] for name in columns}))
    return found


def table(fitted, subgroup=None):
    rows = fitted.estimates
    return rows[rows.subgroup.isna() if subgroup is None else rows.subgroup == subgroup].set_index("parameter")


def assert_same(one, other, columns=("mean", "se", "df", "lower", "upper"), room=1e-6):
    """Row by row, to within `room` of the second's standard errors."""
    one, other = (pd.DataFrame([own]) if isinstance(own, pd.Series) else own for own in (one, other))
    assert len(one) == len(other) > 0
    se = other["se"].to_numpy(dtype=float)
    for column in columns:
        gaps = one[column].to_numpy(dtype=float) - other[column].to_numpy(dtype=float)
        assert gaps / (1 if column == "df" else se) == pytest.approx(0, abs=room), (column, list(other.index))


def rubin(tables):
    """The mean and the standard error by Rubin's rules, from each imputation's rows."""
    means, se = (np.array([one[column] for one in tables], dtype=float) for column in ("mean", "se"))
    variance = (se**2).mean(axis=0) + (1 + 1 / len(means)) * means.var(axis=0, ddof=1)
    return pd.DataFrame({"mean": means.mean(axis=0), "se": np.sqrt(variance)}, tables[0].index)


def jackknife(frame, design, estimate):
    """The value of `estimate`, a function of the rows' weights, and its standard error from computing it again.

    A design without replicates loses only a sliver of each unit in turn, which is what linearisation approximates.
    """
    weights, calibrated = frame.w.to_numpy(), calibration(frame, design)
    value = estimate(calibrated(weights))
    if "replicates" not in design:
        moves = [
            np.sqrt(factor) * (estimate(calibrated(weights * (1 - _STEP * direction))) - value) / _STEP
            for direction, factor in _deletions(frame, design)
        ]
        return value, np.linalg.norm(moves, axis=0)
    if "columns" in design["replicates"]:
        replicates = frame.filter(regex=r"^r\d+$").to_numpy()
        scale = 1 - 1 / replicates.shape[1]
    else:
        built = build_design(frame, Design(**design)).replicates
        replicates, scale = built.weights(), built.scale * np.asarray(built.rscales)[:, None]
    each = np.array([estimate(calibrated(own)) for own in replicates.T])
    centre = each.mean(axis=0) if design["replicates"].get("center") == "mean" else value
    return value, np.sqrt((scale * (each - centre) ** 2).sum(axis=0))


def calibration(frame, design):
    """From any weights to those that meet the design's totals."""
    if "calibrate" not in design:
        return lambda weights: weights
    x, totals = np.c_[np.eye(3)[frame.band], frame.z], np.array([*TOTALS["band"].values(), TOTALS["z"]])
    return lambda weights: weights * (1 + x @ np.linalg.solve((x.T * weights) @ x, totals - weights @ x))


def _deletions(frame, design):
    """For each unit of each stage: how leaving it out moves the weights, and its factor in the variance."""
    stages, sizes = (list(np.atleast_1d(design.get(key, []))) for key in ("psu", "fpc"))
    stratum, sampled = frame.h.to_numpy(), np.ones(len(frame))
    for stage, column in enumerate(stages or [None]):
        unit = frame.groupby(["h", column]).ngroup().to_numpy() if column else np.arange(len(frame))
        count = pd.Series(unit).groupby(stratum).transform("nunique").to_numpy()
        fraction = count / frame[sizes[stage]].to_numpy() if sizes else np.zeros(len(frame))
        rule = design.get("lonely_psu")
        inflation = len(set(stratum)) / len(set(stratum[count > 1])) if rule == "average" else 1
        for row in np.unique(unit, return_index=True)[1]:
            own, n = unit == unit[row], count[row]
            if n > 1:
                yield own - (stratum == stratum[row]) / n, n / (n - 1) * sampled[row] * (1 - fraction[row]) * inflation
            elif rule == "adjust":
                yield own - 1 / (unit.max() + 1), 1.0
        stratum, sampled = unit, sampled * fraction
