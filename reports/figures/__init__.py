"""The figures that people read. Choosing them needs no matplotlib; it is imported when one is drawn."""

from dataclasses import replace

from ..report import Report
from .areas import area_charts
from .chart import FORMATS, Chart
from .curves import check_charts, curve_charts
from .estimates import bar_charts, forest_charts

__all__ = ["FORMATS", "Chart", "charts_of"]

_MAKERS = (bar_charts, area_charts, forest_charts, curve_charts, check_charts)


def charts_of(report: Report) -> list[Chart]:
    """Numbered, in the order of the study's analyses, and each with a file name of its own."""
    charts, taken = [], set()
    for chart in (chart for part in report.parts for make in _MAKERS for chart in make(part)):
        stem = f"{chart.analysis}-{chart.kind}"
        name = next(n for n in (stem, *(f"{stem}-{k}" for k in range(2, len(taken) + 3))) if n.casefold() not in taken)
        taken.add(name.casefold())
        charts.append(replace(chart, name=name, number=len(charts) + 1))
    return charts
