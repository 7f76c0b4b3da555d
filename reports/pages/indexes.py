"""The pages that list an output folder's studies, and a study's runs."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from .rendering import render

if TYPE_CHECKING:
    from ...store.catalogue import Entry

MARK = "<!--index by svybayes-->"


def studies_page(studies: Mapping[str, Sequence["Entry"]]) -> str:
    lines = [
        {"runs": runs, "latest": next((run for run in runs if run.is_latest), None), "about": _about(runs)}
        for runs in studies.values()
    ]
    return render("studies.html", studies=lines)


def runs_page(runs: Sequence["Entry"]) -> str:
    """`runs` are one study's, oldest first."""
    return render(
        "runs.html", runs=runs[::-1], latest=next((run for run in runs if run.is_latest), None), about=_about(runs)
    )


def _about(runs: Sequence["Entry"]) -> "Entry":
    """The run that gives a study its title and its parameters."""
    return max(reversed(runs), key=lambda run: (run.is_latest, run.status != "unreadable"))
