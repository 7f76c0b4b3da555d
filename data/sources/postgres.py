"""A table or a query of a PostgreSQL server. Its rows are fetched once, in a transaction that can only read.

The driver's words about a connection may quote any part of its address, so they are never passed on.
"""

import hashlib
import json
import tempfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv as arrow_csv

from ...errors import InputError
from ..formats import with_stated_types
from ..formats.base import Source
from ..formats.cells import clean_name, from_arrow, pc
from ..formats.databases import chosen_table
from ..tables.table import Header, Table
from .contents import Content, Typing
from .download import TransientError

if TYPE_CHECKING:
    from psycopg import Connection, Error

CONNECT_SECONDS = 15
LOCK_SECONDS = 10
_BLOCK_BYTES = 2**24
_SESSION = (
    "SET LOCAL DateStyle = 'ISO'; SET LOCAL TimeZone = 'UTC'; SET LOCAL IntervalStyle = 'postgres'; "
    "SET LOCAL extra_float_digits = 3; SET LOCAL synchronize_seqscans = off"
)
# By PostgreSQL's number for the type. A real is sent as its shortest decimal. All other types stay text.
_TYPES = {16: pa.bool_(), 700: pa.float64(), 701: pa.float64()} | dict.fromkeys((20, 21, 23), pa.int64())
_NUMERIC = 1700
_TABLES = """SELECT n.nspname, c.relname, pg_table_is_visible(c.oid), c.oid
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND n.nspname !~ '^pg_|^information_schema$' ORDER BY 1, 2"""
_KEY = """SELECT attname FROM pg_index JOIN pg_attribute ON attrelid = indrelid AND attnum = ANY(indkey)
    WHERE indrelid = %s AND indisprimary ORDER BY array_position(indkey::int2[], attnum)"""
_COMMENTS = "SELECT attname, col_description(attrelid, attnum) FROM pg_attribute WHERE attrelid = %s AND attnum > 0"
_REFUSALS = {
    "password": "refused the user or the password",
    "pg_hba.conf": "does not admit this user from this machine",
    "does not exist": "has no such database or user",
    "permission denied": "does not let this user into the database",
    "certificate": "has a certificate that could not be checked",
}


@dataclass(frozen=True)
class ServerSource(Source):
    """A table or query on a server.

    `secret` returns the server's address with its credentials, which are never stored.
    """

    secret: Callable[[], Any] = field(default=lambda: None, repr=False)


class ServerContent(Content):
    """A copy of the rows, as the server writes them in CSV."""

    def __init__(self, source: ServerSource, scratch: Path, cleanup: ExitStack) -> None:
        copy = Path(cleanup.enter_context(tempfile.TemporaryDirectory(dir=scratch)), "rows")
        self._columns, self._labels = _fetch(source, copy)
        super().__init__(replace(source, path=copy), scratch, cleanup)

    def checksum(self) -> str:
        return hashlib.sha256(json.dumps([self._columns, self._labels, super().checksum()]).encode()).hexdigest()

    def header(self) -> Header:
        return Header([name for name, _ in self._columns], self._labels)

    def read(self, columns: list[str], typing: Typing) -> Table:
        places = {name: (str(place), kind) for place, (name, kind) in enumerate(self._columns) if name in columns}
        cells = arrow_csv.read_csv(
            pa.OSFile(str(self.source.path)),
            arrow_csv.ReadOptions(column_names=list(map(str, range(len(self._columns)))), block_size=_BLOCK_BYTES),
            arrow_csv.ParseOptions(newlines_in_values=True, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                include_columns=[place for place, _ in places.values()],
                column_types={place: _TYPES.get(kind, pa.string()) for place, kind in places.values()},
                null_values=[""],
                strings_can_be_null=True,
                true_values=["t"],
                false_values=["f"],
            ),
        )
        frame = {}
        for name, (place, kind) in places.items():
            values = _numeric(cells[place]) if kind == _NUMERIC else cells[place]
            frame[name] = from_arrow(values, f"{self.source.name}: column '{name}'")
        labels = {name: text for name, text in self._labels.items() if name in frame}
        return with_stated_types(Table(pd.DataFrame(frame, copy=False), labels), typing.on(self.source))


