"""The imputation model recovers what the data showed before they were blanked."""

import numpy as np
import pandas as pd
import pytest
from imputing import DESIGN, Imputed, blanked, newton, people, slopes
from scipy.special import expit

from svybayes.models.imputation.regression import Block, Level, Regression


def test_a_regression_draws_from_the_posterior_of_a_linear_model_with_nested_effects():
    rng, size = np.random.default_rng(0), 240
    psu, matrix = np.arange(size) // 20, np.vstack([np.ones(size), rng.normal(size=(2, size))]).astype(np.float32)
    y = matrix[1] + rng.normal(size=12)[psu] + rng.normal(size=size)
    regression = Regression(matrix, [Block(np.array([1, 2]))], Level.nested([psu, psu // 3]))
    regression._learnt, drawn = [], []  # which keeps the priors as they start
    for _ in range(3000):
        regression.fit(lambda eta: (y - eta, np.ones(size)), rng, quadratic=True)
        drawn.append(regression.drawn[::20])
    x = np.column_stack([matrix.T, np.eye(12)[psu], np.eye(4)[psu // 3]])
    covariance = np.linalg.inv(x.T @ x + np.diag(regression._precision))
    spread = np.sqrt(np.diag(x[::20] @ covariance @ x[::20].T))
    np.testing.assert_allclose(np.mean(drawn, axis=0), x[::20] @ covariance @ x.T @ y, atol=0.07 * spread.max())
    np.testing.assert_allclose(np.std(drawn, axis=0), spread, rtol=0.05)


@pytest.mark.slow
def test_every_type_gets_possible_values_with_the_right_distribution():
    whole, rng = people()
    z, size = whole.z, len(whole)
    whole = whole.assign(
        income=np.exp(10 + z + 0.5 * rng.normal(size=size)).round(-1),
        visits=rng.poisson(np.exp(1.5 + 0.7 * z)) * (rng.random(size) < expit(z + 1)),
        smoker=pd.array(rng.random(size) < expit(z - 1), "boolean"),
        health=pd.cut(z + rng.normal(size=size), [-9, -1, 0, 1, 9], labels=["poor", "fair", "good", "fine"]),
        job=np.array(["farm", "mill", "shop"])[(rng.gumbel(size=(3, size)) + np.outer([0, 1, -1], z)).argmax(axis=0)],
    )
    names = ["income", "visits", "smoker", "health", "job"]
    gaps = blanked(whole, rng, **dict.fromkeys(names, z - 1))
    described = ["mean(income)", "mean(visits)", "mean(smoker)", "share(health)", "share(job)"]
    found = Imputed(gaps, {"describe": described}, auxiliary=["z"])
    assert [one["kind"] for one in found.variables.values()] == ["count", "count", "binary", "ordered", "unordered"]
    for name in names:
        known, frame = gaps[name].notna(), found.frames[0]
        assert frame[name].dtype == gaps[name].dtype and frame[name][known].equals(gaps[name][known])
        assert name in names[:2] or set(frame[name]) <= set(gaps[name].dropna())
    assert all((d.income > 0).all() and not (d.income % 10).any() and d.visits.min() == 0 for d in found.frames)
    assert not (pd.concat(found.frames).visits % 1).any()

    def summary(d):
        shares = [d.visits == 0, d.smoker, d.health == "fine", d.health == "poor", d.job == "mill", d.job == "shop"]
        return [np.log(d.income).mean(), np.log(d.income).std(), d.visits.mean(), *(own.mean() for own in shares)]

    found.recovers(summary, whole)
    assert not found.doubts


def test_bounds_and_top_codes_are_kept_while_a_thin_tail_may_be_passed():
    whole, rng = people()
    whole = whole.assign(age=np.minimum(50 + 12 * whole.z, 70).round(), score=100 * expit(whole.z + whole.x))
    gaps = blanked(whole, rng, age=2 * whole.z - 1, score=2 * whole.z - 1, y=3 * whole.z - 2)
    analysis = {"describe": ["mean(age)", "mean(score)", "mean(y)"]}
    frames = pd.concat(Imputed(gaps, analysis, auxiliary=["x", "z"]).frames)
    assert frames.age.max() == 70
    assert frames.score.between(0, 100).all() and frames.y.max() > gaps.y.max()


def test_a_curve_survives_gaps_that_take_most_of_its_steep_end():
    whole, rng = people()
    whole["y"] = whole.x + whole.x**2 + rng.normal(size=len(whole))
    found = Imputed(blanked(whole, rng, x=0.5 * whole.y - 1.2), {"formula": "y ~ x + I(x**2)"})
    found.recovers(lambda d: slopes(d.y, d.x, d.x**2), whole)


@pytest.mark.slow
def test_interactions_curves_and_subgroups_survive():
    whole, rng = people()
    whole["y"] = whole.x**2 + (2 * whole.t - 1) * whole.x + whole.x * whole.z + rng.normal(size=len(whole))
    gaps = blanked(whole, rng, x=0.4 * whole.y - 1.2, z=-1.5)

    def estimate(d):
        return slopes(d.y, d.x, d.z, d.t, d.x**2, d.x * d.t, d.x * d.z)

    for analysis in ({"formula": "y ~ x * t + I(x**2) + x * z"}, {"formula": "y ~ rcs(x, 5) + x * z", "by": "t"}):
        Imputed(gaps, analysis).recovers(estimate, whole)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["bernoulli", "poisson", "negative-binomial"])
def test_a_covariate_follows_the_likelihood_of_other_families(family):
    whole, rng = people()
    eta = 0.5 + 0.6 * whole.x * whole.t - 0.3 * whole.x
    whole["y"] = 1.0 * (rng.random(len(whole)) < expit(2 * eta) if family == "bernoulli" else rng.poisson(np.exp(eta)))
    link = {} if family == "bernoulli" else {"mean": np.exp, "variance": lambda mu: mu}
    gaps = blanked(whole, rng, x=np.minimum(whole.y, 3) * (0.3 + 0.3 * whole.t) - 1.3)
    found = Imputed(gaps, {"formula": "y ~ x * t", "family": family})
    found.recovers(lambda d: newton(d.y, d.x, d.t, d.x * d.t, **link), whole)


def test_a_covariate_follows_the_survival_times_which_are_never_imputed():
    whole, rng = people()
    death = rng.exponential(size=len(whole)) / np.exp(whole.x * (0.5 + whole.t))
    whole = whole.assign(time=np.minimum(death, 1.5), died=1.0 * (death < 1.5))
    gaps = blanked(whole, rng, x=whole.died - 1.2)
    gaps.loc[:9, "time"] = np.nan
    found = Imputed(gaps, {"formula": "Surv(time, died) ~ x * t", "family": "cox"})
    assert list(found.variables) == ["x"]

    def estimate(d):
        d = d.iloc[10:]
        return newton(d.died, d.x, d.x * d.t, mean=lambda eta: d.time.to_numpy() * np.exp(eta), variance=lambda mu: mu)

    found.recovers(estimate, whole)


@pytest.mark.parametrize("replicates", [False, True])
def test_the_weights_and_clusters_are_in_the_model(replicates):
    whole, rng = people()
    heavy, place = np.log(whole.w) - 5, rng.normal(size=30)[whole.c]
    whole["y"] = 2 * heavy + place + rng.normal(size=len(whole))
    gaps, design = blanked(whole, rng, y=2 * heavy + place - 0.7), DESIGN
    if replicates:
        gaps = gaps.assign(
            **{f"r{k}": gaps.w * (1 - (gaps.c == 2 * k) + 1.0 * (gaps.c == 2 * k + 1)) for k in range(15)}
        )
        design = {"weight": "w", "replicates": {"columns": "r[0-9]+", "scale": 1}}
    found = Imputed(gaps, {"describe": "mean(y)"}, design)
    found.recovers(lambda d: [np.average(d.y, weights=d.w), d.groupby("c").y.mean().std()], whole)
    assert found.record["design"] == (["weight", "replicates"] if replicates else ["weight", "strata", "psu"])


def test_a_formulas_own_groups_are_in_the_model():
    whole, rng = people()
    whole["school"] = np.arange(len(whole)) % 300
    whole["y"] = whole.x + 2 * rng.normal(size=300)[whole.school] + rng.normal(size=len(whole))
    found = Imputed(blanked(whole, rng, y=whole.x - 1), {"formula": "y ~ x + (1 | school)"})
    found.recovers(lambda d: [(d.y - d.x).groupby(d.school).var().mean()], whole)
    assert not found.doubts


def test_rare_events_and_separation_invent_no_events():
    whole, rng = people()
    whole = whole.assign(rare=1.0 * (rng.random(len(whole)) < 0.006), sure=1.0 * (whole.z > 1))
    gaps = blanked(whole, rng, rare=-1, sure=-1)
    found = Imputed(gaps, {"describe": ["mean(rare)", "mean(sure)"]}, auxiliary=["x", "y", "z", "t"], count=20)
    assert np.mean([one.rare.mean() for one in found.frames]) == pytest.approx(gaps.rare.mean(), rel=0.15)
    assert np.mean([(one.sure != whole.sure).mean() for one in found.frames]) < 0.02


@pytest.mark.parametrize("size", [12, 60])
def test_tiny_samples_and_constant_values_are_imputed(size):
    whole, _ = people(size)
    gaps = whole.assign(x=whole.x.mask(whole.index < 3), same=np.where(whole.index < 2, np.nan, 7.0), twin=2 * whole.z)
    found = Imputed(gaps, {"formula": "y ~ x + z"}, {"weight": "w"}, variables=["x", "same"], auxiliary=["twin"])
    assert all(one.x.notna().all() and (one.same == 7).all() for one in found.frames)


def test_the_units_of_the_variables_change_nothing():
    whole, rng = people(600)
    gaps, analysis = blanked(whole, rng, x=whole.y / 2 - 1), {"formula": "y ~ x * z"}
    plain, scaled = Imputed(gaps, analysis), Imputed(gaps.assign(x=1e9 + 1e4 * gaps.x, y=gaps.y * 1e-9), analysis)
    means = [[d.x.mean() for d in found.frames] for found in (plain, scaled)]
    assert (np.mean(means[1]) - 1e9) / 1e4 == pytest.approx(np.mean(means[0]), abs=2 * np.std(means[0]))


def test_the_share_that_is_explained_is_the_r_squared():
    whole, rng = people()
    found = Imputed(blanked(whole, rng, y=-1, t=-1), {"describe": ["mean(y)", "mean(t)"]}, auxiliary=["x", "z"])
    assert found.variables["y"]["explained"] == pytest.approx(6 / np.pi * np.arcsin(1 / 3), abs=0.04)  # of ranks
    assert list(found.doubts) == ["imputed-unpredicted"] and found.doubts["imputed-unpredicted"].subject == ("t",)


def test_the_models_of_a_propensity_and_of_a_mediator_are_held():
    whole, rng = people()
    whole["t"] = 1.0 * (rng.random(len(whole)) < expit(whole.x * whole.z))
    whole["m"] = (2 * whole.t - 1) * whole.x + rng.normal(size=len(whole))
    whole["y"] = whole.m + whole.t + rng.normal(size=len(whole))
    gaps = blanked(whole, rng, x=0.3 * whole.y - 1)
    weighted = {"formula": "y ~ t", "effect": {"treatment": "t", "method": "ipw", "propensity": "x * z"}}
    Imputed(gaps, weighted).recovers(lambda d: [*newton(d.t, d.x * d.z), *slopes(d.y, d.t, d.x, d.x * d.t)], whole)
    mediated = {"formula": "y ~ t + m + x", "mediation": {"treatment": "t", "mediator": "m ~ t * x"}}
    Imputed(gaps, mediated).recovers(lambda d: slopes(d.m, d.t, d.x, d.x * d.t), whole)
