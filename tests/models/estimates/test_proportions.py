"""Proportions with few events, and the NCHS flags."""

import numpy as np
import pytest
from designs import DESIGNS
from scipy import stats

import svybayes
from svybayes.models.estimates.proportions import failed_standards, few_psus_factor, korn_graubard
from svybayes.reports.words.findings import say


def test_korn_and_graubards_interval_is_that_of_r(r_survey):
    (share,), (se,) = r_survey["rare"].values()
    effective = share * (1 - share) / se**2 * few_psus_factor(480, 15)
    assert korn_graubard(share, effective) == pytest.approx(r_survey["korn_graubard"])


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ((0.4, 0.02, 15, 900, 360), None),
        ((0.01, 0.005, 15, 900, 9), None),  # narrow enough, however small the estimate
        ((0.9, 0.056, 100, 900, 810), "effective n under 30; interval width over 130% of the estimate's complement"),
        ((0.5, 0.075, 15, 900, 450), "interval width of 0.30 or more"),
        ((0.04, 0.015, 15, 900, 36), "interval width over 130% of the estimate"),
        ((0.96, 0.015, 15, 900, 864), "interval width over 130% of the estimate's complement"),
        ((0.99, 0.005, 15, 900, 891), None),
        ((0.4, 0.02, 7, 900, 360), "df under 8"),
        ((0.001, 0.001, 15, 900, 0), "no events"),
    ],
)
def test_presentation_rules(arguments, reason):
    assert "; ".join(map(say, failed_standards(*np.array(arguments)[:, None])[0])) == (reason or "")


@pytest.mark.slow
@pytest.mark.parametrize("way", ["fit", "describe"])
@pytest.mark.parametrize("events", [0, 2])
def test_few_events_get_about_the_exact_binomial_limit(staged, way, events):
    frame, design = staged.assign(rare=(staged.index < events) * 1, w=50.0), {"weight": "w"}
    if way == "fit":
        row = svybayes.fit(frame, "rare ~ 1", family="bernoulli", design=design).estimates.iloc[-1]
    else:
        row = svybayes.describe(frame, "mean(rare)", design=design).estimates.iloc[0]
    assert stats.beta.ppf(0.975, events + 0.4, 480) < row.upper < stats.beta.ppf(0.975, events + 1, 480 - events)
    assert 0 <= row.lower <= max(events / 480 / 2, 1e-5)


def test_uneven_weights_raise_the_limit_of_no_events(staged):
    def upper(weights):
        return svybayes.describe(staged.assign(w=weights, no=0), "mean(no)", design=DESIGNS["plain"]).estimates.upper[0]

    weights = np.exp(2 * staged.z)
    assert upper(weights) / upper(1.0) == pytest.approx((weights**2).mean() / weights.mean() ** 2, rel=0.02)
