"""A book in the workbook: a sheet for each indicator, all with the same rows and columns."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..book import Book
from ..report import Row

_HEADINGS_ROW = 3


def write_indicator(sheet: Any, book: Book, indicator: Row, style: Callable[..., Any]) -> None:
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
    for column, texts in enumerate(zip(*book.stubs, strict=True)):
        sheet.set_column(column, column, min(max(map(len, [*texts, stubs[column]])) + 4, 40))
        for row, text in enumerate(texts, _HEADINGS_ROW + 1):
            sheet.write_string(row, column, text)
    for column, (name, (_, number_format)) in enumerate(numbers.items(), len(stubs)):
        sheet.set_column(column, column, 15, style(num_format=number_format))
        for row, value in enumerate(cells[name].to_numpy(dtype=float, na_value=np.nan).tolist(), _HEADINGS_ROW + 1):
            if math.isfinite(value):
                sheet.write_number(row, column, value)
    for column, name in enumerate(notes, len(stubs) + len(numbers)):
        sheet.set_column(column, column, 45)
        for row, text in enumerate(cells[name].fillna("").tolist(), _HEADINGS_ROW + 1):
            if text:
                sheet.write_string(row, column, text)
    sheet.autofilter(_HEADINGS_ROW, 0, _HEADINGS_ROW + len(cells), len(headings) - 1)
    sheet.freeze_panes(_HEADINGS_ROW + 1, 0)
    sheet.repeat_rows(_HEADINGS_ROW)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)


def write_contents(sheet: Any, title: str, entries: dict[str, str], style: Callable[..., Any]) -> None:
    """`entries` says what each sheet has, under its name."""
    sheet.set_column(0, 0, 16)
    sheet.set_column(1, 1, 90)
    sheet.write_string(0, 0, title, style(bold=True))
    for row, (name, text) in enumerate(entries.items(), 2):
        sheet.write_url(row, 0, f"internal:'{name}'!A1", string=name)
        sheet.write_string(row, 1, text)
