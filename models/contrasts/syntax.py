"""A contrast's text, read into arithmetic over named estimates. It is interpreted here, and never run as code."""

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

from ...errors import InputError, suggestion
from ..formulas.expressions import MATHS, read_tree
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
_QUOTED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*\"""")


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


def named(parameter: str) -> Contrast:
    """One parameter as it stands."""
    reference = Reference(parameter)
    return Contrast((reference,), lambda values: values[reference])


def parse_contrast(text: str) -> Contrast:
    tree, aliases = read_tree(text, _QUOTED)
    references: dict[Reference, None] = {}

    def written(node: ast.expr) -> str:
        return re.sub(r"_quoted_\d+_", lambda alias: f"`{aliases.get(alias[0], '')}`", ast.unparse(node))[:100]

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
            raise InputError(f"'{written(node)}': {name} takes {('one value', 'two values')[FUNCTIONS[name].nin - 1]}.")
        return applied(FUNCTIONS[name], node.args)

    compute = read(tree)
    if not references:
        raise InputError(f"'{text}' names no estimate.")
    sides = (tree.left, tree.right) if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Sub) else (None,)
    return Contrast(tuple(references), compute, all(isinstance(side, ast.Name | ast.Subscript) for side in sides))


def _text(node: ast.expr) -> str | None:
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else None
