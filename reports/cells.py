"""cells.parquet: every estimate of `describe` with a real column for each dimension, and fit to publish."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from ..results import CELL_COLUMNS, CELLS, FitResult, dimension, typed_table

_WITHHELD = ["mean", "se", "lower", "upper", "population"]
_CHANGES = ["change", "change_se", "change_p"]


def cells_table(
    estimates: pd.DataFrame,
    described: Mapping[str, Sequence[str]],
    levels: Mapping[tuple[str, str | None], Mapping[str, str]],
    books: Mapping[str, pd.DataFrame],
    suppress: bool,
) -> pd.DataFrame:
    """The table of cells.parquet. Under `suppress`, withheld values are null.

    `described` maps each description to its columns of `by`, and `levels` maps each fit to its levels in those columns.
    `books` has each book's levels and changes, in the same row order as its estimates.
    """
    parts = []
    for name, by in described.items():
        own = estimates.loc[estimates["analysis"] == name].drop(columns="level").reset_index(drop=True)
        if name in books:
            parts.append(own.assign(**dict(books[name])))
            continue
        each = [levels[name, None if pd.isna(subgroup) else subgroup] for subgroup in own["subgroup"].tolist()]
        parts.append(own.assign(**{dimension(column): [one[column] for one in each] for column in by}))
    whole = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()
    # Copies, or withholding a value here would blank it in `estimates` too.
    columns = {name: whole[name].array.copy() for name in CELL_COLUMNS if name in whole}
    table = typed_table(CELL_COLUMNS, columns, len(whole))
    for place, column in enumerate(dict.fromkeys(dimension(name) for by in described.values() for name in by), 1):
        table.insert(place, column, _typed(whole.loc[:, column]))
    if suppress:
        table.loc[table["unreliable"].notna(), _WITHHELD] = np.nan
        table.loc[table["change_unreliable"].notna(), _CHANGES] = np.nan
    return table


def cells_of_results(
    estimates: pd.DataFrame, described: Mapping[str, Sequence[str]], results: Iterable[FitResult], suppress: bool
) -> pd.DataFrame:
    results = list(results)
    books = {one.analysis: one.tables[CELLS] for one in results if CELLS in one.tables}
    return cells_table(
        estimates, described, {(one.analysis, one.subgroup): one.levels for one in results}, books, suppress
    )


def descriptions_of(cells: pd.DataFrame) -> dict[str, str]:
    """The description of each column, for the Parquet file's metadata."""
    by = {
        str(name): "The subgroup's level in this column of `by`; null in analyses without it." for name in cells.columns
    }
    return by | {name: text for name, (_, text) in CELL_COLUMNS.items()}


def _typed(levels: pd.Series) -> pd.Series:
    """Levels become integers if all are whole numbers, as years are. Others, such as 01001, stay text."""
    levels = levels.astype("string")
    return (
        levels.astype("Int64")
        if levels.dropna().drop_duplicates().str.fullmatch(r"0|-?[1-9]\d{0,17}").all()
        else levels
    )
