import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from fitting_methods import CLUSTERED, built, clustered_sample, fitted, least_squares, linearised_se
from scipy import optimize, special, stats

from svybayes.data.simulated import yiu
from svybayes.errors import InputError
from svybayes.models.moments.tilt import invert, tilt
from svybayes.reports.words.findings import say

EXAMPLES = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "own_moments.py"))
RIGHT, WRONG = "w1 + w2 + w3 + w4", "x1 + x2 + x3 + x4"


def log_etel(g):
    """The exponentially tilted empirical likelihood by scipy, from moments of the shape (moments, rows)."""
    found = optimize.minimize(
        lambda multipliers: special.logsumexp(multipliers @ g),
        np.zeros(len(g)),
        jac=lambda multipliers: g @ special.softmax(multipliers @ g),
        options={"gtol": 1e-12},
    )
    return special.log_softmax(found.x @ g).sum() + g.shape[1] * np.log(g.shape[1])


def grid_summary(grid, log_density):
    masses = special.softmax(log_density)
    return masses @ grid, np.sqrt(masses @ (grid - masses @ grid) ** 2)


@jax.jit
@jax.value_and_grad
def own_log_etel(g):
    tilted = tilt(g, jnp.full(g.shape[1], 1 / g.shape[1]))
    return jnp.where(tilted.inside, tilted.log_ratios(g).sum(), -jnp.inf)


@pytest.mark.slow
def test_the_tilt_and_its_implicit_gradient_agree_with_scipy():
    g, direction = np.random.default_rng(0).standard_normal((2, 3, 40)) + 0.4
    value, gradient = own_log_etel(g)
    assert value == pytest.approx(log_etel(g), rel=1e-6)
    slope = (log_etel(g + 1e-4 * direction) - log_etel(g - 1e-4 * direction)) / 2e-4
    assert np.sum(gradient * direction) == pytest.approx(slope, rel=1e-3)


def test_outside_the_convex_hull_the_density_is_zero_and_nothing_is_nan():
    g = np.random.default_rng(0).standard_normal((3, 40))
    edge = (g[0] + g[1]).min() / 2  # each moment alone still takes both signs
    for shift in (edge - 1e-6, edge - 1, -1e6):
        value, gradient = own_log_etel(g - shift)
        assert value == -np.inf
        assert np.isfinite(gradient).all()


def test_small_matrices_are_inverted():
    matrix = np.eye(5) + 0.2 * np.random.default_rng(0).standard_normal((5, 5))
    inverse, log_determinant = invert(jnp.asarray(matrix))
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix))
    assert log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])


@pytest.mark.slow
def test_a_small_weighted_mean_has_the_posterior_found_on_a_grid():
    frame, _ = yiu.binary_mean(0, n=25)
    keys = {"design": {"weight": "weight"}, "priors": {"Intercept": "beta(1.5, 3.5)"}, "sampler": {"draws": 4000}}
    fit, table = fitted(frame, "y ~ 1", method="betel", **keys)
    grid, y, w = np.linspace(0.002, 0.998, 250), frame["y"].to_numpy(), frame["weight"].to_numpy()
    exact = grid_summary(grid, [log_etel((w * (y - p))[None]) for p in grid] + stats.beta.logpdf(grid, 1.5, 3.5))
    assert tuple(table.loc["Intercept", ["mean", "sd"]]) == pytest.approx(exact, abs=0.005)
    assert "published as sampled" in fit.results[0].methods


@pytest.mark.slow
def test_a_quantile_has_the_posterior_found_on_a_grid():
    y = np.random.default_rng(1).lognormal(size=40)
    keys = {"quantile": 0.3, "priors": {"Intercept": "flat"}, "sampler": {"draws": 4000}}
    fit, table = fitted(pd.DataFrame({"y": y}), "y ~ 1", method="betel", **keys)
    grid = np.linspace(y.min(), y.max(), 20_000)[1:-1]
    below = (y[:, None] < grid).sum(axis=0)  # the tilt spreads 0.3 evenly below the value, and 0.7 above it
    exact = grid_summary(grid, below * np.log(0.3 / below) + (40 - below) * np.log(0.7 / (40 - below)))
    assert fit.results[0].diagnostics.kernel == "Metropolis"
    assert tuple(table.loc["Intercept", ["mean", "sd"]]) == pytest.approx(exact, abs=0.05 * exact[1])


