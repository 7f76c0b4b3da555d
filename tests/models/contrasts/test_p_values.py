"""A contrast's p-value against a stated value, and the probability of a comparison."""

import numpy as np
import pytest
from cohort import cohort
from fitting_methods import CLUSTERED
from scipy import stats

import svybayes
from svybayes.errors import InputError
from svybayes.models.contrasts.syntax import parse_contrast

A, B = "`mean(age)`['sex=1']", "`mean(age)`['sex=2']"


@pytest.fixture(scope="module", params=["observed", "imputed"])
def fitted(request):
    frame, rng = cohort(), np.random.default_rng(1)
    contrasts = {"gap": f"{A} - {B}", "ratio": {"value": f"{A} / {B}", "against": 1.02}, "higher": f"{A} > {B}"}
    contrasts["odd"] = f"log(({A} - {B}) ** 2 - 0.01)"
    keys = {}
    if request.param == "imputed":
        frame = frame.assign(**{f"age{k}": frame.age + 3 * rng.normal(size=len(frame)) for k in range(5)})
        frame, keys = frame.drop(columns="age"), {"imputations": {"variables": {"age": "age[0-9]"}}}
    return svybayes.describe(frame, "mean(age)", by="sex", design=CLUSTERED, contrasts=contrasts, **keys)


def test_p_values_and_probabilities_are_those_of_the_t(fitted):
    rows = fitted.estimates.query("analysis == 'contrasts'").set_index("parameter")
    gap, ratio = rows.loc["gap"], rows.loc["ratio"]
    assert (gap.against, ratio.against) == (0, 1.02)
    assert gap.p_value == pytest.approx(2 * stats.t.sf(abs(gap["mean"]) / gap.se, gap.df), abs=1e-3)
    z = np.log(ratio["mean"] / 1.02) * ratio["mean"] / ratio.se
    assert ratio.p_value == pytest.approx(2 * stats.t.sf(abs(z), ratio.df), abs=0.015)
    assert rows.loc["higher", "mean"] == pytest.approx(gap.p_above_zero)
    assert rows.loc["higher", ["se", "lower", "upper", "p_value"]].isna().all()
    assert fitted.contrast(f"{A} / {B}").p_value[0] == pytest.approx(gap.p_value, abs=0.015)


@pytest.mark.parametrize("text", [f"{A} - {B}", f"{A} / {B}", f"exp(0.5 * ({A} - {B}))"])
def test_a_limit_of_the_interval_has_the_p_value_of_its_level(fitted, text):
    row = fitted.contrast(text).iloc[0]
    found = fitted.contrast({end: {"value": text, "against": row[end]} for end in ("lower", "mean", "upper")})
    assert found.p_value.tolist() == pytest.approx([0.05, 1, 0.05])
    chances = {"inside": f"{row.lower} < {text} < {row.upper}", "out": f"{text} < {row.lower} or {text} >= {row.upper}"}
    assert fitted.contrast(chances)["mean"].tolist() == pytest.approx([0.95, 0.05], abs=0.012)


def test_the_table_says_what_each_is_tested_against_and_why_one_has_no_interval(fitted):
    from svybayes.reports.tables import findings_tables

    table = findings_tables(fitted._report())[-1]
    cells = {
        line.label.lower(): dict(zip((c.heading for c in table.columns), map(str, line.cells), strict=True))
        for line in table.lines
    }
    assert cells["ratio"]["Tested against"] == "1.02" and cells["ratio"]["p-value"]
    assert cells["gap"]["Probability above 0"] and not cells["ratio"]["Probability above 0"]
    assert cells["higher"]["Probability that it holds"] == cells["gap"]["Probability above 0"]
    notes = " ".join(text for _, text in table.notes)
    assert "undefined on some of the draws" in notes and "degrees of freedom" not in notes


@pytest.mark.parametrize(
    ("text", "neutral"),
    [
        *[(text, 0) for text in ("a - b", "100 * (a / b - 1)", "(a - b) / b", "log(a / b)", "-a", "trend(a, 'y') / 2")],
        *[(text, 1) for text in ("a / b", "exp(5 * a)", "(a / (1 - a)) / (b / (1 - b))")],
        *[(text, None) for text in ("100 * a / b", "a / (a + b)", "abs(a - b)", "a * b", "2 * exp(a)", "a ** 2")],
    ],
)
def test_only_a_value_that_means_no_difference_is_tested_unasked(text, neutral):
    assert parse_contrast(text).neutral == neutral


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"value": f"{A} > 1", "against": 1}, "Remove `against`"),
        ({"value": A, "agains": 1}, "Did you mean 'against'"),
        ({"value": A, "against": "one"}, "should be a number"),
        (f"{A} == {B}", "no comparison by < or >"),
        (f"2 * ({A} > {B})", "cannot be computed with"),
    ],
)
def test_mistakes_are_named(fitted, given, words):
    with pytest.raises(InputError, match=words):
        fitted.contrast({"c": given})
