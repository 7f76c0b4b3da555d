"""Findings about a whole run: what it left out, and how it compares with the last one and with what was expected."""

from collections.abc import Callable
from typing import Any

from ....errors import listing
from ..phrases import counted, fit_title, number

Names = tuple[str, ...]
_SIZES = {"rows": "The number of rows", "weight_total": "The weight total", "analysed": "the rows analysed"}


def _fewer_draws(_: Names, draws: int, own: int, trial: bool) -> str:
    remedy = "" if trial else " To try a study and leave `latest` alone, add --trial."
    return f"This run has {draws:,} draws a chain, fewer than its study's {own:,}.{remedy}"


def _unexpected_size(subject: Names, value: float, expected: str) -> str:
    return f"{_SIZES[subject[0]]} is {value:,.10g}, and the study expects {expected}."


def _unexpected_estimate(subject: Names, analysis: str, subgroup: str | None, value: float, expected: str) -> str:
    return f"{fit_title(analysis, subgroup)}: {subject[0]} is {value:,.5g}, and the study expects {expected}."


def _estimate_absent(subject: Names, analysis: str, subgroup: str | None, hint: str) -> str:
    return f"{fit_title(analysis, subgroup)} has no estimate '{subject[0]}', which the study expects.{hint}"


def _size_jumped(subject: Names, before: float, after: float, analysis: str | None) -> str:
    what = f"{analysis}: " * bool(analysis) + _SIZES[subject[0]]
    change = f"{number(before, 100)} to {number(after, 100)} ({after / before - 1:+.0%})"
    return f"{what} went from {change} since the last published run."


def _estimates_lost(subject: Names, analysis: str, subgroups: list[str | None]) -> str:
    names = listing(map(fit_title, subject, subgroups), 3)
    return f"{analysis}: the last published run had estimates that this one lacks: {names}."


def _estimate_moved(subject: Names, label: str, shift: float | None, others: int, **found: Any) -> str:
    """`shift` is in standard errors, and None where there were none. `others` moved by more than `limit`."""
    what = subject[0] + f" ({label})" * (label.casefold() not in subject[0].casefold())
    ends = " to ".join(number(found[side], found["spread"]) for side in ("before", "after"))
    text = f"{fit_title(found['analysis'], found['subgroup'])}: {what} moved from {ends} since the last published run"
    text += ", though it had no sampling error." if shift is None else f", by {shift:,.1f} standard errors."
    text += f" {counted(others, 'other estimate')} moved by over {found['limit']}." * bool(others)
    text += " The analysis was edited in between." * found["edited"]
    return text + (f" The study expects a shift of at most {found['expected']:g}." if "expected" in found else "")


WORDS: dict[str, str | Callable[..., str]] = {
    "analyses-skipped": "This run left out {subject}, so it does not become `latest`.",
    "fewer-draws": _fewer_draws,
    "unexpected-size": _unexpected_size,
    "unexpected-missing": "{subject} is missing on every row, and the study expects {expected}.",
    "unexpected-range": "{subject} runs from {low:,.10g} to {high:,.10g}, and the study expects {expected}.",
    "unexpected-estimate": _unexpected_estimate,
    "expected-estimate-absent": _estimate_absent,
    "latest-unreadable": "The estimates of `latest` cannot be read, so this run was not compared with them.",
    "size-jumped": _size_jumped,
    "estimates-lost": _estimates_lost,
    "estimate-moved": _estimate_moved,
}
