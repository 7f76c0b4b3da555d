"""What tables and figures are made from: the same for a run being written, a loaded run and a fit in a notebook."""

import json
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import asdict, dataclass, replace
from functools import cache, cached_property
from typing import Any, Self

import pandas as pd

from ..findings import Finding
from ..results import CELLS, CURVE_COLUMNS, ESTIMATE_COLUMNS, FIT_KEY, TABLES, FitResult, typed_table
from ..study.terms import mentions, split_outside
from . import inferred
from .book import Book
from .cells import cells_of_results
from .words.findings import say
from .words.labels import Labels, Name
from .words.phrases import books_of, joined, known, mid_sentence, records, sentence_list

Row = dict[str, Any]
_OF_THE_RESPONSE = ("mean", "margin", "difference", "slope", "potential-mean", "effect")
MAPPED = ("areas", "book")  # the sections of a fit's details that may have `shapes`
SHAPE_COLUMNS = FIT_KEY | {
    "area": ("string", "The area's name, as in areas.parquet."),
    "rings": ("string", "Its outline in JSON: a list of rings, each a list of x and y."),
}


def findings_of(record: Mapping[str, Any]) -> list[Finding]:
    """The findings of a manifest, or of one of its fits."""
    return [Finding.from_json(one) for one in record.get("findings", ())]


def shapes_table(results: Sequence[FitResult]) -> pd.DataFrame:
    """The outlines for maps, once for each analysis."""
    each = ((one.analysis, one.details.get(key, {}).get("shapes")) for one in results for key in MAPPED)
    found = {name: shapes for name, shapes in each if shapes}
    rows = [(name, None, area, json.dumps(rings)) for name, shapes in found.items() for area, rings in shapes.items()]
    return typed_table(
        SHAPE_COLUMNS, dict(zip(SHAPE_COLUMNS, map(list, zip(*rows, strict=True)), strict=False)), len(rows)
    )


