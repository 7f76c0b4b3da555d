"""Models side by side, as ratios where that is the habit, with their reference levels and tests of whole terms."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from .. import inferred
from ..pages.parameter_tables import is_slope
from ..report import Part, Report, Row
from ..words.labels import Name, response_column
from ..words.phrases import capital, sentence_list
from .layout import Cell, Column, Footnotes, Line, Table, chunks, in_use, pooling, population, section
from .layout.grid import MOST_COLUMNS, grid, groups_of

REFERENCE = "Reference"
_MOST_MODELS = 4
_OTHER_KINDS = ("auxiliary", "group-scale", "selection")
_TESTS = {
    "variable": "{}, all its terms",
    "nonlinear": "{}, departure from a straight line",
    "proportional-hazards": "{}, proportional hazards",
    "calibration": "Calibration, observed against predicted",
}


@dataclass
class Term:
    """A term of one model. `levels` has a row for each line, and None for a reference level."""

    heading: str
    levels: dict[Name, Row | None] = field(default_factory=dict)
    test: Row | None = None


def has_terms(part: Part) -> bool:
    """Whether a model needs a table of coefficients.

    One with only an intercept does not, if it is shown as a mean or by area.
    """
    if any(is_slope(row) or row["kind"] == "spline" for row in part.rows):
        return True
    return not part.of_kind("mean", "area", "functional") or bool(
        part.of_kind("group-scale") and not part.table("areas")
    )


def terms_of(part: Part, subgroup: str | None) -> dict[str, Term]:
    """A model's terms, keyed by their headings. An intercept means little beside ratios, and is left out there."""
    labels, terms = part.report.labels, {}
    tests = {t["term"]: t for t in part.tests if t["subgroup"] == subgroup and t.get("kind") == "term"}
    for row in (row for row in part.of_kind("coefficient", "spline") if row["subgroup"] == subgroup):
        facts, name = row["facts"], row["name"]
        if row["kind"] == "spline":
            smooth = facts.get("term") or row["parameter"].rpartition("[")[0]
            heading = f"{labels.term(smooth)} (curve)"
            if smooth:  # else it is the spline's penalty
                terms.setdefault(heading, Term(heading, test=tests.get(smooth)))
        elif is_slope(row) or not part.ratio:
            heading = name.heading or name.line
            term = terms.setdefault(heading, Term(heading))
            term.levels[name] = row
            if facts.get("outcome") is None:  # else the heading is the outcome, and a term's test spans several
                term.test = tests.get(facts.get("term", row["parameter"]))
    for term in terms.values():
        if base := _reference(part, list(filter(None, term.levels.values()))):
            term.levels[Name(term.heading, labels.level(*base), (labels.rank(*base), -1))] = None
    return terms


def _reference(part: Part, rows: Sequence[Row]) -> tuple[str, str] | None:
    """The column of a term's rows, and its reference level."""
    facts = (rows[0]["facts"] or inferred.facts(rows[0])) if rows else {}
    parts = facts.get("parts", ())
    if len(parts) != 1 or facts.get("outcome") is not None or not (column := parts[0]["variable"]):
        return None
    base = parts[0]["reference"] if rows[0]["facts"] else inferred.reference(rows, part.report.labels.codes(column))
    return None if base is None else (column, base)


def sorted_levels(names: Sequence[Name]) -> list[Name]:
    """The levels in their stated order. Where no order is stated, the reference level comes first."""
    return sorted(names, key=lambda name: (name.order[:1], name.order[1:] or (0,)))


def measure(part: Part) -> str:
    return capital(part.ratio or "coefficient")


