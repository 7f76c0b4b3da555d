"""One `svybayes serve` for all the tests that need a running Prefect server."""

import os
import re
import socket
from dataclasses import dataclass
from pathlib import Path

import httpx
import pytest
from running import COMMAND, LINEAR, Background, until, write_study

SURVIVAL = {"name": "survival", "formula": "Surv(time, died) ~ x", "family": "cox"}
# A user's model whose import waits until the test opens the gate, so that a run can be caught in the middle.
GATED = """
import pathlib, time
here = pathlib.Path(__file__).parent
(here / "waiting").touch()
while not (here / "open").exists():
    time.sleep(0.05)
from svybayes import Parameter

class model:
    def parameters(self, terms):
        return {"b": Parameter(labels=terms)}

    def log_likelihood(self, parameters, y, x):
        return -0.5 * (y - x @ parameters["b"]) ** 2

    def log_prior(self, parameters):
        return -0.005 * (parameters["b"] ** 2).sum()
"""


@pytest.fixture(scope="session")
def environment(tmp_path_factory):
    """A private Prefect home, and a proxy that refuses, so that nothing which Prefect looks up leaves the machine."""
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        proxy = f"http://127.0.0.1:{refusing.getsockname()[1]}"
        proxies = dict.fromkeys(("http_proxy", "https_proxy", "all_proxy"), proxy) | {"no_proxy": "127.0.0.1,localhost"}
        yield (
            {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
            | proxies
            | {name.upper(): value for name, value in proxies.items()}
            | {"PREFECT_HOME": str(tmp_path_factory.mktemp("prefect-home"))}
            | {"DO_NOT_TRACK": "1", "PREFECT_SERVER_ANALYTICS_ENABLED": "false"}
        )


@dataclass
class Served:
    folder: Path
    address: str
    api: httpx.Client

    def post(self, path, **body):
        return self.api.post(path, json=body).raise_for_status().json()

    def deployment(self, name):
        return self.api.get(f"/deployments/name/survey-analysis/{name}").raise_for_status().json()

    def trigger(self, name, **parameters):
        return self.post(f"/deployments/{self.deployment(name)['id']}/create_flow_run", parameters=parameters)["id"]

    def ending(self, flow_run):
        def ended():
            state = self.api.get(f"/flow_runs/{flow_run}").json()["state"]
            return state["type"] in ("COMPLETED", "FAILED", "CRASHED", "CANCELLED") and state

        return until(ended, "the flow run to end")

    def set_state(self, flow_run, kind, name=None, **details):
        state = {"type": kind, "name": name, "state_details": details}
        assert self.post(f"/flow_runs/{flow_run}/set_state", state=state)["status"] == "ACCEPT"

    def log(self, flow_run):
        return self.post("/logs/filter", logs={"flow_run_id": {"any_": [flow_run]}})

    def of_run(self, kind, flow_run):
        return self.post(f"/{kind}/filter", flow_runs={"id": {"any_": [flow_run]}})


@pytest.fixture(scope="module")
def served(tmp_path_factory, environment):
    folder = tmp_path_factory.mktemp("served")
    queried = {"files": [{"connection": "secret/warehouse", "query": "SELECT generate_series(1, 100) AS y"}]}
    studies = [
        write_study(folder / "data"),
        write_study(folder / "data", [LINEAR], "timed", schedule={"cron": "* * * * *", "timezone": "Europe/Paris"}),
        write_study(folder / "data", [LINEAR | {"model": "dying:model"}], "killed"),
        write_study(folder / "data", [LINEAR], "stray", data={"files": ["../survey.csv"]}),
        write_study(folder / "data", [{"name": "a", "describe": ["mean(y)"]}], "queried", data=queried, design={}),
        write_study(folder / "data", [LINEAR | {"model": "gated:model"}], "gated"),
        write_study(folder / "data", [SURVIVAL], "yearly", parameters={"year": 2024}, data={"files": ["${year}.csv"]}),
    ]
    (folder / "gated.py").write_text(GATED)
    write_study(folder)  # a study and data outside the served folder
    command = [*COMMAND, "serve", "--port", "0", "--data-dir", "data", "--out", "out", *studies]
    command += [
        "--notify",
        "custom-webhook/served",
        "--allow-module",
        "dying,gated",
        "--allow-source",
        "secret/warehouse",
    ]
    (folder / "dying.py").write_text("import os; os.kill(os.getpid(), 9)")
    environment = environment | {"PYTHONPATH": ":".join(filter(None, [environment.get("PYTHONPATH"), str(folder)]))}
    with Background(command, folder / "log", env=environment, cwd=folder) as server:
        server.wait_for("Prefect UI")
        address = re.search(r"Prefect UI: (http://127\.0\.0\.1:\d+)", server.output)[1]
        with httpx.Client(base_url=f"{address}/api", trust_env=False, timeout=120) as api:
            yield Served(folder, address, api)
