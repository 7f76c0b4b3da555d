"""Put a finished run in its place, and see to what follows: `latest`, the copy, retention and the index."""

import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TypeVar

from ...data.sources.download import checksum
from ...errors import InputError
from ...machine import DISK_FULL, cache_dir
from ...reports.pages.parquet_files import PAGE, write_parquet_page
from ...store.atomic import LATEST, RunFolder, latest_id
from ...store.diff import study_folder
from ...store.forwarding import forward
from ...store.manifest import write_manifest
from ...store.remote import complete_copies, owe_copy
from ...store.retention import bound_caches, remove_old_runs, remove_run
from ...store.runs import Run, is_intact, open_run
from ..pipeline.operations import Operations
from ..pipeline.outcome import Outcome
from .overview import write_overview
from .reuse import write_again

T = TypeVar("T")
_LITTLE_ROOM = 2**20  # bytes


def release(run: RunFolder, manifest: dict[str, Any], write: Callable[[Path], None], copy: bool) -> tuple[Path, bool]:
    """Have `write` fill the run's folder, add the manifest, and return the folder and whether it is now `latest`.

    Only a complete run is put beside `latest`, or can become it. The manifest gains the files' checksums and the time
    that publishing took.
    """
    start = time.perf_counter()
    section = "" if manifest["status"] == "complete" else manifest["status"]
    with run.writing(section) as folder:
        write(folder)
        if not (folder / PAGE).exists():
            write_parquet_page(folder, manifest["study"]["name"])
        manifest["files"] = {
            path.relative_to(folder).as_posix(): {"sha256": checksum(path), "bytes": path.stat().st_size}
            for path in sorted(folder.rglob("*"))
            if path.is_file()
        }
        if "publish" not in (timings := manifest["timings"]):
            seconds = time.perf_counter() - start
            timings |= {"publish": round(seconds, 3), "total": round(timings.pop("total", 0) + seconds, 3)}
        write_manifest(folder, manifest)
        if copy and not section:
            owe_copy(run.root, run.id)
    return run.root / section / run.id, not section and run.make_latest()


def with_room(work: Callable[[], T], study_dir: Path, operations: Operations, say: Callable[[str], None]) -> T:
    """If the disk is full, remove now what retention would remove after this run, and do the `work` once more."""
    try:
        return work()
    except OSError as error:
        if not study_dir.is_dir():
            raise
        is_full = error.errno in DISK_FULL or shutil.disk_usage(study_dir).free < _LITTLE_ROOM
        if not (is_full and (operations.keep_runs or operations.keep_days or operations.cache_gb)):
            raise
    say("The disk is full, so old runs and caches are cleared first")
    _clear(study_dir, operations, say, coming=1)
    try:
        return work()
    except OSError:
        write_overview(study_dir)  # which must not list what is gone
        raise


def _clear(study_dir: Path, operations: Operations, say: Callable[[str], None], *spared: str, coming: int = 0) -> None:
    if removed := remove_old_runs(study_dir, operations.keep_runs, operations.keep_days, spared, coming):
        say(f"Old runs removed: {removed}")
    if operations.cache_gb:
        bound_caches(cache_dir(), operations.cache_gb * 1e9)


def follow_up(outcome: Outcome, study_dir: Path, operations: Operations, say: Callable[[str], None]) -> Outcome:
    """Copy the run, clear old ones and write the index.

    A failure here does not harm the run, and the next run tries again.
    """
    troubles, copy_failure = [], None
    if operations.copy_to and (latest := latest_id(study_dir)):
        try:
            damaged = complete_copies(study_dir, operations.copy_to)
        except OSError as error:
            copy_failure = str(error)
        else:
            copy_failure = damaged.pop(latest, None)
            troubles += [f"{why} Restore it, or delete its folder." for why in damaged.values()]
            if not (copy_failure or damaged):
                say(f"The copy in {operations.copy_to} is up to date")
    try:
        _clear(study_dir, operations, say, outcome.folder.name)
    except OSError as error:
        troubles.append(f"Old runs and caches could not be cleared: {error}")
    return replace(outcome, troubles=(*troubles, *write_overview(study_dir)), copy_failure=copy_failure)


def promote(chosen: Run, operations: Operations, say: Callable[[str], None]) -> Outcome:
    """Make a held, trial or earlier run the study's `latest`."""
    status, study_dir = chosen.manifest["status"], study_folder(chosen)
    if status in ("failed", "partial"):
        raise InputError(
            f"{chosen.path} is a {status} run, and `{LATEST}` must have every analysis. Run the study again."
        )
    if study_dir.name != chosen.manifest["study"]["name"] or chosen.path.name != chosen.manifest["run_id"]:
        raise InputError(f"{chosen.path} is not in its study's output folder. Put it back, under the name that it had.")
    if not is_intact(chosen):
        raise InputError(f"Files of {chosen.path} were changed or lost after it was written. Run the study again.")
    run = RunFolder(study_dir, chosen.manifest["run_id"])
    if not (study_dir / run.id).is_dir():
        manifest = chosen.manifest | {"status": "complete", "promoted": datetime.now(UTC).isoformat(timespec="seconds")}
        release(run, manifest, lambda folder: write_again(folder, chosen, manifest), bool(operations.copy_to))
    is_latest = run.make_latest()
    if status != "complete" and remove_run(study_dir, chosen.path):
        with suppress(OSError):
            forward(chosen.path, study_dir / run.id)
    done = open_run(study_dir / run.id)
    return follow_up(Outcome(done.path, done.manifest, done.estimates, is_latest), study_dir, operations, say)
