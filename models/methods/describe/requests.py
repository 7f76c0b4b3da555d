"""Read the entries of `describe`, and find each one's rows and values."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from itertools import product

import numpy as np
import pandas as pd

from ....errors import InputError, label, suggestion
from ....study.terms import split_outside
from ...estimands.statistics import STATISTICS, Statistic
from ...formulas.expressions import Expression, column_expression, parse_expression, read_tree, write_tree
from ...formulas.model_matrix import numeric_values

MOST_LEVELS = 200
_FORMS = ", ".join(statistic.form for statistic in STATISTICS.values())
_OTHER_NAMES = {"median": "quantile(x, 0.5)", "sum": "total(x)", "proportion": "share(x)", "var": "sd(x)"}


@dataclass(frozen=True)
class Request:
    text: str
    kind: str
    variables: tuple[Expression, ...]
    probability: float | None

    @property
    def statistic(self) -> Statistic:
        return STATISTICS[self.kind]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for variable in self.variables for column in variable.columns))

    def names(self, levels: Mapping[str, list[str]]) -> list[str]:
        if not self.statistic.categorical:
            return [self.text]
        return [
            f"{self.kind}({', '.join(f'{one.name}={level}' for one, level in zip(self.variables, own, strict=True))})"
            for own in self.cells(levels)
        ]

    def cells(self, levels: Mapping[str, list[str]]) -> list[tuple[str, ...]]:
        """The levels of its variable, or every pair of levels if it has two variables."""
        return list(product(*(levels[self.key(variable)] for variable in self.variables)))

    def key(self, variable: Expression) -> str:
        """The key of a variable's levels in `Inputs.levels`.

        Each entry has its own, since the levels are those of its own rows.
        """
        return f"{self.text}: {variable.text}"

    def rows(self, frame: pd.DataFrame) -> np.ndarray:
        """Which rows have its variables."""
        return np.logical_and.reduce([frame[column].notna().to_numpy() for column in self.columns])

    def categories(self, variable: Expression, frame: pd.DataFrame, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
        codes, levels = pd.factorize(variable.evaluate(frame.loc[rows, self.columns]), sort=True)
        if len(levels) > MOST_LEVELS:
            raise InputError(
                f"describe: '{self.text}' has {len(levels):,} levels; the limit is {MOST_LEVELS}. Group them in "
                "`derive`, or ask for a mean or quantiles."
            )
        return codes, [label(int(level) if isinstance(level, bool | np.bool_) else level) for level in levels]

    def values(self, frame: pd.DataFrame, rows: np.ndarray, levels: Mapping[str, list[str]]) -> list[np.ndarray]:
        """The values of each variable on those rows. The values of a category are positions among its `levels`."""
        if self.statistic.categorical:
            cell = np.zeros(np.count_nonzero(rows), dtype=int)
            for variable in self.variables:
                (codes, own), every = self.categories(variable, frame, rows), levels[self.key(variable)]
                cell = cell * len(every) + np.array([every.index(level) for level in own], dtype=int)[codes]
            return [cell]
        for variable in self.variables:
            if variable.name in variable.columns and frame[variable.name].dtype != float:
                raise InputError(
                    f"describe: '{self.text}' needs numbers, but '{variable.name}' holds text. Write "
                    f"share({variable.name}), or list codes for 'no answer' under `data.missing`."
                )
        found = [self._numbers(variable, frame, rows) for variable in self.variables]
        if self.statistic.positive and (count := np.count_nonzero(found[0] <= 0)):
            raise InputError(
                f"describe: '{self.text}' needs values above 0, but {count:,} rows have none. List codes for 'no "
                "answer' under `data.missing`, or leave the rows out with `domain`."
            )
        return found

    def _numbers(self, variable: Expression, frame: pd.DataFrame, rows: np.ndarray) -> np.ndarray:
        """A variable's numbers.

        A plain column is not evaluated, which would take a third of the time of a large table.
        """
        if variable.name in variable.columns:
            values = frame[variable.name].to_numpy()
            if np.isfinite(values := values if rows.all() else values[rows]).all():
                return values
        return numeric_values(variable, frame.loc[rows, self.columns])


@lru_cache(maxsize=1024)
def parse_request(text: str) -> Request:
    text = text.strip()
    parts = re.fullmatch(r"(\w+)\s*\((.*)\)", text, re.DOTALL)
    if parts is None:
        raise InputError(
            f"describe: '{text}' cannot be read. Write one of {_FORMS}. In a list in square brackets, put quotes "
            "around an entry that holds a comma."
        )
    kind = parts[1].lower()
    if kind not in STATISTICS:
        hint = f" Write {_OTHER_NAMES[kind]}." if kind in _OTHER_NAMES else suggestion(kind, STATISTICS)
        raise InputError(f"describe: there is no statistic '{parts[1]}'.{hint} The statistics are {_FORMS}.")
    statistic, arguments = STATISTICS[kind], split_outside(parts[2], ",")
    extra = len(arguments) - statistic.variables - statistic.probability
    if extra not in ((0, 1) if statistic.categorical else (0,)) or not all(arguments):
        raise InputError(f"describe: '{text}' must be written {statistic.form}.")
    probability = None
    if statistic.probability:
        if not re.fullmatch(r"0?\.\d*[1-9]\d*", arguments[-1]):
            raise InputError(f"describe: '{text}' needs a probability between 0 and 1, as in {statistic.form}.")
        probability = float(arguments.pop())
    variables = tuple(column_expression(a) if re.fullmatch(r"[^\W\d][\w.]*", a) else _expression(a) for a in arguments)
    if not all(variable.columns for variable in variables):
        raise InputError(f"describe: '{text}' names no column. For the population of each level, write count(x).")
    return Request(text, kind, variables, probability)


def _expression(text: str) -> Expression:
    try:
        return parse_expression(text)
    except InputError:
        if (translated := _as_python(text)) == text:
            raise
    return replace(parse_expression(translated), text=text)


def _as_python(condition: str) -> str:
    """A condition as `domain` writes it, with =, <>, AND, OR and NOT, in the syntax of formulas."""
    words = {"=": "==", "<>": "!=", "and": "and", "or": "or", "not": "not"}
    tokens = r"""`[^`]*`|'[^']*'|"[^"]*"|[<>=!]=|<>|=|\w+"""
    text = re.sub(tokens, lambda found: words.get(found[0].lower(), found[0]), condition)
    tree, aliases = read_tree(text)
    if not any(isinstance(node, ast.BoolOp | ast.Not) for node in ast.walk(tree)):
        return text
    return write_tree(_Bitwise().visit(tree), aliases)


class _Bitwise(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda left, right: ast.BinOp(left, operator, right), map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Not):
            return ast.Compare(operand, [ast.Eq()], [ast.Constant(0)])
        return ast.UnaryOp(node.op, operand)
