"""A fit and a run from Python."""

import time

import numpy as np
import pytest
from running import write_study, write_survey

import svybayes
from svybayes.reports.terminal import progress

DESIGN = {"weight": "w", "strata": "h", "psu": "c"}
LABELS = {"x": "Dose <mg>", "region": {"label": "Region", "levels": {"south": "South", "north": "North"}}}
MODEL = {"formula": "y ~ x + region"}


@pytest.mark.slow
def test_a_fit_and_a_run_answer_alike(tmp_path):
    study = write_study(tmp_path, [{"name": "fit", **MODEL}], labels=LABELS)
    run = svybayes.run(study, out=tmp_path / "out")
    fit = svybayes.fit(write_survey(tmp_path), design=DESIGN, labels=LABELS, **MODEL)
    rows = {"x": [0.0, 1.0], "region": ["north", "south"]}
    for one in (fit, run, svybayes.load(tmp_path / "out" / "small")):
        assert list(one.summary().to_frame().index[:5]) == ["Intercept", "Dose <mg>", "Region", "  South", "  North"]
        assert "Dose &lt;mg&gt;" in one._repr_html_()
        assert one.plot()._repr_svg_().count("Dose &lt;mg&gt;") == 1
        np.testing.assert_allclose(one.to_arviz()["posterior"]["x"].mean(), fit.draws["x"].mean(), rtol=0.01)
        np.testing.assert_allclose(one.predict(rows)["mean"], fit.predict(rows)["mean"], rtol=0.02)
        assert one.contrast("2 * x")["mean"].item() == pytest.approx(2 * fit.draws["x"].mean(), rel=0.01)


def test_a_contrast_between_subgroups_stands_beside_each_one_s_draws(tmp_path):
    gap = {"gap": "`mean(y)`['region=south'] - `mean(y)`['region=north']"}
    fit = svybayes.describe(write_survey(tmp_path), "mean(y)", by=["region"], design=DESIGN, contrasts=gap)
    south, north = (fit.draws.loc[f"region={name}"] for name in ("south", "north"))
    np.testing.assert_allclose(south["mean(y)"] - north["mean(y)"], north["gap"], atol=1e-9)
    fit.summary().to_excel(tmp_path / "t.xlsx")
    fit.summary().to_word(tmp_path / "t.docx")
    assert all(path.read_bytes().startswith(b"PK") for path in tmp_path.glob("t.*"))


@pytest.mark.slow
def test_a_subgroup_that_cannot_be_fitted_is_marked_and_makes_no_model_of_a_curve(tmp_path):
    survey = write_survey(tmp_path)
    survey = survey.assign(time=np.exp(survey.x), died=survey.c, region=survey.region.mask(survey.id == 1000, "west"))
    fit = svybayes.fit(survey, "Surv(time, died) ~ 1", family="cox", times=[1], by=["region"], design=DESIGN)
    (table,) = fit.summary().tables
    assert table.title.startswith("Kaplan-Meier")
    assert fit.summary().to_frame().loc["west"].item() == "– [a]"


def test_a_frame_that_was_read_brings_its_design(tmp_path):
    survey = write_survey(tmp_path)
    frame = svybayes.read(["y"], data_dir=tmp_path, files=["survey.csv"], design=DESIGN, derive={"twice": "2 * y"})
    row = svybayes.describe(frame, "mean(twice)").estimates.iloc[0]
    assert (row["mean"], row["df"]) == (pytest.approx(2 * np.average(survey.y, weights=survey.w)), 12)


def test_a_preset_works_from_python(shared):
    frame = svybayes.read(
        ["BMXBMI", "RIAGENDR"], data_dir=shared / "data", survey="nhanes", cycles="2015-2016", tables=["DEMO", "BMX"]
    )
    fit = svybayes.describe(frame, "mean(BMXBMI)", by=["RIAGENDR"])
    assert (fit.study.design.weight, fit.estimates["df"].iloc[0]) == ("WTMEC2YR", 15)
    assert list(fit.summary().to_frame().index) == ["Male", "Female", "p-value"]


@pytest.mark.parametrize("shown", [True, False])
def test_only_a_long_fit_that_is_watched_shows_its_progress(capsys, monkeypatch, shown):
    with progress.progress_bar(2, shown):
        pass
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    printed, deadline = "", time.monotonic() + (60 if shown else 0.1)
    with progress.progress_bar(2, shown) as done:
        done()
        while "1 of 2" not in printed and time.monotonic() < deadline:
            time.sleep(0.01)
            printed += capsys.readouterr().err
    assert ("1 of 2 done" in printed) == shown
