"""One study file for many periods: parameters, backfills and the history."""

import json
import re
import shutil
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest
from running import run, svybayes, write_survey

from svybayes import InputError, SurveyWarning, history, load
from svybayes import run as run_study
from svybayes.data.sql.expressions import evaluate
from svybayes.data.text.study_file import read_template
from svybayes.study import Study
from svybayes.study.parameters import Template
from svybayes.study.section import Text, keys_under

STUDY = """
name: health-${year}
title: Health in ${year}
parameters: {year: 2024, place: north}
data: {files: [d${year}.csv]}
design: {weight: w, strata: h, psu: c}
analyses:
  - {name: mean, describe: [mean(y)], domain: region = ${place}}
"""


@pytest.fixture
def study(tmp_path):
    (path := tmp_path / "health.yaml").write_text(STUDY)
    return path


def deliver(folder, year):
    """Gives the weighted mean of the north."""
    (survey := write_survey(folder, year - 2020)).to_csv(folder / f"d{year}.csv", index=False)
    north = survey.query("region == 'north'")
    return np.average(north.y, weights=north.w)


def query(file, text):
    with duckdb.connect(file, read_only=True) as connection:
        return connection.execute(text).fetchall()


@pytest.mark.slow
def test_a_backfill_goes_past_a_failure_resumes_and_gives_each_period_its_latest(tmp_path, study):
    out, means = tmp_path / "out", {year: deliver(tmp_path, year) for year in (2024, 2022)}
    printed = run(study, out, "--set", "year=2024..2022", code=2)
    assert "1 of 3 periods failed" in printed and "d2023.csv" in printed
    done = load(out / "health-2022").path
    means[2023] = deliver(tmp_path, 2023)
    assert run(study, out, "--set", "year=2024..2022").count("no run was written") == 2
    assert load(out / "health-2022").path == done
    assert {year: load(out / f"health-{year}").estimates["mean"].item() for year in means} == pytest.approx(means)
    south = run_study(study, out=out, parameters={"place": "south"})
    assert (south.path.parent.name, south.summary().title) == ("health-2024-south", "Health in 2024")

    moved = shutil.move(out, tmp_path / "it's moved")
    found = history(moved).query("is_latest and place == 'north'")
    assert dict(zip(found.year, found["mean"], strict=True)) == pytest.approx(means)
    rows = query(moved / "history.duckdb", "SELECT year, mean FROM estimates WHERE is_latest AND place = 'north'")
    assert dict(rows) == pytest.approx(means)
    assert len(history(moved / "health-2023")) == len(query(moved / "health-2023.duckdb", "FROM estimates")) == 1
    ((tags,),) = query(moved / "history.duckdb", "SELECT tags FROM duckdb_databases() WHERE NOT internal")
    assert tags["storage_version"].startswith("v1.0")


@pytest.mark.slow
def test_an_old_or_damaged_history_is_written_again_without_the_damaged_runs(tmp_path, study):
    out = tmp_path / "out"
    for year in (2022, 2023, 2024):
        deliver(tmp_path, year)
    run(study, out, "--set", "year=2022..2024")
    (out / "history.duckdb").write_text("cut short")
    (out / "health-2023.duckdb").unlink()
    with duckdb.connect(out / "health-2023.duckdb") as connection:  # as the last release wrote it
        connection.execute(f"CREATE VIEW estimates AS FROM '{out}/health-2023/2*/estimates.parquet'")
        connection.execute("CREATE TABLE notes AS SELECT 'mine'")
    (out / "health-2022" / "latest" / "estimates.parquet").write_text("edited")
    (out / "health-2022.duckdb").unlink()
    printed = run(study, out, "--if-changed")
    assert printed.count("Warning") == 1 and "had tables of yours (notes)" in printed
    assert query(*out.glob("health-2023.kept-*.duckdb"), "FROM notes") == [("mine",)]
    assert query(out / "history.duckdb", "SELECT year FROM estimates ORDER BY 1") == [(2023,), (2024,)]
    assert query(out / "health-2023.duckdb", "SELECT year, is_latest FROM estimates") == [(2023, True)]
    with pytest.warns(SurveyWarning, match="damaged: health-2022/"):
        assert list(history(out).year) == [2023, 2024]
    with pytest.raises(InputError, match="no published runs"):
        history(tmp_path / "nowhere")


@pytest.mark.parametrize(
    ("given", "years"),
    [
        ("2019,2021..2023, 2019", ["2019", "2021", "2022", "2023"]),
        ("08..10", ["08", "09", "10"]),
        ("2023-11..2024-01", ["2023-11", "2023-12", "2024-01"]),
        ("2017-2018", ["2017-2018"]),
        (range(2023, 2025), ["2023", "2024"]),
        ("", ["2024"]),
    ],
)
def test_lists_and_ranges_are_written_out(study, given, years):
    assert [period["year"] for period in read_template(study).periods({"year": given})] == years