@dataclass(frozen=True)
class Part:
    """One analysis, with its fits and its rows of the estimates.

    Each row has some more keys: `name` is its label, `percent` says whether it is shown as a percentage, and `reasons`
    says why it is unreliable. What the fit recorded about it is in `described` for a quantity of `describe`, and
    otherwise in `facts`. A book has too many cells for this, so its `rows` are empty.
    """

    spec: Mapping[str, Any]  # its keys in the study
    fits: dict[str | None, Mapping[str, Any]]  # by subgroup, in the order of the labels
    rows: list[Row]
    response: str
    report: "Report"

    @property
    def name(self) -> str:
        return self.spec["name"]

    @property
    def title(self) -> str | None:
        """The title that the study gives the analysis, unless that label belongs to a column of the same name."""
        is_column = re.search(rf"(?<!\w){re.escape(self.name)}(?!\w)", f"{self.formula} {self.spec.get('describe')}")
        return None if is_column else self.report.labels.given(self.name)

    @property
    def formula(self) -> str:
        return self.spec.get("formula") or ""

    @property
    def by(self) -> str:
        return "; ".join(map(self.report.labels.column, self.spec.get("by", ())))

    @property
    def by_in_title(self) -> str:
        columns = [self.report.labels.inside(name) for name in self.spec.get("by", ())]
        return f", by {sentence_list(columns)}" if columns else ""

    @property
    def quantity(self) -> str:
        """What is estimated for each area."""
        below = (self.spec.get("areas") or {}).get("below")
        return self.response if below is None else f"{self.response} below {below:,.10g}".replace(" -", " −")

    @property
    def population(self) -> str:
        """The analysis's domain in words, for the middle of a sentence."""
        labels, steps = self.report.labels, self.spec.get("exclusions", ())
        if steps and all(step["label"] for step in steps):
            return f"those left after the exclusions ({'; '.join(step['label'] for step in steps)})"
        return mid_sentence(labels.domain(self.spec.get("domain")))

    @property
    def called(self) -> str:
        return self.title or self.name

    @property
    def time(self) -> str | None:
        """The label of a survival model's time."""
        found = re.match(r"\s*Surv\((.*)\)\s*~", self.formula)
        return self.report.labels.expression(split_outside(found[1], ",")[-2:][0]) if found else None

    def details(self, key: str, subgroup: str | None = None) -> Mapping[str, Any]:
        """One section of a fit's details. The fit is that of `subgroup`, or the first if there is no such subgroup."""
        fit = self.fits.get(subgroup) or next(iter(self.fits.values()))
        return fit.get("details", {}).get(key) or {}

    @property
    def ratio(self) -> str | None:
        """What the exponential of a coefficient is called, or None if coefficients are not shown as ratios.

        A count that happens to be 0 or 1 in some subgroups keeps the name that it has in the others.
        """
        names = (fit["ratio"] for fit in self.fits.values() if fit.get("ratio"))
        return min(names, key=lambda name: name == "prevalence ratio", default=None)

    @cached_property
    def family(self) -> Mapping[str, Any]:
        return {**inferred.family(self.spec.get("family")), **self.details("family")}

    @property
    def is_binary(self) -> bool:
        return self.family["binary"]

    @cached_property
    def tests(self) -> list[Row]:
        """The analysis's tests. Each has a `doubt`, which is the finding that it rejects too often, or None."""
        doubts = {
            (key, one.subject): one
            for subgroup, fit in self.fits.items()
            for one in findings_of(fit)
            if one.code.startswith("test-rejects-too-often")
            for key in (subgroup, None)  # a test across subgroups has none, and is recorded with one of them
        }
        tests = (test for test in self.table("tests") if test.get("kind") != "effect")  # which have their own table
        return [test | {"doubt": doubts.get((test["subgroup"], (test["term"],)))} for test in tests]

    @property
    def member(self) -> Mapping[str, Any]:
        """The analysis's role, if it is one of several that an analysis of the study was expanded into; else empty."""
        return self.spec.get("part_of") or {}

    @property
    def written_as(self) -> str:
        """The name of the study's own analysis that it is, or is a part of."""
        return self.member.get("analysis", self.name)

    @property
    def members(self) -> list["Part"]:
        return [one for one in self.report.parts if one.written_as == self.written_as]

    @property
    def is_hidden(self) -> bool:
        """Whether it is shown only as a part of another analysis's tables and figures."""
        return self.written_as != self.name

    @cached_property
    def book(self) -> Book | None:
        return Book(self) if self.details("book") else None

    @property
    def quantities(self) -> list[Row]:
        """The rows that say what is estimated. For a book, these are its indicators."""
        return self.book.indicators if self.book else self.rows

    def subgroup(self, subgroup: str | None) -> str:
        return self.report.labels.subgroup(self.name, subgroup)

    def estimate_name(self, row: Row) -> str:
        """The label of an estimate, followed by its subgroup if it has one."""
        return joined(", ", str(row["name"]), self.subgroup(row["subgroup"]))

    def of_kind(self, *kinds: str) -> list[Row]:
        return [row for row in self.rows if row["kind"] in kinds]

    def table(self, name: str) -> list[Row]:
        """The analysis's rows of `curves`, or of one of the other tables in `TABLES`."""
        return self.report.rows(name).get(self.name, [])


def _area_facts(part: Part) -> dict[str, dict[str, str]]:
    """The column and level of each area and region, by the names of its estimates."""
    found = {}
    for row in part.table("areas") if part.spec.get("areas") else ():
        facts = {"role": "area", "variable": row["scale"], "level": row["area"]}
        if row["scale"] == "area":
            facts["variable"] = part.spec["areas"]["by"]
            found[f"direct({row['area']})"] = facts
        if row["scale"] != "all":
            found[row["parameter"]] = facts
    return found


def _reasons(fit: Mapping[str, Any]) -> dict[str, dict[str, str]]:
    """Why each parameter is unreliable, in words, under the code of each warning that says so."""
    found: dict[str, dict[str, str]] = {}
    for one in (one for one in findings_of(fit) if one.code in ("fails-standards", "fails-rules", "unreliable")):
        for name, own in zip(one.subject, one.values["reasons"], strict=True):
            found.setdefault(name, {})[one.code] = "; ".join(say(Finding.from_json(why)) for why in own)
    return found


def _withheld_descriptions(part: Part) -> Iterator[tuple[str, frozenset[str]]]:
    if part.book:
        cells, facts = part.book.cells, part.details("described")
        flagged = cells.loc[cells["unreliable"].notna(), ["parameter", "breakdown"]].drop_duplicates()
        found = [(facts.get(row["parameter"]), row["breakdown"]) for row in records(flagged)]
    else:
        found = [(row["described"], None) for row in part.rows if known(row.get("unreliable"))]
    for described, breakdown in found:
        columns = frozenset(str(name).casefold() for name in (*part.spec.get("by", ()), breakdown) if known(name))
        if described:
            yield from ((variable, columns) for variable in described["variables"])


