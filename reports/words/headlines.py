"""A sentence on each analysis for the top of the report, and its warnings in words.

The sentences repeat what the tables show, and say whether groups differ by more than sampling explains. They leave the
meaning to the analyst.
"""

from collections.abc import Iterator, Mapping, Sequence
from textwrap import shorten
from typing import Any, NamedTuple

from ...errors import listing
from ...study.terms import mentions
from .. import inferred
from ..pages.parameter_tables import is_slope
from ..report import Part, Report, Row, findings_of
from ..tables import Table, associations, descriptions, effects, models, trends
from ..tables.areas import area_name, area_rows
from ..tables.layout import Footnotes, estimate_cell
from ..tables.others import predicted, prediction_title
from .findings import say
from .phrases import by_text, counted, grouped, joined, known, mid_sentence, p_equals, sentence_list

_MOST_NAMED = 3
_MOST_LINES = 6
_ASSOCIATED = ("They are associated", "They are not clearly associated")


class Headline(NamedTuple):
    subject: str
    lines: tuple[str, ...]


def headlines(report: Report) -> list[Headline]:
    """The headlines, with the study's main question first: exposures and effects, then the rest, then Table 1."""
    parts = [part for part in report.parts if not part.is_hidden]
    parts.sort(key=lambda part: (not (part.member or effects.questions_of(part)), bool(part.spec.get("layout"))))
    if any(part.member for part in parts):  # the variables of its Table 1 are confounders
        parts = [part for part in parts if not part.spec.get("layout")]
    return list(dict.fromkeys(filter(None, map(headline, parts))))


def headline(part: Part) -> Headline | None:
    """The analysis's headline, if it has one. An estimate that needs a footnote is never quoted."""
    if part.member:
        return Headline(associations.exposure_title(part), tuple(_association(part))[:_MOST_LINES])
    if asked := effects.questions_of(part):
        key, rows = next(iter(asked.items()))
        return Headline(effects.question_title(part, key, rows), tuple(_effects(part, asked)))
    if courses := trends.courses_of(part):
        return Headline(trends.trend_title(part), tuple(_trend(part, one) for one in courses[:_MOST_NAMED]))
    if areas := [row for row in area_rows(part) if row["scale"] == "area" and _is_quotable(row)]:
        names = [joined(", ", area_name(part, row), part.subgroup(row["subgroup"])) for row in areas]
        return Headline(f"{part.quantity}, by area", (_range(areas, names),))
    if (rows := descriptions.described(part)) and not any(map(is_slope, part.rows)):
        return _described(part, rows)
    if rows := [row for row in part.of_kind("contrast") if _is_quotable(row)]:
        return Headline("Contrasts", tuple(f"{_named(part, row)}: {estimate_cell(row)}" for row in rows[:_MOST_NAMED]))
    if line := next(_terms(part), None):  # the terms after the first are taken for confounders
        return Headline(models.own_title(part), (line,))
    for kind in ("survival", "margin", "functional"):
        if rows := [row for row in predicted(part, kind) if _is_quotable(row)]:
            return Headline(prediction_title(part, kind), (_range(rows, [_named(part, row) for row in rows]),))
    return None


def _described(part: Part, rows: Sequence[Row]) -> Headline | None:
    """The headline quotes the first quantity in each subgroup.

    Without subgroups it quotes the first variable's shares.
    """
    name = rows[0]["name"]
    shares = bool(name.heading and not part.by)
    first = [row for row in rows if (row["name"].heading == name.heading if shares else row["name"] == name)]
    if not (plain := [row for row in first if _is_quotable(row)]):
        return None
    subject = f"{name}{part.by_in_title}" if name.heading and part.by else descriptions.title_of(part, first)
    flagged = f"; {counted(len(first) - len(plain), 'flagged estimate')} aside" if len(plain) < len(first) else ""
    names = [row["name"].line if shares else part.subgroup(row["subgroup"]) for row in plain]
    test = descriptions.association_tests(part).get(first[0]["parameter"]) if part.by else None
    verdict = _verdict(test, part, "The groups differ", "The groups do not clearly differ")
    return Headline(subject, (joined(". ", _range(plain, names) + flagged, verdict),))


def _verdict(test: Row | None, part: Part, rejected: str, kept: str) -> str:
    """The words `rejected` or `kept`, with the p-value. The result is empty if there is no trustworthy test."""
    if not test or not known(p_value := test["p_value"]) or test.get("doubt"):
        return ""
    return f"{rejected if _rejects(test, part) else kept} ({p_equals(p_value)})"


