"""Downloads, against a loopback server that each test starts."""

import gzip
import hashlib
import os
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from made_files import load, write

from svybayes.data.sources import download
from svybayes.data.sources.download import TransientError
from svybayes.errors import InputError

CSV = b"id,y\n1,5\n2,6\n"
PACKED = gzip.compress(CSV)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        answer = self.server.answers.pop(0) if self.server.answers else {"status": 404}
        if answer.get("stall"):
            self.server.done.wait(5)
            return
        body, tag = answer.get("body", b""), answer.get("tag")
        unchanged = tag and self.headers["If-None-Match"] == tag
        self.send_response(304 if unchanged else answer.get("status", 200))
        self.send_header("Content-Length", str(answer.get("length", len(body))))
        headers = {"ETag": tag, "Location": answer.get("location"), "Content-Encoding": answer.get("encoding")}
        for name, value in headers.items():
            if value:
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(b"" if unchanged else body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.answers, server.done = [], [], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.cached = lambda: [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]
        monkeypatch.setenv("SVYBAYES_CACHE_DIR", str(tmp_path / "cache"))
        monkeypatch.setenv("SVYBAYES_NHANES_URL", server.url)
        monkeypatch.setattr(download, "PAUSES_SECONDS", (0, 0))
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.done.set()
        server.shutdown()


def test_nhanes_tables_are_found_locally_or_downloaded_once(tmp_path, server):
    write(tmp_path / "demo_h.xpt", SEQN=[1, 2], SDMVSTRA=1, SDMVPSU=[1, 2], WTINT2YR=1, WTMEC2YR=2)
    write(tmp_path / "remote.xpt", SEQN=[2, 1], BMXBMI=[30, 20])
    server.answers = [{"body": (tmp_path / "remote.xpt").read_bytes(), "tag": '"1"'}]
    said = []
    for _ in range(2):
        data = {"survey": "nhanes", "cycles": ["2013-2014"], "tables": ["BMX"]}
        assert load(tmp_path, data, ["BMXBMI"], progress=said.append).frame["BMXBMI"].tolist() == [20, 30]
    assert server.requests == ["/2013/DataFiles/BMX_H.xpt"]
    assert f"Downloading {server.url}/2013/DataFiles/BMX_H.xpt" in said


def test_a_busy_server_and_a_broken_transfer_are_retried(tmp_path, server):
    server.answers = [{"status": 503}, {"body": CSV[:9], "length": len(CSV)}, {"body": CSV}]
    result = load(tmp_path, [f"{server.url}/a.csv?token=secret"], ["y"])
    assert result.frame["y"].tolist() == [5, 6]
    assert result.inputs[0].sha256 == hashlib.sha256(CSV).hexdigest()
    assert "secret" not in result.study.model_dump_json()


@pytest.mark.parametrize(
    ("answer", "error", "message", "requests"),
    [
        ({"status": 404}, InputError, "404 Not Found", 1),
        ({"body": b"<html><title>Moved</title></html>"}, InputError, "HTML page", 1),
        ({"body": b"HEADER RECORD*******LIBRARY HEADER"}, InputError, "truncated", 1),
        ({"body": CSV, "length": 2**40}, InputError, "over 50 GB", 1),
        ({"body": CSV[:9], "length": len(CSV)}, TransientError, "download failed", 3),
        ({"status": 500}, TransientError, "500", 3),
        ({"stall": True}, TransientError, "timed out", 3),
    ],
)
def test_a_failure_leaves_nothing_in_the_cache(tmp_path, server, monkeypatch, answer, error, message, requests):
    if answer.get("stall"):
        monkeypatch.setattr(download, "TIMEOUT_SECONDS", 0.2)
    server.answers = [answer] * 3
    with pytest.raises(error, match=message):
        load(tmp_path, [f"{server.url}/a.xpt"])
    assert (len(server.requests), server.cached()) == (requests, [])


def test_a_pinned_checksum_is_enforced_and_a_damaged_copy_is_replaced(tmp_path, server):
    server.answers = [{"body": CSV + b"3,7\n"}, {"body": CSV}, {"body": CSV}]
    files = [{"path": f"{server.url}/a.csv", "sha256": hashlib.sha256(CSV).hexdigest()}]
    with pytest.raises(InputError, match="its sha256 is"):
        load(tmp_path, files)
    assert server.cached() == []
    load(tmp_path, files)
    next(path for path in server.cached() if path.suffix != ".json").write_bytes(b"id,y\n1,0\n")
    assert load(tmp_path, files, ["y"]).frame["y"].tolist() == [5, 6]


def test_a_changed_file_is_fetched_and_an_unreachable_one_comes_from_the_cache(tmp_path, server):
    longer = {"body": CSV + b"3,7\n", "tag": '"2"'}
    server.answers = [{"body": CSV, "tag": '"1"'}, {"tag": '"1"'}, longer, {"status": 503}]
    results = [load(tmp_path, [f"{server.url}/a.csv"], ["y"]) for _ in range(4)]
    assert [(len(one.frame), len(one.warnings)) for one in results] == [(2, 0), (2, 0), (3, 0), (3, 1)]


def test_other_schemes_and_a_served_run_never_reach_the_server(tmp_path, server):
    with pytest.raises(InputError, match="only https"):
        load(tmp_path, [server.url.replace("http", "ftp") + "/a.csv"])
    with pytest.raises(InputError, match="served run does not download from this machine"):
        load(tmp_path, [f"{server.url}/a.csv"], confine=True)
    assert server.requests == []
    server.answers = [{"status": 302, "location": server.url.replace("http", "ftp")}]
    with pytest.raises(InputError, match="only https"):
        load(tmp_path, [f"{server.url}/a.csv"])


@pytest.mark.parametrize(
    ("name", "sent", "kept"),
    [("a.csv", PACKED, CSV), ("a.csv.gz", PACKED, PACKED), ("a.csv.gz", gzip.compress(PACKED), PACKED)],
    ids=["packed in transit", "packed file", "packed twice"],  # gzip's bytes hold the time, so workers would differ
)
@pytest.mark.parametrize("pinned", [False, True])
def test_a_gzip_encoding_gives_the_file_as_it_was_published(tmp_path, server, name, sent, kept, pinned):
    server.answers, digest = [{"body": sent, "encoding": "gzip"}], hashlib.sha256(kept).hexdigest()
    result = load(tmp_path, [{"path": f"{server.url}/{name}", "sha256": digest if pinned else None}], ["y"])
    assert (result.frame["y"].tolist(), result.inputs[0].sha256) == ([5, 6], digest)


def test_an_encoded_download_that_is_cut_short_or_swells_is_refused(tmp_path, server):
    server.answers = [{"body": PACKED[:-6], "encoding": "gzip"}] * 3
    with pytest.raises(TransientError, match="damaged"):
        load(tmp_path, [f"{server.url}/a.csv"])
    server.answers = [{"body": gzip.compress(bytes(1 << 20)) * 100, "encoding": "gzip"}]
    with pytest.raises(InputError, match="unpacks to over"):
        load(tmp_path, [f"{server.url}/a.csv"])
    assert server.cached() == []


def test_a_socks_proxy_that_answers_nonsense_is_a_failed_download(tmp_path, server, monkeypatch):
    def answer(proxy):
        with proxy.accept()[0] as connection:
            connection.recv(99)
            connection.sendall(b"nonsense")

    with socket.create_server(("127.0.0.1", 0)) as proxy:
        threading.Thread(target=answer, args=[proxy], daemon=True).start()
        for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
            monkeypatch.delenv(name)
        monkeypatch.setenv("ALL_PROXY", f"socks5://127.0.0.1:{proxy.getsockname()[1]}")
        monkeypatch.setattr(download, "is_loopback", lambda host: False)  # which would go round the proxy
        monkeypatch.setattr(download, "PAUSES_SECONDS", ())
        with pytest.raises(TransientError, match="download failed"):
            load(tmp_path, [server.url.replace("http", "https") + "/a.csv"])
