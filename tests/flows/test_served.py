"""Schedules, triggers, workers and Dask, against a real Prefect server."""

import json
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from running import COMMAND, LINEAR, Background, manifest, run, svybayes, until, write_study, write_survey

from svybayes import load

pytestmark = pytest.mark.server
PREFECT = [sys.executable, "-P", "-m", "prefect"]


def test_an_api_trigger_runs_named_tasks_and_shows_its_results(served):
    flow_run = served.trigger("small", seed=4, draws=800)
    assert served.ending(flow_run)["type"] == "COMPLETED"
    latest = served.folder / "out" / "small" / "latest"
    assert manifest(latest)["prefect_flow_run"] == flow_run
    assert manifest(latest)["seeds"]["sampler"] == 4
    assert load(latest).draws("linear")["iteration"].max() == 799

    def completed():
        return {task["name"] for task in served.of_run("task_runs", flow_run) if task["state_type"] == "COMPLETED"}

    fits = {"fit linear", "fit regional [region=north]", "fit regional [region=south]"}
    until(lambda: completed() == {"read study", "ingest", "prepare", "combine", "publish"} | fits, "the task runs")
    artifacts = {artifact["type"]: artifact["data"] for artifact in served.of_run("artifacts", flow_run)}
    assert artifacts["progress"] == 100
    assert latest.resolve().name in artifacts["markdown"]
    assert "| Intercept |" in artifacts["markdown"] and "north" in artifacts["markdown"]
    assert "now latest" not in artifacts["markdown"].replace("\\`", "")
    assert served.api.get(f"/flow_runs/{flow_run}").json()["name"].startswith("small 2")
    link = f"{served.address}/reports/small/{latest.resolve().name}/report.html"
    assert link in str(artifacts)
    assert served.api.get(link).text == (latest / "report.html").read_text()
    assert served.api.get(link.replace("report.html", "analytic.parquet")).status_code == 404


@pytest.fixture
def hook():
    """A webhook on loopback, which keeps what it has `heard`."""

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self):
            server.heard.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Hook) as server:
        server.heard, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_a_block_hears_of_a_run_that_was_killed(served, hook):
    kind = served.api.get("/block_types/slug/custom-webhook").raise_for_status().json()["id"]
    schema = served.post("/block_schemas/filter", block_schemas={"block_type_id": {"any_": [kind]}})[0]["id"]
    data = {"name": "served", "url": hook.url, "json_data": {"subject": "{{subject}}", "body": "{{body}}"}}
    block = served.post("/block_documents/", name="served", data=data, block_schema_id=schema, block_type_id=kind)
    flow_run = served.trigger("killed")
    assert served.ending(flow_run)["type"] == "CRASHED"
    (message,) = until(lambda: [one for one in hook.heard if "killed" in one["subject"]], "the notification")
    served.api.delete(f"/block_documents/{block['id']}")
    assert "The run crashed" in message["body"]


def test_a_block_hears_of_changed_held_and_failed_runs_and_a_broken_one_loses_nothing(
    served, environment, hook, tmp_path
):
    script = """
import sys, pathlib, svybayes.flows, running
from prefect.blocks.notifications import CustomWebhookNotificationBlock as Hook
Hook(name="team", url=sys.argv[1], json_data={"subject": "{{subject}}", "body": "{{body}}"}).save("team")
options = ["--notify", "custom-webhook/absent,custom-webhook/team", "--report-url", "https://example.invalid/r/"]
study = running.write_study(pathlib.Path(), [running.LINEAR], expect={"largest_shift": 5})
for shift, code in ((0, 0), (0, 0), (3, 1), (None, 2)):
    pathlib.Path("survey.csv").unlink() if shift is None else running.write_survey(pathlib.Path(), shift)
    print(running.svybayes("run", study, *options, code=code))
"""
    paths = [str(Path(__file__).parents[1] / "support"), *filter(None, [environment.get("PYTHONPATH")])]
    environment = environment | {"PREFECT_API_URL": f"{served.address}/api", "PYTHONPATH": ":".join(paths)}
    command = [sys.executable, "-P", "-c", script, hook.url]
    with Background(command, tmp_path / "log", env=environment, cwd=tmp_path) as job:
        assert "through custom-webhook/absent was not sent" in job.finish()
    events = [message["subject"].removeprefix("svybayes: small ") for message in hook.heard]
    assert events == ["has new estimates", "is held back", "failed"]
    (held,) = (tmp_path / "out" / "small" / "held").iterdir()
    assert f"https://example.invalid/r/small/held/{held.name}/report.html" in hook.heard[1]["body"]


