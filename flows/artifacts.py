"""What a flow run's page shows of its results."""

import re
from typing import TYPE_CHECKING
from urllib.parse import quote, unquote

from prefect import get_run_logger
from prefect.artifacts import create_markdown_artifact

from ..redaction import redacted
from ..reports.words.phrases import counted, fit_title
from ..reports.words.status import caution, stamp
from ..store.atomic import LATEST
from ..store.runs import Run
from ..tasks.pipeline.settings import Settings

if TYPE_CHECKING:
    from ..reports.tables import Table
    from ..tasks.pipeline.outcome import Outcome

_MOST_ROWS = 200
_MOST_LINES = 50
_INDENT = "\u200b\u2003"  # a cell loses the spaces at its start


def report_link(outcome: "Outcome", settings: Settings) -> str:
    manifest = outcome.manifest
    section = [] if manifest["status"] == "complete" else [manifest["status"]]
    return _address(settings, manifest["study"]["name"], *section, manifest["run_id"], "report.html")


def _address(settings: Settings, *parts: str) -> str:
    """Return the address of a file under the operator's URL for the output folder, or else its file:// address."""
    base = settings.operations.report_url or settings.out.absolute().as_uri()
    return "/".join([base.rstrip("/"), *map(quote, parts)])


def _links(settings: Settings, study: str, own: str | None, failed: bool) -> list[str]:
    found = {"Open the report": own} if own else {}
    if failed and (settings.out / study / LATEST / "report.html").is_file():
        found["Open the last good report"] = _address(settings, study, LATEST, "report.html")
    if (settings.out / study / "index.html").is_file():
        found["All runs of this study"] = _address(settings, study, "index.html")
    if not settings.operations.report_url:  # a browser does not let a web page link to a local file
        return [line for words, link in found.items() for line in (f"{words}: {text(unquote(link))}", "")]
    return [" · ".join(f"**[{words}](<{link}>)**" for words, link in found.items()), ""]


def show_outcome(outcome: "Outcome", settings: Settings) -> None:
    log = get_run_logger()
    for warning in [*outcome.troubles, *outcome.manifest["warnings"][:_MOST_LINES]]:
        log.warning("%s", warning)
    log.info("%s", outcome.where)
    log.info("Report: %s", report_link(outcome, settings))
    key = re.sub("[^a-z0-9]", "-", outcome.manifest["study"]["name"].lower())
    create_markdown_artifact(summary(outcome, settings), f"{key}-results", "Report, warnings and estimates")


def show_error(reason: str, study: str, settings: Settings) -> None:
    """Show why a run failed, if it ended before it had a report of its own."""
    links = _links(settings, study, None, True) if re.fullmatch(r"[\w-]{1,200}", study, re.ASCII) else []
    lines = [f"# {text(study)} failed", "", *links, "Nothing was published.", "", text(redacted(reason)[:4000])]
    create_markdown_artifact("\n".join(lines), description="Why the run failed")


def summary(outcome: "Outcome", settings: Settings) -> str:
    """Return the report's tables as Markdown. The text is never updated, so it does not say which run is the latest."""
    manifest, shown = outcome.manifest, Run(outcome.folder, outcome.manifest).summary()
    lines = [f"# {text(shown.title)}", ""]
    failed = manifest["status"] in ("failed", "held")
    lines += _links(settings, manifest["study"]["name"], report_link(outcome, settings), failed)
    lines += [text(f"{stamp(manifest)}. {caution(manifest)}"), ""]
    if not outcome.is_new:
        lines += ["Nothing had changed since that run, so no other was written.", ""]
    sections = {
        "Failed fits": [
            f"{fit_title(fit['analysis'], fit['subgroup'])}: {' '.join(fit['problems'])}"
            for fit in manifest["fits"]
            if not fit["passed"]
        ],
        "Warnings": shown.warnings,
        "What changed since the run before": manifest["review"].get("changes", []) if outcome.is_new else [],
    }
    for heading, items in sections.items():
        if items:
            lines += [f"## {heading}", "", *(f"- {text(item)}" for item in items[:_MOST_LINES]), ""]
            if len(items) > _MOST_LINES:
                lines += [f"{len(items) - _MOST_LINES} more are in the report.", ""]
    room = _MOST_ROWS
    for done, table in enumerate(shown.tables):
        if room <= 0:
            return "\n".join([*lines, f"The report has {counted(len(shown.tables) - done, 'more table')}."])
        most = min(len(table.lines), room, 2 * _MOST_LINES)
        lines, room = lines + _table(table, most), room - most
    return "\n".join(lines)


def _table(table: "Table", most: int) -> list[str]:
    def row(cells: list[str]) -> str:
        return f"| {' | '.join(cells)} |"

    headings = [table.stub, *(": ".join(filter(None, [one.group, one.heading])) for one in table.columns)]
    lines = [f"### {text(table.caption)}", "", row([*map(text, headings)]), row(["---", *["--:"] * len(table.columns)])]
    for line in table.lines[:most]:
        label = {"heading": "**{}**", "level": _INDENT + "{}", "row": "{}"}[line.role].format(text(line.label))
        cells = (f"{cell} [{cell.marks}]" if cell.marks else str(cell) for cell in line.cells)
        lines.append(row([label, *map(text, cells)]))
    cut = [("", f"The first {most} of {len(table.lines):,} lines.")] if len(table.lines) > most else []
    notes = (text(f"[{mark}] {note}" if mark else note) for mark, note in [*cut, *table.notes])
    return [*lines, "", *(line for note in notes for line in (note, ""))]


def text(value: str) -> str:
    """Keep a user's text from being read as Markdown or HTML. Prefect's first UI does not decode &#60; and its like."""
    return re.sub(r"[\\`*_\[\]<>|&~#!$@]|:(?=//)|(?<=www)\.", r"\\\g<0>", " ".join(value.split()))
