"""Functions of estimates, where the estimates are rare, bounded, undefined or without degrees of freedom."""

import numpy as np
import pytest
from surveys import CLUSTERED, DESIGNS, IMPUTED, assert_same, imputations, stacked, survey, table

import svybayes

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def sample(imputed=False):
    """`level` is 2 only where `sex` is 1, and `rare` only where it is 0."""
    frame = survey()
    frame = frame.assign(none=0, rare=(frame.index % 700 == 0) * 1, level=frame.categories % (2 + frame.sex))
    return stacked(imputations(frame, ["real", "positive"], 2)) if imputed else frame


def describe(entries, frame=None, design=CLUSTERED, **keys):
    frame = sample() if frame is None else frame
    return svybayes.describe(frame, entries, design=design, **keys | (IMPUTED if "imputation" in frame else {}))


@pytest.mark.parametrize("imputed", [False, True])
def test_cells_without_events_do_not_differ(imputed):
    frame = sample(imputed).assign(year=lambda own: own.index % 2160 % 7 // 2)  # the last is the smallest
    changes = {f"to {k}": f"`mean(none)`['year={k}'] - `mean(none)`['year={k - 1}']" for k in (1, 2, 3)}
    rows = table(describe(["mean(none)", "mean(real)"], frame, by="year", contrasts=changes))
    assert ((rows.lower < 0) & (rows["mean"] == 0) & (rows.upper > 0)).all()
    assert rows.p_above_zero.between(0.3, 0.7).all()


def test_a_common_level_among_many_has_the_interval_of_its_own_proportion():
    frame = sample().assign(job=lambda own: np.where(own.binary, 0, 1 + own.index % 170))
    rows = table(describe(["share(job)", "mean(job == 0)"], frame))
    assert_same(rows.loc["share(job=0)"], rows.loc["mean(job == 0)"])
    assert ((rows.lower < rows["mean"]) & (rows["mean"] < rows.upper)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "constant"), [(1, 0), (100, -100), (-1, 1), (-3, 0)])
@pytest.mark.parametrize("imputed", [False, True])
def test_a_change_of_units_maps_the_interval(factor, constant, imputed):
    entries = ["mean(real)", "mean(none)", "mean(rare)", "total(rare)", "ratio(rare, positive)", "mean(binary)"]
    fitted = describe(entries, sample(imputed))
    found = fitted.contrast({f"own {name}": f"{constant} + {factor} * `{name}`" for name in entries})
    rows = table(fitted)
    expected = np.sort(constant + factor * rows[["lower", "upper"]].to_numpy(dtype=float), axis=1)
    assert found[["lower", "upper"]].to_numpy(dtype=float) == pytest.approx(expected, rel=1e-7)
    assert found["sd"].to_numpy() == pytest.approx(abs(factor) * rows["sd"].to_numpy())


def test_the_risk_by_a_time_has_the_interval_of_survival():
    fitted = svybayes.fit(sample(), "Surv(times, died) ~ 1", family="cox", times=[0.001], design=CLUSTERED)
    survival, risk = table(fitted).iloc[0], fitted.contrast("1 - `survival(t=0.001)`").iloc[0]
    assert [risk.lower, risk.upper] == pytest.approx([1 - survival.upper, 1 - survival.lower])
    assert risk.lower > 0


@pytest.mark.slow
@pytest.mark.parametrize("entry", ["mean(real)", "total(rare)", "ratio(rare, positive)", "mean(binary)"])
@pytest.mark.parametrize("imputed", [False, True])
def test_the_chance_of_being_above_a_limit_agrees_with_the_interval(entry, imputed):
    fitted = describe([entry, "mean(positive)"], sample(imputed))
    row = table(fitted).loc[entry]
    found = fitted.contrast({"a": f"`{entry}` - {row.lower}", "b": f"{row.upper} - `{entry}`"})
    assert found.p_above_zero.tolist() == pytest.approx([0.975, 0.975])
    assert (fitted.contrast(f"2 * `{entry}`").p_above_zero[0] == 1) == (entry != "mean(real)")


