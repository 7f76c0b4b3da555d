"""Put a finished run in its place, and see to what follows: `latest`, the view, the copy and retention."""

import json
import time
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from ...data.sources.download import checksum
from ...errors import InputError
from ...machine import cache_dir
from ...store.atomic import LATEST, RunFolder, latest_id
from ...store.diff import study_folder
from ...store.history import write_history
from ...store.remote import complete_copies, owe_copy, owed_copies
from ...store.retention import bound_caches, remove_old_runs
from ...store.runs import Run, open_run
from ..pipeline.operations import Operations
from ..pipeline.outcome import Outcome
from .reuse import is_intact, write_again


def release(run: RunFolder, manifest: dict[str, Any], write: Callable[[Path], None], copy: bool) -> tuple[Path, bool]:
    """Have `write` fill the run's folder, and add the manifest. Gives the folder, and whether it is now `latest`.

    Only a complete run stands beside `latest`, or can become it. The manifest gains the checksums and this time.
    """
    start = time.perf_counter()
    section = "" if manifest["status"] == "complete" else manifest["status"]
    with run.writing(section) as folder:
        write(folder)
        manifest["files"] = {
            path.relative_to(folder).as_posix(): {"sha256": checksum(path), "bytes": path.stat().st_size}
            for path in sorted(folder.rglob("*"))
            if path.is_file()
        }
        if "publish" not in (timings := manifest["timings"]):
            seconds = time.perf_counter() - start
            timings |= {"publish": round(seconds, 3), "total": round(timings.pop("total") + seconds, 3)}
        (folder / "manifest.json").write_text(json.dumps(manifest, indent=2, allow_nan=False) + "\n", encoding="utf-8")
    if copy and not section:
        owe_copy(run.root, run.id)
    return run.root / section / run.id, not section and run.make_latest()


def follow_up(outcome: Outcome, study_dir: Path, operations: Operations, say: Callable[[str], None]) -> Outcome:
    """Nothing that goes wrong here harms the run, and the next run tries it all again."""
    troubles, copy_failure = [], None
    published = latest_id(study_dir) is not None
    if operations.copy_to and published:
        try:
            complete_copies(study_dir, operations.copy_to)
            say(f"The copy in {operations.copy_to} is up to date")
        except OSError as error:
            copy_failure = str(error)
    try:
        spared = [outcome.folder.name, *(owed_copies(study_dir) if operations.copy_to else ())]
        if removed := remove_old_runs(study_dir, operations.keep_runs, operations.keep_days, spared):
            say(f"Old runs removed: {removed}")
        if operations.cache_gb:
            bound_caches(cache_dir(), operations.cache_gb * 1e9)
    except OSError as error:
        troubles.append(f"Old runs and caches could not be cleared: {error}")
    try:
        if published:
            write_history(study_dir)
    except OSError as error:
        troubles.append(f"{study_dir.name}.duckdb, the view of all runs, could not be written: {error}")
    return replace(outcome, troubles=tuple(troubles), copy_failure=copy_failure)


def promote(chosen: Run, operations: Operations, say: Callable[[str], None]) -> Outcome:
    """Make `latest` of a held or trial run, or of an earlier one."""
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
    if status != "complete":
        run.remove(status)
    done = open_run(study_dir / run.id)
    return follow_up(Outcome(done.path, done.manifest, done.estimates, is_latest), study_dir, operations, say)
