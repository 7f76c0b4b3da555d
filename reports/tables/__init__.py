"""The tables that people read, the same in the report, the office files and a notebook."""

from dataclasses import replace

from ..report import Report
from .areas import area_tables
from .books import book_tables
from .descriptions import description_tables
from .layout import Cell, Column, Line, Table
from .models import model_tables
from .others import comparison_tables, contrast_tables, prediction_tables
from .priors import prior_tables
from .sample import sample_tables

__all__ = ["Cell", "Column", "Line", "Table", "findings_tables", "sample_tables"]

_MAKERS = (
    description_tables,
    book_tables,
    area_tables,
    model_tables,
    prediction_tables,
    comparison_tables,
    prior_tables,
    contrast_tables,
)


def findings_tables(report: Report) -> list[Table]:
    """Numbered, in the order of the study's analyses."""
    places = {part.name: place for place, part in enumerate(report.parts)}
    tables = sorted((table for make in _MAKERS for table in make(report)), key=lambda t: places[t.analyses[0]])
    return [replace(table, name=f"Table {number}") for number, table in enumerate(tables, 1)]
