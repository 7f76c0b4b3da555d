"""Make ordered categories compare in their order. DuckDB compares even an ENUM with text alphabetically."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass

import pandas as pd

from ...errors import InputError, label, listing
from .connections import literal
from .syntax import (
    Node,
    arguments,
    case_results,
    cast_in_place,
    children,
    column_of,
    function,
    nodes,
    text_of,
    written,
)

_ORDERS = ("COMPARE_LESSTHAN", "COMPARE_GREATERTHAN", "COMPARE_BETWEEN", "COMPARE_NOT_BETWEEN")
_BY_ORDER = {"greatest", "least", "min", "max", "median", "quantile_disc", "weighted_ntile"}
_PASS_ON = {"if", "ifnull", "nullif", "lag", "lead", "first", "last", "first_value", "last_value", "any_value", "mode"}


def ordered_levels(column: pd.Series) -> list[str]:
    """An ordered category's levels as text. Nothing for other columns, or for levels that are numbers."""
    kind = column.dtype
    if not isinstance(kind, pd.CategoricalDtype) or not kind.ordered or kind.categories.dtype.kind in "biufmM":
        return []
    return [label(level) for level in kind.categories]


def compared(node: Node) -> list[Node]:
    """The operands that a node puts in order with each other."""
    if node["type"].startswith(_ORDERS):
        return list(children(node))
    if function(node) in _BY_ORDER:
        return arguments(node)[: None if function(node) in ("greatest", "least") else 1]
    return []


def sorted_by(node: Node) -> list[Node]:
    """The keys of a window's or an aggregate's ORDER BY."""
    orders = (*node.get("orders", ()), *node.get("arg_orders", ()), *node.get("order_bys", {}).get("orders", ()))
    return [order["expression"] for order in orders]


@dataclass(frozen=True)
class Ordering:
    columns: Mapping[str, list[str]]  # name in lower case -> its levels, if it is ordered

    def levels(self, node: Node) -> list[str]:
        """The order of the values that a node gives, if they are those of an ordered category."""
        if node["class"] == "COLUMN_REF":
            return self.columns.get(column_of(node), [])
        if node["class"] == "CAST":
            return _enum_levels(node)
        if node["class"] == "CASE":
            return self._shared(case_results(node))
        passes = node["type"] == "OPERATOR_COALESCE" or function(node) in (_PASS_ON | _BY_ORDER) - {"weighted_ntile"}
        return self._shared(arguments(node)) if passes else []

    def rewritten(self, tree: Node) -> str | None:
        """The expression with its ordered operands cast to their order; None if it has none."""
        tree = deepcopy(tree)
        casts = []
        for node in nodes(tree):
            for operands in (compared(node), *([key] for key in sorted_by(node))):
                casts += [(operand, levels) for operand in operands if (levels := self._agreed(operands))]
        for operand, levels in casts:
            cast_in_place(operand, f"ENUM({', '.join(map(literal, levels))})", "an ordered category")
        return written(tree) if casts else None

    def kept(self, tree: Node, values: pd.Series) -> pd.Series:
        """`values` as an ordered category, if the expression only passes on the levels of one."""
        levels = self.levels(tree)
        if levels and values.dropna().isin(levels).all():
            return values.astype(pd.CategoricalDtype(levels, ordered=True))
        return values

    def _shared(self, parts: list[Node]) -> list[str]:
        return next(filter(None, map(self.levels, parts)), [])

    def _agreed(self, operands: list[Node]) -> list[str]:
        levels = self._shared(operands)
        for operand in operands if levels else ():
            if self.levels(operand) not in ([], levels):
                raise InputError("compares two ordered categories that have different levels. Recode one of them.")
            if operand["class"] == "CONSTANT" and text_of(operand) not in levels:
                raise InputError(
                    "compares an ordered category with a value that is none of its levels. "
                    f"They are {listing(map(literal, levels), 12)}."
                )
        return levels


def _enum_levels(cast: Node) -> list[str]:
    return cast["cast_type"]["type_info"]["values"] if cast["cast_type"]["id"] == "ENUM" else []