def test_a_cron_schedule_fires(served):
    deployment = served.deployment("timed")
    fired = {"deployment_id": {"any_": [deployment["id"]]}, "state": {"type": {"not_any_": ["SCHEDULED"]}}}
    flow_run = until(lambda: served.post("/flow_runs/filter", flow_runs=fired), "the schedule to fire")[0]
    served.api.post(f"/deployments/{deployment['id']}/pause_deployment").raise_for_status()
    assert deployment["schedules"][0]["schedule"]["timezone"] == "Europe/Paris"
    assert flow_run["auto_scheduled"]
    assert served.ending(flow_run["id"])["type"] == "COMPLETED"
    assert load(served.folder / "out" / "timed").analyses == ["linear"]


def test_triggers_that_arrive_together_each_make_one_run(served):
    """They race for SQLite's write lock. Their start is far ahead, so none of them runs."""
    path = f"/deployments/{served.deployment('small')['id']}/create_flow_run"
    state = {"type": "SCHEDULED", "state_details": {"scheduled_time": "2999-01-01T00:00:00Z"}}
    with ThreadPoolExecutor(8) as pool:
        made = set(pool.map(lambda _: served.post(path, state=state, tags=["race"])["id"], range(24)))
    assert len(made) == served.post("/flow_runs/count", flow_runs={"tags": {"all_": ["race"]}}) == 24


def test_the_form_has_seven_described_fields_and_none_of_the_operators(served):
    fields = served.deployment("small")["parameter_openapi_schema"]["properties"]
    assert set(fields) == {"study", "analyses", "seed", "draws", "force", "trial", "parameters"}
    assert fields["analyses"]["items"]["enum"] == ["linear", "regional"]
    assert all(field["description"] for field in fields.values())


def test_a_served_run_stays_in_the_operators_folders(served):
    outside = served.trigger("small", study=str(served.folder / "small.yaml"))
    stray = served.trigger("stray")
    assert "not one of the studies" in served.ending(outside)["message"]
    assert served.ending(stray)["type"] == "FAILED"
    assert "survey.csv" in served.ending(stray)["message"]
    assert not (served.folder / "out" / "stray").exists()

    def ingest():
        return [task for task in served.of_run("task_runs", stray) if task["state_type"] == "FAILED"]

    assert [(task["name"], task["run_count"]) for task in until(ingest, "the failed task")] == [("ingest", 1)]
    logs = until(lambda: served.post("/logs/filter", logs={"flow_run_id": {"any_": [outside, stray]}}), "the logs")
    assert not [log for log in logs if "Traceback" in log["message"]]


@pytest.mark.parametrize(
    "headers",
    [{"Origin": "https://example.org"}, {"Origin": "null"}, {"Origin": "http://127.0.0.1:1"}, {"Host": "example.org"}],
)
def test_another_web_origin_cannot_trigger_a_run(served, headers):
    path = f"/deployments/{served.deployment('small')['id']}/create_flow_run"
    assert served.api.post(path, json={}, headers=headers).status_code == 403
    assert served.api.post("/flow_runs/count", json={}, headers={"Origin": served.address}).status_code == 200


def test_deployment_yaml_runs_through_the_dockerfile_s_worker(served, environment, tmp_path):
    def prefect(*arguments, **options):
        return Background([*PREFECT, *arguments], tmp_path / "log", env=environment, cwd=tmp_path, **options)

    environment = environment | {"PREFECT_API_URL": f"{served.address}/api"}
    with prefect("work-pool", "create", "svybayes", "--type", "process") as created:
        created.finish()
    file = Path(__file__).parents[2] / "deployment.yaml"
    with prefect("--no-prompt", "deploy", "--prefect-file", file, "--all") as deployed:
        deployed.finish()
    assert served.deployment("scheduled")["schedules"][0]["schedule"]["cron"] == "0 6 * * *"
    assert not served.deployment("on-demand")["schedules"]
    served.api.post(f"/deployments/{served.deployment('scheduled')['id']}/pause_deployment").raise_for_status()

    write_study(tmp_path / "studies", [LINEAR], "study")
    write_survey(tmp_path / "data")
    image = file.with_name("Dockerfile").read_text()
    environment |= {
        name: f"{tmp_path}{path}" for name, path in re.findall(r"(SVYBAYES_\w+|PREFECT_HOME)=(/\S+)", image)
    }
    _, *command = json.loads(image.partition("\nCMD ")[2])
    flow_run = served.trigger("on-demand")
    with prefect(*command, "--run-once") as worker:
        assert served.ending(flow_run)["type"] == "COMPLETED", worker.output
    assert manifest(tmp_path / "out" / "study" / "latest")["prefect_flow_run"] == flow_run


