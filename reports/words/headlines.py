"""A sentence on each analysis for the top of the report, and its warnings in words.

The sentences repeat what the tables show, and leave its meaning to the analyst.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ...errors import listing
from .. import inferred
from ..pages.parameter_tables import is_slope
from ..report import Part, Report, Row, findings_of
from ..tables import Table, descriptions, models
from ..tables.areas import area_name, area_rows
from ..tables.layout import estimate_cell
from ..tables.others import predicted, prediction_title
from .findings import say
from .phrases import by_text, counted, grouped, known, mid_sentence

_MOST_NAMED = 3


class Headline(NamedTuple):
    subject: str
    lines: tuple[str, ...]


def headline(part: Part) -> Headline | None:
    """An estimate that needs a footnote is not quoted."""
    if areas := [row for row in area_rows(part) if row["scale"] == "area" and _is_plain(row)]:
        names = [", ".join(filter(None, [area_name(part, row), part.subgroup(row["subgroup"])])) for row in areas]
        return Headline(f"{part.quantity}, by area", (_range(areas, names),))
    if (rows := descriptions.described(part)) and not any(map(is_slope, part.rows)):
        return _described(part, rows)
    if rows := [row for row in part.of_kind("contrast") if _is_plain(row)]:
        return Headline("Contrasts", tuple(f"{_named(part, row)}: {estimate_cell(row)}" for row in rows[:_MOST_NAMED]))
    if lines := list(_terms(part)):
        return Headline(models.own_title(part), tuple(lines[:_MOST_NAMED]))
    for kind in ("survival", "margin", "functional"):
        if rows := [row for row in predicted(part, kind) if _is_plain(row)]:
            return Headline(prediction_title(part, kind), (_range(rows, [_named(part, row) for row in rows]),))
    return None


def _described(part: Part, rows: Sequence[Row]) -> Headline | None:
    """The first quantity in each subgroup, or without subgroups the shares of the first variable."""
    name = rows[0]["name"]
    shares = bool(name.heading and not part.by)
    first = [row for row in rows if (row["name"].heading == name.heading if shares else row["name"] == name)]
    if not (plain := [row for row in first if _is_plain(row)]):
        return None
    subject = f"{name}{part.by_in_title}" if name.heading and part.by else descriptions.title_of(part, first)
    flagged = f"; {counted(len(first) - len(plain), 'flagged estimate')} aside" * (len(plain) < len(first))
    names = [row["name"].line if shares else part.subgroup(row["subgroup"]) for row in plain]
    return Headline(subject, (_range(plain, names) + flagged,))


def _terms(part: Part) -> Iterator[str]:
    """In the formula's order. A term that is in an interaction means little alone, so is left to the table."""
    if part.by:
        slopes = [row for row in part.rows if is_slope(row) and _is_plain(row)]
        if own := [row for row in slopes if row["parameter"] == slopes[0]["parameter"]]:
            yield f"{own[0]['name']}: {_range(own, [part.subgroup(row['subgroup']) for row in own], bool(part.ratio))}"
        return
    terms = models.terms_of(part, None)
    joined = {piece for heading in terms if " × " in heading for piece in (heading, *heading.split(" × "))}
    for heading, term in terms.items():
        rows = [row for row in term.levels.values() if row and is_slope(row) and _is_plain(row)]
        if not term.levels:
            yield f"{heading}: see its figure"
        elif rows and (heading not in joined or joined >= terms.keys() - {"Intercept"}):
            base = "".join(f", against {name.line}" for name, row in term.levels.items() if row is None)
            base += ", per unit" * (models.is_per_unit(part, rows[0]) and "per " not in heading)
            names = [row["name"].line if row["name"].heading else "" for row in rows]
            yield f"{heading}{base}: {_range(rows, names, bool(part.ratio))}"


def _is_plain(row: Row) -> bool:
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


def warnings_in_words(report: Report, tables: Sequence[Table]) -> list[str]:
    """Those about the results, with their tables, and with labels in place of the codes of subgroups and parameters."""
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
    places: dict[str, list[str]] = {}
    for analysis, subgroups, text in by_text(fits, "warnings"):
        part = parts.get(analysis)
        where = ": ".join(filter(None, [shown_in.get(analysis), subgroups]))
        places.setdefault(text, []).append((part.called if part else analysis) + f" ({where})" * bool(where))
    return texts + [f"{listing(where, 4)}: {text}" for text, where in places.items()]
