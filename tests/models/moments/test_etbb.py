import jax
import numpy as np
import pandas as pd
import pytest
from fitting_methods import CLUSTERED, built, clustered_sample, fitted, least_squares, linearised_se
from scipy import optimize, spatial, special

from svybayes.data.simulated import yiu
from svybayes.errors import InputError
from svybayes.models.moments import etbb
from svybayes.models.moments.quantile_regression import quantile_coefficients

LONG = {"draws": 5000}


@pytest.fixture(params=["reweighted Bayesian bootstrap", "Metropolis"])
def kernel(request, monkeypatch):
    """Each of the two samplers in turn."""
    if request.param == "Metropolis":
        monkeypatch.setattr(etbb, "sample_bootstrap", lambda *_: None)
    return request.param


def row_probabilities(frame, formula, kernel, **keys):
    shares = [f"mean(row == {i})" for i in frame.index]
    fit, table = fitted(frame.assign(row=frame.index), formula, method="etbb", functionals=shares, sampler=LONG, **keys)
    assert fit.results[0].diagnostics.kernel == kernel
    return table.loc[shares, "mean"].to_numpy(), table


@pytest.mark.slow
@pytest.mark.parametrize(("middle", "printed"), [(0.0, [0.362, 0.278, 0.361]), (0.8, [0.398, 0.293, 0.309])])
def test_table_4_3(kernel, middle, printed):
    frame = pd.DataFrame({"x": [-1, middle, 1]})
    found, _ = row_probabilities(frame, "x ~ 1", kernel, priors={"Intercept": "uniform(-1, 1)"})
    np.testing.assert_allclose(found, printed, atol=0.015)


@pytest.mark.slow
def test_table_4_4(kernel):
    frame = pd.DataFrame({"x": [-1, -0.5, 0.2, -0.2, 0.5, 1], "y": [0, 0, 0, 1, 1, 1]})
    found, _ = row_probabilities(frame, "y ~ 0 + x", kernel, family="bernoulli", priors={"x": "flat"})
    np.testing.assert_allclose(found, [0.155, 0.184, 0.156, 0.158, 0.190, 0.157], atol=0.015)

    # The limit itself, by importance sampling: a sampler that misses the slope's long tail would pass the table.
    q, x, y = np.random.default_rng(0).dirichlet(np.ones(6), 50_000), frame["x"].to_numpy(), frame["y"].to_numpy()
    slope = np.zeros((len(q), 1))
    for step in 64 * 0.5 ** np.arange(20):
        slope += step * np.sign(np.sum(q * x * (y - special.expit(slope * x)), axis=1, keepdims=True))
    p = special.expit(slope * x)
    g = x * (y - p)
    weights = np.sum(q * g**2, axis=1) / np.sum(q * x**2 * p * (1 - p), axis=1) / np.ptp(g, axis=1)
    np.testing.assert_allclose(found, np.average(q, axis=0, weights=weights), atol=0.004)


@pytest.mark.slow
def test_equation_4_2_as_written_gives_the_same_posterior(kernel):
    """The untilted probabilities are truncated at exp(-60), and the integral is taken by plain Monte Carlo."""
    x, w, rng = np.array([-1, 0.3, 1]), np.array([4.0, 1.0, 1.0]), np.random.default_rng(0)
    logs = np.column_stack([np.zeros(200_000), rng.uniform(-60, 60, (200_000, 2))])
    logs = logs[np.ptp(logs, axis=1) < 60].T
    theta = rng.uniform(-1, 1, logs.shape[1])
    g, multiplier = w[:, None] * (x[:, None] - theta), 0.0
    for step in 128 * 0.5 ** np.arange(24):
        multiplier -= step * np.sign(np.sum(special.softmax(logs + multiplier * g, axis=0) * g, axis=0))
    masses = special.softmax(special.log_softmax(logs + multiplier * g, axis=0).sum(axis=0))
    mean = masses @ theta

    keys = {"design": {"weight": "w"}, "priors": {"Intercept": "uniform(-1, 1)"}}
    _, table = row_probabilities(pd.DataFrame({"x": x, "w": w}), "x ~ 1", kernel, **keys)
    expected = mean, np.sqrt(masses @ (theta - mean) ** 2)
    assert tuple(table.loc["Intercept", ["mean", "sd"]]) == pytest.approx(expected, abs=0.025)


def test_the_volume_is_estimated_without_bias():
    g = np.random.default_rng(0).standard_normal((3, 12)) * [[1], [1.5], [0.7]]
    differences = (g[:, :, None] - g[:, None, :]).reshape(3, -1).T
    faces = np.column_stack([differences, -np.ones(len(differences))])[differences.any(axis=1)]
    exact = spatial.ConvexHull(spatial.HalfspaceIntersection(faces, np.zeros(3)).intersections).volume
    noises = np.random.default_rng(1).integers(2**32, size=(2000, 2), dtype=np.uint32)
    sums = np.exp(jax.jit(jax.vmap(etbb._log_volume, (None, 0)))(g, noises))
    assert sums.mean() / 24 * 4 / 3 * np.pi == pytest.approx(exact, rel=0.02)


