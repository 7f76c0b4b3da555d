"""`impute` through `fit`, `describe` and the command: one road with supplied imputations, and what is published."""

import warnings

import numpy as np
import pandas as pd
import pytest
from imputing import DESIGN, blanked, people
from running import manifest, run, write_study
from running import svybayes as command
from scipy.special import expit

import svybayes
from svybayes.tasks.impute.comparisons import tipping_point

SAME = ["mean", "se", "lower", "upper", "df", "fmi"]
SAMPLER = {"chains": 2, "draws": 500}


@pytest.fixture(scope="module")
def gaps():
    whole, rng = people(900)
    whole = whole.assign(id=np.arange(900) + 100, sex=rng.choice(["f", "m"], 900), answered=rng.random(900) < 0.8)
    whole["t"] = 1.0 * (rng.random(900) < expit(whole.y / 2))
    return blanked(whole, rng, x=whole.y / 2 - 1.5, t=-1.5, sex=-2.5)


def described(frame, entries, design=DESIGN, **keys):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", svybayes.SurveyWarning)
        return svybayes.describe(frame, entries, design=design, **keys)


def as_supplied(frame, fitted):
    parts = [frame.assign(imp=k, **own.droplevel(0)) for k, own in fitted.completed.groupby(level=0)]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.slow
def test_a_fit_is_that_of_its_completed_data_when_those_are_supplied(gaps):
    keys = {"design": DESIGN, "sampler": SAMPLER, "contrasts": {"gap": "x - z"}}
    fitted = svybayes.fit(gaps.set_index("id", drop=False), "y ~ x + z", impute={"count": 4}, **keys)
    stack = as_supplied(gaps.set_index("id", drop=False), fitted)
    supplied = svybayes.fit(stack, "y ~ x + z", imputations={"column": "imp"}, **keys)
    pd.testing.assert_frame_equal(fitted.estimates[SAME], supplied.estimates[SAME])
    complete = svybayes.fit(gaps, "y ~ x + z", **keys).estimates
    pd.testing.assert_frame_equal(fitted.table("complete_cases")[["mean", "se", "n"]], complete[["mean", "se", "n"]])
    assert "Missing values of x were imputed 4 times" in fitted.results[0].methods
    assert "Imputed beside complete-case estimates" in fitted.summary().to_html()


RAKED = {"calibrate": {"method": "raking", "totals": pd.DataFrame({"sex": ["f", "m"], "total": [70e3, 75e3]})}}
ANSWERING = {"nonresponse": {"responded": "answered", "by": ["h"]}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("steps", "keys"),
    [
        ([], {"by": "sex", "domain": "x > -1"}),
        ([], {"breakdowns": ["sex", "answered"]}),
        ([ANSWERING], {"by": "sex"}),
        ([ANSWERING, RAKED], {}),
    ],
    ids=["subgroups", "book", "nonresponse", "raking"],
)
def test_so_is_a_description(gaps, steps, keys):
    entries, design = ["mean(x)", "total(t)", "share(sex)"][: 3 - bool(keys)], DESIGN | {"steps": steps}
    fitted = described(gaps, entries, design, impute={"variables": ["x", "t", "sex"], "count": 3}, **keys)
    supplied = described(as_supplied(gaps, fitted), entries, design, imputations={"column": "imp"}, **keys)
    pd.testing.assert_frame_equal(fitted.estimates[SAME], supplied.estimates[SAME])
    assert fitted.estimates["fmi"].gt(0).any()
    if steps:
        assert fitted.completed.loc[1]["x"][~gaps.answered].equals(gaps.x[~gaps.answered])
    if RAKED in steps:
        assert fitted.estimates["mean"].iloc[-1] == pytest.approx(75 / 145)


@pytest.mark.slow
def test_plausible_values_are_each_completed_once(gaps):
    rng = np.random.default_rng(1)
    frame = gaps.assign(**{f"pv{k}": gaps.y + 0.3 * rng.normal(size=900) for k in (1, 2, 3)})
    keys = {"by": "answered", "impute": {"auxiliary": ["z"]}}
    wide = described(frame, ["mean(x)", "mean(score)"], imputations={"variables": {"score": "pv[0-9]"}}, **keys)
    stack = pd.concat([frame.assign(imp=k, score=frame[f"pv{k}"]) for k in (1, 2, 3)], ignore_index=True)
    long = described(stack, ["mean(x)", "mean(score)"], imputations={"column": "imp"}, **keys)
    pd.testing.assert_frame_equal(wide.estimates[SAME], long.estimates[SAME])
    assert set(wide.estimates["imputations"]) == {3} and wide.estimates["n"].sum() == 1800
    with pytest.raises(svybayes.InputError, match="the data come with 3 imputations"):
        described(stack, "mean(x)", imputations={"column": "imp"}, impute={"count": 5})


