"""Plain conditions as small JSON trees, which a report can put into words without reading SQL.

A tree is `{"op": "and" | "or" | "not", "parts": [...]}`, or a test of one column: `{"op": ..., "column": ...,
"values": [...]}`. A test's `op` is a comparison such as `>=`, or `in`, `not in`, `between`, `missing`, `known`, or
`true` for a column that is a condition by itself. A test of `coalesce(column, value)` has that value as its `default`.
"""

from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from typing import Any

from ...errors import InputError, label
from .syntax import Node, arguments, checked, text_of

_LONGEST = 400  # characters, past which words are no easier to read than SQL
_JOINS = {"CONJUNCTION_AND": "and", "CONJUNCTION_OR": "or", "OPERATOR_NOT": "not"}
_TESTS = {
    "COMPARE_EQUAL": "=",
    "COMPARE_NOTEQUAL": "<>",
    "COMPARE_GREATERTHANOREQUALTO": ">=",
    "COMPARE_LESSTHANOREQUALTO": "<=",
    "COMPARE_GREATERTHAN": ">",
    "COMPARE_LESSTHAN": "<",
    "COMPARE_IN": "in",
    "COMPARE_NOT_IN": "not in",
    "COMPARE_BETWEEN": "between",
    "OPERATOR_IS_NULL": "missing",
    "OPERATOR_IS_NOT_NULL": "known",
}


class _NotPlainError(Exception):
    pass


def condition_trees(expressions: Iterable[str | None]) -> dict[str, dict[str, Any]]:
    """By their text, for those that are plain conditions. An indicator of 0 and 1 has the tree of its condition."""
    trees = {}
    for sql in (sql for sql in expressions if sql and len(" ".join(sql.split())) <= _LONGEST):
        with suppress(InputError, _NotPlainError, RecursionError):
            trees[sql] = _tree(_indicated(checked(sql, "condition")))
    return trees


def _indicated(node: Node) -> Node:
    if node["class"] == "CAST":
        return node["child"]
    if node["class"] == "CASE":
        results = [*(check["then_expr"] for check in node["case_checks"]), node["else_expr"]]
        if [_literal(one) for one in results if not _is_null(one)] == ["1", "0"] and not _is_null(results[0]):
            return node["case_checks"][0]["when_expr"]
    return node


def _tree(node: Node) -> dict[str, Any]:
    if node["type"] in _JOINS:
        op, parts = _JOINS[node["type"]], [_tree(part) for part in arguments(node)]
        return parts[0] | {"op": "not in"} if (op, parts[0]["op"]) == ("not", "in") else {"op": op, "parts": parts}
    if node["type"] not in _TESTS:
        return {"op": "true", "column": _column(node), "values": []}
    operands = [node[key] for key in ("left", "right", "input", "lower", "upper") if key in node] or arguments(node)
    test: dict[str, Any] = {"op": _TESTS[node["type"]], "values": [_literal(one) for one in operands[1:]]}
    if operands[0]["type"] == "OPERATOR_COALESCE" and test["op"] in ("=", "<>") and len(arguments(operands[0])) == 2:
        column, default = arguments(operands[0])
        return test | {"column": _column(column), "default": _literal(default)}
    return test | {"column": _column(operands[0])}


def _column(node: Node) -> str:
    if node["class"] != "COLUMN_REF" or len(node["column_names"]) != 1:
        raise _NotPlainError
    return node["column_names"][0]


def _is_null(node: Node) -> bool:
    return node["class"] == "CONSTANT" and node["value"]["is_null"]


def _literal(node: Node) -> str:
    if (text := text_of(node)) is not None:
        return text
    value = node["value"].get("value") if node["class"] == "CONSTANT" else None
    if not isinstance(value, int | float):
        raise _NotPlainError
    scale = (node["value"]["type"].get("type_info") or {}).get("scale", 0)  # a decimal is stored as a whole number
    return f"{Decimal(label(value)).scaleb(-scale):f}"
