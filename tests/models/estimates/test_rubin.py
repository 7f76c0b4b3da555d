import numpy as np
import pytest
from scipy import stats

from svybayes.models.estimates.estimate import Drawing, Draws, Estimate
from svybayes.models.estimates.keys import LINEAR, LOGIT, Key
from svybayes.models.estimates.rubin import pooled, pooled_band, pooled_wald, rubin

ESTIMATES = np.array([[10.0], [11.0], [12.0], [13.0], [14.0]])


def pooled_draws(draws, values, se, df, seed, scale=LINEAR):
    drawing, keys = Drawing(1, draws.shape[1], seed, seed, True), (Key("a", "mean", scale),)
    each = [
        Estimate(keys, value, np.full(1, se), np.full(1, df), np.ones(1), drawing, draws=Draws.as_sampled(own[None]))
        for own, value in zip(draws, values, strict=True)
    ]
    return pooled(each).draws.widened


def test_the_rules_give_the_values_worked_by_hand():
    """Within 4 and between 2.5 make 7. The share is 3/7, so 196/9 df, and 20 (21/23) (4/7) from the data."""
    rules = rubin(ESTIMATES, np.full((5, 1), 4.0), 20)
    assert (rules.mean, rules.variance) == (12, 7)
    assert rules.df == pytest.approx(1 / (9 / 196 + 161 / 1680))
    large = rubin(ESTIMATES, np.full((5, 1), 4.0), np.inf)
    assert large.df == pytest.approx(196 / 9)
    assert large.fmi == pytest.approx((0.75 + 2 / (196 / 9 + 3)) / 1.75)


def test_a_census_has_only_the_variance_between_imputations():
    rules = rubin(ESTIMATES, np.zeros((5, 1)), 20)
    assert (rules.variance, rules.df) == (3, pytest.approx(4))


@pytest.mark.parametrize(("spread", "df"), [(0.5, 15), (2, 15), (2, np.inf), (20, 8)])
def test_draws_have_rubins_interval(spread, df):
    noise = stats.t.rvs(min(df, 1e9), size=(5, 100_000, 1), random_state=1)
    rules = rubin(ESTIMATES, np.full((5, 1), spread**2), df)
    draws = pooled_draws(ESTIMATES[:, None] + spread * noise, ESTIMATES, spread, df, 1)
    half = stats.t.ppf(0.975, rules.df[0]) * rules.variance[0] ** 0.5
    assert np.abs(np.quantile(draws, [0.025, 0.975]) - 12) == pytest.approx(half, rel=0.03)
    limit = stats.t.ppf(0.975, min(df, 1e9)) * spread
    assert pooled_band(ESTIMATES, ESTIMATES - limit, ESTIMATES + limit, df, 0.95)[1] == pytest.approx(12 + half)


@pytest.mark.slow
def test_fits_that_are_pooled_apart_stay_joint():
    """Two quantities share their sampling noise and most of their imputation noise."""
    noise = np.random.default_rng(1).normal(size=(1, 4000, 1))
    one = np.random.default_rng(2).normal(size=(40, 1))
    other = one + np.random.default_rng(3).normal(0, 0.3, (40, 1))
    a, b = (pooled_draws(c[:, None] + noise, c, 1.0, np.inf, 7) for c in (one, other))
    assert (a - b).std() == pytest.approx((1.025 * (one - other).var(ddof=1)) ** 0.5, rel=0.05)


def test_a_rare_proportion_stays_above_zero():
    events = np.array([[1.0], [6.0], [2.0], [9.0], [3.0]])
    draws = np.random.default_rng(1).beta(events[:, None] + 0.5, 400, (5, 4000, 1))
    found = pooled_draws(draws, draws.mean(axis=1), draws.std(axis=1).mean(), np.inf, 1, LOGIT)
    assert found.min() > 0 and found.max() < 1
    assert np.quantile(found, 0.975) > np.quantile(draws, 0.975)


def test_the_pooled_wald_test_holds_its_level():
    rng, rejected = np.random.default_rng(1), 0
    for _ in range(3000):
        estimates = rng.normal(0, 1.5**0.5, 3) + rng.normal(0, 0.5**0.5, (5, 3))
        wald, df = pooled_wald(estimates, np.tile(np.eye(3), (5, 1, 1)), 1e6)
        rejected += wald / 3 > stats.f.ppf(0.95, 3, df)
    assert rejected / 3000 == pytest.approx(0.05, abs=0.012)
