"""Figures of estimates and their intervals: bars and forest plots."""

from collections.abc import Iterator, Sequence

from ..pages.parameter_tables import is_slope
from ..report import Part, Row
from ..tables import descriptions, models
from ..tables.layout import Cell, Footnotes, Line, ordered_names, under_headings
from ..tables.layout.grid import groups_of
from ..tables.others import predicted, prediction_title
from ..words.phrases import capital
from .chart import Chart
from .series import Scale

MOST_LINES = 60
MOST_SERIES = 4
_MOST_OF_A_KIND = 4


def bar_charts(part: Part) -> Iterator[Chart]:
    """Charts of a quantity across subgroups or, without subgroups, of the shares of a variable."""
    topics: dict[str, list[Row]] = {}
    is_table = part.spec.get("layout") or part.table("trends") or descriptions.is_only_a_column(part)
    for row in () if is_table else descriptions.described(part):
        topics.setdefault(row["name"].heading or row["parameter"], []).append(row)
    for rows in [rows for rows in topics.values() if len(rows) > 1][:_MOST_OF_A_KIND]:
        name, percent = rows[0]["name"], rows[0]["percent"]
        scale = Scale.of("Share of the population" if name.heading else name.line, percent)
        total = rows[0]["described"] and rows[0]["described"]["statistic"] in ("total", "count")
        yield from _chart(part, "bars", descriptions.title_of(part, rows), rows, scale, bars=percent or total)


def forest_charts(part: Part) -> Iterator[Chart]:
    if not part.member and (slopes := [row for row in part.rows if is_slope(row)]):
        ratio = bool(part.ratio)
        scale = Scale(models.measure(part) + (" (log scale)" if ratio else ""), logarithmic=ratio, null=float(ratio))
        title = models.own_title(part)
        if part.by:
            yield from _chart(part, "forest", title, slopes, scale)
        elif len(slopes) <= MOST_LINES:
            yield _model_forest(part, title, scale)
    for kind in ("margin", "slope") if part.formula else ():
        if len(rows := predicted(part, kind)) > 1:
            percent = rows[0]["percent"]
            change = " (change in percentage points)" if percent else " (change)"
            scale = (
                Scale.of(part.response, percent) if kind == "margin" else Scale(part.response + change, percent, null=0)
            )
            yield from _chart(part, "predictions", prediction_title(part, kind), rows, scale)


def _model_forest(part: Part, title: str, scale: Scale) -> Chart:
    notes, named = Footnotes(part.report, scale.logarithmic), []
    for term in models.terms_of(part, None).values():
        for name in models.sorted_levels(list(term.levels)):
            if (row := term.levels[name]) is None or is_slope(row):
                named.append((name, [notes.estimate(row) if row else Cell(text=models.REFERENCE)]))
    lines = under_headings(named)
    return Chart(part.name, "forest", title, note_of(notes), lambda draw: draw.rows(lines, [], scale))


def _chart(part: Part, kind: str, title: str, rows: Sequence[Row], scale: Scale, bars: bool = False) -> Iterator[Chart]:
    """A few subgroups are told apart by colour. Otherwise each has a line."""
    notes, groups, names = Footnotes(part.report, scale.logarithmic), groups_of(part, rows), ordered_names(rows)
    legend = []
    if len(names) == 1:
        (key,) = names
        lines = [Line(group.title, [notes.estimate(group.rows.get(key))]) for group in groups]
    elif len(groups) <= MOST_SERIES:
        legend = [group.title for group in groups] if len(groups) > 1 else []
        lines = under_headings((n, [notes.estimate(g.rows.get(key)) for g in groups]) for key, n in names.items())
        lines = [Line(line.label, line.cells) for line in lines if line.role != "heading"] if kind == "bars" else lines
    else:
        lines = []
        for key, name in names.items():
            lines.append(Line(capital(name.line if kind == "bars" else str(name)), [Cell()], "heading"))
            lines += [Line(group.title, [notes.estimate(group.rows.get(key))], "level") for group in groups]
    if len(lines) <= MOST_LINES + 20:
        note = note_of(notes, marked=not legend)
        yield Chart(part.name, kind, title, note, lambda draw: draw.rows(lines, legend, scale, bars))


def note_of(notes: Footnotes, marked: bool = True) -> str:
    withheld = any(text.startswith("Withheld") for text in notes.marked)
    others = [text for text in notes.marked if not text.startswith("Withheld")]
    flagged = f" {'†' if marked else 'For some estimates:'} {' '.join(others)}" if others else ""
    starred = " * Withheld as unreliable." if withheld else ""
    return f"Lines are {notes.report.level} credible intervals.{flagged}{starred}"
