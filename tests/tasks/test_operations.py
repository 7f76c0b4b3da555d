"""Runs that are left alone: review, trials, promotion, retention and limits."""

import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import duckdb
import pandas as pd
import pytest
from running import BY_REGION, LINEAR, contents, run, svybayes, write_study, write_survey

from svybayes import SurveyWarning, load
from svybayes.store.atomic import RunFolder
from svybayes.store.retention import bound_caches, remove_old_runs
from svybayes.tasks.fit import stage as fitting


@pytest.fixture
def out(tmp_path):
    return tmp_path / "it's [out]"


@pytest.fixture
def latest(out):
    return out / "small" / "latest"


@pytest.mark.slow
def test_a_jump_is_warned_of_once_and_a_new_seed_is_no_jump(tmp_path, out, latest):
    study = write_study(tmp_path, [LINEAR])
    run(study, out)
    assert "Warning" not in run(study, out, "--seed", "2")
    before = load(latest).estimates.iloc[0]
    write_survey(tmp_path, shift=2)
    printed = run(study, out)
    (warning,) = load(latest).warnings
    assert warning in printed and warning in (latest / "report.html").read_text()
    assert warning.startswith("linear: Intercept moved")
    assert float(warning.split()[-3]) == pytest.approx(2 / before["se"], rel=0.02)
    (moved,) = (one for one in load(latest).manifest["findings"] if one["severity"] == "warning")
    assert (moved["code"], moved["subject"], moved["values"]["analysis"]) == ("estimate-moved", ["Intercept"], "linear")
    run(study, out)
    assert not load(latest).warnings
    assert [one["code"] for one in load(latest).manifest["findings"]] == ["weight-chosen"]
    assert "moved" not in (latest / "report.html").read_text()


@pytest.mark.slow
def test_jumps_in_rows_and_weight_and_a_lost_subgroup_are_warned_of(tmp_path, out):
    study = write_study(tmp_path, [BY_REGION])
    run(study, out)
    survey = write_survey(tmp_path)
    survey.assign(w=3 * survey.w).query("region == 'north'").to_csv(tmp_path / "survey.csv", index=False)
    printed = run(study, out)
    assert "The number of rows went from 600 to 300 (-50%)" in printed
    assert "The weight total went from" in printed
    assert "this one lacks: Intercept [region=south]" in printed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("expect", "message"),
    [
        ({"rows": [700, 800]}, "The number of rows is 600, and the study expects 700 to 800"),
        ({"weight_total": {"max": 10}}, "expects at most 10"),
        ({"variables": {"unused": [2, 3]}}, "unused runs from 1 to 1"),
        ({"estimates": [{"analysis": "linear", "parameter": "x", "max": 1}]}, "linear: x is 2."),
        ({"estimates": [{"analysis": "linear", "parameter": "intercept", "max": 1}]}, "Did you mean 'Intercept'?"),
    ],
)
def test_a_broken_expectation_holds_a_run_back(tmp_path, out, latest, expect, message):
    assert message in run(write_study(tmp_path, [LINEAR], expect=expect), out, code=1)
    assert not latest.exists()


@pytest.mark.slow
def test_a_held_run_is_promoted_and_an_earlier_one_is_gone_back_to(tmp_path, out, latest):
    study = write_study(tmp_path, [LINEAR], expect={"largest_shift": 5, "rows": 600, "variables": {"x": [-9, 9]}})
    run(study, out)
    first = latest.resolve()
    write_survey(tmp_path, shift=2)
    for _ in range(2):
        assert "svybayes promote" in run(study, out, "--if-changed", code=1)
    (held,) = (out / "small" / "held").iterdir()
    assert latest.resolve() == first
    assert "Held back" in (held / "report.html").read_text()
    with pytest.warns(SurveyWarning, match="held run"):
        estimates = load(held).estimates

    svybayes("promote", held.name, "--out", out)
    assert latest.resolve().name == held.name and load(held).path == latest.resolve()
    pd.testing.assert_frame_equal(load(latest).estimates, estimates)
    assert "Held back" not in (latest / "report.html").read_text()
    run(study, out)
    svybayes("promote", first)
    assert latest.resolve() == first
    assert "latest already" in svybayes("promote", "small", "--out", out, code=2)


