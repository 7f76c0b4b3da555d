"""Tables of average effects with their balance, of mediation, and of attributable fractions."""

import math
from collections.abc import Iterator, Sequence

from ..report import Part, Report, Row
from ..words.effects import KINDS
from ..words.findings.fitting.causal import ASSUMED
from ..words.labels import Name
from ..words.phrases import joined, known, mid_sentence, sentence_list
from .layout import (
    WITHHELD,
    WITHHELD_ELSEWHERE,
    Cell,
    Column,
    Footnotes,
    Table,
    in_use,
    percent_cell,
    pooling,
    under_headings,
)

_WAYS = {
    "standardise": "By standardisation",
    "ipw": "By inverse probability weighting",
    "aipw": "By augmented inverse probability weighting",
}
_E_VALUES = (
    "An E-value is the least risk ratio that an unmeasured confounder would need, with both the {} and the response, "
    "to explain away the estimate, or its limit nearer to no effect."
)


def questions_of(part: Part) -> dict[str, list[Row]]:
    """The rows of effects, grouped by the key that asked for them: `effect`, `mediation` or `attributable`."""
    found: dict[str, list[Row]] = {}
    for row in (row for row in part.of_kind(*KINDS) if row["facts"]):
        key = "effect" if "method" in row["facts"] else "mediation" if "mediator" in row["facts"] else "attributable"
        found.setdefault(key, []).append(row)
    return found


def question_title(part: Part, key: str, rows: Sequence[Row]) -> str:
    facts, labels, response = rows[0]["facts"], part.report.labels, mid_sentence(part.response)
    response = response.lower() if response.lower().replace(" ", "_") in part.formula else response
    treatments = sentence_list(dict.fromkeys(labels.inside(row["facts"]["variable"]) for row in rows))
    if key == "attributable":
        return f"{part.response}: the share attributable to {treatments}{part.by_in_title}"
    through = f", through {labels.inside(facts['mediator'])} and otherwise" if key == "mediation" else ""
    among = ", among the treated" if facts.get("estimand") == "att" else ""
    return f"The effect of {treatments} on {response}{through}{among}{part.by_in_title}"


def effect_tables(report: Report) -> Iterator[Table]:
    for part in report.parts:
        for key, rows in questions_of(part).items():
            yield _estimates(part, key, rows)


def balance_tables(report: Report) -> Iterator[Table]:
    for part in report.parts:
        if (rows := questions_of(part).get("effect")) and part.table("balance") and shown_subgroups(part, rows):
            yield _balance(part, rows)


def _estimates(part: Part, key: str, rows: Sequence[Row]) -> Table:
    report, facts, named = part.report, rows[0]["facts"], []
    notes = Footnotes(report)
    tests = {(one["subgroup"], one["term"]): one | {"doubt": None} for one in part.table("tests")}
    for row in rows:
        shown = not report.withholds(row)
        cells = [notes.estimate(row), notes.p_value(tests.get((row["subgroup"], row["parameter"])) if shown else None)]
        cells += [_two_decimals(row[name] if shown else None) for name in ("e_value", "e_value_limit")]
        heading = joined(": ", part.subgroup(row["subgroup"]), row["name"].heading)
        named.append((Name(heading, row["name"].line), cells))
    columns = [Column(f"Estimate ({report.level} CI)", intervals=True), Column("p-value")]
    columns, lines = in_use(
        [*columns, Column("Estimate", "E-value"), Column("Limit", "E-value")], under_headings(named)
    )
    confounders = list(dict.fromkeys(name for row in rows for name in row["facts"]["confounders"]))
    several = len({row["facts"]["variable"] for row in rows}) > 1
    adjusted = report.labels.terms(confounders)
    adjusted = (
        f"adjusted for {'the others of ' if several else ''}{adjusted}"
        if confounders
        else "not adjusted for confounders"
    )
    confounded = "treatment (for the indirect effect, the mediator)" if key == "mediation" else "treatment"
    general = [
        f"{_WAYS[facts['method']]}, {adjusted}." if key == "effect" else f"Estimates are {adjusted}.",
        "The direct effect holds the mediator as if untreated, and the indirect effect holds the treatment on."
        if key == "mediation"
        else "",
        ASSUMED[facts.get("method", key)],
        _E_VALUES.format(confounded) if key != "attributable" else "",
        pooling(rows),
        "pp, percentage points." if any(row["percent"] and row["kind"] == "effect" for row in rows) else "",
        "CI, credible interval.",
    ]
    title = part.title if part.title and len(questions_of(part)) == 1 else question_title(part, key, rows)
    return Table(title, "", columns, lines, notes.notes([part], *general), [part.name])


def _two_decimals(value: float | None) -> Cell:
    return Cell(round(float(value), 2), places=2) if value is not None and known(value) else Cell()


def shown_subgroups(part: Part, rows: Sequence[Row]) -> list[str | None]:
    """The subgroups whose balance and overlap may be shown, which are those with no withheld estimate in `rows`."""
    withheld = {row["subgroup"] for row in rows if part.report.withholds(row)}
    return [subgroup for subgroup in part.fits if subgroup not in withheld]


def _balance(part: Part, rows: Sequence[Row]) -> Table:
    labels, facts, named, starred = part.report.labels, rows[0]["facts"], [], False
    for subgroup in shown_subgroups(part, rows):
        own = [row for row in part.table("balance") if row["subgroup"] == subgroup]
        for row in own:
            variable, level = row["variable"], row["category"] if known(row["category"]) else None
            name = (
                Name("", f"{labels.column(variable)}, mean")
                if level is None
                else Name(labels.column(variable), labels.level(variable, level))
            )
            if subgroup or sum(one["variable"] == variable for one in own) == 1:
                name = Name(part.subgroup(subgroup), str(name))
            size = max(abs(row["untreated"]), abs(row["treated"])) or 1
            places = max(2 - math.floor(math.log10(size)), 0)
            cells = []
            for ending in ("", "_weighted"):
                for mean in (row[f"untreated{ending}"], row[f"treated{ending}"]):
                    cells.append(Cell(mean, places=places) if level is None else percent_cell(mean))
                cells.append(_two_decimals(row[f"difference{ending}"]))
            if part.report.withholds_description(variable, [*part.spec["by"], facts["variable"]]):
                cells, starred = [WITHHELD] * len(cells), True
            named.append((name, cells))
    groups = [labels.level(facts["variable"], facts[key]) for key in ("reference", "level")]
    columns = [
        Column(text, when) for when in ("Survey weights", "With propensity weights") for text in (*groups, "SMD")
    ]
    general = [
        "SMD, standardised mean difference: the difference over the root of the mean of the two groups' variances "
        "with the survey weights. One beyond 0.1 is usually called an imbalance.",
        "The propensity weights serve only as a check here, and are not in the estimate."
        if facts["method"] == "standardise"
        else "",
        "It is withheld wherever the effect is." if len(shown_subgroups(part, rows)) < len(part.fits) else "",
        WITHHELD_ELSEWHERE if starred else "",
        "Figures are means over the imputations." if pooling(rows) else "",
    ]
    title = f"Balance of the covariates between the levels of {labels.inside(facts['variable'])}{part.by_in_title}"
    return Table(title, "", columns, under_headings(named), Footnotes(part.report).notes([part], *general), [part.name])
