"""What the commands print. Nothing here reads a user's text as markup or sends its control codes to the terminal."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table

from ...redaction import redacted
from ..words.phrases import (
    ESTIMATE_HEADINGS,
    books_of,
    counted,
    estimate_lines,
    fit_title,
    interval,
    known,
    number,
    printable,
    records,
)

_MOST_ROWS = 60
_MOST_WARNINGS = 20
_TEXT_COLUMNS = ("Analysis", "Parameter", "Label", "Note", "Study", "Run", "Status", "Left out", "Change")


def _console(error: bool = False) -> Console:
    console = Console(stderr=error, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 1000  # a log or a pipe wants a row on one line
    return console


def _printable(text: str, console: Console) -> str:
    """The text without secrets or control codes, and with "?" for what the console's encoding lacks."""
    return printable(redacted(text)).encode(console.encoding, "replace").decode(console.encoding)


def say(message: str, style: str | None = None, *, error: bool = False) -> None:
    console = _console(error)
    text = _printable(message, console)
    console.print(text, style=style, soft_wrap=True)


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], left: Collection[str] = _TEXT_COLUMNS) -> None:
    """Print a table without its empty columns."""
    console, rows = _console(), list(rows)
    used = [i for i in range(len(headings)) if any(row[i] for row in rows)]
    drawn = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for i in used:
        text = headings[i] in left
        drawn.add_column(headings[i], justify="left" if text else "right", overflow="fold", no_wrap=not text)
    for row in rows:
        drawn.add_row(*(_printable(row[i], console) for i in used))
    console.print(drawn)


def show_warnings(warnings: Sequence[str]) -> None:
    for warning in warnings[:_MOST_WARNINGS]:
        say(f"Warning: {warning}", "yellow", error=True)
    if len(warnings) > _MOST_WARNINGS:
        say(f"... and {counted(len(warnings) - _MOST_WARNINGS, 'more warning')}.", "yellow", error=True)


def show_estimates(estimates: pd.DataFrame, manifest: Mapping[str, Any]) -> None:
    lines, level = estimate_lines(estimates, manifest), manifest["study"]["level"]
    for name, details in books_of(manifest).items():
        cells = sum(own["cells"] for own in details["book"]["counts"].values())
        say(f"{name}: cells.parquet has its {counted(cells, 'cell')}, and the report links to its page.")
    if not lines:
        return
    headings = [f"{level * 100:g}% interval" if heading == "Interval" else heading for heading in ESTIMATE_HEADINGS]
    table(["Analysis", *headings], _without_repeats(lines[:_MOST_ROWS]))
    if len(estimates) > min(len(lines), _MOST_ROWS):
        say(f"estimates.parquet has {counted(len(estimates) - min(len(lines), _MOST_ROWS), 'more row')}.")


def show_against_truth(estimates: pd.DataFrame, truth: Mapping[tuple[str, str], float]) -> None:
    """Estimates beside known values, which are keyed by the fit's title and the parameter."""
    lines = []
    for row in records(estimates):
        title = fit_title(row["analysis"], row["subgroup"])
        value = truth.get((title, row["parameter"]))
        if value is not None:
            precision = row["sd"]
            cells = [number(value, precision), number(row["mean"], precision)]
            cells += [interval(row["lower"], row["upper"], precision)]
            lines.append([title, row["parameter"], *cells, "yes" if row["lower"] <= value <= row["upper"] else "no"])
    table(["Analysis", "Parameter", "Population", "Estimate", "95% interval", "Covers"], _without_repeats(lines))


def show_rows(fits: Sequence[Mapping[str, Any]]) -> None:
    lines = [
        [
            fit_title(fit["analysis"], fit["subgroup"]),
            f"{fit['rows'].analysed:,}",
            ", ".join(f"{count:,} ({why})" for why, count in fit["rows"].dropped.items() if count),
        ]
        for fit in fits
    ]
    table(["Analysis", "Rows", "Left out"], lines)


def show_runs(runs: Sequence[Mapping[str, Any]]) -> None:
    lines = [
        [run["study"], run["run"], run["status"] + (", latest" if run["latest"] else "")]
        + [str(run.get(name, "")) for name in ("fits", "cached", "warnings")]
        for run in runs
    ]
    table(["Study", "Run", "Status", "Fits", "Cached", "Warnings"], _without_repeats(lines))


def show_difference(changes: Mapping[str, Sequence[str]], estimates: pd.DataFrame, most: int) -> None:
    for topic, lines in changes.items():
        say(f"{topic}:" if lines else f"{topic}: no change", "bold")
        for line in lines:
            say(f"  {line}")
    counts = ", ".join(f"{count:,} {change}" for change, count in estimates["change"].value_counts().items())
    moved = records(estimates.loc[estimates["change"] != "same"])
    say(f"Estimates: {counts if moved else 'no change'}", "bold")
    lines = [
        [fit_title(row["analysis"], row["subgroup"]), row["parameter"], "*", "*", "", "", "withheld"]
        if row["withheld"]
        else [
            fit_title(row["analysis"], row["subgroup"]),
            row["parameter"],
            *(number(row[f"estimate_{side}"], row[f"spread_{side}"] / 10) for side in ("old", "new")),
            f"{row['shift']:+z.2f}" if known(row["shift"]) else "",
            f"{row['se_ratio']:.2f}" if known(row["se_ratio"]) else "",
            "" if row["change"] == "changed" else row["change"],
        ]
        for row in moved[:most]
    ]
    if lines:
        table(["Analysis", "Parameter", "Old", "New", "Shift in SEs", "SE ratio", "Change"], lines)
    if len(moved) > most:
        say(f"The largest shifts come first. --rows {len(moved)} shows all.")


def _without_repeats(lines: Sequence[list[str]]) -> list[list[str]]:
    return [["" if i and line[0] == lines[i - 1][0] else line[0], *line[1:]] for i, line in enumerate(lines)]
