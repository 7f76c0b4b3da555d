"""What people read of a run: the report, the office files and the figures."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from markupsafe import Markup

from ..results import FitResult
from .choices import absent_choices
from .figures import Chart, charts_of, every_chart
from .pages.book import book_page
from .pages.diagnostics import diagnostics_of
from .pages.imputation import imputation_plots
from .pages.rendering import render
from .pages.weighting import comparisons, weight_summary
from .report import Report
from .tables import Table, every_table, findings_tables, sample_tables
from .tables.layout.widths import within
from .tables.sample.imputation import missing_tables
from .tables.sample.weighting import weighting_tables
from .words.headlines import headlines, warnings_in_words
from .words.methods import methods_of, weight_choices, weight_in_words
from .words.phrases import grouped
from .words.status import about_run

OFFICE_FILES = {"tables.xlsx", "tables.docx"}
MOST_FIGURES = 24  # each takes time; `svybayes figures` draws them all
_MOST_HEADLINES = 6
_PAGE_CHARACTERS = 132  # across the page, at the tables' size


def write_reports(folder: Path, report: Report, results: Sequence[FitResult], weight: np.ndarray) -> None:
    """report.html, tables.xlsx, tables.docx and figures/. `results` includes fits that failed their diagnostics."""
    charts = charts_of(report)
    drawn = [(chart, chart.draw().svg()) for chart in _to_draw(charts)]
    for chart, svg in drawn:
        (folder / "figures").mkdir(exist_ok=True)
        (folder / "figures" / f"{chart.name}.svg").write_text(svg, encoding="utf-8")
    found = _contents(report)
    page = _page(report, results, weight, drawn, found | {"undrawn": len(charts) - len(drawn)})
    (folder / "report.html").write_text(page, encoding="utf-8")
    for book in report.books.values():
        (folder / book.page).write_text(book_page(book, found["brief_warnings"]), encoding="utf-8")
    write_office_files(folder, report, found)


def write_office_files(folder: Path, report: Report, found: Mapping[str, Any] | None = None) -> None:
    """Write tables.xlsx and tables.docx.

    They name their run and its status, so a run that repeats or promotes another writes them again.
    """
    from .office.document import write_document
    from .office.workbook import write_workbook

    found, manifest, about = found or _contents(report), report.manifest, about_run(report.manifest)
    failures = [f"Failed, and left out: {text}" for text in grouped(manifest["fits"], "problems")]
    tables = [*found["tables"], *found["samples"], *found["weighting"], *found["missing"]]
    warnings = [*manifest.get("review", {}).get("warnings", ()), *failures, *found["warnings"]]
    write_workbook(folder / "tables.xlsx", report.title, tables, warnings, about, list(report.books.values()))
    sections = {"Warnings": warnings, "Methods": found["methods"].paragraphs, "References": found["methods"].references}
    sections["Figure legends"] = [f"{chart.caption}. {chart.note}" for chart in charts_of(report)]
    write_document(folder / "tables.docx", report.title, tables, sections, about)


def _contents(report: Report) -> dict[str, Any]:
    findings = findings_tables(report)
    makers = {"tables": every_table, "figures": every_chart}
    absent = [text for key, make in makers.items() for text in absent_choices(report, key, make)]
    return {
        "tables": findings,
        "samples": sample_tables(report),
        "weighting": weighting_tables(report),
        "missing": missing_tables(report),
        "methods": methods_of(report),
        "warnings": [*warnings_in_words(report, findings), *absent],
        "brief_warnings": [*warnings_in_words(report, findings, brief=True), *absent],
    }


def _to_draw(charts: Sequence[Chart]) -> list[Chart]:
    """At most `MOST_FIGURES` charts to draw. Every analysis gets its first figure before any gets a second."""
    turns: dict[str, int] = {}
    ranked = []
    for chart in charts:
        turns[chart.analysis] = turns.get(chart.analysis, 0) + 1
        ranked.append((turns[chart.analysis], chart.number))
    return [charts[number - 1] for number in sorted(number for _, number in sorted(ranked)[:MOST_FIGURES])]


def _sections(report: Report, tables: Sequence[Table], drawn: Sequence[tuple[Chart, str]]) -> list[dict[str, Any]]:
    """The page has a section for each analysis.

    If the study lists its tables or figures, they go in one last section instead, with the tables first.
    """
    figures = [(chart, Markup(_inline(svg))) for chart, svg in drawn]
    tables = [own for table in tables for own in ([table] if table.sortable else within(table, _PAGE_CHARACTERS))]
    stated = any(report.study.get("report", {}).get(key) is not None for key in ("tables", "figures"))
    sections = [
        {
            "name": part.name,
            "book": part.book,
            "figures_first": bool(part.table("areas")),  # whose table runs to pages
            "tables": [table for table in tables if table.analyses[0] == part.name and not stated],
            "figures": [(chart, svg) for chart, svg in figures if chart.analysis == part.name and not stated],
        }
        for part in report.parts
        if not part.is_hidden
    ]
    whole = {"name": "", "book": None, "figures_first": False, "tables": tables, "figures": figures}
    return [*sections, whole] if stated else sections


def _inline(svg: str) -> str:
    from .figures.canvas import inline  # a run without figures does without Matplotlib

    return inline(svg)


def _page(
    report: Report,
    results: Sequence[FitResult],
    weight: np.ndarray,
    drawn: Sequence[tuple[Chart, str]],
    found: Mapping[str, Any],
) -> str:
    manifest = report.manifest
    # A withheld estimate could be read off its fit's draws and other parameters.
    shown = [r for r in results if not (report.suppress and any(r.estimates["unreliable"].notna()))]
    return render(
        "run.html",
        scripts=["sortable.js"] if any(table.sortable for table in found["tables"]) else [],
        **found,
        run=manifest,
        study=report.study,
        title=report.title,
        level=report.level,
        labels=report.labels,
        headlines=headlines(report)[:_MOST_HEADLINES],
        sections=_sections(report, found["tables"], drawn),
        failures=grouped(manifest["fits"], "problems"),
        weight=weight_in_words(report),
        choices=weight_choices(report),
        weights=weight_summary(weight) if manifest["design"]["weight"] else None,
        comparisons=list(comparisons(report.study["analyses"], shown)),
        imputation_plots=imputation_plots(report),
        diagnostics=diagnostics_of(report, shown),
    )
