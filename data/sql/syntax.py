"""An expression's syntax tree, from DuckDB's own parser. It must be one expression over columns.

The tree has the form of DuckDB 1.0, which the connections' `storage_compatibility_version` holds fixed.
"""

import json
import re
from collections.abc import Iterator
from copy import deepcopy
from functools import cache, lru_cache
from itertools import accumulate
from typing import Any, TypeAlias

import duckdb
import pyarrow as pa

from ...errors import InputError
from .bounded import run
from .connections import sandbox

Node: TypeAlias = dict[str, Any]

MAX_LENGTH = 100_000
_SYNTAX = "Conditions are joined by AND and OR, text goes in 'single quotes', and odd column names in \"double\"."
_CLAUSES = ("where_clause", "group_expressions", "group_sets", "having", "qualify", "modifiers", "sample")
_REFUSED_NODES = {
    "SUBQUERY": "a subquery",
    "STAR": "* or COLUMNS(...)",
    "POSITIONAL_REFERENCE": "a column number",
    "PARAMETER": "a parameter",
}
# What reads the clock, the session or the catalogue, or makes rows, without being marked VOLATILE by DuckDB.
_SESSION = re.compile(
    r"now|today|ago|local(time|timestamp)|(get_)?current_\w+|transaction_timestamp|txid_current|version|session_user"
    r"|getvariable|getenv|in_search_path|get_block_size|pg_\w+|inet_\w+|has_\w+_privilege|format_type"
    r"|json_(de)?serialize_\w+|unnest|unlist|generate_subscripts|regexp_split_to_table"
)
_NESTING = re.compile(r"[()]|\b(?:CASE|END)\b", re.IGNORECASE)
_CASE_OF_AN_EXPRESSION = re.compile(r"\bCASE\b(?!\s+(WHEN|(?!CASE)\w+\s+WHEN)\b)", re.IGNORECASE)


def checked(expression: str, used_as: str) -> Node:
    """Parse an expression and return its tree, or raise an InputError that starts with `used_as`."""
    try:
        return _parse(expression)
    except InputError as error:
        raise InputError(f"{used_as}: {shown(expression)} {error}") from None
    except RecursionError:
        raise too_deep(used_as) from None
    except duckdb.Error as error:
        raise InputError(f"{used_as}: {shown(expression)} cannot be read: {str(error).splitlines()[0]}") from None


def too_deep(used_as: str) -> InputError:
    return InputError(f"{used_as}: the expression is nested too deeply. Split it into derived variables.")


@lru_cache(maxsize=1024)
def _parse(expression: str) -> Node:
    if len(expression) > MAX_LENGTH:
        raise InputError(f"is longer than {MAX_LENGTH:,} characters. Split it into derived variables.")
    if not expression.strip() or "\0" in expression:
        raise InputError("is not an expression. Write one such as age >= 20.")
    parsed = _serialised(expression)
    if re.search(r"[‘’“”]", re.sub(r"'[^']*'|\"[^\"]*\"|--.*", "", expression)):
        raise InputError("has curly quotes. Replace them with straight ones.")
    if parsed.get("error"):
        cause = str(parsed.get("error_message", "")).splitlines()[0]
        if re.search("alloc|out of memory", cause, re.IGNORECASE):
            raise InputError("needs more than its limit of memory to be read. Split it into derived variables.")
        raise InputError(f"is not one SQL expression: {cause}. {_SYNTAX}")
    select = parsed["statements"][0]["node"] if len(parsed["statements"]) == 1 else {}
    items = select.get("select_list", [])
    if (
        len(items) != 1
        or items[0].get("alias")
        or select["from_table"]["type"] != "EMPTY"
        or any(select.get(clause) for clause in _CLAUSES)
    ):
        raise InputError(
            "must be one expression over columns, with no FROM, WHERE, AS name, comma or second statement."
        )
    for node in nodes(items[0]):
        _refuse_unsafe(node)
    return items[0]


def _serialised(expression: str) -> dict[str, Any]:
    statement = pa.table({"statement": [f"SELECT {expression}\n"]})
    query = "SELECT json_serialize_sql(statement) FROM frame"
    return json.loads(run(query, statement, apart=not _parses_quickly(expression)).column(0)[0].as_py())


