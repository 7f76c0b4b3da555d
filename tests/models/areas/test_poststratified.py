"""Unit-level models averaged over a population table, against closed forms and sums done by hand."""

import numpy as np
import pandas as pd
import pytest
from grouped import classes
from scipy import stats
from scipy.special import expit

import svybayes

pytestmark = pytest.mark.slow
MANY = 10**9  # so that an area's value is its expectation


def fitted(formula, population, areas=None, **keys):
    areas = {"by": "g", "population": population, "count": "people"} | (areas or {})
    keys = {"design": {"weight": "weight", "psu": "g"}, "sampler": {"chains": 2, "draws": 1000}} | keys
    return svybayes.fit(classes().assign(weight=1.0), formula, areas=areas, **keys)


def cells(count, people=MANY):
    """The last of the 201 areas has no sample."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(201), count)
    return pd.DataFrame({"g": g, "x": rng.normal(np.sin(g), 1), "people": people * rng.integers(1, 5, len(g))})


def by_hand(fit, table, area, inverse):
    own, draws = table[table.g == area], fit.draws
    eta = np.outer(draws["x"], own.x) + (draws["Intercept"] + draws[f"g[{area}]:Intercept"]).to_numpy()[:, None]
    return np.average(inverse(eta), axis=1, weights=own.people)


def test_means_by_area_give_battese_harter_and_fullers_predictor():
    table, frame = cells(1, people=10), classes()
    fit = fitted("y ~ x + (1 | g)", table)
    at, found = fit.draws.mean(), fit.areas.query("scale == 'area'")
    between, within = at["sd(g:Intercept)"] ** 2, at["sigma"] ** 2
    residual = (frame.y - at["Intercept"] - at["x"] * frame.x).groupby(frame.g).mean().to_numpy()
    shrinkage, seen = between / (between + within / 8), 8 / table.people.to_numpy()[:200]
    mean = at["Intercept"] + at["x"] * table.x[:200] + (seen + (1 - seen) * shrinkage) * residual
    variance = (1 - seen) ** 2 * shrinkage * within / 8 + (1 - seen) * within / table.people[:200]
    assert found["mean"][:200].to_numpy() == pytest.approx(mean, abs=0.035)
    assert np.median(found["sd"][:200] / np.sqrt(variance)) == pytest.approx(1, abs=0.05)
    unsampled = found.iloc[200]
    assert unsampled["sd"] == pytest.approx(np.sqrt(between + within / table.people[200]), rel=0.08)
    assert unsampled["note"].startswith("No sample")


@pytest.mark.parametrize("count", [3, 200])
def test_a_logit_is_averaged_over_cells_whether_or_not_they_are_binned(count):
    table = cells(count)
    fit = fitted("yes ~ x + (1 | g)", table, family="bernoulli")
    for area in (0, 77):
        wanted = by_hand(fit, table, area, expit)
        assert np.abs(fit.draws[f"area({area})"] - wanted).max() < 0.03 * wanted.std()


def test_the_share_below_a_threshold_is_the_mean_of_each_cells_probability():
    table = cells(3)
    fit = fitted("y ~ x + (1 | g)", table, {"below": -0.5})
    wanted = by_hand(fit, table, 5, lambda eta: stats.norm.cdf(-0.5, eta, fit.draws["sigma"].to_numpy()[:, None]))
    assert fit.draws["area(5)"].to_numpy() == pytest.approx(wanted, abs=1e-4)
    assert fit.areas["direct"][5] == pytest.approx((classes().query("g == 5").y < -0.5).mean())
    assert any("rests on one distribution" in text for text in fit.warnings)


def test_units_and_their_cells_give_the_same_estimates():
    table = cells(3, people=10)
    units = table.loc[table.index.repeat(table.people), ["g", "x"]]
    by_cell, by_unit = (fitted("y ~ x + (1 | g)", *given).areas for given in ([table], [units, {"count": None}]))
    assert by_unit[["mean", "sd"]].to_numpy() == pytest.approx(by_cell[["mean", "sd"]].to_numpy(), abs=1e-6)


def test_groups_that_the_table_lacks_are_averaged_over():
    table = cells(2).rename(columns={"g": "school"}).query("school < 50")
    fit = fitted("count ~ x + (1 | g)", table, {"by": "school"}, family="poisson")
    own, draws = table[table.school == 3], fit.draws
    level = np.exp(draws["Intercept"] + draws["sd(g:Intercept)"] ** 2 / 2)
    wanted = level * np.average(np.exp(np.outer(draws["x"], own.x)), axis=1, weights=own.people)
    assert draws["area(3)"].to_numpy() == pytest.approx(wanted, rel=1e-3)
    assert "over the effects of g" in fit.results[0].methods


def test_a_model_without_area_effects_is_warned_of():
    assert any("far too narrow" in text for text in fitted("y ~ x", cells(1)).warnings)
