"""Whatever a registered family says of itself agrees with its density, and a new density inherits no such claim."""

from itertools import product
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import log_ndtr
from scipy import integrate, stats

import svybayes
from svybayes.errors import InputError
from svybayes.models.families import FAMILIES, Family, Response
from svybayes.models.families.continuous import Gaussian
from svybayes.models.families.counts import Poisson
from svybayes.models.families.links import LINKS
from svybayes.models.formulas.parsing import parse_formula
from svybayes.models.problem import Inputs
from svybayes.models.regression.build import build_regression
from svybayes.study import Analysis

# Every value that a response can take, or a grid that is fine and wide enough to integrate over.
VALUES = {
    "real": np.sinh(np.linspace(-7, 7, 8001)),
    "positive": np.exp(np.linspace(-25, 9, 16001)),
    "counts": np.arange(400.0),
    "binary": np.arange(2.0),
    "categories": np.arange(4.0),
}
EVERY = [family(link) for family in FAMILIES.values() for link in family.links]
WITH_DENSITY = [family for family in EVERY if not family.survival]


def read(family, values):
    frame = pd.DataFrame({"y": values})
    return family.read(Response(parse_formula("y ~ 1"), frame, np.ones(len(values)), np.zeros(len(values))))


@pytest.fixture(params=product(WITH_DENSITY, (-0.7, 0.9)), ids=lambda case: f"{case[0].name}-{case[0].link}-{case[1]}")
def case(request):
    """A family at one linear predictor, with the expectations that its density alone gives."""
    family, centre = request.param
    values = VALUES[family.support]
    outcome = read(family, values)
    typical = read(family, values if len(values) < 10 else np.array([1.0, 2, 2, 3]))
    auxiliary = np.array([0.8 * scalar.start + 0.1 for scalar in typical.auxiliary])
    eta = centre * np.linspace(1, -0.5, len(outcome.predictors))[:, None]
    if family.overshoots:
        eta = LINKS[family.link].of(stats.norm.cdf(eta))

    def log_density(eta, auxiliary=auxiliary):
        return family.log_density(eta * np.ones(len(values)), auxiliary, family.finish(outcome.y))

    def cumulative(of=1.0):
        terms = of * density
        return integrate.cumulative_simpson(terms, x=values, initial=0) if family.continuous else np.cumsum(terms, -1)

    with jax.enable_x64(True):
        density = np.exp(log_density(eta))
        yield SimpleNamespace(
            family=family,
            values=values,
            y=outcome.y,
            observed=values[None] if outcome.events is None else outcome.events,
            at=(eta, auxiliary[:, None]),
            log_density=log_density,
            cumulative=cumulative,
            expected=lambda of: cumulative(of)[..., -1],
        )


@pytest.mark.slow
def test_the_mean_and_variance_are_the_densitys(case):
    assert case.expected(1.0) == pytest.approx(1, abs=1e-5)
    mean = case.family.mean(*case.at)
    assert case.family.has_mean
    assert mean[:, 0] == pytest.approx(case.expected(case.observed), rel=1e-4)
    assert case.family.bounds[0] < mean.min() <= mean.max() < case.family.bounds[1]
    variance = case.family.variance(mean, case.at[1])
    assert variance[:, 0] == pytest.approx(case.expected((case.observed - mean) ** 2), rel=1e-3)


