"""Line plots of a description over cycles."""

from collections.abc import Iterator, Sequence

from ..report import Part
from ..tables.layout import chunks
from ..tables.trends import Course, courses_of, trend_title
from ..words.phrases import known
from .additions import with_points
from .chart import Chart
from .series import Scale, Series

_MOST_LINES, _MOST_FIGURES = 6, 6


def trend_charts(part: Part) -> Iterator[Chart]:
    """The groups of a quantity share a figure. Without groups, the shares of a variable do."""
    courses, figures = courses_of(part), {}
    grouped = any(one.group for one in courses)
    for one in courses:
        name = one.quantity["name"]
        figures.setdefault(str(name) if grouped else name.heading or name.line, []).append(one)
    shared = [(subject, some) for subject, own in figures.items() for some in chunks(own, _MOST_LINES)]
    return (_chart(part, subject, some, grouped) for subject, some in shared[:_MOST_FIGURES])


def _chart(part: Part, subject: str, courses: Sequence[Course], grouped: bool) -> Chart:
    report, about, series = part.report, part.details("trend"), []
    for one in courses:
        rows = [(one.rows.get(code, {}), x) for code, x in about["positions"].items()]
        label = one.quantity["name"].line if len(courses) > 1 else ""
        if grouped:
            label = one.group or "Everyone"
        shown = [({} if report.withholds(row) else row) | {"x": x} for row, x in rows]
        series.append(Series.of(label, shown, ("x", "mean", "lower", "upper")))
    percent = courses[0].quantity["percent"]
    ticks = {report.labels.level(about["over"], code): x for code, x in about["positions"].items()}
    scales = Scale(report.labels.column(about["over"])), Scale.of(subject, percent)
    doubted = any(known(row["unreliable"]) and known(row["mean"]) for one in courses for row in one.rows.values())
    doubt = " Unreliable estimates are withheld." if report.suppress else " Some are unreliable; the table marks them."
    note = f"Vertical lines are {report.level} credible intervals.{doubt if doubted else ''}"
    title = trend_title(part, subject)
    return Chart(part.name, "trend", title, note, lambda draw: with_points(draw.curves(series, *scales), series, ticks))
