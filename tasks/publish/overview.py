"""What spans the runs of an output folder: its index pages, and the history in DuckDB."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from filelock import FileLock

from ...reports.pages.indexes import MARK, runs_page, studies_page
from ...store.atomic import replacing
from ...store.catalogue import catalogue
from ...store.history import write_history

INDEX = "index.html"


def write_overview(study_dir: Path) -> list[str]:
    """Write the index pages and the histories, and return a message for each that could not be written.

    Other studies in the folder get any that they lack, as they may after an upgrade.
    """
    out, troubles = study_dir.parent, []

    def attempt(what: str, work: Callable[[], list[str] | None]) -> None:
        try:
            troubles.extend(work() or [])
        except OSError as error:
            troubles.append(f"{what} could not be written: {error}")

    def write() -> None:
        (out / ".work").mkdir(exist_ok=True)
        with FileLock(out / ".work" / "overview.lock"):
            studies = catalogue(out, keep=True)
            attempt(str(out / INDEX), lambda: _write_page(out / INDEX, studies_page(studies)))
            for name, runs in studies.items():
                own, page = name == study_dir.name, out / name / INDEX
                if own or not page.exists():
                    attempt(str(page), lambda page=page, runs=runs: _write_page(page, runs_page(runs)))
                attempt(f"{name}.duckdb", partial(write_history, out, name, runs, tell_of_damage=own))
            whole = "history.all" if "history" in map(str.casefold, studies) else "history"
            every = [run for runs in studies.values() for run in runs]
            attempt(f"{whole}.duckdb", partial(write_history, out, whole, every, tell_of_damage=False))

    attempt("The index pages and the history", write)
    return troubles


def _write_page(path: Path, page: str) -> None:
    with suppress(FileNotFoundError):
        if (old := path.read_text(encoding="utf-8", errors="replace")) == page:
            return
        is_cut_short = page.startswith(old.rstrip("\0"))
        if MARK not in old and not is_cut_short and re.search(r"<\w", old):
            raise OSError("it is a page of your own. Move it away to have the runs listed there.")
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8")