def test_a_dask_cluster_of_two_workers_gives_the_serial_draws(served, environment, tmp_path):
    from distributed import Client, LocalCluster

    study = write_study(tmp_path)
    run(study, tmp_path / "serial")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        command = [*COMMAND, "run", study, "--out", tmp_path / "dask", "--runner", "dask"]
        command += ["--address", cluster.scheduler_address]
        with Background(
            command, tmp_path / "log", env=environment | {"PREFECT_API_URL": f"{served.address}/api"}
        ) as job:
            assert "temporary" not in job.finish()
        done = client.run(lambda dask_worker: dask_worker.state.executed_count).values()
    assert (len(done), sum(done)) == (2, 3)
    serial, dask = (load(tmp_path / name / "small") for name in ("serial", "dask"))
    assert served.ending(dask.manifest["prefect_flow_run"])["type"] == "COMPLETED"
    for analysis in serial.analyses:
        pd.testing.assert_frame_equal(serial.draws(analysis), dask.draws(analysis), check_exact=True)


def test_a_simulation_is_a_flow_and_a_pool_gives_the_serial_results(served, environment, tmp_path):
    command = [*COMMAND, "simulate", "DE1", "--replications", "30", "--out", tmp_path / "flow", "--workers", "2"]
    subprocess.run(command, env=environment | {"PREFECT_API_URL": f"{served.address}/api"}, check=True)
    svybayes("simulate", "DE1", "--replications", 30, "--out", tmp_path / "plain", "--no-prefect", "--runner", "serial")
    flow, plain = (tmp_path / way / "simulations" / "DE1" / "latest" for way in ("flow", "plain"))
    pd.testing.assert_frame_equal(*(pd.read_parquet(folder / "replications.parquet") for folder in (flow, plain)))
    flow_run = manifest(flow)["prefect_flow_run"]
    assert served.ending(flow_run)["type"] == "COMPLETED"
    assert any("Coverage" in str(artifact["data"]) for artifact in served.of_run("artifacts", flow_run))


@pytest.mark.slow
def test_a_served_run_reads_a_server_through_a_block_and_tells_no_secret(served, postgres_address):
    kind = served.api.get("/block_types/slug/secret").raise_for_status().json()["id"]
    schema = served.post("/block_schemas/filter", block_schemas={"block_type_id": {"any_": [kind]}})[0]["id"]
    data = {"value": postgres_address}
    served.post("/block_documents/", name="warehouse", data=data, block_schema_id=schema, block_type_id=kind)
    flow_run = served.trigger("queried")
    assert served.ending(flow_run)["type"] == "COMPLETED"
    assert load(served.folder / "out" / "queried").estimates["mean"].tolist() == [pytest.approx(50.5)]
    written = [path.read_bytes() for path in served.folder.rglob("*") if path.is_file()]
    assert not any(b"sesame" in content for content in [*written, str(served.of_run("logs", flow_run)).encode()])


@pytest.fixture
def caught(served):
    """A run that is waiting in the middle of a task, and a function that lets it go on."""
    for name in ("waiting", "open"):
        (served.folder / name).unlink(missing_ok=True)
    flow_run = served.post(f"/deployments/{served.deployment('gated')['id']}/create_flow_run", name="may-release")["id"]
    until((served.folder / "waiting").exists, "the run to reach the gate")
    yield flow_run, (served.folder / "open").touch
    (served.folder / "open").touch()


def logged(served, flow_run, words):
    return until(lambda: [one for one in served.log(flow_run) if words in one["message"]], repr(words))


def test_a_suspended_run_publishes_nothing_until_it_is_resumed_and_keeps_its_name(served, caught):
    flow_run, go_on = caught
    served.set_state(flow_run, "PAUSED", "Suspended", pause_reschedule=True)
    go_on()
    logged(served, flow_run, "Finished in state Suspended")
    assert not (served.folder / "out" / "gated" / "latest").exists()
    served.post(f"/flow_runs/{flow_run}/resume")
    assert served.ending(flow_run)["type"] == "COMPLETED"
    assert manifest(served.folder / "out" / "gated" / "latest")["prefect_flow_run"] == flow_run
    assert served.api.get(f"/flow_runs/{flow_run}").json()["name"] == "may-release"
    assert not [one for one in served.log(flow_run) if one["level"] > 30]


def test_a_cancelled_run_logs_no_crash(served, caught):
    flow_run, _ = caught
    served.set_state(flow_run, "CANCELLING")
    assert served.ending(flow_run)["type"] == "CANCELLED"
    logged(served, flow_run, "was cancelled")
    assert not [one for one in served.log(flow_run) if one["level"] > 30 or "rash" in one["message"]]


