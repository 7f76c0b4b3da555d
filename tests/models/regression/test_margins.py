"""Margins, slopes, curves and predictions, against R and closed forms."""

import numpy as np
import pandas as pd
import pytest
from cohort import R, assert_agrees, cohort, fit
from fitting_methods import CLUSTERED, built
from scipy import optimize, stats
from scipy.special import expit
from surveys import DESIGNS, survey, table

import svybayes
from svybayes.errors import InputError, SurveyWarning
from svybayes.reports.words.findings import say

pytestmark = pytest.mark.slow
BENT = "yes ~ x + rcs(age, knots=[25, 40, 55, 75])"


def test_r_had_the_same_sample():
    columns = ["x", "age", "sex", "y", "yes", "count", "hits", "time", "died", "entry"]
    assert cohort()[columns].sum().tolist() == pytest.approx(R["sums"], rel=1e-7)


def test_margins_and_slopes_match_r():
    margins = ["sex", {"variable": "sex", "within": "race"}, {"variable": "race", "given": "sex"}]
    _, rows = fit(
        "yes ~ x + C(sex) * race + age + I(age**2)",
        family="bernoulli",
        margins=[*margins, {"variable": "age", "at": [30, 70]}],
        slopes=["x", {"variable": "age", "at": 60}],
    )
    assert_agrees(rows, R["margins"])


def test_margins_count_trials():
    assert_agrees(fit("hits ~ x * race", family="binomial", trials="trials", margins="race")[1], R["trials"])


def test_contrasts_of_margins_are_their_draws_and_follow_the_base_level():
    fitted, rows = fit("y ~ x + C(race, contr.treatment(base='c'))", margins={"variable": "race", "reference": "b"})
    draws = fitted.draws
    assert np.allclose(draws["difference(race=a vs c)"], draws.filter(like="[T.a]").squeeze())
    assert np.allclose(draws["ratio(race=b vs a)"], draws["margin(race=b)"] / draws["margin(race=a)"])
    assert {"difference(race=b vs a)", "difference(race=a vs b)"} <= set(rows.index)


def test_margins_count_the_covariates_own_sampling_error():
    """With a term of no effect, either margin is the prevalence, whose error is mostly the covariate's."""
    one = cohort().assign(high=lambda d: (d.x + 0.3 * d.y > 0.7) * 1)
    frame = pd.concat([one.assign(half=half) for half in (0, 1)])
    direct = fit("high ~ 1", frame, family="bernoulli")[1].loc[["mean"]]
    assert_agrees(fit("high ~ x + half", frame, family="bernoulli", margins="half")[1].loc[["margin(half=0)"]], direct)


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "categorical"])
def test_margins_of_a_rare_outcome_stay_in_range(family):
    frame = cohort().assign(rare=lambda d: d.yes * (d.x > 1.3) * (d.sex == 1))
    frame["rare"] *= 1 + (family == "categorical") * (frame.psu % 2)
    fitted, rows = fit("rare ~ x + sex", frame, family=family, margins="sex")
    assert (fitted.draws.filter(like="margin(") > 0).all(axis=None)
    assert "ratio" in set(rows["kind"])
    if family == "categorical":
        assert np.allclose(fitted.draws.filter(like="margin(sex=2)").sum(axis=1), 1)


@pytest.mark.parametrize("events", [0, 2, 200])
def test_a_proportion_with_few_events_has_jeffreys_limits(events):
    frame = pd.DataFrame({"y": (np.arange(200) < events) * 1})
    row = fit("y ~ 1", frame, design={}, family="bernoulli")[1].loc["mean"]
    limits = stats.beta.ppf([0.025, 0.975], events + 0.5, 200.5 - events)
    assert [row.lower, row.upper] == pytest.approx(limits, abs=0.001)


