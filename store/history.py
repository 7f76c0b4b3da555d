"""The estimates of every published run in one table: as a data frame, and in DuckDB files."""

import hashlib
import io
import json
import re
import secrets
import shutil
import tempfile
import warnings
from collections.abc import Collection, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyarrow.parquet import ParquetFile

from ..errors import InputError, SurveyWarning, listing
from ..results import ESTIMATE_COLUMNS, typed_table
from .atomic import replacing
from .catalogue import Entry, catalogue, entries
from .manifest import parsed

_RESERVED = {*ESTIMATE_COLUMNS, "label", "subgroup_label", "run_id", "started", "is_latest", "study", "digest"}
# A view of the runs' own files would need their absolute paths, so the file holds the rows. Runs that published the
# same estimates share them, by their digest.
_VIEW = """CREATE OR REPLACE VIEW estimates AS
SELECT runs.* EXCLUDE (digest), results.* EXCLUDE (digest) FROM runs JOIN results ON runs.digest = results.digest"""


def history(out: str | PathLike[str] = "out") -> pd.DataFrame:
    """Return the estimates of every published run in an output folder, or in one study's folder, as one data frame.

    Each row has its `study`, `run_id`, `started` and `is_latest`, and a column for each of the studies' `parameters`.
    """
    folder = Path(out).resolve()
    own = entries(folder) if (folder / ".staging").is_dir() or (folder / "latest").is_symlink() else []
    runs = own or [entry for each in catalogue(folder).values() for entry in each]
    if not (runs := _published(runs)):
        raise InputError(f"There are no published runs in {out}. Give the output folder, or a study's folder in it.")
    results, damaged = _results(folder.parent if own else folder, runs)
    if damaged and results is None:
        raise InputError(_left_out(damaged))
    if damaged:
        warnings.warn(_left_out(damaged), SurveyWarning, stacklevel=2)
    return _runs(runs).merge(results, on="digest").drop(columns="digest")  # pyright: ignore[reportArgumentType]


def write_history(out: Path, name: str, runs: Sequence[Entry], *, tell_of_damage: bool) -> list[str]:
    """Bring `out/<name>.duckdb` up to date with these runs, and return any warnings for the user."""
    target, record = out / f"{name}.duckdb", out / ".work" / f"{name}.history.json"
    if not (runs := _published(runs)):
        return []
    wanted = hashlib.sha256(repr([(one.study, one.place, one.is_latest, one.digest) for one in runs]).encode())
    noted = {}
    with suppress(OSError):
        noted = parsed(record.read_bytes())
    is_sound = target.is_file() and noted.get("file") == _mark(target) and not _log_of(target).exists()
    if is_sound and noted.get("runs") == wanted.hexdigest():
        return []
    import duckdb

    with tempfile.TemporaryDirectory() as folder:  # DuckDB misreads some folders' names
        file, damaged = Path(folder, "updated.duckdb"), None
        if is_sound:
            with suppress(duckdb.Error):  # as when a newer run has more columns
                damaged = _fill(shutil.copyfile(target, file), out, runs)
        if damaged is None:
            try:
                damaged = _fill(file := Path(folder, "new.duckdb"), out, runs)
            except duckdb.Error as error:
                raise OSError(str(error).partition("\n")[0]) from None
        notes = [] if is_sound else _set_aside(target, Path(folder, "old.duckdb"))
        with replacing(target) as scratch:
            shutil.copyfile(file, scratch)
    _log_of(target).unlink(missing_ok=True)
    with replacing(record) as scratch:
        scratch.write_text(json.dumps({"file": _mark(target), "runs": None if damaged else wanted.hexdigest()}))
    return [*notes, _left_out(damaged)] if damaged and tell_of_damage else notes


def _log_of(file: Path) -> Path:
    """Where DuckDB keeps changes that are not yet in the file."""
    return file.with_name(f"{file.name}.wal")


