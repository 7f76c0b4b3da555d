"""A contrast's text, read into arithmetic over named estimates. It is interpreted here, and never run as code."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy.special import expit, logit

from ...errors import InputError, suggestion
from ...study.keys.summaries import TestedContrast
from ...study.terms import QUOTED
from ..formulas.expressions import MATHS, read_tree, write_tree
from .published import levels_of

FUNCTIONS: dict[str, Any] = {**MATHS, "expit": expit, "logit": logit}
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_ORDERS = {ast.Gt: 1, ast.GtE: 1, ast.Lt: -1, ast.LtE: -1}


@dataclass(frozen=True)
class Reference:
    """An estimate, such as `x['adjusted', 'sex=1']`; with `trend`, its slope over the levels of that column."""

    parameter: str
    analysis: str | None = None
    where: tuple[tuple[str, str], ...] = ()
    trend: str | None = None


Arithmetic = Callable[[Mapping[Reference, Any]], Any]  # of anything that NumPy's functions take


@dataclass(frozen=True)
class Contrast:
    references: tuple[Reference, ...]
    compute: Arithmetic
    is_difference: bool = False  # it is one estimate minus another
    against: float | None = None  # the value that the study tests it against
    neutral: float | None = None  # its value where there is no difference: 0, or 1 for a ratio
    is_comparison: bool = False  # then `compute` gives something that is above zero where the comparison holds


def named(parameter: str) -> Contrast:
    """One parameter as it stands."""
    reference = Reference(parameter)
    return Contrast((reference,), lambda values: values[reference])


def parse_contrast(given: str | TestedContrast) -> Contrast:
    text, against = (given, None) if isinstance(given, str) else (given.value, given.against)
    tree, aliases = read_tree(text, QUOTED)
    references: dict[Reference, None] = {}

    def written(node: ast.expr) -> str:
        return write_tree(node, aliases)[:100]

    def reference(node: ast.expr, trend: str | None = None) -> Arithmetic:
        base, inside = (node.value, node.slice) if isinstance(node, ast.Subscript) else (node, ast.Tuple([]))
        parameter = aliases.get(base.id, base.id) if isinstance(base, ast.Name) else _text(base)
        texts = [_text(part) for part in (inside.elts if isinstance(inside, ast.Tuple) else [inside])]
        qualifiers = [part for part in texts if part]
        analyses = [part for part in qualifiers if "=" not in part]
        if not parameter or len(qualifiers) < len(texts) or len(analyses) > 1:
            raise InputError(
                f"'{written(node)}' is not allowed in a contrast, which takes estimates, numbers, arithmetic and its "
                "own functions. Put an estimate's name in backticks, and its analysis and subgroup in quotes, as in "
                "`C(race)[T.2]`['adjusted', 'sex=1']."
            )
        where = tuple(item for part in qualifiers if "=" in part for item in levels_of(part).items())
        references[found := Reference(parameter, next(iter(analyses), None), where, trend)] = None
        return lambda values: values[found]

    def applied(function: Any, arguments: list[ast.expr]) -> Arithmetic:
        parts = [read(argument) for argument in arguments]
        return lambda values: function(*(part(values) for part in parts))

    def read(node: ast.expr) -> Arithmetic:
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            if not abs(node.value) < 1e300:
                raise InputError(f"the number {written(node)} is too large.")
            number = np.asarray(float(node.value))
            return lambda _: number
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return applied(_OPERATORS[type(node.op)], [node.left, node.right])
        if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
            return applied(_OPERATORS[type(node.op)], [node.operand])
        if isinstance(node, ast.Compare | ast.BoolOp):
            raise InputError(f"'{written(node)}' gives a probability, which cannot be computed with. Name it alone.")
        if not isinstance(node, ast.Call):
            return reference(node)
        name = written(node.func)
        if name == "trend":
            if node.keywords or len(node.args) != 2 or not (column := _text(node.args[1])):
                raise InputError("trend takes an estimate and a column of `by` in quotes, as in trend(mean, 'year').")
            return reference(node.args[0], column)
        if name not in FUNCTIONS:
            raise InputError(
                f"a contrast cannot call '{name}'.{suggestion(name, [*FUNCTIONS, 'trend'])} Put an estimate's name in "
                f"backticks, as in `mean(bmi)`. The functions are {', '.join(FUNCTIONS)} and trend."
            )
        if node.keywords or len(node.args) != FUNCTIONS[name].nin:
            wanted = "one value" if FUNCTIONS[name].nin == 1 else "two values"
            raise InputError(f"'{written(node)}': {name} takes {wanted}.")
        return applied(FUNCTIONS[name], node.args)

    def margin(node: ast.expr) -> Arithmetic:
        """By how much a comparison holds."""
        if isinstance(node, ast.BoolOp):
            parts, join = list(map(margin, node.values)), np.minimum if isinstance(node.op, ast.And) else np.maximum
        elif isinstance(node, ast.Compare) and all(type(op) in _ORDERS for op in node.ops):
            pairs = zip(node.ops, [node.left, *node.comparators], node.comparators, strict=False)
            parts, join = [applied(np.subtract, sides[:: _ORDERS[type(op)]]) for op, *sides in pairs], np.minimum
        else:
            raise InputError(
                f"'{written(node)}' is no comparison by < or >. To test that something equals a number, write "
                "{value: a / b, against: 1}."
            )
        return lambda values: reduce(join, (part(values) for part in parts))

    is_comparison = isinstance(tree, ast.Compare | ast.BoolOp)
    compute = margin(tree) if is_comparison else read(tree)
    if not references:
        raise InputError(f"'{text}' names no estimate.")
    if is_comparison:
        if against is not None:
            raise InputError("a comparison gives a probability, and has no p-value. Remove `against`.")
        return Contrast(tuple(references), compute, is_comparison=True)
    sides = (tree.left, tree.right) if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Sub) else (None,)
    is_difference = all(isinstance(side, ast.Name | ast.Subscript) for side in sides)
    with np.errstate(all="ignore"):
        if_equal = {float(np.round(compute(dict.fromkeys(references, np.float64(x))), 9)) for x in (0.3, 0.6)}
    return Contrast(tuple(references), compute, is_difference, against, _neutral(tree, if_equal))


def _neutral(node: ast.expr, if_equal: set[float]) -> float | None:
    """A contrast's value where there is no difference, or None if that is unclear.

    `if_equal` are its values where its estimates are all the same.
    """
    if isinstance(node, ast.Call):
        return {"exp": 1.0, "log": 0.0, "logit": 0.0, "trend": 0.0}.get(ast.unparse(node.func))
    if isinstance(node, ast.UnaryOp):
        return 0.0 if _neutral(node.operand, if_equal) == 0 else None
    if not isinstance(node, ast.BinOp) or isinstance(node.op, ast.Add | ast.Sub):
        return 0.0
    if isinstance(node.op, ast.Mult | ast.Div) and isinstance(node.right, ast.Constant):
        return 0.0 if _neutral(node.left, if_equal) == 0 else None
    if isinstance(node.op, ast.Mult) and isinstance(node.left, ast.Constant):
        return 0.0 if _neutral(node.right, if_equal) == 0 else None
    return abs(min(if_equal)) if isinstance(node.op, ast.Div) and if_equal in ({0}, {1}) else None


def _text(node: ast.expr) -> str | None:
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else None
