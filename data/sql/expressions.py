"""Users' DuckDB expressions (`derive`, `domain`, `summarise`), evaluated over a frame with nothing else in reach.

Three guards stand in turn. The syntax tree must be one expression over columns. It runs in a connection that has no
other table, no files, no network and a locked configuration. And unless it is plainly cheap, it runs under limits.
"""

import re

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa

from ...errors import InputError
from ..tables.columns import resolve, spells_numbers
from ..tables.precision import as_written
from ..tables.table import series
from . import syntax
from .bounded import run
from .connections import identifier
from .cost import is_cheap
from .numerals import Numerals
from .ordering import Ordering, ordered_levels
from .syntax import shown

_POSITION = "svybayes row position"


def referenced_columns(expression: str, used_as: str) -> list[str]:
    """The columns that `expression` names, as written, each once."""
    names: dict[str, str] = {}
    for name in syntax.columns(syntax.checked(expression, used_as)):
        names.setdefault(name.casefold(), name)
    return list(names.values())


def spans_rows(expression: str, used_as: str) -> bool:
    """Whether a row's value depends on other rows."""
    nodes = syntax.nodes(syntax.checked(expression, used_as))
    return any(node["class"] == "WINDOW" or syntax.function(node) == "weighted_ntile" for node in nodes)


def evaluate(frame: pd.DataFrame, expression: str, used_as: str) -> pd.Series:
    """One value for each row of `frame`, on its index. NaN goes in as NULL, and NULL comes out as missing."""
    return _values(frame, expression, used_as, np.arange(len(frame)), grouped=False).set_axis(frame.index)


def aggregate(frame: pd.DataFrame, groups: np.ndarray, expression: str, used_as: str) -> pd.Series:
    """Return one value for each group of rows, which `groups` numbers from 0.

    For an empty frame, return the aggregate's value over no rows.
    """
    return _values(frame, expression, used_as, groups, grouped=True)


def _values(frame: pd.DataFrame, expression: str, used_as: str, positions: np.ndarray, *, grouped: bool) -> pd.Series:
    tree = syntax.checked(expression, used_as)
    columns = {name: resolve(name, frame.columns, used_as) for name in referenced_columns(expression, used_as)}
    arrays = {name: _to_arrow(frame, column, used_as) for name, column in columns.items()}
    ordering = Ordering({name.casefold(): ordered_levels(series(frame, column)) for name, column in columns.items()})
    position = identifier(_POSITION)
    try:
        # A window function reorders rows. The line break ends a trailing comment.
        grouping = f"GROUP BY {position}" if grouped else ""
        order = f"{grouping} ORDER BY {position}" if len(frame) else ""
        cast = _numerals(frame, columns, arrays).rewritten(tree)
        value = ordering.rewritten(cast or tree) or (syntax.written(cast) if cast else expression)
        query = f"SELECT ({value}\n) AS {identifier('svybayes value')} FROM frame {order}"
        result = run(query, pa.table({_POSITION: positions, **arrays}), apart=not is_cheap(tree, expression))
    except InputError as error:
        raise InputError(f"{used_as}: {shown(expression)} {error}") from None
    except duckdb.Error as error:
        raise InputError(f"{used_as}: cannot evaluate {shown(expression)}. {_cause(error, grouped=grouped)}") from None
    except RecursionError:
        raise syntax.too_deep(used_as) from None
    return ordering.kept(tree, _to_pandas(result.column(0), expression, used_as))


def _numerals(frame: pd.DataFrame, columns: dict[str, str], arrays: dict[str, pa.Array | pa.ChunkedArray]) -> Numerals:
    texts = {name: series(frame, columns[name]) for name, own in arrays.items() if "string" in str(own.type)}
    codes = {name.casefold(): own.dropna().unique().tolist() for name, own in texts.items() if spells_numbers(own)}
    return Numerals(codes, {name.casefold() for name in texts})


def _to_arrow(frame: pd.DataFrame, column: str, used_as: str) -> pa.Array | pa.ChunkedArray:
    values = series(frame, column)
    if levels := ordered_levels(values):
        values = values.cat.rename_categories(levels)
    try:
        array = pa.array(values, from_pandas=True)
    except pa.ArrowException:
        raise InputError(f"{used_as}: column '{column}' mixes numbers and text. Convert it to one type.") from None
    if pa.types.is_dictionary(array.type):
        array = array.cast(array.type.value_type)
    if pa.types.is_integer(array.type) and array.type.bit_width < 64:
        return array.cast(pa.int64())  # or age * age overflows
    return array.cast(pa.float64()) if pa.types.is_floating(array.type) or pa.types.is_null(array.type) else array


def _to_pandas(array: pa.ChunkedArray, expression: str, used_as: str) -> pd.Series:
    kind = array.type
    if pa.types.is_boolean(kind):
        return array.to_pandas().astype("boolean" if array.null_count else bool)
    if pa.types.is_integer(kind) and not array.null_count and kind != pa.uint64():
        return array.to_pandas().astype("int64")
    if kind == pa.float32():
        return as_written(array.to_pandas())
    if pa.types.is_decimal(kind):
        array = array.cast(pa.string())  # Arrow's direct cast does not give the nearest double
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return array.cast(pa.float64(), safe=False).to_pandas()
    if pa.types.is_nested(kind) or pa.types.is_interval(kind) or pa.types.is_binary(kind):
        raise InputError(
            f"{used_as}: {shown(expression)} gives a {str(kind).split('<')[0]}, not a number, text or TRUE/FALSE. "
            "Reduce it to one value, as in list_avg([a, b])."
        )
    return array.cast(pa.string()).to_pandas()


def _cause(error: duckdb.Error, *, grouped: bool) -> str:
    text = str(error)
    if "GROUP BY" in text and grouped:
        return "It must give one value for all the rows of a key, as count(*), sum(x) and max(x) do."
    if "GROUP BY" in text:
        return "It summarises rows; add OVER () to give each row the summary, as in x - avg(x) OVER ()."
    lines = [line.strip() for line in text.split("\n\n")[0].splitlines() if not line.startswith("LINE")]
    cause = re.sub(r"^[\w ]+ Error: ", "", " ".join(lines[:2]))
    cause = re.split(r"Candidate|Use TRY", cause)[0].strip().rstrip(".")
    if "by zero" in cause:
        return "It divides by zero. Say what such rows should get: a / nullif(b, 0) makes them missing."
    if "lambda_syntax" in text:
        return "Write `lambda x: x + 1` in place of `x -> x + 1`."
    if re.search(r"logarithm|square root|out of range|negative power", cause, re.IGNORECASE):
        return f"{cause}. Say what such rows should get, as in CASE WHEN x > 0 THEN ln(x) END."
    if "Referenced table" in cause:
        return f'{cause}. Put a column name that has a dot in "double quotes".'
    return cause if cause.endswith("?") else f"{cause}."
