"""CSV, TSV and their kin.

A tidy file goes through Arrow's parser. Any irregularity sends it through Python's, which is slower but can leave out
what is not data and name the line of a fault.
"""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.csv as arrow_csv

from ...errors import InputError
from ...findings import Finding, warning
from ..tables.table import Header, Table, series
from . import rows
from .base import Format, Source
from .cells import decimal_marks, is_text, pc
from .text import lines, with_encoding

DELIMITERS = (",", "\t", ";", "|")
MAX_CELL = 2**24
_SAMPLE_CHARACTERS = 2**21
_BLOCK_BYTES = 2**22
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    decimal: str | None
    header: list[str]
    skip: int  # lines before the first row of data
    warnings: tuple[Finding, ...] = ()


def header(source: Source) -> Header:
    return Header(with_encoding(source, lambda encoding: _dialect(source, encoding))[0].header)


def read(source: Source, columns: list[str]) -> Table:
    def attempt(encoding: str) -> Table:
        cells, warnings, dialect = _read_cells(source, encoding, columns)
        return _typed(cells, source, dialect.delimiter, dialect.decimal, warnings)

    table, doubt = with_encoding(source, attempt)
    return doubt(table)


@dataclass(frozen=True)
class Untyped:
    """The text of some columns of one file, among several that make up a table."""

    name: str
    cells: list[pa.ChunkedArray]
    dialect: Dialect
    warnings: list[Finding]
    doubt: Callable[[Table], Table]


def untyped(source: Source, columns: list[str]) -> Untyped:

    (cells, warnings, dialect), doubt = with_encoding(source, lambda encoding: _read_cells(source, encoding, columns))
    return Untyped(source.name, [cells[name] for name in columns], dialect, warnings, doubt)


def typed_together(source: Source, parts: list[Untyped], columns: list[str]) -> Table:
    """The rows of several files, typed as one file's would be."""
    marks = {part.dialect.decimal: part.name for part in parts if len(part.cells[0])}
    if {".", ","} <= marks.keys() and len({part.dialect.delimiter for part in parts}) > 1:
        raise InputError(
            f"{source.name}: {marks[',']} has decimal commas, and {marks['.']} has not. Write them in the same way."
        )
    decimal = next(iter(marks)) if len(marks) == 1 else None
    cells = {
        name: pa.chunked_array(
            [chunk for part in parts for chunk in part.cells[n].cast(pa.string()).chunks], pa.string()
        )
        for n, name in enumerate(columns)
    }
    warnings = [finding for part in parts for finding in part.warnings]
    table = _typed(cells, source, parts[0].dialect.delimiter, decimal, warnings)
    for part in parts:
        table = part.doubt(table)
    return table


def _read_cells(
    source: Source, encoding: str, columns: list[str]
) -> tuple[dict[str, pa.ChunkedArray], list[Finding], Dialect]:
    """Read the text of some columns, with the quick parser if the file allows it."""
    dialect = _dialect(source, encoding)
    cells, warnings = _read_tidy(source, encoding, dialect, columns), []
    if cells is None:
        cells, warnings = _read_untidy(source, encoding, dialect, columns)
    return cells, [*dialect.warnings, *warnings], dialect


def _typed(
    cells: dict[str, pa.ChunkedArray], source: Source, delimiter: str, decimal: str | None, warnings: list[Finding]
) -> Table:
    """Type the columns, and warn if the meaning of commas inside numbers had to be guessed."""
    guessing = delimiter == "," and decimal != "." and not source.options.decimal
    commas = [name for name in cells if guessing and pc.any(pc.match_substring(cells[name], ",")).as_py()]
    table = rows.to_table(cells, source, decimal, warnings)
    if numbers := [name for name in commas if not is_text(series(table.frame, name))]:
        return replace(table, findings=(*table.findings, warning("commas-in-numbers", numbers, file=source.name)))
    return table


def _reader(text: Iterator[str], delimiter: str, *, strict: bool) -> Any:
    if csv.field_size_limit() < MAX_CELL:
        csv.field_size_limit(MAX_CELL)
    return csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _dialect(source: Source, encoding: str) -> Dialect:
    with lines(source, encoding) as text:
        head, size = [], 0
        for line in islice(text, rows.SAMPLE_ROWS):
            head.append(line)
            size += len(line)
            if size > _SAMPLE_CHARACTERS and len(head) >= 10:
                break
    hint = re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.IGNORECASE) if head else None
    if hint:
        head[0] = "\n"
    declared = source.options.delimiter or (hint[1] if hint else None)
    delimiter = _NAMED.get(declared.lower(), declared) if declared else _guess_delimiter(head)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
        raise InputError(f"{source.name}: `delimiter` must be one character, or one of {', '.join(_NAMED)}.")
    reader = _reader(iter(head), delimiter, strict=False)
    numbered = [(reader.line_num, row) for row in reader]
    start = rows.find_header([row for _, row in numbered], source.name)
    skip, names = numbered[start][0], rows.header_names(numbered[start][1])
    units = numbered[start + 1 :][: rows.count_unit_rows([row for _, row in numbered[start + 1 :]])]
    skip = units[-1][0] if units else skip
    warnings = tuple(rows.units_warning(source.name, line, row) for line, row in units if rows.filled(row))
    body = [row for _, row in numbered[start + 1 + len(units) :] if rows.filled(row)]
    if len(names) == 1 and re.search(r"\d\s+\S*\d|^[\d.]{8}", names[0]):
        raise rows.no_header(source.name)  # fixed-width rows
    if body and all(len(row) == len(names) + 1 for row in body[:-1] or body) and _are_row_names(body, source):
        names = ["", *names]
    return Dialect(delimiter, source.options.decimal or _guess_decimal(body, delimiter), names, skip, warnings)


