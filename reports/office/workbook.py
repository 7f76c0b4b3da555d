"""tables.xlsx: a sheet for each table, in which every number is a number and no text is ever a formula."""

import io
import math
from collections.abc import Sequence
from datetime import datetime
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any

from xlsxwriter import Workbook

from ..book import Book
from ..tables import Cell, Column, Table
from .book_sheets import lay_out_indicator, save_with_rows, write_contents

_LISTS = {"Warnings": "What to read with care", "Run": "The run that this file is from"}
_ROLES: dict[str, dict[str, Any]] = {"row": {}, "heading": {"bold": True}, "level": {"align": "left", "indent": 1}}


def write_workbook(
    path: Path,
    title: str,
    tables: Sequence[Table],
    warnings: Sequence[str],
    about: Sequence[str] = (),
    books: Sequence[Book] = (),
) -> None:
    """`about` says which run this is. It stands under each caption, since a sheet is often passed on alone.

    With books there are many sheets, so the first lists them.
    """
    stamp = " ".join(about)
    if about and warnings:
        stamp += f" See the sheet Warnings ({len(warnings):,})."
    file, added = io.BytesIO(), {}
    with Workbook(file, {"in_memory": True}) as book:
        book.set_properties({"title": title[:250], "created": datetime(2000, 1, 1)})  # the same results, the same file

        @cache
        def style(**properties: Any) -> Any:
            return book.add_format({"valign": "top", **properties})

        contents, entries = book.add_worksheet("Contents") if books else None, {}

        def new_sheet(name: str, contents: str, stamped: bool = True) -> Any:
            entries[name], sheet = contents, book.add_worksheet(name)
            if stamp and stamped:
                sheet.write_string(1, 0, stamp, style(font_size=9))
            return sheet

        unnamed = count(1)
        for table in tables:
            name = table.name or f"{table.title} {next(unnamed)}".removesuffix(" 1")
            _write_table(new_sheet(name, table.title), table, style)
        indicators = [(own, indicator) for own in books for indicator in own.indicators]
        for number, (own, indicator) in enumerate(indicators, 1):
            sheet = new_sheet(f"Indicator {number}", f"{indicator['name']}{own.part.by_in_title}")
            added[sheet.index] = lay_out_indicator(sheet, own, indicator, style)
        for name, lines in {"Warnings": warnings, "Run": about}.items():
            if lines:
                sheet = new_sheet(name, _LISTS[name], stamped=False)
                sheet.set_column(0, 0, 120)
                for row, text in enumerate(lines):
                    sheet.write_string(row, 0, text, style(text_wrap=True))
        if contents:
            write_contents(contents, title, entries, style)
    save_with_rows(path, file, added)


def _write_table(sheet: Any, table: Table, style: Any) -> None:
    def merged(row: int, first: int, last: int, text: str, look: Any) -> None:
        if last > first:
            sheet.merge_range(row, first, row, last, "", look)
        sheet.write_string(row, first, text, look)

    marked = [any(line.cells[i].marks for line in table.lines) for i in range(len(table.columns))]
    headings = [
        _headings(column) + (["Note"] if noted else []) for column, noted in zip(table.columns, marked, strict=True)
    ]
    starts = [1 + sum(map(len, headings[:i])) for i in range(len(headings) + 1)]
    stub = min(max(len(line.label) for line in table.lines) + 4, 55) if table.lines else 20
    sheet.set_column(0, 0, max(stub, 20))
    numbers = [cell for line in table.lines for cell in line.cells if cell.value is not None]
    width = max([12, *(len(f"{c.upper or c.value:,.{min(max(c.places, 0), 7)}f}") + 3 for c in numbers)])
    sheet.set_column(1, starts[-1] - 1, width := min(width, 30))
    sheet.write_string(0, 0, table.caption, style(bold=True))
    row, place = 2, 0
    if table.groups:
        sheet.write_string(row, 0, table.across, style(bold=True))
    for group, span in table.groups:
        merged(
            row, starts[place], starts[place + span] - 1, group, style(bold=True, align="center", bottom=bool(group))
        )
        place += span
    if table.groups:
        row += 1
    sheet.write_string(row, 0, table.stub, style(bold=True, bottom=1))
    for place, heading in enumerate((heading for own in headings for heading in own), 1):
        sheet.write_string(row, place, heading, style(bold=True, bottom=1, align="right", text_wrap=True))
    sheet.freeze_panes(row + 1, 1)
    for row, line in enumerate(table.lines, row + 1):  # noqa: B020
        sheet.write_string(row, 0, line.label, style(**_ROLES[line.role]))
        for cell, start, end in zip(line.cells, starts, starts[1:], strict=False):
            if cell.text:
                sheet.write_string(row, start, cell.text, style(align="right"))
            after = [(cell.aside, cell.aside.value)] if cell.aside else [(cell, cell.lower), (cell, cell.upper)]
            for place, (own, value) in enumerate([(cell, cell.value), *after], start):
                if value is not None and math.isfinite(value):
                    sheet.write_number(row, place, value, style(num_format=_number_format(own)))
                elif value is not None:
                    sheet.write_string(row, place, own.shown(value), style(align="right"))
            if cell.marks:
                sheet.write_string(row, end - 1, cell.marks, style(align="right"))
    ends = next((c.heading.partition(" (")[2].removesuffix(" CI)") for c in table.columns if c.intervals), "")
    notes = [*table.notes, *([("", f"Lower and Upper are the ends of the {ends} interval.")] if ends else [])]
    for row, (mark, text) in enumerate(notes, row + 2):  # noqa: B020
        merged(row, 0, starts[-1] - 1, f"{mark}  {text}".strip(), style(text_wrap=True, font_size=9))
        sheet.set_row(row, min(13 * math.ceil((len(text) + 5) / (stub + width * (starts[-1] - 1))), 400))
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)


def _headings(column: Column) -> list[str]:
    """Each number of a cell has a column of its own."""
    marks = f" [{column.marks}]" if column.marks else ""
    if column.intervals:
        return [column.heading.partition(" (")[0] + marks, "Lower", "Upper"]
    return [column.heading + marks, "In brackets", ""] if column.asides else [column.heading + marks]


def _number_format(cell: Cell) -> str:
    decimals = "." + "0" * cell.places if cell.places > 0 else ""
    if cell.style == "p":
        return f'[<0.001]"<0.001";0{decimals}'
    return "0.00E+00" if cell.places > 7 else f"#,##0{decimals}" if cell.style == "number" else f"0{decimals}%"
