"""Which values are imputed, which derived variables follow them, and what is doubted or refused."""

import numpy as np
import pandas as pd
import pytest
from imputing import Imputed, blanked, people, slopes
from scipy.special import expit

from svybayes.data.sql.expressions import evaluate
from svybayes.errors import InputError

LINEAR = {"formula": "y ~ x + z"}


def derived(frame, derive):
    for name, expression in derive.items():
        frame = frame.assign(**{name: evaluate(frame, expression, name)})
    return frame


@pytest.fixture
def gaps():
    whole, rng = people(900)
    return blanked(whole, rng, x=-1, z=-1.5, t=-2)


@pytest.fixture
def smokers():
    """Only smokers are asked how much they smoke."""
    whole, rng = people()
    whole["smoker"] = 1.0 * (rng.random(len(whole)) < expit(whole.z - 0.5))
    whole["daily"] = (10 + 3 * whole.x + rng.normal(size=len(whole))).where(whole.smoker == 1)
    gaps = blanked(whole, rng, smoker=whole.z - 1.5, daily=whole.x - 1.5)
    return whole, gaps


def test_only_what_is_listed_is_filled_in(gaps):
    assert list(Imputed(gaps, LINEAR).variables) == ["x", "z"]
    found = Imputed(gaps, LINEAR, variables=["X"], auxiliary=["t"])
    assert found.completed.names == ["x"] and found.record["predictors"] == ["y", "z", "t"]


def test_rows_outside_the_domain_or_the_sample_stay_as_they_are(gaps):
    gaps = gaps.assign(age=np.arange(900) % 60, w=gaps.w.mask(gaps.index < 50, 0))
    frame = Imputed(gaps, LINEAR | {"domain": "age >= 20 AND z IS NOT NULL"}).frames[0]
    inside = (gaps.age >= 20) & gaps.z.notna() & (gaps.w > 0)
    assert frame.x[inside].notna().all() and frame[~inside].equals(gaps[~inside])


def test_columns_keep_their_types_and_a_domain_may_use_a_date(gaps):
    columns = {
        "whole": pd.array((gaps.x * 10).round(), "Int64"),
        "unsigned": pd.array((np.exp(gaps.z) * 50).round(), "UInt16"),
        "truth": gaps.t.map({0: False, 1: True}),
        "arrow": pd.array(gaps.x + gaps.y, "double[pyarrow]"),
    }
    frame = gaps.assign(**columns, day=pd.date_range("2020-01-01", periods=900))
    analysis = {"describe": [f"mean({name})" for name in columns], "domain": "day > DATE '2019-01-01' OR whole > 0"}
    found = Imputed(frame, analysis, count=2, iterations=3).frames[0][list(columns)]
    assert found.notna().all().all() and found.dtypes.equals(frame[list(columns)].dtypes)


def test_successes_out_of_trials_are_not_imputed(gaps):
    frame = gaps.assign(trials=1.0 + gaps.index % 9, successes=gaps.t * (gaps.index % 9))
    analysis = {"formula": "successes ~ x", "family": "binomial", "trials": "trials"}
    assert list(Imputed(frame, analysis, count=2, iterations=3).variables) == ["x"]


@pytest.mark.slow
def test_derived_variables_and_domains_follow_the_imputed_ones():
    whole, rng = people()
    whole["y"] = 2 * (whole.x > 0.5) + whole.x * whole.z + rng.normal(size=len(whole))
    derive = {"high": "x > 0.5", "both": "x * z", "known": "x IS NOT NULL", "third": "weighted_ntile(x, w, 3)"}
    gaps = derived(blanked(whole, rng, x=0.5 * whole.y - 1.3), derive)
    analyses = [{"formula": "y ~ x + z + high + both"}, {"describe": "mean(y)", "domain": "high", "by": "third"}]
    found = Imputed(gaps, analyses, derive=derive)
    assert list(found.variables) == ["x"] and found.record["remade"] == ["high", "both", "third"] and not found.doubts
    for frame in found.frames[:2]:
        again = derived(frame, derive)
        assert all((frame[name] == again[name]).all() for name in found.record["remade"])
        assert frame.known.equals(gaps.known)

    def estimate(d):
        return [*slopes(d.y, d.x, d.z, d.x > 0.5, d.x * d.z), d.y[d.x > 0.5].mean()]

    found.recovers(estimate, whole)


@pytest.mark.slow
def test_a_derived_variable_is_imputed_itself_unless_it_shares_a_source(smokers):
    whole, gaps = smokers
    gaps["daily"] = gaps.daily.where(gaps.smoker.notna())
    derive = {"amount": "CASE WHEN smoker = 0 THEN 0 ELSE daily END"}
    gaps, whole = derived(gaps, derive), derived(whole, derive)
    keys = {"derive": derive, "auxiliary": ["x", "z"]}
    assert list(Imputed(gaps, {"describe": "mean(amount)"}, **keys).variables) == ["amount"]
    found = Imputed(gaps, {"describe": ["mean(amount)", "mean(smoker)"]}, **keys)
    assert set(found.variables) == {"smoker", "daily"} and found.frames[0].daily[gaps.smoker == 0].isna().all()
    found.recovers(lambda d: [d.amount.mean(), d.smoker.mean()], whole)


