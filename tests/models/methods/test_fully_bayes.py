import numpy as np
import pandas as pd
import pytest
from fitting_methods import built, fitted
from scipy import special, stats

from svybayes.data.simulated.fully_bayes import curved_population, linear_population, true_curve
from svybayes.errors import InputError
from svybayes.reports.words.findings import say

KEYS = {"method": "fully-bayes", "design": {"weight": "w"}}


def drawn(population, n, seed=0):
    sample = population.sample(n, weights="size", replace=True, random_state=seed).reset_index(drop=True)
    return sample.assign(w=1 / sample["size"])


def lognormal_sample(strength, n=1000, seed=1):
    """Simulated from the model itself."""
    rng = np.random.default_rng(seed)
    u = rng.standard_normal(200_000)
    y = rng.normal(1 + u, 1)
    return drawn(pd.DataFrame({"y": y, "u": u, "size": np.exp(rng.normal(-6 + strength * y - 0.3 * u, 0.5))}), n)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "link", "law"),
    [
        ("gaussian", None, lambda eta: stats.norm(eta, 0.8)),
        ("bernoulli", "logit", lambda eta: stats.bernoulli(special.expit(eta))),
        ("bernoulli", "probit", lambda eta: stats.bernoulli(special.ndtr(eta))),
        ("poisson", None, lambda eta: stats.poisson(np.exp(eta))),
    ],
)
def test_the_density_is_equation_5_with_its_mean_taken_numerically(family, link, law):
    rng = np.random.default_rng(0)
    u, pi = rng.standard_normal(30), rng.lognormal(-3, 1, 30)
    y = law(0.3 * u).rvs(random_state=rng)
    frame = pd.DataFrame({"y": y, "u": u, "w": 1 / pi})
    target = built(frame, "y ~ u", family=family, link=link, **KEYS).regression.target(32)

    def both(b0, b1, k0, ku, ky, s):
        response = law(b0 + b1 * u)
        density = response.pdf if family == "gaussian" else response.pmf
        grid, step = (np.arange(-12, 12, 0.02), 0.02) if family == "gaussian" else (np.arange(80.0), 1)
        mean = step * (density(grid[:, None]) * np.exp(k0 + ku * u + ky * grid[:, None] + s**2 / 2)).sum(axis=0)
        expected = np.log(pi * stats.lognorm.pdf(pi, s, scale=np.exp(k0 + ku * u + ky * y)) * density(y) / mean).sum()
        values = np.array([b0, b1, *([0.8] if family == "gaussian" else []), k0, ku, ky, s])
        return expected, float(target.likelihood.log_likelihood(values, target.weights))

    change = np.subtract(both(0.1, 0.4, -3, 0.2, 0.5, 0.9), both(-0.3, 0.1, -2.5, -0.1, -0.4, 1.3))
    assert change[1] == pytest.approx(change[0], rel=1e-8)


@pytest.mark.slow
def test_an_informative_design_is_undone_and_reported():
    frame = lognormal_sample(0.6)
    fit, table = fitted(frame, "y ~ u", **KEYS)
    truth = {"Intercept": 1, "u": 1, "sigma": 1}
    truth |= {"selection:Intercept": -6, "selection:u": -0.3, "selection:y": 0.6, "selection:sigma": 0.5}
    assert list(table.index) == list(truth)
    assert (abs(table["mean"] - pd.Series(truth)) < 3 * table["sd"]).all()
    assert np.polyfit(frame["u"], frame["y"], 1)[1] > 1.4
    assert fit.notes[0].startswith("The design is informative for y")
    assert not fit.warnings


def test_a_design_that_ignores_the_response_is_reported():
    fit, _ = fitted(lognormal_sample(0.0), "y ~ u", **KEYS)
    assert fit.notes[0].startswith("There is no evidence")


@pytest.mark.slow
def test_clusters_widen_the_intervals_and_leave_the_papers_figure():
    once = lognormal_sample(0.6, n=250).reset_index(names="psu")
    _, table = fitted(pd.concat([once] * 4), "y ~ u", method="fully-bayes", design={"weight": "w", "psu": "psu"})
    assert table["deff"].between(3, 5.3).all()


def test_a_wrong_selection_model_is_noticed():
    rng = np.random.default_rng(2)
    u, noise = rng.standard_normal((2, 200_000))
    size = np.exp(0.8 * np.tanh(u) * noise + rng.normal(0, 0.3, len(u)))
    fit, table = fitted(drawn(pd.DataFrame({"y": u + noise, "u": u, "size": size}), 1000), "y ~ u", **KEYS)
    assert table.loc["u", "lower"] > 1
    assert any("disagree with the joint model on u" in text for text in fit.warnings)


def test_the_papers_misspecified_population_is_recovered():
    population, truth = linear_population(0)
    _, table = fitted(drawn(population, 1000), "y ~ u", **KEYS)
    assert all(abs(table.loc[name, "mean"] - value) < 3 * table.loc[name, "sd"] for name, value in truth.items())


@pytest.mark.slow
def test_a_spline_follows_the_population_curve():
    fit, _ = fitted(drawn(curved_population(0), 1000), "y ~ s(u)", sampler={"chains": 2}, **KEYS)
    curve = fit.curves
    assert (abs(curve["mean"] - true_curve(curve["x"])) < 0.8 * (curve["upper"] - curve["lower"])).all()
    assert (curve["upper"] - curve["lower"]).median() < 0.6  # the sample's own curve lies 1 higher


@pytest.mark.slow
def test_without_a_response_the_inclusion_probabilities_are_described():
    rng = np.random.default_rng(3)
    frame = drawn(pd.DataFrame({"size": rng.lognormal(0, 1, 100_000)}), 1000)
    _, table = fitted(frame, "~ 1", **KEYS)
    logs = np.log(frame["size"])
    assert table["mean"].to_dict() == pytest.approx(
        {"selection:Intercept": logs.mean() - logs.var(), "selection:sigma": logs.std()}, abs=0.01
    )
    assert abs(table.loc["selection:Intercept", "mean"]) < 0.2


@pytest.mark.slow
def test_selection_defaults_to_the_formulas_terms():
    frame = lognormal_sample(0.5, n=200)
    frame = frame.assign(**{"a b": np.cos(frame.index), "g": frame.index % 2, "t": np.sin(frame.index)})
    names = built(frame, "y ~ `a b` * C(g) + s(u)", **KEYS).about.priors
    assert {"selection:a b", "selection:C(g)[T.1]", "selection:a b:C(g)[T.1]", "selection:u"} <= set(names)
    assert "selection` uses t" in say(built(frame, "y ~ u", selection="u + t", **KEYS).about.warnings[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "keys", "message"),
    [
        ("y ~ u", {"design": {}}, "every row has the same one"),
        ("y ~ u", {"design": {"weight": "exact"}}, "exact function"),
        ("y ~ u", {"family": "student-t"}, "not student-t"),
        ("y ~ u + (1 | g)", {}, "no group terms"),
        ("y ~ u", {"selection": "y + u"}, "is the response"),
        ("y ~ u", {"selection": "s(u)"}, "`selection` takes no"),
        ("y ~ u", {"selection": "0 + u"}, "need an intercept"),
        ("y ~ C(g)", {"margins": "g"}, "`margins` has no effect"),
        ("~ u", {"selection": "u"}, "no response"),
    ],
)
def test_what_the_method_cannot_honour_is_refused(formula, keys, message):
    frame = lognormal_sample(0.5, n=100).assign(g=lambda f: f.index % 5, exact=lambda f: np.exp(f["u"]))
    with pytest.raises(InputError, match=message):
        built(frame, formula, **KEYS | keys)
