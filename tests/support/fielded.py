"""A simulated sample as it comes from the field, and its weighting steps written out plainly, without the package."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit
from surveys import survey

from svybayes.study import Design, parse
from svybayes.tasks.design.stage import build_design

TOTALS = {"band": {0: 15_000, 1: 14_000, 2: 16_000}, "sex": {0: 22_000, 1: 23_000}}
ELIGIBILITY = {"eligibility": {"known": "status <> 4", "eligible": "status <> 3", "by": ["sex"]}}
BY_CLASS = {"nonresponse": {"responded": "status = 1", "by": ["band"]}}
BY_MODEL = {"nonresponse": {"responded": "status = 1", "model": "x + C(band)"}}
PHASE = {"phase": {"selected": "lab = 1", "strata": ["t"]}}
TRIM = {"trim": {"cap": 70}}


def calibrated(method="raking", **keys):
    return {"calibrate": {"method": method, "totals": TOTALS, **keys}}


@cache
def _fielded():
    frame, rng = survey(), np.random.default_rng(26)
    count = len(frame)
    status = np.where(rng.random(count) < expit(0.2 + 0.5 * frame.band + 0.6 * frame.x), 1, 2)
    status = np.where(rng.random(count) < 0.1, 4, np.where(rng.random(count) < 0.08, 3, status))
    lab, y = (rng.random(count) < 0.6 + 0.2 * frame.t) * 1, frame.real + 2 * frame.band + frame.x
    return frame.assign(id=np.arange(count), home=np.arange(count) // 3, status=status, lab=lab, y=y)


def fielded():
    """Status 1 responded, 2 refused, 3 was ineligible and 4 was never reached."""
    return _fielded().copy()


def built(frame, design, *steps):
    return build_design(frame, parse(Design, design | {"steps": list(steps)}, "design"))


def newton(lacking, slope, size):
    found = np.zeros(size)
    for _ in range(60):
        found = found + (step := np.linalg.solve(slope(found), lacking(found)))
        if np.abs(step).max() < 1e-13:
            break
    return found


def redone(frame, steps, copies=None):
    """The final weights of a sample that has each row `copies` times, those copies included."""
    weight, copies = frame.w.to_numpy(), np.ones(len(frame)) if copies is None else copies
    for step in steps:
        ((kind, keys),) = step.items()
        weight = _STEPS[kind](frame, weight, copies, keys)
    return weight * copies


def _carried(weight, copies, by, stays):
    by = by.to_numpy()
    return weight * stays * (np.bincount(by, weight * copies) / np.bincount(by, weight * copies * stays))[by]


def _eligibility(frame, weight, copies, _):
    return _carried(weight, copies, frame.sex, frame.status.to_numpy() != 4) * (frame.status.to_numpy() != 3)


def _nonresponse(frame, weight, copies, keys):
    stays, counted = frame.status.to_numpy() == 1, weight * copies
    if "by" in keys:
        return _carried(weight, copies, frame.band, stays)
    x = np.c_[np.eye(3)[frame.band], frame.x]
    found = newton(
        lambda b: x.T @ (counted * (stays - expit(x @ b))),
        lambda b: (x.T * counted * expit(x @ b) * expit(-x @ b)) @ x,
        4,
    )
    return weight * stays / expit(x @ found)


def _phase(frame, weight, copies, _):
    return _carried(weight, copies, frame.t, frame.lab.to_numpy() == 1)


def _trim(_, weight, copies, keys):
    def lifted(share):
        return np.minimum(weight + share, keys["cap"]) * (weight != 0)

    return lifted(brentq(lambda share: copies @ (lifted(share) - weight), -1, keys["cap"], xtol=1e-14))


def _calibrate(frame, weight, copies, keys):
    x, totals = np.c_[np.eye(3)[frame.band], frame.sex], np.array([*TOTALS["band"].values(), TOTALS["sex"][1]])
    if "household" in keys:
        members = pd.DataFrame(np.c_[weight, x]).loc[weight != 0].groupby(frame.home).transform("mean")
        weight, x = np.split(members.reindex(frame.index, fill_value=0).to_numpy(), [1], axis=1)
        weight = weight[:, 0]
    low, high = keys.get("bounds", (-np.inf, np.inf))

    def new(eta):
        if keys["method"] == "logit":
            grown = np.exp(eta * (high - low) / ((1 - low) * (high - 1)))
            return weight * (low * (high - 1) + high * (1 - low) * grown) / (high - 1 + (1 - low) * grown)
        factor = np.clip(np.exp(eta) if keys["method"] == "raking" else 1 + eta, low, high)
        return np.minimum(weight * factor, keys.get("cap", np.inf))

    found = newton(
        lambda b: totals - x.T @ (copies * new(x @ b)),
        lambda b: (x.T * copies * (new(x @ b + 1e-7) - new(x @ b)) / 1e-7) @ x,
        4,
    )
    return new(x @ found)


def reference_survey():
    """Of the same population, with 8 strata of 2 PSUs."""
    rng = np.random.default_rng(27)
    c = np.arange(800) % 16
    frame = pd.DataFrame({"h": c // 2, "c": c, "w": rng.uniform(200, 600, 800), "band": rng.choice(3, 800, p=_BANDS)})
    return frame.assign(x=rng.normal(-0.3, 1, 800) + rng.normal(0, 0.15, 16)[c], z=rng.normal(0.2, 1, 800))


def opt_in_weights(panel, copies, survey_weight):
    """Chen, Li and Wu's (2020) equation 2.3."""
    ours, theirs = (np.c_[np.eye(3)[own.band], own.x] for own in (panel, _REFERENCE))
    found = newton(
        lambda b: ours.T @ copies - theirs.T @ (survey_weight * expit(theirs @ b - 5)),
        lambda b: (theirs.T * survey_weight * expit(theirs @ b - 5) * expit(5 - theirs @ b)) @ theirs,
        4,
    )
    return copies / expit(ours @ found - 5)


_BANDS = [0.5, 0.3, 0.2]
_REFERENCE = reference_survey()
_STEPS = {step.__name__[1:]: step for step in (_eligibility, _nonresponse, _phase, _trim, _calibrate)}