@pytest.mark.slow
def test_results_that_were_promoted_are_not_held_again(tmp_path, out, latest):
    study = write_study(tmp_path, [LINEAR], expect={"rows": 1})
    run(study, out, code=1)
    svybayes("promote", *(out / "small" / "held").iterdir())
    assert "study expects 1." in run(study, out)


@pytest.mark.slow
def test_a_trial_leaves_latest_and_fewer_draws_are_warned_of(tmp_path, out, latest):
    study = write_study(tmp_path, [LINEAR], sampler={"draws": 2000})
    assert "Trial run" in run(study, out, "--trial", "--draws", "1000")
    assert not latest.exists()
    assert "fewer than its study's 2,000. To try" in run(study, out, "--draws", "1000")
    assert "trial" in svybayes("runs", "--out", out)


@pytest.mark.slow
def test_a_partial_or_edited_run_is_not_promoted(tmp_path, out):
    study = write_study(tmp_path)
    run(study, out, "--analysis", "linear")
    assert "every analysis" in svybayes("promote", *(out / "small" / "partial").iterdir(), code=2)
    run(study, out, "--trial")
    (trial,) = (out / "small" / "trial").iterdir()
    (trial / "estimates.parquet").write_text("edited")
    assert "changed or lost" in svybayes("promote", trial, code=2)


@pytest.mark.slow
def test_nothing_new_gives_the_same_files_unless_they_were_edited(tmp_path, out, latest):
    study = write_study(tmp_path, [LINEAR])
    run(study, out)
    first, before = latest.resolve(), contents(latest.resolve())
    assert "no run was written" in run(study, out, "--if-changed")
    assert latest.resolve() == first
    assert "nothing is new" in run(study, out)
    after, stamped = contents(latest.resolve()), {"manifest.json", "report.html", "tables.docx", "tables.xlsx"}
    assert {name.name for name in before if before[name] != after[name]} == stamped
    assert latest.resolve().name in after[Path("report.html")].decode()
    (latest / "curves.parquet").write_text("edited")
    assert "nothing is new" not in run(study, out, "--if-changed")
    assert (latest / "curves.parquet").read_bytes() == before[Path("curves.parquet")]
    write_survey(tmp_path, shift=0.01)
    assert "now `latest`" in run(study, out, "--if-changed")


@pytest.mark.slow
def test_the_view_has_every_published_run(tmp_path, out, latest):
    study = write_study(tmp_path, [LINEAR])
    for shift in (0, 1):
        write_survey(tmp_path, shift)
        run(study, out)
    run(study, out, "--trial")
    with duckdb.connect(out / "small.duckdb", read_only=True) as connection:
        query = "SELECT run_id, is_latest, mean FROM estimates WHERE parameter = 'Intercept' ORDER BY started"
        old, new = connection.execute(query).fetchall()
        assert (old[1], new[:2]) == (False, (latest.resolve().name, True))
        assert new[2] - old[2] == pytest.approx(1, abs=0.02)
        run(study, out, "--keep-runs", "1")
    with duckdb.connect(out / "small.duckdb", read_only=True) as connection:
        assert [row[:2] for row in connection.execute(query).fetchall()] == [(latest.resolve().name, True)]


@pytest.mark.parametrize(("count", "days", "kept"), [(1, None, "0349"), (None, 30, "09"), (3, 30, "023459")])
def test_retention_keeps_latest_and_counts_each_kind_apart(tmp_path, count, days, kept):
    for digit, section in {"0": "", "1": "", "2": "", "3": "", "4": "failed", "5": "trial", "9": "trial"}.items():
        folder = RunFolder(tmp_path, f"2{digit if digit == '9' else 0}0{digit}0101T000000.000Z-000{digit}")
        with folder.writing(section) as path:
            (path / "manifest.json").write_text("{}")
        if digit == "0":
            folder.make_latest()
    remove_old_runs(tmp_path, count, days)
    left = {path.parent.name[-1] for path in tmp_path.rglob("manifest.json")}
    assert left == set(kept) | ({"1"} if count == 3 else set())


