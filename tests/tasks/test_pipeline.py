"""Caching, failures, kills and races, through the command."""

import errno
import hashlib
import signal
import sys

import duckdb
import pandas as pd
import pytest
from running import (
    BY_REGION,
    COMMAND,
    LINEAR,
    Background,
    all_ended,
    contents,
    manifest,
    run,
    svybayes,
    write_study,
    write_survey,
)

from svybayes import SurveyWarning, load
from svybayes.study import Study, parse
from svybayes.tasks.fit import stage as fitting
from svybayes.tasks.fit.cache import FitCache
from svybayes.tasks.fit.runners import Runner
from svybayes.tasks.fit.stage import fit_all
from svybayes.tasks.pipeline.conductor import Conductor
from svybayes.tasks.plan.stage import plan_fits
from svybayes.tasks.publish import stage as publish

pytestmark = pytest.mark.slow


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def latest(out):
    return out / "small" / "latest"


def cached(folder):
    return [fit["cached"] for fit in manifest(folder)["fits"]]


def assert_whole(folder):
    files = manifest(folder)["files"]
    assert len(files) >= 7
    for name, record in files.items():
        assert hashlib.sha256((folder / name).read_bytes()).hexdigest() == record["sha256"]


def test_a_rerun_refits_only_what_changed(tmp_path, out, latest):
    study = write_study(tmp_path)
    run(study, out)
    first, before = latest.resolve(), contents(latest.resolve())
    assert cached(latest) == [False] * 3

    run(study, out)
    assert latest.resolve() != first
    assert cached(latest) == [True] * 3
    pd.testing.assert_frame_equal(load(latest).estimates, load(first).estimates)

    run(write_study(tmp_path, [LINEAR | {"priors": {"x": "normal(0, 1)"}}, BY_REGION]), out)
    assert cached(latest) == [False, True, True]
    run(study, out, "--force")
    assert cached(latest) == [False] * 3
    run(study, out, "--seed", "2")
    assert cached(latest) == [False] * 3
    assert manifest(latest)["study"]["sampler"]["seed"] == 2

    write_survey(tmp_path, shift=5)
    run(study, out)
    assert load(latest).estimates["mean"][0] - load(first).estimates["mean"][0] == pytest.approx(5, abs=0.05)
    assert contents(first) == before


def test_a_run_of_some_analyses_does_not_become_latest(tmp_path, out, latest):
    study = write_study(tmp_path)
    run(study, out)
    first = latest.resolve()
    printed = run(study, out, "--analysis", "linear", "--seed", "9")
    assert "left out regional" in printed
    assert latest.resolve() == first
    (partial,) = (out / "small" / "partial").iterdir()
    with pytest.warns(SurveyWarning, match="partial run"):
        assert load(partial).analyses == ["linear"]
    run(study, out, "--seed", "9", "--analysis", "regional", "--analysis", "linear")
    assert cached(latest) == [True, False, False]


def test_a_fit_that_does_not_converge_is_not_published(tmp_path, out, latest):
    study = write_study(tmp_path, [LINEAR])
    run(study, out)
    first = latest.resolve()
    assert "1 of 1 fits failed" in run(study, out, "--draws", "8", code=1)
    assert latest.resolve() == first
    (failed,) = (out / "small" / "failed").iterdir()
    assert pd.read_parquet(failed / "estimates.parquet").empty
    assert not list((failed / "draws").iterdir())
    assert "This run failed" in (failed / "report.html").read_text()
    assert "failed" in svybayes("runs", "--out", out)


def test_one_failure_does_not_lose_the_other_fits(tmp_path, out, latest, monkeypatch):
    study, fit_job = write_study(tmp_path), fitting.fit_job
    with monkeypatch.context() as patch:
        patch.setattr(fitting, "fit_job", lambda job: 1 / 0 if job.analysis == "linear" else fit_job(job))
        assert "linear: ZeroDivisionError" in run(study, out, code=1)
    assert not latest.exists()
    (failed,) = (out / "small" / "failed").iterdir()
    assert "Traceback" in manifest(failed)["fits"][0]["traceback"]
    assert set(pd.read_parquet(failed / "estimates.parquet")["analysis"]) == {"regional"}
    run(study, out)
    assert cached(latest) == [False, True, True]