def _effects(part: Part, asked: Mapping[str, Sequence[Row]]) -> Iterator[str]:
    rows = [row for own in asked.values() for row in own if row["kind"] in ("effect", "fraction")]
    tests = {(one["subgroup"], one["term"]): one for one in part.table("tests")}
    for row in list(filter(_is_quotable, rows))[:_MOST_LINES]:
        name = joined(", ", row["name"].line.removesuffix(", difference"), part.subgroup(row["subgroup"]))
        levels = f" ({mid_sentence(row['name'].heading)})" if row is rows[0] and row["name"].heading else ""
        test = tests.get((row["subgroup"], row["parameter"]))
        verdict = _verdict(test, part, "It differs from zero", "It does not clearly differ from zero")
        yield joined(". ", f"{name}{levels}: {estimate_cell(row)}", verdict)
    aside = "" if all(map(_is_quotable, rows)) else "See the table for the estimates that are flagged. "
    yield f"{aside}This is causal only under the assumptions that the table states."


def _trend(part: Part, course: trends.Course) -> str:
    name, row = joined(", ", str(course.quantity["name"]), course.group), trends.change_row(course)
    if not _is_quotable(row):
        return f"{name}: see the table and its notes."
    tests = [{"p_value": row[key]} for key in ("p_linear", "p_quadratic")]
    line = _verdict(tests[0], part, "It rises" if row["mean"] > 0 else "It falls", "No clear rise or fall")
    bend = _verdict(tests[1], part, "The trend bends", "") if _rejects(tests[1], part) else ""
    said = [f"{name}: {trends.change_in_words(part).replace('Change', 'change', 1)}, {estimate_cell(row)}", line]
    return joined(". ", *said, bend) + "."


def _association(part: Part) -> Iterator[str]:
    """The sentences on an exposure's last model.

    If its curve bends, the curve's test gives the verdict, since that of a straight line would mislead.
    """
    curve = next((one for one in part.members if one.member["role"] == "curve"), None)
    for subgroup in part.fits:
        opening, estimate = f"{part.subgroup(subgroup)}: " if subgroup else "", _estimate(part, subgroup)
        tests = (one for one in (curve.tests if curve else ()) if one["subgroup"] == subgroup)
        bend = next(
            (
                one
                for one in tests
                if one["kind"] == "nonlinear" and mentions(one["term"], part.member["exposure"]["variable"])
            ),
            None,
        )
        if curve and _rejects(bend, part):
            whole = _verdict(associations.test_of(curve, subgroup), part, *_ASSOCIATED)
            yield opening + joined(". ", whole, _verdict(bend, part, "The curve bends", "")) + "."
            yield f"{opening}A straight line does not describe it well. {estimate}"
        else:
            verdict = _verdict(associations.test_of(part, subgroup), part, *_ASSOCIATED)
            yield opening + joined(". ", verdict, estimate)
    each = (one for one in part.members if one.member["role"] == "interaction" and not part.by)
    tests = {part.report.labels.inside(one.member["column"]): associations.test_of(one, None) for one in each}
    tests = {name: test for name, test in tests.items() if test and known(test["p_value"]) and not test["doubt"]}
    if differing := [name for name, test in tests.items() if _rejects(test, part)]:
        tried = f", of {counted(len(tests), 'interaction')} tested" if len(tests) > 1 else ""
        yield f"The association differs by {sentence_list(differing)}{tried}."
    elif tests:
        yield f"The association does not clearly differ by {sentence_list(tests)}."


def _estimate(part: Part, subgroup: str | None) -> str:
    notes, base, cells = Footnotes(part.report, bool(part.ratio)), "", {}
    for row in (row for row in associations.rows_of(part, subgroup, "linear") if row["part"] is part):
        if known(row["parameter"]):
            cells[associations.level_of(part, row)] = associations.cell_of(row, notes)
        elif known(row["estimate"]):
            base = associations.level_of(part, row)
    if not cells or any(cell.marks or cell.value is None for cell in cells.values()):
        return "See the table and its notes."
    found = "; ".join(f"{cell} for {name}" if base else f"{cell} {name.lower()}" for name, cell in cells.items())
    measure = f"{'adjusted ' if part.member['covariates'] else ''}{part.ratio or 'difference'}"
    return f"The {measure} is {found}{f', against {base}' if base else ''}."


def _rejects(test: Row | None, part: Part) -> bool:
    return bool(test and known(test["p_value"]) and test["p_value"] < 1 - part.report.study["level"])


