"""What `summary()` gives: the report's tables, to look at or to save."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from textwrap import fill
from typing import Self

import pandas as pd

from ..errors import InputError
from .book import Book
from .pages.rendering import render
from .report import Report
from .tables import Table, findings_tables
from .tables.sample.imputation import missing_tables
from .words.headlines import warnings_in_words
from .words.status import about_run


@dataclass(frozen=True, repr=False)
class Summary:
    title: str
    tables: Sequence[Table]
    warnings: Sequence[str]
    about: Sequence[str] = ()  # which run it is of
    books: Sequence[Book] = ()

    @classmethod
    def of(cls, report: Report, analysis: str | None = None) -> Self:
        tables = [table for table in findings_tables(report) if not analysis or analysis in table.analyses]
        return cls(
            report.title,
            [*tables, *(one for one in missing_tables(report) if not analysis or analysis in one.analyses)],
            [*report.manifest.get("review", {}).get("warnings", ()), *warnings_in_words(report, tables)],
            about_run(report.manifest),
            [book for name, book in report.books.items() if analysis in (None, name)],
        )

    def to_frame(self, number: int = 1) -> pd.DataFrame:
        """One table, with its cells as text. The numbers themselves are in `estimates`."""
        if not 1 <= number <= len(self.tables):
            raise InputError(f"`number` is {number}, and must be from 1 to {len(self.tables)}.")
        table = self.tables[number - 1]
        cells = [[f"{cell}{f' [{cell.marks}]' if cell.marks else ''}" for cell in line.cells] for line in table.lines]
        headings = [(column.group, column.heading) for column in table.columns]
        columns = (
            pd.MultiIndex.from_tuples(headings) if table.groups else pd.Index([heading for _, heading in headings])
        )
        return pd.DataFrame(
            cells, pd.Index([("  " if line.role == "level" else "") + line.label for line in table.lines]), columns
        )

    def to_excel(self, path: str | PathLike[str]) -> None:
        from .office.workbook import write_workbook

        write_workbook(Path(path), self.title, self.tables, self.warnings, self.about, self.books)

    def to_word(self, path: str | PathLike[str]) -> None:
        from .office.document import write_document

        write_document(Path(path), self.title, self.tables, {"Warnings": self.warnings}, self.about)

    def to_html(self, most: int | None = None) -> str:
        """A part of a page, with at most `most` tables."""
        shown = self.tables[:most]
        more = len(self.tables) - len(shown)
        return render("notebook.html", tables=shown, more=more, warnings=self.warnings, most=80 if most else 2000)

    def _repr_html_(self) -> str:
        return self.to_html()

    def __repr__(self) -> str:
        blocks = []
        for number, table in enumerate(self.tables, 1):
            notes = [fill(f"[{mark}] {text}" if mark else text, 110) for mark, text in table.notes]
            blocks.append("\n".join([table.caption, self.to_frame(number).to_string(), *notes]))
        return "\n\n".join([*blocks, *(fill(f"Warning: {text}", 110) for text in self.warnings)])
