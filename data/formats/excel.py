"""Workbooks: xlsx, and the xls, xlsb and ods that the same library reads."""

import re
import zipfile
import zlib
from collections.abc import Iterator
from itertools import islice

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetVisibleEnum

from ...errors import InputError, label, listing, suggestion
from ...findings import Finding, warning
from ..tables.table import Header, Table
from . import rows
from .base import Format, Source
from .cells import decimal_marks
from .excel_formulas import column_number, uncomputed

MAX_CELLS = 100_000_000
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>/]*>')


def header(source: Source) -> Header:
    return Header(_header(_sheet(source), source)[1])


def read(source: Source, columns: list[str]) -> Table:
    sheet = _sheet(source)
    start, names = _header(sheet, source)
    decimal = source.options.decimal or _decimal(sheet)
    doubts = _review_formulas(source, sheet, {names.index(column): column for column in columns})
    below = list(islice(_rows(sheet, decimal), start + 1, start + rows.SAMPLE_ROWS))
    units = rows.count_unit_rows(below)
    doubts += [rows.units_warning(source.name, start + 2 + n, below[n]) for n in range(units) if rows.filled(below[n])]
    body = islice(enumerate(_rows(sheet, decimal), 1), start + 1 + units, None)
    cells, warnings = rows.collect(body, names, columns, source.name)
    return rows.to_table(cells, source, decimal, doubts + warnings)


def _review_formulas(source: Source, sheet: CalamineSheet, places: dict[int, str]) -> list[Finding]:
    empty, zero = uncomputed(source, sheet.name)
    columns = {(sheet.start or (0, 0))[1] + place + 1: name for place, name in places.items()}
    if lacking := empty.keys() & columns:
        number = min(lacking)
        raise InputError(
            f"{source.name}: column '{columns[number]}' has formulas without stored values, the first in cell "
            f"{empty[number]}. Open the workbook in Excel or LibreOffice, recalculate it and save it."
        )
    return [warning("formulas-all-zero", columns[number], file=source.name) for number in sorted(zero & columns.keys())]


def _sheet(source: Source) -> CalamineSheet:
    try:
        _check_extent(source)
        with source.path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        if wanted := source.options.sheet:
            names = [name for name in book.sheet_names if name.strip().casefold() == wanted.casefold()]
            if not names:
                hint = suggestion(wanted, book.sheet_names) or f" Its sheets are {listing(book.sheet_names)}."
                raise InputError(f"{source.name}: there is no sheet '{wanted}'.{hint}")
        else:
            names = [sheet.name for sheet in book.sheets_metadata if sheet.visible == SheetVisibleEnum.Visible]
        sheets = [book.get_sheet_by_name(name) for name in names]
    except (CalamineError, zipfile.BadZipFile, zlib.error) as error:
        raise source.damaged(f"it does not open as a workbook: {error}") from None
    # A cover sheet or a sheet of notes has one row or one column.
    tables = [sheet for sheet in sheets if sheet.height > 1 and sheet.width > 1]
    tables = tables or [sheet for sheet in sheets if sheet.height]
    if not tables:
        raise InputError(f"{source.name}: the workbook has no rows. Check that it was saved in full.")
    if len(tables) > 1:
        raise InputError(
            f"{source.name}: several sheets hold tables: {listing(sheet.name for sheet in tables)}. "
            f"Name one, as in {{path: {source.options.path}, sheet: {tables[0].name}}}."
        )
    return tables[0]


def _rows(sheet: CalamineSheet, decimal: str = ".") -> Iterator[list[str]]:
    """Yield the rows as text. Numbers are printed with the same decimal mark as the numbers that were typed as text."""
    for row in sheet.iter_rows():
        yield [label(cell).replace(".", decimal) if isinstance(cell, float) else label(cell) for cell in row]


def _header(sheet: CalamineSheet, source: Source) -> tuple[int, list[str]]:
    sample = list(islice(_rows(sheet), rows.SAMPLE_ROWS))
    start = rows.find_header(sample, source.name)
    return start, rows.header_names(sample[start])


def _decimal(sheet: CalamineSheet) -> str:
    typed_in = (cell for row in islice(sheet.iter_rows(), rows.SAMPLE_ROWS) for cell in row if isinstance(cell, str))
    return "," if decimal_marks(typed_in) == {","} else "."


def _check_extent(source: Source) -> None:
    """Refuse a sheet that reaches too far.

    It is loaded as a full rectangle, so one stray value in a far corner would exhaust the memory.
    """
    if not zipfile.is_zipfile(source.path):
        return
    with zipfile.ZipFile(source.path) as archive:
        for member in (name for name in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name)):
            letters, height = {b"A"}, 0
            with archive.open(member) as file:
                while block := file.read(2**22):
                    if cells := _FILLED_CELL.findall(block):
                        letters.update(column for column, _ in cells)
                        height = max(height, int(cells[-1][1]))
            last = max(letters, key=lambda column: (len(column), column))
            if height * column_number(last) > MAX_CELLS:
                raise InputError(
                    f"{source.name}: a sheet reaches to {last.decode()}{height}, past the limit of {MAX_CELLS:,} "
                    "cells. Delete any stray values outside the table, or save it as CSV."
                )


FORMAT = Format(
    "excel", (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), header, read, (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
)