def test_a_command_s_run_waits_while_paused_and_ends_when_cancelled(served, environment, tmp_path):
    study = served.folder / "data" / "gated.yaml"
    (tmp_path / "gated.py").write_text((served.folder / "gated.py").read_text())
    paths = ":".join(filter(None, [environment.get("PYTHONPATH"), str(tmp_path)]))
    environment = environment | {"PREFECT_API_URL": f"{served.address}/api", "PYTHONPATH": paths}
    command = [*COMMAND, "run", study, "--out", tmp_path / "out", "--allow-module", "gated"]
    with Background(command, tmp_path / "log", env=environment) as job:
        until((tmp_path / "waiting").exists, "the run to reach the gate")
        running = served.post("/flow_runs/filter", flow_runs={"state": {"type": {"any_": ["RUNNING"]}}})
        (flow_run,) = (one["id"] for one in running if not one["deployment_id"])
        served.set_state(flow_run, "PAUSED")
        (tmp_path / "open").touch()
        job.wait_for("waits to be resumed")
        served.set_state(flow_run, "CANCELLING")
        assert "stopped from Prefect" in job.finish(1)
    assert served.ending(flow_run)["type"] == "CANCELLED"
    assert not (tmp_path / "out" / "gated" / "latest").exists()


def test_a_backfill_from_the_form_is_read_by_clicks(served, browser):
    for year in (2022, 2023):
        survey = write_survey(served.folder / "data" / str(year), year - 2022)
        survey = survey.assign(time=np.exp(survey.y / 4), died=1)
        survey.to_csv(served.folder / "data" / f"{year}.csv", index=False)
    page = browser.new_page()
    page.set_default_timeout(120_000)
    page.goto(f"{served.address}/v2/deployments/deployment/{served.deployment('yearly')['id']}/run")
    page.get_by_label("Run Name").first.fill("Spring backfill")
    page.locator("textarea").nth(1).fill("2022..2023")
    page.wait_for_timeout(1000)  # the form takes a value a moment after it is typed
    page.get_by_role("button", name="Submit").click()
    typed = {"name": {"any_": ["Spring backfill"]}}
    flow_run = until(lambda: served.post("/flow_runs/filter", flow_runs=typed), "the run")[0]["id"]
    assert served.ending(flow_run)["type"] == "COMPLETED"

    (artifact,) = (one for one in served.of_run("artifacts", flow_run) if one["key"] == "yearly-2023-results")
    page.goto(f"{served.address}/v2/artifacts/artifact/{artifact['id']}")
    ratio = np.exp(load(served.folder / "out" / "yearly-2023").estimates["mean"].iloc[0])
    assert "Hazard ratio" in page.locator("table").first.inner_text()
    assert re.search(rf"x\s+{ratio:.2f} \(.*<0.001", page.locator("table").first.inner_text())
    page.goto(page.get_by_role("link", name="Open the report").get_attribute("href"))
    with page.expect_download() as download:
        page.get_by_role("link", name="Excel").click()
    assert download.value.suggested_filename == "tables.xlsx"
    for link in ("All runs of this study", "All studies", "yearly-2022", "Open the latest report", "Parquet doc"):
        page.get_by_role("link", name=link).click()
    assert page.locator("h1").inner_text() == "The Parquet files of yearly-2022"
    page.close()

    (served.folder / "data" / "2022.csv").unlink()
    failed = served.trigger("yearly", parameters={"year": 2022})
    assert served.ending(failed)["type"] == "FAILED"
    link = f"[Open the last good report](<{served.address}/reports/yearly-2022/latest/report.html>)"
    assert link in str(served.of_run("artifacts", failed))


def test_the_server_shows_only_the_served_studies_and_follows_a_promotion(served, tmp_path):
    out, reports = served.folder / "out", f"{served.address}/reports"
    run(write_study(tmp_path, [LINEAR], "private"), out)
    run(served.folder / "data" / "small.yaml", out, "--trial")
    (trial,) = (out / "small" / "trial").iterdir()
    svybayes("promote", trial)
    (out / "small" / trial.name / "notes.docx").write_text("mine")
    assert "private" not in (index := served.api.get(f"{reports}/index.html").text) and "small" in index
    for path in ("private/index.html", "private/latest/report.html", f"small/{trial.name}/notes.docx", "a" * 999):
        assert served.api.get(f"{reports}/{path}", follow_redirects=True).status_code == 404
    moved = served.api.get(f"{reports}/small/trial/{trial.name}/report.html", follow_redirects=True)
    assert "promoted" in moved.text and moved.url.path == f"/reports/small/{trial.name}/report.html"
