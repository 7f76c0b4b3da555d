"""The tables that people read, the same in the report, the office files and a notebook."""

from dataclasses import replace

from ..choices import chosen
from ..report import Report
from .areas import area_tables
from .associations import association_tables, subgroup_tables
from .baseline import baseline_tables
from .books import book_tables
from .descriptions import description_tables
from .effects import balance_tables, effect_tables
from .layout import Cell, Column, Line, Table
from .models import model_tables
from .others import comparison_tables, contrast_tables, prediction_tables
from .priors import prior_tables
from .sample import sample_tables
from .sample.imputation import shift_tables
from .trends import trend_tables

__all__ = ["Cell", "Column", "Line", "Table", "every_table", "findings_tables", "sample_tables"]

# A table's kind, by which a study chooses it, is its maker's name without `_tables`.
_MAKERS = (
    description_tables,
    baseline_tables,
    book_tables,
    area_tables,
    trend_tables,
    effect_tables,
    balance_tables,
    model_tables,
    association_tables,
    subgroup_tables,
    prediction_tables,
    comparison_tables,
    prior_tables,
    contrast_tables,
    shift_tables,
)


def findings_tables(report: Report) -> list[Table]:
    """The tables that the study chooses, with their numbers."""
    tables = chosen(report, "tables", every_table)
    return [replace(table, name=f"Table {number}") for number, table in enumerate(tables, 1)]


def every_table(report: Report) -> list[Table]:
    """Every table of results that the report can have, in the order of the study's analyses."""
    places = {part.name: place for place, part in enumerate(report.parts) if not part.is_hidden}
    tables = (replace(table, kind=make.__name__.removesuffix("_tables")) for make in _MAKERS for table in make(report))
    return sorted((one for one in tables if one.analyses[0] in places), key=lambda one: places[one.analyses[0]])
