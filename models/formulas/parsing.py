"""Read a formula into its response, fixed terms, group terms, splines and offsets. No data are needed."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from formulaic import Formula as FormulaicFormula
from formulaic import SimpleFormula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor, Term

from ...errors import InputError
from ...study.terms import masked, outermost, signed_pieces, split_outside
from .expressions import QUOTED, Expression, column_expression, parse_expression
from .limits import MOST_GROUP_TERMS, check_expansion, check_length, check_width

_SPECIAL = ("s", "offset", "strata")


@dataclass(frozen=True)
class Terms:
    """Terms that formulaic turns into a model matrix, with each factor checked."""

    formula: SimpleFormula
    factors: dict[str, Expression]

    @property
    def columns(self) -> list[str]:
        return [column for factor in self.factors.values() for column in factor.columns]

    def width(self, levels: Mapping[str, int]) -> int:
        """Count the columns that the terms make, and refuse too many.

        `levels` counts each categorical factor's levels.
        """
        widths = {name: factor.width for name, factor in self.factors.items() if factor.function != "C"}
        return check_width([[f.expr for f in term.factors if f.expr != "1"] for term in self.formula], widths, levels)


@dataclass(frozen=True)
class GroupTerm:
    """`(terms | grouping)`. The grouping is one column, or several for `a:b`."""

    terms: Terms
    grouping: tuple[str, ...]
    correlated: bool

    @property
    def name(self) -> str:
        return ":".join(self.grouping)


@dataclass(frozen=True)
class SplineTerm:
    """`s(x, k=8, order=4)`: k cubic B-splines, with a penalty on their coefficients' differences of that order."""

    x: Expression
    bases: int = 8
    order: int = 4

    @property
    def name(self) -> str:
        return f"s({self.x.name})"


@dataclass(frozen=True)
class Formula:
    responses: tuple[Expression, ...]  # none for a one-sided formula; time, event and any entry time for Surv()
    survival: bool
    fixed: Terms
    groups: tuple[GroupTerm, ...]
    splines: tuple[SplineTerm, ...]
    offsets: tuple[Expression, ...]
    strata: tuple[Expression, ...] = ()  # of a baseline hazard

    @property
    def expressions(self) -> list[Expression]:
        in_groups = [factor for group in self.groups for factor in group.terms.factors.values()]
        splines = [spline.x for spline in self.splines]
        return [*self.responses, *self.fixed.factors.values(), *in_groups, *splines, *self.offsets, *self.strata]

    @property
    def columns(self) -> list[str]:
        """Every column that the formula uses, as it is written there."""
        used = [column for expression in self.expressions for column in expression.columns]
        return list(dict.fromkeys([*used, *(column for group in self.groups for column in group.grouping)]))


@lru_cache(maxsize=256)
def parse_formula(text: str, *, response: bool = True) -> Formula:
    """Parse `y ~ terms`, or with `response=False` just the terms, as in `selection` and `propensity`."""
    text = " ".join(text.split())
    check_length(text)
    _check_quotes(text)
    sides = split_outside(text, "~")
    if len(sides) > 2 or (response and (len(sides) < 2 or not sides[0])):
        raise InputError(f"the formula '{text}' needs one ~ with the response before it, as in 'y ~ x'.")
    if not response and len(sides) == 2 and sides[0]:
        raise InputError(f"'{text}' takes terms only, as in 'x + z'. Remove the response and the ~.")
    if not sides[-1] or masked(text).count("(") != masked(text).count(")"):
        fault = "unbalanced brackets" if sides[-1] else "no terms after ~. Write 'y ~ 1' for a mean"
        raise InputError(f"the formula '{text}' has {fault}.")
    responses, survival = _responses(sides[0]) if response else ((), False)

    groups: list[GroupTerm] = []
    plain: list[str] = []
    for piece in signed_pieces(sides[-1]):
        body = piece.strip().removeprefix("+").strip()
        if body.startswith("(") and outermost(body).strip() == "" and len(split_outside(body[1:-1], "|")) > 1:
            groups += _group_terms(body)
            if len(groups) > MOST_GROUP_TERMS:
                raise InputError(f"the formula has over {MOST_GROUP_TERMS} group terms, which is the limit.")
        else:
            plain.append(piece)
    terms = _terms("".join(plain).strip() or "1")
    special = {name: factor for name, factor in terms.factors.items() if factor.function in _SPECIAL}
    kept: list[Term] = []
    for term in terms.formula:
        inside = [factor.expr for factor in term.factors if factor.expr in special]
        if not inside:
            kept.append(term)
        elif len(term.factors) > 1:
            raise InputError(f"'{inside[0]}' cannot be part of an interaction. Use `by` to fit subgroups apart.")
    fixed = Terms(_parsed(kept), {name: f for name, f in terms.factors.items() if name not in special})
    splines = tuple(_spline(factor) for factor in special.values() if factor.function == "s")
    offsets = tuple(_offset(factor) for factor in special.values() if factor.function == "offset")
    strata = tuple(part for factor in special.values() if factor.function == "strata" for part in _strata(factor))
    if strata and not survival:
        raise InputError(
            "strata() is for Surv(time, event). The sample's strata go in `design`; for subgroups, use `by`."
        )
    return Formula(responses, survival, fixed, tuple(groups), splines, offsets, strata)


def _check_quotes(text: str) -> None:
    if "\\" in text or "\0" in text or re.search(r"""[`'"#]""", QUOTED.sub("", text)):
        raise InputError(f"the formula '{text}' has an unclosed or nested quote, a # or a backslash.")


