"""What each coefficient is, in parts from which a report can say it in words."""

import re
from typing import Any

from ....errors import label
from ...formulas.expressions import Expression
from ...formulas.model_matrix import ModelMatrix, TermColumns, bare_column
from .predictor import Predictor


def coefficient_facts(predictor: Predictor, prefixes: tuple[str, ...]) -> dict[str, Any]:
    matrix, facts = predictor.matrix, {}
    for term in matrix.terms[predictor.skip :]:
        pattern = _pattern(term)
        for name in matrix.names[term.columns.start : term.columns.stop]:
            found = pattern.fullmatch(name) if term.factors else None
            each = (
                zip(term.factors, term.codes, found.groups()[::2], found.groups()[1::2], strict=True) if found else ()
            )
            parts = [_part(matrix, factor, code, inside) for factor, code, there, inside in each if there]
            for prefix in prefixes:
                facts[prefix + name] = {"term": term.name, "outcome": prefix[:-1] or None, "parts": parts}
    return facts


def _pattern(term: TermColumns) -> re.Pattern[str]:
    """A column of an interaction may lack some of its categorical factors."""
    return re.compile("".join(rf"(?::?({re.escape(f.text)})(?:\[(.*?)\])?)?" for f in term.factors), re.DOTALL)


def _part(matrix: ModelMatrix, factor: Expression, code: str, inside: str | None) -> dict[str, Any]:
    variable = factor.columns[0] if len(factor.columns) == 1 else None
    part: dict[str, Any] = {"variable": variable, "expression": factor.text, "level": None, "reference": None}
    levels = [label(level) for level in matrix.levels(code)]
    if inside is None or not levels:
        return part if inside is None else part | {"basis": inside}
    if bare_column(factor) and (base := matrix.base(code)) is not None:
        versus = inside not in levels
        part |= {"level": inside.removeprefix("T.") if versus else inside, "reference": label(base) if versus else None}
    return part
