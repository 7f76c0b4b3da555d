"""Find a column by the name that a study uses for it, in any letter case, and read it as numbers."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ...errors import InputError, listing, suggestion
from ...study.codes import NUMERAL


def resolve(name: str, columns: Iterable[object], used_as: str) -> str:
    """Return the column called `name`: the exact match, else the only match in another letter case."""
    if isinstance(columns, pd.Index):
        columns = columns.tolist()  # a list is many times quicker to loop over
    known = [column for column in columns if isinstance(column, str)]
    matches = [column for column in known if column == name]
    matches = matches or [column for column in known if column.casefold() == name.casefold()]
    if len(matches) > 1:
        raise InputError(f"{used_as}: '{name}' could be any of the columns {listing(matches)}. Rename all but one.")
    if not matches:
        hint = suggestion(name, known) or f" The columns are {listing(known, 12)}."
        raise InputError(f"{used_as}: there is no column '{name}'.{hint}")
    return matches[0]


def numbers(column: pd.Series, used_as: str) -> np.ndarray:
    """Return the column as floats, NaN where it is missing, or say which value is no number."""
    if not pd.api.types.is_numeric_dtype(column):
        parsed = pd.Series(pd.to_numeric(column.astype(object), errors="coerce"))
        bad = (parsed.isna() & column.notna()).to_numpy()
        if bad.any():
            row = int(np.argmax(bad))
            raise InputError(
                f"{used_as}: '{column.name}' must hold numbers, but row {row + 1} has '{column.iloc[row]}'. "
                "Correct the value, or list it under `data.missing` if it means 'no answer'."
            )
        column = parsed
    return column.to_numpy() if column.dtype == np.float64 else column.to_numpy(dtype=float, na_value=np.nan)


def spells_numbers(column: pd.Series) -> bool:
    """Whether the column is text, and all of it numerals."""
    if pd.api.types.infer_dtype(column) != "string":
        return False
    known = column.dropna()
    return len(known) > 0 and all(
        bool(part.drop_duplicates().str.fullmatch(NUMERAL).all()) for part in (known.head(9), known)
    )


def same_number(column: pd.Series) -> list[str]:
    """Return two different codes that spell the same number, such as 1.1 and 1.10, if the column has any."""
    if not spells_numbers(column):
        return []
    codes = column.dropna().drop_duplicates()
    alike = codes.loc[codes.astype(float).duplicated(keep=False) & codes.str.len().le(15)]
    return sorted(alike, key=float)[:2]
