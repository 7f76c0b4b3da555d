"""Users' own models."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import svybayes
from svybayes.data.simulated.samplers import pps
from svybayes.models.numerics.user_code import load_user_code

DESIGN = {"weight": "w", "strata": "stratum", "psu": "psu"}


class Line:
    def __init__(self, prior_scale=10.0):
        self.prior_scale = prior_scale

    def parameters(self, terms):
        return {"b": svybayes.Parameter(labels=terms), "noise": svybayes.Parameter(lower=0)}

    def log_likelihood(self, parameters, y, x):
        return -0.5 * ((y - x @ parameters["b"]) / parameters["noise"]) ** 2 - jnp.log(parameters["noise"])

    def log_prior(self, parameters):
        return -0.5 * jnp.sum((parameters["b"] / self.prior_scale) ** 2) - parameters["noise"]


@pytest.fixture
def examples(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "examples")


@pytest.mark.slow
def test_a_model_gets_weighting_and_adjustment_and_keeps_its_prior(made_up, r_survey):
    model, expected = Line(), r_survey["fits"]["gaussian"]
    found = svybayes.fit(made_up, "y ~ x + z", model=model, design=DESIGN).estimates
    assert list(found["parameter"]) == ["b[Intercept]", "b[x]", "b[z]", "noise"]
    assert found["mean"][:3].to_numpy() == pytest.approx(expected["mean"], abs=0.2 * min(expected["se"]))
    assert found["se"][:3].to_numpy() == pytest.approx(expected["se"], rel=0.01)

    model.prior_scale = 0.001  # the same object, changed: nothing compiled before may be reused
    found = svybayes.fit(made_up, "y ~ x + z", model=model, design=DESIGN).estimates
    assert found["sd"][:3].to_numpy() == pytest.approx(0.001, rel=0.06)


@pytest.mark.slow
def test_the_example_recovers_a_simulated_truth(examples):
    rng = np.random.default_rng(0)
    x = rng.normal(size=50_000)
    y = rng.poisson(np.exp(1 + 0.5 * x)) * (rng.random(len(x)) > 0.3)
    chosen = pps(1.0 + 2 * (y > 0), 2000, rng)
    sample = pd.DataFrame({"x": x, "y": y}).iloc[chosen.rows].assign(w=1 / chosen.probabilities)
    found = svybayes.fit(sample, "y ~ x", model="zero_inflated:ZeroInflatedPoisson", design={"weight": "w"}).estimates
    assert (np.abs(found["mean"] - [1, 0.5, 0.3]) < 3.5 * found["se"]).all()
    assert found["se"].max() < 0.03


@pytest.mark.parametrize(
    ("reference", "allowed", "message"),
    [
        ("zero_inflated:ZeroInflatedPoisson", [], "--allow-module zero_inflated"),
        ("zero_inflated:ZeroInflatedPoisson", ["zero"], "not allowed"),
        ("zero_inflated:Parameter", ["zero_inflated"], "defines no 'Parameter'"),
        ("zero_inflated:jnp.exp", ["zero_inflated"], "module:name"),
        ("not_installed:Model", ["not_installed"], "PYTHONPATH"),
    ],
)
def test_only_what_an_allowed_module_defines_can_be_named(examples, reference, allowed, message):
    with pytest.raises(svybayes.InputError, match=message):
        load_user_code(reference, "model", allowed)


def test_a_summed_likelihood_is_refused(made_up):
    class Summed(Line):
        def log_likelihood(self, parameters, y, x):
            return super().log_likelihood(parameters, y, x).sum()

    with pytest.raises(svybayes.InputError, match="one value for each row"):
        svybayes.fit(made_up, "y ~ x", model=Summed)


@pytest.mark.parametrize(
    ("method", "body", "message"),
    [
        ("log_prior", lambda self, parameters: parameters["beta"], r"log_prior failed \(KeyError: 'beta'"),
        ("log_likelihood", lambda self, parameters, y, x: np.exp(x @ parameters["b"]), "written in jax.numpy"),
    ],
)
def test_a_mistake_in_a_model_is_named_before_sampling(made_up, method, body, message):
    with pytest.raises(svybayes.InputError, match=message):
        svybayes.fit(made_up, "y ~ x", model=type("Faulty", (Line,), {method: body}))
