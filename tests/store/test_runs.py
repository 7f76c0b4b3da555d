"""What analysts get: the files, their descriptions, and the examples of docs/outputs.md."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from running import LINEAR, manifest, run, svybayes, write_study
from scipy.special import expit, logit

from svybayes import InputError, load
from svybayes.results import TABLES
from svybayes.store.parquet import FORMAT_VERSION

PAGE = (Path(__file__).parents[2] / "docs" / "outputs.md").read_text()

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A folder in which the demo has run."""
    folder = tmp_path_factory.mktemp("analyst")
    svybayes("demo", "--out", folder / "out", "--no-prefect")
    return folder


@pytest.fixture
def latest(home, monkeypatch):
    monkeypatch.chdir(home)
    return home / "out" / "simulated-demo" / "latest"


def examples(language):
    found = re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)
    assert found
    return found


def test_every_column_is_described_in_its_file_and_in_the_docs(latest):
    files = list(latest.resolve().rglob("*.parquet"))
    assert len(files) == 11
    for path in files:
        metadata = pq.read_metadata(path).metadata
        described = json.loads(metadata[b"columns"])
        assert json.loads(metadata[b"format_version"]) == FORMAT_VERSION
        for field in pq.read_schema(path):
            assert field.metadata[b"description"].decode() == described[field.name] != ""
            own = path.name == "analytic.parquet" or field.name == "SEQN" or field.name.startswith("replicate_")
            assert own or f"`{field.name}`" in PAGE
    assert [name for table in TABLES.values() for name in table.columns if f"`{name}`" not in PAGE] == []
    assert [key for key in manifest(latest) if f"`{key}`" not in PAGE] == []


def test_the_estimates_summarise_the_published_draws(latest):
    opened = load(latest.parent)
    for analysis in opened.analyses:
        draws = opened.draws(analysis).groupby(["subgroup", "parameter"], dropna=False, sort=False)
        rows = opened.estimates.query("analysis == @analysis")
        assert (draws.size() == 4000).all()
        # A model's `mean` is the value at its coefficients, which is the centre of its draws on the logit scale.
        shares = (rows["kind"] == "mean").to_numpy()
        linear = (rows["kind"] == "coefficient").to_numpy()
        np.testing.assert_allclose(draws["adjusted"].mean()[linear], rows["mean"][linear])
        assert (np.abs(draws["adjusted"].mean().to_numpy() - rows["mean"]) < 0.05 * rows["se"]).all()
        centres = [expit(logit(own).mean()) for (_, name), own in draws["adjusted"] if name == "mean"]
        np.testing.assert_allclose(centres, rows["mean"][shares], rtol=1e-3)
        np.testing.assert_allclose(draws["adjusted"].quantile(0.025), rows["lower"])
        np.testing.assert_allclose(draws["unadjusted"].std(), rows["sd_unadjusted"], rtol=1e-3)


def test_arviz_data_keeps_chains_and_subgroups_apart(latest):
    opened = load(latest)
    tree = opened.to_arviz("prevalence", "age=60+")
    draws = opened.draws("prevalence").query("subgroup == 'age=60+' and parameter == 'Intercept' and chain == 2")
    np.testing.assert_array_equal(tree["posterior"]["Intercept"].sel(chain=2), draws["adjusted"])
    np.testing.assert_array_equal(tree["unadjusted_posterior"]["Intercept"].sel(chain=2), draws["unadjusted"])
    with pytest.raises(InputError, match=r"Name the subgroup\. This run has: age=20-39"):
        opened.to_arviz("prevalence")
    with pytest.raises(InputError, match="Did you mean 'pressure'"):
        opened.draws("presure")


def test_the_replicate_weights_give_the_published_standard_errors(latest):
    opened = load(latest)
    weights, data, about = opened.replicate_weights, opened.analytic, opened.manifest["replicates"]
    assert weights["SEQN"].equals(data["SEQN"])
    assert json.loads(pq.read_metadata(latest / "replicate_weights.parquet").metadata[b"rscales"]) == about["rscales"]
    old = (data["RIDAGEYR"] >= 60) & data["high_sbp"].notna()
    each = weights.loc[old].drop(columns="SEQN").to_numpy()
    full, *replicates = data.loc[old, "high_sbp"].to_numpy(float) @ each / each.sum(axis=0)
    se = np.sqrt(about["scale"] * np.dot(about["rscales"], (np.array(replicates) - full) ** 2))
    row = opened.estimates.query("subgroup == 'age=60+' and kind == 'mean'").iloc[0]
    assert row["se"] == pytest.approx(se, rel=0.03)


def test_the_sql_and_python_examples_run(latest):
    import duckdb

    for example in examples("sql"):
        for statement in duckdb.extract_statements(example):
            assert duckdb.execute(statement).fetchall() or "ATTACH" in statement.query
    for example in examples("python"):
        exec(example, {})


def test_the_r_example_gives_our_standard_errors(latest):
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(survey); library(jsonlite)"]).returncode
    ):
        pytest.skip("R with survey and jsonlite is not installed")
    for example in examples("python"):
        exec(example, {})
    Path("example.R").write_text(examples("r")[0] + '\nwrite.csv(data.frame(se = SE(fit)), "se.csv")\n')
    subprocess.run(["Rscript", "example.R"], check=True)
    theirs = pd.read_csv("se.csv", index_col=0)["se"].rename({"(Intercept)": "Intercept"})
    ours = load(latest).estimates.query("analysis == 'hypertension'").set_index("parameter")["se"]
    np.testing.assert_allclose(ours[theirs.index], theirs, rtol=0.02)


def test_a_study_without_a_key_or_a_design_publishes_only_what_it_used(tmp_path):
    run(write_study(tmp_path, [LINEAR], data={"files": ["survey.csv"]}, design={}), tmp_path / "it's [b]*")
    opened = load(tmp_path / "it's [b]*" / "small")
    key = opened.manifest["key"]
    assert set(opened.analytic) == {*key, "x", "y"}
    assert not opened.analytic.duplicated(key).any()
    assert (opened.replicate_weights["full_weight"] == 1).all()


def test_a_newer_format_is_refused_by_name(tmp_path):
    study, latest = write_study(tmp_path, [LINEAR]), tmp_path / "small" / "latest"
    run(study, tmp_path)
    (latest / "manifest.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match="format version 99"):
        load(latest)
    assert "format version 99" in run(study, tmp_path, code=2)
    assert "format version 99" in svybayes("diff", latest, latest, code=2)
    assert "format version 99" in svybayes("runs", "--out", tmp_path)
