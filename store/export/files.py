"""The formats of an export."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ...errors import InputError
from .table import AnalystsTable

SAS_TABLE = "SURVEY"


def _cut(text: str, size: int) -> str:
    """Cut a label to `size` bytes, since the formats limit its bytes and not its characters."""
    return text.encode()[:size].decode(errors="ignore")


def _by_readstat(writer: str, longest: int, coded: int, table: AnalystsTable, path: Path, **keys: Any) -> None:
    """Write a file with pyreadstat.

    A column's label is cut to `longest` bytes, and a code's to `coded`. If `coded` is 0, codes get no labels.
    """
    import pyreadstat

    labels = {name: _cut(text, longest) for name, text in table.labels.items()}
    if coded:
        each = table.value_labels.items()
        keys["variable_value_labels"] = {name: {k: _cut(text, coded) for k, text in own.items()} for name, own in each}
    try:
        getattr(pyreadstat, writer)(table.frame, str(path), _cut(table.title, 40), labels, **keys)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise InputError(f"This format cannot hold the data ({error}). Choose --columns, or --format csv.") from None


def _csv(table: AnalystsTable, path: Path) -> None:
    from pyarrow.csv import write_csv

    with path.open("wb") as file:
        write_csv(pa.Table.from_pandas(table.frame, preserve_index=False), file)


def codebook(table: AnalystsTable) -> str:
    """Return the labels of the columns and codes as CSV text, since a CSV file of data cannot hold them."""
    rows = [
        (name, code, text)
        for name, label in table.labels.items()
        for code, text in [("", label), *table.value_labels.get(name, {}).items()]
    ]
    return pd.DataFrame(rows, columns=["variable", "code", "label"]).to_csv(index=False)


FORMATS: dict[str, Callable[[AnalystsTable, Path], None]] = {
    "dta": partial(_by_readstat, "write_dta", 80, 32_000, version=14),
    "sav": partial(_by_readstat, "write_sav", 255, 120),
    "xpt": partial(_by_readstat, "write_xport", 255, 0, table_name=SAS_TABLE, file_format_version=8),
    "csv": _csv,
}
