"""Tables of DuckDB and SQLite files."""

import sqlite3
import subprocess
import sys
from contextlib import closing

import duckdb
import pytest
from made_files import load, values

from svybayes.data.formats import databases
from svybayes.data.sources.download import TransientError
from svybayes.errors import InputError
from svybayes.tasks.ingest.footprint import Footprint

ODD = 'odd"; DROP TABLE people; --'
SCRIPT = """
    CREATE TABLE people (id INTEGER, y DOUBLE, word TEXT, unused BLOB);
    INSERT INTO people VALUES (2, 1.5, 'é', NULL), (1, NULL, NULL, NULL), (3, 3, 'a', NULL);
    CREATE INDEX by_id ON people (id);
    CREATE VIEW late AS SELECT * FROM people WHERE y > 2;
    CREATE TABLE nobody (y INTEGER);
    CREATE TABLE "odd""; DROP TABLE people; --" AS SELECT 7 AS y;
"""


def run_sql(path, script):
    if path.suffix == ".duckdb":
        with duckdb.connect(path) as connection:
            connection.execute(script)
    else:
        with closing(sqlite3.connect(path)) as connection:
            connection.executescript(script)


@pytest.fixture(params=["w.duckdb", "w.sqlite"])
def database(request, tmp_path):
    run_sql(tmp_path / request.param, SCRIPT)
    return tmp_path / request.param


def read(path, table, columns=("y",), **options):
    return load(path.parent, [{"path": path.name, "table": table}], columns, **options)


@pytest.mark.slow
def test_tables_and_views_are_read_and_the_file_is_left_as_it_was(database):
    before = database.read_bytes()
    data = read(database, "PEOPLE", ["id", "y", "word"])
    assert [values(data.frame[name]) for name in ("id", "y", "word")] == [[2, 1, 3], [1.5, None, 3], ["é", None, "a"]]
    assert values(read(database, "people", ["id"]).frame.id) == [2, 1, 3]
    assert values(read(database, ODD).frame.y) == [7]
    stack = [{"path": database.name, "table": table} for table in ("late", ODD)]
    assert values(load(database.parent, [stack], ["y"]).frame.y) == [3, 7]
    assert database.read_bytes() == before
    assert {path.name for path in database.parent.iterdir()} == {database.name, "warehouse"}
    assert values(read(database.rename(database.with_name("my #1.db")), "late").frame.y) == [3]


def test_a_table_that_is_absent_empty_or_changed_is_named(database):
    for table, said in {
        "peple": "no table 'peple'.*people",
        None: "several tables",
        "nobody": "nobody.*no rows",
    }.items():
        with pytest.raises(InputError, match=f"{database.name}.*{said}"):
            read(database, table)
    database.write_bytes(database.read_bytes()[:5000])
    with pytest.raises(InputError, match=f"{database.name}.*damaged"):
        read(database, "people")


def test_a_locked_database_is_named(database, monkeypatch):
    monkeypatch.setattr(databases, "LOCK_SECONDS", 0.01)
    module, begin = {".duckdb": ("duckdb", "BEGIN"), ".sqlite": ("sqlite3", "BEGIN EXCLUSIVE")}[database.suffix]
    code = f"import sys, {module}; c = {module}.connect(sys.argv[1]); c.execute('{begin}'); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", code, database], stdin=-1, stdout=-1) as writer:
        writer.stdout.readline()
        with pytest.raises(TransientError, match=f"{database.name}: the database is locked"):
            read(database, "people")
        writer.communicate(b"\n")


def test_commits_that_are_only_in_the_log_count(database):
    if database.suffix == ".sqlite":
        run_sql(database, "PRAGMA journal_mode = WAL")
    footprint = Footprint(database.parent, database.parent, "key")
    footprint.note(read(database, "late"), "digest")
    assert footprint.digest() == "digest"
    assert not list(database.parent.glob("*wal"))
    before, module = database.read_bytes(), {".duckdb": "duckdb", ".sqlite": "sqlite3"}[database.suffix]
    code = (
        f"import os, sys, {module}; c = {module}.connect(sys.argv[1]); c.execute(sys.argv[2]); c.commit(); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", code, database, "INSERT INTO people (y) VALUES (9)"], check=True)
    assert database.read_bytes() == before
    assert footprint.digest() is None
    assert values(read(database, "late").frame.y) == [3, 9]


def test_duckdb_schemas_comments_and_views_of_other_files(tmp_path):
    (tmp_path / "other.csv").write_text("y\n1\n")
    script = f"""CREATE SCHEMA marts;
        CREATE TABLE marts.people AS SELECT 1.10::DECIMAL(5, 2) AS y, DATE '2024-01-02' AS d;
        COMMENT ON COLUMN marts.people.y IS 'Income'; CREATE VIEW own AS FROM w.marts.people;
        CREATE VIEW outside AS FROM read_csv('{tmp_path}/other.csv')"""
    run_sql(path := tmp_path / "w.duckdb", script)
    data = read(path, "marts.people", ["y", "d"])
    assert (values(data.frame.y), values(data.frame.d), data.labels["y"]) == ([1.1], ["2024-01-02"], "Income")
    assert values(read(path, "own").frame.y) == [1.1]
    with pytest.raises(InputError, match="reads from outside the database"):
        read(path, "outside")


def test_sqlite_columns_of_mixed_types(tmp_path):
    script = "CREATE TABLE t (y, big); INSERT INTO t VALUES (1, 9007199254740993), ('2.5', 1), ('', 2), (0.25, 3)"
    run_sql(path := tmp_path / "w.sqlite", script)
    found = read(path, None, ["y", "big"]).frame
    assert (values(found.y), int(found.big[0])) == ([1, 2.5, None, 0.25], 9007199254740993)


def test_codes_and_single_precision_values_are_read_as_meant(database):
    run_sql(database, "CREATE TABLE t (y REAL, county TEXT, n INT); INSERT INTO t VALUES (5.7, '01001', 7)")
    entry = {"path": database.name, "table": "t", "types": {"n": "text"}}
    analyses = [{"name": "a", "describe": ["mean(y)"], "by": ["county"]}]
    found = load(database.parent, [entry], ["y", "county", "n"], analyses=analyses).frame
    assert (found.y[0], found.county[0], found.n[0]) == (5.7, "01001", "7")
