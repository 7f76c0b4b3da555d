"""Codes that look like numbers, such as county 01001 or item 1.10: where an analysis uses one, and when two match."""

import re
from collections import Counter
from collections.abc import Iterable

from .analysis import Analysis

NUMERAL = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TEXT = r"""(?:'[^']*'|"[^"]*")"""


def respelt(codes: Iterable[str], known: Iterable[str]) -> list[str]:
    """`codes`, each as `known` spells it: 1001 is 01001, unless either side has two spellings of that number."""
    codes, known = list(codes), set(known)
    if known.issuperset(codes):
        return codes
    ours, theirs = (Counter(map(_plain, side)) for side in (set(codes), known))
    spelling = {plain: code for code in known if ours[plain := _plain(code)] == theirs[plain] == 1}
    return [spelling.get(_plain(code), code) for code in codes]


def _plain(code: str) -> str:
    """A code of several parts, as a group has, is joined by colons."""
    if ":" in code:
        return ":".join(map(_plain, code.split(":")))
    if not (found := re.fullmatch(r"(-?)0*([0-9]+)(?:\.([0-9]*))?", code)):
        return code
    return f"{found[1]}{found[2]}.{(found[3] or '').rstrip('0')}"


def names_levels(analysis: Analysis, column: str) -> bool:
    """Whether the analysis takes the column's values as names: of subgroups, areas, groups or categories."""
    areas = analysis.areas
    keys = [*analysis.by, *analysis.breakdowns, *analysis.standardize, *([areas.by, *areas.regions] if areas else [])]
    forms = rf"{_as_levels(column).pattern}|\bC\(\s*{_name(column)}\s*,"
    return column.casefold() in map(str.casefold, keys) or bool(re.search(forms, _terms(analysis), re.IGNORECASE))


def computes_with(analysis: Analysis, column: str) -> bool:
    """Whether its formula or statistics take the column's values as numbers, if only to compare them with one."""
    return is_named(column, _as_levels(column).sub("", _terms(analysis)))


def comparisons_with_numbers(analysis: Analysis, column: str) -> tuple[bool, bool]:
    """Whether the analysis tests if the column equals a number, and whether it computes with it otherwise."""
    name, rest = _name(column), _as_levels(column).sub("", _terms(analysis))
    rest, count = re.subn(
        rf"{name}\s*[=!]=\s*{NUMERAL}|(?<!\w){NUMERAL}\s*[=!]=\s*{name}", "", rest, flags=re.IGNORECASE
    )
    return count > 0, is_named(column, rest)


def is_named(column: str, text: str) -> bool:
    return bool(re.search(_name(column), text, re.IGNORECASE))


def _terms(analysis: Analysis) -> str:
    second = [analysis.effect and analysis.effect.propensity, analysis.mediation and analysis.mediation.mediator]
    return "\n".join([analysis.formula or "", *analysis.describe, *(text for text in second if isinstance(text, str))])


def _name(column: str) -> str:
    return rf"`?(?<![\w.]){re.escape(column)}(?![\w.(])`?"


def _as_levels(column: str) -> re.Pattern[str]:
    name = _name(column)
    forms = (
        rf"\b(?:C|share|count|strata)\((?:[\w\s]+,)*\s*{name}\s*(?=\)|,(?:[^\d)]*\)|[^\d)]*{_TEXT}))",
        rf"\|[\w\s:/`.]*{name}(?=[\w\s:/`.]*\))",  # a group term
        rf"{name}\s*[=!]=\s*{_TEXT}",
    )
    return re.compile("|".join(forms), re.IGNORECASE)
