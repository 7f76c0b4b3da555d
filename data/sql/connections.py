"""DuckDB connections that download nothing, and quoting that keeps users' text as text."""

import os
from functools import cache

import duckdb

OFFLINE = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "python_enable_replacements": False,
    "storage_compatibility_version": "v1.0.0",
}
# A value's group goes by the share of the weight that lies below it, so equal values stay together and the groups are
# those of cutting at the weighted quantiles. The 1e-9 keeps rounding from deciding a share that is exactly a cut.
_WEIGHTED_NTILE = """CREATE MACRO weighted_ntile(x, weight, n) AS CASE
    WHEN n IS NULL OR n < 1 OR n != floor(n) THEN error('write weighted_ntile(variable, weight, number of groups)')
    WHEN x IS NOT NULL AND sum(weight) FILTER (x IS NOT NULL AND weight > 0) OVER () > 0 THEN least(n, 1 + floor(
        1e-9 + n * coalesce(sum(weight) FILTER (x IS NOT NULL AND weight > 0) OVER (
            ORDER BY x GROUPS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
        ), 0) / sum(weight) FILTER (x IS NOT NULL AND weight > 0) OVER ()
    ))::BIGINT END"""
# One thread adds up floats in one order. DuckDB's NaN exceeds every number, so `0/0 > 1` and `pow(-1, 0.5) > 1`
# would be true: IEEE operations are off, and a power that is NaN becomes NULL.
SANDBOX = (
    *(
        f"CREATE MACRO \"{name}\"(x, y) AS nullif(system.main.pow(x, y), 'NaN'::DOUBLE)"
        for name in ("pow", "power", "**", "^")
    ),
    _WEIGHTED_NTILE,
    "SET threads = 1",
    "SET GLOBAL ieee_floating_point_ops = false",
    "SET GLOBAL TimeZone = 'UTC'",
    "SET temp_directory = ''",
    "SET memory_limit = '4GB'",
    "SET enable_external_access = false",
    "SET lock_configuration = true",
)


def connect() -> duckdb.DuckDBPyConnection:
    """A private in-memory database."""
    connection = duckdb.connect(":memory:", config=dict(OFFLINE))
    connection.execute("SET enable_progress_bar = false")
    return connection


def sandbox() -> duckdb.DuckDBPyConnection:
    """Return a connection with locked settings that reaches no file or network.

    No other sees the tables it registers.
    """
    try:
        _sandbox_database(os.getpid()).cursor().execute("SELECT 1").fetchall()
    except duckdb.Error:  # an internal error in an earlier expression invalidates the whole database
        _sandbox_database.cache_clear()
    return _sandbox_database(os.getpid()).cursor()


@cache
def _sandbox_database(process: int) -> duckdb.DuckDBPyConnection:
    """Starting a database takes longer than most expressions, so a process keeps one. A fork gets its own."""
    database = connect()
    for statement in SANDBOX:
        database.execute(statement)
    return database


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"
