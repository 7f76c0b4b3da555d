"""The figures that people read. Choosing them needs no matplotlib; it is imported when one is drawn."""

from dataclasses import replace

from ..choices import chosen
from ..report import Report
from .areas import area_charts
from .chart import FORMATS, Chart
from .curves import check_charts, curve_charts
from .estimates import bar_charts, forest_charts
from .imputation import shift_charts
from .overlap import overlap_charts
from .papers import flow_charts, subgroup_charts
from .trends import trend_charts

__all__ = ["FORMATS", "Chart", "charts_of", "every_chart"]

_MAKERS = (
    flow_charts,
    bar_charts,
    trend_charts,
    overlap_charts,
    area_charts,
    forest_charts,
    subgroup_charts,
    curve_charts,
    check_charts,
    shift_charts,
)


def charts_of(report: Report) -> list[Chart]:
    """The figures that the study chooses, each with a number and a file name of its own."""
    charts, taken = [], set()
    for chart in chosen(report, "figures", every_chart):
        stem = f"{chart.analysis}-{chart.kind}"
        name = next(n for n in (stem, *(f"{stem}-{k}" for k in range(2, len(taken) + 3))) if n.casefold() not in taken)
        taken.add(name.casefold())
        charts.append(replace(chart, name=name, number=len(charts) + 1))
    return charts


def every_chart(report: Report) -> list[Chart]:
    """Every figure that the report can have, in the order of the study's analyses.

    Among the analyses that an exposure was expanded into, only that of its curve has a figure.
    """
    found = []
    for part in report.parts:
        makers = _MAKERS if not part.is_hidden else [curve_charts] if part.member["role"] == "curve" else []
        charts = [replace(chart, analysis=part.written_as) for make in makers for chart in make(part)]
        # A covariate's spline is there to adjust for it, and is no finding.
        unasked = part.member and not part.is_hidden and not part.spec["curves"]
        found += [chart for chart in charts if not (unasked and chart.kind == "curve")]
    return found
