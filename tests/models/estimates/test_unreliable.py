"""Where the sample cannot show how large an error is, `unreliable` says why."""

import numpy as np
import pytest
from surveys import CLUSTERED, DESIGNS, survey, table

import svybayes

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def reasons(entries, frame=None, **keys):
    return table(svybayes.describe(survey() if frame is None else frame, entries, design=CLUSTERED, **keys)).unreliable


def test_a_quantile_whose_interval_is_cut_at_the_last_value():
    entries = [f"quantile(positive, {p})" for p in (0.01, 0.5, 0.99)]
    low, middle, high = reasons(entries, survey().assign(few=lambda own: own.index % 29 == 0), domain="few").fillna("")
    assert "smallest" in low and not middle and "largest" in high
    assert reasons(entries).isna().all()


def test_a_median_on_a_heap():
    frame = survey().assign(hours=lambda own: np.where(own.z.abs() < 0.8, 40, 40 + 10 * own.z))
    found = reasons(["quantile(hours, 0.5)", "quantile(hours, 0.9)"], frame)
    assert "so many rows have this value" in found.iloc[0]
    assert found.notna().tolist() == [True, False]


def test_a_standard_that_rests_on_one_row():
    standard = {"band": {0: 0.3, 1: 0.3, 2: 0.4}}
    frame = survey().assign(band=lambda own: np.where(own.index == 5, 2, own.t))
    assert "band=2" in reasons("mean(real)", frame, standardize=standard).iloc[0]
    assert reasons(["mean(real)", "share(categories)"], standardize=standard).isna().all()


@pytest.mark.slow
@pytest.mark.parametrize("design", ["clustered", "built-about-full"])
@pytest.mark.parametrize("alone", [0, 2], ids=["base", "other"])
def test_a_level_that_is_one_psu(design, alone):
    frame = survey().assign(level=lambda own: np.where(own.c == 0, alone, (alone + 1 + own.t) % 3))
    rows = table(svybayes.fit(frame, "real ~ x + C(level)", margins=["level"], design=DESIGNS[design]))
    expected = {f"margin(level={alone})", "C(level)[T.2]", "difference(level=2 vs 0)"}
    expected |= {"Intercept", "C(level)[T.1]", "difference(level=1 vs 0)"} if alone == 0 else set()
    assert set(rows.index[rows.unreliable.notna()]) == expected
    assert rows.unreliable.dropna().str.contains("one PSU").all()


@pytest.mark.slow
def test_effects_without_any_design_variance_leave_the_residual_spread_alone():
    rows = table(svybayes.fit(survey().query("c < 6"), "real ~ C(c)", design=CLUSTERED))
    assert rows.unreliable.notna().tolist() == [True] * 6 + [False]
    assert rows.se["sigma"] == pytest.approx((rows.upper - rows.lower)["sigma"] / (2 * 2.776), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["published-about-full", "calibrated-published-about-full"])
def test_published_replicates_show_which_level_is_one_psu(design):
    frame = survey().assign(level=lambda own: np.where(own.c % 20 == 0, 2, own.t))
    rows = table(svybayes.fit(frame, "real ~ x + C(level)", design=DESIGNS[design]))
    assert list(rows.index[rows.unreliable.notna()]) == ["C(level)[T.2]"]