def _set_aside(target: Path, scratch: Path) -> list[str]:
    """Keep a file in which someone has made tables or views of their own, and say so."""
    import duckdb

    from ..data.sql.connections import OFFLINE

    try:
        shutil.copyfile(target, scratch)
        with suppress(FileNotFoundError):
            shutil.copyfile(_log_of(target), _log_of(scratch))
        with duckdb.connect(scratch, config={**OFFLINE}) as connection:
            found = connection.execute("SELECT table_name FROM information_schema.tables").fetchall()
    except (FileNotFoundError, duckdb.Error):
        return []
    if not (theirs := sorted({name for (name,) in found} - {"estimates", "runs", "results"})):
        return []
    kept = shutil.copyfile(scratch, target.with_suffix(f".kept-{secrets.token_hex(3)}.duckdb"))
    return [f"{target} had tables of yours ({listing(theirs)}), and svybayes writes it anew. They are now in {kept}."]


def _fill(file: Path, out: Path, runs: Sequence[Entry]) -> list[Entry]:
    """Add the estimates that the file lacks, drop those of runs that are gone, and return the damaged runs."""
    import duckdb

    from ..data.sql.connections import OFFLINE

    is_new = not file.exists()
    with duckdb.connect(file, config={**OFFLINE, "threads": 1}) as connection:
        held = [] if is_new else connection.execute("SELECT DISTINCT digest FROM results").fetchall()
        results, damaged = _results(out, runs, {digest for (digest,) in held})
        if results is None and is_new:
            results = typed_table(ESTIMATE_COLUMNS | {"digest": ("string", "")}, {}, 0)
        if results is not None:
            connection.register("added", pa.Table.from_pandas(results, preserve_index=False))
            connection.execute(f"{'CREATE TABLE results AS' if is_new else 'INSERT INTO results BY NAME'} FROM added")
        connection.register("listed", pa.Table.from_pandas(_runs(runs), preserve_index=False))
        connection.execute("CREATE OR REPLACE TABLE runs AS FROM listed")
        connection.execute("DELETE FROM results WHERE digest NOT IN (SELECT digest FROM runs)")
        connection.execute(_VIEW)
    return damaged


def _published(runs: Sequence[Entry]) -> list[Entry]:
    return [one for one in runs if one.place == one.run_id]


def _runs(runs: Sequence[Entry]) -> pd.DataFrame:
    """Return a row for each run.

    A parameter's column holds integers if all its values are whole numbers, and else text.
    """
    runs = [one for one in runs if one.digest]
    columns = {
        "run_id": pd.array([one.run_id for one in runs], "string"),
        "started": pd.array([one.started for one in runs], "datetime64[us]"),
        "is_latest": [one.is_latest for one in runs],
        "study": pd.array([one.study for one in runs], "string"),
    }
    spellings = {name.casefold(): name for one in reversed(runs) for name in one.parameters}
    folded = [{name.casefold(): value for name, value in one.parameters.items()} for one in runs]
    for key, name in sorted(spellings.items()):
        values = pd.array([own.get(key) for own in folded], "string")
        whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,14}", value) for value in values.dropna())
        columns[f"parameter_{name}" if key in _RESERVED else name] = values.astype("Int64") if whole else values
    return pd.DataFrame(columns | {"digest": pd.array([one.digest for one in runs], "string")})


def _results(out: Path, runs: Sequence[Entry], held: Collection[str] = ()) -> tuple[pd.DataFrame | None, list[Entry]]:
    """Read the files of estimates whose digests are not in `held`. Also return the runs whose estimates are lost."""
    tables: dict[str, pd.DataFrame] = {}
    for run in runs:
        if run.digest not in held and run.digest not in tables:
            with suppress(OSError):
                content = (out / run.study / run.place / "estimates.parquet").read_bytes()
                if hashlib.sha256(content).hexdigest() == run.digest:
                    tables[run.digest] = ParquetFile(io.BytesIO(content)).read().to_pandas().assign(digest=run.digest)
    damaged = [run for run in runs if run.digest not in held and run.digest not in tables]
    return pd.concat(tables.values(), ignore_index=True) if tables else None, damaged


def _left_out(damaged: Sequence[Entry]) -> str:
    places = listing((f"{one.study}/{one.place}" for one in damaged), 3)
    return f"The history lacks runs whose manifest or estimates are damaged: {places}. Restore or delete their folders."


def _mark(file: Path) -> list[int]:
    status = file.stat()
    return [status.st_size, status.st_mtime_ns]