@pytest.mark.slow
def test_a_regression_has_the_sandwich_of_rows_and_then_that_of_the_design():
    frame = clustered_sample()
    _, table = fitted(frame, "y ~ x", method="betel", design=CLUSTERED)
    coefficients, influence = least_squares(frame)
    np.testing.assert_allclose(table["mean"], coefficients, atol=0.005)
    np.testing.assert_allclose(table["sd_unadjusted"], np.linalg.norm(influence, axis=0), rtol=0.06)
    np.testing.assert_allclose(table["se"], linearised_se(frame, influence), rtol=0.01)
    assert (table["deff"] > 1.5).all()


@pytest.mark.slow
def test_a_clustered_median_has_woodruffs_standard_error():
    frame = clustered_sample()
    _, table = fitted(frame, "y ~ 1", method="betel", quantile=0.5, design=CLUSTERED)

    def quantile(level):
        return np.quantile(frame["y"], level, weights=frame["w"], method="inverted_cdf")

    of_rank = linearised_se(frame, frame["w"] * (0.5 - (frame["y"] < quantile(0.5))) / frame["w"].sum())[0]
    woodruff = (quantile(0.5 + 2 * of_rank) - quantile(0.5 - 2 * of_rank)) / 4
    assert table.loc["Intercept", "se"] == pytest.approx(woodruff, rel=0.2)
    of_rows = np.linalg.norm(frame["w"]) / 2 / frame["w"].sum()
    assert table.loc["Intercept", "deff"] ** 0.5 == pytest.approx(of_rank / of_rows, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("propensity", "outcome"), [(RIGHT, WRONG), (WRONG, RIGHT)])
def test_the_doubly_robust_mean_is_right_with_either_model_wrong(propensity, outcome):
    frame, truth = yiu.kang_schafer(0, n=1000)
    keys = {"propensity": propensity, "outcome": outcome, "sampler": {"chains": 2, "draws": 400}}
    _, table = fitted(frame, "y ~ 1", method="betel", **keys)
    mean, sd, n = table.loc["mean", ["mean", "sd", "n"]]
    assert abs(mean - truth["mean"]) < 2.6 * sd < abs(frame["y"].mean() - truth["mean"])
    assert n == 1000

    seen = frame["y"].notna().to_numpy()
    v, u = (np.column_stack([np.ones(1000), stats.zscore(frame[t.split(" + ")])]) for t in (propensity, outcome))
    chance = special.expit(v @ optimize.root(lambda a: v.T @ (seen - special.expit(v @ a)), np.zeros(5)).x)
    predicted = u @ np.linalg.lstsq(u[seen], frame["y"][seen])[0]
    augmented = np.mean(predicted + (frame["y"] - predicted).fillna(0) / chance)
    assert mean == pytest.approx(augmented, abs=0.3 * sd)


@pytest.mark.slow
def test_named_moments_of_ones_own_give_the_plug_in_estimate():
    frame = pd.DataFrame({"y": np.random.default_rng(0).gamma(3, 10_000, 1000)})
    _, table = fitted(frame, "y ~ 1", method="betel", moments=EXAMPLES["Inequality"], sampler={"chains": 2})
    ratio = frame["y"] / frame["y"].mean()
    plug_in = pd.Series({"mean": frame["y"].mean(), "theil": np.mean(ratio * np.log(ratio))})
    assert (abs(table["mean"] - plug_in) < 0.25 * table["sd"]).all()
    assert table.loc["mean", "sd"] == pytest.approx(frame["y"].sem(), rel=0.08)


