"""Doubts about expressions that are valid SQL, but seldom mean what an analyst has in mind."""

import re
from collections.abc import Iterator
from contextlib import suppress

import pandas as pd

from ...errors import InputError
from ...findings import Finding, warning
from ..tables.columns import resolve, same_number
from ..tables.table import series
from .expressions import evaluate
from .numerals import passed_on, taken_as_text
from .ordering import compared, ordered_levels, sorted_by
from .syntax import Node, arguments, checked, columns, function, nodes, text_of, written

_RANKS = {"ntile", "rank", "dense_rank", "rank_dense", "percent_rank", "cume_dist", "row_number"}


def expression_doubts(frame: pd.DataFrame, expression: str, used_as: str) -> list[Finding]:
    tree = checked(expression, used_as)
    doubts = []
    for node in nodes(tree):
        if function(node) == "log" and len(arguments(node)) == 1:
            doubts.append(warning("log-base", used_as))
        if function(node) == "//" and _has_fractions(frame, node, used_as):
            doubts.append(warning("integer-division", used_as))
        if node["class"] == "WINDOW" and function(node) in _RANKS:
            with suppress(InputError):
                doubts += _ranked_gaps(frame, node, expression, used_as)
        with suppress(InputError):  # a lambda's parameter is no column
            doubts += _alphabetical(frame, node, used_as)
    with suppress(InputError):
        doubts += _merged_codes(frame, tree, used_as)
    return list(dict.fromkeys(doubts))


def _merged_codes(frame: pd.DataFrame, tree: Node, used_as: str) -> Iterator[Finding]:
    """Warn if the expression uses codes such as 1.1 and 1.10 as numbers, which makes them equal."""
    as_text = taken_as_text(tree) | passed_on(tree)
    for name in (name for name in columns(tree) if name.casefold() not in as_text):
        if alike := same_number(series(frame, resolve(name, frame.columns, used_as))):
            yield warning("codes-merged", name, codes=alike)


def _has_fractions(frame: pd.DataFrame, node: Node, used_as: str) -> bool:
    try:
        return bool(evaluate(frame, f"({written(node)}) % 1 != 0", used_as).any())
    except InputError:  # a part may have no value outside its CASE
        return False


def _ranked_gaps(frame: pd.DataFrame, node: Node, expression: str, used_as: str) -> Iterator[Finding]:
    """Warn of ranks over missing values.

    Those sort last, and shift the other rows' groups even if blanked afterwards.
    """
    for key in sorted_by(node)[:1]:
        name = written(key)
        gaps = evaluate(frame, name, used_as).isna()
        if not gaps.any():
            continue
        ranked = evaluate(frame, expression, used_as).loc[gaps].notna().any()
        parts = (evaluate(frame, written(part), used_as) for part in node["partitions"])
        groups = [pd.factorize(part, use_na_sentinel=False)[0] for part in parts]
        apart = bool(groups) and gaps.groupby(groups).nunique().to_numpy().max() == 1
        if not ranked and (apart or function(node) not in ("ntile", "percent_rank", "cume_dist")):
            continue
        yield warning("ranked-gaps", used_as, function=function(node), rows=gaps.sum(), key=name)


def _alphabetical(frame: pd.DataFrame, node: Node, used_as: str) -> Iterator[Finding]:
    operands = compared(node)
    words = [text for operand in operands if (text := text_of(operand)) and not re.search(r"\d|^.$", text)]
    for operand in operands if words else ():
        if operand["class"] != "COLUMN_REF":
            continue
        name = next(columns(operand))
        values = series(frame, resolve(name, frame.columns, used_as))
        if not ordered_levels(values) and not pd.api.types.is_numeric_dtype(values):
            yield warning("alphabetical-order", used_as, column=name, text=words[0])
