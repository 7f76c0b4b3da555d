"""Cox models and survival curves, against R."""

import numpy as np
import pytest
from cohort import R, assert_agrees, cohort, fit
from fitting_methods import CLUSTERED, built

from svybayes.errors import InputError

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("oracle", "times", "ties"),
    [("breslow", "time", "breslow"), ("efron", "time", "efron"), ("delayed", "entry, time", "efron")],
)
def test_stratified_cox_models_match_r(oracle, times, ties):
    _, rows = fit(f"Surv({times}, died) ~ x + age + strata(sex)", family="cox", ties=ties)
    assert_agrees(rows, R["cox"][oracle])


def test_kaplan_meier_matches_r_and_its_band_holds_it():
    fitted, rows = fit("Surv(entry, time, died) ~ strata(sex)", family="cox", times=[5, 12])
    assert_agrees(rows, R["kaplan_meier"], spread=0.01)
    curve = fitted.curves.query("curve == 'survival(sex=2)'").set_index("x")
    assert curve.loc[12, "mean"] == pytest.approx(R["kaplan_meier"]["mean"][2])
    assert ((curve.lower >= 0) & (curve.lower <= curve["mean"]) & (curve["mean"] <= curve.upper)).all()
    assert curve["mean"].is_monotonic_decreasing and fitted.tests["p_value"].item() < 1e-4


def test_adjusted_survival_matches_r():
    assert_agrees(fit("Surv(time, died) ~ x + race", family="cox", margins="race", times=[5, 12])[1], R["adjusted"])


def test_hazards_that_cross_are_warned_of_and_proportional_ones_are_not():
    frame = cohort().assign(died=1)
    frame["time"] = np.random.default_rng(0).weibull(np.where(frame.sex == 1, 0.7, 2)) * np.exp(-0.3 * frame.x)
    fitted, _ = fit("Surv(time, died) ~ x + C(sex)", frame, family="cox")
    assert any("not proportional in C(sex)" in text for text in fitted.warnings)
    assert not fit("Surv(time, died) ~ x + age + strata(sex)", family="cox")[0].warnings


@pytest.mark.parametrize(
    ("formula", "keys", "message"),
    [
        ("Surv(time, entry, died) ~ x", {}, "never at risk"),
        ("Surv(time, died + 1) ~ x", {}, "Where 2 is the event and 1 is censored"),
        ("Surv(time, died) ~ sex + strata(sex)", {}, "does not vary within the strata"),
        ("Surv(time, died) ~ x", {"times": 900}, "Check their units"),
        ("Surv(time, died) ~ 1", {"margins": "sex"}, "Kaplan-Meier"),
    ],
)
def test_slips_are_named(formula, keys, message):
    with pytest.raises(InputError, match=message):
        built(cohort(), formula, CLUSTERED, family="cox", **keys)
