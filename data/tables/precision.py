"""Read single-precision values as the decimals that they stand for: 5.7, and not 5.6999998.

Stata stores decimals so by default. They keep that error when a program widens or prints them, so it is looked for in
doubles too. Whole numbers are never changed.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

_SAMPLE = 2_000
_SURE_DIGITS = 6  # that a single always keeps
_PRINTED = 1e-14  # R and Excel print 15 digits


def as_written(column: pd.Series) -> pd.Series:
    """Return a column of floats as the decimals that they stand for. Any other column is returned as it is."""
    if not pd.api.types.is_float_dtype(column):
        return column
    values = column.to_numpy(dtype=float, na_value=np.nan)
    found = decimals(values, single=str(column.dtype).lower() in ("float32", "float[pyarrow]"))
    return column if found is values and column.dtype == float else pd.Series(found, column.index, name=column.name)


def all_as_written(frame: pd.DataFrame, used: Callable[[str], bool]) -> pd.DataFrame:
    """Return a copy of the frame with `as_written` applied to the columns that are `used`."""
    frame = frame.copy(deep=False)
    for place, (name, column) in enumerate(list(frame.items())):
        if used(str(name)) and (own := as_written(column)) is not column:
            frame.isetitem(place, own.to_numpy())
    return frame


def decimals(values: np.ndarray, *, single: bool) -> np.ndarray:
    """Return the values as the decimals that they stand for. `single` says that they are known to have been singles."""
    with np.errstate(all="ignore"):
        places = np.flatnonzero(np.abs(values - np.rint(values)) > 0)
        if not len(places):
            return values
        own = values[places]
        narrow = own.astype(np.float32).astype(float)
        if not single and not _printed_by_stata(own, narrow):
            alike = np.abs(own - narrow) <= _PRINTED * np.abs(own)
            places, own, narrow = places[alike], own[alike], narrow[alike]
            long = ~_near(_rounded(own, 12), own)  # 0.25 is a single too, but proves nothing
            if not (alike.all() and long.any()):
                sure = long & (_rounded(narrow, _SURE_DIGITS).astype(np.float32) == narrow)
                places, narrow = places[sure], narrow[sure]
        if not len(places):
            return values
        found = values.copy()
        found[places] = _shortest(narrow)
    return found


def untruncated(values: np.ndarray, width: int, *, transport: bool) -> np.ndarray:
    """Undo SAS's truncation of numbers of LENGTH 3 to 7, by finding the shortest decimal that is cut to each value."""
    found = values.copy()
    with np.errstate(all="ignore"):
        left = np.flatnonzero(np.abs(values - np.rint(values)) > 0)
        exponent = np.frexp(values)[1]
        # A transport file has IBM's numbers, whose exponent is of 16 and takes one byte.
        step = np.ldexp(1.0, 4 * -(-exponent // 4) - 8 * (width - 1) if transport else exponent - 8 * width + 11)
        for digits in range(1, 16):
            size = np.abs(values[left])
            power = 10.0 ** np.maximum(digits - 1 - np.floor(np.log10(size)), 0)
            tried = np.ceil(size * power) / power
            fits = tried - size < step[left]
            found[left[fits]], left = np.copysign(tried, values[left])[fits], left[~fits]
    return found


def _printed_by_stata(values: np.ndarray, narrow: np.ndarray) -> bool:
    """Whether every value is a short decimal as Stata exports it, with eight digits, so that 5.7 is 5.6999998."""

    def holds(part: slice) -> bool:
        printed, short = _near(_rounded(narrow[part], 8), values[part]), _rounded(narrow[part], _SURE_DIGITS)
        return bool(printed.all() and (short.astype(np.float32) == narrow[part]).all())

    return holds(slice(_SAMPLE)) and holds(slice(None))


def _near(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.abs(one - other) <= 1e-15 * np.abs(other)


def _rounded(values: np.ndarray, digits: int) -> np.ndarray:
    """Round to significant digits.

    Powers of ten up to 1e22 are exact, so the result is the double nearest the decimal.
    """
    power = 10.0 ** np.maximum(digits - 1 - np.floor(np.log10(np.abs(values))), 0)
    return np.rint(values * power) / power


def _shortest(narrow: np.ndarray) -> np.ndarray:
    found, tiny = narrow.copy(), np.abs(narrow) < 1e-13
    found[tiny] = narrow[tiny].astype(np.float32).astype(str).astype(float)
    left = np.flatnonzero(~tiny)
    for digits in range(_SURE_DIGITS, 10):
        tried = _rounded(narrow[left], digits)
        fits = tried.astype(np.float32) == narrow[left]
        found[left[fits]], left = tried[fits], left[~fits]
    return found
