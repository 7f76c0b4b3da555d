"""The warehouse: DuckDB files that are named by what went into them, and never changed once in place.

A file is written under `scratch/` and renamed into place, so a crash or a full disk leaves no half of one, and two
runs that make the same file both succeed. A file that is locked, damaged or edited is simply made again.
"""

import dataclasses
import hashlib
import json
import os
import shutil
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa

from ...errors import InputError
from ...findings import Finding
from ...provenance import code_digest
from ..sql.connections import connect, literal
from ..tables.table import Header, InputFile, Table

FORMAT_VERSION = 1
_DAY = 86_400
_KEEP_SECONDS = {"scratch": _DAY, "headers": 90 * _DAY, "files": 90 * _DAY, "studies": 90 * _DAY}
_SIDE_TABLES = {
    "variables": "name VARCHAR, label VARCHAR",
    "value_labels": "name VARCHAR, level VARCHAR, label VARCHAR",
    "inputs": "name VARCHAR, sha256 VARCHAR, bytes BIGINT, rows BIGINT",
    "messages": "kind VARCHAR, message VARCHAR",
    "warehouse": "format_version INTEGER, checksum VARCHAR",
}


class Warehouse:
    """A folder of cached headers and tables.

    With `force`, nothing already in it is reused. With `say`, each file also stores its findings in words.
    """

    def __init__(self, folder: Path, *, force: bool = False, say: Callable[[Finding], str] | None = None) -> None:
        self._say = say
        self.folder = folder
        self.force = force
        self.scratch = folder / "scratch"
        marker = folder / "warehouse.json"
        found = None
        with suppress(OSError, ValueError, KeyError, TypeError):
            found = json.loads(marker.read_text())["format_version"]
        _refuse_newer(found, folder)
        for name in _KEEP_SECONDS:
            (folder / name).mkdir(parents=True, exist_ok=True)
        if found is None:
            self._put(marker, lambda path: path.write_text(json.dumps({"format_version": FORMAT_VERSION})))
        else:
            self._prune()

    def header(self, recipe: object, build: Callable[[], Header]) -> Header:
        """The header made from `recipe`, which is any JSON that determines it."""
        path = self.folder / "headers" / f"{_digest(recipe)}.json"
        if not self.force:
            with suppress(OSError, ValueError, TypeError):
                return Header(**json.loads(path.read_text()))
        header = build()
        self._put(path, lambda partial: partial.write_text(json.dumps(dataclasses.asdict(header))))
        return header

    def path(self, name: str, recipe: object) -> Path:
        """Where the table made from `recipe` is kept. `name` starts with `files/` or `studies/`."""
        return self.folder / f"{name}-{_digest(recipe)}.duckdb"

    def table(self, path: Path, build: Callable[[], Table]) -> Table:
        """Return the table stored at `path`. If there is no sound one, build it and store it."""
        table = None if self.force else _load(path)
        if table is None:
            table = build()
            # The same types, whether a table is fresh or loaded.
            table = dataclasses.replace(table, frame=_frame(_arrow(table.frame)))
            self._put(path, lambda partial: _save(table, _messages(table, self._say), partial))
            with suppress(OSError):
                path.with_name(f"{path.name}.wal").unlink()  # an analyst's changes to the file that was there
        with suppress(OSError):
            os.utime(path)
        return table

    def _put(self, target: Path, write: Callable[[Path], object]) -> None:
        with tempfile.TemporaryDirectory(dir=self.scratch) as folder:
            partial = Path(folder) / "partial"
            write(partial)
            with partial.open("r+b") as file:
                os.fsync(file.fileno())
            with suppress(PermissionError):  # Windows does not replace a file that someone has open
                partial.replace(target)

    def _prune(self) -> None:
        """Delete what killed runs left behind, and what no run has used for long."""
        for name, seconds in _KEEP_SECONDS.items():
            for path in (self.folder / name).iterdir():
                with suppress(OSError):
                    if time.time() - path.stat().st_mtime <= seconds:
                        continue
                    if name == "scratch":
                        shutil.rmtree(path)
                    else:
                        path.unlink()


def _refuse_newer(found: object, place: Path) -> None:
    if isinstance(found, int) and found > FORMAT_VERSION:
        raise InputError(
            f"{place}: the warehouse has format version {found}, and this svybayes reads up to version "
            f"{FORMAT_VERSION}. Upgrade svybayes, or use another output folder."
        )


def _digest(recipe: object) -> str:
    code = code_digest("data", "duckdb", "pyreadstat", "rdata", "pandas", "pyarrow")
    return hashlib.sha256(json.dumps([FORMAT_VERSION, code, recipe]).encode()).hexdigest()[:24]


