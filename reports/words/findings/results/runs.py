"""Findings about a whole run: what it left out, and how it compares with the last one and with what was expected."""

from collections.abc import Callable
from typing import Any

from .....errors import listing
from ...phrases import counted, fit_title, number

Names = tuple[str, ...]
_SIZES = {"rows": "The number of rows", "weight_total": "The weight total", "analysed": "the rows analysed"}


def _fewer_draws(_: Names, draws: int, own: int, trial: bool) -> str:
    remedy = "" if trial else " To try a study and leave `latest` alone, add --trial."
    return f"This run has {draws:,} draws a chain, fewer than its study's {own:,}.{remedy}"


def _unexpected_size(subject: Names, value: float, expected: str) -> str:
    return f"{_SIZES[subject[0]]} is {value:,.10g}, and the study expects {expected}."


def _unexpected_estimate(
    subject: Names, analysis: str, subgroup: str | None, value: float | None, expected: str
) -> str:
    if value is None:
        return (
            f"{fit_title(analysis, subgroup)}: {subject[0]}, which is withheld, is not {expected} as the study expects."
        )
    return f"{fit_title(analysis, subgroup)}: {subject[0]} is {value:,.5g}, and the study expects {expected}."


def _has_levels(subject: Names, levels: list[str], count: int, rows: int) -> str:
    more = f" and {count - len(levels):,} more" if count > len(levels) else ""
    named = ", ".join(f"'{level[:40]}'" for level in levels)
    return f"{subject[0]} has the {'level' if count == 1 else 'levels'} {named}{more} on {counted(rows, 'row')}"


def _unexpected_levels(subject: Names, expected: list[str], **found: Any) -> str:
    return f"{_has_levels(subject, **found)}, and the study expects only {listing(expected, 12)}."


def _new_levels(subject: Names, **found: Any) -> str:
    return (
        f"{_has_levels(subject, **found)}, which the last published run did not have. Check the codebook, and list "
        "a code for 'no answer' under `data.missing`."
    )


def _estimate_absent(subject: Names, analysis: str, subgroup: str | None, hint: str) -> str:
    return f"{fit_title(analysis, subgroup)} has no estimate '{subject[0]}', which the study expects.{hint}"


def _size_jumped(subject: Names, before: float, after: float, analysis: str | None) -> str:
    what = (f"{analysis}: " if analysis else "") + _SIZES[subject[0]]
    change = f"{number(before, 100)} to {number(after, 100)} ({after / before - 1:+.0%})"
    return f"{what} went from {change} since the last published run."


def _estimates_lost(subject: Names, analysis: str, subgroups: list[str | None]) -> str:
    names = listing(map(fit_title, subject, subgroups), 3)
    return f"{analysis}: the last published run had estimates that this one lacks: {names}."


def _estimate_moved(subject: Names, label: str, shift: float | None, others: int, **found: Any) -> str:
    """`shift` is in standard errors, and None where there were none. `others` moved by more than `limit`.

    An estimate that is withheld has neither a shift nor values.
    """
    what = subject[0] + (f" ({label})" if label.casefold() not in subject[0].casefold() else "")
    text = f"{fit_title(found['analysis'], found['subgroup'])}: {what} moved"
    if found["before"] is None:
        text += " since the last published run. Its values are withheld."
    else:
        ends = " to ".join(number(found[side], found["spread"]) for side in ("before", "after"))
        text += f" from {ends} since the last published run"
        text += ", though it had no sampling error." if shift is None else f", by {shift:,.1f} standard errors."
    if others:
        text += f" {counted(others, 'other estimate')} moved by over {found['limit']}."
    if found["edited"]:
        text += " The analysis was edited in between."
    return text + (f" The study expects a shift of at most {found['expected']:g}." if "expected" in found else "")


WORDS: dict[str, str | Callable[..., str]] = {
    "analyses-skipped": "This run left out {subject}, so it does not become `latest`.",
    "fewer-draws": _fewer_draws,
    "unexpected-size": _unexpected_size,
    "unexpected-missing": "{subject} is missing on every row, and the study expects {expected}.",
    "unexpected-range": "{subject} runs from {low:,.10g} to {high:,.10g}, and the study expects {expected}.",
    "unexpected-levels": _unexpected_levels,
    "too-much-missing": "{subject} is missing on {rows:rows} ({share:.1%}), and the study expects at most "
    "{expected:.1%}.",
    "rule-broken": "The rule {subject} is false on {rows:rows}, of which the first is row {first:,}.",
    "new-levels": _new_levels,
    "unexpected-estimate": _unexpected_estimate,
    "expected-estimate-absent": _estimate_absent,
    "latest-unreadable": "The last published run is lost, damaged or cannot be read, so this run was not compared "
    "with it.",
    "latest-rows-unreadable": "The rows of the last published run cannot be read, so new levels were not looked for.",
    "size-jumped": _size_jumped,
    "estimates-lost": _estimates_lost,
    "estimate-moved": _estimate_moved,
}
