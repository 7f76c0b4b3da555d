"""Copies of published runs, in object storage or wherever else fsspec reaches.

Such stores have neither links nor a rename of folders. So a run's manifest is written after its other files, and the
study's `latest.json` after that: a reader that starts from either never meets half a run.
"""

import io
import json
import secrets
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from filelock import FileLock

from ..data.sources.download import checksum
from ..data.sources.stores import check_address, explanation
from ..data.sources.transfers import BLOCK, open_store, patiently, pour
from ..errors import InputError
from ..redaction import public_url
from .atomic import LATEST, RUN_ID, latest_id
from .manifest import MANIFEST, check_version, fault_of, is_unchanged, parsed, read_manifest

T = TypeVar("T")
POINTER = "latest.json"
_WHOLE_OBJECTS = {"s3", "gs", "gcs", "abfs", "az"}  # where a file appears only once all of it has arrived


class RemoteError(OSError):
    """The store refused or could not be reached; commands exit with 1."""


class DamagedCopy(RemoteError):
    """One run cannot be copied. The others may still be."""


class Remote:
    """A store that holds copies of runs."""

    def __init__(self, address: str, options: Mapping[str, Any] | None = None) -> None:
        check_address(address)
        self.shown = public_url(address)
        self._address = address
        self._files, root = self._attempt(lambda: open_store(address, options))
        self._root = root.rstrip("/")

    def read(self, path: Path) -> bytes:
        """Return the content of a file, whose `path` is relative to the store's address."""
        content = io.BytesIO()
        self._attempt(lambda: self._fetch(f"{self._root}/{path.as_posix()}", content), FileNotFoundError)
        return content.getvalue()

    def find_run(self) -> tuple[Path, dict[str, Any]]:
        """The folder and manifest of the run at this address, or of the latest run of the study there."""
        self._root = self._root.removesuffix(f"/{LATEST}")
        try:
            name = self._root.rpartition("/")[2]
            if RUN_ID.fullmatch(name):
                self._root = self._root.rpartition("/")[0]
            elif not RUN_ID.fullmatch(name := str(parsed(self.read(Path(POINTER))).get("run_id"))):
                raise InputError(f"The {POINTER} at {self.shown} is damaged. Add a run's id to the address.")
            manifest = parsed(self.read(Path(name, MANIFEST)))
        except FileNotFoundError:
            raise InputError(
                f"There is no whole run at {self.shown}. Give the address of --copy-to followed by the study's name."
            ) from None
        check_version(manifest, self.shown)
        if fault := _fault(manifest):
            raise InputError(f"The copy of {name} at {self.shown} is damaged: {fault}. Copy the run again.")
        return Path(name), manifest

    def send(self, folder: Path) -> None:
        """Copy a run. Each file is checked against the manifest before it goes, and again when it has arrived.

        Of a run that was sent before, only files that are gone or have another size are sent again.
        """
        target, manifest = f"{self._root}/{folder.parent.name}/{folder.name}", read_manifest(folder)
        if fault := _fault(manifest):
            raise DamagedCopy(f"{folder} was not copied: {fault}.")
        written = (folder / MANIFEST).read_bytes()
        try:
            sent = self.read(Path(folder.parent.name, folder.name, MANIFEST)) == written
        except FileNotFoundError:
            sent = False
        there = self._attempt(lambda: self._files.find(target, detail=True)) if sent else {}
        sizes = {path.rpartition(f"{folder.name}/")[2]: about["size"] for path, about in there.items()}
        owed = {name: file["sha256"] for name, file in manifest["files"].items() if sizes.get(name) != file["bytes"]}
        for name, sha256 in owed.items():
            if not (folder / name).is_file() or checksum(folder / name) != sha256:
                raise DamagedCopy(f"{folder} was not copied: {name} was changed or lost after it was published.")
        for name, sha256 in owed.items():
            if self._attempt(lambda name=name: self._put(folder / name, f"{target}/{name}")) != sha256:
                raise DamagedCopy(f"{self.shown}: {name} of {folder.name} did not arrive as it was sent.")
        if not sent:
            self._attempt(lambda: self._write_whole(f"{target}/{MANIFEST}", written))

    def point(self, study: str, run_id: str) -> None:
        content = json.dumps({"run_id": run_id}).encode()
        self._attempt(lambda: self._write_whole(f"{self._root}/{study}/{POINTER}", content))

    @property
    def _has_folders(self) -> bool:
        protocols = self._files.protocol
        return not _WHOLE_OBJECTS.intersection([protocols] if isinstance(protocols, str) else protocols)

    def _put(self, source: Path, path: str) -> str:
        """Upload a file, and return the checksum of what the store then holds."""
        if self._has_folders:  # elsewhere this would make a bucket of a misspelt name
            self._files.makedirs(path.rpartition("/")[0], exist_ok=True)
        with source.open("rb") as file, self._files.open(path, "wb", block_size=BLOCK) as copy:
            pour(file, copy)
        return self._fetch(path)

    def _fetch(self, path: str, content: io.BytesIO | None = None) -> str:
        with self._files.open(path, "rb", block_size=BLOCK) as file:
            return pour(file, content)

    def _write_whole(self, path: str, content: bytes) -> None:
        scratch = f"{path}.{secrets.token_hex(4)}.tmp" if self._has_folders else path
        self._files.pipe_file(scratch, content)
        if self._files.cat_file(scratch) != content:
            self._files.rm_file(scratch)
            raise OSError(f"{path.rpartition('/')[2]} did not arrive as it was sent")
        if scratch != path:
            try:
                self._files.mv(scratch, path)
            except OSError:
                if not self._files.exists(path):
                    raise
                self._files.rm_file(path)  # some servers do not move a file onto another
                self._files.mv(scratch, path)

    def _attempt(self, work: Callable[[], T], *passed_on: type[Exception]) -> T:
        """Do `work` with retries.

        Each kind of store has its own errors, so all but `passed_on` become a RemoteError.
        """
        try:
            return patiently(work)
        except (InputError, *passed_on):
            raise
        except Exception as error:
            raise RemoteError(explanation(self._address, error)) from None