def _side_rows(table: Table, messages: list[tuple]) -> dict[str, list[tuple]]:
    return {
        "variables": [(name, table.labels.get(name)) for name in table.frame.columns],
        "value_labels": [(name, *pair) for name, levels in table.value_labels.items() for pair in levels.items()],
        "inputs": [dataclasses.astuple(file) for file in table.inputs],
        "messages": messages,
    }


def _messages(table: Table, say: Callable[[Finding], str] | None) -> list[tuple]:
    words = [(finding.severity, say(finding)) for finding in table.findings] if say else []
    levels = [
        ("levels", json.dumps([name, kind.categories.tolist(), kind.ordered]))
        for name, kind in table.frame.dtypes.items()
        if isinstance(kind, pd.CategoricalDtype)
    ]
    return [*words, *levels, *(("finding", json.dumps(finding.to_json())) for finding in table.findings)]


def _findings(messages: list[tuple]) -> tuple[Finding, ...]:
    """Restore the stored findings. A file of an earlier release may hold only their words."""
    stored = tuple(Finding.from_json(json.loads(text)) for kind, text in messages if kind == "finding")
    return stored or tuple(
        Finding("stored-text", kind, (), {"text": text}) for kind, text in messages if kind != "levels"
    )


def _checksum(table: Table, messages: list[tuple]) -> str:
    digest = hashlib.sha256(json.dumps(_side_rows(table, messages)).encode())
    for _, column in table.frame.items():
        if column.dtype in ("float64", "int64", "bool"):
            digest.update(np.ascontiguousarray(column).data)
        else:
            codes, distinct = column.factorize()
            digest.update(codes.tobytes() + json.dumps(distinct.tolist()).encode())
    return digest.hexdigest()


def _arrow(frame: pd.DataFrame) -> pa.Table:
    return pa.table({name: pa.array(column, from_pandas=True) for name, column in frame.items()})


def _frame(stored: pa.Table) -> pd.DataFrame:
    frame = stored.to_pandas()
    for name, column in zip(stored.column_names, stored.columns, strict=True):
        if pa.types.is_boolean(column.type) and column.null_count:
            frame[name] = frame[name].astype("boolean")
    return frame


def _save(table: Table, messages: list[tuple], path: Path) -> None:
    if "?" in str(path.parent) and "?" not in tempfile.gettempdir():  # DuckDB would take the rest for a URL's query
        with tempfile.TemporaryDirectory() as folder:
            _save(table, messages, Path(folder) / path.name)
            shutil.move(Path(folder) / path.name, path)
        return
    side = _side_rows(table, messages) | {"warehouse": [(FORMAT_VERSION, _checksum(table, messages))]}
    try:
        with connect() as connection:
            connection.execute(f"ATTACH {literal(str(path))} AS stored (STORAGE_VERSION 'v1.0.0'); USE stored; BEGIN")
            connection.register("incoming", _arrow(table.frame))
            connection.execute("CREATE TABLE data AS FROM incoming")
            for name, columns in _SIDE_TABLES.items():
                connection.execute(f"CREATE TABLE {name} ({columns})")
                if side[name]:
                    by_column = {str(n): list(values) for n, values in enumerate(zip(*side[name], strict=True))}
                    connection.register("incoming", pa.table(by_column))
                    connection.execute(f"INSERT INTO {name} FROM incoming")
            connection.execute("COMMIT; CHECKPOINT stored")
    except (duckdb.IOException, duckdb.TransactionException, duckdb.FatalException) as error:
        raise OSError(f"The warehouse could not be written. Is the disk full? {error}") from None


def _load(path: Path) -> Table | None:
    if not path.exists():
        return None
    try:
        with connect() as connection:
            connection.execute(f"ATTACH {literal(str(path))} AS stored (READ_ONLY, TYPE duckdb); USE stored")
            found = connection.execute("SELECT max(format_version) FROM warehouse").fetchall()
            _refuse_newer(found[0][0], path)
            side = {name: connection.execute(f"FROM {name}").fetchall() for name in _SIDE_TABLES}
            stored = pa.table(connection.sql("FROM data").arrow())
    except duckdb.Error:
        return None
    value_labels: dict[str, dict[str, str]] = {}
    for name, level, text in side["value_labels"]:
        value_labels.setdefault(name, {})[level] = text
    frame, findings = _frame(stored), ()
    with suppress(ValueError, KeyError, TypeError):  # an edited file, which the checksum gives away
        for name, levels, ordered in (json.loads(text) for kind, text in side["messages"] if kind == "levels"):
            frame[name] = frame[name].astype(pd.CategoricalDtype(pd.Index(levels, dtype="str"), ordered))
        findings = _findings(side["messages"])
    table = Table(
        frame,
        {name: text for name, text in side["variables"] if text is not None},
        value_labels,
        findings,
        tuple(InputFile(*row) for row in side["inputs"]),
    )
    return table if side["warehouse"] == [(FORMAT_VERSION, _checksum(table, side["messages"]))] else None