def test_the_cache_loses_what_was_used_longest_ago_and_nothing_else(tmp_path):
    download, mine = f"downloads/{32 * 'a'}/", ["mine.txt", "downloads/thesis.pdf", "jax/notes", "executables/tool"]
    ours = [download + 64 * "0", f"jax/jit_f-{64 * '1'}-cache", f"executables/{64 * '2'}", download + 64 * "3"]
    for name, hours in zip([*mine, *ours], (99, 99, 99, 99, 50, 40, 30, 0), strict=True):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(bytes(100))
        os.utime(path, (time.time() - 3600 * hours,) * 2)
    bound_caches(tmp_path, 250)
    assert set(map(str, contents(tmp_path))) == {*mine, *ours[2:]}


@pytest.mark.slow
def test_a_run_stops_at_its_time_limit(tmp_path, out, latest):
    study = write_study(tmp_path, [{"name": "long", "formula": "y ~ x + (1 | h)"}], sampler={"draws": 100_000})
    assert "time limit of 2 s" in run(study, out, "--time-limit", "2s", code=1)
    assert not latest.exists()


@pytest.mark.slow
def test_an_interrupt_ends_the_command_while_native_code_has_the_main_thread():
    script = (
        "import hashlib; from svybayes.tasks.pipeline.interrupt import prompt_interrupt\n"
        "with prompt_interrupt(): print(flush=True); hashlib.pbkdf2_hmac('sha512', b'', b'', 2**31 - 1)"
    )
    command = ["env", "--default-signal=INT", sys.executable, "-P", "-c", script]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        time.sleep(0.3)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130


def test_a_folder_without_links_is_refused_before_any_fit(tmp_path, out, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(Path, "symlink_to", refuse)
    monkeypatch.setattr(fitting, "fit_job", lambda job: pytest.fail("a fit began"))
    assert "cannot hold a symbolic link" in run(write_study(tmp_path), out, code=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--out", "s3://key:hunter2@bucket/runs"], "--copy-to"),
        (["--copy-to", "nosuch://key:hunter2@bucket"], "no kind of storage"),
        (["--time-limit", "soon"], "45m"),
        (["--keep-runs", "0"], "above 0"),
        (["--notify", "https://example.invalid/hunter2"], "type/name"),
        (["--notify", "slack-webhook/team"], "--no-prefect"),
    ],
)
def test_bad_settings_are_refused_before_any_work(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    printed = svybayes("run", write_study(tmp_path), "--no-prefect", *options, code=2)
    assert message in printed and "hunter2" not in printed
    assert sorted(path.name for path in tmp_path.iterdir()) == ["small.yaml", "survey.csv"]


def test_a_study_cannot_set_what_is_the_operators(tmp_path, out):
    assert "unknown key 'copy_to'" in run(write_study(tmp_path, copy_to="memory://runs"), out, code=2)


@pytest.mark.slow
def test_check_lists_every_mistake_and_none_that_follows_from_another(tmp_path):
    analyses = [
        {"name": "a", "formula": "y ~ xx + regoin"},
        {"name": "b", "formula": "y ~ x", "famly": "poisson"},
        {"name": "c", "formula": "y ~ double"},
        {"name": "d", "formula": "y ~ x", "domain": "x > 99"},
        {"name": "e", "formula": "y ~ x", "family": "bernoulli"},
        LINEAR,
    ]
    more = {"derive": {"double": "2 * nothing", "fine": "x"}, "sampler": {"draws": 0}}
    printed = svybayes("check", write_study(tmp_path, analyses, **more), code=2)
    for part in ("'xx'", "'regoin'", "'famly'", "'nothing'", "x > 99", "analysis 'e'", "sampler.draws"):
        assert part in printed
    assert "has 7 mistakes" in printed


def test_check_lists_missing_files_and_design_columns(tmp_path):
    study = write_study(tmp_path, data={"files": ["one.csv", "two.csv"]})
    assert "has 2 mistakes" in svybayes("check", study, code=2)
    study = write_study(tmp_path, design={"weight": "ww", "strata": "hh", "psu": "c"})
    printed = svybayes("check", study, code=2)
    assert "has 2 mistakes" in printed and "'ww'" in printed and "'hh'" in printed
