"""A book in the workbook: a sheet for each indicator, all with the same rows and columns.

XlsxWriter takes ten seconds for a book of 40,000 cells. So it lays out the sheets, and the rows of cells are then added
to its file as XML.
"""

import io
import math
import re
from collections.abc import Callable, Iterator, Mapping
from html import escape
from pathlib import Path
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
from xlsxwriter.utility import xl_col_to_name

from ..book import Book
from ..report import Row

Columns = list[list[Any]]  # of text or of numbers
_HEADINGS_ROW = 3
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def lay_out_indicator(sheet: Any, book: Book, indicator: Row, style: Callable[..., Any]) -> Columns:
    """Writes the headings, and gives the columns that `save_with_rows` is to put under them."""
    places, cells, report = min(book.places_of(indicator), 15), book.cells_of(indicator), book.part.report
    decimals = f".{'0' * places}" if places else ""
    own = f"0{decimals}%" if indicator["percent"] else f"#,##0{decimals}"
    numbers = {"mean": ("Estimate", own), "lower": ("Lower", own), "upper": ("Upper", own), "se": ("SE", own)}
    numbers |= {"n": ("n", "#,##0"), "population": ("Population", "#,##0")}
    notes = {"unreliable": "Why withheld" if report.suppress else "Why unreliable"}
    if book.about["over"]:
        numbers |= {"change": ("Change", own), "change_se": ("SE of change", own)}
        numbers["change_p"] = ("p-value", '[<0.001]"<0.001";0.000')
        notes["change_unreliable"] = "Note on the change"
    stubs = [*(one.title for one in book.by), "Breakdown", "Level"]
    headings = [*stubs, *(heading for heading, _ in numbers.values()), *notes.values()]

    sheet.write_string(0, 0, str(indicator["name"]), style(bold=True))
    sheet.write_url(2, 0, "internal:Contents!A1", string="Contents")
    sheet.write_string(2, 1, f"Lower and Upper are the ends of the {report.level} interval.")
    for column, heading in enumerate(headings):
        side = "right" if len(stubs) <= column < len(stubs) + len(numbers) else "left"
        sheet.write_string(_HEADINGS_ROW, column, heading, style(bold=True, bottom=1, align=side))
    columns: Columns = [list(texts) for texts in zip(*book.stubs, strict=True)]
    for column, texts in enumerate(columns):
        sheet.set_column(column, column, min(max(map(len, [*texts, stubs[column]])) + 4, 40))
    for name, (_, number_format) in numbers.items():
        sheet.set_column(len(columns), len(columns), 15, style(num_format=number_format))
        columns.append(cells[name].to_numpy(dtype=float, na_value=np.nan).tolist())
    sheet.set_column(len(columns), len(headings) - 1, 45)
    sheet.autofilter(_HEADINGS_ROW, 0, _HEADINGS_ROW + len(cells), len(headings) - 1)
    sheet.freeze_panes(_HEADINGS_ROW + 1, 0)
    sheet.repeat_rows(_HEADINGS_ROW)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)
    return columns + [cells[name].fillna("").tolist() for name in notes]


def save_with_rows(path: Path, workbook: io.BytesIO, added: Mapping[int, Columns]) -> None:
    """Save the workbook with more rows.

    `added` maps a sheet's position, counted from 0, to the columns to add to it.
    """
    sheets = {f"xl/worksheets/sheet{place + 1}.xml": columns for place, columns in added.items()}
    with ZipFile(workbook) as old, ZipFile(path, "w") as new:
        for item in old.infolist():
            content = old.read(item)
            if columns := sheets.get(item.filename):
                xml, last = content.decode(), _HEADINGS_ROW + 1 + len(columns[0])
                xml = re.sub(r'(<dimension ref="A1:[A-Z]+)\d+', rf"\g<1>{last}", xml, count=1)
                content = xml.replace("</sheetData>", "".join(_rows(xml, columns)) + "</sheetData>").encode()
            new.writestr(item, content, ZIP_DEFLATED, 3)


def _rows(sheet: str, columns: Columns) -> Iterator[str]:
    """A number takes the style of its column. Text is inline, and so is never a formula."""
    spans = re.findall(r'<col min="(\d+)" max="(\d+)"[^>]* style="(\d+)"', sheet)
    styles = {place: style for first, last, style in spans for place in range(int(first) - 1, int(last))}
    rows, each = range(_HEADINGS_ROW + 2, _HEADINGS_ROW + 2 + len(columns[0])), []
    for place, values in enumerate(columns):
        if place in styles:
            rests = [f's="{styles[place]}"><v>{value:.15g}</v>' if math.isfinite(value) else "" for value in values]
        else:
            texts = {text: escape(_NOT_XML.sub(" ", text[:32_767])) for text in set(values)}
            rests = [text and f't="inlineStr"><is><t>{texts[text]}</t></is>' for text in values]
        letter = xl_col_to_name(place)
        each.append([rest and f'<c r="{letter}{row}" {rest}</c>' for row, rest in zip(rows, rests, strict=True)])
    for row, *cells in zip(rows, *each, strict=True):
        yield f'<row r="{row}">{"".join(cells)}</row>'


def write_contents(sheet: Any, title: str, entries: dict[str, str], style: Callable[..., Any]) -> None:
    """`entries` says what each sheet has, under its name."""
    sheet.set_column(0, 0, 16)
    sheet.set_column(1, 1, 90)
    sheet.write_string(0, 0, title, style(bold=True))
    for row, (name, text) in enumerate(entries.items(), 2):
        sheet.write_url(row, 0, f"internal:'{name}'!A1", string=name)
        sheet.write_string(row, 1, text)
