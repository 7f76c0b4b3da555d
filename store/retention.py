"""Limit the disk space that old runs and caches take. Only files that svybayes wrote are ever deleted."""

import re
import time
from collections.abc import Collection
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from ..data.sources.download import checksum
from .atomic import RUN_ID, latest_id, remove
from .forwarding import stop_forwarding
from .manifest import MANIFEST, fault_of, read_manifest
from .parquet import FORMAT_VERSION
from .remote import owed_copies
from .runs import SECTIONS, run_folders

# Downloads and compiled code are named by digests. The last form is that of JAX's own cache, which a release once used.
_CACHED = re.compile(
    r"downloads/[0-9a-f]{32}/[0-9a-f]{64}|executables/[0-9a-f]{64}(\.[0-9a-f]{8})?"
    r"|jax/.*-[0-9a-f]{64}-(cache|atime)"
)
_CACHES = ("downloads", "executables", "jax")
_IN_USE_SECONDS = 3600  # another run may be about to read a download that it has only just checked


def remove_old_runs(
    study_dir: Path, count: int | None, days: float | None, spared: Collection[str] = (), coming: int = 0
) -> int:
    """Keep the newest `count` runs, and those of the last `days`. `latest` and runs whose copy is owed always stay.

    Each kind of run is counted apart, so that a week of failures does not push out the good runs. `coming` runs
    are about to be published, and count among the newest.
    """
    if count is None and days is None:
        return 0
    folders, removed = [folder for folder in run_folders(study_dir) if RUN_ID.fullmatch(folder.name)], 0
    spared = {*spared, *owed_copies(study_dir), latest_id(study_dir) or ""}
    for section in SECTIONS:
        newest_first = [folder for folder in reversed(folders) if folder.parent == study_dir / section]
        for folder in newest_first[max((count or 0) - (0 if section else coming), 0) :]:
            age = datetime.now(UTC) - datetime.strptime(folder.name[:15], "%Y%m%dT%H%M%S").replace(tzinfo=UTC)
            if folder.name not in spared and (days is None or age.total_seconds() > days * 86_400):
                removed += remove_run(study_dir, folder)
    return removed


def remove_run(study_dir: Path, folder: Path) -> bool:
    """Delete the files that a run's manifest lists, unless they have been changed.

    If the manifest is damaged, no other file is known to be the run's, so none is deleted.
    """
    manifest = read_manifest(folder)
    if fault_of(manifest) or manifest["format_version"] > FORMAT_VERSION:
        if [path.name for path in folder.glob("*")] != [MANIFEST]:
            return False
        manifest = {"files": {}}
    own = [folder / MANIFEST]
    for name, file in manifest["files"].items():
        with suppress(OSError):
            if (path := folder / name).resolve() == folder.resolve() / name and checksum(path) == file["sha256"]:
                own.append(path)
    if not remove(study_dir, folder, own):
        return False
    for section in ("held", "trial") if folder.parent == study_dir else ():
        stop_forwarding(study_dir / section / folder.name)
    return True


def bound_caches(folder: Path, most_bytes: float) -> None:
    """Delete the downloads and compiled code that were used longest ago, until the rest fits."""
    files = []
    for name in _CACHES:
        for path in (folder / name).rglob("*"):
            with suppress(OSError):
                if _CACHED.fullmatch(path.relative_to(folder).as_posix()) and path.is_file():
                    status = path.stat()
                    files.append((max(status.st_atime, status.st_mtime), status.st_size, name, path))
    excess = sum(size for _, size, _, _ in files) - most_bytes
    for used, size, name, path in sorted(files):
        if excess > 0 and not (name == "downloads" and used > time.time() - _IN_USE_SECONDS):
            with suppress(OSError):
                path.unlink()
                excess -= size
