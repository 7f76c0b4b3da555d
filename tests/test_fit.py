"""`svybayes.fit` from end to end, against R's survey package and closed forms."""

import re
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import svybayes
from svybayes.results import ESTIMATE_COLUMNS

DESIGN = {"weight": "w", "strata": "stratum", "psu": "psu"}


def fit(frame, formula, **keys):
    return svybayes.fit(frame, formula, **({"design": DESIGN} | keys))


def table(fitted):
    return fitted.estimates.set_index("parameter")


def assert_matches(estimates, expected, scale=1.0):
    """The tolerances of the reference studies: 0.2 standard errors for a mean, 5% for a standard error."""
    se = np.array(expected["se"]) * scale
    assert (np.abs(estimates["mean"].to_numpy() - np.array(expected["mean"]) * scale) < 0.2 * se).all()
    assert estimates["se"].to_numpy() == pytest.approx(se, rel=0.05)


def warned(fitted, text):
    return any(text in warning for warning in fitted.warnings)


@pytest.mark.parametrize(
    ("oracle", "formula", "keys"),
    [
        ("gaussian", "y ~ x + z", {}),
        ("bernoulli", "yes ~ x + z", {"family": "bernoulli"}),
        ("poisson", "count ~ x + z", {"family": "poisson"}),
        ("domain", "y ~ x + z", {"domain": "part"}),  # three PSUs and one whole stratum have no rows in it
        ("many_terms", "y ~ x + C(level)", {}),
        ("fpc", "y ~ x + z", {"design": DESIGN | {"psu": "odd", "fpc": "population"}}),
    ],
)
def test_estimates_match_r(made_up, r_survey, oracle, formula, keys):
    fitted, expected = fit(made_up, formula, **keys), r_survey["fits"][oracle]
    assert list(fitted.estimates.columns) == list(ESTIMATE_COLUMNS)
    assert_matches(table(fitted).query("kind == 'coefficient'"), expected)
    assert (fitted.estimates["df"] == expected["df"]).all()
    assert warned(fitted, "more parameters") == (oracle == "many_terms")


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("yes", "bernoulli")])
def test_covariates_on_very_different_scales(made_up, r_survey, response, family):
    frame = made_up.assign(big=3e12 + 1e7 * made_up.x, tiny=1e-9 * made_up.z)
    slopes = table(fit(frame, f"{response} ~ big + tiny", family=family)).loc[["big", "tiny"]]
    expected = {key: r_survey["fits"][family][key][1:] for key in ("mean", "se")}
    assert_matches(slopes, expected, np.array([1e-7, 1e9]))


def test_default_priors_do_not_shrink_a_polynomial_far_from_zero(made_up):
    frame = made_up.assign(year=2014 + made_up.x, y=made_up.y + made_up.x**2)
    far, near = table(fit(frame, "y ~ year + I(year**2)")).iloc[2], table(fit(frame, "y ~ x + I(x**2)")).iloc[2]
    assert abs(far["mean"] - near["mean"]) < 0.2 * near["se"]
    assert far["se"] == pytest.approx(near["se"], rel=0.02)


def test_unadjusted_draws_are_the_weighted_posterior(made_up):
    """With flat priors on the coefficients and 1/sigma nearly flat, the posterior is a known t."""
    flat = {"Intercept": "flat()", "x": "flat()", "sigma": "lognormal(0, 100)"}
    draws = fit(made_up, "y ~ x", priors=flat, sampler={"draws": 4000}).draws_unadjusted["x"]
    x, w = np.column_stack([np.ones(480), made_up.x]), made_up.w.to_numpy() / made_up.w.mean()
    inverse = np.linalg.inv((x.T * w) @ x)
    centre = inverse @ (x.T * w) @ made_up.y
    exact = stats.t(478, centre[1], np.sqrt(inverse[1, 1] * (w @ (made_up.y - x @ centre) ** 2) / 478))
    assert stats.kstest(draws.iloc[::4], exact.cdf).pvalue > 0.001