def test_a_prior_still_speaks_for_a_proportion_without_events():
    frame = pd.DataFrame({"y": np.zeros(50)})
    row = fit("y ~ 1", frame, design={}, family="bernoulli", priors={"Intercept": "normal(-7, 0.1)"})[1].loc["mean"]
    assert row.upper == pytest.approx(expit(-7 + 0.196), rel=0.1)


def test_a_ratio_does_not_depend_on_the_seed():
    frame = cohort().assign(rare=lambda d: d.yes * ((d.race != "a") | (d.index % 17 == 0)))
    one, other = (
        fit("rare ~ race", frame, family="bernoulli", margins="race", sampler={"seed": seed})[1] for seed in (1, 2)
    )
    ratio = ["ratio(race=b vs a)"]
    assert_agrees(one.loc[ratio], other.loc[ratio])


def test_a_margin_may_have_many_levels_and_an_empty_cell_is_named():
    assert fit("y ~ C(age)", margins="age")[1]["kind"].eq("margin").sum() == 60
    frame = cohort().query("not (race == 'c' and sex == 2)")
    fitted, rows = fit("y ~ race * C(sex)", frame, margins="race")
    assert "margin(race=c)" not in rows.index
    assert any("race=c" in text and "empty cell" in text for text in fitted.warnings)


def test_a_model_whose_mean_is_not_the_weighted_one_gives_both():
    frame = cohort().assign(cost=lambda d: np.exp(d.y) * np.where(d.index % 9, 1, 1e-3))
    said = " ".join(fit("cost ~ 1", frame, family="lognormal")[0].warnings)
    assert f"the weighted mean is {np.average(frame.cost, weights=frame.w):.6g}" in said


def test_the_event_of_a_text_response_is_named():
    frame = cohort().assign(
        answer=lambda d: d.yes.map({0: "No", 1: "Yes"}), state=lambda d: d.yes.map(["ill", "well"].__getitem__)
    )
    assert fit("answer ~ x", frame, family="bernoulli")[0].notes == ("The event is answer = 'Yes'.",)
    assert "state = 'well'" in say(built(frame, "state ~ x", CLUSTERED, family="bernoulli").about.warnings[0])
    assert "state = 'well'" in say(built(frame, "Surv(time, state) ~ x", CLUSTERED, family="cox").about.warnings[0])


@pytest.fixture(scope="module")
def bent():
    curves = [{"variable": "age", "at": [22, 70]}, {"variable": "age", "at": [22, 70], "reference": 50}]
    return fit(BENT, family="bernoulli", curves=curves, small_sample="none")


def test_curves_match_r(bent):
    curves = bent[0].curves.set_index(["curve", "x"])[["mean", "lower", "upper"]]
    ratios = np.log(curves.loc["odds ratio(age vs 50)"])
    assert (ratios.loc[50] == 0).all()
    found = pd.concat([curves.loc["mean(age)"], ratios.drop(50)]).set_axis(R["curve"]["name"])
    assert_agrees(found.assign(se=(found.upper - found.lower) / 3.92), R["curve"], spread=0.06)


def test_a_splines_columns_are_no_odds_ratios_and_it_gets_a_curve(bent):
    assert set(bent[1].filter(like="rcs", axis="index")["kind"]) == {"spline"}
    fitted, _ = fit("y ~ cr(age, df=3)")
    assert fitted.curves["curve"].str.startswith("linear difference(age vs").all() and len(fitted.curves) > 40


def test_knots_are_at_weighted_quantiles():
    frame = pd.DataFrame({"x": np.arange(100.0), "y": np.sin(np.arange(100)), "w": np.repeat([10.0, 1.0], 50)})
    matrix = built(frame, "y ~ rcs(x, 3)", {"weight": "w"}).model.predictor.matrix
    assert next(iter(matrix.spec.transform_state.values()))["knots"] == [5, 27, 49]


