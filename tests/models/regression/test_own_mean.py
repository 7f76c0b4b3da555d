"""Users' own models that state their mean, against the built-in families and against direct computation."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.nn import sigmoid, softplus
from jax.scipy import stats
from running import run, write_study
from surveys import CLUSTERED, DESIGNS, IMPUTED, imputations, stacked, survey

import svybayes
from svybayes import InputError, Parameter

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::svybayes.SurveyWarning")]
NEW = pd.DataFrame({"x": [-1.0, 1.0], "t": [0, 1]})


class Logistic:
    def parameters(self, terms):
        return {"beta": Parameter(labels=terms)}

    def log_likelihood(self, parameters, y, x):
        return y * (x @ parameters["beta"]) - softplus(x @ parameters["beta"])

    def log_prior(self, parameters):
        return stats.norm.logpdf(parameters["beta"], 0, 5).sum()

    def mean(self, parameters, x):
        return sigmoid(x @ parameters["beta"])


class Line(Logistic):
    def parameters(self, terms):
        return {"sigma": Parameter(lower=0), "beta": Parameter(labels=terms)}

    def log_likelihood(self, parameters, y, x):
        return stats.norm.logpdf(y, x @ parameters["beta"], parameters["sigma"])

    def mean(self, parameters, x):
        return x @ parameters["beta"]


class TwoPart(Logistic):
    """Whether there is any, and if so how much: a logistic regression and a Poisson one that share no parameter."""

    def parameters(self, terms):
        return {"any": Parameter(labels=terms), "beta": Parameter(labels=terms)}

    def log_likelihood(self, parameters, y, x):
        odds, size = x @ parameters["any"], x @ parameters["beta"]
        return (y > 0) * (odds + y * size - jnp.exp(size)) - softplus(odds)

    def mean(self, parameters, x):
        return sigmoid(x @ parameters["any"]) * jnp.exp(x @ parameters["beta"])


def fit(formula, frame=None, design=CLUSTERED, **keys):
    return svybayes.fit(survey() if frame is None else frame, formula, design=design, **keys)


def assert_alike(own, built_in, centre=0.08, spread=0.04):
    """Of tables with the same rows."""
    assert len(own) == len(built_in) > 0
    assert (np.abs(own["mean"].to_numpy() - built_in["mean"].to_numpy()) < centre * built_in["se"].to_numpy()).all()
    np.testing.assert_allclose(own["se"], built_in["se"], rtol=spread)


def test_it_gets_all_that_a_regression_has():
    keys = {"margins": "t", "slopes": "x", "curves": "x", "design": DESIGNS["published-about-full"]}
    own, built_in = fit("binary ~ x + t", model=Logistic, **keys), fit("binary ~ x + t", family="bernoulli", **keys)
    assert list(own.estimates.parameter[:3]) == ["beta[Intercept]", "beta[x]", "beta[t]"]
    assert list(own.estimates.parameter[3:]) == list(built_in.estimates.parameter[3:])
    assert_alike(own.estimates, built_in.estimates)
    assert_alike(own.predict(NEW), built_in.predict(NEW))
    np.testing.assert_allclose(own.tests.wald, built_in.tests.wald, rtol=0.04)
    np.testing.assert_allclose(own.curves.upper, built_in.curves.upper, atol=0.01)
    assert not own.warnings


def test_subgroups_imputations_and_contrasts():
    keys = {"frame": stacked(imputations(survey(), ["x"], 2)), "by": "sex", "margins": "t", **IMPUTED}
    keys["contrasts"] = {"gap": "sigma['sex=1'] - sigma['sex=0']"}
    own, built_in = fit("real ~ x + t", model=Line(), **keys), fit("real ~ x + t", **keys)
    assert_alike(own.estimates, built_in.estimates, centre=0.2, spread=0.08)
    assert_alike(own.predict(NEW), built_in.predict(NEW), centre=0.2, spread=0.08)


def test_group_terms():
    own, built_in = (
        fit("binary ~ x + t + (1 | c)", survey()[::3], margins="t", sampler={"draws": 500}, **keys)
        for keys in ({"model": Logistic}, {"family": "bernoulli"})
    )
    shared = built_in.estimates[built_in.estimates.parameter != "icc(c)"]
    assert_alike(own.estimates, shared, centre=0.2, spread=0.15)
    assert_alike(own.predict(NEW), built_in.predict(NEW), centre=0.2, spread=0.15)


def test_two_linear_predictors_reproduce_the_weighted_means():
    own = fit("counts ~ t", model=TwoPart, margins="t", small_sample="none")
    direct = svybayes.describe(survey(), "mean(counts)", by="t", design=CLUSTERED)
    assert_alike(own.estimates[own.estimates.kind == "margin"], direct.estimates)
    assert own.tests.df_num.tolist() == [2]


def test_a_run_predicts_when_given_the_model_again(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(svybayes.__file__).parent / "examples")
    frame = survey().assign(id=range(2160), y=lambda d: d.counts * (d.z > -0.5))
    frame.to_csv(tmp_path / "survey.csv", index=False)
    analysis = {"name": "zip", "formula": "y ~ x + t", "model": "zero_inflated:ZeroInflatedPoisson", "margins": "t"}
    run(write_study(tmp_path, [analysis]), tmp_path / "out", "--allow-module", "zero_inflated")
    found = svybayes.load(tmp_path / "out" / "small")
    level, x, t, never = found.estimates["mean"][:4]
    right = (1 - never) * np.exp(level + x * NEW.x + t * NEW.t)
    np.testing.assert_allclose(found.predict(NEW, model=analysis["model"])["mean"], right)
    margin = np.average((1 - never) * np.exp(level + x * frame.x + t), weights=frame.w)
    assert found.estimates[found.estimates.kind == "margin"]["mean"].iloc[1] == pytest.approx(margin, rel=0.005)
    with pytest.raises(InputError, match="pass your model again"):
        found.predict(NEW)
    with pytest.raises(InputError, match="not the model that was fitted"):
        found.predict(NEW, model=Logistic)


def test_a_mean_that_cannot_be_used_or_is_wrong_is_said():
    class Curved(Line):
        def mean(self, parameters, x):
            return x**2 @ parameters["beta"]

    class Slip(Line):
        def mean(self, parameters, x):
            return 2 * x @ parameters["beta"]

    with pytest.raises(InputError, match=r"for `margins`.*only as `x @ beta`"):
        fit("real ~ x + t", model=Curved, margins="t")
    assert "`mean` is not used" in fit("real ~ x", model=Curved).warnings[0]
    assert "Check that its `mean`" in fit("real ~ x", model=Slip).warnings[0]
    with pytest.raises(InputError, match="own log_prior"):
        fit("real ~ x + (1 | c)", model=Line, priors={"sigma": "exponential(1)"})