def _terms(part: Part) -> Iterator[str]:
    """A sentence on each term, in the formula's order.

    A term that is in an interaction means little alone, so it is left to the table.
    """
    if part.by:
        slopes = [row for row in part.rows if is_slope(row) and _is_quotable(row)]
        if own := [row for row in slopes if row["parameter"] == slopes[0]["parameter"]]:
            yield f"{own[0]['name']}: {_range(own, [part.subgroup(row['subgroup']) for row in own], bool(part.ratio))}"
        return
    terms = models.terms_of(part, None)
    interacting = {piece for heading in terms if " × " in heading for piece in (heading, *heading.split(" × "))}
    for heading, term in terms.items():
        rows = [row for row in term.levels.values() if row and is_slope(row) and _is_quotable(row)]
        if not term.levels:
            yield f"{heading}: see its figure"
        elif rows and (heading not in interacting or interacting >= terms.keys() - {"Intercept"}):
            base = "".join(f", against {name.line}" for name, row in term.levels.items() if row is None)
            if models.is_per_unit(part, rows[0]) and "per " not in heading:
                base += ", per unit"
            names = [row["name"].line if row["name"].heading else "" for row in rows]
            verdict = _verdict(term.test, part, *_ASSOCIATED)
            yield joined(". ", f"{heading}{base}: {_range(rows, names, bool(part.ratio))}", verdict)


def _is_quotable(row: Row) -> bool:
    return known(row["mean"]) and known(row["lower"]) and row["adjusted"] and not known(row.get("unreliable"))


def _named(part: Part, row: Row) -> str:
    return " in ".join(filter(None, [str(row["name"]), part.subgroup(row["subgroup"])]))


def _range(rows: Sequence[Row], names: Sequence[str], ratio: bool = False) -> str:
    cells = [estimate_cell(row, ratio) for row in rows]
    if len(rows) <= _MOST_NAMED:
        return "; ".join(f"{name}, {cell}" if name else str(cell) for name, cell in zip(names, cells, strict=True))
    low, high = (pick(range(len(rows)), key=lambda i: rows[i]["mean"]) for pick in (min, max))
    return f"from {cells[low]} for {mid_sentence(names[low])} to {cells[high]} for {mid_sentence(names[high])}"


def _labelled(fit: Mapping[str, Any], names: Mapping[str, str]) -> list[str]:
    """A fit's warnings, with `names` in place of its parameters' own."""
    if "findings" not in fit:
        return [inferred.renamed(text, names) for text in fit["warnings"]]
    worded = {say(one): say(one, names) for one in findings_of(fit) if one.severity == "warning"}
    return [worded.get(text) or text for text in fit["warnings"]]


def _shorten_repeats(fits: Sequence[dict[str, Any]], names: Mapping[str, Mapping[str, str]]) -> None:
    """Shorten the warnings in place, where many subgroups of an analysis have the same kind.

    After the first few, each is replaced by one and the same pointer to the workbook, which `by_text` says once.
    """
    seen: dict[tuple[str, str | None], list[str]] = {}
    for fit in fits:
        codes = {
            say(one, names.get(fit["analysis"], {})): one.code for one in findings_of(fit) if one.severity == "warning"
        }
        for place, text in enumerate(fit["warnings"]):
            texts = seen.setdefault((fit["analysis"], codes.get(text, text)), [])
            if fit["subgroup"] and text not in texts and len(texts) >= _MOST_NAMED:
                fit["warnings"][place] = f"Warnings like “{shorten(texts[0], 90)}” are listed in tables.xlsx."
            elif text not in texts:
                texts.append(text)


def warnings_in_words(report: Report, tables: Sequence[Table], brief: bool = False) -> list[str]:
    """The run's warnings about its results. Each names its table, and has labels in place of codes.

    If `brief`, a kind of warning that many subgroups have is quoted only for the first few.
    """
    manifest, labels = report.manifest, report.labels
    apart = {*grouped(manifest["fits"], "warnings"), *manifest.get("review", {}).get("warnings", ())}
    texts = [text for text in manifest["warnings"] if text not in apart]
    parts = {part.name: part for part in report.parts}
    shown_in = {analysis: table.name for table in reversed(tables) for analysis in table.analyses}
    names = {
        part.name: {row["parameter"]: str(row["name"]) for row in part.rows if not row["parameter"].isidentifier()}
        for part in report.parts
    }
    fits = [
        fit
        | {
            "subgroup": labels.subgroup(fit["analysis"], fit["subgroup"]),
            "warnings": _labelled(fit, names.get(fit["analysis"], {})),
        }
        for fit in manifest["fits"]
    ]
    if brief:
        _shorten_repeats(fits, names)
    places: dict[str, list[str]] = {}
    for analysis, subgroups, text in by_text(fits, "warnings"):
        part = parts.get(analysis)
        where = joined(": ", shown_in.get(analysis), subgroups)
        places.setdefault(text, []).append((part.called if part else analysis) + (f" ({where})" if where else ""))
    return texts + [f"{listing(where, 4)}: {text}" for text, where in places.items()]
