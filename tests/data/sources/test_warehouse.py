import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import duckdb
import pandas as pd
import pytest
from made_files import load, write

from svybayes.data.sources.warehouse import Warehouse
from svybayes.data.tables.table import InputFile, Table
from svybayes.errors import InputError
from svybayes.findings import note, warning
from svybayes.reports.words.findings import say

DERIVE = {"z": "y * 2"}
# The run is killed when its nth file is about to be renamed into place, or runs with a limit on file size.
CHILD = """
import os, pathlib, resource, signal, sys
from made_files import load
folder, fault, renames = pathlib.Path(sys.argv[1]), sys.argv[2], []
def fsync(descriptor):
    renames.append(descriptor)
    if fault == str(len(renames)):
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = fsync
if fault == "full":
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
load(folder, ["a.csv"], ["y"], derive={"z": "y * 2"})
"""

FINDINGS = (warning("blank-level", "n"), note("summarised", "a.csv", rows=3, groups=2))


@pytest.fixture
def folder(tmp_path):
    write(tmp_path / "a.csv", y=[1, 2, 3])
    return tmp_path


def run(folder, derive=DERIVE, **options):
    said = []
    return load(folder, ["a.csv"], ["y"], derive=derive, progress=said.append, **options), len(said)


def test_a_table_comes_back_exactly_and_is_not_built_again(tmp_path):
    frame = pd.DataFrame(
        {"n": [1, 2], 'it\'s "x"': [0.1, None], "t": ["é", None], "b": [True, False], "m": pd.array([True, None])}
    )
    inputs = (InputFile("a'; DROP TABLE data", "0" * 64, 5, 2),)
    table = Table(frame, {"n": "O'Neil"}, {"n": {"2": "Two", "1": "One"}}, FINDINGS, inputs)
    warehouse = Warehouse(tmp_path / "it's [here]?")
    path = warehouse.path("files/a", "recipe")
    for found in (warehouse.table(path, lambda: table), warehouse.table(path, pytest.fail)):
        pd.testing.assert_frame_equal(found.frame, frame)
        assert {**vars(found), "frame": None} == {**vars(table), "frame": None}


def test_files_are_read_again_only_when_their_content_changes(folder):
    first, reads = run(folder)
    assert reads == 1
    assert run(folder)[1] == 0
    other, reads = run(folder, {"z": "y * 3"})
    assert (other.frame["z"].tolist(), reads) == ([3, 6, 9], 0)
    assert run(folder, force=True)[1] == 1
    before = (folder / "a.csv").stat()
    write(folder / "a.csv", y=[1, 2, 4])
    os.utime(folder / "a.csv", ns=(before.st_atime_ns, before.st_mtime_ns))
    changed, _ = run(folder)
    assert changed.frame["z"].tolist() == [2, 4, 8]
    assert changed.inputs[0].sha256 != first.inputs[0].sha256


def test_an_analyst_who_holds_or_edits_the_warehouse_changes_no_run(folder):
    path = run(folder)[0].warehouse
    script = "import duckdb, sys; c = duckdb.connect(sys.argv[1]); c.sql('UPDATE data SET z = 0'); print(); input()"
    with subprocess.Popen([sys.executable, "-uc", script, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as held:
        held.stdout.readline()
        assert run(folder)[0].frame["z"].tolist() == [2, 4, 6]
        held.communicate(b"\n")
    with duckdb.connect(path) as connection:
        connection.execute("UPDATE data SET z = 0")
    assert run(folder)[0].frame["z"].tolist() == [2, 4, 6]
    path.write_bytes(path.read_bytes()[:9000])
    assert run(folder)[0].frame["z"].tolist() == [2, 4, 6]


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["3", "4", "full"])
def test_a_killed_run_or_a_full_disk_leaves_nothing_half_written(folder, fault):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    child = subprocess.run([sys.executable, "-Bc", CHILD, folder, fault], env=environment, capture_output=True)
    assert b"Is the disk full?" in child.stderr if fault == "full" else child.returncode == -signal.SIGKILL
    assert list((folder / "warehouse/studies").iterdir()) == []
    result, reads = run(folder)
    assert (result.frame["z"].tolist(), reads) == ([2, 4, 6], 0 if fault == "4" else 1)


def test_runs_at_once_all_finish(folder):
    with ThreadPoolExecutor(4) as pool:
        frames = list(pool.map(lambda _: run(folder)[0].frame["z"].tolist(), range(8)))
    assert frames == [[2, 4, 6]] * 8


def test_the_files_are_in_the_storage_format_of_duckdb_1_0(folder):
    assert int.from_bytes(run(folder)[0].warehouse.read_bytes()[12:20], "little") == 64


def test_a_newer_format_is_refused_by_name(folder):
    with duckdb.connect(run(folder)[0].warehouse) as connection:
        connection.execute("UPDATE warehouse SET format_version = 3")
    with pytest.raises(InputError, match="format version 3"):
        run(folder)
    (folder / "warehouse/warehouse.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(InputError, match=r"format version 2, .* up to version 1"):
        run(folder)


def test_what_no_run_has_used_for_long_is_deleted(folder):
    old, used = run(folder, {"z": "y"})[0].warehouse, run(folder)[0].warehouse
    os.utime(old, (0, 0))
    run(folder)
    assert (old.exists(), used.exists()) == (False, True)


def test_findings_are_stored_in_words_too_and_words_alone_come_back(tmp_path, monkeypatch):
    warehouse = Warehouse(tmp_path, say=say)
    path, table = warehouse.path("studies/a", 1), Table(pd.DataFrame({"n": [1]}), findings=FINDINGS)
    warehouse.table(path, lambda: table)
    with duckdb.connect(path, read_only=True) as connection:
        words = connection.execute("FROM messages WHERE kind IN ('warning', 'note')").fetchall()
    assert words == [(one.severity, say(one)) for one in FINDINGS]
    assert warehouse.table(path, pytest.fail).findings == FINDINGS

    monkeypatch.setattr("svybayes.data.sources.warehouse._messages", lambda *_: words)
    warehouse.table(path := warehouse.path("studies/a", 2), lambda: table)
    assert [(one.severity, say(one)) for one in warehouse.table(path, pytest.fail).findings] == words
