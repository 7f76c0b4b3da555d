"""Simulated designs, families, domains, scales and priors, drawn at random, with their right answers.

`linearised` shares no code with svybayes. tests/oracles/cases.R answers the same cases with R's survey package.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit

from svybayes.study import Design
from svybayes.tasks.design.stage import build_design

# response -> svybayes's family, R's, and the mean as a function of the linear predictor, with its slope
RESPONSES = {
    "normal": ("gaussian", "gaussian", lambda eta: (eta, np.ones_like(eta))),
    "skewed": ("gaussian", "gaussian", lambda eta: (eta, np.ones_like(eta))),
    "yes": ("bernoulli", "quasibinomial", lambda eta: (expit(eta), expit(eta) * expit(-eta))),
    "share": ("binomial", "quasibinomial", lambda eta: (expit(eta), expit(eta) * expit(-eta))),
    "count": ("poisson", "quasipoisson", lambda eta: (np.exp(eta), np.exp(eta))),
    "amount": ("poisson", "quasipoisson", lambda eta: (np.exp(eta), np.exp(eta))),
}
DESIGNS = [
    "elements",
    "take-all",
    "near-census",
    "clusters",
    "alike",
    "two-stage",
    "brewer",
    "screening",
    "linear",
    "raking",
    "replicates",
]


@dataclass
class Case:
    number: int
    kind: str
    response: str
    frame: pd.DataFrame  # h, c, s: stratum, PSU, second-stage unit; f, g: their chances; w; inside; y and the terms
    terms: list
    design: dict
    prior: tuple | None = None  # the term, and its prior's centre and scale in standard errors from the estimate

    @property
    def formula(self):
        return "y ~ " + (" + ".join(self.terms) or "1")


def draw_case(number):
    rng = np.random.default_rng([12, number])
    kind = DESIGNS[number % len(DESIGNS)]
    response = "yes" if kind == "screening" else rng.choice(list(RESPONSES))
    frame = _layout(kind, rng)
    n, psus = len(frame), frame.c.max() + 1
    clustering = 0.95 if kind == "alike" else rng.choice([0, 0.05, 0.3])

    def normal():
        return clustering**0.5 * rng.normal(size=psus)[frame.c] + (1 - clustering) ** 0.5 * rng.normal(size=n)

    frame = frame.assign(x=normal(), z=normal(), b=(rng.random(n) < rng.uniform(0.2, 0.5)) * 1.0)
    frame["k"] = rng.integers(0, 3, n)
    eta = rng.uniform(-0.7, 0.7) * frame.x + rng.uniform(-0.5, 0.5) * frame.b + 0.5 * normal()
    eta += 0.5 * frame.h / max(frame.h.max(), 1)
    scale = 10.0 ** rng.integers(-4, 7)
    frame["y"] = {
        "normal": lambda: scale * (rng.choice([0, 1000]) + eta + normal()),
        "skewed": lambda: scale * np.exp(eta + normal()),
        "yes": lambda: (rng.random(n) < expit(eta - rng.uniform(0, 2))) * 1.0,
        "share": lambda: expit(eta + normal() - 1),
        "count": lambda: rng.poisson(np.exp(eta + rng.uniform(-1.5, 4))) * 1.0,
        "amount": lambda: scale * rng.gamma(2, np.exp(eta)) * (rng.random(n) < 0.8),
    }[response]()
    if kind == "screening":  # cases are all but certain to be sampled, and the others are rare
        frame["h"] = frame.y.astype(int)
        frame["w"] = np.where(frame.y, 1.0, 10 ** rng.uniform(1, 3))
    frame["x"] = 10.0 ** rng.integers(-5, 6) * (frame.x + rng.choice([0, 0, 100]))
    frame["inside"] = (rng.random(n) < rng.choice([1, 1, 0.5])) & ~((frame.c % 7 == 0) & (rng.random() < 0.3))
    terms = [[], ["x"], ["x", "b"], ["x", "z", "b"]][rng.integers(kind == "screening", 4)]  # whose mean is exact
    design = {"weight": "w", "strata": "h", "psu": "c"} | ({"fpc": "f"} if frame.f.any() else {})
    if kind == "two-stage":
        design |= {"psu": ["c", "s"], "fpc": ["f", "g"]}
    elif kind == "brewer":
        design |= {"pps": "brewer"}
    elif kind in ("linear", "raking"):
        levels = frame.groupby("k").w.sum() * rng.uniform(0.8, 1.25, 3)
        totals = {"k": levels.to_dict(), "z": float(frame.w @ frame.z + 0.05 * frame.w.sum())}
        design |= {"calibrate": {"method": kind, "totals": totals}}
    elif kind == "replicates":
        design |= {"replicates": {"method": str(rng.choice(["brr", "fay"]))}}
    prior = (rng.choice(["Intercept", *terms]), rng.uniform(-2, 2), 10 ** rng.uniform(-0.7, 0.7))
    return Case(number, kind, str(response), frame, terms, design, prior if rng.random() < 0.25 else None)


def _layout(kind, rng):
    if kind in ("elements", "take-all", "near-census", "screening"):
        n, strata = int(rng.choice([250, 1000])), 1 if kind == "near-census" else int(rng.integers(1, 5))
        h = np.arange(n) % strata
        f = {"take-all": np.r_[rng.uniform(0.01, 0.5, strata), 1.0][-strata:], "near-census": [rng.uniform(0.9, 0.999)]}
        f = np.minimum(f.get(kind, np.zeros(strata)), [0.9995] + [1] * (strata - 1))[h]
        w = 1 / f if f.any() else rng.lognormal(5, rng.uniform(0, 1), n)
        return pd.DataFrame({"h": h, "c": np.arange(n), "s": 0, "f": f, "g": 1.0, "w": w})
    strata, each = int(rng.choice([1, 6, 15])), int(rng.choice([2, 3, 5]))
    each *= 1 + 9 * (strata == 1) + 2 * (kind == "alike")
    size = 100 if kind == "alike" else int(rng.choice([8, 30]))
    c = np.repeat(np.arange(strata * each), rng.integers(size // 2, 2 * size, strata * each))
    f = rng.uniform(0.05, 0.9, strata * each if kind == "brewer" else strata)[c if kind == "brewer" else c // each]
    f = f * (kind in ("two-stage", "brewer") or rng.random() < 0.3)
    g = rng.uniform(0.1, 1, strata * each)[c] if kind == "two-stage" else 1.0
    w = 1 / (f * g) if kind in ("two-stage", "brewer") else rng.lognormal(5, rng.uniform(0, 1), len(c))
    return pd.DataFrame({"h": c // each, "c": c, "s": np.arange(len(c)) // 2, "f": f, "g": g, "w": w})


def linearised(case):
    """The weighted estimate and its covariance; None if there is no estimate."""
    frame, mean_and_slope = case.frame, RESPONSES[case.response][2]
    weights = _calibrated(case) if "calibrate" in case.design else frame.w.to_numpy()
    raw, y, w = np.c_[np.ones(len(frame)), frame[case.terms]], frame.y.to_numpy(), weights * frame.inside.to_numpy()
    back = np.linalg.inv(np.linalg.qr(raw / len(raw) ** 0.5, mode="r"))
    x, beta = raw @ back, np.zeros(raw.shape[1])
    beta[0] = np.log(np.average(y, weights=w)) / x[0, 0] if case.response in ("count", "amount") else 0
    for _ in range(100):
        mean, slope = mean_and_slope(x @ beta)
        influence = (x * (w * (y - mean))[:, None]) @ np.linalg.inv(x.T @ (x * (w * slope)[:, None]))
        step = influence.sum(axis=0)
        beta += step if case.response in ("normal", "skewed") else step / max(1, np.abs(x @ step).max() / 2)
        if np.abs(step).max() < 1e-9 * max(np.abs(beta).max(), 1e-9):
            break
    else:
        return None
    if "calibrate" in case.design:
        margins, root = _margins(frame), np.sqrt(frame.w.to_numpy())[:, None]
        scores = influence / weights[:, None]
        influence = (scores - margins @ np.linalg.lstsq(margins * root, scores * root)[0]) * weights[:, None]
    covariance = _stage(influence, frame.h, frame.c, frame.f)
    if case.kind == "two-stage":
        covariance += _stage(influence * np.sqrt(frame.f.to_numpy())[:, None], frame.c, frame.s, frame.g)
    return back @ beta, back @ covariance @ back.T


def expected(case):
    """As `linearised`; but with replicates, the covariance is that of the estimates under their weights."""
    estimate, covariance = linearised(case)
    if case.kind != "replicates":
        return estimate, covariance
    replicates = build_design(case.frame, Design(**case.design)).replicates
    each = [linearised(replace(case, frame=case.frame.assign(w=own))) for own in replicates.weights().T]
    moves = np.array([own for own, _ in each]) - estimate
    moves -= 0 if replicates.mse else moves.mean(axis=0)
    return estimate, replicates.scale * (moves.T * replicates.rscales) @ moves


def _margins(frame):
    return np.c_[pd.get_dummies(frame.k, dtype=float), frame.z]


def _calibrated(case):
    x, given, totals = _margins(case.frame), case.frame.w.to_numpy(), case.design["calibrate"]["totals"]
    wanted, multipliers = np.array([*totals["k"].values(), totals["z"]]), np.zeros(4)
    for _ in range(20):
        weights = given * (np.exp(x @ multipliers) if case.kind == "raking" else 1 + x @ multipliers)
        slope = weights if case.kind == "raking" else given
        multipliers += np.linalg.solve(x.T * slope @ x, wanted - weights @ x)
    return weights


def _stage(influence, strata, units, chances):
    keys = [strata.to_numpy(), units.to_numpy()]
    totals, kept = pd.DataFrame(influence).groupby(keys).sum(), 1 - chances.groupby(keys).first().to_numpy()
    count = totals[0].groupby(level=0).transform("size").to_numpy()
    centred = (totals - totals.groupby(level=0).transform("mean")).to_numpy()
    return centred.T * (kept * count / np.maximum(count - 1, 1)) @ centred


def with_prior(case, estimate, covariance):
    """The case's prior as a study writes it, and the normal posterior's mean and covariance under it."""
    if case.prior is None:
        return {}, estimate, covariance
    term, shift, scale = case.prior
    j = ["Intercept", *case.terms].index(term)
    se = covariance[j, j] ** 0.5
    gain = covariance[j] / (se**2 * (1 + scale**2))
    text = {str(term): f"normal({float(estimate[j] + shift * se)!r}, {float(scale * se)!r})"}
    return text, estimate + gain * shift * se, covariance - np.outer(gain, covariance[j])
