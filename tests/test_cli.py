import socket
import subprocess
import sys

import pandas as pd
import pytest
from running import BY_REGION, LINEAR, contents, manifest, run, svybayes, write_study, write_survey

from svybayes.data.simulated.demo import write_demo
from svybayes.data.sources import download


def modules_after(*arguments):
    script = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); import svybayes.cli as c; c.main()"
    ended = subprocess.run([sys.executable, "-P", "-c", script, *map(str, arguments)], capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    return set(ended.stdout.splitlines()[-1].split())


def test_help_imports_nothing_heavy():
    assert not modules_after("--help") & {"jax", "prefect", "pandas", "numpy"}


@pytest.mark.slow
def test_a_plain_run_imports_no_prefect_and_one_with_nothing_new_no_jax(tmp_path):
    command = ["run", write_study(tmp_path, [LINEAR]), "--out", tmp_path / "out", "--no-prefect"]
    modules = modules_after(*command)
    assert "jax" in modules
    assert "prefect" not in modules
    slow = {"jax", "scipy", "formulaic", "matplotlib", "fsspec"}
    assert not modules_after(*command) & slow  # its office files and its line of the history are new
    assert not modules_after(*command, "--if-changed") & {*slow, "docx", "duckdb"}


def test_check_counts_rows_and_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = write_study(tmp_path, [LINEAR | {"domain": "id < 1500"}, BY_REGION])
    before = contents(tmp_path)
    printed = " ".join(svybayes("check", study).split())
    assert "12 strata, 24 PSUs, 12 degrees of freedom" in printed
    assert "linear 500 100 (" in printed
    assert "3 fits ready to run" in printed
    assert contents(tmp_path) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("analyses", "options", "message"),
    [
        ([LINEAR | {"domain": "x > 0"}, {"name": "late", "formula": "y ~ regoin"}], [], "Did you mean 'region'?"),
        ([LINEAR | {"famly": "poisson"}], [], "Did you mean 'family'?"),
        ([LINEAR], ["--analysis", "linaer"], "Did you mean 'linear'?"),
        ([LINEAR], ["--draws", "0"], "draws"),
        ([LINEAR], ["--data-dir", "no-such-folder"], "no-such-folder is not a folder"),
        ([LINEAR], ["--runner", "dask"], "--address"),
    ],
)
def test_bad_input_exits_2_before_sampling_and_leaves_earlier_runs(tmp_path, analyses, options, message):
    out = tmp_path / "out"
    run(write_study(tmp_path, [LINEAR]), out)
    before = contents(out / "small")
    printed = run(write_study(tmp_path, analyses), out, *options, code=2)
    assert message in printed
    assert "Fitting" not in printed
    assert contents(out / "small") == before


def test_a_download_that_fails_exits_1_with_its_remedy(tmp_path, monkeypatch):
    monkeypatch.setattr(download, "PAUSES_SECONDS", ())
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        study = write_study(tmp_path, data={"files": [f"http://127.0.0.1:{refusing.getsockname()[1]}/survey.csv"]})
        assert "the download failed" in run(study, tmp_path / "out", code=1)


@pytest.mark.slow
def test_only_the_operator_can_let_a_study_import_a_module(tmp_path, monkeypatch):
    (tmp_path / "own_model.py").write_text("import pathlib; pathlib.Path(__file__).with_name('imported').touch()")
    monkeypatch.syspath_prepend(tmp_path)
    study = write_study(tmp_path, [LINEAR | {"model": "own_model:absent"}])
    assert "--allow-module" in svybayes("check", study, code=2)
    assert not (tmp_path / "imported").exists()
    allowed = svybayes("check", study, "--allow-module", "own_model", code=2)
    assert (tmp_path / "imported").exists()
    monkeypatch.setenv("SVYBAYES_ALLOW_MODULES", "another, own_model")
    assert svybayes("check", study, code=2) == allowed


def test_a_file_as_the_output_folder_is_bad_input(tmp_path):
    assert "--out" in run(write_study(tmp_path), tmp_path / "survey.csv" / "out", code=2)


@pytest.mark.slow
def test_the_demo_recovers_its_population_where_the_unweighted_fit_does_not(tmp_path):
    printed = svybayes("demo", "--out", tmp_path, "--no-prefect")
    latest = tmp_path / "simulated-demo" / "latest"
    assert "These data are simulated" in printed
    assert "These data are simulated" in (latest / "report.html").read_text()
    estimates = pd.read_parquet(latest / "estimates.parquet")
    estimates.index = [estimates["analysis"] + (" [" + estimates["subgroup"] + "]").fillna(""), estimates["parameter"]]
    truth = pd.Series(write_demo(tmp_path / "again").truth)
    estimates = estimates.loc[list(truth.index)].set_axis(truth.index)
    errors = (estimates["mean"] - truth) / estimates["se"]
    assert errors.drop("unweighted", level=0).abs().max(skipna=False) < 3
    assert errors["unweighted", "Intercept"] > 3
    assert sum(line.split()[-1:] in (["yes"], ["no"]) for line in printed.splitlines()) == len(truth)


@pytest.mark.slow
def test_runs_and_diff_tell_what_changed(tmp_path):
    out = tmp_path / "out"
    run(write_study(tmp_path), out)
    old = (out / "small" / "latest").resolve()
    assert "no complete run before it" in svybayes("diff", "small", "--out", out, code=2)
    write_survey(tmp_path, shift=1.0)
    run(write_study(tmp_path, [LINEAR], sampler={"seed": 5}), out)
    new = (out / "small" / "latest").resolve()

    listed = svybayes("runs", "--out", out)
    assert listed == svybayes("runs", out / "small") == svybayes("runs", "small", "--out", out)
    first, second = (line for line in listed.splitlines() if "complete" in line)
    assert old.name in first and "latest" not in first
    assert new.name in second and "latest" in second

    printed = svybayes("diff", old, new)
    assert printed == svybayes("diff", "small", "--out", out) == svybayes("diff", old.name, new.name, "--out", out)
    assert manifest(new)["inputs"][0]["sha256"][:12] in printed
    assert "sampler.seed: 1 -> 5" in printed
    assert "analyses.regional: removed" in printed
    intercept = next(line for line in printed.splitlines() if line.split()[:2] == ["linear", "Intercept"]).split()
    se = pd.read_parquet(old / "estimates.parquet")["se"][0]
    assert float(intercept[4]) == pytest.approx(1 / se, abs=0.15)
    assert "Estimates: no change" in svybayes("diff", new, new)


def test_runs_and_diff_say_when_there_is_nothing(tmp_path):
    assert "no runs" in svybayes("runs", "--out", tmp_path, code=2)
    assert "not a published run" in svybayes("diff", tmp_path, tmp_path, code=2)


def test_init_writes_a_study_and_never_overwrites_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_survey(tmp_path)
    svybayes("init", "survey.csv", "--name", "mine")
    assert "name: mine" in (tmp_path / "study.yaml").read_text()
    (tmp_path / "study.yaml").write_text("edited")
    assert "--output" in svybayes("init", "survey.csv", code=2)
    assert (tmp_path / "study.yaml").read_text() == "edited"
