"""The words of every finding, by its code. Each module in the folders below has some, as its `WORDS`.

An entry is a template, or a function where the words depend on the values. A template takes the finding's values by
name, and its subject as `{subject}`. A function takes the subject as a tuple, and the values by name.
Beside Python's own formats, a template has `{n:rows}` for "3 rows", `{names:some}` for a list that is cut short when
long, `{names:quoted}` for the same in quotes, and `{names:all}` for a whole list.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from importlib import import_module
from pkgutil import walk_packages
from typing import Any

from ....findings import Finding, Severity
from ..phrases import filled

_PARTS = [import_module(one.name) for one in walk_packages(__path__, f"{__name__}.") if not one.ispkg]
WORDS: dict[str, str | Callable[..., str]] = {code: words for part in _PARTS for code, words in part.WORDS.items()}
assert len(WORDS) == sum(len(part.WORDS) for part in _PARTS), "two findings have one code"


def say(finding: Finding, names: Mapping[str, str] | None = None) -> str:
    """A finding in words. `names` has labels to use in place of the names in its subject.

    A finding's values may hold other findings, under `why` or `reasons`. Those are put into words first.
    """

    def inner(record: Mapping[str, Any]) -> str:
        return say(Finding.from_json(record), names)

    values = dict(finding.values)
    if isinstance(values.get("why"), Mapping):
        values["why"] = inner(values["why"])
    if "reasons" in values:
        values["reasons"] = ["; ".join(map(inner, own)) for own in values["reasons"]]
    subject = tuple(names.get(name, name) for name in finding.subject) if names else finding.subject
    return filled(WORDS[finding.code], subject, values)


def said(findings: Iterable[Finding], severity: Severity) -> tuple[str, ...]:
    return tuple(say(one) for one in findings if one.severity == severity)


def in_words(columns: Mapping[str, Any]) -> dict[str, Any]:
    """A table's columns, with the findings in `unreliable` and `note` as text."""
    found = dict(columns)
    if "unreliable" in found:
        words = cache(_reasons)  # a large table has the same reasons many times
        found["unreliable"] = [words(tuple(own)) if own else None for own in found["unreliable"]]
    if "note" in found:
        found["note"] = list(map(_note, found["note"]))
    return found


def _note(cell: Any) -> str | None:
    """A cell of the column `note` holds a finding, a tuple of them, or nothing."""
    if isinstance(cell, Finding):
        return say(cell) or None
    return " ".join(map(say, cell)) or None if isinstance(cell, tuple) else None


def _reasons(findings: tuple[Finding, ...]) -> str:
    """A note says why there is no estimate, and a warning why there is doubt about one."""
    return ("no estimate: " if findings[0].severity == "note" else "") + "; ".join(map(say, findings))
