"""Tell whether a study's local files have changed, without loading the warehouse or its libraries.

The data depend on the study and on what each lookup of a file finds. A run records those lookups, and the next run
repeats them.
"""

import json
import os
import unicodedata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...data.sources.download import TransientError, checksum
from ...data.sources.listing import file_checksum, joint_checksum, local_files, under
from ...machine import only_ours
from ...store.atomic import replacing

if TYPE_CHECKING:
    from .stage import Ingested


class Footprint:
    """The record of the files that a run read. `key` is a digest of everything else that the data depend on."""

    def __init__(self, work_dir: Path, data_dir: Path, key: str, confine: bool = False) -> None:
        self._confine = confine
        self._file, self._data_dir, self._key = work_dir / "footprint.json", data_dir, key

    def note(self, data: "Ingested", digest: str) -> None:
        """Record the files behind `data`.

        Nothing is recorded if any came from a download, an object store or a server, since those must be asked again.
        """
        sums = {path: _checksum_of(path, data) for path, found in data.looked.items() if found}
        if sums and all(sums.values()) and not any("://" in path for path in data.looked):
            seen = {path: self._seen(path) for path in data.looked}
            found = {path: place for path, place in data.looked.items() if place}
            files = {str(place.absolute()): sums[path] for path, place in found.items() if place.is_file()}
            lakes = {path: sums[path] for path, place in found.items() if not place.is_file()}
            noted = {"key": self._key, "seen": seen, "files": files, "lakes": lakes, "digest": digest}
            with replacing(self._file) as scratch:
                scratch.write_text(json.dumps(noted))

    def digest(self) -> str | None:
        """The recorded digest of the data, or None if anything has changed since."""
        try:
            noted = json.loads(self._file.read_text())
            same = (
                only_ours(self._file)
                and noted["key"] == self._key
                and all(self._seen(path) == seen for path, seen in noted["seen"].items())
                and all(file_checksum(Path(path)) == sha256 for path, sha256 in noted["files"].items())
                and all(self._of_lake(path) == sha256 for path, sha256 in noted["lakes"].items())
            )
        except (OSError, ValueError, KeyError, TypeError, AttributeError, TransientError):
            return None
        return noted["digest"] if same else None

    def _of_lake(self, path: str) -> str:
        """The checksum of the files that a folder or a pattern means now."""
        files = local_files(path, lambda name: under(self._data_dir, name, confine=self._confine))
        return joint_checksum((name, checksum(place)) for name, place in files.items())

    def _seen(self, path: str) -> list[Any]:
        """The real path and size of every file that the name could mean.

        A changed size shows a change without hashing the file.
        """
        wanted = self._data_dir / os.path.expanduser(path.replace("\\", "/"))  # noqa: PTH111
        try:
            alike = sorted(one for one in wanted.parent.iterdir() if _plainly(one.name) == _plainly(wanted.name))
            return [[str(one.resolve()), one.stat().st_size] for one in alike]
        except OSError:
            return []


def _checksum_of(path: str, data: "Ingested") -> str | None:
    """The checksum that a file had when it was read, since it may have changed by now."""
    within = [item for item in data.inputs if f"{item.name}/".startswith(f"{path}/")]
    return min(within, key=lambda item: len(item.name)).sha256 if within else None


def _plainly(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()
