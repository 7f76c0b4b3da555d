"""Which files a folder or a pattern means, on disk or in an object store, and the checksums of what they hold."""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from fnmatch import fnmatchcase
from pathlib import Path

from ...errors import InputError
from .download import TransientError, checksum

# A folder's path, as written -> the names in it, each with whether it is a folder. Empty if there is no such folder.
Entries = Callable[[str], Mapping[str, bool]]
_MOST_DEPTH = 30
_WILDCARD = re.compile(r"[*?]|\[.+\]")
_TABLE_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}
_DOCUMENT = re.compile(
    r"(read_?me|licen[cs]e).*|.*\.(md|pdf|html?|json|ya?ml|xml|crc|log)|thumbs\.db|desktop\.ini", re.I
)
_LOGS = ("-wal", ".wal")  # where SQLite and DuckDB keep commits that have not reached the database's file yet


def is_pattern(path: str) -> bool:
    return bool(_WILDCARD.search(path))


def matching(path: str, entries: Entries, *, is_folder: bool) -> list[str]:
    """The files in a folder at any depth, or those that a pattern matches, in the order of their names."""
    steps = path.rstrip("/").split("/")
    if is_folder:
        steps.append("**")
    fixed = len(steps) - 1 if is_folder else next(place for place, step in enumerate(steps) if is_pattern(step))
    start = "".join(f"{step}/" for step in steps[:fixed])
    if fixed and "=" in steps[fixed - 1]:  # one partition of a table, whose log is further up
        top = re.sub(r"([^/]*=[^/]*/)+$", "", start)
        _refuse_unready(top, entries(top), entries)
    if steps[-1] == "**":
        steps.append("*")
    found = set(_walk(start, steps[fixed:], entries, 0))
    return sorted(one for one in found if not _DOCUMENT.fullmatch(one.rpartition("/")[2]))


def _walk(folder: str, steps: list[str], entries: Entries, depth: int) -> Iterator[str]:
    if depth > _MOST_DEPTH:
        raise InputError(f"data.files: the folders of {folder[:80]}… go on without end. Remove the link that loops.")
    inside = entries(folder)
    _refuse_unready(folder, inside, entries)
    step, *rest = steps
    if step == "**":
        yield from _walk(folder, rest, entries, depth)
    for name, is_folder in inside.items():
        # Writers keep their own notes and unfinished files under such names.
        if name.startswith((".", "_", "~$")) and "=" not in name and name != step:
            continue
        if step == "**":
            yield from _walk(f"{folder}{name}/", steps, entries, depth + 1) if is_folder else ()
        elif is_folder == bool(rest) and (name == step or fnmatchcase(name.casefold(), step.casefold())):
            yield from _walk(f"{folder}{name}/", rest, entries, depth + 1) if rest else [folder + name]


def _refuse_unready(folder: str, inside: Mapping[str, bool], entries: Entries) -> None:
    kind = next((kind for log, kind in _TABLE_LOGS.items() if log in inside), None)
    if inside.get("metadata") and any(name.endswith(".metadata.json") for name in entries(f"{folder}metadata/")):
        kind = "Iceberg"
    if kind:
        raise InputError(
            f"data.files: {folder or './'} is a table of {kind}, whose files also hold rows that were deleted or "
            "replaced. Export its current rows as plain Parquet."
        )
    if inside.get("_temporary") and "_SUCCESS" not in inside:
        raise TransientError(
            f"{folder or './'} is still being written, as _temporary shows. Run again once it is done."
        )


def under(data_dir: Path, path: str, *, confine: bool) -> Path:
    """Where a study's path leads. With `confine`, that must be inside `data_dir`."""
    if "\0" in path:
        raise InputError(f"data.files: {path!r} is not a file name.")
    written = path.replace("\\", "/")
    full = data_dir / (written if confine else os.path.expanduser(written))  # noqa: PTH111
    if confine and not Path(os.path.realpath(full)).is_relative_to(data_dir.resolve()):
        raise InputError(
            f"data.files: '{path}' leads outside the data folder, which a served run may not leave. "
            "Put the file itself in that folder."
        )
    return full


def local_files(path: str, place: Callable[[str], Path]) -> dict[str, Path]:
    """Each file's path as a study would write it, with where it is. `place` finds a path, or refuses it."""
    listed: dict[str, dict[str, bool]] = {}

    def entries(folder: str) -> dict[str, bool]:
        if folder not in listed:
            try:
                with os.scandir(place(folder or ".")) as found:
                    listed[folder] = {entry.name: entry.is_dir() for entry in found}
            except (FileNotFoundError, NotADirectoryError):
                listed[folder] = {}
            except OSError as error:
                raise InputError(f"data.files: cannot list the folder {folder or './'}: {error.strerror}.") from None
        return listed[folder]

    is_folder = os.path.isdir(place(path))  # noqa: PTH112
    return {name: place(name) for name in matching(path.replace("\\", "/"), entries, is_folder=is_folder)}


def with_logs(path: Path) -> list[Path]:
    """Return the file and, if it is a database, any log of its newest commits that lies beside it."""
    logs = (Path(f"{os.path.realpath(path)}{ending}") for ending in _LOGS)
    return [path, *(log for log in logs if os.path.isfile(log) and log.stat().st_size)]  # noqa: PTH113


def file_checksum(path: Path) -> str:
    sums = [checksum(one) for one in with_logs(path)]
    return sums[0] if len(sums) == 1 else joint_checksum(("", one) for one in sums)


def joint_checksum(parts: Iterable[tuple[str, str]]) -> str:
    """Combine the names and checksums of several files. Names count, since they may hold a partition's values."""
    return hashlib.sha256(json.dumps(list(parts)).encode()).hexdigest()