@pytest.mark.slow
def test_steps_in_a_function_of_ones_own_are_found_out():
    frame, _ = yiu.quantile_regression(0, n=200)

    def median(coefficients, y, x):
        return x * (0.5 - (y < x @ coefficients))[:, None]

    own, built_in = (built(frame, "y ~ x", method="betel", **k) for k in ({"moments": median}, {"quantile": 0.5}))
    own, built_in = own.estimate(256), built_in.estimate(256)
    assert not own.smooth
    assert (abs(own.values - built_in.values) < 0.5 * np.linalg.norm(built_in.root, axis=1)).all()
    assert built(frame, "y ~ x", method="betel", moments=EXAMPLES["upper_expectile"]).estimate(256).smooth


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_a_familys_moments_are_its_score(family):
    frame = clustered_sample(size=2).assign(y=lambda f: np.ceil(np.exp(f["y"])), g=lambda f: f["x"] > 0)
    values = built(frame, "y ~ g", method="betel", family=family, design=CLUSTERED).estimate(256).values
    means = [np.average(part["y"], weights=part["w"]) for _, part in frame.groupby("g")]
    np.testing.assert_allclose(np.exp(np.cumsum(values)), means, rtol=1e-6)


@pytest.mark.slow
def test_ties_at_a_quantile_are_warned_of():
    frame = clustered_sample().round()
    assert "tie" in say(built(frame, "y ~ x", method="betel", quantile=0.5).about.warnings[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "keys", "message"),
    [
        ("y ~ s(x)", {}, "takes no group terms or s"),
        ("y ~ x + (1 | psu)", {}, "takes no group terms"),
        ("y ~ x", {"family": "student-t"}, "not student-t"),
        ("y ~ x", {"priors": {"sigma": "exponential(1)"}}, "no parameter 'sigma'"),
        ("y ~ x", {"functionals": "sigma"}, "use etbb"),
        ("y ~ x + lone", {}, "rows that determine lone"),
        ("sign ~ x", {"family": "bernoulli"}, "Separation"),
        ("sign ~ y", {"family": "bernoulli", "quantile": 0.5}, "beside `quantile`"),
        ("y ~ x", {"quantile": 0.999}, "too few beyond"),
        ("gaps ~ 1", {"propensity": "x"}, "needs both"),
        ("gaps ~ x", {"propensity": "x", "outcome": "x"}, "Move the terms"),
        ("y ~ 1", {"propensity": "x", "outcome": "x"}, "missing on no row"),
        ("gaps ~ 1", {"propensity": "gaps", "outcome": "x"}, "not 'gaps' itself"),
        ("gaps ~ 1", {"propensity": "y", "outcome": "x"}, "propensity: Separation"),
        ("y ~ x", {"moments": lambda b, y, x: (y - x @ b).sum() * b}, "a row for each row"),
        ("y ~ x", {"moments": lambda b, y: y}, "the function failed"),
        ("y ~ x", {"moments": 3}, "must be a function"),
        ("y ~ x", {"moments": "os:getcwd"}, "is not allowed"),
        ("y ~ x", {"moments": lambda b, y, x: x, "quantile": 0.5}, "beside `moments`"),
    ],
)
def test_what_the_method_cannot_honour_is_refused(formula, keys, message):
    frame = clustered_sample(size=2)
    frame = frame.assign(lone=frame.index == 3, sign=frame["x"] > 0, gaps=frame["y"].where(frame["y"] > 0))
    with pytest.raises(InputError, match=message):
        built(frame, formula, method="betel", **keys)


@pytest.mark.slow
def test_margins_of_a_logistic_regression_are_the_weighted_proportions():
    frame = clustered_sample().assign(y=lambda f: f["y"] > 1, g=lambda f: np.where(f["x"] > 0, "b", "a"))
    keys = {"family": "bernoulli", "margins": "g", "design": CLUSTERED, "sampler": {"chains": 2}}
    _, table = fitted(frame, "y ~ g", method="etbb", **keys)
    shares = frame["w"] * (frame["g"] == "b") / frame["w"][frame["g"] == "b"].sum()
    se = linearised_se(frame, shares * (frame["y"] - shares @ frame["y"]))[0]
    assert table.loc["margin(g=b)", "mean"] == pytest.approx(shares @ frame["y"], abs=0.2 * se)
    assert table.loc["margin(g=b)", "se"] == pytest.approx(se, rel=0.05)