class Report:
    """A manifest with its tables of results, in a `Part` for each analysis."""

    def __init__(
        self, manifest: Mapping[str, Any], read: Callable[[str], pd.DataFrame], suppress: bool | None = None
    ) -> None:
        self.manifest, self.study, self.read = manifest, manifest["study"], cache(read)
        self.labels = Labels(manifest)
        stated = self.study.get("report", {}).get("suppress", False)
        self.suppress = bool(stated) if suppress is None else suppress
        self.rules: Mapping[str, Any] = stated if isinstance(stated, Mapping) else {}  # an office's own
        self.level = f"{self.study['level'] * 100:g}%"
        self._rows: dict[str, dict[str, list[Row]]] = {}

    @classmethod
    def of_results(
        cls, manifest: Mapping[str, Any], results: Sequence[FitResult], suppress: bool | None = None
    ) -> Self:
        """The report of the results that passed their diagnostics. A manifest without `fits` gets them from these."""
        passed = [result for result in results if result.diagnostics.passed]

        def read(name: str) -> pd.DataFrame:
            if name == "shapes":
                return shapes_table(passed)
            if name == CELLS:
                described = {one["name"]: one["by"] for one in manifest["study"]["analyses"] if one.get("describe")}
                return cells_of_results(report.read("estimates"), described, passed, report.suppress)
            own = name in ("estimates", "curves")
            found = [getattr(result, name) if own else result.tables.get(name) for result in passed]
            schema = {"estimates": ESTIMATE_COLUMNS, "curves": CURVE_COLUMNS}[name] if own else TABLES[name].columns
            found = [frame for frame in found if frame is not None and len(frame)]
            return pd.concat(found, ignore_index=True) if found else typed_table(schema, {}, 0)

        kept = ("analysis", "subgroup", "levels", "ratio", "details", "warnings", "notes")
        fits = [
            {name: getattr(result, name) for name in kept}
            | {"rows": asdict(result.rows), "passed": True, "findings": [one.to_json() for one in result.findings]}
            for result in (() if "fits" in manifest else passed)
        ]
        report = cls(manifest if "fits" in manifest else {**manifest, "fits": fits}, read, suppress)
        return report

    @property
    def title(self) -> str:
        return self.study.get("title") or self.study["name"]

    def withholds(self, row: Mapping[str, Any]) -> bool:
        return self.suppress and known(row.get("unreliable"))

    def withholds_description(self, variable: str, by: Collection[str] = ()) -> bool:
        """Whether `describe` has a withheld estimate of this variable, in subgroups of exactly the columns `by`.

        A table that shows the same figure for a purpose of its own, as a balance table does, must withhold it too.
        """
        columns = frozenset(map(str.casefold, by))
        return any(own == columns and mentions(text, variable) for text, own in self.withheld_descriptions)

    @cached_property
    def withheld_descriptions(self) -> set[tuple[str, frozenset[str]]]:
        """The variables of the withheld estimates of `describe`, each with the columns of the estimate's subgroup."""
        return {pair for part in self.parts for pair in _withheld_descriptions(part)} if self.suppress else set()

    def rows(self, table: str) -> dict[str, list[Row]]:
        """A table's rows by analysis, with None where there is no subgroup."""
        if table not in self._rows:
            found = self._rows[table] = {}
            rows = self.read(table)
            if table == "estimates" and len(rows):
                rows = rows.loc[~rows["analysis"].isin(list(books_of(self.manifest)))]
            for row in records(rows):
                row["subgroup"] = row["subgroup"] if known(row["subgroup"]) else None
                found.setdefault(row["analysis"], []).append(row)
        return self._rows[table]

    @cached_property
    def parts(self) -> list[Part]:
        """The study's analyses that have results, followed by what was computed across them, such as contrasts."""
        specs = {analysis["name"]: analysis for analysis in self.study["analyses"]}
        fits: dict[str, dict[str | None, Mapping[str, Any]]] = {}
        for fit in self.manifest["fits"]:
            if fit["passed"]:
                fits.setdefault(fit["analysis"], {})[fit["subgroup"]] = fit
        parts = [self._part(specs.get(name, {"name": name}), own) for name, own in fits.items()]
        for part in parts:
            for row in part.of_kind("contrast"):
                row["percent"] = self._is_gap_in_percentages(row, part, parts)
        return parts

    def only(self, analyses: Sequence[str]) -> Self:
        """A view of the report that has only these analyses, in this order."""
        own = copy(self)
        own.withheld_descriptions = self.withheld_descriptions  # those of the other analyses still hold
        own.parts = [replace(part, report=own) for name in analyses for part in self.parts if part.written_as == name]
        own.books = {name: book for name, book in self.books.items() if name in analyses}
        return own

    @cached_property
    def books(self) -> dict[str, Book]:
        return {part.name: part.book for part in self.parts if part.book}

    def _is_gap_in_percentages(self, row: Row, own: Part, parts: Sequence[Part]) -> bool:
        sides = own.details("differences", row["subgroup"]).get(row["parameter"])
        if sides is None:
            text = self.study.get("contrasts", {}).get(row["parameter"], "")
            sides = inferred.difference(text, [part.name for part in parts])
        found = [
            [
                one["percent"]
                for part in parts
                if analysis in (None, part.name)
                for one in part.quantities
                if one["parameter"] == name
            ]
            for analysis, name in sides
        ]
        return bool(found) and all(side and all(side) for side in found)

    def _part(self, spec: Mapping[str, Any], fits: Mapping[str | None, Mapping[str, Any]]) -> Part:
        def place(subgroup: str | None) -> list[int]:
            return [self.labels.rank(*pair) for pair in self.labels.pairs(spec["name"], subgroup)]

        places = {subgroup: i for i, subgroup in enumerate(sorted(fits, key=place))}
        rows = sorted(self.rows("estimates").get(spec["name"], []), key=lambda row: places[row["subgroup"]])
        part = Part(spec, {key: fits[key] for key in places}, rows, self._response(spec.get("formula") or ""), self)
        areas, reasons = _area_facts(part), {subgroup: _reasons(fit) for subgroup, fit in fits.items()}
        for row in rows:
            subgroup, parameter = row["subgroup"], row["parameter"]
            kind = row["kind"] = "unfitted" if parameter == "(all)" else row["kind"]  # a stand-in, and no coefficient
            row["described"] = part.details("described", subgroup).get(parameter)
            facts = row["facts"] = areas.get(parameter) or part.details("parameters", subgroup).get(parameter, {})
            shares = part.is_binary or facts.get("outcome") is not None or facts.get("time") is not None
            if row["described"]:
                row["percent"] = bool(row["described"].get("proportion"))
            else:
                row["percent"] = kind in ("survival", "fraction") or (shares and kind in _OF_THE_RESPONSE)
            if known(row.get("unreliable")):
                stated = reasons[subgroup].get(parameter, {"unreliable": row["unreliable"]})
                row["reasons"] = stated if "findings" in fits[subgroup] else inferred.reasons(row)
            named = kind != "group-effect"
            row["name"] = self.labels.name(row, fits[subgroup], part.response) if named else Name("", parameter)
        return part

    def _response(self, formula: str) -> str:
        left = formula.partition("~")[0].strip()
        if survival := re.fullmatch(r"Surv\((.*)\)", left):
            left = split_outside(survival[1], ",")[-1]
        return self.labels.outcome(left) if left else ""

    def label_columns(self, estimates: pd.DataFrame) -> dict[str, list[str | None]]:
        """`label` and `subgroup_label` for a table that has the keys of the estimates."""
        names = {
            (part.name, row.get("subgroup"), row["parameter"]): str(row["name"])
            for part in self.parts
            for row in part.quantities
        }
        found = [
            names.get((analysis, None if analysis in self.books else subgroup, name))
            for analysis, subgroup, name in _keys(estimates, "analysis", "subgroup", "parameter")
        ]
        return {"label": found, "subgroup_label": self.subgroup_labels(estimates)}

    def subgroup_labels(self, table: pd.DataFrame) -> list[str | None]:
        names = {(part.name, key): part.subgroup(key) for part in self.parts for key in part.fits if key}
        names |= {(name, key): text for name, book in self.books.items() for key, text in book.subgroup_labels.items()}
        return [names.get(key) for key in _keys(table, "analysis", "subgroup")]


def _keys(table: pd.DataFrame, *columns: str) -> Iterator[Any]:
    return zip(*(table[name].to_numpy(dtype=object, na_value=None) for name in columns), strict=True)