@pytest.mark.slow
@pytest.mark.parametrize("skipped", [True, False])
@pytest.mark.parametrize("stated", [True, False])
def test_a_variable_is_imputed_only_where_it_applies(smokers, skipped, stated):
    whole, gaps = smokers
    gaps["daily"] = gaps.daily.where(gaps.smoker.notna() | (not skipped))
    analyses = [
        {"describe": "mean(smoker)"},
        {"describe": "mean(daily)"} | ({} if stated else {"domain": "smoker = 1"}),
    ]
    found = Imputed(gaps, analyses, auxiliary=["x", "z"], where={"daily": "smoker = 1"} if stated else {})
    for frame in found.frames:
        assert (frame.daily.notna() == ((frame.smoker == 1) | gaps.daily.notna())).all()
        assert (frame.smoker[gaps.daily.notna()] == 1).mean() > 0.99
    found.recovers(lambda d: [d.smoker.mean(), d.daily.mean()], whole)
    assert "imputed-where-never-known" not in found.doubts


@pytest.mark.slow
def test_gaps_that_look_to_be_by_design_are_doubted(smokers):
    whole, _ = smokers
    doubts = Imputed(whole, {"describe": "mean(daily)"}, auxiliary=["x", "smoker"], count=2, iterations=3).doubts
    assert doubts["imputed-mostly-missing"].values["share"] == pytest.approx(1 - whole.smoker.mean(), abs=0.02)
    count = (whole.smoker == 0).sum()
    assert doubts["imputed-where-never-known"].values == {"other": "smoker", "sign": "=", "value": "0", "count": count}
    young = whole.assign(age=np.arange(3000) % 60.0).pipe(lambda d: d.assign(x=d.x.where(d.age >= 20)))
    found = Imputed(young, {"formula": "y ~ x + age"}, count=2, iterations=3).doubts["imputed-where-never-known"]
    assert found.values == {"other": "age", "sign": "<", "value": "20", "count": 1000}


@pytest.mark.slow
def test_what_does_not_follow_the_imputed_values_is_named(gaps):
    derive = {"high": "x > 0", "x": "x + 1"}
    found = Imputed(derived(gaps, derive), {"formula": "y ~ x + high"}, derive=derive, variables=["x"], count=2)
    assert found.doubts["derived-not-remade"].subject == ("high",)
    found = Imputed(gaps, [LINEAR, {"describe": "mean(y)", "domain": "x IS NOT NULL"}], count=2)
    assert found.doubts["domain-changed-by-imputation"].values["count"] == gaps.x.isna().sum()


def test_a_shift_past_the_possible_values_is_doubted(gaps):
    found = Imputed(gaps, LINEAR, count=2, iterations=3, sensitivity={"x": [1, 50], "z": [-1]}).doubts["shift-bounded"]
    assert found.subject == ("x",) and found.values["shift"] == 50 and 2 < found.values["moved"] < 7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"variables": ["xx"]}, "impute.variables: there is no column 'xx'. Did you mean 'x'"),
        ({"variables": ["w"]}, "'w' cannot be imputed. It is part of the design"),
        ({"variables": ["name"]}, "'name' holds dates, or has over 60 categories"),
        ({"variables": ["empty"]}, "'empty' is known on 0 of the 900 rows"),
        ({"auxiliary": ["huge"]}, "'huge' has infinite values"),
        ({"where": {"x": "x > 0"}}, "impute.where.x: the condition uses 'x' itself"),
        ({"where": {"x": "y"}}, "impute.where.x: 'y' must be true or false"),
        ({"sensitivity": {"y": [1]}}, "'y' has no imputed values to shift. The imputed variables are x and z"),
        ({"variables": ["job"], "sensitivity": {"job": 1}}, "the levels of 'job' have no order"),
        ({"variables": ["job"], "types": {"job": "number"}}, "impute.types.job: it holds text"),
        ({"types": {"x": "ordinal"}}, "impute.types.x: this should be 'number', 'ordered' or 'unordered'"),
    ],
)
def test_mistakes_name_their_cause(gaps, keys, message):
    gaps = gaps.assign(name=[f"n{k}" for k in range(900)], empty=np.nan, huge=np.where(gaps.index, gaps.y, np.inf))
    with pytest.raises(InputError, match=message):
        Imputed(gaps.assign(job=["a", "b", "c", None] * 225), LINEAR, **keys)