def _parses_quickly(expression: str) -> bool:
    """Whether it is safe to parse the expression in this process.

    The parser copies the operand of `CASE x WHEN` for each branch, so nesting can multiply its work.
    """
    bare = re.sub(r"'[^']*'", "''", expression)
    steps = (1 if token.upper() in ("(", "CASE") else -1 for token in _NESTING.findall(bare))
    hidden = re.search(r"--|/\*|[$\\\[{]|\"[^\"]*['()]", expression)  # where a quote or bracket may not be one
    deep = max(accumulate(steps), default=0) > 6
    return len(expression) <= 2_000 and not (hidden or deep or _CASE_OF_AN_EXPRESSION.search(bare))


def written(node: Node) -> str:
    """The text of a tree."""
    statement = _serialised("1")
    statement["statements"][0]["node"]["select_list"] = [node]
    text = run("SELECT json_deserialize_sql(tree) FROM frame", pa.table({"tree": [json.dumps(statement)]}), apart=False)
    return text.column(0)[0].as_py().removeprefix("SELECT ")


def _refuse_unsafe(node: Node) -> None:
    if node["class"] in _REFUSED_NODES:
        raise InputError(f"uses {_REFUSED_NODES[node['class']]}. An expression can use only columns, by name.")
    name = function(node)
    one_argument_age = name == "age" and len(arguments(node)) < 2
    if name and (name in _volatile() or _SESSION.fullmatch(name) or one_argument_age):
        raise InputError(
            f"uses {name}(), which is not allowed: an expression must give one value a row, the same on every run. "
            "Put such values in a data file, or write a constant."
        )


@cache
def _volatile() -> frozenset[str]:
    with sandbox() as connection:
        query = "SELECT function_name FROM duckdb_functions() WHERE stability = 'VOLATILE'"
        # error('...') is how a CASE says that a value should never occur.
        return frozenset(name for (name,) in connection.execute(query).fetchall()) - {"error"}


def function(node: Node) -> str:
    return node.get("function_name", "").lower()


def arguments(node: Node) -> list[Node]:
    return node.get("children", [])


def column_of(node: Node) -> str:
    """The lower-case name of the column that a node refers to. It is empty for any other node."""
    return ".".join(node["column_names"]).casefold() if node["class"] == "COLUMN_REF" else ""


def case_results(node: Node) -> list[Node]:
    """The THEN and ELSE expressions of a CASE."""
    return [*(check["then_expr"] for check in node["case_checks"]), node["else_expr"]]


def cast_in_place(node: Node, kind: str, used_as: str) -> None:
    """Turn a node into a cast of itself to the SQL type `kind`."""
    cast, child = deepcopy(checked(f"CAST(x AS {kind})", used_as)), dict(node)
    node.clear()
    node.update(cast, child=child)


def text_of(node: Node) -> str | None:
    """The value of a constant in quotes."""
    if node["class"] != "CONSTANT":
        return None
    return node["value"].get("value") if node["value"]["type"]["id"] == "VARCHAR" else None


def children(tree: Any) -> Iterator[Node]:
    for part in tree.values() if isinstance(tree, dict) else tree:
        if isinstance(part, dict) and "class" in part:
            yield part
        elif isinstance(part, dict | list):
            yield from children(part)


def nodes(node: Node) -> Iterator[Node]:
    yield node
    for child in children(node):
        yield from nodes(child)


def columns(node: Node, bound: frozenset[str] = frozenset()) -> Iterator[str]:
    if node["class"] == "LAMBDA":
        parameters = {name.casefold() for name in columns(node["lhs"])}
        yield from columns(node["expr"], bound | parameters)
        return
    # In `x.lower()`, the parser takes the column x for a schema.
    name = node["column_names"][0] if node["class"] == "COLUMN_REF" else node.get("schema", "")
    if name and name.casefold() not in bound and (node["class"] == "COLUMN_REF" or name not in ("main", "system")):
        # `sch.wide` without quotes stays whole, so that the message can name the column that was meant.
        yield ".".join(node.get("column_names", [name]))
    for child in children(node):
        yield from columns(child, bound)


def shown(expression: str) -> str:
    text = " ".join(expression.split())
    return f"`{text if len(text) <= 120 else text[:117] + '...'}`"