def model_tables(report: Report) -> Iterator[Table]:
    alike: dict[tuple[str, ...], list[Part]] = {}
    plain = (part for part in report.parts if not part.member)  # an exposure has tables of its own
    for part in (part for part in plain if has_terms(part) and part.of_kind("coefficient", "spline")):
        own = part.name if part.by else ""
        alike.setdefault((part.response, measure(part), population(part), own), []).append(part)
    for parts in alike.values():
        if len(parts[0].fits) > MOST_COLUMNS:
            yield _long_table(parts[0])
        else:
            models = [(part, subgroup) for part in parts for subgroup in part.fits]
            yield from map(_side_by_side, chunks(models, MOST_COLUMNS if parts[0].by else _MOST_MODELS))


def title_of(part: Part) -> str:
    measure, of, what = (part.ratio or "regression coefficient").partition(" of ")
    return f"{part.response}: {measure}s{of}{what}{part.by_in_title}"


def own_title(part: Part) -> str:
    """The title of a figure or headline on one model.

    It names the analysis if another model would have the same title.
    """
    models = (one for one in part.report.parts if one.of_kind("coefficient") and has_terms(one) and not one.member)
    is_shared = list(map(title_of, models)).count(title_of(part)) > 1
    return part.title or (f"{title_of(part)} ({part.name})" if is_shared else title_of(part))


def _side_by_side(models: Sequence[tuple[Part, str | None]]) -> Table:
    first, report = models[0][0], models[0][0].report
    notes, parts = Footnotes(report, bool(first.ratio)), list({part.name: part for part, _ in models}.values())
    terms = [terms_of(*model) for model in models]
    lines = []
    for heading in sorted(
        dict.fromkeys(heading for own in terms for heading in own), key=lambda text: text != "Intercept"
    ):
        found = [own.get(heading, Term(heading)) for own in terms]
        names = sorted_levels(list({name[:2]: name for term in found for name in term.levels}.values()))
        alone = len(names) == 1 and not names[0].heading
        if not alone:
            lines.append(Line(heading, [c for term in found for c in (Cell(), notes.p_value(term.test))], "heading"))
        for name in names:
            cells = []
            for term in found:
                rows = [row for other, row in term.levels.items() if other[:2] == name[:2]]
                base = rows == [None]
                cells.append(Cell(text=REFERENCE) if base else notes.estimate(rows[0] if rows else None))
                cells.append(notes.p_value(term.test) if alone else Cell())
            lines.append(Line(name.line, cells, "row" if alone else "level"))
    lines += _further_tests(models, terms, notes) + _other_parameters(models, notes)
    sizes = [Cell(part.fits[subgroup]["rows"]["analysed"]) for part, subgroup in models]
    lines.append(Line(f"{units(first)}, n", [cell for size in sizes for cell in (size, Cell())]))
    events = [part.fits[subgroup].get("details", {}).get("events") for part, subgroup in models]
    if all(isinstance(count, int) for count in events):
        lines.append(Line("Events, n", [cell for count in events for cell in (Cell(count), Cell())]))

    columns = []
    for part, subgroup in models:
        group = "" if len(models) == 1 else part.subgroup(subgroup) or part.title or capital(part.name)
        columns += [Column(f"{measure(first)} ({report.level} CI)", group, True), Column("p-value", group)]
    columns, lines = in_use(columns, lines)
    general = _general_notes(parts, tested=len(columns) > len(models))
    title = (len(parts) == 1 and first.title) or title_of(first)
    said, names = notes.notes(parts, *general), [part.name for part in parts]
    return Table(title, "", columns, lines, said, names, across=first.by)


def is_per_unit(part: Part, row: Row) -> bool:
    """Whether a coefficient is that of a quantity, and not of a level or of a column of zeros and ones."""
    ranges = part.details("model", row["subgroup"]).get("columns", {})
    pieces = row["facts"].get("parts", ())
    return is_slope(row) and any(
        one["level"] is None and ranges.get(one["variable"], {}).get("range") != [0, 1] for one in pieces
    )


def units(part: Part) -> str:
    """What the rows of an analysis's data are called."""
    return "Areas" if (part.spec.get("areas") or {}).get("se") else "Respondents"


