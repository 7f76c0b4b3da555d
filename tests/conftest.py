"""Fixtures that every test folder shares."""

import json
import os
import shutil
import socket
import subprocess
import tempfile
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

SHARED = Path(os.environ.get("SVYBAYES_SHARED", Path(__file__).resolve().parents[2] / "shared"))


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout whose `data/` has the real survey files."""
    if not (SHARED / "data").is_dir():
        reason = "the real survey files are not in ../shared/data"
        if os.environ.get("SVYBAYES_REQUIRE_REAL_DATA"):
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """Keep tests out of the user's cache, and the user's cache out of the tests."""
    os.environ.setdefault("SVYBAYES_CACHE_DIR", str(tmp_path_factory.getbasetemp().parent / "svybayes-test-cache"))


@pytest.fixture(scope="session")
def r_survey():
    """What R's survey package gives on the `made_up` sample; oracles/survey.R writes it."""
    return json.loads((Path(__file__).parent / "oracles" / "survey.json").read_text())


@pytest.fixture
def made_up():
    """A sample with no randomness, so that R can make the same one. `psu` has two PSUs a stratum, `odd` two to four."""
    i = np.arange(480)
    d = pd.DataFrame({"stratum": i // 60, "psu": i % 60 // 30, "odd": i % 60 * (2 + i // 60 % 3) // 60})
    d["w"] = 20 + 15 * np.sin(i * 1.7) + 3 * d.stratum
    d["x"] = np.sin(i * 0.37) + 0.4 * np.cos(d.stratum * 2 + d.psu)
    d["z"] = np.cos(i * 1.13)
    d["y"] = 1 + d.x - 0.5 * d.z + np.sin(i**2 * 0.71) + 0.3 * np.sin(5 * d.stratum + 3 * d.psu)
    d["yes"] = (np.sin(i**2 * 0.53) + 0.5 * d.x > 0.2).astype(int)
    d["count"] = np.floor(np.exp(0.5 * d.y))
    d["lonely"] = np.where(d.stratum < 2, 0, d.odd)
    d["population"] = 5 + d.stratum
    d["part"] = (d.z > -0.3) & ~((d.stratum < 3) & (d.psu == 0)) & (d.stratum != 7)
    d["level"] = i % 11
    return d.assign(**{f"rw{r}": d.w * (1 + 0.6 * np.sin(r * (i // 10 + 1) * 0.9)) for r in range(1, 13)})


@pytest.fixture
def staged(made_up):
    """The same with later stages, chances of selection, and columns to calibrate on and to describe."""
    d, i = made_up, np.arange(480)
    d = d.assign(school=i // 4, pupil=i, schools=16 + 5 * d.odd, pupils=4 + 3 * (i // 4 % 3))
    d = d.assign(chance=0.15 + 0.2 * d.odd + 0.02 * d.stratum, kind=i**2 % 7 // 2, band=i // 3 % 3, half=i // 7 % 2)
    return d.assign(gappy=d.y.mask(i % 9 == 0), amount=np.exp(d.y))


@pytest.fixture
def s3(tmp_path, monkeypatch):
    """`s3.refused` is the end of the keys that the server will not store."""
    import fsspec
    from moto.server import create_backend_app
    from werkzeug.serving import make_server

    for name in [name for name in os.environ if name.upper().startswith("AWS_") or name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    app = create_backend_app("s3")

    def guarded(request, respond):
        if request["REQUEST_METHOD"] == "PUT" and server.refused and request["PATH_INFO"].endswith(server.refused):
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            respond("403 Forbidden", [("Content-Type", "application/xml")])
            return [b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"]
        return app(request, respond)

    server = make_server("127.0.0.1", 0, guarded, threaded=True)
    server.refused, endpoint = None, f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    settings = {
        "AWS_ACCESS_KEY_ID": "made-up",
        "AWS_SECRET_ACCESS_KEY": "made-up-secret",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    files = dict.fromkeys(("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"), str(tmp_path / "none"))
    for name, value in (settings | files).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint, "skip_instance_cache": True})
    server.files = fsspec.filesystem("s3", use_listings_cache=False)
    server.files.mkdir("results")
    yield server
    server.files.rm("results", recursive=True)  # the servers of one process share their buckets
    server.shutdown()


@pytest.fixture(scope="session")
def postgres_address():
    """The address of a new server. PostgreSQL refuses to run as root, so root hands it to nobody."""
    initdb = max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=shutil.which("initdb"))
    if initdb is None:
        (pytest.fail if os.environ.get("SVYBAYES_REQUIRE_POSTGRES") else pytest.skip)("PostgreSQL is not installed")
    with tempfile.TemporaryDirectory() as folder:
        user = {"user": 65534, "group": 65534, "extra_groups": []} if os.geteuid() == 0 else {}
        if user:
            os.chown(folder, 65534, 65534)
        Path(folder, "password").write_text("made-up-sesame")
        Path(folder, "password").chmod(0o644)
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]

        def call(program, *words):
            command = [Path(initdb).with_name(program), "-D", "data", *words]
            subprocess.run(command, cwd=folder, check=True, capture_output=True, **user)

        call("initdb", "-U", "reader", "--pwfile=password", "-A", "scram-sha-256", "-E", "UTF8", "--no-locale", "-N")
        call("pg_ctl", "-l", "log", "-o", f"-h 127.0.0.1 -p {port} -k '' -F", "start")
        try:
            yield f"postgresql://reader:made-up-sesame@127.0.0.1:{port}/postgres"
        finally:
            call("pg_ctl", "-m", "immediate", "stop")


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    if not (path := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("there is no chromium on PATH; on Debian, apt-get install chromium")
    with sync_playwright() as playwright:
        only_loopback = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        yield playwright.chromium.launch(executable_path=path, args=only_loopback)


def pytest_collection_modifyitems(items):
    for item in items:
        if "shared" in item.fixturenames:
            item.add_marker(pytest.mark.real_data)
