"""A simulated sample, ways to blank its values, and the imputation stage without any fit."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
from scipy.special import expit

from svybayes.study import Study, parse
from svybayes.tasks.fit.runners import Workers
from svybayes.tasks.impute.chains import Chains
from svybayes.tasks.impute.doubts import doubts_of
from svybayes.tasks.impute.record import record_of
from svybayes.tasks.impute.stage import Imputing
from svybayes.tasks.pipeline.conductor import Conductor

DESIGN = {"weight": "w", "strata": "h", "psu": "c"}


def people(size=3000, seed=0):
    """15 strata of 2 PSUs, and the generator that made them."""
    rng, c = np.random.default_rng(seed), np.arange(size) % 30
    columns = {"h": c // 2, "c": c, "w": rng.lognormal(5, 0.4, size), "x": rng.normal(size=size)}
    frame = pd.DataFrame(columns | {"z": rng.normal(size=size), "t": rng.integers(0, 2, size) * 1.0})
    return frame.assign(y=frame.x + frame.z + rng.normal(size=size)), rng


def blanked(frame, rng, **log_odds):
    return frame.assign(**{n: frame[n].mask(rng.random(len(frame)) < expit(own)) for n, own in log_odds.items()})


class Imputed:
    """`frames` are the completed tables."""

    def __init__(self, frame, analyses, design=DESIGN, derive=None, count=8, **keys):
        analyses = [
            {"name": f"a{k}", **one} for k, one in enumerate(analyses if isinstance(analyses, list) else [analyses])
        ]
        sections = {"name": "s", "data": {}, "design": design, "derive": derive, "analyses": analyses, "impute": keys}
        chains = Chains(Conductor(), lambda _: nullcontext(Workers()))
        self.completed = Imputing.of(frame, parse(Study, sections, "s"), chains).settled(count)
        self.frames = [frame.assign(**dict(one.items())) for one in self.completed.each()]
        self.record = record_of(self.completed)
        self.doubts = {one.code: one for one in doubts_of(self.completed, self.record)}
        self.variables = {one["name"]: one for one in self.record["variables"]}

    def recovers(self, estimate, whole):
        """Each value is within the error that the gaps add, which the spread between imputations measures."""
        found, right = np.array([estimate(one) for one in self.frames]), estimate(whole)
        error = np.abs(found.mean(axis=0) - right) / (found.std(axis=0, ddof=1) * np.sqrt(1 + 1 / len(found)))
        assert (error < 4).all(), (found.mean(axis=0), right, error)  # the 99.5th percentile of t on 7 is 3.5
        return found


def slopes(y, *columns):
    x = np.column_stack([np.ones(len(y)), *columns]).astype(float)
    return np.linalg.lstsq(x, np.asarray(y, dtype=float))[0][1:]


def newton(y, *columns, mean=expit, variance=lambda mu: mu * (1 - mu)):
    """The slopes of a logistic regression, or of another with its canonical link."""
    x = np.column_stack([np.ones(len(y)), *columns]).astype(float)
    found = np.zeros(x.shape[1])
    for _ in range(30):
        mu = mean(x @ found)
        found += np.clip(np.linalg.solve((x.T * variance(mu)) @ x, x.T @ (np.asarray(y, dtype=float) - mu)), -0.5, 0.5)
    return found[1:]