def test_the_distribution_function_is_the_densitys(case):
    if not case.family.has("cdf"):
        assert case.family.support == "categories" or case.family.responses[-1] > 1, "one ordered response needs one"
        return
    step = max(len(case.values) // 400, 1)
    found = [case.family.cdf(value, *case.at).item() for value in case.values[::step]]
    assert found == pytest.approx(case.cumulative()[::step], abs=1e-5)


@pytest.mark.slow
def test_the_tails_are_the_densitys(case):
    if case.family.has("log_tail"):
        chosen = slice(1, None, max(len(case.values) // 400, 1))
        value, eta = case.y[0, chosen], case.at[0] * np.ones(len(case.values[chosen]))
        below, above = (
            np.exp(case.family.log_tail(eta, case.at[1][:, 0], value, side + 0 * value)) for side in (-1, 1)
        )
        at_most = case.cumulative()
        assert below == pytest.approx(at_most[chosen], abs=1e-5)
        assert above == pytest.approx(
            1 - (at_most if case.family.continuous else np.roll(at_most, 1))[chosen], abs=1e-5
        )


def test_random_draws_follow_the_density(case):
    count, (eta, auxiliary) = 100_000, case.at
    draws = case.family.draw(eta * np.ones(count), auxiliary, np.random.default_rng(0))
    assert draws.shape == (1, count)
    shares = np.searchsorted(np.sort(draws[0]), case.values, side="right") / count
    assert np.abs(shares - case.cumulative()).max() < stats.kstwobign.isf(1e-6) / np.sqrt(count)


@pytest.mark.slow
def test_the_closed_forms_are_the_densitys(case):
    family, (eta, auxiliary) = case.family, (case.at[0], case.at[1][:, 0])
    if family.logged:
        assert case.y[0] == pytest.approx(np.log(case.values))
    if family.normal:
        rest = [case.log_density(eta + by, auxiliary * k) for by, k in ((0, 1), (1, 2))]
        exact = [stats.norm.logpdf(case.y[0], eta[0] + by, auxiliary[0] * k) for by, k in ((0, 1), (1, 2))]
        assert np.allclose(rest[1] - rest[0], exact[1] - exact[0])
    if family.has("log_mgf"):
        assert np.allclose(np.exp(family.log_mgf(0.3, eta, auxiliary)), case.expected(np.exp(0.3 * case.values)))
    if family.quasi:
        for own in (auxiliary, np.ones(1)):
            score = jax.jvp(lambda eta, own=own: case.log_density(eta, own), (eta,), (np.ones_like(eta),))[1]
            ratio = score / (case.values - family.mean(*case.at)[0])
            assert np.allclose(ratio, ratio[0])


def test_draws_of_several_counts_have_the_latent_correlation():
    family, auxiliary = FAMILIES["poisson-lognormal"]("log"), np.array([0.5, 0.4, 0.6])[:, None]
    draws = family.draw(np.ones((2, 400_000)), auxiliary, np.random.default_rng(0))
    mean = family.mean(np.ones((2, 1)), auxiliary)
    assert np.cov(draws)[0, 1] == pytest.approx(mean.prod() * np.expm1(0.5 * 0.4 * 0.6), rel=0.05)


def test_the_families_of_events_are_discrete():
    found = {family.name for family in EVERY if family.discrete}
    assert found >= {"bernoulli", "binomial", "poisson", "negative-binomial", "ordinal", "categorical"}
    assert not any(family.discrete for family in EVERY if family.continuous or family.survival or family.latent)


class Censoring:
    def log_density(self, eta, auxiliary, y):
        return jnp.where(y[0] <= 0, log_ndtr(-eta[0] / auxiliary[0]), super().log_density(eta, auxiliary, y))


class Censored(Censoring, Gaussian):
    """A value of 0 is known only to be at most that."""

    name = "censored"


@pytest.fixture
def censored(monkeypatch):
    monkeypatch.setitem(FAMILIES, "censored", Censored)
    rng = np.random.default_rng(0)
    group, x = np.repeat(np.arange(60), 15), rng.normal(size=900)
    y = np.maximum(x + rng.normal(0, 0.5, 60)[group] + rng.normal(size=900), 0)
    return pd.DataFrame({"y": y, "x": x, "g": group, "w": rng.uniform(1, 2, 900)})


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + (1 | g)"])
def test_a_censored_gaussian_is_fitted_by_its_own_density(censored, formula):
    fit = svybayes.fit(censored, formula, family="censored", design={"weight": "w"}, sampler={"draws": 400})
    slope = fit.estimates.set_index("parameter").loc["x"]
    assert abs(slope["mean"] - 1) < 3 * slope["se"] < 0.25


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [{"method": "fully-bayes"}, {"method": "betel"}, {"checks": True}, {"slopes": ["x"]}], ids=str
)
def test_what_needs_a_closed_form_refuses_a_censored_gaussian(censored, keys):
    with pytest.raises(InputError, match=r"not censored|not available"):
        svybayes.fit(censored, "y ~ x", family="censored", design={"weight": "w"}, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("parent", EVERY, ids=lambda family: f"{family.name}-{family.link}")
@pytest.mark.parametrize("method", ["log_density", "log_likelihood"])
def test_a_new_density_inherits_no_claim(parent, method):
    changed = type("Changed", (type(parent),), {method: lambda *_: 0.0})
    for family in (changed(parent.link), type("Later", (changed,), {})(parent.link)):
        assert not (family.normal or family.quasi or family.proportional_hazards or family.titles or family.has_mean)
        assert not any(map(family.has, ("variance", "cdf", "draw", "latent_variance", "log_mgf", "row_curvature")))
        assert not family.has("log_tail")


@pytest.mark.slow
def test_claims_stay_with_the_density_and_can_be_made_again():
    class Renamed(Gaussian):
        name = "renamed"

    class Restated(Censored):
        mean = Gaussian.mean

    class New(Family):
        log_density = Poisson.log_density

    assert Renamed.normal and Renamed("identity").has("cdf")
    assert Restated.has_mean and not Restated.normal
    assert New.has_mean


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "title", "binary"),
    [
        ({}, "linear", False),
        ({"family": "bernoulli"}, "logistic", True),
        ({"family": "binomial", "link": "probit"}, None, True),
        ({"family": "negative-binomial"}, None, False),
    ],
)
def test_a_regression_records_its_familys_title(keys, title, binary):
    frame = pd.DataFrame({"y": [0.0, 1, 1, 0, 1]})
    regression = build_regression(Inputs(Analysis(name="a", formula="y ~ 1", **keys), frame, np.ones(5)))
    assert [regression.about.details["family"][key] for key in ("title", "binary")] == [title, binary]