@pytest.mark.slow
def test_the_count_follows_the_missing_information_and_the_monte_carlo_error_is_given(gaps):
    few = described(gaps, "mean(x)", impute={"auxiliary": ["y", "z"]})
    assert few.estimates["imputations"][0] == 20
    means = [np.average(own, weights=gaps.w) for _, own in few.completed["x"].groupby(level=0)]
    assert few.estimates["mc_error"][0] == pytest.approx(np.std(means, ddof=1) / np.sqrt(20))
    sparse = gaps.assign(z=gaps.z.where(gaps.index % 7 < 3))
    many, first = (described(sparse, "mean(z)", impute=keys) for keys in (True, {"count": 20}))
    needed = 1 + (first.estimates["fmi"][0] / 0.05) ** 2 / 2
    assert 20 < min(needed, 100) <= many.estimates["imputations"][0] < needed + 10
    assert many.completed.loc[:20].equals(first.completed)


@pytest.mark.slow
def test_shifts_move_the_imputed_values_by_the_stated_amounts(gaps):
    keys = {"auxiliary": ["y"], "count": 20, "sensitivity": {"x": [-0.5, 0.5], "t": [1e-9, 1]}}
    fitted = described(gaps, ["mean(x)", "mean(t)"], impute=keys, contrasts={"above": "`mean(x)` + 0.15"})
    table = fitted.table("imputation_sensitivity").set_index(["variable", "parameter", "shift"]).sort_index()
    share = {name: np.average(gaps[name].isna(), weights=gaps.w) for name in ("x", "t")}
    moved = table.loc["x", "mean(x)"]["mean"]
    np.testing.assert_allclose(moved - moved[0], share["x"] * moved.index, atol=1e-3)
    binary = table.loc["t", "mean(t)"]["mean"]
    assert binary[1e-9] == binary[0] == fitted.estimates["mean"][1]
    rows = gaps.t.isna()
    chance = fitted.completed["t"].groupby(level=1).mean()[rows]
    wanted = np.average(chance * np.e / (chance * np.e + 1 - chance) - chance, weights=gaps.w[rows])
    assert (binary[1] - binary[0]) / share["t"] == pytest.approx(wanted, abs=0.03)
    contrast = table.loc["x", "above"]
    assert (
        contrast["lower"].iloc[0] < 0 < contrast["lower"].iloc[-1] and table.loc["x", "mean(x)"]["tips_at"].isna().all()
    )
    assert np.interp(contrast["tips_at"].iloc[0], contrast.index, contrast["lower"]) == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
def test_a_conclusion_tips_at_the_nearest_crossing():
    shifts, lower = np.array([-2.0, -1, 0, 1]), np.array([-3.0, -1, 3, 5])
    assert tipping_point(shifts, lower, lower + 2, 0) == -0.75
    assert np.isnan(tipping_point(shifts, lower, lower + 2, -9))


@pytest.mark.slow
def test_complete_data_are_fitted_once_with_a_warning(gaps):
    with pytest.warns(svybayes.SurveyWarning, match="found no missing value"):
        fitted = svybayes.describe(gaps, "mean(y)", design=DESIGN, impute=True)
    pd.testing.assert_frame_equal(fitted.estimates, described(gaps, "mean(y)").estimates)


@pytest.mark.slow
def test_an_analysis_that_has_no_complete_case_is_still_imputed(gaps):
    split = gaps.assign(a=gaps.y.where(gaps.index % 3 > 0), b=gaps.z.where(gaps.index % 3 != 1))
    split["d"] = (gaps.y + gaps.z**2).where(gaps.index % 3 < 2)
    with pytest.warns(svybayes.SurveyWarning, match="no complete-case one.*no rows are left"):
        fitted = svybayes.fit(split, "d ~ a + b", design=DESIGN, sampler=SAMPLER, impute={"count": 2})
    assert (fitted.estimates["n"] == 900).all() and fitted.table("complete_cases")["mean"].isna().all()


