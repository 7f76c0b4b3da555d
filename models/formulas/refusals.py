"""Refuse the keys and the kinds of term that a method does not take."""

from collections.abc import Iterable

from ...errors import InputError
from ...study import Analysis
from .parsing import Formula, parse_formula


def refuse_keys(analysis: Analysis, keys: Iterable[str], where: str) -> None:
    for key in keys:
        if analysis.sets(key):
            raise InputError(f"`{key}` has no effect {where}. Remove it.")


def require_plain(formula: Formula, owner: str, *, offsets: bool = False) -> None:
    if formula.groups or formula.splines or (formula.offsets and not offsets):
        refused = "group terms or s()" if offsets else "group terms, s() or offset()"
        raise InputError(f"{owner} takes no {refused}. For a curve without a penalty, write bs(x, df=4) or poly(x, 2).")


def plain_terms(text: str, key: str) -> Formula:
    """The terms of a key such as `selection`."""
    try:
        terms = parse_formula(text, response=False)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    require_plain(terms, f"`{key}`")
    return terms
