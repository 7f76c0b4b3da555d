"""Who was analysed: from the rows of the data, through each exclusion, to the rows of an analysis."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ....results import EXCLUDED, NOT_KNOWN
from ...report import Part, Report
from ...words.labels import Labels
from ...words.phrases import capital, known, mid_sentence, sentence_list
from ..layout import Cell, Column, Line, Table, chunks, section
from ..models import units

_ELSEWHERE = "in another subgroup"
_UNWEIGHTED = "zero or missing weight"
_SHARED = {
    _UNWEIGHTED: "No survey weight",
    "domain unknown, for a missing value": "Not known to be in the population",
    "outside the domain": "Outside the population",
}
_MOST_VARIABLES = 12


def sample_tables(report: Report) -> list[Table]:
    """The tables of who was analysed. Analyses that have the same exclusions share a column."""
    flows: dict[str, tuple[dict[str, int], list[Part]]] = {}
    for part in (part for part in report.parts if "method" in part.spec and not part.is_hidden):
        flow = exclusions(part)
        flows.setdefault(repr([flow, part.spec["domain"]]), (flow, []))[1].append(part)
    return [_table(chunk, len(flows) == 1) for chunk in chunks(list(flows.values()), 5)]


def _table(flows: Sequence[tuple[dict[str, int], list[Part]]], alone: bool) -> Table:
    def steps_under(heading: str, counts: list[dict[str, int]], first: Collection[str] = ()) -> list[Line]:
        steps = sorted(dict.fromkeys(step for own in counts for step in own), key=lambda step: step not in first)
        return section(heading, {step: [Cell(own.get(step)) for own in counts] for step in steps})

    labelled = any(parts[0].spec.get("exclusions") for _, parts in flows)
    excluded = [excluded_in_words(flow, parts[0]) for flow, parts in flows]
    lines = [
        Line(in_the_data(flows[0][1][0]), [Cell(flow["total"]) for flow, _ in flows], "heading"),
        *steps_under("Excluded", excluded, _SHARED.values() if not labelled else ()),
        *steps_under(
            "Of those, excluded because the answer is not known", [_not_known(flow, parts[0]) for flow, parts in flows]
        ),
        Line("Analysed", [Cell(flow["analysed"]) for flow, _ in flows], "heading"),
        *steps_under(
            "Of whom, left out of some estimates", [_lacking(parts, flow["analysed"]) for flow, parts in flows]
        ),
    ]
    names = [sentence_list(part.called for part in parts) for _, parts in flows]
    columns = [Column("n" if alone else capital(name)) for name in names]
    domains: dict[str, list[Part]] = {}
    for _, parts in flows:
        domains.setdefault(parts[0].population, []).extend(parts)
    said = []
    for text, parts in domains.items():
        whose = f" of {sentence_list(part.called for part in parts)}" if len(domains) > 1 else ""
        said.append(f"Population{whose}: {text}.")
    said.append("Counts are unweighted, and each exclusion is for the first reason that applies.")
    return Table("Exclusions", "", columns, lines, [("", " ".join(said))], [p.name for _, ps in flows for p in ps])


def in_the_data(part: Part) -> str:
    fielded = (part.report.manifest.get("weighting") or {}).get("dispositions")  # then not all are respondents
    return f"{'Cases' if fielded else units(part)} in the data"


def _lacking(parts: Sequence[Part], analysed: int) -> dict[str, int]:
    """How many analysed rows lack each described variable. A quantity uses only the rows that have its own."""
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
    """The number of rows in all, excluded for each reason, and analysed, over all of an analysis's subgroups.

    The subgroups share the first exclusions, which count once. Their missing values are added up.
    """
    counts = [fit["rows"] for fit in part.fits.values()]
    flow = {"total": counts[0]["total"]}
    for rows in counts:
        for reason, count in rows["dropped"].items():
            if count and reason != _ELSEWHERE:
                shared = reason in _SHARED or reason.startswith((EXCLUDED, NOT_KNOWN)) or "(in `by`)" in reason
                flow[reason] = count if shared else flow.get(reason, 0) + count
    analysed = sum(rows["analysed"] for rows in counts)
    excluded = sum(flow.values()) - flow["total"]
    if (rest := flow["total"] - excluded - analysed) > 0:
        flow["in a subgroup without results"] = rest
    return flow | {"analysed": analysed}


def excluded_in_words(flow: Mapping[str, int], part: Part) -> dict[str, int]:
    """The steps of `exclusions`, in order. A labelled one is listed even if it excludes nobody."""
    found = {_SHARED[_UNWEIGHTED]: flow[_UNWEIGHTED]} if _UNWEIGHTED in flow else {}
    found |= {_step(step, part.report.labels): 0 for step in part.spec.get("exclusions", ())}
    for reason in (reason for reason in list(flow)[1:-1] if reason != _UNWEIGHTED):
        words = _reason(reason, part)
        found[words] = found.get(words, 0) + flow[reason]
    return found


def _not_known(flow: Mapping[str, int], part: Part) -> dict[str, int]:
    return {_reason(reason, part): count for reason, count in flow.items() if reason.startswith(NOT_KNOWN)}


def _step(step: Mapping[str, Any], labels: Labels) -> str:
    return step["label"] or f"Not: {mid_sentence(labels.domain(step['keep']))}"


def _reason(reason: str, part: Part) -> str:
    labels = part.report.labels
    for step in part.spec.get("exclusions", ()):
        if reason in (opening + (step["label"] or step["keep"]) for opening in (EXCLUDED, NOT_KNOWN)):
            return _step(step, labels)
    missing = re.fullmatch(r"(.*?)(?: \(in `by`\))? is missing", reason)
    return f"Missing: {labels.source(missing[1])}" if missing else _SHARED.get(reason, capital(reason))
