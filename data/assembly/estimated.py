"""Warnings about derived variables that are themselves estimates, since every analysis treats them as known."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress

import pandas as pd

from ...errors import InputError
from ...findings import Finding, note, warning
from ...study import Design
from ..sql.expressions import evaluate
from ..sql.syntax import Node, checked, columns, function, nodes, written
from .needs import Step

_OF_ONE_ROW = {"row_number", "lag", "lead", "first", "last", "first_value", "last_value", "nth_value", "any_value"}
_HOUSEHOLD = 15  # partitions of up to this many rows are taken for households, which are sampled whole


def estimated_doubts(
    frame: pd.DataFrame, steps: Sequence[Step], design: Design, analysed: Collection[str], weights: Collection[str]
) -> list[Finding]:
    """Find the estimated variables among `analysed`, the analyses' columns, and among `weights`, their weight
    columns.
    """
    estimated: dict[str, set[str]] = {}  # a derived variable, in lower case -> the summaries behind it
    for step in steps:
        tree = checked(step.expression, step.name)
        behind = [estimated.get(name.casefold(), set()) for name in columns(tree)]
        estimated[step.name.casefold()] = set(_summaries(frame, tree, design)).union(*behind)
    doubts = []
    for name in dict.fromkeys([*weights, *analysed]):
        if (found := estimated.get(name.casefold())) and found <= {"weighted_ntile", "ntile"} and name not in weights:
            doubts.append(note("cuts-taken-as-known", name))
        elif found:
            code = "estimated-weight" if name in weights else "estimated-in-derive"
            doubts.append(warning(code, name, functions=sorted(found)))
    return doubts


def _summaries(frame: pd.DataFrame, tree: Node, design: Design) -> Iterator[str]:
    for node in nodes(tree):
        windowed = node["class"] == "WINDOW" and function(node) not in _OF_ONE_ROW
        if function(node) == "weighted_ntile" or (windowed and not _is_known(frame, node, design)):
            yield function(node)


def _is_known(frame: pd.DataFrame, window: Node, design: Design) -> bool:
    """Whether the window would give a row the same value in another sample.

    That is so for a summary of the row's household or PSU, and for the size of its stratum.
    """
    used = {name.casefold() for part in window["partitions"] for name in columns(part)}
    strata, psus = ({name.casefold() for name in design.stages(key) if name} for key in ("strata", "psu"))
    if used & psus or (function(window).startswith("count") and used <= strata):
        return True
    with suppress(InputError):
        if parts := [evaluate(frame, written(part), "derive") for part in window["partitions"]]:
            return len(frame) <= _HOUSEHOLD * len(pd.concat(parts, axis="columns", ignore_index=True).drop_duplicates())
    return False