def _guess_decimal(body: list[list[str]], delimiter: str) -> str | None:
    """Guess the decimal mark. Return None if the first rows leave it open, and each column must then prove its own."""
    cells = {cell.strip() for row in body for cell in row}
    marks = decimal_marks(cells)
    doubtful = {found[1] for cell in cells if (found := re.fullmatch(r"-?[1-9]\d{0,2}([.,])\d{3}", cell))}
    if marks == {"."} or (marks != {","} and delimiter != ";" and "," not in doubtful):
        return "."
    return "," if marks == {","} and (delimiter == ";" or "." not in doubtful) else None


def _are_row_names(body: list[list[str]], source: Source) -> bool:
    """Whether the first cells are row names as R's write.table writes them, "1", "2" and so on, with no header."""
    return [row[0] for row in body] == [str(n + 1) for n in range(len(body))] and b'\n"1"' in source.head(2**18)


def _guess_delimiter(head: list[str]) -> str:
    """The delimiter that splits the most lines into one number of cells, the header among them."""

    def score(delimiter: str) -> tuple[float, int]:
        split = [row for row in _reader(iter(head), delimiter, strict=False) if rows.filled(row)]
        width, count = max(Counter(map(len, split)).items(), key=lambda item: item[::-1], default=(0, 0))
        first = next((row for row in split if len(row) == width), [])
        # Split at its decimal commas, a semicolon file has a first full row that is no header.
        named = not any(other in cell for cell in first for other in ";\t" if other != delimiter)
        return (count * (1 if named else 0.5), width) if width > 1 else (0, 0)

    return max(DELIMITERS, key=score)


class _QuoteError(InputError):
    pass


def _read_untidy(
    source: Source, encoding: str, dialect: Dialect, columns: list[str]
) -> tuple[dict[str, pa.ChunkedArray], list[Finding]]:
    try:
        return rows.collect(_rows(source, encoding, dialect, padded=False), dialect.header, columns, source.name)
    except _QuoteError:  # perhaps only spaces after closing quotes
        return rows.collect(_rows(source, encoding, dialect, padded=True), dialect.header, columns, source.name)


def _rows(source: Source, encoding: str, dialect: Dialect, *, padded: bool) -> Iterator[tuple[int, list[str]]]:
    padding = re.compile(f'" +(?={re.escape(dialect.delimiter)}|$)')
    with lines(source, encoding) as text:
        body = islice(text, dialect.skip, None)
        if dialect.delimiter == " ":
            body = (line.strip(" ") for line in body)
        reader = _reader((padding.sub('"', line) if padded else line for line in body), dialect.delimiter, strict=True)
        number = dialect.skip + 1
        try:
            for row in reader:
                yield number, row
                number = dialect.skip + reader.line_num + 1
        except csv.Error:
            raise _QuoteError(
                f"{source.name}, line {number}: a double quote opens here and is not closed properly. "
                'Write a quote inside a quoted value twice (""). If this is the last line, the file is truncated.'
            ) from None


def _read_tidy(
    source: Source, encoding: str, dialect: Dialect, columns: list[str]
) -> dict[str, pa.ChunkedArray] | None:
    """Read the columns with Arrow's parser. Return None unless every line below the header is one full row of data."""
    if encoding not in ("utf-8", "utf-8-sig") or dialect.delimiter == " ":
        return None
    places = {column: str(dialect.header.index(column)) for column in columns}
    included = sorted({"0", *places.values()})
    try:
        with arrow_csv.open_csv(
            pa.OSFile(str(source.path)),
            read_options=arrow_csv.ReadOptions(
                column_names=[str(place) for place in range(len(dialect.header))],
                skip_rows=dialect.skip,
                block_size=_BLOCK_BYTES,
                use_threads=False,
            ),
            parse_options=arrow_csv.ParseOptions(delimiter=dialect.delimiter),
            convert_options=arrow_csv.ConvertOptions(
                include_columns=included, column_types=dict.fromkeys(included, pa.string())
            ),
        ) as reader:
            table = reader.read_all()
    except pa.ArrowInvalid:
        return None
    if not table.num_rows or _regular_lines(source, dialect.delimiter) != dialect.skip + table.num_rows:
        return None
    first = table.column("0")
    last = first[-1].as_py()
    repeats_header = pc.any(pc.equal(pc.utf8_trim(first, ' \ufeff"'), dialect.header[0])).as_py()
    ends_in_note = rows.is_note(last) and not any(table.column(place)[-1].as_py().strip() for place in included[1:])
    if (dialect.header[0] and repeats_header) or rows.TOTAL.fullmatch(last) or ends_in_note:
        return None
    return {column: table.column(place) for column, place in places.items()}


def _regular_lines(source: Source, delimiter: str) -> int | None:
    """Count the lines. Return None if one is blank, has an odd number of quotes, or has a space before a quote."""
    count, blank, spaced = 0, f' \t\r\n"{delimiter}'.encode(), f"{delimiter} ".encode()
    with source.path.open("rb") as file:
        for line in file:
            if not line.lstrip(blank):
                return count if not line.strip() and not file.read(2**16).strip() and not file.read(1) else None
            if b'"' in line and (
                line.count(b'"') % 2 or line.startswith(b" ") or spaced + b'"' in line or b'  "' in line
            ):
                return None
            count += 1
    return count


FORMAT = Format("csv", (".csv", ".tsv", ".tab", ".txt", ".psv"), header, read)
