"""Trends over cycles, and the numbers at risk under survival curves."""

import numpy as np
import pytest
from cohort import cohort
from fitting_methods import CLUSTERED, fitted
from scipy import stats

import svybayes
from svybayes.errors import InputError

CYCLES = {"2011-2012": 2011.5, "2013-2014": 2013.5, "2015-2016": 2015.5, "2017-2020": 2018.5}
pytestmark = pytest.mark.filterwarnings("ignore::svybayes.errors.SurveyWarning")


def cycles():
    frame = cohort()
    return frame.assign(cycle=np.array(list(CYCLES))[frame.stratum // 5], y=frame.y + (frame.stratum // 5) ** 2 / 8)


def describe(frame=None, **keys):
    keys = {"by": "cycle", "trend": "cycle", "design": CLUSTERED} | keys
    return svybayes.describe(cycles() if frame is None else frame, ["mean(y)", "mean(yes)"], **keys)


def test_a_trend_is_the_least_squares_polynomial_of_the_cycles():
    found = describe()
    rows, trend = found.estimates.query("parameter == 'mean(y)'"), found.table("trends").iloc[0]
    x = np.array(list(CYCLES.values())) - 2015
    for degree, names in ((1, ["change", "se", "p_linear"]), (2, ["quadratic", "quadratic_se", "p_quadratic"])):
        scores = np.linalg.pinv(np.vander(x, degree + 1))[0]
        parts = (scores * rows.se.to_numpy()) ** 2  # the cycles have strata of their own
        value, df = scores @ rows["mean"], np.floor(parts.sum() ** 2 / (parts**2 / 10).sum())
        se = np.sqrt(parts.sum())
        assert trend[names].tolist() == pytest.approx([value, se, 2 * stats.t.sf(abs(value) / se, df)], rel=1e-5)
    contrast = found.contrast("trend(`mean(y)`, 'cycle')").iloc[0]
    assert [contrast.lower, contrast.p_value] == pytest.approx([trend.lower, trend.p_linear])


def test_the_table_has_the_cycles_as_columns_and_the_figure_a_line_for_each_group():
    found = describe(breakdowns=["sex"])
    by_sex = describe(by=["cycle", "sex"]).table("trends").set_index(["subgroup", "parameter"])
    trends = found.table("trends").set_index(["subgroup", "parameter"])
    columns = ["change", "se", "p_linear", "p_quadratic"]
    assert trends.loc[by_sex.index, columns].to_numpy() == pytest.approx(by_sex[columns].to_numpy())
    table = next(one for one in found.summary().tables if "trend" in one.title)
    assert [one.heading for one in table.columns] == [*CYCLES, "Change per year (95% CI)", "Linear", "Quadratic"]
    assert [line.label for line in table.lines[1:4]] == ["Everyone", "Sex 1", "Sex 2"]
    assert table.lines[3].cells[4].value == pytest.approx(trends.change["sex=2", "mean(y)"])
    lines = found.plot(kind="trend").axes[0].lines
    assert len(lines) == 3 and lines[2].get_ydata() == pytest.approx([cell.value for cell in table.lines[3].cells[:4]])


def test_a_trend_is_pooled_over_imputations():
    frame, rng = cycles(), np.random.default_rng(0)
    frame = frame.drop(columns="y").assign(**{f"y{k}": frame.y + rng.normal(size=1200) for k in range(4)})
    found = describe(frame, imputations={"variables": {"y": "y[0-9]"}}).table("trends").iloc[0]
    each = [describe(frame.assign(y=frame[f"y{k}"])).table("trends").iloc[0] for k in range(4)]
    changes, variances = np.array([(one.change, one.se**2) for one in each]).T
    assert [found.change, found.se**2] == pytest.approx([changes.mean(), variances.mean() + 1.25 * changes.var(ddof=1)])


def test_a_trend_is_withheld_with_any_of_its_cycles_and_absent_without_one():
    frame = cycles().assign(y=lambda own: own.y.where(own.cycle != "2013-2014"))
    found = describe(
        frame.assign(yes=frame.yes.where((frame.cycle != "2011-2012") | (frame.index % 9 == 0))),
        report={"suppress": {"min_n": 50}},
    )
    trends = found.table("trends").set_index("parameter")
    assert np.isnan(trends.change["mean(y)"]) and "2013-2014" in trends.unreliable["mean(y)"]
    table = next(one for one in found.summary().tables if "trend" in one.title)
    assert [str(cell) for cell in table.lines[1].cells[4:]] == ["*", "", ""]
    assert np.isnan(found.plot(kind="trend", number=2).axes[0].lines[0].get_ydata()).tolist() == [True, *[False] * 3]


@pytest.mark.parametrize(
    ("keys", "words"), [({"by": "sex"}, "not in `by`"), ({"by": "race", "trend": "race"}, "all numbers")]
)
def test_a_trend_needs_a_numbered_column_of_by(keys, words):
    with pytest.raises(InputError, match=words):
        describe(**keys)


@pytest.mark.parametrize(
    ("formula", "keys", "ticks"),
    [
        ("Surv(entry, time, died) ~ strata(sex)", {}, [0, 5, 10, 15, 20]),
        ("Surv(entry, time, died) ~ 1", {"by": "sex", "times": [6, 12, 18]}, [0, 6, 12, 18]),
        ("Surv(entry, time, died) ~ C(sex) + x", {"margins": ["sex"]}, [0, 5, 10, 15, 20]),
    ],
)
def test_survival_curves_have_the_numbers_at_risk(formula, keys, ticks):
    frame = cohort()
    axes = fitted(frame, formula, family="cox", design=CLUSTERED, **keys)[0].plot(kind="survival").axes[0]
    expected = ["Number at risk"]
    for sex, own in frame.groupby("sex"):
        expected += [f"Sex {sex}", *(str(((own.entry < max(t, 0.5)) & (own.time >= t)).sum()) for t in ticks)]
    assert axes.get_xticks().tolist() == ticks and [text.get_text() for text in axes.texts] == expected
