"""What a flow run's page shows of its results."""

import re
from typing import TYPE_CHECKING
from urllib.parse import quote

from prefect import get_run_logger
from prefect.artifacts import create_markdown_artifact

from ..reports.words.phrases import ESTIMATE_HEADINGS, estimate_lines, fit_title
from ..tasks.pipeline.settings import Settings

if TYPE_CHECKING:
    from ..tasks.pipeline.outcome import Outcome

_MOST_ROWS = 200
_MOST_LINES = 50


def report_link(outcome: "Outcome", settings: Settings) -> str:
    """At the operator's address for the output folder; without one, the file's own."""
    manifest, base = outcome.manifest, settings.operations.report_url
    if not base:
        return (outcome.folder / "report.html").as_uri()
    section = [] if manifest["status"] == "complete" else [manifest["status"]]
    return "/".join([base.rstrip("/"), quote(manifest["study"]["name"]), *section, manifest["run_id"], "report.html"])


def show_outcome(outcome: "Outcome", settings: Settings) -> None:
    manifest = outcome.manifest
    name = manifest["study"]["name"]
    log = get_run_logger()
    for warning in [*outcome.troubles, *manifest["warnings"][:_MOST_LINES]]:
        log.warning("%s", warning)
    log.info("%s", outcome.where)
    key = re.sub("[^a-z0-9]", "-", name.lower())
    link = report_link(outcome, settings)
    log.info("Report: %s", link)
    create_markdown_artifact(summary(outcome, link), key=f"{key}-results", description="Report, warnings and estimates")


def summary(outcome: "Outcome", link: str) -> str:
    manifest = outcome.manifest
    lines = [f"# {text(manifest['study']['title'] or manifest['study']['name'])}", ""]
    lines += [] if link.startswith("file:") else [f"**[Open the report](<{link}>)**", ""]  # no page may link to a file
    lines += [text(outcome.where.replace("`latest`", "latest")), ""]
    lines += [f"Report: {text(str(outcome.folder / 'report.html'))}", ""]
    failures = [
        f"{fit_title(fit['analysis'], fit['subgroup'])}: {' '.join(fit['problems'])}"
        for fit in manifest["fits"]
        if not fit["passed"]
    ]
    for heading, items in (("Failed fits", failures), ("Warnings", manifest["warnings"])):
        if items:
            lines += [f"## {heading}", "", *(f"- {text(item)}" for item in items[:_MOST_LINES]), ""]
            lines += [f"{len(items) - _MOST_LINES} more are in the report.", ""] if len(items) > _MOST_LINES else []
    rows = estimate_lines(outcome.estimates, manifest)
    if rows:
        headings = ["Analysis", *ESTIMATE_HEADINGS]
        lines += ["## Estimates", "", f"Intervals are at the {manifest['study']['level'] * 100:g}% level.", ""]
        lines += ["| " + " | ".join(headings) + " |", "|" + "---|" * len(headings)]
        lines += ["| " + " | ".join(map(text, row)) + " |" for row in rows[:_MOST_ROWS]]
        lines += ["", f"{len(rows) - _MOST_ROWS} more rows are in estimates.parquet."] if len(rows) > _MOST_ROWS else []
    return "\n".join(lines)


def text(value: str) -> str:
    """Keep a user's text from being read as Markdown or HTML: every renderer shows a character reference as is."""
    return re.sub(r"[\\`*_\[\]<>|&~#!$@]|:(?=//)|(?<=www)\.", lambda m: f"&#{ord(m[0])};", " ".join(value.split()))
