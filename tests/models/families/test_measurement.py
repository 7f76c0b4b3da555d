"""Censoring, misclassification and the binary links, against SciPy and against exact posteriors."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit
from surveys import CLUSTERED, DESIGNS, jackknife, survey, table

import svybayes
from svybayes.errors import InputError
from svybayes.models.families import FAMILIES, family_of
from svybayes.models.problem import Inputs
from svybayes.models.regression.build import build_regression, read_response
from svybayes.study import Analysis

# name -> sets of auxiliary parameters, and SciPy's distribution
SCIPY = {
    "gaussian": ([[1.3]], stats.norm),
    "lognormal": ([[0.6]], lambda eta, sigma: stats.lognorm(sigma, scale=np.exp(eta))),
    "student-t": ([[0.8, 1.1], [0.8, 4], [0.5, 200]], lambda eta, sigma, nu: stats.t(nu, eta, sigma)),
    "gamma": ([[0.15], [3], [150]], lambda eta, shape: stats.gamma(shape, scale=np.exp(eta) / shape)),
    "poisson": ([[]], lambda eta: stats.poisson(np.exp(eta))),
    "negative-binomial": ([[0.15], [2], [300]], lambda eta, shape: stats.nbinom(shape, shape / (shape + np.exp(eta)))),
}
RATES = {"sensitivity": 0.85, "specificity": 0.95}


def inputs_of(frame, formula="y ~ 1", **keys):
    return Inputs(Analysis(name="a", formula=formula, **keys), frame, np.ones(len(frame)))


def density_of(frame, **keys):
    inputs = inputs_of(frame, **keys)
    family = family_of(inputs.analysis)
    y = family.finish(read_response(inputs, family)[1].y)
    return jax.jit(lambda eta, auxiliary: family.log_density(eta[None], auxiliary, y))


def warned(fit, words):
    return any(words in text for text in fit.warnings)


def test_every_family_with_a_tail_is_compared_with_scipy():
    assert set(SCIPY) == {name for name, one in FAMILIES.items() if one(next(iter(one.links))).has("log_tail")}


@pytest.mark.slow
@pytest.mark.parametrize("name", SCIPY)
def test_a_censored_density_and_its_slopes_are_scipys(name):
    values, eta = np.tile([0.0, 2, 4, 9, 30], 15), np.repeat(np.linspace(-1, 3.5, 15), 5)
    (sets, distribution), step = SCIPY[name], int(FAMILIES[name].support == "counts")

    def expected(eta, *auxiliary):
        own = distribution(eta, *auxiliary)
        inside = own.logpmf(values) if step else own.logpdf(values)
        return np.where(values <= 2, own.logcdf(2), np.where(values >= 9, own.logsf(9 - step), inside))

    with jax.enable_x64(True):
        density = density_of(pd.DataFrame({"y": values}), family=name, censored={"below": 2, "above": 9})
        slope = jax.jit(lambda eta, own: jax.jvp(density, (eta, own), (np.ones(len(eta)), own))[1])
        for auxiliary in map(np.array, sets):
            own, right = auxiliary.astype(float), expected(eta, *auxiliary)
            with np.errstate(invalid="ignore"):
                change = (expected(eta + 1e-6, *own * (1 + 1e-6)) - expected(eta - 1e-6, *own * (1 - 1e-6))) / 2e-6
            known = right > -600  # SciPy's tails underflow
            assert np.isfinite(density(eta, own)).all()
            assert np.asarray(density(eta, own))[known] == pytest.approx(right[known], abs=1e-5)
            assert np.asarray(slope(eta, own))[known] == pytest.approx(change[known], rel=1e-3, abs=1e-4)


@pytest.mark.slow
def test_a_censored_lognormal_is_the_weighted_tobit_and_its_mean_is_uncensored():
    frame = survey()
    level, limit = np.exp(frame.z.to_numpy()), np.where(frame.band == 0, np.nan, 0.5 + 0.4 * frame.sex)
    below = level <= limit
    frame = frame.assign(y=np.where(below, 0, level), limit=limit)  # an empty limit is none, and drops no row

    def mean(weights):
        def loss(at):
            z = (np.log(np.where(below, limit, level)) - at[0]) / np.exp(at[1])
            return -weights @ np.where(below, stats.norm.logcdf(z), -(z**2) / 2 - at[1]) / weights.sum()

        at = optimize.minimize(loss, [0, 0], tol=1e-9).x
        return np.array([np.exp(at[0] + np.exp(2 * at[1]) / 2)])

    fit = svybayes.fit(frame, "y ~ 1", family="lognormal", censored={"below": "limit"}, design=CLUSTERED)
    (value,), (se,) = jackknife(frame, CLUSTERED, mean)
    found = table(fit).loc["mean"]
    assert found["mean"] == pytest.approx(value, abs=0.15 * se)
    assert found["se"] == pytest.approx(se, rel=0.05)
    assert found["n"] == len(frame)
    assert not fit.warnings


@pytest.mark.slow
def test_censoring_with_group_terms_recovers_the_fit_to_the_uncensored_values():
    frame = survey().assign(y=lambda d: d.x + d.z + np.random.default_rng(0).normal(0, 0.7, 36)[d.c])[::3]
    whole, cut = (
        table(svybayes.fit(frame, "y ~ x + (1 | c)", design=CLUSTERED, sampler={"draws": 400}, **keys))
        for keys in ({}, {"censored": {"below": -0.5}})
    )
    names = ["Intercept", "x", "sigma", "sd(c:Intercept)", "icc(c)"]
    assert ((cut["mean"] - whole["mean"]).abs() < 1.5 * cut.se)[names].all()


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_a_misclassified_density_is_the_binomial_of_the_apparent_chance(link):
    y, eta = np.arange(8.0), np.linspace(-3, 2, 8)
    true = {"logit": expit, "probit": stats.norm.cdf, "cloglog": stats.gumbel_l.cdf}[link](eta)
    keys = {"family": "binomial", "link": link, "trials": "n"}
    with jax.enable_x64(True):
        rates = {"sensitivity": 0.8, "specificity": "beta(90, 10)"}
        found = density_of(pd.DataFrame({"y": y, "n": 7}), misclassification=rates, **keys)(eta, np.array([0.9]))
    assert np.allclose(found, stats.binom.logpmf(y, 7, 0.8 * true + 0.1 * (1 - true)))


@pytest.mark.slow
@pytest.mark.parametrize(("positives", "specificity"), [(50, 0.995), (50, 0.98), (0, 0.999)])
def test_a_prevalence_near_zero_has_the_exact_posterior_of_a_flat_prior(positives, specificity):
    frame = pd.DataFrame({"y": (np.arange(3330) < positives) * 1.0, "w": 1.0})
    rates = {"sensitivity": 0.85, "specificity": specificity}
    fit = svybayes.fit(frame, "y ~ 1", family="bernoulli", misclassification=rates, design={"weight": "w"})
    grid = np.linspace(0, 0.05, 50_001)
    masses = stats.binom.pmf(positives, 3330, 0.85 * grid + (1 - specificity) * (1 - grid))
    masses /= masses.sum()
    mean, sd = grid @ masses, np.sqrt(grid**2 @ masses - (grid @ masses) ** 2)
    found, limits = table(fit).loc["mean"], np.interp([0.025, 0.5, 0.975], masses.cumsum(), grid)
    assert list(found[["lower", "median", "upper", "mean", "se"]]) == pytest.approx([*limits, mean, sd], abs=0.25 * sd)
    assert warned(fit, "against a bound") == (positives / 3330 < 1 - specificity)
    assert not warned(fit, "default prior")


@pytest.mark.slow
@pytest.mark.parametrize(("formula", "domain"), [("y ~ 1", "sex = 0"), ("y ~ 1", "sex = 1"), ("y ~ t", "sex >= 0")])
def test_a_rate_that_the_data_cannot_identify_keeps_its_prior(formula, domain):
    frame, prior = survey(), stats.beta(85, 15)
    frame["y"] = (
        np.random.default_rng(0).random(len(frame)) < 0.05 + 0.8 * expit(0.5 * frame.x + 0.4 * frame.t - 1)
    ) * 1
    keys = {"misclassification": RATES | {"sensitivity": "beta(85, 15)"}, "domain": domain, "family": "bernoulli"}
    found = table(svybayes.fit(frame, formula, design=DESIGNS["published-about-full"], **keys)).loc["sensitivity"]
    assert list(found[["lower", "median", "upper"]]) == pytest.approx(
        prior.ppf([0.025, 0.5, 0.975]), abs=0.35 * prior.std()
    )


@pytest.mark.slow
def test_a_prevalence_is_flagged_by_its_own_error_and_not_by_the_positives():
    frame = pd.DataFrame({"y": (np.arange(200) < 60) * 1.0, "w": 1.0, "t": np.arange(200) % 2})
    keys = {"family": "bernoulli", "design": {"weight": "w"}}
    assert table(svybayes.fit(frame, "y ~ 1", **keys)).unreliable.isna().all()
    keys["misclassification"] = {"sensitivity": 0.7, "specificity": 0.72}
    assert "interval" in table(svybayes.fit(frame, "y ~ 1", **keys)).unreliable["mean"]
    assert warned(svybayes.fit(frame, "y ~ t", **keys), "could explain all of the positives")


@pytest.mark.slow
@pytest.mark.parametrize("link", ["log", "identity"])
def test_past_the_edge_the_score_still_has_mean_zero_at_the_true_chance(link):
    chance = np.array([0.001, 0.04, 0.5, 0.96, 1.0])
    eta, family = np.log(chance) if link == "log" else chance, FAMILIES["bernoulli"](link)
    with jax.enable_x64(True):
        no, yes = (jax.grad(lambda at, y=y: family.log_density(at[None], (), [y]).sum())(eta) for y in (0.0, 1.0))
        assert np.allclose(chance * yes + (1 - chance) * no, 0)
        assert (yes > no).all()


@pytest.mark.slow
def test_the_log_link_is_the_log_binomial_and_its_margins_keep_the_ratio():
    frame = survey().assign(x=lambda d: d.x.clip(-2, 2))
    x = np.c_[np.ones(len(frame)), frame.x, frame.t]

    def estimate(weights):
        def score(at):
            chance = np.exp(x @ at)
            return x.T @ (weights * (frame.binary - chance) / (1 - chance))

        return optimize.root(score, [-1, 0.2, 0.2], tol=1e-12).x

    fit = svybayes.fit(frame, "binary ~ x + t", family="bernoulli", link="log", margins="t", design=CLUSTERED)
    (value, se), rows = jackknife(frame, CLUSTERED, estimate), table(fit)
    assert (np.abs(rows["mean"][:3] - value) < 0.1 * se).all()
    assert list(rows.se[:3]) == pytest.approx(se, rel=0.02)
    assert rows["mean"]["ratio(t=1 vs 0)"] == pytest.approx(np.exp(value[2]), rel=0.005)
    assert not fit.warnings


@pytest.mark.slow
@pytest.mark.parametrize("link", ["log", "identity"])
def test_chances_past_one_are_warned_of_and_never_published(link):
    frame = survey().assign(binary=lambda d: (d.z < 1 + 2 * d.x) * 1)
    margins = [{"variable": "x", "at": [0, 1.4, 3]}]
    fit = svybayes.fit(frame, "binary ~ x", family="bernoulli", link=link, margins=margins, design=CLUSTERED)
    assert warned(fit, "a chance outside 0 to 1")
    assert "past 0 or 1" in table(fit).unreliable["margin(x=3)"]
    with pytest.warns(UserWarning, match="shown as 0 or 1"):
        predicted = fit.predict(pd.DataFrame({"x": [0, 3.0]}))
    for rows in (table(fit).query("kind == 'margin'"), predicted):
        assert rows[["mean", "lower", "upper"]].stack().between(0, 1).all()
        assert rows["mean"].iloc[-1] == 1


@pytest.mark.parametrize(
    ("formula", "keys", "ratio"),
    [
        ("binary ~ t", {"family": "bernoulli", "link": "log"}, "prevalence ratio"),
        ("binary ~ t", {"family": "poisson"}, "prevalence ratio"),
        ("binary ~ t + offset(z)", {"family": "poisson"}, "rate ratio"),
        ("counts ~ t", {"family": "poisson", "censored": {"above": 1}}, "rate ratio"),
        ("counts ~ t", {"family": "poisson"}, "rate ratio"),
    ],
)
def test_a_ratio_has_the_name_that_its_response_gives_it(formula, keys, ratio):
    assert build_regression(inputs_of(survey(), formula, **keys)).about.ratio == ratio


_TESTED = {"family": "bernoulli", "misclassification": RATES}


@pytest.mark.parametrize(
    ("formula", "keys", "words"),
    [
        ("real ~ x", {"censored": {}}, "give `below`, `above` or both"),
        ("real ~ x", {"censored": {"below": 1, "above": 0}}, "not less than"),
        ("real ~ x", {"censored": {"below": 100}}, "every value"),
        ("real ~ x", {"censored": {"below": "limt"}}, "limt"),
        ("real ~ x", {"censored": {"below": 0}, "method": "betel"}, "censored"),
        ("real ~ x", {"censored": {"below": 0}, "method": "fully-bayes"}, "censored"),
        ("real ~ x", {"censored": {"below": 0}, "checks": True}, "true response"),
        ("log(positive) ~ x", {"censored": {"below": 1}}, "units of its limits"),
        ("real ~ x", {"family": "lognormal", "censored": {"below": 0}}, "limits above 0"),
        ("binary ~ x", {"family": "bernoulli", "censored": {"below": 0}}, "is for the families"),
        ("binary ~ x", {"misclassification": RATES}, "yes-or-no"),
        ("binary ~ x", _TESTED | {"misclassification": {"sensitivity": 85}}, "0.95 for 95%"),
        ("binary ~ x", _TESTED | {"misclassification": {"sensitivity": "high"}}, "a number or a prior"),
        ("binary ~ x", _TESTED | {"misclassification": {"sensitivity": 0.15, "specificity": 0.05}}, "above 1"),
        ("binary ~ x", _TESTED | {"misclassification": RATES | {"specificity": "beta(1, 1)"}}, "above 1"),
        ("binary ~ x", _TESTED | {"link": "log"}, "Remove `link`"),
        ("binary ~ s(x)", _TESTED, "no group terms"),
        ("binary ~ (1 | c)", {"family": "bernoulli", "link": "log"}, "past their bounds"),
        ("binary ~ x", {"family": "bernoulli", "link": "identity", "method": "betel"}, "between 0 and 1"),
    ],
)
def test_what_cannot_be_right_is_refused(formula, keys, words):
    with pytest.raises(InputError, match=words):
        svybayes.fit(survey(), formula, design=CLUSTERED, **keys)


@pytest.mark.slow
def test_a_contrast_warns_that_subgroups_do_not_share_their_uncertain_rates():
    rates = {"sensitivity": "beta(17, 3)", "specificity": "beta(38, 2)"}
    contrasts = {"across": "Intercept['sex=1'] - Intercept['sex=0']", "within": "2 * Intercept['sex=1']"}
    keys = {"family": "bernoulli", "design": CLUSTERED, "by": "sex", "misclassification": rates, "contrasts": contrasts}
    (text,) = [one for one in svybayes.fit(survey(), "binary ~ 1", **keys).warnings if "priors of different" in one]
    assert "'across'" in text
