"""A table as a journal would print it, with its numbers still numbers."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, Literal, TypeVar

from ...inferred import is_from_posterior
from ...report import Part, Report, Row
from ...words.findings.results.withheld import discreet_reason
from ...words.labels import Name
from ...words.phrases import MISSING, has_undefined_draws, known, numbers_of, p_places, precision_of

T = TypeVar("T")
Role = Literal["row", "heading", "level"]
_LARGE = ((12, "\xa0trillion"), (9, "\xa0billion"), (6, "\xa0million"))
_GAPS = ("difference", "slope", "contrast", "effect")
_BY_STANDARDS = ", by rules adapted from the NCHS presentation standards"
_SHARES = {"percent": "%", "points": "\xa0pp"}


@dataclass(frozen=True)
class Cell:
    """A number, perhaps with an interval, or else only `text`.

    Percentages and their differences are held as shares of 1.
    """

    value: float | None = None
    lower: float | None = None
    upper: float | None = None
    places: int = 0  # decimals as shown; below 0 it rounds to tens, hundreds and so on
    style: Literal["number", "percent", "points", "p"] = "number"
    marks: str = ""  # letters of the table's footnotes
    text: str = ""
    aside: "Cell | None" = None  # a number for the brackets, in place of an interval

    def shown(self, value: float | None) -> str:
        if value is None:
            return self.text
        if self.style == "p":
            return "<0.001" if value < 0.001 else ">0.99" if value > 0.995 else f"{value:.{self.places}f}"
        if math.isinf(value):
            return "∞" if value > 0 else "−∞"
        power = self._unit[0]
        value = value * 100 if power < 0 else value / 10.0**power
        places = self.places + power if self.style == "number" else self.places
        if value and (abs(value) >= 1e15 or self.places > 7):
            return f"{value:.2e}".replace("-", "−")
        value = round(value, places) if abs(value) > 1e-9 * 10.0**-places else 0.0  # −0.0 tells which side of 0
        return f"{value:,.{max(places, 0)}f}".replace("-", "−")

    @property
    def _unit(self) -> tuple[int, str]:
        """The power of ten in which the numbers are shown, and its sign or name."""
        if self.style in _SHARES:
            return -2, _SHARES[self.style]
        size = abs(self.value or 0)
        fitting = ((power, name) for power, name in _LARGE if 10**power <= size < 1e15 and self.places + power <= 2)
        return next(fitting, (0, ""))

    @property
    def estimate(self) -> str:
        return self.shown(self.value) + ("" if self.value is None else self._unit[1])

    @property
    def interval(self) -> str:
        if self.lower is None or self.upper is None:
            return f"({self.aside.estimate})" if self.aside else ""
        return f"({self.shown(self.lower)} to {self.shown(self.upper)})"

    def __str__(self) -> str:
        return f"{self.estimate} {self.interval}".strip()


WITHHELD = Cell(text="*")
WITHHELD_ELSEWHERE = "*, withheld, as an estimate of the same variable is."


@dataclass(frozen=True)
class Column:
    heading: str
    group: str = ""  # a heading above, which neighbours may share
    intervals: bool = False
    marks: str = ""
    asides: bool = False  # whether its cells have other numbers in brackets


@dataclass(frozen=True)
class Line:
    label: str
    cells: Sequence[Cell]
    role: Role = "row"


@dataclass(frozen=True)
class Table:
    title: str
    stub: str  # the heading of the lines' labels
    columns: Sequence[Column]
    lines: Sequence[Line]
    notes: Sequence[tuple[str, str]]  # a mark, which may be empty, and its text
    analyses: Sequence[str]
    name: str = ""
    across: str = ""  # what the upper headings are levels of
    kind: str = ""  # by which a study chooses it
    sortable: bool = False  # whether its lines can stand in any order, so that a reader may sort and search them

    @property
    def caption(self) -> str:
        return f"{self.name}. {self.title}" if self.name else self.title

    @property
    def groups(self) -> list[tuple[str, int]]:
        """The upper headings, and how many columns each spans; none if there are no such headings."""
        spans = [(group, len(list(own))) for group, own in groupby(column.group for column in self.columns)]
        return spans if any(group for group, _ in spans) else []


@dataclass
class Footnotes:
    """Makes a table's cells, and keeps the footnotes that they need."""

    report: Report
    ratio: bool = False  # whether coefficients are shown as their exponentials
    marked: dict[str, str] = field(default_factory=dict)

    def mark(self, text: str) -> str:
        count = len(self.marked)
        return self.marked.setdefault(text, chr(97 + count % 26) * (1 + count // 26))

    def estimate(self, row: Mapping[str, Any] | None) -> Cell:
        if row is None:
            return Cell()
        if not known(row["mean"]):
            why = f": {row['unreliable'].rstrip('.')}" if known(row.get("unreliable")) else "; see the warnings"
            return Cell(text=MISSING, marks=self.mark(f"Could not be estimated{why}."))
        marks = []
        if known(row.get("unreliable")):
            opening = "Withheld as unreliable" if self.report.suppress else "Unreliable"
            for code, why in row["reasons"].items():
                source = _BY_STANDARDS if code == "fails-standards" else ""
                marks.append(self.mark(f"{opening}{source}: {discreet_reason(why) if self.report.suppress else why}."))
            if self.report.suppress:
                return Cell(text="*", marks=",".join(marks))
        if row.get("kind") == "probability":
            return chance_cell(row["mean"], ",".join(marks))
        if not known(row["lower"]) and has_undefined_draws(row):
            marks.append(self.mark("No interval: it is undefined on some of the draws."))
        elif not known(row["lower"]):
            marks.append(self.mark("No interval: the design has 0 degrees of freedom here."))
        elif not row.get("adjusted", True):
            marks.append(self.mark("The interval is not adjusted for the design."))
        elif known(row.get("df")) and row["df"] <= 2:
            marks.append(self.mark("The interval rests on 2 degrees of freedom or fewer."))
        return estimate_cell(row, self.ratio and row["kind"] == "coefficient", ",".join(marks))

    def p_value(self, test: Mapping[str, Any] | None) -> Cell:
        if test is None:
            return Cell()
        if not known(test["p_value"]):
            return Cell(text=MISSING, marks=self.mark(test["note"]) if known(test.get("note")) else "")
        marks = ""
        if is_from_posterior(test):
            marks = self.mark("From the adjusted posterior, in which priors have a say, and not from the design alone.")
        elif doubt := test["doubt"]:
            safer = doubt.values.get("p_value")
            allowing = f" Allowing for the leverage of PSUs, the p-value is {_about(safer)}." if known(safer) else ""
            marks = self.mark(f"This test rejects too often.{allowing}")
        return p_cell(test["p_value"], marks)

    def notes(self, parts: Sequence[Part], *general: str) -> list[tuple[str, str]]:
        """The notes under a table: first its population and the `general` sentences, and then the marked footnotes."""
        labels, spec = self.report.labels, parts[0].spec
        said = [f"Population: {parts[0].population}."] if spec.get("domain") else []
        said += [f"Standardised directly by {text}." for text in standards(parts[0])]
        said += [f"Weighted by {labels.column(spec['weight'])}."] if spec.get("weight") else []
        said += [*general, self.report.manifest.get("notice") or ""]
        return [("", " ".join(filter(None, said))), *((mark, text) for text, mark in self.marked.items())]


def _about(p_value: float) -> str:
    return "under 0.001" if p_value < 0.001 else f"about {p_value:.2g}"


def pooling(rows: Iterable[Row]) -> str:
    counts = [row["imputations"] for row in rows if known(row.get("imputations"))]
    return f"Pooled over {int(counts[0])} imputations by Rubin's rules." if counts else ""


def in_use(columns: Sequence[Column], lines: Sequence[Line]) -> tuple[list[Column], list[Line]]:
    """The columns and lines, without the columns that are empty on every line."""
    used = [i for i in range(len(columns)) if any(line.cells[i] != Cell() for line in lines)]
    return [columns[i] for i in used], [Line(line.label, [line.cells[i] for i in used], line.role) for line in lines]


def section(heading: str, found: Mapping[str, Sequence[Cell]]) -> list[Line]:
    return under_headings((Name(heading, label), cells) for label, cells in found.items())


def sections(found: Mapping[str, Mapping[str, Sequence[Cell]]]) -> list[Line]:
    """The lines of several headings, each with its labelled cells."""
    return [line for heading, own in found.items() for line in section(heading, own)]


def estimate_cell(row: Mapping[str, Any], ratio: bool = False, marks: str = "") -> Cell:
    """An estimate with its interval, rounded for readers.

    A number has three significant digits, adjusted so that it ends at the first or second digit of its standard error.
    Ratios usually have two decimals and percentages one, as journals print them.
    """
    value, lower, upper = numbers_of(row, ratio)
    if ratio or (row.get("kind") in ("ratio", "effect-ratio") and not row.get("described")):
        width = upper - lower if upper is not None and lower is not None else 1
        return Cell(value, lower, upper, max(2, _place(width / 4), _place(lower or 1)), marks=marks)
    width = upper - lower if upper is not None and lower is not None else 0  # which 0% and 100% have, without an error
    error = max(precision_of(row) or 0, width / 6)
    spread = error or abs(value or 1) / 1000
    if row.get("percent"):
        places = max(1, _place(200 * spread) if error else 1, min(_place(100 * (value or 1)), 4))
        return Cell(value, lower, upper, min(places, 6), "points" if row.get("kind") in _GAPS else "percent", marks)
    places = max(_place(spread), min(_place(value or spread) + 2, _place(spread) + 1))
    return Cell(value, lower, upper, min(places, _place(value or spread) + 7), marks=marks)


def p_cell(p_value: Any, marks: str = "") -> Cell:
    return Cell(float(p_value), places=p_places(p_value), style="p", marks=marks) if known(p_value) else Cell()


def chance_cell(share: Any, marks: str = "") -> Cell:
    """A posterior probability."""
    return Cell(float(share), places=3, style="p", marks=marks) if known(share) else Cell()


def percent_cell(share: float) -> Cell:
    return Cell(share, places=1, style="percent")


def count_cell(count: Any) -> Cell:
    return Cell(float(count)) if known(count) else Cell()


def _place(value: float) -> int:
    """The decimal place of the first significant digit."""
    return -math.floor(math.log10(abs(value))) if 0 < abs(value) < math.inf else 0


def ordered_names(rows: Iterable[Row]) -> dict[str, Name]:
    """Each parameter once, with those of one heading together and in their stated order."""
    names = {row["parameter"]: row["name"] for row in rows}
    first: dict[Any, int] = {}
    places = {key: first.setdefault(name.heading or (key,), len(first)) for key, name in names.items()}
    return dict(sorted(names.items(), key=lambda item: (places[item[0]], item[1].order)))


def under_headings(named: Iterable[tuple[Name, Sequence[Cell]]]) -> list[Line]:
    lines, last = [], ""
    for name, cells in named:
        if name.heading and name.heading != last:
            lines.append(Line(name.heading, [Cell()] * len(cells), "heading"))
        lines.append(Line(name.line, cells, "level" if name.heading else "row"))
        last = name.heading
    return lines


def chunks(items: Sequence[T], most: int) -> list[Sequence[T]]:
    size = math.ceil(len(items) / math.ceil(len(items) / most)) if items else 1
    return [items[start : start + size] for start in range(0, len(items), size)]


def population(part: Part) -> str:
    """A key for the people and weights of an analysis. Analyses with the same key can share a table and its notes."""
    return repr(["".join(str(part.spec.get(key)).split()) for key in ("domain", "weight", "standardize")])


def standards(part: Part) -> Iterator[str]:
    """Each variable of `standardize`, with its standard population."""
    labels = part.report.labels
    for column, shares in (part.spec.get("standardize") or {}).items():
        if isinstance(shares, str):
            standard = "the 2000 US standard population" if shares.lower() == "us2000" else shares
        else:
            total = sum(shares.values())
            standard = "; ".join(f"{labels.level(column, code)}, {s / total:.1%}" for code, s in shares.items())
        yield f"{labels.inside(column)} ({standard})"
