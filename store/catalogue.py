"""A summary of every run in an output folder, from which the index pages and the history are made.

Years of manifests take long to read, so the summaries are cached, and a manifest is read again only if it has changed.
"""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime
from pathlib import Path

from ..errors import InputError
from .atomic import RUN_ID, latest_id, replacing
from .diff import changes_in_brief, compare_estimates, is_comparable
from .manifest import MANIFEST, parsed
from .runs import Run, open_run, run_folders


@dataclass(frozen=True)
class Entry:
    """The summary of one run."""

    study: str
    place: str  # the run's folder, relative to the study's folder
    status: str = "unreadable"
    is_latest: bool = False
    title: str = ""
    series: str = ""  # the name that the periods of one study file share
    parameters: dict[str, str] = field(default_factory=dict)
    warnings: int = 0
    review: list[str] = field(default_factory=list)  # warnings from the previous run and expectations
    changes: list[str] = field(default_factory=list)
    digest: str = ""  # the checksum of its estimates

    @property
    def run_id(self) -> str:
        return self.place.rpartition("/")[2]

    @property
    def started(self) -> datetime:
        """When the run started, in UTC."""
        return datetime.strptime(self.run_id[:19], "%Y%m%dT%H%M%S.%f")


def catalogue(out: Path, *, keep: bool = False) -> dict[str, list[Entry]]:
    """Return the runs of each study, oldest first. With `keep`, the summaries are cached for the next call."""
    found = {folder.name: entries(folder, keep=keep) for folder in sorted(out.glob("[!.]*/"))}
    return {study: own for study, own in found.items() if own}


def entries(study_dir: Path, *, keep: bool = False) -> list[Entry]:
    """Return the runs of one study, oldest first. With `keep`, the summaries are cached for the next call."""
    file, noted, fresh = study_dir / ".staging" / "catalogue.json", {}, {}
    with suppress(OSError):
        noted = parsed(file.read_bytes())
    found: list[Entry] = []
    for place, mark in _marks(study_dir):
        try:
            entry = Entry(**noted[mark])
        except (KeyError, TypeError):
            before = next((one.place for one in reversed(found) if one.status == "complete"), None)
            entry = _entry(study_dir, place, before)
        fresh[mark] = asdict(entry)
        found.append(entry)
    if keep and fresh and fresh != noted:
        with suppress(OSError), replacing(file) as scratch:
            scratch.write_text(json.dumps(fresh), encoding="utf-8")
    latest = latest_id(study_dir)
    return [replace(one, study=study_dir.name, is_latest=one.place == latest) for one in found]


def _marks(study_dir: Path) -> Iterator[tuple[str, str]]:
    """Yield each run's place, and a cache key that changes whenever its manifest does."""
    for folder in (folder for folder in run_folders(study_dir) if RUN_ID.fullmatch(folder.name)):
        with suppress(OSError):  # retention has just removed it
            place, status = folder.relative_to(study_dir).as_posix(), (folder / MANIFEST).stat()
            yield place, f"{place} {status.st_size} {status.st_mtime_ns}"


def _entry(study_dir: Path, place: str, before: str | None) -> Entry:
    try:
        run = open_run(study_dir / place)
    except InputError:
        return Entry(study_dir.name, place)
    manifest, study, review = run.manifest, run.manifest["study"], run.manifest.get("review", {})
    return Entry(
        study_dir.name,
        place,
        manifest["status"],
        title=study.get("title") or "",
        series=manifest.get("series", study["name"]),
        parameters=study.get("parameters", {}),
        warnings=len(manifest["warnings"]),
        review=review.get("warnings", []),
        changes=review["changes"] if "changes" in review else _changes(run, study_dir / before) if before else [],
        digest=manifest["files"].get("estimates.parquet", {}).get("sha256", ""),
    )


def _changes(run: Run, before: Path) -> list[str]:
    """Work out what changed since the run before, for a run whose release did not record that."""
    try:
        if not (is_comparable(old := open_run(before)) and is_comparable(run)):
            return []
        return changes_in_brief(old.manifest, run.manifest, compare_estimates(old.estimates, run.estimates))
    except InputError:
        return []
