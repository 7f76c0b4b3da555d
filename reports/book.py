"""A book as people read it: its indicators, and the rows that they share, in words and in the order of their labels."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import label
from ..results import CELLS, dimension
from .words.findings.results.withheld import discreet
from .words.phrases import known

if TYPE_CHECKING:
    from .report import Part, Row

EVERYONE = "Everyone"


class Dimension(NamedTuple):
    """A column of `by` or of `breakdowns`."""

    column: str
    title: str
    codes: list[str]
    names: list[str]  # of the codes


@dataclass(frozen=True)
class Book:
    part: "Part"

    @property
    def about(self) -> Any:
        return self.part.details("book")

    @property
    def title(self) -> str:
        return self.part.title or f"Indicators{self.part.by_in_title}"

    @property
    def page(self) -> str:
        """The file name of the book's page."""
        first = next(iter(self.part.report.books))
        return "book.html" if self.part.name == first else f"book-{self.part.name}.html"

    @cached_property
    def cells(self) -> pd.DataFrame:
        """The book's rows of cells.parquet."""
        cells = self.part.report.read(CELLS)
        cells = cells.loc[cells["analysis"] == self.part.name].reset_index(drop=True)
        return cells.assign(unreliable=discreet(cells["unreliable"])) if self.part.report.suppress else cells

    @cached_property
    def indicators(self) -> list["Row"]:
        """A row for each quantity, with the keys `parameter`, `described`, `percent` and `name` of a `Part`'s rows."""
        found = []
        for parameter, facts in self.part.details("described").items():
            if parameter in self.about["counts"]:
                row = {"parameter": parameter, "kind": facts["statistic"], "described": facts}
                row["percent"] = bool(facts.get("proportion"))
                found.append(row | {"name": self.part.report.labels.name(row, {})})
        return found

    @cached_property
    def _groups(self) -> pd.DataFrame:
        """A row for each group of people, with its levels as text."""
        groups = self.cells.drop_duplicates("subgroup")
        by = {dimension(name): groups[dimension(name)].map(label) for name in self.about["by"]}
        return groups.loc[:, ["subgroup", "breakdown", "level"]].assign(**by).reset_index(drop=True)

    @cached_property
    def by(self) -> list[Dimension]:
        return [self._dimension(name, self._groups[dimension(name)]) for name in self.about["by"]]

    @cached_property
    def breakdowns(self) -> list[Dimension]:
        groups = self._groups
        return [
            self._dimension(name, groups.loc[groups["breakdown"] == name, "level"]) for name in self.about["breakdowns"]
        ]

    def _dimension(self, column: str, found: Any) -> Dimension:
        labels, codes = self.part.report.labels, found.unique().tolist()
        if column == self.about["over"]:
            codes = [code for code in self.about["periods"] if code in codes]
        elif labels.codes(column):
            codes.sort(key=lambda code: labels.rank(column, code))
        elif pd.Series(codes).str.fullmatch(r"-?\d+(\.\d+)?").all():
            codes.sort(key=float)
        return Dimension(column, labels.column(column), codes, [labels.level(column, code) for code in codes])

    @cached_property
    def groups(self) -> pd.DataFrame:
        """The groups of people in reading order, indexed by name, with the periods of a group next to each other.

        The columns hold positions: one for the level of each column of `by`, one for the breakdown (0 is everyone), and
        one for the level within the breakdown.
        """
        groups = self._groups
        places = {
            k: pd.Index(own.codes).get_indexer(groups.loc[:, dimension(own.column)]) for k, own in enumerate(self.by)
        }
        breakdown, level = np.zeros((2, len(groups)), dtype=int)
        for number, own in enumerate(self.breakdowns, 1):
            chosen = (groups["breakdown"] == own.column).fillna(False).to_numpy(dtype=bool)
            breakdown[chosen], level[chosen] = number, pd.Index(own.codes).get_indexer(groups.loc[chosen, "level"])
        table = pd.DataFrame(
            {**places, "breakdown": breakdown, "level": level}, pd.Index(groups["subgroup"].fillna(""))
        )
        period = [k for k, own in enumerate(self.by) if own.column == self.about["over"]]
        return table.sort_values([*(k for k in places if k not in period), "breakdown", "level", *period])

    @cached_property
    def stubs(self) -> list[list[str]]:
        """The labels that start each group's row: its level in each of `by`, its breakdown, and its level there."""
        found = []
        for *places, breakdown, level in self.groups.to_numpy().tolist():
            own = self.breakdowns[breakdown - 1] if breakdown else None
            found.append([one.names[place] for one, place in zip(self.by, places, strict=True)])
            found[-1] += [own.title, own.names[level]] if own else [EVERYONE, EVERYONE]
        return found

    @cached_property
    def subgroup_labels(self) -> dict[str, str]:
        labels = self.part.report.labels
        by, breakdowns = (
            [[labels.value(one.column, code) for code in one.codes] for one in own]
            for own in (self.by, self.breakdowns)
        )
        found = {}
        for name, (*places, breakdown, level) in zip(self.groups.index, self.groups.to_numpy().tolist(), strict=True):
            words = [own[place] for own, place in zip(by, places, strict=True)]
            found[name] = ", ".join([*words, breakdowns[breakdown - 1][level]] if breakdown else words)
        return found

    @cached_property
    def _by_parameter(self) -> dict[Any, pd.DataFrame]:
        cells = self.cells.set_index(self.cells["subgroup"].fillna("").rename(None))
        return dict(iter(cells.groupby("parameter", sort=False)))

    def cells_of(self, indicator: "Row") -> pd.DataFrame:
        """The indicator's cells, with a row for each of `groups` in the same order."""
        return self._by_parameter[indicator["parameter"]].reindex(self.groups.index)

    def places_of(self, indicator: "Row") -> int:
        """The number of decimals for all of an indicator's cells, which is what a typical cell needs."""
        from .tables.layout import estimate_cell

        cells = self._by_parameter[indicator["parameter"]]
        value, se = cells["mean"].abs().median(), cells["se"].median()
        # If calibration fixes the value, it has no error to go by.
        typical = {"mean": value, "se": se, "lower": None, "upper": None, "sd": None, "sd_unadjusted": value / 100}
        return max(estimate_cell(indicator | typical).places, 0) if known(value) else 0
