"""Posteriors that are not normal, against exact computation; and the checks of priors and of draws."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import beta
from random_cases import draw_case, expected
from scipy import optimize, stats
from scipy.special import expit

import svybayes
from svybayes.models.adjustment import prior_checks, prior_weight
from svybayes.models.families.base import Family
from svybayes.models.priors.distributions import Prior
from svybayes.models.priors.parameters import Scalar
from svybayes.models.sampling import from_mode
from svybayes.tasks.fit.one_fit import fit_job
from svybayes.tasks.simulation import designs, replicate

pytestmark = pytest.mark.slow
CHANCES = [0.025, 0.5, 0.975]


class ImperfectTest:
    """The share with a condition in each group, seen through a test whose error rates only priors know."""

    def parameters(self, terms):
        rates = {"sens": svybayes.Parameter(lower=0, upper=1, start=0.85)}
        rates["spec"] = svybayes.Parameter(lower=0, upper=1, start=0.995)
        return {"p": svybayes.Parameter(labels=terms, lower=0, upper=1, start=0.02), **rates}

    def log_likelihood(self, parameters, y, x):
        p = x @ parameters["p"]
        positive = p * parameters["sens"] + (1 - p) * (1 - parameters["spec"])
        return y * jnp.log(positive) + (1 - y) * jnp.log1p(-positive)

    def log_prior(self, parameters):
        return beta.logpdf(parameters["sens"], 104, 20) + beta.logpdf(parameters["spec"], 400, 3)


def exact_prevalences(shares, sizes):
    """Draws under flat priors, where such shares of so many independent people test positive."""
    rng = np.random.default_rng(0)
    sens, spec = rng.beta(104, 20, 10**6), rng.beta(400, 3, 10**6)
    seen = rng.beta(
        np.multiply(shares, sizes) + 1, np.subtract(sizes, np.multiply(shares, sizes)) + 1, (10**6, len(sizes))
    )
    p = (seen - (1 - spec)[:, None]) / (sens + spec - 1)[:, None]
    weights = (p > 0).all(axis=1) / (sens + spec - 1) ** len(sizes)
    return p[rng.choice(10**6, 10**5, p=weights / weights.sum())]


def assert_like(row, draws):
    found = row[["lower", "median", "upper"]].to_numpy(dtype=float)
    assert found == pytest.approx(np.quantile(draws, CHANCES), abs=0.25 * draws.std())


def codes(fitted):
    return {one.code for one in fitted.results[0].findings}


def test_a_ridge_is_left_alone_where_the_design_changes_nothing():
    frame = pd.DataFrame({"y": (np.arange(3330) < 50) * 1.0})
    fitted = svybayes.fit(frame, "y ~ 1", model=ImperfectTest, sampler={"draws": 3000})
    assert_like(fitted.estimates.iloc[0], exact_prevalences([50 / 3330], [3330])[:, 0])
    assert "adjusted-likelihood" in codes(fitted)


def test_each_direction_of_a_ridge_gets_its_own_design_effect():
    """One group's rows are each repeated four times within a PSU, and the other's are independent."""
    first = pd.DataFrame({"y": (np.arange(1000) < 20) * 1.0, "g": "a", "c": np.arange(1000)})
    second = pd.DataFrame({"y": (np.arange(2000) < 30) * 1.0, "g": "b", "c": 1000 + np.arange(2000)})
    frame = pd.concat([*[first] * 4, second], ignore_index=True)
    fitted = svybayes.fit(frame, "y ~ 0 + g", model=ImperfectTest, design={"psu": "c"}, sampler={"draws": 3000})
    exact = exact_prevalences([0.02, 0.015], [1000, 2000])
    for place in range(2):
        assert_like(fitted.estimates.iloc[place], exact[:, place])
    assert_like(fitted.contrast("`p[g[a]]` - `p[g[b]]`").iloc[0], exact[:, 0] - exact[:, 1])


@pytest.mark.parametrize(("events", "copies"), [(0, 1), (2, 1), (2, 5)])
def test_rare_events_meet_a_stated_prior_as_they_should(events, copies):
    frame = pd.concat([pd.DataFrame({"y": (np.arange(400) < events) * 1, "c": np.arange(400)})] * copies)
    keys = {"family": "bernoulli", "priors": {"Intercept": "normal(-4, 2)"}, "design": {"psu": "c"}}
    row = svybayes.fit(frame, "y ~ 1", sampler={"draws": 3000}, **keys).estimates.iloc[0]
    grid = np.linspace(-16, 2, 20_001)
    weights = stats.norm.pdf(grid, -4, 2) * stats.binom.pmf(events, 400, expit(grid))
    assert_like(row, np.random.default_rng(0).choice(grid, 10**5, p=weights / weights.sum()))


def test_outliers_in_a_covariate_do_not_let_a_default_prior_speak():
    rng = np.random.default_rng(0)
    x = np.append(rng.lognormal(0, 2, 3997), [5000] * 3)
    frame = pd.DataFrame({"x": x, "y": (rng.random(4000) < expit(0.5 * x - 1)) * 1})
    right = optimize.minimize(
        lambda b: np.logaddexp(0, (1 - 2 * frame.y) * (b[0] + b[1] * x)).mean(), [0, 0], tol=1e-12
    )
    fitted = svybayes.fit(frame, "y ~ x", family="bernoulli")
    assert (np.abs(fitted.estimates["mean"] - right.x) < 0.1 * fitted.estimates["se"]).all()
    assert not codes(fitted) & {"default-prior-moves", "default-prior-decides"}


def test_a_default_prior_that_moves_an_estimate_is_named():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=400)})
    frame["y"] = (rng.random(400) < expit(6 * frame.x)) * 1
    assert codes(svybayes.fit(frame, "y ~ x", family="bernoulli")) & {"default-prior-moves", "default-prior-decides"}


@pytest.mark.parametrize(
    ("prior", "conflicts"), [("normal(1, 0.1)", False), ("normal(0, 0.1)", True), ("uniform(-1, 0.7)", True)]
)
def test_a_stated_prior_that_conflicts_is_named_and_always_given(prior, conflicts):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=400)})
    fitted = svybayes.fit(frame.assign(y=frame.x + rng.normal(size=400)), "y ~ x", priors={"x": prior})
    assert ("prior-conflict" in codes(fitted)) == conflicts
    assert f"{fitted.results[0].priors['x']} for x" in fitted.results[0].methods
    assert fitted.tests["basis"].tolist() == ["posterior"]
    assert "design-based Wald" not in str(fitted.summary())


@pytest.fixture
def line():
    rng = np.random.default_rng(0)
    return pd.DataFrame({"x": rng.normal(size=400), "y": rng.normal(size=400)})


@pytest.mark.parametrize(("shift", "spread"), [(5, 3), (0, 0.01)])
def test_draws_that_contradict_the_density_fail(line, monkeypatch, shift, spread):
    sample = from_mode.sample_nuts

    def wrong(*given, **more):
        chains = sample(*given, **more)
        return replace(chains, positions=shift + spread * np.random.default_rng(0).normal(size=chains.positions.shape))

    monkeypatch.setattr(from_mode, "sample_nuts", wrong)
    with pytest.raises(svybayes.FitError, match="do not come from the model's density"):
        svybayes.fit(line, "y ~ x", sampler={"surrogate": False})


def test_right_draws_of_many_parameters_are_not_taken_for_wrong_ones():
    """In these samples, short chains of 22 parameters are so noisy that a move fitted to them gains by chance."""
    scenario = next(one for one in designs.SCENARIOS if one.name == "nhanes-like")
    arm = next(one for one in scenario.arms if one.name == "more terms than df")
    for number in (91, 210, 373):
        drawn, seed = replicate.draw_sample(arm, 1, number)
        (job,) = replicate.jobs_for(scenario, drawn, arm.analysis, scenario.sampler.model_copy(update={"seed": seed}))
        assert fit_job(job).diagnostics.problems == ()


def test_a_second_run_obeys_the_sampler_and_its_diagnostics(line, monkeypatch):
    sample, asked = prior_weight.sample_target, []

    def stuck(target, scalars, root, settings):
        asked.append(settings)
        chains = sample(target, scalars, root, settings)
        return replace(chains, positions=np.sort(chains.positions.ravel()).reshape(3, -1).T.reshape(4, -1, 3))

    monkeypatch.setattr(prior_weight, "sample_target", stuck)
    with pytest.raises(svybayes.FitError, match="In the second run of NUTS"):
        svybayes.fit(line, "y ~ x", priors={"x": "cauchy(0, 0.02)"}, sampler={"surrogate": False, "target_accept": 0.9})
    assert [(own.surrogate, own.target_accept) for own in asked] == [(False, 0.9)]


def test_fitting_leaves_jaxs_cache_settings_alone(line):
    svybayes.fit(line, "y ~ x")
    assert jax.config.values["jax_compilation_cache_dir"] is None
    assert jax.config.values["jax_persistent_cache_min_compile_time_secs"] == 1.0


@pytest.mark.parametrize(("df", "found"), [(4, []), (1000, [2 * stats.t.sf(3.5, 1000)])])
def test_a_conflict_allows_for_few_degrees_of_freedom(df, found):
    known = Scalar("x", "coefficient", Prior("normal", (0, 1e-3)), 0.0, default=False)
    doubts = prior_checks.conflicts([known], np.array([3.5]), np.eye(1), df)
    assert [one.values["p"] for one in doubts] == pytest.approx(found, rel=0.01)


@pytest.mark.slow
def test_an_irregular_model_with_unlike_design_effects_keeps_the_weighted_estimate(monkeypatch):
    case = draw_case(345)
    mean, covariance = expected(case)
    monkeypatch.setattr(Family, "regular", False)
    fitted = svybayes.fit(case.frame, case.formula, domain="inside", design=case.design | {"lonely_psu": "certainty"})
    found, se = fitted.estimates.query("kind == 'coefficient'"), np.sqrt(np.diag(covariance))
    assert (np.abs(found["mean"] - mean) < 0.25 * se).all() and list(found["se"]) == pytest.approx(se, rel=0.07)
    assert "taken-as-normal" in codes(fitted)