def _numeric(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Convert a NUMERIC column. Whole numbers stay exact, since long ones are identifiers."""
    whole = pc.all(pc.match_substring_regex(cells, r"^-?\d{1,38}$")).as_py()
    return cells.cast(pa.decimal128(38) if whole else pa.float64())


def _fetch(source: ServerSource, copy: Path) -> tuple[list[tuple[str, int]], dict[str, str]]:
    """Write the rows to `copy`. Returns the columns with their types, and their comments."""
    try:
        import psycopg
    except ImportError:
        raise InputError(
            f"{source.name}: PostgreSQL needs a further package. In the svybayes checkout, run: "
            "pip install '.[postgres]'"
        ) from None
    connection: Any = _connect(source)
    try:
        connection.read_only = True
        connection.execute(f"{_SESSION}; SET LOCAL lock_timeout = {LOCK_SECONDS * 1000:.0f}")
        query, labels = (source.options.query, {}) if source.options.query else _of_table(connection, source)
        query = query.strip().rstrip("; \t\r\n")
        # A cursor takes one whole SELECT and nothing else, so what passes cannot leave the brackets below.
        with connection.cursor("described") as cursor:
            columns = [(clean_name(one.name), one.type_code) for one in cursor.execute(query).description or ()]
        with copy.open("wb") as file, connection.cursor().copy(f"COPY (\n{query}\n) TO STDOUT (FORMAT csv)") as rows:
            for row in rows:
                file.write(row)
    except psycopg.Error as error:
        raise _failure(source, error) from None
    finally:
        connection.close()  # without a commit
    if not columns or not copy.stat().st_size:
        raise InputError(f"{source.name}: there are no rows. Check that the table has been loaded.")
    return columns, labels


def _connect(source: ServerSource) -> "Connection":
    import psycopg
    from psycopg.conninfo import conninfo_to_dict, make_conninfo

    secret, name = source.secret(), source.options.connection
    try:
        if isinstance(secret, str) and secret.startswith("postgresql+"):  # SQLAlchemy's way to name a driver
            secret = f"postgresql://{secret.partition('://')[2]}"
        given = conninfo_to_dict(make_conninfo(**secret) if isinstance(secret, Mapping) else secret)
    except (psycopg.Error, TypeError, ValueError, AttributeError):
        given = {}
    if not given.keys() & {"host", "hostaddr", "service"} or "@" in str(given.get("host")):
        raise InputError(
            f"{source.name}: {name} does not hold the address of a PostgreSQL server, with its user, password, host "
            "and database. In a password, write @ / ? # % as %40 %2F %3F %23 %25."
        )
    settings: Any = {"connect_timeout": CONNECT_SECONDS, "application_name": "svybayes"} | given
    try:
        return psycopg.connect(**settings | {"client_encoding": "UTF8"})
    except (psycopg.Error, UnicodeError) as error:
        refusal = next((words for sign, words in _REFUSALS.items() if sign in str(error)), None)
    if refusal:
        raise InputError(f"{source.name}: the server {refusal}. Check what {name} holds.")
    raise TransientError(f"{source.name}: the server cannot be reached. Check that it is up, and what {name} holds.")


def _of_table(connection: "Connection", source: ServerSource) -> tuple[str, dict[str, str]]:
    """Return the query that reads a table, and its columns' comments.

    A table has no order of its own, so its rows are sorted by the primary key, or else by their content.
    """
    from psycopg.sql import Identifier

    listed = connection.execute(_TABLES).fetchall()
    place = chosen_table(source, [one[:3] for one in listed])
    number = next(one[3] for one in listed if one[:2] == place)
    key = [Identifier(name).as_string(connection) for (name,) in connection.execute(_KEY, [number])]
    order = ", ".join(key) or 'ROW(whole.*)::text COLLATE "C"'
    labels = {clean_name(name): text for name, text in connection.execute(_COMMENTS, [number]) if text}
    return f"SELECT * FROM {Identifier(*place).as_string(connection)} AS whole ORDER BY {order}", labels


def _failure(source: ServerSource, error: "Error") -> Exception:
    state, said = error.sqlstate or "08", (error.diag.message_primary or "").rstrip(".")
    if state == "55P03":
        return TransientError(f"{source.name}: the table is locked by another session. Run again once that is done.")
    if state.startswith(("08", "40", "53", "57")):
        return TransientError(f"{source.name}: the server broke off ({said or 'the connection was lost'}). Run again.")
    remedy = "The query must be one SELECT, of what" if source.options.query else "Name a table that"
    return InputError(f"{source.name}: the server says: {said}. {remedy} this user may read.")
