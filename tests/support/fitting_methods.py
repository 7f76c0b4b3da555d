"""What the tests of the other methods share."""

import warnings

import numpy as np
import pandas as pd

import svybayes
from svybayes.errors import SurveyWarning
from svybayes.study import Analysis, Data, Study
from svybayes.tasks.design.stage import build_design
from svybayes.tasks.plan.prepare import prepare

CLUSTERED = {"weight": "w", "strata": "stratum", "psu": "psu"}


def fitted(frame, formula, **keys):
    """The fit, and its estimates by parameter."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SurveyWarning)
        fit = svybayes.fit(frame, formula, **keys)
    return fit, fit.estimates.set_index("parameter")


def built(frame, formula, design=None, **keys):
    """The checked problem, without any sampling."""
    analysis = Analysis(name="test", formula=formula, **keys)
    study = Study(name="test", data=Data(), design=design or {}, analyses=[analysis])
    return prepare(frame, build_design(frame, study.design), study, analysis)[0].problem


def clustered_sample(seed=0, size=12):
    """Simulated: 20 strata of 4 PSUs, each with its own level and slope."""
    rng = np.random.default_rng(seed)
    psu = np.repeat(np.arange(80), size)
    x = rng.standard_normal(len(psu))
    y = 1 + rng.normal(0, 0.7, 80)[psu] + (0.5 + rng.normal(0, 0.3, 80)[psu]) * x + rng.standard_normal(len(psu))
    return pd.DataFrame({"y": y, "x": x, "w": rng.uniform(1, 4, len(psu)), "psu": psu, "stratum": psu // 4})


def linearised_se(frame, influence):
    """The textbook standard errors of a total over `clustered_sample`'s design."""
    totals = pd.DataFrame(influence).groupby([frame["stratum"], frame["psu"]]).sum()
    return np.sqrt(4 * totals.groupby("stratum").var().sum()).to_numpy()


def least_squares(frame):
    """The weighted coefficients of y ~ x, and the rows' influences on them."""
    x, y, w = np.column_stack([np.ones(len(frame)), frame["x"]]), frame["y"].to_numpy(), frame["w"].to_numpy()
    pulls = np.linalg.solve((x.T * w) @ x, x.T * w)
    return pulls @ y, (pulls * (y - x @ pulls @ y)).T
