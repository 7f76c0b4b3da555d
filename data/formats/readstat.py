"""SAS, Stata and SPSS files, through ReadStat. Values that the file declares missing are read as missing."""

import codecs
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa
import pyreadstat

from ...errors import InputError, label
from ..tables.precision import untruncated
from ..tables.table import Header, Table
from ..text.encodings import LEGACY
from .base import Format, Source
from .cells import clean_name, from_arrow
from .codebooks import is_catalogue

# ReadStat hands over Python objects, about 32 bytes a value.
CHUNK_VALUES = 5_000_000
_SAS = (pyreadstat.read_sas7bdat, pyreadstat.read_xport)
Reader = Callable[..., tuple[Any, Any]]


def header(reader: Reader, source: Source) -> Header:
    metadata = _call(reader, source, metadataonly=True)[1]
    return Header([clean_name(name) for name in metadata.column_names], _labels(metadata))


def read(reader: Reader, source: Source, columns: list[str]) -> Table:
    whole = _call(reader, source, metadataonly=True)[1]
    stored = {clean_name(name): name for name in whole.column_names}
    step = max(1, CHUNK_VALUES // len(columns))
    chunks: dict[str, list[pa.Array]] = {column: [] for column in columns}
    rows, count = 0, step
    while count == step and rows != whole.number_rows:
        values = _call(reader, source, usecols=[stored[name] for name in columns], row_offset=rows, row_limit=step)[0]
        for column in columns:
            chunks[column].append(pa.array(values.pop(stored[column]), from_pandas=True))
        count = len(chunks[columns[0]][-1])
        rows += count
    if whole.number_rows is not None and rows < whole.number_rows:
        raise source.damaged(f"it has {rows:,} of the {whole.number_rows:,} rows that it declares")
    frame = {}
    for column in columns:
        cells = _joined(chunks.pop(column))
        if pa.types.is_time(cells.type):
            cells = _durations(reader, source, stored[column])
        if whole.readstat_variable_types.get(stored[column]) == "float" and pa.types.is_floating(cells.type):
            cells = cells.cast(pa.float32())
        elif (
            reader in _SAS
            and pa.types.is_floating(cells.type)
            and 2 < (width := whole.variable_storage_width[stored[column]]) < 8
        ):
            own = untruncated(cells.to_numpy(), width, transport=reader is pyreadstat.read_xport)
            cells = pa.array(own, from_pandas=True)
        frame[column] = from_arrow(cells, f"{source.name}: column '{column}'")
    given = whole.variable_value_labels | _from_catalogue(source, whole)
    value_labels = {
        column: {label(value): str(text).strip() for value, text in levels.items()}
        for column in columns
        if (levels := given.get(stored[column]))
    }
    labels = {column: text for column, text in _labels(whole).items() if column in frame}
    return Table(pd.DataFrame(frame, copy=False), labels, value_labels)


def _durations(reader: Reader, source: Source, name: str) -> pa.Array:
    """Read a column of times as text such as 26:30:00.000000, whose hours may go past 24 or be negative."""
    raw = _call(reader, source, usecols=[name], disable_datetime_conversion=True)[0][name]

    def printed(value: float) -> str:
        seconds, fraction = divmod(round(abs(value) * (1e3 if reader is pyreadstat.read_dta else 1e6)), 10**6)
        sign = "-" if value < 0 else ""
        return f"{sign}{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{fraction:06}"

    return pa.array([None if pd.isna(value) else printed(float(value)) for value in raw], pa.string())


def _from_catalogue(source: Source, metadata: Any) -> dict[str, dict[Any, str]]:
    """Read the value labels from a SAS catalogue, which keeps them as formats that the columns name."""
    if not (source.codebook and is_catalogue(source.codebook)):
        return {}

    def bare(form: object) -> str:
        return re.sub(r"[\d.]+$", "", str(form)).upper()

    catalogue = _call(pyreadstat.read_sas7bcat, source.codebook)[1]
    formats = {bare(name): levels for name, levels in catalogue.value_labels.items()}
    named = {name: bare(form) for name, form in metadata.original_variable_types.items()}
    found = {name: formats[form] for name, form in named.items() if form in formats}
    if not found and source.options.codebook:  # and not one that merely lies beside the file
        raise InputError(
            f"{source.name}: no column names a format of the catalogue {source.codebook.name}, as happens when a SAS "
            "program assigns them. Remove `codebook`, and give the value labels under `labels`."
        )
    return found


def _joined(chunks: list[pa.Array]) -> pa.ChunkedArray:
    kind = next((chunk.type for chunk in chunks if chunk.null_count < len(chunk)), pa.float64())
    return pa.chunked_array([chunk if chunk.type == kind else pa.nulls(len(chunk), kind) for chunk in chunks], kind)


def _labels(metadata: Any) -> dict[str, str]:
    return {clean_name(name): text.strip() for name, text in metadata.column_names_to_labels.items() if text}


def _call(reader: Reader, source: Source, **options: Any) -> tuple[Any, Any]:
    """Call a reader, trying Windows-1252 if it fails.

    Older files do not state their encoding, and NHANES has that one in its labels.
    """
    failure: Exception | None = None
    for encoding in _spellings(source.options.encoding) if source.options.encoding else [None, LEGACY]:
        try:
            return reader(str(source.path), encoding=encoding, output_format="dict", **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, OverflowError) as error:
            failure = error if failure is None or "character set" in str(failure) else failure
    if source.options.encoding and re.search("character set|convert string|codec", str(failure), re.IGNORECASE):
        raise InputError(f"{source.name}: its text cannot be read as {source.options.encoding}. Check `encoding`.")
    raise source.damaged(f"reading it gave: {failure}")


def _spellings(encoding: str) -> list[str]:
    """Return the names that iconv may have for an encoding. ReadStat takes those, and a study gives Python's."""
    name = codecs.lookup(encoding).name.upper()
    usual = name.replace("ISO8859", "ISO-8859").replace("MAC-ROMAN", "MACINTOSH").removesuffix("-SIG")
    return list(dict.fromkeys([usual, usual.replace("_", "-"), encoding]))


def _read_portable(path: str, encoding: str | None, **options: Any) -> tuple[Any, Any]:
    """Read an SPSS portable file. It takes no encoding, since the format has a character table of its own."""
    return pyreadstat.read_por(path, **options)


def _format(name: str, extensions: tuple[str, ...], reader: Reader, signatures: tuple[bytes, ...]) -> Format:
    return Format(name, extensions, partial(header, reader), partial(read, reader), signatures)


SAS7BDAT = _format("sas7bdat", (".sas7bdat",), pyreadstat.read_sas7bdat, (bytes(12) + b"\xc2\xea\x81\x60",))
SPSS = _format("spss", (".sav", ".zsav"), pyreadstat.read_sav, (b"$FL2", b"$FL3"))
PORTABLE = _format("por", (".por",), _read_portable, ())
# Before version 13, a Stata file starts with its format number, its byte order and a 1.
_OLD_STATA = tuple(bytes([version, order, 1]) for version in range(104, 116) for order in (1, 2))
STATA = _format("stata", (".dta",), pyreadstat.read_dta, (b"<stata_dta>", *_OLD_STATA))
