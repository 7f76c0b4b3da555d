"""Weights for an opt-in sample, against Chen, Li and Wu's (2020) equations with a jackknife of both samples."""

import numpy as np
import pytest
from designs import fitted_se, published_se
from fielded import built, fielded, newton, opt_in_weights, reference_survey
from scipy.special import expit
from surveys import CLUSTERED, _deletions, table

import svybayes
from svybayes.errors import InputError
from svybayes.reports.words.findings import say

PANEL = {"psu": "c"}  # few units keep the jackknife short


def reference(survey=None, **keys):
    survey = reference_survey() if survey is None else survey
    return {"reference": {"data": survey, "design": CLUSTERED, "model": "C(band) + x", **keys}}


def jackknife(panel, estimate):
    """`estimate` takes the copies of the panel's rows and the survey's weights."""
    survey, ones = reference_survey(), np.ones(len(panel))
    weight = survey.w.to_numpy()
    value = estimate(ones, weight)
    moves = [f**0.5 * (estimate(1 + 1e-6 * d, weight) - value) for d, f in _deletions(panel.assign(h=0), PANEL)]
    moves += [f**0.5 * (estimate(ones, weight * (1 + 1e-6 * d)) - value) for d, f in _deletions(survey, CLUSTERED)]
    return value, np.linalg.norm(moves) / 1e-6


def test_the_error_is_that_of_both_samples_with_the_survey_s_degrees_of_freedom():
    panel = fielded()
    found = built(panel, PANEL, reference())
    total, se = jackknife(panel, lambda copies, weight: opt_in_weights(panel, copies, weight) @ panel.y)
    assert (found.weight @ panel.y, fitted_se(found, panel.y)) == pytest.approx((total, se), rel=1e-5)
    assert published_se(found, panel.y) == pytest.approx(se, rel=0.01)
    assert found.summary()["df"] == found.replicates.df == 8


@pytest.mark.parametrize(("outcome", "family"), [("y", "gaussian"), ("binary", "bernoulli")])
def test_an_outcome_model_gives_the_doubly_robust_mean(outcome, family):
    """The textbook's adds the weighted mean residual to the mean prediction. Ours is the same to first order."""
    panel, survey = fielded(), reference_survey()
    ours, theirs = (np.c_[np.eye(3)[own.band], own.x, own.z] for own in (panel, survey))
    y, mean = panel[outcome].to_numpy(), expit if family == "bernoulli" else lambda eta: eta

    def robust(copies, survey_weight):
        weight = opt_in_weights(panel, copies, survey_weight)
        slope = (lambda b: expit(ours @ b) * expit(-ours @ b)) if family == "bernoulli" else (lambda _: 1)
        b = newton(lambda b: ours.T @ (copies * (y - mean(ours @ b))), lambda b: (ours.T * copies * slope(b)) @ ours, 5)
        return np.average(y - mean(ours @ b), weights=weight) + np.average(mean(theirs @ b), weights=survey_weight)

    value, se = jackknife(panel, robust)
    step = reference(outcome=f"{outcome} ~ C(band) + x + z", family=family)
    found = table(svybayes.describe(panel, [f"mean({outcome})"], design=PANEL | {"steps": [step]})).iloc[0]
    assert found["mean"] == pytest.approx(value, abs=0.2 * se)
    assert found.se == pytest.approx(se, rel=0.05)


def test_calibrating_to_a_survey_gives_its_totals_its_errors():
    panel, survey = fielded(), reference_survey()
    found = built(panel, PANEL, {"calibrate": {"method": "raking", **reference()}})
    theirs = built(survey, CLUSTERED)
    for ours, own in [(panel.x, survey.x), (panel.band == 1, survey.band == 1)]:
        assert found.weight @ ours == pytest.approx(theirs.weight @ own)
        assert published_se(found, ours) == pytest.approx(fitted_se(theirs, own))
        assert fitted_se(found, ours) == pytest.approx(fitted_se(theirs, own))


def test_a_part_of_the_population_that_hardly_joins_is_named():
    panel = fielded()
    found = built(panel[(panel.band > 0) | (panel.id < 20)], {}, reference())
    assert "the propensity is near zero where band=0" in say(found.warnings[0])


@pytest.mark.parametrize(
    ("of_panel", "of_survey", "message"),
    [
        (lambda d: d[d.band > 0], lambda d: d, "the reference survey has band=0, which the sample lacks.*Merge"),
        (lambda d: d, lambda d: d[d.band > 0], "the sample has band=0, which the reference survey lacks.*merge"),
        (lambda d: d, lambda d: d.assign(w=1.0), "must count the population"),
        (lambda d: d, lambda d: d.assign(w=d.w.where(d.band > 0, 1)), "where band=0, the sample has more rows"),
        (lambda d: d, lambda d: d.drop(columns="x"), r"reference: a data frame: .*'x'"),
        (lambda d: d, lambda d: d.assign(x=d.x.mask(d.z > 1)), "'x' is missing on .* of the reference survey"),
        (lambda d: d, lambda d: d.assign(x=d.x.astype(object).mask(d.index == 3, "n.a.")), "row 4 has 'n.a.'"),
        (lambda d: d, lambda d: d.assign(c=d.h), "in the reference survey, design: .*one PSU"),
    ],
)
def test_samples_that_do_not_match_are_refused(of_panel, of_survey, message):
    with pytest.raises(InputError, match=message):
        built(of_panel(fielded()), {}, reference(of_survey(reference_survey())))


def test_codes_that_look_like_one_number_stay_apart_and_may_be_spelt_differently():
    right = built(fielded(), {}, reference()).weight
    for ours, theirs in [(["1.1", "1.10", "02"],) * 2, (["00", "01", "02"], [0, 1, 2])]:
        panel, survey = fielded(), reference_survey()
        step = reference(survey.assign(band=np.array(theirs)[survey.band]))
        assert built(panel.assign(band=np.array(ours)[panel.band]), {}, step).weight == pytest.approx(right)
