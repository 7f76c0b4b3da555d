"""The servers that `run` and `serve` start and stop."""

import json
import re
import signal
import socket
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import httpx
import pandas as pd
import pytest
from running import COMMAND, LINEAR, Background, all_ended, run, until, write_study

from svybayes import load

pytestmark = pytest.mark.server


def recorded(environment, query, *values):
    with closing(sqlite3.connect(Path(environment["PREFECT_HOME"]) / "prefect.db")) as database:
        return [value for (value,) in database.execute(query, values)]


def test_a_temporary_server_records_the_flow_and_changes_no_number(tmp_path, environment):
    study = write_study(tmp_path)
    run(study, tmp_path / "plain")
    with Background([*COMMAND, "run", study, "--out", tmp_path / "flow"], tmp_path / "log", env=environment) as job:
        job.wait_for("Data:")
        children = job.children()
        job.finish()
    assert children
    assert not any(child.is_running() for child in children)
    plain, flow = (load(tmp_path / name / "small") for name in ("plain", "flow"))
    pd.testing.assert_frame_equal(plain.estimates, flow.estimates, check_exact=True)
    key = flow.manifest["prefect_flow_run"]
    assert recorded(environment, "SELECT state_type FROM flow_run WHERE id = ?", key) == ["COMPLETED"]
    assert recorded(environment, "SELECT state_type FROM task_run WHERE flow_run_id = ?", key) == ["COMPLETED"] * 8
    own_tasks = "FROM task_run WHERE flow_run_id = ? ORDER BY id"
    names, ids, inputs = (recorded(environment, f"SELECT {c} {own_tasks}", key) for c in ("name", "id", "task_inputs"))
    step = {own: name.split()[0] for own, name in zip(ids, names, strict=True)}
    edges = [
        (step[one["id"]], step[own])
        for own, given in zip(ids, inputs, strict=True)
        for one in json.loads(given)["after"]
    ]
    fits = [("prepare", "fit"), ("fit", "combine")] * 3
    assert sorted(edges) == sorted([("read", "ingest"), ("ingest", "prepare"), *fits, ("combine", "publish")])


def test_bad_input_exits_2_through_prefect_and_a_killed_run_takes_its_server_along(tmp_path, environment):
    command = [*COMMAND, "run", write_study(tmp_path, [{"name": "a", "formula": "y ~ regoin"}]), "--out", tmp_path]
    with (
        Background(command, tmp_path / "bad", env=environment) as bad,
        Background(command, tmp_path / "killed", env=environment) as killed,
    ):
        assert until(killed.children, "the server's process")
        assert all_ended(killed.kill())
        assert "Did you mean 'region'?" in bad.finish(2)


def test_only_a_transient_error_is_retried_and_a_last_burst_of_tasks_is_recorded(tmp_path, environment):
    script = """
from prefect import flow
from svybayes.data.sources.download import TransientError
from svybayes.flows import prefect_tasks
from svybayes.flows import server
prefect_tasks.RETRY_DELAYS[:] = [0.01, 0.01]
errors = [ValueError("for good"), TransientError("busy")]
def work():
    raise errors.pop()
@flow
def trial():
    try:
        prefect_tasks.PrefectConductor().step("fit {x}", work, transient=(TransientError,))
    except ValueError as error:
        print("ended with", error)
    list(prefect_tasks.PrefectConductor().steps([("burst", int)] * 60))
with server.connected(print):
    trial()
"""
    with Background(
        [sys.executable, "-P", "-c", "import svybayes.flows" + script], tmp_path / "log", env=environment
    ) as job:
        assert "ended with for good" in job.finish()
    assert recorded(environment, "SELECT state_type FROM task_run WHERE name = 'burst'") == ["COMPLETED"] * 60


def test_serve_honours_a_password_and_stops_cleanly_on_a_signal(tmp_path, environment):
    study = write_study(tmp_path, [LINEAR], "guarded", schedule="0 0 1 1 *")
    command = [*COMMAND, "serve", study, "--port", "0", "--out", tmp_path / "out"]
    with Background(command, tmp_path / "log", env=environment | {"PREFECT_SERVER_API_AUTH_STRING": "a:b"}) as server:
        server.wait_for("Prefect UI")
        url = re.search(r"Prefect UI: (http://127\.0\.0\.1:\d+)", server.output)[1]
        url += "/api/deployments/name/survey-analysis/guarded"
        assert httpx.get(url, trust_env=False, timeout=120).status_code == 401
        assert httpx.get(url, trust_env=False, timeout=120, auth=("a", "b")).status_code == 200
        report = url.partition("/api")[0] + "/reports/guarded/latest/report.html"
        answers = [httpx.get(report, trust_env=False, timeout=120, auth=auth) for auth in (None, ("a", "b"))]
        assert [answer.status_code for answer in answers] == [401, 404]
        children = server.children()
        server.process.send_signal(signal.SIGTERM)
        assert "Stopped" in server.finish()
    assert all_ended(children)


@pytest.mark.parametrize(
    ("study", "options", "message"),
    [
        ({}, ["--host", "0.0.0.0"], "PREFECT_SERVER_API_AUTH_STRING"),
        ({}, [], "Choose another --port"),
        ({"schedule": "daily"}, [], "not a cron expression"),
        ({"schedule": {"cron": "0 6 * * *", "timezone": "Paris"}}, [], "not a time zone"),
    ],
)
def test_serve_refuses_bad_input(tmp_path, environment, study, options, message):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        command = [*COMMAND, "serve", write_study(tmp_path, **study), "--port", taken.getsockname()[1], *options]
        with Background(command, tmp_path / "log", env=environment, cwd=tmp_path) as server:
            assert message in server.finish(2)


def test_a_server_that_does_not_answer_is_named(tmp_path, environment):
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{refusing.getsockname()[1]}/api"
        command = [*COMMAND, "run", write_study(tmp_path), "--out", tmp_path]
        with Background(command, tmp_path / "log", env=environment | {"PREFECT_API_URL": url}) as job:
            assert f"PREFECT_API_URL is {url}" in job.finish(1)
