"""A table or a view of a DuckDB or SQLite file. The file is opened to be read, and nothing outside it is reached."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

import duckdb
import pandas as pd
import pyarrow as pa

from ...errors import InputError, listing, suggestion
from ..sources.download import TransientError
from ..sql.connections import connect, identifier, literal
from ..tables.table import Header, Table
from . import rows
from .base import Format, Source
from .cells import clean_name, from_arrow

LOCK_SECONDS = 5.0
_BATCH_ROWS = 50_000


def chosen_table(source: Source, tables: Sequence[tuple[str, str, bool]]) -> tuple[str, str]:
    """Return the schema and name of the table that the study means.

    Each of `tables` is a schema, a name, and whether the name alone finds it.
    """
    shown = {name if is_default else f"{schema}.{name}": (schema, name) for schema, name, is_default in tables}
    known = {f"{schema}.{name}": (schema, name) for schema, name, _ in tables} | shown
    place = source.options.connection or source.name
    if not (wanted := source.options.table):
        if len(shown) == 1:
            return next(iter(shown.values()))
        if not shown:
            raise InputError(f"{place}: the database has no tables. Check that it has been loaded.")
        raise InputError(
            f"{place}: the database has several tables: {listing(shown, 12)}. "
            f"Name one, as in {{path: {source.options.path}, table: {next(iter(shown))}}}, or with --table for `init`."
        )
    alike = {found for name, found in known.items() if name.casefold() == wanted.casefold()}
    if wanted in known or len(alike) == 1:
        return known.get(wanted) or alike.pop()
    hint = suggestion(wanted, shown) or f" It has {listing(shown, 12) or 'none'}."
    raise InputError(f"{place}: there is no table '{wanted}'.{hint}")


def is_duckdb(head: bytes) -> bool:
    return head[8:12] == b"DUCK" and b"\0" in head[12:20]


def _locked(source: Source) -> TransientError:
    return TransientError(f"{source.name}: the database is locked by a program that writes to it. Close that first.")


def _selected(columns: list[str], stored: Sequence[str]) -> str:
    spelt = {clean_name(name): name for name in stored}
    return ", ".join(identifier(spelt[name]) for name in columns)


@contextmanager
def _duckdb(source: Source) -> Iterator[tuple[duckdb.DuckDBPyConnection, str, dict[str, str | None]]]:
    """A connection, the table's name in SQL, and its columns with their comments."""
    try:
        with connect() as connection:
            # Views name the database by its file's stem.
            stem = Path(source.name).stem
            own = identifier("_" if stem in ("main", "memory", "temp", "system") else stem)
            connection.execute(f"ATTACH {literal(str(source.path.resolve()))} AS {own} (READ_ONLY, TYPE duckdb)")
            connection.execute(f"USE {own}; SET threads = 1; SET TimeZone = 'UTC'; SET temp_directory = ''")
            connection.execute("SET enable_external_access = false; SET lock_configuration = true")
            listed = connection.execute(
                "SELECT schema_name, table_name, column_name, comment FROM system.main.duckdb_columns() "
                "WHERE database_name = system.main.current_database() AND NOT internal ORDER BY 1, 2, column_index"
            ).fetchall()
            place = chosen_table(source, list(dict.fromkeys((*one[:2], one[0] == "main") for one in listed)))
            table = ".".join([own, *map(identifier, place)])
            comments = {one[2]: one[3] for one in listed if one[:2] == place}
            yield connection, table, {name: comments.get(name) for name in connection.sql(f"FROM {table}").columns}
    except duckdb.PermissionException:
        raise InputError(
            f"{source.name}: the view reads from outside the database, which is not followed. Name those files, or "
            "store the view's rows as a table."
        ) from None
    except duckdb.Error as error:
        if "set lock" in str(error) or "already open" in str(error) or "handle conflict" in str(error):
            raise _locked(source) from None
        if isinstance(error, duckdb.IOException | duckdb.SerializationException):
            raise source.damaged(str(error).splitlines()[0]) from None
        raise InputError(f"{source.name}: {str(error).splitlines()[0]} Correct it in the database.") from None


def _duckdb_header(source: Source) -> Header:
    with _duckdb(source) as (_, _, stored):
        return Header(list(map(clean_name, stored)), {clean_name(name): text for name, text in stored.items() if text})