def test_few_psus_widen_to_a_t(made_up):
    for small_sample, quantile in [("t", stats.t.ppf(0.95, 8)), ("none", stats.norm.ppf(0.95))]:
        row = table(fit(made_up, "y ~ x + z", level=0.9, small_sample=small_sample, sampler={"draws": 4000})).loc["x"]
        assert (row.upper - row.lower) / 2 == pytest.approx(quantile * row.se, rel=0.03)


@pytest.mark.parametrize(
    ("prior", "spread"),
    [("normal(0.9, 0.001)", 0.001), ("normal(0, 0.001)", 0.001), ("uniform(0.9, 0.901)", 0.001 / 12**0.5)],
)
def test_a_tight_prior_keeps_its_spread(made_up, prior, spread):
    row = table(fit(made_up, "y ~ x + z", domain="part", priors={"x": prior})).loc["x"]
    assert (row.sd, row.se) == pytest.approx((spread, spread), rel=0.06)


def test_the_leverage_correction_of_a_mean_is_bell_and_mccaffreys(made_up):
    frame = made_up.assign(w=1.0, psu=np.minimum(made_up.index // 20, 9))  # the last PSU holds 300 of 480 rows
    keys = {"design": {"weight": "w", "psu": "psu"}, "small_sample": "leverage", "sampler": {"draws": 4000}}
    row = table(fit(frame, "y ~ 1", level=0.9, **keys)).loc["Intercept"]
    residuals = (frame.y - frame.y.mean()).groupby(frame.psu)
    corrected = residuals.sum() / np.sqrt(1 - residuals.size() / 480) / 480
    expected = stats.t.ppf(0.95, 3) * np.linalg.norm(corrected - corrected.mean())
    assert (row.upper - row.lower) / 2 == pytest.approx(expected, rel=0.04)
    assert row.se == pytest.approx(np.linalg.norm(residuals.sum() / 480) * np.sqrt(10 / 9), rel=0.01)


@pytest.mark.slow
def test_a_parameter_against_its_bound_keeps_it_and_falls_off_as_the_design_says(made_up):
    """Far past a bound, what is left of a normal likelihood is an exponential."""
    free = table(fit(made_up, "y ~ x + z")).loc["z"]
    fitted = fit(made_up, "y ~ x + z", priors={"z": "normal(0, 1, lower=0)"})
    assert fitted.draws["z"].min() > 0
    assert table(fitted).loc["z", "se"] == pytest.approx(free["se"] ** 2 / -free["mean"], rel=0.15)


@pytest.mark.slow
def test_a_second_mode_at_a_heavy_tailed_prior_is_found(made_up):
    """The data's slope is 0.9, six standard deviations from 1.22. The first prior's spike far outweighs that."""
    spike = fit(made_up, "y ~ x + z", priors={"x": "student_t(5, 1.22, 0.0001)"})
    assert table(spike).loc["x", "median"] == pytest.approx(1.22, abs=0.001)
    assert warned(fit(made_up, "y ~ x + z", priors={"x": "student_t(3, 1.22, 0.001)"}), "two modes")
    assert not warned(fit(made_up, "y ~ x + z", priors={"x": "student_t(3, 0, 1)"}), "two modes")


def test_arrow_backed_columns_fit_as_plain_ones_do(made_up):
    frame = made_up.assign(yes=made_up.yes > 0)
    both = [fit(d, "yes ~ x + z", family="bernoulli") for d in (frame, frame.convert_dtypes(dtype_backend="pyarrow"))]
    pd.testing.assert_frame_equal(both[0].estimates, both[1].estimates)


def test_exact_decimals_and_index_levels_are_columns_like_any_other(made_up):
    frame = made_up.assign(x=made_up.x.round(3))
    from_sql = frame.assign(x=frame.x.map(lambda x: Decimal(str(x)))).set_index(["stratum", "psu"])
    pd.testing.assert_frame_equal(fit(frame, "y ~ x + z").estimates, fit(from_sql, "y ~ x + z").estimates)


def test_a_known_surveys_unused_design_is_named(made_up):
    frame = made_up.rename(columns={"stratum": "SDMVSTRA", "psu": "sdmvpsu"})
    assert warned(fit(frame, "y ~ x + z", design={"weight": "w"}), "its strata (SDMVSTRA) or PSUs (SDMVPSU)")
    assert not fit(frame, "y ~ x + z", design={"weight": "w", "strata": "SDMVSTRA", "psu": "SDMVPSU"}).warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("third", "doubt"), [("Male ", "'Male ' and 'male'"), (" ", "'sex' is blank on some rows"), ("other", None)]
)
@pytest.mark.parametrize("keys", [{"formula": "y ~ sex"}, {"formula": "y ~ x + z", "by": "sex"}])
def test_levels_that_are_likely_slips_are_named(made_up, keys, third, doubt):
    fitted = fit(made_up.assign(sex=["female", "male", third] * 160), **keys)
    assert warned(fitted, doubt) if doubt else not warned(fitted, "level")


@pytest.mark.parametrize(("formula", "remedy"), [("y ~ factor(level)", "write C(x)"), ("y ~ I(x^2)", "I(x**2)")])
def test_habits_from_r_get_their_spelling_here(made_up, formula, remedy):
    with pytest.raises(svybayes.InputError, match=re.escape(remedy)):
        fit(made_up, formula)


def test_no_degrees_of_freedom_give_no_interval(made_up):
    fitted = fit(made_up, "y ~ x + z", domain="psu = 0")
    assert fitted.estimates[["sd", "lower", "upper", "se", "deff"]].isna().all(axis=None)
    assert fitted.estimates["mean"].notna().all()
    assert warned(fitted, "0 degrees of freedom")


def test_one_degree_of_freedom_gives_the_weighted_mean_and_a_cauchy_interval(made_up):
    rows = made_up[made_up.stratum == 2]
    row = table(fitted := fit(made_up, "y ~ 1", domain="stratum = 2")).loc["mean"]
    assert row["mean"] == pytest.approx(np.average(rows.y, weights=rows.w), abs=0.05 * row["sd_unadjusted"])
    assert row["upper"] - row["lower"] == pytest.approx(2 * stats.t.ppf(0.975, 1) * row["se"], rel=0.15)
    assert table(fitted).loc["sigma", "mean"] == pytest.approx(np.cov(rows.y, aweights=rows.w) ** 0.5, rel=0.05)
    assert warned(fitted, "`mean` is from before the widening")


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("strata", [1, 3])
def test_the_far_tails_of_a_t_neither_fail_a_fit_nor_decide_a_mean(made_up, strata):
    frame = made_up.assign(skewed=np.exp(2 * made_up.y), high=made_up.z > 0)
    keys = {"family": "lognormal", "domain": f"stratum < {strata}", "margins": "high"}
    widened, plain = (fit(frame, "skewed ~ high", small_sample=way, **keys) for way in ("t", "none"))
    assert np.isfinite(widened.draws).all(axis=None)
    assert (np.abs(table(widened)["mean"] - table(plain)["mean"]) <= 0.25 * table(plain)["se"]).all()
    assert warned(widened, "`mean` is from before the widening")
    assert not warned(plain, "widening")


def test_adjust_none_publishes_the_draws_as_sampled(made_up):
    fitted = fit(made_up, "y ~ x + z", adjust="none")
    pd.testing.assert_frame_equal(fitted.draws, fitted.draws_unadjusted)
    assert not fitted.estimates["adjusted"].any()
    assert warned(fitted, "ignore the design")


def test_one_seed_gives_one_answer_whatever_the_row_order_or_letter_case(made_up):
    first = fit(made_up, "y ~ x + z").estimates
    pd.testing.assert_frame_equal(first, fit(made_up, "y ~ x + z").estimates, check_exact=True)
    pd.testing.assert_frame_equal(first, fit(made_up.iloc[::-1].rename(columns=str.upper), "y ~ x + z").estimates)
    assert (first["lower"] != fit(made_up, "y ~ x + z", sampler={"seed": 2}).estimates["lower"]).all()


def test_dropped_rows_are_counted_by_reason(made_up):
    frame = made_up.assign(w=made_up.w.mask(made_up.index < 5, 0), x=made_up.x.mask(made_up.index.isin([3, 7, 8])))
    rows = fit(frame, "y ~ x + z", domain="stratum < 7").results[0].rows
    assert rows.dropped == {"zero or missing weight": 5, "outside the domain": 60, "x is missing": 2}
    assert (rows.total, rows.analysed) == (480, 413)


@pytest.mark.slow
def test_separation_is_warned_of_and_the_interval_stays_wide(made_up):
    frame = made_up.assign(empty=(made_up.level == 0) & (made_up.yes == 0))
    fitted = fit(frame, "yes ~ x + empty", family="bernoulli")
    assert warned(fitted, "Separation: the response is perfectly predicted on some rows by empty")
    assert table(fitted).loc["empty", "sd"] > 0.8 * table(fitted).loc["empty", "sd_unadjusted"]
    assert not warned(fit(made_up, "yes ~ x + z", family="bernoulli", priors={"x": "normal(0, 0.1)"}), "Separation")


@pytest.mark.slow
def test_a_rare_outcome_is_warned_of(made_up):
    assert warned(
        fit(made_up.assign(yes=made_up.yes * (made_up.level == 3)), "yes ~ x + z", family="bernoulli"), "rarer"
    )
    assert not fit(made_up, "yes ~ x + z", family="bernoulli").warnings


@pytest.mark.slow
def test_a_level_found_in_one_psu_is_warned_of(made_up):
    frame = made_up.assign(local=(made_up.stratum == 2) & (made_up.psu == 1))
    assert warned(fit(frame, "y ~ x + local"), "most of the information on local")


@pytest.mark.slow
def test_a_fit_that_does_not_converge_is_an_error(made_up):
    with pytest.raises(svybayes.FitError, match="too few effective draws") as raised:
        fit(made_up, "y ~ x + z", sampler={"draws": 10})
    assert not raised.value.fit.converged


@pytest.mark.slow
def test_prevalences_by_subgroup_match_r(made_up, r_survey):
    fitted = fit(made_up, "yes ~ 1", family="bernoulli", by="psu", design=DESIGN | {"psu": "odd"})
    means = table(fitted).loc["mean"]
    assert list(means["subgroup"]) == ["psu=0", "psu=1"]
    assert_matches(means, r_survey["prevalences"])
    assert fitted.draws.loc["psu=1"].shape == (4000, 2)


@pytest.mark.slow
def test_unreliable_proportions_are_flagged(made_up):
    frame = made_up.assign(yes=made_up.yes * (made_up.level > 0), kind=np.minimum(made_up.level, 1))
    fitted = fit(frame, "yes ~ 1", family="bernoulli", by="kind")
    flags = table(fitted).loc["mean", "unreliable"]
    assert "no events" in flags.iloc[0]
    assert pd.isna(flags.iloc[1])
    assert warned(fitted, "by the NCHS presentation standards")


@pytest.mark.slow
def test_binomial_without_trials_is_bernoulli(made_up):
    first, second = (table(fit(made_up, "yes ~ x", family=family)) for family in ("binomial", "bernoulli"))
    assert_matches(first, second)


@pytest.mark.slow
def test_a_dispersion_that_only_its_prior_holds_is_named_and_not_narrowed(made_up):
    frame = made_up.assign(even=2 + made_up.yes)
    fitted = fit(frame, "even ~ x", family="negative-binomial")
    assert warned(fitted, "The data say little about shape")
    spreads = [np.log(draws["shape"]).std() for draws in (fitted.draws, fitted.draws_unadjusted)]
    assert spreads[0] > 0.99 * spreads[1]


@pytest.mark.slow
def test_leverage_is_no_doubt_about_a_parameter_that_its_prior_sets(made_up):
    frame = made_up.assign(local=made_up.z * np.where(made_up.stratum == 0, 1, 0.05))
    assert warned(fit(frame, "y ~ x + local"), "most of the information on local")
    assert not warned(fit(frame, "y ~ x + local", priors={"local": "normal(0, 0.001)"}), "most of the information")


@pytest.mark.slow
def test_unweighted_ignores_the_weights(made_up):
    frame = made_up.assign(w=np.exp(made_up.y))
    fitted = fit(frame, "y ~ 1", method="unweighted")
    assert table(fitted).loc["mean", "mean"] == pytest.approx(frame.y.mean(), abs=0.01)
    assert table(fit(frame, "y ~ 1")).loc["mean", "mean"] == pytest.approx(
        np.average(frame.y, weights=frame.w), abs=0.01
    )
    assert warned(fitted, "describes the sample")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "keys", "message"),
    [
        ("y ~ levle", {}, "no column 'levle'. Did you mean 'level'"),
        ("y ~ x", {"famly": "poisson"}, "Did you mean 'family'"),
        ("y ~ x", {"family": "poison"}, "Did you mean 'poisson'"),
        ("y ~ x", {"link": "probit"}, "no link 'probit'"),
        ("y ~ x", {"domain": "x > 99"}, "domain 'x > 99' is empty"),
        ("y ~ x", {"domain": "x"}, "true or false"),
        ("answer ~ x", {"family": "bernoulli"}, r"is 2 on .* CAST\(answer = 1 AS INTEGER\)"),
        ("word ~ x", {"family": "ordinal"}, "order is unknown"),
        ("y ~ x", {"family": "poisson"}, "needs counts"),
        ("y ~ x", {"family": "gamma"}, "values above 0"),
        ("answer ~ x", {"family": "binomial"}, r"needs `trials`.* CAST\(answer = 1"),
        ("yes ~ x", {"family": "poisson", "trials": "level"}, "belongs to `family: binomial`"),
        ("y ~ x", {"family": "cox"}, r"Surv\(time, event\)"),
        ("y + z ~ x", {}, "1 response at most"),
        ("y ~ x + z + both", {}, "'both' is collinear with x, z"),
        ("y ~ x + psu", {"domain": "psu = 1"}, "'psu' is constant"),
        ("y ~ word", {"by": "yes"}, "subgroup yes=0: 'word' has only the level no"),
        ("both ~ x + z", {}, "predict the response exactly"),
        ("y ~ log(level)", {}, r"'log\(level\)' is infinite or undefined on 44 rows"),
        ("y ~ log(word)", {}, "needs numbers, but 'word' holds text"),
        ("y ~ typed", {}, "looks numeric but holds text, such as 'refused'"),
        ("y ~ C(level, levels=[1, 2])", {}, "cannot be applied"),
        ("y ~ nothing", {}, r"no rows are left.*nothing is missing \(480\)"),
        ("y ~ x", {"priors": {"sigmo": "normal(0, 1)"}}, "Did you mean 'sigma'"),
        ("y ~ x", {"priors": {"sigma": "normal(0, 1, upper=0)"}}, "allows no value"),
        ("y ~ x", {"margins": ["z"]}, "not among the formula's covariates"),
        ("y ~ x", {"margins": ["x"]}, "at most 20"),
        ("y ~ s(x)", {"small_sample": "leverage"}, "without splines or group terms"),
        ("y ~ x", {"selection": "x"}, "no effect with `method: pseudo-posterior`.*fully-bayes"),
        ("y ~ x", {"weighting": "single"}, "needs a group term"),
        ("y ~ x + (1 | level)", {"group_weights": "w"}, "same on all rows of a group"),
    ],
)
def test_bad_input_is_named(made_up, formula, keys, message):
    d = made_up
    frame = d.assign(answer=2 - d.yes, word=np.where(d.yes, "yes", "no"), both=d.x - 2 * d.z, nothing=np.nan)
    with pytest.raises(svybayes.InputError, match=message):
        fit(frame.assign(typed=d.x.astype(str).mask(d.index == 3, "refused")), formula, **keys)


@pytest.mark.slow
def test_fit_imports_no_prefect():
    code = "import sys, svybayes; svybayes.fit; sys.exit('prefect' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize(("levels", "event"), [(["no", "yes"], "yes"), (["ill", "well"], "well")])
def test_a_response_of_two_levels_says_which_is_the_event(made_up, r_survey, levels, event):
    fitted = fit(made_up.assign(answer=np.array(levels)[made_up.yes]), "answer ~ x + z", family="bernoulli")
    assert_matches(table(fitted).query("kind == 'coefficient'"), r_survey["fits"]["bernoulli"])
    assert any(f"'{event}'" in text for text in (*fitted.notes, *fitted.warnings))
