"""Find the table in rows of text, as a CSV file or a worksheet gives them: its header, and which rows are data."""

import re
from collections.abc import Iterable, Sequence
from itertools import zip_longest

import pandas as pd
import pyarrow as pa

from ...errors import InputError
from ...findings import Finding, note, warning
from ..review.non_answers import NO_ANSWER
from ..tables.table import Table
from .base import Source
from .cells import as_codes, clean_name, is_missing, is_text, spelt, typed

SAMPLE_ROWS = 200
BATCH_CELLS = 500_000
TOTAL = re.compile(r"\s*((grand |sub)?totals?|sum)\s*:?\s*", re.IGNORECASE)
_NUMBER = re.compile(r"\s*[-+]?[0-9.,]*[0-9]([eE][-+]?[0-9]+)?\s*")
_UNIT = re.compile(r"\s*(?![<>]|[-+$€£(]?\s*[\d.,]+\s*[%$€£)]?\s*$)\S")  # not a number with a sign, such as <5 or $3


def filled(row: Sequence[str]) -> int:
    return sum(1 for cell in row if cell.strip())


def find_header(rows: Sequence[Sequence[str]], name: str) -> int:
    """The index of the header: the first row about as full as any, below titles, notes and blank rows."""
    fullest = max(map(filled, rows), default=0)
    if not fullest:
        raise InputError(f"{name}: the file has no rows. Check that it was saved or downloaded in full.")
    for index, row in enumerate(rows):
        # R and pandas write row names under a blank header cell, or under none.
        if filled(row) > fullest / 2 and (filled(row) > 2 or filled(row) == fullest or not row[0].strip()):
            if all(_NUMBER.fullmatch(cell) for cell in row if cell.strip()):
                break
            if not row[0].lstrip().startswith("# ") or filled(row) == fullest:
                return index
    raise no_header(name)


def count_unit_rows(body: Sequence[Sequence[str]]) -> int:
    """Count the rows under the header that hold units or questions.

    Such a row has no numbers, and has words in the columns that are otherwise numeric.
    """
    first = next((index for index, row in enumerate(body) if any(map(_NUMBER.fullmatch, row))), 0)
    above, below = body[:first], [row for row in body[first:] if filled(row)]
    if not 0 < sum(map(bool, map(filled, above))) <= 2 or len(below) < 2:
        return 0
    columns = [[cell for cell in column if not is_missing(cell)] for column in zip_longest(*below, fillvalue="")]
    numeric = [place for place, cells in enumerate(columns) if cells and all(map(_NUMBER.fullmatch, cells))]
    for row in filter(filled, above):
        words = [row[place] for place in numeric if place < len(row) and not is_missing(row[place])]
        dashes = all(re.fullmatch(r"[-–—\s]*", cell) for cell in row)  # none of the columns has a unit
        if not (words or dashes) or not all(_UNIT.match(word) and not NO_ANSWER.match(word) for word in words):
            return 0
    return first


def units_warning(name: str, line: int, row: Sequence[str]) -> Finding:
    shown = ", ".join(cell.strip() for cell in row if cell.strip())[:60]
    return warning("units-line", name, line=line, text=shown)


def no_header(name: str) -> InputError:
    return InputError(
        f"{name}: the file has no header row. Add a first row that names the columns. "
        "For a fixed-width file, give their places: {path: ..., columns: {SEQN: [1, 6]}}."
    )


def header_names(row: Sequence[str]) -> list[str]:
    names = [clean_name(cell) for cell in row]
    while names and not names[-1]:
        names.pop()
    return names


def collect(
    rows: Iterable[tuple[int, Sequence[str]]], header: list[str], columns: list[str], name: str
) -> tuple[dict[str, pa.ChunkedArray], list[Finding]]:
    """The text of `columns` in numbered rows, and warnings. Blank rows, repeated headers and end notes are left out."""
    width, places = len(header), [header.index(column) for column in columns]
    chunks: list[list[pa.Array]] = [[] for _ in columns]
    batch: list[list[str]] = []
    notes: list[tuple[int, Sequence[str]]] = []
    last: tuple[int, Sequence[str]] = (0, [""])
    totals = 0

    def flush() -> None:
        for chunk, cells in zip(chunks, zip(*batch, strict=True), strict=False):
            chunk.append(pa.array(cells, pa.string()))
        batch.clear()

    for number, row in rows:
        if not any(map(str.strip, row)) or (clean_name(row[0]) == header[0] and header_names(row) == header):
            continue
        if width > 1 and is_note(row[0]) and not any(map(str.strip, row[1:])):
            notes.append((number, row))  # a note if no data follows, else a row with one value
            continue
        for line, cells in (*notes, (number, row)):
            if len(cells) < width or any(map(str.strip, cells[width:])):
                if line != number and cells[0].startswith("#"):
                    continue
                raise _ragged(name, line, len(cells), width)
            batch.append([cells[place] for place in places])
        notes.clear()
        last = (number, row)
        totals += bool(TOTAL.fullmatch(row[0]))
        if len(batch) * len(columns) >= BATCH_CELLS:
            flush()
    flush()
    if totals == 1 and TOTAL.fullmatch(last[1][0]):
        raise InputError(f"{name}, line {last[0]}: this is a row of totals, not a respondent. Delete it from the file.")
    warnings = [warning("note-line", name, line=line, text=row[0][:60]) for line, row in notes[:3]]
    return {
        column: pa.chunked_array(chunk, pa.string()) for column, chunk in zip(columns, chunks, strict=True)
    }, warnings


def is_note(cell: str) -> bool:
    """Whether a lone cell reads like 'Source: ...' and not like the first value of a row that was cut short."""
    return bool(re.search(r"^\s*[#*(`]|[^\W\d]{2}.*[ :]\S|\d [^\W\d]{2}", cell))


def to_table(cells: dict[str, pa.ChunkedArray], source: Source, decimal: str | None, warnings: list[Finding]) -> Table:
    """Type each column. `cells` is emptied on the way, so that text and numbers are not all held at once."""
    name, columns = source.name, {}
    for column in list(cells):
        own, stated = cells.pop(column), source.options.types.get(column)
        kept = as_codes(own) if column in source.codes and not stated else None
        if kept is not None:
            columns[column] = kept
            warnings.append(note("codes-kept", column))
            continue
        columns[column] = spelt(own) if stated == "text" else typed(own, f"{name}: column '{column}'", decimal)
    for column, values in columns.items():
        if is_text(values) and (values == "NA").any():
            warnings.append(warning("na-kept", column, file=name))
    return Table(pd.DataFrame(columns, copy=False), findings=tuple(warnings))


def _ragged(name: str, line: int, found: int, width: int) -> InputError:
    cause = (
        "The file may be truncated, or a value may hold a line break outside quotes."
        if found < width
        else "A value that holds the delimiter, such as a decimal comma, must be in double quotes."
    )
    return InputError(f"{name}, line {line}: the row has {found} values but the header names {width}. {cause}")
