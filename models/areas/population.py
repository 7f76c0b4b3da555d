"""The population table of `areas`: its areas, counts and regions, checked against the data."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, label, listing, suggestion
from ...study.codes import respelt
from ...study.keys.areas import Areas, Loaded
from ..formulas.model_matrix import typed
from ..formulas.parsing import Formula
from ..numerics.grouped import parents

_SHOWN = 8


@dataclass(frozen=True)
class Population:
    table: pd.DataFrame  # as given
    labels: list[str]  # of the areas
    area: np.ndarray  # (table rows,)
    counts: np.ndarray  # (table rows,)
    sizes: np.ndarray | None  # (areas,) None where the table does not tell
    regions: dict[str, tuple[list[str], np.ndarray]]  # column -> its labels, and each area's code

    @property
    def row_an_area(self) -> bool:
        return len(self.area) == len(self.labels)

    def has(self, name: str) -> bool:
        return _spelling(self.table, name) is not None

    def locate(self, column: pd.Series, where: str) -> np.ndarray:
        """The area of each value."""
        labels, codes = labelled(column)
        return positions(labels, self.labels, f"{where} has areas that the population table lacks")[codes]

    def covariates(self, names: Iterable[str], formula: Formula) -> pd.DataFrame:
        columns = {name: column_of(self.table, name, "formula") for name in names}
        for name, column in columns.items():
            if column.isna().any():
                where = listing(self.labels[j] for j in np.unique(self.area[column.isna().to_numpy()]))
                raise InputError(f"areas.population: '{name}' is missing for {where}. Fill it in, or drop the term.")
        return typed(pd.DataFrame(columns, index=self.table.index), [formula])


def table_of(value: Any, key: str) -> pd.DataFrame:
    table = value.content if isinstance(value, Loaded) else value
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"areas.{key}: in Python, pass a data frame, as from pandas.read_csv, not a path.")
    named = [name for name in table.index.names if isinstance(name, str) and name not in table.columns]
    return (table.reset_index(named) if named else table).reset_index(drop=True)


def _spelling(table: pd.DataFrame, name: str) -> Any:
    alike = (own for own in table.columns if str(own).casefold() == name.casefold())
    return name if name in table.columns else next(alike, None)


def column_of(table: pd.DataFrame, name: str, key: str) -> pd.Series:
    if (own := _spelling(table, name)) is None:
        known = [*map(str, table.columns), *table.attrs.get("unread", ())]
        hint = suggestion(name, known) or f" Its columns are {listing(known, 12)}."
        raise InputError(
            f"{key}: the population table has no column '{name}'.{hint} It needs every covariate, coded as in the "
            "data; `derive` is not applied to it."
        )
    return table.loc[:, own]


def labelled(column: pd.Series) -> tuple[list[str], np.ndarray]:
    """The distinct values as they are published, in order, and each row's position among them."""
    try:
        codes, levels = pd.factorize(column, sort=True)
    except TypeError:
        codes, levels = pd.factorize(column.map(label), sort=True)
    merged, labels = pd.factorize(np.array([label(level) for level in levels.tolist()], dtype=object))
    return list(labels), merged[codes]


def positions(names: Sequence[str], known: Sequence[str], fault: str, remedy: str = "") -> np.ndarray:
    """Where each name is among `known`. Those that are not there are an error, listed with their near matches."""
    found = pd.Index(known).get_indexer(pd.Index(respelt(names, known)))
    if (found >= 0).all():
        return found
    lost, spare = [name for name, at in zip(names, found, strict=True) if at < 0], sorted(set(known) - set(names))
    shown = []
    for name in lost[:_SHOWN]:
        near = _near(name, spare) or _near(name, known)
        shown.append(f"'{name}'" + (f" (did you mean '{near}'?)" if near else ""))
    rest = f" and {len(lost) - _SHOWN:,} more" if len(lost) > _SHOWN else ""
    raise InputError(f"{fault}: {', '.join(shown)}{rest}. {remedy or 'Spell each alike in every table.'}")


def _near(name: str, known: Sequence[str]) -> str | None:
    folded = {own.casefold().strip().lstrip("0"): own for own in known}
    match = get_close_matches(name.casefold().strip().lstrip("0"), folded, n=1, cutoff=0.9 if name.isdigit() else 0.6)
    return folded[match[0]] if match else None


def refuse_repeats(labels: list[str], codes: np.ndarray, where: str, remedy: str) -> None:
    if len(twice := np.flatnonzero(np.bincount(codes) > 1)):
        raise InputError(f"{where} lists {listing(repr(labels[j]) for j in twice)} twice or more. {remedy}")


def read_population(table: pd.DataFrame, keys: Areas) -> Population:
    names = column_of(table, keys.by, "areas.by")
    if names.isna().any() or table.empty:
        raise InputError(f"areas.population: '{keys.by}' is missing on {names.isna().sum():,} rows. Name every area.")
    labels, area = labelled(names)
    rows = np.bincount(area)
    # Cells come in twos at least, and units in more. Anything less is a list of areas with repeats.
    if len(area) < 1.5 * len(labels) or (keys.count is None and rows.max() <= 2):
        refuse_repeats(labels, area, "areas.population", "Keep one row an area, or give every area its cells.")
    if keys.count is not None:
        _refuse_repeated_cells(table, labels, area)
    counts = np.ones(len(area)) if keys.count is None else _counts(table, keys.count, labels, area)
    sizes = np.bincount(area, counts) if keys.count is not None or len(area) > len(labels) else None
    regions = {}
    for name in keys.regions:
        column = column_of(table, name, "areas.regions")
        own, codes = labelled(column.astype(object).fillna("") if column.isna().any() else column)
        of_area = parents(area, codes)
        if (bad := column.isna().to_numpy() | (of_area[area] != codes)).any():
            raise InputError(
                f"areas.regions: each area must lie in one '{name}', but "
                f"{listing(labels[j] for j in np.unique(area[bad]))} has none or several. Correct the population table."
            )
        regions[name] = own, of_area
    return Population(table, labels, area, counts, sizes, regions)


def _refuse_repeated_cells(table: pd.DataFrame, labels: list[str], area: np.ndarray) -> None:
    """Where most areas have the same number of cells, an area with more, and some of them alike, was listed twice."""
    rows = np.bincount(area)
    usual = np.bincount(rows).argmax()
    if np.mean(rows == usual) > 0.5:
        beyond = np.flatnonzero((rows > usual)[area])
        if len(twice := np.unique(area[beyond[table.iloc[beyond].astype(str).duplicated().to_numpy()]])):
            raise InputError(
                f"areas.population lists cells of {listing(repr(labels[j]) for j in twice)} twice or more. Keep one "
                "row a cell, or add up their counts."
            )


def _counts(table: pd.DataFrame, name: str, labels: list[str], area: np.ndarray) -> np.ndarray:
    column = pd.Series(pd.to_numeric(column_of(table, name, "areas.count"), errors="coerce"))
    counts = column.to_numpy(dtype=float, na_value=np.nan)
    bad = ~(np.isfinite(counts) & (counts >= 0)) | (np.bincount(area, counts) == 0)[area]
    if bad.any():
        raise InputError(
            f"areas.count: '{name}' must be a number, at least 0 and above 0 somewhere in each area, but in "
            f"{listing(labels[j] for j in np.unique(area[bad]))} it is not. Correct those rows, or remove the areas."
        )
    return counts
