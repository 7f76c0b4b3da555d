"""Codes, conditions and numbers as a reader meets them."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_fits import made_fit, made_manifest
from surveys import DESIGNS, survey

import svybayes
from svybayes.reports.tables.layout import estimate_cell
from svybayes.reports.words.headlines import warnings_in_words
from svybayes.reports.words.labels import Labels

SECTIONS = {
    "derive": {"adult": "age >= 20", "obese": "CAST(bmi >= 30 AS INTEGER)", "stage": "CASE WHEN bmi > 1 THEN 2 END"},
    "labels": {"SEX": {"label": "Sex", "levels": {"2": "Women", "1": "Men"}}, "hispanic": "Hispanic origin"},
}
LABELS = Labels(made_manifest([made_fit()], sections=SECTIONS, labels={"bmi": "BMI (kg/m**2)", "sex": "Gender"}))


@pytest.mark.parametrize(
    ("sql", "words"),
    [
        ("adult AND sex = 2", "Age is 20 or more, and sex is Women"),
        ("sex IN (1, 2) or hispanic = 1", "Sex is Men or Women, or Hispanic origin is 1"),
        ("age BETWEEN 20 AND 39 AND bmi IS NOT NULL", "Age is 20 to 39, and BMI (kg/m²) is known"),
        ("coalesce(sex, 0) <> 1", "Sex is not recorded as Men"),
        ("coalesce(sex, 1) = 1", "Sex is Men or missing"),
        ("coalesce(sex, 1) <> 1", "Sex is not Men"),
        ("NOT (age < 20 OR obese = 1)", "not (Age is under 20, or obese is Yes)"),
        ("age > 1 OR age < 0 AND sex = 1", "Age is over 1, or (age is under 0 and sex is Men)"),
        ("bmi / 2 > 10", "BMI (kg/m²) / 2 > 10"),
    ],
)
def test_a_domain_is_said_in_words_or_left_as_it_was(sql, words):
    assert LABELS.domain(sql) == words


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.lists(st.sampled_from([*"()',=<", "sex", "adult", "1", "AND", "OR", "NOT", "IN", "coalesce", "IS"]), min_size=1)
)
def test_any_text_can_be_a_domain(tokens):
    assert LABELS.domain(" ".join(tokens))


def test_an_indicator_is_named_by_its_condition_and_its_levels_are_no_and_yes():
    assert LABELS.outcome("obese") == "BMI (kg/m²) ≥ 30"
    assert [LABELS.value("obese", "1"), LABELS.value("stage", "1"), LABELS.value("sex", "1.0")] == [
        "Obese: Yes",
        "Stage 1",
        "Men",
    ]


def cell(mean, se, **more):
    row = {"mean": mean, "lower": mean - 2 * se, "upper": mean + 2 * se, "se": se, "sd": se, "sd_unadjusted": se}
    return estimate_cell(row | more, more.get("ratio", False))


@pytest.mark.parametrize(
    ("mean", "se", "more", "text"),
    [
        (0.3984, 0.016, {"percent": True}, "39.8% (36.6 to 43.0)"),
        (0.00052, 0.0001, {"percent": True}, "0.05% (0.03 to 0.07)"),
        (0.0034, 0.0019, {"percent": True, "kind": "difference"}, "0.3\xa0pp (−0.0 to 0.7)"),
        (91_061_302, 5_821_676, {}, "91.1\xa0million (79.4 to 102.7)"),
        (2_728_576, 5151, {}, "2,729,000 (2,718,000 to 2,739,000)"),
        (0.06, 0.002, {"ratio": True}, "1.062 (1.058 to 1.066)"),
        (-0.3, 0.1, {"ratio": True}, "0.74 (0.61 to 0.90)"),
    ],
)
def test_rounding_follows_the_habit_and_the_error(mean, se, more, text):
    assert str(cell(mean, se, **more)) == text


def test_a_share_of_all_is_rounded_by_its_interval():
    assert str(cell(1.0, 1e-17, percent=True, lower=0.9948, upper=0.999999)) == "100.0% (99.5 to 100.0)"


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.floats(-50, 50), st.integers(-6, 12), st.floats(1, 10))
def test_rounding_never_moves_a_number_by_over_half_its_standard_error(z, power, digits):
    se = digits * 10.0**power
    number, _, unit = cell(z * se, se).estimate.replace("−", "-").replace(",", "").partition("\xa0")
    scale = {"": 1, "million": 1e6, "billion": 1e9, "trillion": 1e12}[unit]
    assert abs(float(number) * scale - z * se) <= 0.51 * se


def test_a_value_that_calibration_fixes_is_printed_as_an_ordinary_number():
    fitted = svybayes.describe(survey(), ["share(band)", "count(band)"], design=DESIGNS["calibrated-clustered"])
    assert {"35.1% (35.1 to 35.1)", "17,000 (17,000 to 17,000)"} <= set(fitted.summary().to_frame().iloc[:, 1])


def test_the_page_groups_a_warning_that_many_subgroups_have_and_the_files_keep_each():
    frame = survey().assign(rare=lambda rows: (rows.z > 1.2 + rows.h / 20) * 1)
    entries = [f"mean(rare = 1 AND x > {cut})" for cut in (-1, -0.5, 0, 0.5)]
    report = svybayes.describe(frame, entries, by="h", design=DESIGNS["clustered"])._report()
    whole, brief = (warnings_in_words(report, [], brief=flag) for flag in (False, True))
    assert len(brief) < len(whole) and not any("Warnings like" in text for text in whole)
    assert any("Warnings like" in text and "tables.xlsx" in text for text in brief)
