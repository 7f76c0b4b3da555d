"""What priors predict, against formulas; and the sensitivity to them, against fits that state the other priors."""

from dataclasses import replace

import numpy as np
import pytest
from fitting_methods import built, clustered_sample
from running import run, write_study
from scipy import integrate, stats
from surveys import CLUSTERED, DESIGNS, IMPUTED, imputations, stacked, survey

import svybayes
from svybayes import InputError
from svybayes.models.priors.distributions import DISTRIBUTIONS, Prior, normal, parse_prior
from svybayes.models.priors.drawing import prior_draws
from svybayes.models.priors.parameters import Scalar
from svybayes.models.regression.checks.fit_checks import observed_response
from svybayes.models.regression.problem import Regression
from svybayes.study import Sampler

pytestmark = pytest.mark.filterwarnings("ignore::svybayes.SurveyWarning")
FIGURES = ["mean", "se", "lower", "upper"]


def fit(formula, frame=None, design=CLUSTERED, **keys):
    return svybayes.fit(survey() if frame is None else frame, formula, design=design, **keys)


def stated(width):
    return {"Intercept": f"normal(-0.5, {width})", "x": f"normal(0, {0.1 * width})", "t": f"normal(0, {0.2 * width})"}


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_draws_follow_every_density_within_its_bounds(name):
    prior = Prior(name, (2.5, 1.5, 0.7)[: len(DISTRIBUTIONS[name].arguments)], 0.2, 0.9)
    draws = prior_draws([Scalar("a", "coefficient", prior, 0.5)], 20_000, np.random.default_rng(0))[:, 0]
    grid = np.linspace(0.2, 0.9, 2001)
    mass = integrate.cumulative_trapezoid(np.exp(DISTRIBUTIONS[name].log_density(grid, *prior.arguments)), initial=0)
    assert stats.kstest(draws, lambda at: np.interp(at, grid, mass / mass[-1])).statistic < 0.015


def test_ordered_and_shifted_draws_are_those_that_rejection_gives():
    cuts = [
        Scalar(f"c{j}", "threshold", normal(j, 2 + j), 0, above_previous=j > 0, prior_shift={"b": 2}) for j in (0, 1)
    ]
    rng = np.random.default_rng(0)
    found = prior_draws([*cuts, Scalar("b", "coefficient", normal(1, 1), 0)], 5000, rng)
    free = rng.normal([0, 1], [2, 3], (40_000, 2)) - 2 * rng.normal(1, 1, (40_000, 1))
    for j in (0, 1):
        assert stats.ks_2samp(found[:, j], free[free[:, 0] < free[:, 1], j]).statistic < 0.03


@pytest.mark.parametrize(
    ("text", "wider"),
    [
        ("half_cauchy(3)", "half_cauchy(6)"),
        ("exponential(4)", "exponential(2)"),
        ("beta(41, 9)", "beta(11, 3)"),
        ("gamma(5, 2)", "gamma(2, 0.5)"),
        ("uniform(0, 1)", "uniform(0, 1)"),
    ],
)
def test_twice_as_wide(text, wider):
    assert parse_prior(text).widened(2) == parse_prior(wider)


@pytest.mark.slow
def test_the_predicted_mean_has_the_priors_distribution():
    priors = {"Intercept": "normal(5, 1)", "t": "normal(0, 2)", "sigma": "uniform(0.9, 1.1)"}
    found = fit("real ~ t", priors=priors, prior_predictive=True)
    row, frame = found.table("prior_predictive").iloc[0], survey()
    right = stats.norm(5, np.hypot(1, 2 * np.average(frame.t, weights=frame.w)))
    np.testing.assert_allclose(
        row[["lower", "median", "upper"]].astype(float), right.ppf([0.025, 0.5, 0.975]), atol=0.25
    )
    assert row.observed == pytest.approx(np.average(frame.real, weights=frame.w))
    assert any("as extreme as the data in the response's mean" in text for text in found.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("counts ~ x", "poisson"),
        ("categories ~ x", "ordinal"),
        ("positive ~ x", "lognormal"),
        ("binary ~ x", "bernoulli"),
    ],
)
def test_default_priors_cover_the_data_and_move_nothing(formula, family):
    found = fit(formula, family=family, prior_predictive=True, prior_sensitivity=True)
    table = found.table("prior_predictive").dropna(subset="observed")
    assert len(table) and table.observed.between(table.lower, table.upper).all()
    assert found.table("prior_sensitivity")["shift"].abs().max() < 0.1
    assert not [text for text in found.warnings if "priors" in text]