def test_a_full_disk_leaves_latest_and_the_finished_fits(tmp_path, out, latest, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    study = write_study(tmp_path)
    run(study, out)
    first = latest.resolve()
    with monkeypatch.context() as patch:
        patch.setattr(publish, "write_reports", full)
        assert "Free some space" in run(study, out, "--seed", "2", code=1)
    assert list((out / "small").rglob("estimates.parquet")) == [first / "estimates.parquet"]
    assert latest.resolve() == first
    run(study, out, "--seed", "2")
    assert cached(latest) == [True] * 3


KILL_AT = """
import os, signal, sys
from svybayes.cli import main
event, ending, count = sys.argv.pop(1), sys.argv.pop(1), [int(sys.argv.pop(1))]
def watch(name, arguments):
    if name == event and any(str(argument).endswith(ending) for argument in arguments[:2]):
        count[0] -= 1
        if not count[0]:
            os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(watch)
main()
"""


@pytest.mark.parametrize(
    ("moment", "resumed"),
    [
        (("os.rename", ".zip", 2), [True, False, False]),  # storing the second fit
        (("open", "report.html", 1), [True] * 3),  # half of the run is written
        (("os.rename", "latest", 1), [True] * 3),  # all of it is, and the link is about to move
    ],
)
def test_after_kill_9_latest_is_the_last_good_run_and_the_next_resumes(tmp_path, out, latest, moment, resumed):
    study = write_study(tmp_path)
    run(study, out)
    first = latest.resolve()
    arguments = ["run", study, "--out", out, "--no-prefect", "--seed", "2"]
    with Background([sys.executable, "-P", "-c", KILL_AT, *moment, *arguments], tmp_path / "log") as doomed:
        doomed.finish(-signal.SIGKILL)
    assert latest.resolve() == first
    for folder in (out / "small").glob("[!.]*/"):
        assert_whole(folder)
    svybayes(*arguments)
    assert cached(latest) == resumed
    assert not [path for path in (out / "small" / ".staging").iterdir() if path.is_dir()]


def test_two_runs_at_once_both_finish_and_a_pool_gives_the_serial_draws(tmp_path, out, latest):
    command = [*COMMAND, "run", write_study(tmp_path), "--out", out, "--no-prefect", "--force"]
    with (
        Background([*command, "--runner", "serial"], tmp_path / "serial") as serial,
        Background([*command, "--workers", "2"], tmp_path / "pool") as pool,
    ):
        assert "in this process" in serial.finish()
        assert "on 2 local processes" in pool.finish()
    earlier, later = sorted((out / "small").glob("2*"))
    assert latest.resolve() == later
    for analysis in ("linear", "regional"):
        pd.testing.assert_frame_equal(load(earlier).draws(analysis), load(later).draws(analysis), check_exact=True)
    assert_whole(earlier)
    assert_whole(later)


def test_workers_end_when_their_run_is_killed(tmp_path, out, latest):
    command = [*COMMAND, "run", write_study(tmp_path), "--out", out, "--no-prefect", "--workers", "1"]
    with Background([*command, "--draws", "20000"], tmp_path / "log") as doomed:
        doomed.wait_for("[1/3]")
        children = doomed.kill()
    assert children
    assert all_ended(children)


def test_an_analyst_with_the_outputs_open_neither_blocks_a_run_nor_sees_it(tmp_path, out, latest):
    study = write_study(tmp_path, [LINEAR])
    run(study, out)
    opened = load(latest)
    with duckdb.connect() as connection, (latest / "estimates.parquet").open("rb") as file:
        connection.execute("FROM read_parquet(?)", [str(latest / "analytic.parquet")]).fetchone()
        write_survey(tmp_path, shift=5)
        run(study, out)
        assert pd.read_parquet(file)["mean"][0] == opened.estimates["mean"][0] < 2
    assert load(latest).estimates["mean"][0] > 5


def test_a_description_is_one_task_and_one_cache_entry(tmp_path, made_up):

    keys = {"name": "s", "data": {}, "analyses": [{"name": "a", "describe": "mean(y)", "by": "level"}]}
    plan, cache, steps = plan_fits(made_up, parse(Study, keys, "s"), ()), FitCache(tmp_path), []

    class Noting(Conductor):
        def _perform(self, name, work, inputs, transient):
            steps.append(name)
            return work()

    first, again = (dict(fit_all(plan, Noting(), Runner("serial").start, cache)) for _ in range(2))
    assert len(plan.jobs) > 1 and steps == ["fit a"] * 2 and len(list(tmp_path.iterdir())) == 1
    assert [one.cached for one in (*first.values(), *again.values())] == [False] * len(first) + [True] * len(first)
