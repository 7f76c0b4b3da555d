"""Shortcuts for speed leave the density, and the draws, as they were."""

import os
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import svybayes
from svybayes.models.numerics.padding import padded_size
from svybayes.models.numerics.vectorised import softplus
from svybayes.models.numerics.xla_options import compile_plain
from svybayes.models.problem import Inputs
from svybayes.models.regression.build import build_regression
from svybayes.models.regression.predictors.likelihoods import NormalSummary, RegressionLikelihood, Sliced
from svybayes.models.sampling.densities import target_derivatives
from svybayes.study import Analysis

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("family", "form"), [("gaussian", NormalSummary), ("bernoulli", RegressionLikelihood), ("bernoulli", Sliced)]
)
def test_merging_padding_and_cheaper_forms_keep_the_density(family, form, monkeypatch):
    if form is Sliced:
        monkeypatch.setattr("svybayes.models.regression.problem._SLICE_BYTES", 5000)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 15))[rng.integers(0, 500, 1200)]
    frame = pd.DataFrame(x).add_prefix("x").assign(y=(x[:, 0] > 0.3 * x[:, 1] ** 2) * 1.0)
    weights = rng.lognormal(size=len(x))
    analysis = Analysis(name="a", family=family, formula="y ~ " + " + ".join(frame.columns[:-1]))
    problem = build_regression(Inputs(analysis, frame, weights))
    target = problem.cheapest(problem.target(padded_size(problem.rows)))
    assert problem.rows < 500
    assert isinstance(target.likelihood, form)

    def plainly(position):
        values, y = target.space.constrain(position), frame.y.to_numpy()
        eta = values[0] + x @ values[1:16]
        normal = family == "gaussian"
        rows = jax.scipy.stats.norm.logpdf(y, eta, values[-1]) if normal else y * eta - jax.nn.softplus(eta)
        return rows @ weights / weights.mean() + target.space.log_prior(position)

    first, second = 0.1 * rng.normal(size=(2, target.space.size))
    assert target.log_density(first) - target.log_density(second) == pytest.approx(plainly(first) - plainly(second))
    assert np.allclose(jax.grad(target.log_density)(first), jax.grad(plainly)(first))


def test_softplus_is_exact_to_rounding_with_two_derivatives():
    x = np.r_[np.linspace(-40, 40, 8001), -700, 700]
    assert np.allclose(softplus(x), np.logaddexp(0, x), rtol=2e-15, atol=0)
    assert np.allclose(jax.vmap(jax.grad(softplus))(x), expit(x), rtol=2e-15, atol=0)
    assert np.allclose(jax.vmap(jax.hessian(softplus))(x), expit(x) * expit(-x), rtol=1e-14, atol=0)


@pytest.mark.parametrize(
    ("family", "response", "scatters"),
    [
        ("bernoulli", "y", False),
        ("gamma", "time", False),
        ("negative-binomial", "count", True),
        ("cox", "Surv(time, y)", True),
    ],
)
def test_one_kernel_computes_what_jax_does_unaided(family, response, scatters):
    """These rows are of the size that is compiled as one kernel, which a gradient that scatters cannot be."""
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": rng.normal(size=900), "time": rng.exponential(size=900)})
    frame = frame.assign(y=rng.integers(0, 2, 900), count=rng.negative_binomial(2, 0.4, 900))
    analysis = Analysis(name="a", family=family, formula=f"{response} ~ x")
    target = build_regression(Inputs(analysis, frame, rng.lognormal(size=900))).target(1024)
    arguments = (target, *rng.normal(0, 0.5, (2, target.space.size)))
    unaided = jax.jit(target_derivatives.__wrapped__)(*arguments)
    for found, expected in zip(*map(jax.tree.leaves, (target_derivatives(*arguments), unaided)), strict=True):
        assert np.allclose(found, expected, rtol=1e-10)
    as_one = 'inlineable="false"' in compile_plain(target_derivatives.__wrapped__, arguments).as_text()
    assert as_one == (not scatters and jax.__version_info__[:2] == (0, 10))


def test_kept_code_gives_the_same_draws_and_survives_damage(tmp_path):
    code = """
import jax, pandas, svybayes
svybayes.fit
compilations = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compilations.append(event))
frame = pandas.DataFrame({"y": [0, 1, 1, 0, 1] * 40, "w": 1.0})
print(svybayes.fit(frame, "y ~ 1", family="bernoulli", design={"weight": "w"}).draws.sum().iloc[0])
print(sum("backend_compile" in event for event in compilations))
"""

    def run():
        environment = os.environ | {"SVYBAYES_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).split()

    total, compilations = run()
    assert compilations == "3"  # the rows' derivatives, their densities, and the sampler
    assert run() == [total, "0"]
    for path in (tmp_path / "executables").iterdir():
        path.write_bytes(path.read_bytes()[:-100])
    assert run() == [total, "3"]
    assert run() == [total, "0"]


def test_a_fit_in_slices_is_the_fit_of_the_whole(made_up, monkeypatch):
    """The negative binomial has a parameter of its own, and prepares its counts for each slice."""

    def fit():
        frame = made_up.assign(count=made_up["count"] * (made_up.level % 4))
        keys = {"family": "negative-binomial", "design": {"weight": "w", "psu": "stratum"}}
        keys["sampler"] = {"surrogate": False}
        return svybayes.fit(frame, "count ~ x + offset(z)", **keys).estimates

    whole = fit()
    monkeypatch.setattr("svybayes.models.regression.problem._SLICE_BYTES", 650)
    sliced = fit()
    assert (np.abs(sliced["mean"] - whole["mean"]) < 0.05 * whole["sd_unadjusted"]).all()
    assert np.allclose(sliced["sd_unadjusted"], whole["sd_unadjusted"], rtol=0.05)