@pytest.mark.slow
def test_each_width_is_the_fit_that_states_those_priors():
    keys = {"family": "bernoulli", "margins": "t", "by": "sex", "design": DESIGNS["published-about-full"]}
    keys |= {"frame": stacked(imputations(survey(), ["x"])), **IMPUTED}
    found = fit("binary ~ x + t", priors=stated(1), prior_sensitivity=True, **keys)
    table = found.table("prior_sensitivity")
    np.testing.assert_allclose(table.loc[table.width == 1, FIGURES], found.estimates[FIGURES])
    for width in (0.5, 2):
        own, right = table[table.width == width], fit("binary ~ x + t", priors=stated(width), **keys).estimates
        assert list(own.parameter) == list(right.parameter)
        gaps = np.abs(own[FIGURES].to_numpy() - right[FIGURES].to_numpy()) / right[["se"]].to_numpy()
        assert gaps[:, :2].max() < 0.1 and gaps.max() < 0.4  # the limits are quantiles of draws with another seed
        np.testing.assert_allclose(
            own["shift"], (right["mean"] - found.estimates["mean"]) / found.estimates.se, atol=0.1
        )
    assert any("depend on the width of the priors" in text for text in found.warnings)


def test_priors_that_are_only_wide_raise_no_warning():
    priors = dict.fromkeys(("x", "z", "t", "sex", "band"), "normal(0, 100)")
    found = fit("real ~ x + z + t + sex + band", priors=priors, prior_predictive=True)
    assert found.table("prior_predictive").set_index("statistic").p_below["standard deviation"] == 0
    assert not [text for text in found.warnings if "as extreme" in text]


def test_asking_changes_no_estimate_and_a_failed_refit_gives_no_number(monkeypatch):
    plain, sample = fit("real ~ x"), Regression.sample

    def failing(self, settings, padded_rows):
        chains = sample(self, settings, padded_rows)
        wide = self.scalars[1].prior.arguments[1] > 1.5 * float(
            plain.results[0].priors["x"].split(", ")[1].split(")")[0]
        )
        return replace(chains, divergences=1000) if wide else chains

    monkeypatch.setattr(Regression, "sample", failing)
    found = fit("real ~ x", prior_sensitivity=True)
    assert found.estimates.equals(plain.estimates) and plain.table("prior_sensitivity").empty
    table = found.table("prior_sensitivity")
    assert (table["mean"].isna() == (table.width == 2)).all() and (table.note.notna() == (table.width == 2)).all()
    assert "2 times as wide the fit failed" in found.warnings[-1]


@pytest.mark.parametrize(
    ("formula", "keys", "message"),
    [
        ("real ~ x", {"priors": {"x": "flat"}, "prior_predictive": True}, "flat prior of x"),
        ("Surv(times, died) ~ x", {"family": "cox", "prior_predictive": True}, "cannot do for a Cox"),
        ("Surv(times, died) ~ 1", {"family": "cox", "prior_sensitivity": True}, "have no priors"),
        ("real ~ x", {"prior_sensitivity": [0]}, "greater than or equal to 0.01"),
        ("real ~ x", {"prior_sensitivity": 1}, "the fit itself"),
        ("real ~ x", {"prior_sensitivity": True, "method": "betel"}, "no effect"),
    ],
)
def test_refusals(formula, keys, message):
    with pytest.raises(InputError, match=message):
        fit(formula, **keys)


@pytest.mark.slow
def test_a_run_publishes_both(tmp_path):
    checked = {"name": "m", "formula": "y ~ x", "by": "region", "prior_predictive": True, "prior_sensitivity": [0.5, 3]}
    run(write_study(tmp_path, [checked]), tmp_path / "out")
    found = svybayes.load(tmp_path / "out" / "small")
    assert len(found.table("prior_sensitivity")) == 2 * 3 * 3 and len(found.table("prior_predictive")) == 2 * 5
    page = (found.path / "report.html").read_text()
    assert "Priors 3 times as wide" in page and "what the priors predict" in page
    assert "fitted again with priors 0.5 and 3 times as wide" in page


def test_shares_of_trials_are_observed_as_shares():
    frame = clustered_sample().assign(n=7, share=lambda own: (own.y.rank() % 8 / 7).round(2))
    problem = built(frame, "share ~ x", {"weight": "w"}, family="binomial", trials="n", prior_predictive=True)
    assert observed_response(problem.inner.model)[0] == pytest.approx(frame.share.to_numpy())


def test_prior_checks_keep_the_moves_of_the_weighting_steps():
    frame = clustered_sample()
    problem = built(frame, "y ~ x", {"weight": "w"}, prior_predictive=True)
    chains = problem.sample(Sampler(chains=2, draws=100), 1024)
    moves = problem.moves(chains, None, (frame.w.mean() / frame.w).to_numpy()[None])
    unweighted, weighted = (np.polyfit(frame.x, frame.y, 1, w=own)[0] for own in (None, frame.w**0.5))
    assert moves["x"] == pytest.approx([unweighted - weighted], abs=1e-4)