def _responses(text: str) -> tuple[tuple[Expression, ...], bool]:
    if len(split_outside(text, "|")) > 1:
        raise InputError(f"the response '{text}' cannot hold a |. For a binomial, name the column in `trials`.")
    parts = [
        column_expression(part) if re.fullmatch(r"[\w.]+", part) else parse_expression(part)
        for part in split_outside(text, "+")
    ]
    survival = parts[0].function == "Surv"
    if len(parts) == 1 and parts[0].function in ("Surv", "cbind"):
        parts, keywords = parts[0].arguments()
        if keywords or len(parts) < 2 or (survival and len(parts) > 3):
            raise InputError(
                f"'{text}' must be written Surv(time, event), Surv(entry, time, event) or cbind(first, second)."
            )
        parts = [*parts[1:], parts[0]] if survival and len(parts) == 3 else parts
    elif any(part.function in ("Surv", "cbind", *_SPECIAL) for part in parts):
        raise InputError(f"'{text}' cannot be a response. Write a column, Surv(time, event) or cbind(first, second).")
    if constant := [part.text for part in parts[: 1 if survival else None] if not part.columns]:
        raise InputError(
            f"the response {constant[0]} names no column. Put a name with spaces in backticks, not quotes."
        )
    return tuple(part.arguments()[0][0] if _is_bare_category(part) else part for part in parts), survival


def _is_bare_category(expression: Expression) -> bool:
    return expression.function == "C" and len(expression.arguments()[0]) == 1 and not expression.arguments()[1]


def _parsed(terms: Any) -> Any:
    return FormulaicFormula.from_spec(terms)


def _terms(text: str) -> Terms:
    try:
        if tree := DefaultFormulaParser().get_ast(text):
            check_expansion(tree, text)
        formula = _parsed(text)
    except InputError:
        raise
    except Exception as error:  # formulaic's parser lets all kinds through
        reason = str(error).strip().splitlines()[0] if str(error).strip() else type(error).__name__
        raise InputError(f"the terms '{text[:200]}' cannot be read: {reason}") from None
    if not isinstance(formula, SimpleFormula):
        raise InputError(f"'{text}' has a | outside a group term. Write one as '+ (1 | group)'.")
    factors: dict[str, Expression] = {}
    for factor in (factor for term in formula for factor in term.factors):
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            factors[factor.expr] = column_expression(factor.expr)
        elif factor.eval_method is Factor.EvalMethod.PYTHON:
            factors[factor.expr] = parse_expression(factor.expr)
        elif factor.expr != "1":
            raise InputError(f"the terms '{text}' hold the constant {factor.expr}. Put arithmetic inside I().")
    for factor in factors.values():
        if not factor.columns or factor.function in ("Surv", "cbind"):
            raise InputError(
                f"'{factor.text}' cannot be a term: it {'is a response' if factor.columns else 'names no column'}."
            )
    terms = Terms(formula, factors)
    terms.width({})
    return terms


def _group_terms(text: str) -> list[GroupTerm]:
    left, *middle, right = split_outside(text[1:-1], "|")
    nesting = [[name.strip("`") for name in split_outside(level, ":")] for level in split_outside(right, "/")]
    if middle not in ([], [""]) or not left or not re.fullmatch(r"[\w.]+(\s*[:/]\s*[\w.]+)*", masked(right)):
        raise InputError(
            f"'{text}' is no group term. Write (1 | g), (1 + x | g), (1 + x || g), (1 | a:b) or (1 | a/b)."
        )
    terms = _terms(left)
    if special := [factor.text for factor in terms.factors.values() if factor.function in _SPECIAL]:
        raise InputError(f"'{special[0]}' cannot be inside a group term. Move it outside.")
    nesting = nesting[: MOST_GROUP_TERMS + 1]  # enough for the caller to refuse
    groupings = [tuple(name for level in nesting[: depth + 1] for name in level) for depth in range(len(nesting))]
    return [GroupTerm(terms, grouping, correlated=not middle) for grouping in groupings]


def _spline(expression: Expression) -> SplineTerm:
    arguments, keywords = expression.arguments()
    if not 1 <= len(arguments) <= 3 or not set(keywords) <= {"k", "order"}:
        raise InputError(f"'{expression.text}' must be written s(x), or s(x, k=8, order=4).")
    given = dict(zip(("k", "order"), arguments[1:], strict=False)) | keywords
    sizes = {key: ast.literal_eval(value.tree) for key, value in given.items()}
    spline = SplineTerm(arguments[0], sizes.get("k", SplineTerm.bases), sizes.get("order", SplineTerm.order))
    if not (1 <= spline.order <= 4 and spline.bases > max(spline.order, 3)):
        raise InputError(f"'{expression.text}': order must be 1 to 4, and k must be at least 4 and above the order.")
    return spline


def _offset(expression: Expression) -> Expression:
    arguments, keywords = expression.arguments()
    if len(arguments) != 1 or keywords:
        raise InputError(f"'{expression.text}' takes one value, as in offset(log(years)).")
    return arguments[0]


def _strata(expression: Expression) -> list[Expression]:
    arguments, keywords = expression.arguments()
    if keywords or not all(argument.columns for argument in arguments):
        raise InputError(f"'{expression.text}' takes columns, as in strata(sex) or strata(sex, region).")
    return arguments
