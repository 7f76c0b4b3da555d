"""Copies of published runs, in object storage or wherever else fsspec reaches.

Such stores have neither links nor a rename of folders. So a run's manifest is written after its other files, and the
study's `latest.json` after that: a reader that starts from either never meets half a run.
"""

import json
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock

from ..data.sources.stores import check_address, explanation
from ..errors import InputError
from ..redaction import public_url
from .atomic import LATEST, RUN_ID, latest_id

POINTER = "latest.json"
_WHOLE_OBJECTS = {"s3", "gs", "gcs", "abfs", "az"}  # where a file appears only once all of it has arrived


class RemoteError(OSError):
    """The store refused or could not be reached; commands exit with 1."""


class Remote:
    def __init__(self, address: str, options: Mapping[str, Any] | None = None) -> None:
        import fsspec

        check_address(address)
        self.shown = public_url(address)
        self._address = address
        with self._explained():
            self._files, self._root = fsspec.url_to_fs(address, **{"use_listings_cache": False, **(options or {})})
        self._root = self._root.rstrip("/")

    def read(self, path: Path) -> bytes:
        """`path` is relative to the address."""
        with self._explained(FileNotFoundError):
            return self._files.cat_file(f"{self._root}/{path.as_posix()}")

    def find_run(self) -> tuple[Path, dict[str, Any]]:
        """The folder and manifest of the run at this address, or of the latest run of the study there."""
        self._root = self._root.removesuffix(f"/{LATEST}")
        try:
            name = self._root.rpartition("/")[2]
            if RUN_ID.fullmatch(name):
                self._root = self._root.rpartition("/")[0]
            else:
                name = json.loads(self.read(Path(POINTER)))["run_id"]
            return Path(name), json.loads(self.read(Path(name, "manifest.json")))
        except (FileNotFoundError, KeyError, TypeError, ValueError):
            raise InputError(
                f"There is no whole run at {self.shown}. Give the address of --copy-to followed by the study's name."
            ) from None

    def send(self, folder: Path) -> None:
        """Copy a run, unless all of it is there."""
        target = f"{self._root}/{folder.parent.name}/{folder.name}"
        manifest = (folder / "manifest.json").read_bytes()
        with self._explained():
            if self._files.exists(f"{target}/manifest.json"):
                return
            for name in json.loads(manifest)["files"]:
                self._make_room(f"{target}/{name}")
                self._files.put_file(str(folder / name), f"{target}/{name}")
            self._write_whole(f"{target}/manifest.json", manifest)

    def point(self, study: str, run_id: str) -> None:
        with self._explained():
            self._write_whole(f"{self._root}/{study}/{POINTER}", json.dumps({"run_id": run_id}).encode())

    @property
    def _has_folders(self) -> bool:
        protocols = self._files.protocol
        return not _WHOLE_OBJECTS.intersection([protocols] if isinstance(protocols, str) else protocols)

    def _make_room(self, path: str) -> None:
        if self._has_folders:  # elsewhere this would make a bucket of a misspelt name
            self._files.makedirs(path.rpartition("/")[0], exist_ok=True)

    def _write_whole(self, path: str, content: bytes) -> None:
        scratch = f"{path}.{secrets.token_hex(4)}.tmp" if self._has_folders else path
        self._files.pipe_file(scratch, content)
        if scratch != path:
            self._files.mv(scratch, path)

    @contextmanager
    def _explained(self, *passed_on: type[Exception]) -> Iterator[None]:
        """Each kind of store has errors of its own."""
        try:
            yield
        except passed_on:
            raise
        except Exception as error:
            raise RemoteError(explanation(self._address, error)) from None


def owe_copy(study_dir: Path, run_id: str) -> None:
    """Note that a run is to be copied, so that a later run does it if this one cannot."""
    (study_dir / ".staging").mkdir(parents=True, exist_ok=True)
    _owed(study_dir, run_id).touch()


def owed_copies(study_dir: Path) -> list[str]:
    return sorted(path.stem for path in (study_dir / ".staging").glob("*.to-copy"))


def complete_copies(study_dir: Path, address: str) -> None:
    """Copy `latest` and point the store at it, then copy every other run that is owed."""
    with FileLock(study_dir / ".staging" / "copying"):
        remote = Remote(address)
        if latest := latest_id(study_dir):
            remote.send(study_dir / latest)
            remote.point(study_dir.name, latest)
        for run_id in owed_copies(study_dir):
            if (study_dir / run_id).is_dir():
                remote.send(study_dir / run_id)
            _owed(study_dir, run_id).unlink()


def _owed(study_dir: Path, run_id: str) -> Path:
    return study_dir / ".staging" / f"{run_id}.to-copy"