def _further_tests(
    models: Sequence[tuple[Part, str | None]], terms: Sequence[dict[str, Term]], notes: Footnotes
) -> list[Line]:
    labels, found = notes.report.labels, {}
    for place, (part, subgroup) in enumerate(models):
        shown = {term.test["term"] for term in terms[place].values() if term.test}
        for test in (t for t in part.tests if t["subgroup"] == subgroup and t["term"] not in shown):
            subject = labels.term(term) if (term := inferred.term_tested(test)) else "All terms"
            cells = found.setdefault(_TESTS.get(test["kind"], "{}").format(subject), [Cell()] * (2 * len(models)))
            cells[2 * place + 1] = notes.p_value(test)
    return section("Further tests", found)


def _other_parameters(models: Sequence[tuple[Part, str | None]], notes: Footnotes) -> list[Line]:
    found: dict[str, list[Cell]] = {}
    for place, (part, subgroup) in enumerate(models):
        for row in (row for row in part.of_kind(*_OTHER_KINDS) if row["subgroup"] == subgroup):
            found.setdefault(str(row["name"]), [Cell()] * (2 * len(models)))[2 * place] = notes.estimate(row)
    return section("Other parameters" + (" (not ratios)" if models[0][0].ratio else ""), found)


def _long_table(part: Part) -> Table:
    notes = Footnotes(part.report, ratio=bool(part.ratio))
    rows = [row for row in part.of_kind("coefficient") if is_slope(row) or not part.ratio]
    laid = grid(groups_of(part, rows), part.by, notes, lambda row: row["n"], measure(part))
    general = _general_notes([part], tested=False, with_bases=True)
    return Table(part.title or title_of(part), *laid[:3], notes.notes([part], *general), [part.name])


def _general_notes(parts: Sequence[Part], tested: bool, with_bases: bool = False) -> list[str]:
    labels, first = parts[0].report.labels, parts[0]
    rows = [row for part in parts for row in part.of_kind("coefficient")]
    pieces = [row["facts"].get("parts", ()) for row in rows]
    strata = dict.fromkeys(name for part in parts for name in re.findall(r"\bstrata\((\w+)\)", part.formula))
    plain = [part.called for part in parts if part.spec.get("method") == "unweighted"]
    column, model = response_column(next(iter(first.fits.values()))), first.details("model")
    outcomes = [one[:-1] for one in model.get("means", ()) if one and one not in model["predictors"]]
    several = len(outcomes) == 1 and len(model["predictors"]) > 1
    bases = {
        f"{labels.column(p['variable'])}, {labels.level(p['variable'], p['reference'])}": None
        for ps in pieces
        for p in ps
        if (with_bases or several) and p.get("reference") is not None
    }
    moved = any(inferred.is_from_posterior(test) for part in parts for test in part.tests)
    terms = {row["facts"].get("term") for row in rows if is_slope(row)}
    numeric = any(is_per_unit(part, row) for part in parts for row in part.rows)
    return [
        f"Each outcome is compared with {labels.value(column, outcomes[0])}." if several else "",
        "The odds are of a higher category." if first.family["ordered"] and first.ratio else "",
        f"Reference levels: {'; '.join(bases)}." if bases else "",
        "Each estimate is adjusted for the model's other terms." if len(terms) > 1 else "",
        "For a numeric variable, the estimate is for an increase of one unit." if numeric else "",
        "A variable that is in an interaction is shown where the other is at its reference level, or 0."
        if any(len(ps) > 1 for ps in pieces)
        else "",
        f"The baseline hazard differs by {sentence_list(map(labels.inside, strata))}." if strata else "",
        f"Not weighted: {sentence_list(plain)}." if plain else "",
        pooling(rows),
        f"p-values are from {'design-based ' if not moved else ''}Wald tests of whole terms." if tested else "",
        "CI, credible interval.",
    ]