def _duckdb_read(source: Source, columns: list[str]) -> Table:
    with _duckdb(source) as (connection, table, stored):
        found = connection.sql(f"SELECT {_selected(columns, list(stored))} FROM {table}")
        cells = found.to_arrow_table()
    frame = {name: from_arrow(cells[n], f"{source.name}: column '{name}'") for n, name in enumerate(columns)}
    labels = {clean_name(name): text for name, text in stored.items() if text and clean_name(name) in frame}
    return Table(pd.DataFrame(frame, copy=False), labels)


@contextmanager
def _sqlite(source: Source) -> Iterator[tuple[sqlite3.Connection, str, list[str]]]:
    """A connection, the table's name in SQL, and its columns."""
    path = source.path.resolve()
    # Opening a database in WAL mode would leave new files beside it. If it has no log file, nothing is writing to it,
    # so it can be opened as immutable.
    at_rest = source.head(20)[18:19] == b"\2" and not Path(f"{path}-wal").exists()
    try:
        address = f"{path.as_uri()}?mode=ro{'&immutable=1' if at_rest else ''}"
        with closing(sqlite3.connect(address, uri=True, timeout=LOCK_SECONDS)) as connection:
            connection.execute("PRAGMA trusted_schema = OFF")
            listed = connection.execute(
                "SELECT name FROM sqlite_master WHERE type IN ('table', 'view') AND name NOT GLOB 'sqlite_*' ORDER BY 1"
            )
            table = identifier(chosen_table(source, [("main", name, True) for (name,) in listed])[1])
            described = connection.execute(f"SELECT * FROM {table} LIMIT 0").description
            yield connection, table, [one[0] for one in described]
    except sqlite3.Error as error:
        if "locked" in str(error):
            raise _locked(source) from None
        if isinstance(error, sqlite3.OperationalError):
            raise InputError(f"{source.name}: SQLite says: {str(error)[:200]}. Correct it in the database.") from None
        raise source.damaged(error) from None


def _sqlite_header(source: Source) -> Header:
    with _sqlite(source) as (_, _, stored):
        return Header(list(map(clean_name, stored)))


def _sqlite_read(source: Source, columns: list[str]) -> Table:
    """Each of SQLite's values has its own type. A column with any text is typed as a CSV file's would be."""
    pieces: dict[str, list[pa.Array]] = {name: [] for name in columns}
    with _sqlite(source) as (connection, table, stored):
        # An index that covers the columns would give the rows in its own order.
        found = connection.execute(f"SELECT {_selected(columns, stored)} FROM {table} NOT INDEXED")
        while batch := found.fetchmany(_BATCH_ROWS):
            for name, values in zip(columns, zip(*batch, strict=True), strict=True):
                pieces[name].append(_array(values, f"{source.name}: column '{name}'"))
    frame, texts = {}, {}
    for name, own in pieces.items():
        kinds = {piece.type for piece in own}
        if pa.string() in kinds:
            texts[name] = pa.chunked_array([piece.cast(pa.string()).fill_null("") for piece in own])
        else:
            kind = pa.float64() if pa.float64() in kinds else pa.int64()
            numbers = pa.chunked_array([piece.cast(kind, safe=False) for piece in own], kind)
            frame[name] = from_arrow(numbers, f"{source.name}: column '{name}'")
    typed = rows.to_table(texts, source, source.options.decimal or ".", [])
    frame |= dict(typed.frame.items())
    return Table(pd.DataFrame({name: frame[name] for name in columns}, copy=False), findings=typed.findings)


def _array(values: tuple, place: str) -> pa.Array:
    kinds = set(map(type, values))
    if bytes in kinds:
        raise InputError(f"{place} holds binary values, not numbers or text. Leave it out.")
    if str in kinds:
        return pa.array([value if value is None else str(value) for value in values], pa.string())
    if float in kinds:
        return pa.array([value if value is None else float(value) for value in values], pa.float64())
    return pa.array(values, pa.int64())


DUCKDB = Format("duckdb", (".duckdb", ".ddb"), _duckdb_header, _duckdb_read)
SQLITE = Format("sqlite", (".sqlite", ".sqlite3"), _sqlite_header, _sqlite_read, (b"SQLite format 3\0",))