def _fault(manifest: Mapping[str, Any]) -> str | None:
    fault = fault_of(manifest) or (None if is_unchanged(manifest) else "it does not match its own checksum")
    return fault and f"its {MANIFEST} is damaged ({fault})"


def owe_copy(study_dir: Path, run_id: str) -> None:
    """Note that a run is to be copied, so that a later run does it if this one cannot."""
    (study_dir / ".staging").mkdir(parents=True, exist_ok=True)
    _owed(study_dir, run_id).touch()


def owed_copies(study_dir: Path) -> list[str]:
    return sorted(path.stem for path in (study_dir / ".staging").glob("*.to-copy"))


def complete_copies(study_dir: Path, address: str) -> dict[str, str]:
    """Copy `latest` and point the store at it, then copy every other run that is owed.

    Return the reason for each run that could not be copied, by its id.
    """
    damaged = {}
    with FileLock(study_dir / ".staging" / "copying"):
        if latest := latest_id(study_dir):
            owe_copy(study_dir, latest)
        remote = Remote(address)
        for run_id in sorted(owed_copies(study_dir), key=lambda run_id: run_id != latest):
            if (study_dir / ".staging" / run_id).is_dir():  # it is about to be published
                continue
            try:
                if (study_dir / run_id).is_dir():
                    remote.send(study_dir / run_id)
                    if run_id == latest:
                        remote.point(study_dir.name, run_id)
            except DamagedCopy as error:
                damaged[run_id] = str(error)
            else:
                _owed(study_dir, run_id).unlink(missing_ok=True)
    return damaged


def _owed(study_dir: Path, run_id: str) -> Path:
    return study_dir / ".staging" / f"{run_id}.to-copy"