def test_predictions_match_r_and_keep_the_rows_index(bent):
    rows = pd.DataFrame({"x": [-1, 0.5, np.nan], "AGE": [30, 66, 40]}, index=list("pqr"))
    found = bent[0].predict(rows)
    assert_agrees(found.loc[["p", "q"]], R["predicted"])
    assert found.loc["r"].isna().all()
    assert expit(bent[0].predict(rows, scale="link")["upper"])["p"] == pytest.approx(found["upper"]["p"], rel=1e-5)
    with pytest.warns(SurveyWarning, match="'age' outside 20 to 79"):
        bent[0].predict({"x": 0, "age": 120})
    with pytest.raises(InputError, match="no column 'age'"):
        bent[0].predict({"x": 0})


@pytest.mark.parametrize(
    ("formula", "keys"),
    [
        ("y ~ scale(x) * race + poly(age, 2) + I(sex == 2)", {}),
        ("count ~ bs(x, df=4) + offset(log(trials))", {"family": "poisson"}),
        ("y ~ s(x)", {}),
        ("race ~ x + C(sex, contr.sum)", {"family": "categorical"}),
        ("minimum(count, 3) ~ center(x) + sex", {"family": "ordinal"}),
    ],
)
def test_the_average_prediction_is_the_margin(formula, keys):
    fitted, rows = fit(formula, margins={"variable": "x", "at": 0.5}, **keys)
    predicted = fitted.predict(cohort().assign(x=0.5))["mean"].to_numpy().reshape(1200, -1)
    margins = rows[rows["kind"] == "margin"]
    gaps = np.average(predicted, axis=0, weights=cohort().w) - margins["mean"]
    assert (gaps.abs() < 0.15 * margins["se"]).all()


def test_rows_are_predicted_by_their_own_subgroup():
    fitted, rows = fit("y ~ x", by="race")
    found = fitted.predict({"x": [0, 0], "race": ["c", "a"]})
    assert found["mean"].tolist() == pytest.approx(rows.loc["Intercept", "mean"].iloc[[2, 0]].tolist())
    with pytest.raises(InputError, match="no fit for race=z"):
        fitted.predict({"x": 0, "race": "z"})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"margins": "x"}, "distinct values.*at: "),
        ({"margins": "agee"}, "Did you mean 'age'"),
        ({"margins": {"variable": "race", "at": "d"}}, "no level 'd'"),
        ({"margins": {"variable": "race", "within": "race"}}, "inside its own levels"),
        ({"slopes": "race"}, "no slope in 'race'"),
        ({"curves": "race"}, "holds categories"),
        ({"curves": {"variable": "age", "scale": "response", "reference": 3}}, "takes no `reference`"),
    ],
)
def test_a_request_that_cannot_be_met_says_why(keys, message):
    with pytest.raises(InputError, match=message):
        built(cohort(), "y ~ x + age + race", CLUSTERED, **keys)


def test_a_margin_is_the_plug_in_value_where_the_model_has_interactions():
    """With many coefficients and a rare outcome, the mean of a margin's draws is well above it."""
    frame = survey().assign(g=lambda own: own.school % 8, t=lambda own: (own.z > 0.8) * 1)
    frame["yes"] = (np.random.default_rng(0).random(len(frame)) < expit(0.6 * frame.t + 0.5 * frame.x - 2)) * 1
    fitted = svybayes.fit(frame, "yes ~ t * (x + C(g))", family="bernoulli", margins=["t"], design=DESIGNS["clustered"])
    x, found = np.c_[np.eye(8)[frame.g], frame.x], table(fitted)
    for level in (0, 1):
        weights, y = (frame.w * (frame.t == level)).to_numpy(), frame.yes.to_numpy()
        beta = optimize.root(lambda beta, w=weights, y=y: x.T @ (w * (y - expit(x @ beta))), np.zeros(9)).x
        row = found.loc[f"margin(t={level})"]
        assert row["mean"] == pytest.approx(np.average(expit(x @ beta), weights=frame.w), abs=0.1 * row.se)
