"""What a model's family and each of its parameters are, in fields from which a report can say them in words."""

import re
from itertools import combinations, pairwise
from typing import Any

from ....errors import label
from ...families import Family, Outcome
from ...formulas.expressions import Expression
from ...formulas.model_matrix import ModelMatrix, TermColumns, bare_column
from .predictor import Predictor


def family_facts(family: Family) -> dict[str, Any]:
    """Describe a family for reports.

    `mean_by_link` says whether the inverse of the link gives the response's mean in its own units.
    """
    categories = family.support == "categories"
    return {
        "title": family.titles.get(family.link),
        "link": family.link,
        "binary": family.binary,
        "ordered": categories and not family.intercept,
        "mean_by_link": not (categories or family.survival or family.own_centre == "logarithms"),
    }


def parameter_facts(predictor: Predictor, outcome: Outcome) -> dict[str, Any]:
    """Describe the coefficients, the thresholds and the groups' scales for reports, by their names."""
    facts = coefficient_facts(predictor, outcome.predictors)
    cuts = pairwise(prefix[:-1] for prefix in outcome.means)
    for scalar, levels in zip((one for one in outcome.auxiliary if one.kind == "threshold"), cuts, strict=False):
        facts[scalar.name] = {"role": "threshold", "levels": list(levels)}
    for group in predictor.groups:
        name, own = group.grouping.name, {"group": list(group.grouping.columns)}
        effects = [prefix + column for prefix in outcome.predictors for column in group.matrix.names]
        facts |= {f"sd({name}:{one})": own | {"role": "sd", "terms": [one]} for one in effects}
        for pair in combinations(effects, 2) if group.correlated else ():
            facts[f"cor({name}:{','.join(pair)})"] = own | {"role": "cor", "terms": list(pair)}
        facts[f"icc({name})"] = own | {"role": "icc"}
    return facts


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
    """A pattern for the names of a term's columns.

    A column of an interaction may lack some of its categorical factors.
    """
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
