"""What the report says of a book: a line for each indicator. The cells have a page and sheets of their own."""

from collections.abc import Iterator

from ..book import Book
from ..report import Report
from ..words.phrases import sentence_list
from .layout import Column, Footnotes, Table, count_cell, under_headings


def book_tables(report: Report) -> Iterator[Table]:
    for book in report.books.values():
        headings = {"cells": "Cells", "absent": "No estimate", "flagged": "Withheld" if report.suppress else "Flagged"}
        if book.about["over"]:
            headings |= {"tested": "Changes tested", "up": "Real rises", "down": "Real falls"}
        counts = book.about["counts"]
        lines = under_headings(
            (one["name"], [count_cell(counts[one["parameter"]][key]) for key in headings]) for one in book.indicators
        )
        columns = list(map(Column, headings.values()))
        yield Table(f"{book.title}: contents", "Indicator", columns, lines, book_notes(book), [book.part.name])


def book_notes(book: Book) -> list[tuple[str, str]]:
    """The notes that hold for every cell of a book."""
    report = book.part.report
    columns = sentence_list(report.labels.inside(name) for name in book.about["breakdowns"])
    said = [f"Estimates are for everyone, and then by {columns}, each alone."] if columns else []
    said.append("Estimates are weighted, and n is unweighted: the respondents with a value.")
    if over := book.about["over"]:
        chance = 1 - report.study["level"]
        said.append(
            f"A change is from the previous level of {report.labels.inside(over)}, and is called real if its p-value "
            f"is under {chance:g}. Where nothing has changed, about {chance:.0%} are called real by chance."
        )
    return Footnotes(report).notes([book.part], *said)
