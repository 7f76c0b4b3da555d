"""Parquet. A column's label is the `label` or `description` in its field's metadata."""

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ..tables.table import Header, Table
from .base import Format, Source
from .cells import clean_name, from_arrow


def header(source: Source) -> Header:
    fields = list(_open(source).schema_arrow)
    labels = {}
    for field in fields:
        metadata = field.metadata or {}
        if text := metadata.get(b"label") or metadata.get(b"description"):
            labels[clean_name(field.name)] = text.decode("utf-8", "replace")
    return Header([clean_name(field.name) for field in fields], labels)


def read(source: Source, columns: list[str]) -> Table:
    with _open(source) as file:
        stored = {clean_name(name): name for name in file.schema_arrow.names}
        frame = {}
        for column in columns:
            try:
                cells = file.read([stored[column]]).column(stored[column])
            except (pa.ArrowInvalid, OSError) as error:
                raise source.damaged(error) from None
            frame[column] = from_arrow(cells, f"{source.name}: column '{column}'")
    labels = {column: text for column, text in header(source).labels.items() if column in columns}
    return Table(pd.DataFrame(frame, copy=False), labels)


def _open(source: Source) -> pq.ParquetFile:
    try:
        return pq.ParquetFile(source.path)
    except (pa.ArrowInvalid, OSError):
        raise source.damaged("it does not end as a Parquet file does") from None


FORMAT = Format("parquet", (".parquet", ".pq"), header, read, (b"PAR1",))
