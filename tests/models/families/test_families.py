"""Each family's density against scipy, and its recovery of a simulated truth under informative sampling."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import expit, softmax

import svybayes
from svybayes.data.simulated.samplers import pps
from svybayes.models.families import FAMILIES, family_of
from svybayes.models.problem import Inputs
from svybayes.models.regression.build import build_regression, read_response
from svybayes.reports.words.findings import say
from svybayes.study import Analysis

CUTS = np.array([-1.0, 0.2, 1.5])


def categories(chances, rng):
    return (rng.random(chances.shape[1]) > np.cumsum(chances, axis=0)).sum(axis=0)


def ordinal_chances(eta):
    return np.diff(expit(CUTS[:, None] - eta), axis=0, prepend=0, append=1)


# name -> the analysis's keys, the auxiliary parameters, and scipy's distribution given the linear predictor
SCIPY = {
    "gaussian": ({}, {"sigma": 1.3}, lambda eta: stats.norm(eta, 1.3)),
    "lognormal": ({}, {"sigma": 0.6}, lambda eta: stats.lognorm(0.6, scale=np.exp(eta))),
    "student-t": ({}, {"sigma": 0.8, "nu": 4.0}, lambda eta: stats.t(4, eta, 0.8)),
    "gamma": ({}, {"shape": 3.0}, lambda eta: stats.gamma(3, scale=np.exp(eta) / 3)),
    "bernoulli": ({}, {}, lambda eta: stats.bernoulli(expit(eta))),
    "probit": ({"family": "bernoulli", "link": "probit"}, {}, lambda eta: stats.bernoulli(stats.norm.cdf(eta))),
    "binomial": ({"trials": "n"}, {}, lambda eta: stats.binom(7, expit(eta))),
    "binomial-probit": (
        {"family": "binomial", "link": "probit", "trials": "n"},
        {},
        lambda eta: stats.binom(7, stats.norm.cdf(eta)),
    ),
    "poisson": ({}, {}, lambda eta: stats.poisson(np.exp(eta))),
    "negative-binomial": ({}, {"shape": 2.0}, lambda eta: stats.nbinom(2, 2 / (2 + np.exp(eta)))),
}


def family_and_y(frame, formula="y ~ 1", **keys):
    analysis = Analysis(name="a", formula=formula, **keys)
    family = family_of(analysis)
    return family, read_response(Inputs(analysis, frame, np.ones(len(frame))), family)[1].y


def informative_sample(people, importance, rng):
    """3,000 people, with chances that rise fourfold with the rank of `importance`."""
    chosen = pps(1 + 3 * pd.Series(importance).rank(pct=True).to_numpy(), 3000, rng)
    return people.iloc[chosen.rows].assign(w=1 / chosen.probabilities)


def assert_recovers(sample, formula, truth, **keys):
    estimates = svybayes.fit(sample, formula, design={"weight": "w"}, sampler={"draws": 400}, **keys).estimates
    found = estimates.set_index("parameter").loc[list(truth)]
    assert (np.abs(found["mean"] - list(truth.values())) < 3.5 * found["se"]).all(), found
    assert (found["se"] < 0.15 * np.maximum(np.abs(list(truth.values())), 1)).all(), found


def test_every_family_is_tested_here():
    assert set(FAMILIES) <= {*SCIPY, "ordinal", "categorical", "cox", "poisson-lognormal"}


@pytest.mark.slow
@pytest.mark.parametrize("name", SCIPY)
def test_density_and_mean_match_scipy(name):
    keys, auxiliary, distribution = SCIPY[name]
    eta, auxiliary = np.linspace(-3, 3, 41), np.array(list(auxiliary.values()))
    exact = distribution(eta)
    values = exact.rvs(random_state=0)
    family, y = family_and_y(pd.DataFrame({"y": values, "n": 7}), **({"family": name} | keys))
    expected = exact.logpmf(values) if hasattr(exact, "logpmf") else exact.logpdf(values)
    assert np.allclose(family.log_density(eta[None], auxiliary, family.finish(y)), expected, atol=1e-8)
    assert np.allclose(family.mean(eta[None], auxiliary)[0], exact.mean() / (7 if "trials" in keys else 1))


@pytest.mark.slow
@pytest.mark.parametrize("name", SCIPY)
def test_truth_is_recovered_with_an_offset(name):
    keys, auxiliary, distribution = SCIPY[name]
    rng = np.random.default_rng(1)
    people = pd.DataFrame({"x": rng.normal(size=100_000), "o": rng.uniform(-0.5, 0.5, 100_000), "n": 7})
    people["y"] = distribution(0.3 + 0.6 * people.x + people.o).rvs(random_state=rng)
    truth = {"Intercept": 0.3, "x": 0.6} | auxiliary
    assert_recovers(informative_sample(people, people.y, rng), "y ~ x + offset(o)", truth, **({"family": name} | keys))


@pytest.mark.slow
def test_category_densities_match_scipy():
    eta, values = np.linspace(-30, 30, 12), np.arange(12) % 4
    family, y = family_and_y(pd.DataFrame({"y": values}), family="ordinal")
    edges = np.concatenate([[-np.inf], CUTS, [np.inf]])
    low, high = edges[values] - eta, edges[values + 1] - eta
    logistic = stats.logistic
    expected = np.where(eta > 0, logistic.cdf(high) - logistic.cdf(low), logistic.sf(low) - logistic.sf(high))
    assert np.allclose(family.log_density(eta[None], CUTS, y), np.log(expected))
    assert np.allclose(family.mean(eta[None], CUTS[:, None]), ordinal_chances(eta))

    family, y = family_and_y(pd.DataFrame({"y": values}), family="categorical")
    etas = np.stack([eta / 10, -eta / 5, eta / 30])
    expected = stats.multinomial.logpmf(np.eye(4)[values], 1, softmax(np.vstack([0 * eta, etas]), axis=0).T)
    assert np.allclose(family.log_density(etas, np.empty(0), y), expected)


@pytest.mark.slow
def test_category_truths_are_recovered():
    rng = np.random.default_rng(2)
    people = pd.DataFrame({"x": rng.normal(size=100_000)})
    x = people.x.to_numpy()
    people["grade"] = categories(ordinal_chances(0.6 * x), rng)
    people["pick"] = np.array(list("abc"))[categories(softmax([0 * x, 0.5 + x, -0.5 * x], axis=0), rng)]
    truth = {"x": 0.6, **{f"threshold[{k}|{k + 1}]": cut for k, cut in enumerate(CUTS)}}
    assert_recovers(informative_sample(people, people.grade, rng), "grade ~ x", truth, family="ordinal")
    truth = {"b:Intercept": 0.5, "b:x": 1, "c:Intercept": 0, "c:x": -0.5}
    assert_recovers(informative_sample(people, people.pick, rng), "pick ~ x", truth, family="categorical")


def test_cox_is_the_weighted_breslow_partial_likelihood():
    rng = np.random.default_rng(3)
    time, event, eta, w = rng.integers(1, 8, 40), rng.integers(0, 2, 40), rng.normal(size=40), rng.random(40)
    family, y = family_and_y(pd.DataFrame({"t": time, "d": event}), "Surv(t, d) ~ 1", family="cox")
    order = family.order(y)
    expected = sum(w[i] * (eta[i] - np.log((w * np.exp(eta))[time >= time[i]].sum())) for i in np.flatnonzero(event))
    assert family.log_likelihood(eta[None, order], None, family.finish(y[:, order]), w[order]) == pytest.approx(
        expected
    )


@pytest.mark.slow
def test_cox_truth_is_recovered():
    rng = np.random.default_rng(4)
    x = rng.normal(size=100_000)
    death, censoring = rng.exponential(np.exp(-0.6 * x)), rng.exponential(1, len(x))
    people = pd.DataFrame({"x": x, "t": np.minimum(death, censoring), "d": death < censoring})
    assert_recovers(
        informative_sample(people, x * people.d * people.t, rng), "Surv(t, d) ~ x", {"x": 0.6}, family="cox"
    )


@pytest.mark.slow
def test_poisson_lognormal_quadrature_matches_numerical_integration():
    counts, eta = np.array([[0, 0], [3, 1], [40, 2], [500, 800]]), np.array([[0, -1], [1, 0.5], [2, 2], [5, 7.0]])
    family, y = family_and_y(pd.DataFrame(counts, columns=["a", "b"]), "a + b ~ 1", family="poisson-lognormal")
    found = family.log_density(eta.T, np.array([0.8, 0.7, 0.6]), y)
    for count, centre, value in zip(counts, eta, found, strict=True):
        axes = [np.linspace(mean - 5, mean + 5, 801) for mean in centre]
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        latent = stats.multivariate_normal(centre, [[0.64, 0.336], [0.336, 0.49]]).pdf(grid)
        joint = latent * stats.poisson.pmf(count, np.exp(grid)).prod(axis=-1)
        assert value == pytest.approx(np.log(integrate.simpson(integrate.simpson(joint, axes[1]), axes[0])), abs=1e-3)


def poisson_lognormal_people(rng, size):
    x = rng.normal(size=size)
    latent = rng.multivariate_normal([0, 0], [[0.64, 0.336], [0.336, 0.49]], size)
    a, b = rng.poisson(np.exp(np.column_stack([1 + 0.6 * x, 1.5 - 0.3 * x]) + latent)).T
    return pd.DataFrame({"x": x, "a": a, "b": b})


@pytest.mark.slow
def test_poisson_lognormal_truth_is_recovered():
    rng = np.random.default_rng(5)
    people = poisson_lognormal_people(rng, 100_000)
    truth = {"a:Intercept": 1, "a:x": 0.6, "b:Intercept": 1.5, "b:x": -0.3, "sd(a)": 0.8, "sd(b)": 0.7, "cor(a,b)": 0.6}
    assert_recovers(informative_sample(people, people.a, rng).iloc[::3], "a + b ~ x", truth, family="poisson-lognormal")


@pytest.mark.slow
def test_weighting_the_latent_density_is_warned_of():
    people = poisson_lognormal_people(np.random.default_rng(6), 50)
    analysis = Analysis(name="a", formula="a + b ~ x", family="poisson-lognormal", latent="weighted")
    assert "is biased" in say(build_regression(Inputs(analysis, people, np.arange(1.0, 51))).about.warnings[0])
    assert not build_regression(Inputs(analysis, people, np.ones(50))).about.warnings


@pytest.mark.slow
def test_the_two_poisson_lognormal_targets_agree_when_weights_are_equal():
    people = poisson_lognormal_people(np.random.default_rng(6), 250)
    first, second = (
        svybayes.fit(people, "cbind(a, b) ~ x", family="poisson-lognormal", latent=latent).estimates
        for latent in ("integrated", "weighted")
    )
    assert list(first["parameter"]) == list(second["parameter"])
    assert (np.abs(first["mean"] - second["mean"]) < 0.15 * first["sd_unadjusted"]).all()
    assert np.allclose(first["sd_unadjusted"], second["sd_unadjusted"], rtol=0.1)