@pytest.mark.slow
def test_a_prior_that_degenerates_the_weights_is_honoured_by_metropolis():
    x = np.random.default_rng(0).standard_normal(30)
    keys = {"priors": {"Intercept": f"normal({x.mean() + 0.3}, 0.005)"}, "functionals": "mean(x)"}
    fit, table = fitted(pd.DataFrame({"x": x}), "x ~ 1", method="etbb", **keys)
    assert fit.results[0].diagnostics.kernel == "Metropolis"
    assert tuple(table.loc["Intercept", ["mean", "sd"]]) == pytest.approx((x.mean() + 0.3, 0.005), abs=0.0006)
    np.testing.assert_allclose(fit.draws["mean(x)"], fit.draws["Intercept"], atol=1e-6)


@pytest.mark.slow
def test_quantile_regression_solves_its_linear_programme():
    rng = np.random.default_rng(0)
    x = np.vstack([np.ones(60), rng.normal(2000, 5, 60), rng.random(60) < 0.3])
    y, weights = 1e4 * (x[1] + rng.standard_t(2, 60)), rng.exponential(size=(4, 60)) * (np.arange(60) < 55)
    for w, found in zip(weights, quantile_coefficients(x, y, np.float64(0.2), weights), strict=True):
        costs, bounds = np.concatenate([np.zeros(3), 0.2 * w, 0.8 * w]), [(None, None)] * 3 + [(0, None)] * 120
        best = optimize.linprog(costs, A_eq=np.hstack([x.T, np.eye(60), -np.eye(60)]), b_eq=y, bounds=bounds)
        residuals = y - found @ x
        assert w @ (residuals * (0.2 - (residuals < 0))) == pytest.approx(best.fun, rel=1e-6)


@pytest.mark.slow
def test_other_quantiles_have_the_spread_of_the_bayesian_bootstrap():
    frame, _ = yiu.quantile_regression(0, n=200)
    _, table = fitted(frame, "y ~ x", method="etbb", quantile=0.5, functionals="quantile(0.25)", sampler={"chains": 2})
    x, weights = np.vstack([np.ones(200), frame["x"]]), np.random.default_rng(0).exponential(size=(1000, 200))
    plain = quantile_coefficients(x, frame["y"].to_numpy(), np.float64(0.25), weights)
    found = table.loc[["quantile(0.25):Intercept", "quantile(0.25):x"]]
    assert (abs(found["mean"] - plain.mean(axis=0)) < 0.3 * found["sd"]).all()
    np.testing.assert_allclose(found["sd"], plain.std(axis=0), rtol=0.2)


@pytest.mark.slow
def test_functionals_are_weighted_and_carry_the_design():
    frame = clustered_sample()
    texts = ["mean(y)", "mean(y > 0)", "variance(y)", "sd(y)", "sigma", "quantile(y, 0.5)"]
    _, table = fitted(frame, "y ~ x", method="etbb", functionals=texts, design=CLUSTERED)
    y, shares = frame["y"], frame["w"] / frame["w"].sum()
    coefficients, influence = least_squares(frame)
    np.testing.assert_allclose(table["se"][:2], linearised_se(frame, influence), rtol=0.01)
    squares, residuals = (y - shares @ y) ** 2, y - coefficients[0] - coefficients[1] * frame["x"]
    for text, values, power in zip(
        texts, [y, y > 0, squares, squares, residuals**2], [1, 1, 1, 0.5, 0.5], strict=False
    ):
        mean = shares @ values
        se = linearised_se(frame, shares * (values - mean))[0] * power * mean ** (power - 1)
        assert table.loc[text, "mean"] == pytest.approx(mean**power, abs=0.2 * se)
        assert table.loc[text, "se"] == pytest.approx(se, rel=0.03)
    median = table.loc["quantile(y, 0.5)"]
    assert shares @ (y < median["mean"]) == pytest.approx(0.5, abs=0.01)
    assert median["deff"] > 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("functional", "keys", "message"),
    [
        ("gini(y)", {}, "cannot be read"),
        ("quantile(y, 1.5)", {}, "between 0 and 1"),
        ("sigma", {"quantile": 0.5}, "without `quantile`"),
        ("mean(y > 99)", {}, "has one value"),
        ("quantile(y > 0, 0.5)", {}, "so many rows tie"),
        ("mean(nowhere)", {}, "nowhere"),
    ],
)
def test_functionals_that_cannot_be_drawn_are_refused(functional, keys, message):
    with pytest.raises(InputError, match=message):
        built(clustered_sample(size=2), "y ~ x", method="etbb", functionals=functional, **keys)
