"""Readers of data files. To add a format, write a module with a `Format` and list it here."""

import re
from dataclasses import replace
from pathlib import PurePosixPath

import pandas as pd

from ...errors import InputError, listing, suggestion
from ..tables.table import Header, Table, series
from ..text.encodings import marked_encoding
from . import databases, delimited, excel, fixed_width, parquet, r_data, readstat, xport
from .base import Format, Source
from .cells import as_text, is_text, retyped, share_of_numbers
from .codebooks import SAS_CATALOGUE, Codebook, is_catalogue, read_codebook

FORMATS: tuple[Format, ...] = (
    xport.FORMAT,
    readstat.SAS7BDAT,
    readstat.STATA,
    readstat.SPSS,
    readstat.PORTABLE,
    r_data.FORMAT,
    parquet.FORMAT,
    databases.DUCKDB,
    databases.SQLITE,
    excel.FORMAT,
    fixed_width.FORMAT,
    delimited.FORMAT,
)

# The groups are atomic, or a run of comments would be split in every possible way.
_WEB_PAGE = re.compile(
    r"\s*+(?><\?xml.*?>\s*)?(?><!--.*?-->\s*)*+<(!doctype\s+html|html|head|body|error)\b", re.I | re.S
)
_COMPRESSED = re.compile(r"\.(gz|bz2|xz)$")
_PROGRAMS = (".sas", ".sps", ".do", ".r")
_NOT_DATA = {
    b"version https://git-lfs": "a Git LFS pointer, not the data. Run `git lfs pull`",
    b"**COMPRESSED**": "a SAS CPORT file, which only SAS reads. Use the XPORT, Stata, SPSS or CSV version",
    b"%PDF": "a PDF document. Use the data file that it describes",
    b"7z\xbc\xaf": "a 7-Zip archive. Unpack it first",
    b"Rar!": "a RAR archive. Unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it first",
    b"ARROW1": "a Feather file. Save it as Parquet",
    b"\0\1\0\0Standard ": "an Access database. Export the table as CSV or Excel",
    SAS_CATALOGUE: "a SAS catalogue of value labels. Name it as the `codebook` of its data file",
    b"<?xml": "an XML document. If it is a DDI codebook, name it as the `codebook` of its data file",
}


def identify(source: Source) -> Format:
    """Work out the file's format from its first bytes, or else from the study's `format`, or else from its
    extension.
    """
    head = source.head()
    _refuse_non_data(head, source.name)
    names = {known.name: known for known in FORMATS}
    declared = source.options.format
    if declared and declared not in names:
        hint = suggestion(declared, names) or f" The formats are {', '.join(names)}."
        raise InputError(f"{source.name}: unknown format '{declared}'.{hint}")
    signed = next((known for known in FORMATS if known.signatures and head.startswith(known.signatures)), None)
    signed = databases.DUCKDB if databases.is_duckdb(head) else signed
    if source.options.table and signed not in (databases.DUCKDB, databases.SQLITE):
        raise InputError(f"{source.name}: `table` is for a DuckDB or SQLite file, and this is neither. Check the file.")
    if source.options.columns:
        if signed:
            raise InputError(f"{source.name}: `columns` is for fixed-width text, but this is {signed.name}. Remove it.")
        return fixed_width.FORMAT
    if signed or declared:
        return signed or names[str(declared)]
    if b"SPSS PORT FILE" in head[:200]:
        return readstat.PORTABLE
    suffix = extension(source.name)
    if suffix in _PROGRAMS:
        raise InputError(
            f"{source.name}: this is a program, which is not run. Name the data file that it reads, with its `columns`."
        )
    if source.codebook and not is_catalogue(source.codebook) and suffix not in (".csv", ".tsv"):
        return fixed_width.FORMAT
    return next((known for known in FORMATS if suffix in known.extensions), delimited.FORMAT)


def stem(name: str) -> str:
    """A file's name without its extension and its compression's."""
    return PurePosixPath(_COMPRESSED.sub("", name.strip())).stem


def extension(name: str) -> str:
    return PurePosixPath(_COMPRESSED.sub("", name.strip().lower())).suffix


def read_header(source: Source) -> Header:
    """Read the column names and labels of an unpacked file."""
    header = identify(source).header(source)
    return Header(header.names, header.labels | _codebook_of(source).labels)


def read_columns(source: Source, columns: list[str]) -> Table:
    """Read columns of an unpacked file, with the labels from its codebook."""
    book = _codebook_of(source)
    # A codebook says which columns are text.
    table = identify(source).read(replace(source, codes=frozenset()) if book.fields else source, columns)
    return described(table, source, book)


def described(table: Table, source: Source, book: Codebook | None = None) -> Table:
    """Give a table the types that the study states and the labels that its codebook has."""
    table, book, columns = with_stated_types(table, source), book or _codebook_of(source), table.frame.columns
    labels = {name: text for name, text in book.labels.items() if name in columns}
    levels = {name: found for name, found in book.value_labels.items() if name in columns}
    return replace(table, labels=table.labels | labels, value_labels=table.value_labels | levels)


def with_stated_types(table: Table, source: Source) -> Table:
    for name in (name for name in source.options.types if name in table.frame):
        table.frame[name] = _as_stated(series(table.frame, name), source)
    return table


def _as_stated(column: pd.Series, source: Source) -> pd.Series:
    if source.options.types[str(column.name)] == "text":
        return as_text(column)
    found = retyped(column.astype("str"), f"{source.name}: column '{column.name}'") if is_text(column) else column
    if is_text(found):
        odd = listing(map(repr, share_of_numbers(found)[1] or found.dropna().iloc[:1]))
        raise InputError(
            f"{source.name}: `types` says that '{column.name}' is a number, but it holds {odd}. Correct those values, "
            "or leave the type out and list them under `data.missing`."
        )
    return found


def _codebook_of(source: Source) -> Codebook:
    return read_codebook(source.codebook) if source.codebook and not is_catalogue(source.codebook) else Codebook()


def _refuse_non_data(head: bytes, name: str) -> None:
    text = head.decode(marked_encoding(head) or "latin-1", "replace")
    if not head or (len(head) < 4096 and not text.strip()):
        raise InputError(f"{name}: the file is empty. Download or copy it again.")
    if _WEB_PAGE.match(text):
        title = re.search(r"<title>\s*([^<]{1,80})", text, re.I)
        called = f" ('{' '.join(title[1].split())}')" if title else ""
        raise InputError(
            f"{name}: this is an HTML page{called}, not data. It is probably a server's error page: "
            "check the address and download the file again."
        )
    if head[257:262] == b"ustar":
        raise InputError(f"{name}: this is a tar archive. Unpack it first.")
    for start, what in _NOT_DATA.items():
        if head.startswith(start):
            raise InputError(f"{name}: this is {what}.")