def test_merged_levels_equal_the_direct_share():
    frame = sample().assign(level=lambda own: np.where(own.index < 6, 3 + own.index % 3, own.level))
    contrasts = {"few": "`share(level=3)` + `share(level=4)`", "many": "`share(level=0)` + `share(level=2)`"}
    contrasts["all"] = " + ".join(f"`share(level={k})`" for k in range(6))
    frame = frame.assign(few=frame.level.isin([3, 4]) * 1, many=frame.level.isin([0, 2]) * 1)
    fitted = describe(["share(level)", "mean(few)", "mean(many)"], frame, by="sex", contrasts=contrasts)
    for subgroup in ("sex=0", "sex=1"):
        rows = table(fitted, subgroup)
        assert_same(rows.loc[["few", "many"]], rows.loc[["mean(few)", "mean(many)"]])
        assert rows.loc["all", ["mean", "lower", "upper"]].tolist() == pytest.approx([1, 1, 1])


def test_the_shares_of_two_subgroups_may_sum_to_more_than_one():
    found = describe("share(level)", sample().assign(level=lambda own: own.z > 0), by="sex")
    row = found.contrast("`share(level=0)`['sex=0'] + `share(level=0)`['sex=1']").iloc[0]
    assert row.lower < 1 < row.upper
    assert row.upper - row["mean"] == pytest.approx(2.064 * row.se, rel=0.01)


@pytest.mark.parametrize("design", ["unclustered", "published-about-full"])
def test_a_small_part_does_not_take_a_sums_degrees_of_freedom(design):
    frame = sample().assign(h=0, small=lambda own: own.index.isin([0, 100, 200]) * 1)
    fitted = describe("total(positive)", frame, DESIGNS[design], by="small")
    added = fitted.contrast("`total(positive)`['small=0'] + `total(positive)`['small=1']")
    assert fitted.estimates.df.min() <= 3
    assert_same(added, table(describe("total(positive)", frame, DESIGNS[design])), ["lower", "upper"], room=0.02)


@pytest.mark.parametrize("imputed", [False, True])
@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("`mean(real)` / `mean(none)`", "undefined at the estimates themselves"),
        ("sqrt(-`mean(positive)`)", "undefined at the estimates themselves"),
        ("log(`mean(real)` - 0.15)", "of the draws"),
        ("`ratio(real, none)` + 1", "One of its estimates is missing"),
    ],
)
def test_an_undefined_contrast_has_no_interval_and_says_why(text, words, imputed):
    entries = ["mean(real)", "mean(none)", "mean(positive)", "ratio(real, none)"]
    fitted = describe(entries, sample(imputed), contrasts={"odd": text})
    assert table(fitted).loc["odd", ["se", "lower", "upper", "p_above_zero"]].isna().all()
    assert any("'odd'" in warning and words in warning for warning in fitted.warnings)


@pytest.mark.parametrize("imputed", [False, True])
def test_without_degrees_of_freedom_there_are_estimates_and_no_intervals(imputed):
    contrasts = {"gap": "`mean(real)` - `mean(none)`", "ratio": "`quantile(real, 0.5)` / `mean(real)`"}
    entries = ["mean(real)", "mean(none)", "quantile(real, 0.5)", "share(level)"]
    rows = table(describe(entries, sample(imputed), domain="c % 3 = 0", contrasts=contrasts))
    assert rows["mean"].notna().all() and (rows.df == 0).all()
    assert rows[["se", "lower", "upper"]].isna().all(axis=None)


@pytest.mark.parametrize("keys", [{}, {"adjust": "none"}, {"small_sample": "none"}], ids=str)
@pytest.mark.parametrize("imputed", [False, True])
def test_a_contrast_equals_the_direct_estimate_under_any_adjustment_and_negative_weights(keys, imputed):
    frame = sample(imputed).assign(w=lambda own: own.w.where(own.z < 2, -own.w), both=lambda own: own.real + own.x)
    contrasts = {"rest": "`mean(both)` - `mean(x)`"}
    rows = table(describe(["mean(both)", "mean(x)", "mean(real)"], frame, contrasts=contrasts, **keys))
    assert_same(rows.loc["rest"], rows.loc["mean(real)"], ["mean", "se", "df"])
    # Without the adjustment, intervals are read from the draws.
    assert_same(rows.loc["rest"], rows.loc["mean(real)"], ["lower", "upper"], room=0.15 if "adjust" in keys else 1e-6)
