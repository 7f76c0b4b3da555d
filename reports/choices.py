"""Which of a run's tables and figures the study asks for, in what order and under what titles."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from ..errors import listing
from .report import Report

T = TypeVar("T", bound=Any)  # a table or a chart: it has a `kind` and a `title`


def chosen(report: Report, key: str, make: Callable[[Report], Sequence[T]]) -> list[T]:
    """The tables or figures that the study lists under `report.<key>`, or all of them if it lists none.

    `make` gives all those of a report. It is called for each entry alone, so entries never share a table.
    """
    if (entries := report.study.get("report", {}).get(key)) is None:
        return list(make(report))
    found = []
    for entry in entries:
        own = [one for one in make(report.only(entry["analyses"])) if entry["kind"] in (None, one.kind)]
        found += [replace(one, title=_title(entry, one, place)) for place, one in enumerate(own)]
    return found


def _title(entry: Mapping[str, Any], one: Any, place: int) -> str:
    """An entry's title replaces that of its first table or figure, and goes before the titles of any others."""
    if not entry["title"]:
        return one.title
    return f"{entry['title']}. {one.title}" if place else entry["title"]


def absent_choices(report: Report, key: str, make: Callable[[Report], Sequence[Any]]) -> Iterator[str]:
    """A warning for each entry that chooses nothing."""
    for entry in report.study.get("report", {}).get(key) or ():
        own = report.only(entry["analyses"])
        kinds = list(dict.fromkeys(one.kind for one in make(own)))
        if own.parts and not (entry["kind"] in kinds if entry["kind"] else kinds):
            what = f"{key} of the kind '{entry['kind']}'" if entry["kind"] else key
            hint = f"Its kinds are {listing(kinds, 12)}." if kinds else "Remove it."
            yield f"report.{key}: {listing(entry['analyses'])} has no {what}, so that entry is left out. {hint}"
