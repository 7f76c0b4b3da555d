"""The polynomial that stands in for a density, and the row-by-row derivatives that it is built from."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import svybayes
from svybayes.models.adjustment.prior_weight import _Normal
from svybayes.models.priors.distributions import Prior
from svybayes.models.priors.parameters import Scalar, Space, with_priors
from svybayes.models.problem import Inputs
from svybayes.models.regression.build import build_regression
from svybayes.models.regression.predictors.row_surface import RowSurface
from svybayes.models.sampling.densities import Target
from svybayes.models.sampling.from_mode import sample_target
from svybayes.models.sampling.surface import Traced, surface_of
from svybayes.study import Analysis, Sampler

pytestmark = pytest.mark.slow


def simulated(rows, intercept):
    rng = np.random.default_rng(rows)
    frame = pd.DataFrame({"x": rng.normal(size=rows), "w": rng.lognormal(3, 0.3, rows)})
    return frame.assign(y=(rng.random(rows) < expit(intercept + frame.x)) * 1)


def fit(frame, formula="y ~ x", **sampler):
    return svybayes.fit(frame, formula, family="bernoulli", design={"weight": "w"}, sampler=sampler)


@pytest.mark.parametrize(("rows", "reweighted"), [(3000, False), (130, True)])
def test_its_draws_are_those_of_the_exact_posterior(rows, reweighted):
    frame = simulated(rows, -1)
    fitted = svybayes.fit(
        frame,
        "y ~ x",
        family="bernoulli",
        design={"weight": "w"},
        priors={"Intercept": "normal(0, 5)", "x": "normal(0, 5)"},
        sampler={"draws": 4000},
    )
    check, draws = fitted.results[0].details["surrogate"], fitted.draws_unadjusted[["Intercept", "x"]]
    assert (check["used"], check["reweighted"]) == (True, reweighted)
    axes = [np.linspace(-7, 7, 71) * draws[name].std() + draws[name].mean() for name in draws]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    eta = grid @ np.stack([np.ones(rows), frame.x])
    log_density = (frame.y.to_numpy() * eta - np.logaddexp(0, eta)) @ (frame.w / frame.w.mean()) - (grid**2).sum(1) / 50
    density = np.exp(log_density - log_density.max())
    spread = np.sqrt(np.diag(np.cov(grid.T, aweights=density, ddof=0)))
    assert (np.abs(draws.mean() - np.average(grid, 0, density)) < 0.03 * spread).all()
    assert list(draws.std()) == pytest.approx(spread, rel=0.02)


def test_it_gives_way_to_the_exact_density_for_a_level_without_events():
    frame = simulated(3000, -1)
    frame["empty"] = (frame.index < 60) & (frame.y == 0)
    fitted = fit(frame, "y ~ x + empty")
    assert not fitted.results[0].details["surrogate"]["used"]
    assert fitted.draws_unadjusted["empty"].skew() < -0.3


@pytest.mark.parametrize("estimate", [0.2, 0.25, 0.3])
def test_no_draws_come_from_a_false_mode_beyond_the_points_of_its_check(estimate):
    """On the logit scale of the prior's bounds this posterior is so skewed that its cubic rises again, far out."""
    scalars = with_priors([Scalar("p", "coefficient", Prior("flat"), estimate)], {"p": "uniform(0, 1)"})
    space, likelihood = Space.of(scalars), _Normal(np.array([estimate]), np.array([[1 / 0.06]]))
    chains = sample_target(Target(space, likelihood, np.ones(1)), scalars, np.array([[0.06]]), Sampler())
    draws = space.constrain(chains.positions)
    assert draws.mean() == pytest.approx(estimate, abs=0.006)
    assert draws.std() == pytest.approx(0.06, rel=0.06)


def test_a_study_can_switch_it_off_and_get_the_same_estimates():
    on, off = (fit(simulated(3000, -1), surrogate=choice) for choice in (True, False))
    assert "surrogate" not in off.results[0].details
    assert np.allclose(on.estimates[["mean", "se"]], off.estimates[["mean", "se"]], rtol=0.002)
    assert np.allclose(on.estimates["sd_unadjusted"], off.estimates["sd_unadjusted"], rtol=0.02)


@pytest.mark.parametrize(
    ("family", "response"), [("student-t", "y"), ("poisson", "count"), ("ordinal", "band"), ("categorical", "band")]
)
def test_derivatives_by_rows_are_those_of_the_whole_density(staged, family, response):
    formula = f"{response} ~ x" + " + offset(z)" * (family == "poisson")
    problem = build_regression(Inputs(Analysis(name="a", family=family, formula=formula), staged, staged.w.to_numpy()))
    target = problem.target(512)
    rows, whole, rng = surface_of(target), Traced(target), np.random.default_rng(0)
    assert isinstance(rows, RowSurface)
    position, basis = rng.normal(0, 0.3, target.space.size), rng.normal(0, 0.05, (target.space.size,) * 2)
    for ours, theirs in zip(rows.expand(position, basis), whole.expand(position, basis), strict=True):
        assert all(np.allclose(a, b, rtol=1e-5, atol=1e-8) for a, b in zip(ours, theirs, strict=True))
    assert np.allclose(rows.scores(position, basis), whole.scores(position, basis))
    assert np.allclose(rows.information(position, basis), whole.information(position, basis), atol=1e-7)
    assert np.allclose(rows.log_densities(position + basis), whole.log_densities(position + basis))
