"""Split a table into its completed versions, which it holds as rows or as columns."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from ...errors import InputError, label, listing
from ...study import Imputations
from ..formats.cells import pc
from ..tables.columns import resolve
from ..tables.table import series

MOST = 200
_PLACE = "data.imputations"


def versions(frame: pd.DataFrame, imputations: Imputations | None) -> list[pd.DataFrame]:
    """A frame for each imputation, in which each imputed variable is one column."""
    if imputations is None:
        return [frame]
    if imputations.column:
        return [frame.iloc[rows].reset_index(drop=True) for rows in stacked_rows(frame, imputations.column)]
    sets = column_sets(imputations.variables, frame.columns)
    same_count(sets)
    return [version(frame, sets, number) for number in range(len(next(iter(sets.values()))))]


def with_versions(
    frame: pd.DataFrame, imputations: Imputations | None, each: Sequence[pd.DataFrame]
) -> tuple[pd.DataFrame, Imputations]:
    """Return a table whose `versions` have the columns in `each`, and its `Imputations`.

    If the table has imputations already, `each` must have a frame for every one.
    """
    names = list(map(str, each[0].columns))
    if imputations and imputations.column:
        rows, stack = np.concatenate(stacked_rows(frame, imputations.column)), pd.concat(each, ignore_index=True)
        found = frame.iloc[rows].reset_index(drop=True).assign(**{name: stack[name] for name in names})
    else:
        sets = {name: [f"{name} (imputation {k + 1})" for k in range(len(each))] for name in names}
        columns = {own[k]: one[name].array for name, own in sets.items() for k, one in enumerate(each)}
        found = pd.concat([frame, pd.DataFrame(columns, frame.index, copy=False)], axis="columns")
        imputations = Imputations(variables={**(imputations.variables if imputations else {}), **sets})
    found.attrs = frame.attrs
    return found, imputations


def version(frame: pd.DataFrame, sets: Mapping[str, list[str]], number: int) -> pd.DataFrame:
    """Return one completed version. An imputed variable replaces any column of its name, which often has the gaps."""
    replaced = {name.casefold() for name in sets}
    kept = frame.loc[:, [str(name).casefold() not in replaced for name in frame.columns]]
    chosen = pd.DataFrame({name: frame[columns[number]] for name, columns in sets.items()}, frame.index, copy=False)
    return pd.concat([kept, chosen], axis="columns")


def column_sets(variables: Mapping[str, str | list[str]], columns: Iterable[object]) -> dict[str, list[str]]:
    """Each variable's columns: as listed, or those that match its pattern, in the order of their numbers."""
    names = [name for name in columns if isinstance(name, str)]
    sets = {}
    for name, given in variables.items():
        place = f"{_PLACE}.variables.{name}"
        if isinstance(given, str):
            found = sets[name] = _matching(given, [one for one in names if one.casefold() != name.casefold()], place)
        else:
            found = sets[name] = [resolve(one, names, place) for one in given]
        if len(set(found)) < max(len(found), 2) or len(found) > MOST:
            raise InputError(
                f"{place}: it needs 2 to {MOST} different columns, one for each imputation, but has "
                f'{listing(found) or "none"}. Give a pattern for their whole names, such as "PV[0-9]+MATH", or a list.'
            )
    return sets


def same_count(sets: Mapping[str, list[str]]) -> None:
    if len({len(found) for found in sets.values()}) > 1:
        counts = listing(f"{name} has {len(found)}" for name, found in sets.items())
        raise InputError(f"{_PLACE}.variables: each needs the same number of columns, but {counts}.")


def _matching(pattern: str, names: list[str], place: str) -> list[str]:
    try:  # Arrow's patterns never backtrack
        hits = pc.match_substring_regex(pa.array(names, pa.string()), f"^(?:{pattern})$", ignore_case=True)
    except pa.ArrowInvalid as error:
        raise InputError(f"{place}: '{pattern}' is not a usable pattern. {error}.") from None
    found = [name for name, hit in zip(names, hits.to_pylist(), strict=True) if hit]
    stems = {re.sub(r"\d+", "#", name).casefold(): name for name in found}
    if len(stems) > 1:
        raise InputError(
            f"{place}: '{pattern}' matches several sets of columns, such as {listing(stems.values())}. "
            "Narrow it to the imputations of one variable, or list them."
        )
    return sorted(found, key=lambda name: [int(number) for number in re.findall(r"\d+", name)])


def stacked_rows(frame: pd.DataFrame, name: str) -> list[np.ndarray]:
    """The positions of each imputation's rows."""
    column = series(frame, resolve(name, frame.columns, f"{_PLACE}.column"))
    if column.isna().any():
        raise InputError(f"{_PLACE}.column: '{name}' is missing in {column.isna().sum():,} rows. Number every row.")
    codes, labels = column.factorize(sort=True)
    miscounted = InputError(
        f"{_PLACE}.column: '{name}' has {len(labels):,} different values, but it should number 2 to {MOST} "
        "imputations, with the same number on all the rows of one."
    )
    if not 2 <= len(labels) <= MOST + 1:  # one of which may be the original data
        raise miscounted
    parts = [np.flatnonzero(codes == code) for code in range(len(labels))]
    sizes = [len(part) for part in parts]
    if min(sizes) < max(sizes):
        counts = listing(f"{label(one)} has {size:,}" for one, size in zip(labels.tolist(), sizes, strict=True))
        raise InputError(
            f"{_PLACE}.column: the imputations in '{name}' have different numbers of rows: {counts}. Each must hold "
            "the whole sample. Choose rows with `domain`, not by deleting them; from Stata, save in the flong style."
        )
    if len(parts) > 2 and label(labels.tolist()[0]) == "0" and _is_original(frame, parts):
        return parts[1:]
    if len(parts) > MOST:
        raise miscounted
    return parts


def _is_original(frame: pd.DataFrame, parts: list[np.ndarray]) -> bool:
    """Whether part 0 is the data with their gaps, as Stata, SPSS and mice write it, and not the first imputation."""
    gaps = frame.isna().sum(axis="columns").to_numpy()
    return gaps[parts[0]].sum() > max(gaps[part].sum() for part in parts[1:])
