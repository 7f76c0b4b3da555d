"""Population totals as a study gives them, in its own text or in a table, and the sample's rows in their levels."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...errors import InputError, listing
from ...study.codes import respelt
from ...study.keys.areas import Loaded
from ...study.sections.steps import Calibration
from ..tables.columns import numbers, resolve
from ..tables.table import series
from .base import Margin, Sample, cells_of, level_text

TOTAL_NAMES = ("total", "count", "population", "freq", "n")
ERROR_NAME = "se"
_VARIABLE_NAMES, _LEVEL_NAMES = ("variable", "margin", "column"), ("level", "category", "value")
_ROUNDING = 1e-4  # by which two margins' populations may differ


class Given(NamedTuple):
    """One margin as the study gives it. Each level has a value for every variable. A numeric variable has no levels."""

    variables: tuple[str, ...]
    levels: list[tuple[str, ...]] | None
    totals: np.ndarray
    errors: np.ndarray
    place: str  # for an error about its variables


def given_totals(keys: Calibration, place: str) -> list[Given]:
    if isinstance(keys.totals, Loaded):
        return list(_from_table(keys.totals.content, f"{place}.totals: {keys.totals.path}"))
    found = []
    for name, own in keys.totals.items() if isinstance(keys.totals, Mapping) else ():
        levels, totals = ([(level,) for level in own], [*own.values()]) if isinstance(own, dict) else (None, [own])
        found.append(Given((name,), levels, np.array(totals, dtype=float), np.zeros(len(totals)), place))
    return found


def _from_table(table: pd.DataFrame, place: str) -> Iterator[Given]:
    """Read a table of totals.

    It has either the columns `variable` and `level`, or a column for each variable, which is blank on the rows of other
    margins.
    """
    names = {str(name).strip().casefold(): name for name in table.columns}

    def taken(wanted: Sequence[str]) -> pd.Series | None:
        return next((series(table, names.pop(name)) for name in wanted if name in names), None)

    if (column := taken(TOTAL_NAMES)) is None or table.empty:
        raise InputError(
            f"{place} needs rows under the columns `variable`, `level` and `total`. Its columns are "
            f"{listing(table.columns, 12)}."
        )
    totals, stated = numbers(column, place), taken([ERROR_NAME])
    errors = np.zeros(len(table)) if stated is None else np.nan_to_num(numbers(stated, place), posinf=-1)
    variable = taken(_VARIABLE_NAMES) if names.keys() & set(_LEVEL_NAMES) else None
    cells = [variable, taken(_LEVEL_NAMES)] if variable is not None else [series(table, one) for one in names.values()]
    texts = [["" if pd.isna(value) else level_text(value).strip() for value in own] for own in cells if own is not None]
    margins: dict[tuple[tuple[str, ...], bool], dict[tuple[str, ...], int]] = {}
    for row in range(len(table)):
        values = [own[row] for own in texts]
        if variable is not None:
            pairs = {values[0]: values[1]} if any(values) else {}
        else:
            pairs = {str(name): value for name, value in zip(names.values(), values, strict=True) if value}
        if not pairs and np.isnan(totals[row]):
            continue
        what = " & ".join(f"{name}={level}" if level else name for name, level in pairs.items()) or "everyone"
        numeric = "" in pairs.values()
        levels = margins.setdefault((tuple(pairs), numeric), {})
        faults = {
            "names no variable. Write it on every row": "" in pairs,
            "has no total. Fill it in, with 0 for a level that nobody has": not np.isfinite(totals[row]),
            "has a negative total or standard error. Correct it": errors[row] < 0 or (totals[row] < 0 and not numeric),
            "is given twice. Keep one row, or add up the two": tuple(pairs.values()) in levels,
        }
        if fault := next((text for text, found in faults.items() if found), None):
            raise InputError(f"{place}: {what} (row {row + 1}) {fault}.")
        levels[tuple(pairs.values())] = row
    if variable is None:
        place += ", in which every column but the totals and `se` names a variable of the data"
    for (variables, numeric), levels in margins.items():
        rows = list(levels.values())
        yield Given(variables, None if numeric else list(levels), totals[rows], errors[rows], place)


def margins_of(given: Sequence[Given], sample: Sample) -> list[Margin]:
    """Match the totals to the sample's rows.

    The categorical margins must count the same population, and any differences from rounding are scaled away.
    """
    sizes = {":".join(one.variables) or "everyone": one.totals.sum() for one in given if one.levels is not None}
    first = next(iter(sizes), "")
    for name, size in sizes.items():
        if abs(size - sizes[first]) > _ROUNDING * sizes[first]:
            raise sample.error(
                f"the totals of {first} add up to {sizes[first]:,.10g}, but those of {name} to {size:,.10g}. Every "
                "margin must count the same population."
            )
    found = []
    for variables, levels, totals, _, place in given:
        for name in variables:
            resolve(name, sample.data.columns, place)
        if levels is None:
            values = numbers(sample.column(variables[0]), sample.place)
            if not np.isfinite(values).all():
                raise sample.error(f"'{variables[0]}' is infinite on some rows with a weight. Correct it in `derive`.")
            found.append(Margin(variables, None, values, totals, sizes.get(first)))
        else:
            codes = _places(variables, levels, totals, sample)
            found.append(Margin(variables, [*map(":".join, levels)], codes, totals * sizes[first] / totals.sum()))
    return found


def _places(variables: Sequence[str], levels: list[tuple[str, ...]], totals: np.ndarray, sample: Sample) -> np.ndarray:
    """Each row's position among the levels."""
    columns, name = [sample.column(name) for name in variables], ":".join(variables)
    cell, first = cells_of(columns, len(sample.rows))
    spelt = [
        respelt(map(level_text, column.iloc[first]), (level[j] for level in levels)) for j, column in enumerate(columns)
    ]
    sampled = list(zip(*spelt, strict=True)) or [()]
    position = {level: j for j, level in enumerate(levels) if totals[j]}
    if unknown := [":".join(level) for level in sampled if level not in position]:
        raise sample.error(
            f"the sample has {name}={listing(unknown)}, but `totals` gives no population for that. Its levels of "
            f"{name} are {listing(map(':'.join, levels), 12)}. Add the total, or merge levels in `derive`."
        )
    if empty := sorted(position.keys() - set(sampled), key=position.__getitem__):
        raise sample.error(
            f"no row with a weight has {name}={listing(map(':'.join, empty))}, so that total cannot be met. Merge the "
            "level with another, in `derive` and in `totals`."
        )
    return np.array([position[level] for level in sampled])[cell]
