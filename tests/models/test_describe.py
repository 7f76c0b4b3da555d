"""Described quantities, against R's survey package."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from designs import DESIGNS

import svybayes
from svybayes.models.estimands.standards import build_standard


def describe(frame, statistics, design="plain", **keys):
    return svybayes.describe(frame, statistics, design=DESIGNS[design], **keys)


def assert_equal(rows, expected):
    assert list(rows["mean"]) == pytest.approx(expected["mean"], rel=1e-7)
    assert list(rows["se"]) == pytest.approx(expected["se"], rel=1e-6)


@pytest.mark.parametrize("design", ["plain", "two_stages", "raking"])
@pytest.mark.parametrize(
    "statistic", ["mean(gappy)", "total(amount)", "ratio(amount, count)", "share(kind)", "quantile(y, 0.3)"]
)
def test_estimates_and_standard_errors_are_those_of_r(staged, r_survey, design, statistic):
    expected = r_survey["described"][design][statistic]
    rows = describe(staged, [statistic, "mean(x)"], design).estimates[:-1]
    assert list(rows["mean"]) == pytest.approx(expected["mean"], rel=1e-7)
    assert list(rows["se"]) == pytest.approx(expected["se"], rel=1e-6, abs=1e-8)


def test_each_statistic_uses_the_rows_that_have_its_variables(staged):
    rows = describe(staged, ["mean(gappy)", "mean(y)", "share(kind)"]).estimates.set_index("parameter")
    assert rows["n"].to_dict() == {"mean(gappy)": 426, "mean(y)": 480} | {f"share(kind={k})": 480 for k in range(3)}


def test_subgroups_and_their_rao_scott_test_match_r(staged, r_survey):
    described = describe(staged, ["mean(yes)", "share(kind)"], by="band")
    assert_equal(described.estimates.query("parameter == 'mean(yes)'"), r_survey["described_by"])
    test, expected = described.tests.set_index("term").loc["kind"], r_survey["rao_scott"]
    found = [test.wald / test.df_num, test.df_num, test.df_den, test.p_value]
    assert found == pytest.approx([expected["f"], *expected["df"], expected["p"]])


def test_equal_means_are_tested_as_a_regression_tests_its_term(staged):
    described = describe(staged, "mean(y)", by="band").tests.iloc[0]
    modelled = svybayes.fit(staged, "y ~ C(band)", design=DESIGNS["plain"]).tests.iloc[0]
    assert (described.df_num, described.df_den) == (modelled.df_num, modelled.df_den)
    assert described.wald == pytest.approx(modelled.wald, rel=0.01)


def test_standardised_means_match_r(staged, r_survey):
    described = describe(staged, "mean(y)", by="half", standardize={"band": {0: 5, 1: 3, 2: 2}})
    assert_equal(described.estimates, r_survey["standardised"])


def test_the_named_standard_has_the_shares_that_nchs_publishes():
    levels = ["20-39", "40-59", "60+"]
    standard = build_standard({"age": "us2000"}, pd.DataFrame({"age": levels}), {"age": levels})
    assert standard.shares == pytest.approx([0.396579, 0.371795, 0.231626], abs=1e-6)


def test_intervals_keep_to_their_bounds_and_draws_have_the_standard_error(staged):
    frame = staged.assign(rare=staged.x > 1.3, spike=np.where(staged.index == 3, 1e4, 0.1))
    described = describe(frame, ["mean(rare)", "total(spike)", "share(kind)", "mean(y)"], small_sample="none")
    draws, rows = described.draws, described.estimates.set_index("parameter")
    assert (rows["lower"][["mean(rare)", "total(spike)"]] > 0).all() and rows["upper"]["mean(rare)"] < 1
    assert np.allclose(draws.filter(like="share").sum(axis=1), 1)
    assert draws["mean(y)"].std() == pytest.approx(described.estimates["se"].iloc[-1])


def test_a_cell_that_the_standard_needs_and_one_subgroup_lacks_is_null_there_alone(staged):
    keys = {"by": "half", "standardize": {"band": {0: 1, 1: 1, 2: 1}}, "domain": "half = 0 OR band < 2"}
    first, second = describe(staged, "mean(y)", **keys).estimates.itertuples()
    assert first.mean > 0
    assert pd.isna(second.mean)
    assert "no row has band=2" in second.unreliable


@pytest.mark.parametrize(
    ("statistic", "keys", "message"),
    [
        ("median(y)", {}, r"Write quantile\(x, 0.5\)"),
        ("quantile(y, 50)", {}, "between 0 and 1"),
        ("ratio(y)", {}, r"must be written ratio\(a, b\)"),
        ("mean(word)", {}, r"holds text. Write share\(word\)"),
        ("share(y)", {}, "levels; the limit is"),
        ("mean(__import__('os'))", {}, "__import__"),
        ("mean(y)", {"family": "poisson"}, "fits no model"),
        ("mean(gappy)", {"domain": "gappy IS NULL"}, "no row of the domain has"),
        ("total(y)", {"standardize": {"band": {0: 1, 1: 1, 2: 1}}}, "no standardised form"),
        ("mean(y)", {"standardize": {"band": {0: 1, 1: 1, 3: 1}}}, "have 2, which the standard lacks.*has 3"),
        ("mean(y)", {"standardize": {"word": "us2000"}}, "cuts across the standard's age groups"),
    ],
)
def test_bad_input_is_named(staged, statistic, keys, message):
    with pytest.raises(svybayes.InputError, match=message):
        describe(staged.assign(word=np.where(staged.yes, "20-41", "42+")), statistic, **keys)


@pytest.mark.slow
def test_nothing_is_compiled():
    code = """
import jax, pandas, svybayes
svybayes.describe
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
svybayes.describe(pandas.DataFrame({"y": [0, 1, 1] * 20, "w": 2.0}), ["mean(y)", "share(y)"], design={"weight": "w"})
assert not events, events
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_mean_and_the_shares_of_one_variable_each_keep_their_test(staged):
    """The halves have equal means, and shares that differ."""
    frame = staged.assign(w=1.0, k=np.where(staged.half, 1, 2 * (staged.index % 2)))
    frame.loc[::5, "k"] = staged.kind[::5]
    mean, shares = (describe(frame, entry, by="half").tests.p_value.item() for entry in ("mean(k)", "share(k)"))
    both = describe(frame, ["mean(k)", "share(k)"], by="half").tests
    assert shares < 0.001 < mean
    assert dict(zip(both.entry, both.p_value, strict=True)) == pytest.approx({"mean(k)": mean, "share(k)": shares})
    assert both.term.is_unique
