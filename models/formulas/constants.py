"""Leave out of a subgroup's formula the terms that do not vary there, as sex does not among women."""

import pandas as pd

from ...errors import InputError
from ...study.terms import joined, quoted, summands
from .expressions import Expression, column_of
from .parsing import parse_formula

_PLAIN = (None, "I")  # whose values can be computed without a model matrix


def without_constants(formula: str, subgroup: pd.DataFrame, domain: pd.DataFrame) -> tuple[str, list[str]]:
    """Return the formula for the rows of `subgroup`, and the factors that it has lost.

    A factor is left out if it varies in the `domain` but not in the subgroup. The formula stays as it is where leaving
    factors out would change the model, or would leave no term.
    """
    parsed = parse_formula(formula)
    factors = parsed.fixed.factors | {spline.name: spline.x for spline in parsed.splines}
    lost = [name for name, one in factors.items() if _is_constant(one, subgroup) and not _is_constant(one, domain)]
    products = {frozenset(f.expr for f in term.factors) - {"1"} for term in parsed.fixed.formula}
    # What is left of each term must be a term already. The intercept is the empty one.
    if not lost or len(lost) == len(factors) or any(own - set(lost) not in products for own in products):
        return formula, []
    response, _, right = formula.partition("~")
    others = [one for one in summands(right) if _is_special(one, lost)]
    kept = (term.factors for term in parsed.fixed.formula if not any(f.expr in lost for f in term.factors))
    terms = [":".join(_written(factors[f.expr]) for f in own) for own in kept if own[0].expr != "1"]
    no_intercept = [] if frozenset() in products else ["0"]
    return joined(response, [*no_intercept, *terms, *others]), lost


def _is_constant(factor: Expression, frame: pd.DataFrame) -> bool:
    if all(_has_one_value(column_of(frame, name)) for name in factor.columns):
        return True
    inner = factor.arguments()[0][0] if factor.function == "C" else factor
    try:
        return bool(inner.compared) and inner.function in _PLAIN and _has_one_value(inner.evaluate(frame))
    except InputError:  # which the model matrix will explain
        return False


def _has_one_value(column: pd.Series) -> bool:
    return not (column != column.iloc[0]).any()


def _is_special(summand: str, lost: list[str]) -> bool:
    """Whether it is a group term, an offset, strata, or a spline that stays."""
    if summand.startswith("-"):
        return False
    own = parse_formula(summand if summand.startswith(("(", "s(", "offset(")) else "1", response=False)
    kept = [spline for spline in own.splines if spline.name not in lost]
    return bool(own.groups or own.offsets or kept) or summand.startswith("strata(")


def _written(factor: Expression) -> str:
    return quoted(factor.text) if factor.columns == (factor.text,) else factor.text
