"""Who was analysed: from the rows of the data, through each exclusion, to the rows of an analysis."""

import re
from collections.abc import Collection, Sequence

from ..report import Part, Report
from ..words.labels import Labels
from ..words.phrases import capital, known, mid_sentence, sentence_list
from .layout import Cell, Column, Line, Table, chunks, section
from .models import units

_ELSEWHERE = "in another subgroup"
_SHARED = {
    "zero or missing weight": "No survey weight",
    "domain unknown, for a missing value": "Not known to be in the population",
    "outside the domain": "Outside the population",
}
_MOST_VARIABLES = 12


def sample_tables(report: Report) -> list[Table]:
    """A column for each set of analyses that have the same exclusions."""
    flows: dict[str, tuple[dict[str, int], list[Part]]] = {}
    for part in (part for part in report.parts if "method" in part.spec):
        flow = exclusions(part)
        flows.setdefault(repr([flow, part.spec["domain"]]), (flow, []))[1].append(part)
    return [_table(chunk, report.labels, len(flows) == 1) for chunk in chunks(list(flows.values()), 5)]


def _table(flows: Sequence[tuple[dict[str, int], list[Part]]], labels: Labels, alone: bool) -> Table:
    def counted(heading: str, counts: list[dict[str, int]], first: Collection[str] = ()) -> list[Line]:
        steps = sorted(dict.fromkeys(step for own in counts for step in own), key=lambda step: step not in first)
        return section(heading, {step: [Cell(own.get(step)) for own in counts] for step in steps})

    excluded: list[dict[str, int]] = [{} for _ in flows]
    for own, (flow, _) in zip(excluded, flows, strict=True):
        for reason in list(flow)[1:-1]:
            words = _reason(reason, labels)
            own[words] = own.get(words, 0) + flow[reason]
    first = flows[0][1][0]
    fielded = (first.report.manifest.get("weighting") or {}).get("dispositions")  # then not all are respondents
    lines = [
        Line(
            f"{'Cases' if fielded else units(first)} in the data", [Cell(flow["total"]) for flow, _ in flows], "heading"
        ),
        *counted("Excluded", excluded, _SHARED.values()),
        Line("Analysed", [Cell(flow["analysed"]) for flow, _ in flows], "heading"),
        *counted("Of whom, left out of some estimates", [_lacking(parts, flow["analysed"]) for flow, parts in flows]),
    ]
    names = [sentence_list(part.called for part in parts) for _, parts in flows]
    columns = [Column("n" if alone else capital(name)) for name in names]
    domains: dict[str, list[Part]] = {}
    for _, parts in flows:
        domains.setdefault(mid_sentence(labels.domain(parts[0].spec["domain"])), []).extend(parts)
    said = [
        f"Population{f' of {sentence_list(part.called for part in of)}' * (len(domains) > 1)}: {text}."
        for text, of in domains.items()
    ]
    said.append("Counts are unweighted, and each exclusion is for the first reason that applies.")
    return Table("Exclusions", "", columns, lines, [("", " ".join(said))], [p.name for _, ps in flows for p in ps])


def _lacking(parts: Sequence[Part], analysed: int) -> dict[str, int]:
    """A described quantity uses the rows that have its own variables."""
    found: dict[str, int] = {}
    for part in parts:
        counts: dict[str, dict[str | None, int]] = {}
        for row in (row for row in part.rows if row["described"]):
            names = dict.fromkeys(map(part.report.labels.source, row["described"]["variables"]))
            own = counts.setdefault(f"Missing: {' or '.join(names)}", {})
            own[row["subgroup"]] = int(row["n"]) if known(row["n"]) else 0
        found |= {words: lost for words, own in counts.items() if (lost := analysed - sum(own.values())) > 0}
    return dict(list(found.items())[:_MOST_VARIABLES])


def exclusions(part: Part) -> dict[str, int]:
    """Over all its subgroups, which share the first exclusions and each have their own missing values."""
    counts = [fit["rows"] for fit in part.fits.values()]
    flow = {"total": counts[0]["total"]}
    for rows in counts:
        for reason, count in rows["dropped"].items():
            if count and reason != _ELSEWHERE:
                shared = reason in _SHARED or "(in `by`)" in reason
                flow[reason] = count if shared else flow.get(reason, 0) + count
    analysed = sum(rows["analysed"] for rows in counts)
    if (rest := 2 * flow["total"] - sum(flow.values()) - analysed) > 0:
        flow["in a subgroup without results"] = rest
    return flow | {"analysed": analysed}


def _reason(reason: str, labels: Labels) -> str:
    missing = re.fullmatch(r"(.*?)(?: \(in `by`\))? is missing", reason)
    return f"Missing: {labels.source(missing[1])}" if missing else _SHARED.get(reason, capital(reason))
