"""A paper's own figures: the flow of its exclusions, and the forest plot of an exposure in subgroups."""

from collections.abc import Iterator

from ..report import Part
from ..tables.associations import subgroup_lines, subgroup_notes, subgroup_title
from ..tables.layout import Footnotes, Line
from ..tables.sample import excluded_in_words, exclusions, in_the_data
from ..words.phrases import capital, joined
from .chart import Chart
from .estimates import note_of
from .series import Scale


def flow_charts(part: Part) -> Iterator[Chart]:
    """The flow chart of exclusions.

    If several analyses have the same steps, only the one with the fewest rows gets it.
    """
    if not part.spec.get("exclusions"):
        return
    parts = [one for one in part.report.parts if one.spec.get("exclusions") and not one.is_hidden]
    alike = [one for one in parts if one.spec["exclusions"] == part.spec["exclusions"]]
    if min(alike, key=lambda one: exclusions(one)["analysed"]) is not part:
        return
    flow = exclusions(part)
    steps, ends = excluded_in_words(flow, part), (in_the_data(part), "Analysed")
    title = "Who was analysed" + (f" ({part.called})" if len(alike) < len(parts) else "")
    note = "Counts are unweighted. Each respondent is excluded at the first step that applies."
    yield Chart(part.name, "flow", title, note, lambda draw: draw.flow(flow["total"], steps, *ends))


def subgroup_charts(part: Part) -> Iterator[Chart]:
    for subgroup in part.fits if part.table("associations") else ():
        notes = Footnotes(part.report, bool(part.ratio))
        if lines := subgroup_lines(part, subgroup, notes):
            yield _forest(part, subgroup_title(part, subgroup), lines, notes)


def _forest(part: Part, title: str, lines: list[Line], notes: Footnotes) -> Chart:
    ratio, events = bool(part.ratio), any(line.cells[0].value is not None for line in lines)
    scale = Scale(capital(part.ratio or "difference"), logarithmic=ratio, null=float(ratio))
    counts = ["/".join(filter(None, map(str, line.cells[:2]))) for line in lines]
    before, after = ["Events/n" if events else "n", *counts], ["p-int.", *(str(line.cells[3]) for line in lines)]
    estimates = [Line(line.label, line.cells[2:3], line.role) for line in lines]
    note = joined(" ", *subgroup_notes(part), "p-int., p for interaction.", note_of(notes))
    return Chart(part.name, "forest", title, note, lambda draw: draw.rows(estimates, [], scale, texts=(before, after)))