@pytest.mark.slow
def test_a_run_publishes_reports_and_resumes_its_imputations(gaps, tmp_path):
    gaps.to_csv(tmp_path / "survey.csv", index=False)
    analyses = [
        {"name": "model", "formula": "y ~ x + high"},
        {"name": "book", "describe": ["mean(high)"], "breakdowns": ["sex"]},
    ]
    keys = {"derive": {"high": "x > 0"}, "sampler": SAMPLER, "labels": {"x": "Fibre"}}
    impute = {"count": 4, "auxiliary": ["Z"], "sensitivity": {"X": -1}}
    study, out = write_study(tmp_path, analyses, impute=impute, **keys), tmp_path / "out"
    assert "is valid" in command("check", study)
    assert "Imputing in 4 chains" in run(study, out)
    first = svybayes.load(out / "small" / "latest")
    completed, estimates = first.completed, first.estimates
    assert list(completed) == ["imputation", "id", "x", "sex", "high"] and len(completed) == 3600
    assert completed.notna().all().all() and (completed.high == (completed.x > 0)).all()
    assert first.analytic.x.isna().equals(gaps.x.isna())
    assert len(first.draws("book", "sex=f")) == 1000  # made again from the completed data, and checked against the run
    page = " ".join((first.path / "report.html").read_text(encoding="utf-8").split())
    for words in ("Patterns of missing", "Observed and imputed", "Convergence", "beside complete-case", "Tips at"):
        assert words in page
    assert f"{gaps.x.isna().mean():.1%}" in page and "imputed 4 times" in page and "Bartlett JW" in page
    said = " ".join(command("export", first.path, "--format", "csv", "--to", tmp_path / "file.csv").split())
    assert "The data hold imputations" in said and "has the gaps" not in said
    assert pd.read_csv(tmp_path / "file.csv").x.to_numpy() == pytest.approx(completed.x.to_numpy())

    kept = sorted(out.rglob("fits/*.npz"))
    kept[0].write_bytes(b"cut short")
    write_study(tmp_path, analyses, impute=impute, level=0.9, **keys)
    assert "Imputing in 1 chain on 1 local process" in run(study, out, "--runner", "process", "--workers", "1")
    again = svybayes.load(out / "small" / "latest")
    assert again.completed.equals(completed) and again.estimates["mean"].equals(estimates["mean"])
    assert manifest(again.path)["imputation"]["count"] == 4


@pytest.mark.slow
def test_a_papers_models_share_the_imputations_and_their_cut_points(gaps):
    steps = [{"keep": "answered", "label": "No answer"}, {"keep": "z > -2 AND t >= 0", "label": "Other"}]
    keys = {"design": DESIGN, "sampler": SAMPLER, "domain": steps, "subgroups": ["sex"]}
    keys |= {"exposure": {"variable": "x", "quantiles": 3}, "adjust_for": {"Crude": "1", "Adjusted": "z"}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", svybayes.SurveyWarning)
        fitted = svybayes.fit(gaps, "y ~ x", impute={"count": 2}, **keys)
        supplied = svybayes.fit(as_supplied(gaps, fitted), "y ~ x", imputations={"column": "imp"}, **keys)
    pd.testing.assert_frame_equal(fitted.associations, supplied.associations)
    assert fitted.associations["n"].max() == (gaps.answered & (gaps.z > -2)).sum()
    assert sum("beside complete-case" in table.title for table in fitted.summary().tables) == 1


@pytest.mark.slow
def test_an_effect_is_pooled_and_has_a_tipping_point(gaps):
    keys = {"design": DESIGN, "sampler": SAMPLER, "effect": {"treatment": "t", "method": "aipw", "propensity": "x + z"}}
    fitted = svybayes.fit(gaps, "y ~ t + x", impute={"count": 3, "sensitivity": {"t": 1}}, **keys)
    supplied = svybayes.fit(as_supplied(gaps, fitted), "y ~ t + x", imputations={"column": "imp"}, **keys)
    pd.testing.assert_frame_equal(fitted.estimates[SAME], supplied.estimates[SAME])
    shifted = fitted.table("imputation_sensitivity").set_index("parameter").loc["effect(t)"]
    assert list(shifted["null"]) == [0, 0] and shifted["mean"].nunique() == 2
    assert "beside complete-case" in fitted.summary().to_html()
