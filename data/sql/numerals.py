"""Let an expression compute with codes that are kept as text, such as 01001, as with the numbers that they spell."""

import re
from collections.abc import Collection, Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from .connections import sandbox
from .ordering import compared, sorted_by
from .syntax import (
    Node,
    arguments,
    case_results,
    cast_in_place,
    checked,
    children,
    column_of,
    function,
    nodes,
    text_of,
    written,
)

_PASS_ON = {"ifnull", "nullif", "first", "last", "first_value", "last_value", "any_value", "mode"}
_EQUALS = ("COMPARE_EQUAL", "COMPARE_NOTEQUAL", "COMPARE_IN", "COMPARE_NOT_IN", "COMPARE_DISTINCT", "COMPARE_NOT_DIS")
_JOINS = {"concat", "concat_ws", "||"}


class _Functions(NamedTuple):
    take_text: Collection[str]  # as their first argument
    give_text: Collection[str]
    take_numbers: Collection[str]


@cache
def _functions() -> _Functions:
    with sandbox() as connection:
        query = "SELECT function_name, parameter_types[1], return_type FROM duckdb_functions()"
        found = connection.execute(query).fetchall()
    numeric = {name for name, first, _ in found if first in ("DOUBLE", "BIGINT", "UBIGINT", "HUGEINT")}
    takes, gives = ({row[0] for row in found if row[place] == "VARCHAR"} - numeric | _JOINS for place in (1, 2))
    return _Functions(
        takes | {"split_part"}, gives | {"split_part"}, numeric - {"arg_max", "arg_min", "max_by", "min_by"}
    )


def _is_null(node: Node) -> bool:
    return node["class"] == "CONSTANT" and node["value"].get("is_null", False)


def _to_text(node: Node) -> bool:
    return node["class"] == "CAST" and node["cast_type"]["id"] == "VARCHAR"


def _branches(node: Node) -> list[Node]:
    """Return the operands that a node chooses from and passes on unchanged, such as those of coalesce."""
    if node["class"] == "CASE":
        return case_results(node)
    if node["type"] == "OPERATOR_COALESCE" or function(node) in _PASS_ON:
        return arguments(node)
    if function(node) == "if":
        return arguments(node)[1:]
    return arguments(node)[:1] if function(node) in ("lag", "lead") else []


def passed_on(node: Node) -> set[str]:
    """The columns, in lower case, whose values an expression gives as they are."""
    return {column_of(node)} - {""} | {name for branch in _branches(node) for name in passed_on(branch)}


def taken_as_text(tree: Node) -> set[str]:
    """The columns, in lower case, that an expression cuts, joins or compares with text."""
    found = set()
    for node in nodes(tree):
        parts = list(children(node))
        if _to_text(node) or (node["type"].startswith(_EQUALS) and any(text_of(part) for part in parts)):
            found.update(*map(passed_on, parts))
        elif function(node) and function(node) in _functions().take_text:
            found.update(*map(passed_on, arguments(node)[: None if function(node) in _JOINS else 1]))
    return found


@dataclass(frozen=True)
class Numerals:
    codes: Mapping[str, Collection[str]]  # a column of text that spells numbers, in lower case -> its values
    texts: Collection[str]  # all the columns of text

    def rewritten(self, tree: Node) -> Node | None:
        """Return the tree with the code columns cast wherever a number is wanted, or None if no cast is needed."""
        if not self.codes:
            return None
        tree = deepcopy(tree)
        casts = list(self._casts(tree, number=False))
        for node in casts:
            values = self.codes.get(column_of(node), ())
            kind = "BIGINT" if values and all(re.fullmatch(r"[-+]?\d{1,18}", one) for one in values) else "DOUBLE"
            cast_in_place(node, kind, "a code")
        return checked(written(tree), "a code") if casts else None

    def _is_text(self, node: Node) -> bool:
        if branches := _branches(node):
            return all(map(self._is_text, branches))
        constant = _is_null(node) or text_of(node) is not None
        return constant or _to_text(node) or column_of(node) in self.texts or function(node) in _functions().give_text

    def _spells_number(self, node: Node) -> bool:
        if _to_text(node):
            return self._spells_number(node["child"])
        return column_of(node) in self.codes or bool(re.fullmatch(r"-?\d+(\.\d+)?", text_of(node) or ""))

    def _misspelt(self, parts: list[Node]) -> bool:
        """Whether a whole number in quotes is among the codes only with other leading zeros, as '1001' is."""
        values = {
            one for part in parts for name in passed_on(part.get("child", part)) for one in self.codes.get(name, ())
        }
        absent = {text.lstrip("0") for part in parts if (text := text_of(part)) and text not in values}
        bare = {one.lstrip("0") for one in values}
        return bool(absent & bare) and len(bare) == len(values) and all(map(str.isdigit, values))

    def _casts(self, node: Node, number: bool) -> Iterator[Node]:
        if number and (column_of(node) in self.codes or (_to_text(node) and self._spells_number(node))):
            yield node
            return
        parts, wanted = list(children(node)), []
        if branches := _branches(node):
            wanted = branches if number or not self._is_text(node) else []
        elif node["type"].startswith(_EQUALS):
            texts = all(map(self._is_text, parts))
            wanted = parts if not texts or (all(map(self._spells_number, parts)) and self._misspelt(parts)) else []
        elif operands := compared(node):
            words = any(self._is_text(one) and not self._spells_number(one) and not _is_null(one) for one in operands)
            wanted = [] if words else [*operands, *arguments(node)]
        elif function(node) in _functions().take_numbers:
            wanted = arguments(node)
        wanted = [*wanted, *sorted_by(node)]
        for part in parts:
            yield from self._casts(part, any(part is one for one in wanted))
