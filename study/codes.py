"""Codes that look like numbers, such as county 01001 or item 1.10.

These functions find how an analysis uses a column of such codes, and match two spellings of one code.
"""

import re
from collections import Counter
from collections.abc import Iterable

from .analysis import Analysis

NUMERAL = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TEXT = r"""(?:'[^']*'|"[^"]*")"""


def respelt(codes: Iterable[str], known: Iterable[str]) -> list[str]:
    """Return `codes` as `known` spells them, so that 1001 becomes 01001.

    A number that has two spellings on either side is left as it is.
    """
    codes, known = list(codes), set(known)
    if known.issuperset(codes):
        return codes
    ours, theirs = (Counter(map(_without_zeros, side)) for side in (set(codes), known))
    spelling = {plain: code for code in known if ours[plain := _without_zeros(code)] == theirs[plain] == 1}
    return [spelling.get(_without_zeros(code), code) for code in codes]


def _without_zeros(code: str) -> str:
    """Drop leading and trailing zeros. In a code of several parts joined by colons, do so for each part."""
    if ":" in code:
        return ":".join(map(_without_zeros, code.split(":")))
    if not (found := re.fullmatch(r"(-?)0*([0-9]+)(?:\.([0-9]*))?", code)):
        return code
    return f"{found[1]}{found[2]}.{(found[3] or '').rstrip('0')}"


def names_levels(analysis: Analysis, column: str) -> bool:
    """Whether the analysis takes the column's values as names: of subgroups, areas, groups or categories."""
    areas = analysis.areas
    keys = [*analysis.by, *analysis.breakdowns, *analysis.standardize, *([areas.by, *areas.regions] if areas else [])]
    forms = rf"{_as_levels(column).pattern}|\bC\(\s*{_name_pattern(column)}\s*,"
    return column.casefold() in map(str.casefold, keys) or bool(re.search(forms, _terms(analysis), re.IGNORECASE))


def computes_with(analysis: Analysis, column: str) -> bool:
    """Whether its formula or statistics take the column's values as numbers, if only to compare them with one."""
    return is_named(column, _as_levels(column).sub("", _terms(analysis)))


def comparisons_with_numbers(analysis: Analysis, column: str) -> tuple[bool, bool]:
    """Whether the analysis tests if the column equals a number, and whether it computes with it otherwise."""
    name, rest = _name_pattern(column), _as_levels(column).sub("", _terms(analysis))
    rest, count = re.subn(
        rf"{name}\s*[=!]=\s*{NUMERAL}|(?<!\w){NUMERAL}\s*[=!]=\s*{name}", "", rest, flags=re.IGNORECASE
    )
    return count > 0, is_named(column, rest)


def is_named(column: str, text: str) -> bool:
    """Whether `text` names the column as a whole word, in any letter case."""
    return bool(re.search(_name_pattern(column), text, re.IGNORECASE))


def _terms(analysis: Analysis) -> str:
    """Return the text of the analysis's formulas and statistics, one to a line."""
    second = [analysis.effect and analysis.effect.propensity, analysis.mediation and analysis.mediation.mediator]
    return "\n".join([analysis.formula or "", *analysis.describe, *(text for text in second if isinstance(text, str))])


def _name_pattern(column: str) -> str:
    return rf"`?(?<![\w.]){re.escape(column)}(?![\w.(])`?"


def _as_levels(column: str) -> re.Pattern[str]:
    """Return a pattern that matches where a formula or statistic uses the column as a category."""
    name = _name_pattern(column)
    forms = (
        rf"\b(?:C|share|count|strata)\((?:[\w\s]+,)*\s*{name}\s*(?=\)|,(?:[^\d)]*\)|[^\d)]*{_TEXT}))",
        rf"\|[\w\s:/`.]*{name}(?=[\w\s:/`.]*\))",  # a group term
        rf"{name}\s*[=!]=\s*{_TEXT}",
    )
    return re.compile("|".join(forms), re.IGNORECASE)