@pytest.mark.parametrize("domain", ["region = ${place}", "region = '${place}'", "region IN (${place}, 'none')"])
@pytest.mark.parametrize("value", ["O'Hara", "x' OR '1'='1", "region", "1 OR true", "a; b -- c"])
def test_a_value_is_one_constant_in_sql(tmp_path, domain, value):
    document = {"name": "s", "parameters": {"place": "north"}, "data": {}}
    document["analyses"] = [{"name": "a", "describe": ["mean(y)"], "domain": domain}]
    (path := tmp_path / "s.yaml").write_text(json.dumps(document))
    filled = read_template(path).filled({"place": value})
    assert list(evaluate(pd.DataFrame({"region": ["north", value]}), filled["analyses"][0]["domain"], "")) == [0, 1]
    assert filled["name"].replace("-", "").isalnum()


def test_a_value_is_one_constant_in_an_imputations_condition():
    template = Template(
        {"name": "s", "parameters": {"place": "north"}, "impute": {"where": {"y": "a = ${place}"}}}, "s"
    )
    assert template.filled()["impute"]["where"] == {"y": "a = 'north'"}
    assert template.filled({"place": "1 OR true"})["impute"]["where"] == {"y": "a = '1 OR true'"}


@pytest.mark.parametrize("key", ["outcome", "selection", "functionals", "offset"])
def test_a_value_adds_no_term_to_any_formula(key):
    template = Template({"name": "s", "parameters": {"term": "x"}, "analyses": [{key: "log(${term})"}]}, "s")
    assert template.filled()["analyses"] == [{key: "log(x)"}]
    with pytest.raises(InputError, match="cannot be"):
        template.filled({"term": "x + z"})


def test_a_users_own_name_for_a_column_does_not_change_how_a_value_is_put_in():
    document = {"name": "s", "parameters": {"file": "a"}, "analyses": [{"standardize": {"domain": "${file}"}}]}
    assert Template(document, "s").filled()["analyses"] == [{"standardize": {"domain": "a"}}]


def test_the_question_of_a_report_takes_any_value():
    template = Template({"name": "s", "parameters": {"year": "2023/24"}, "report": {"question": "In ${year}?"}}, "s")
    assert template.filled()["report"] == {"question": "In 2023/24?"}


def test_keys_of_one_name_hold_text_of_one_language():
    languages = {(key, part) for key, parts in keys_under(Study) for part in parts if isinstance(part, Text)}
    assert len(languages) == len(dict(languages)) > 20


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("year=../2024", "cannot be '../2024'"),
        ("year=/etc/x", "cannot be"),
        ("year=*", "cannot be"),
        ("yaer=2024", "Did you mean 'year'?"),
        ("year", "--set year=2023,2024"),
        ("year=1..5000", "shorter"),
        ("place=a,A", "would share the folder"),
    ],
)
def test_a_bad_value_is_refused_before_any_work(tmp_path, study, option, message):
    assert message in run(study, tmp_path / "out", "--set", option, code=2)
    assert not (tmp_path / "out").exists()


def test_check_takes_every_period(tmp_path, study):
    deliver(tmp_path, 2024)
    printed = svybayes("check", study, "--set", "year=2023,2024", code=2)
    assert "is valid" in printed and "year=2023, place=north: " in printed


@pytest.mark.slow
def test_the_production_guide_runs_as_written(tmp_path, monkeypatch):
    def block(language):
        return re.search(rf"```{language}\n(.*?)```", guide, re.DOTALL)[1]

    guide = (Path(__file__).parents[2] / "docs" / "guide-production.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    Path("health.yaml").write_text(block("yaml"))
    for year in (2022, 2023, 2024):
        survey = write_survey(tmp_path).rename(columns={"w": "weight", "h": "stratum", "c": "psu"})
        survey = survey.assign(sex=[1, 2] * 300, age=30, smoker=(survey.y > year - 2021) * 1)
        survey.to_csv(f"survey-{year}.csv", index=False)
    for line in block("sh").splitlines():
        svybayes(*line.split()[1:])
    exec(block("python"), made := {})
    assert made["trend"].shape == (3, 2)
    assert [row[2] for row in query("out/history.duckdb", block("sql"))] == list(made["trend"].to_numpy().ravel())
    survey.assign(sex=survey.sex.mask(survey.index < 40, 9)).to_csv("survey-2024.csv", index=False)
    assert re.search("Error: The data.*", svybayes("check", "health.yaml", code=1), re.DOTALL)[0] in guide
