"""A description in every cell of a book, with each cell's change from the period before.

Functions of totals are computed for all cells at once. Any other statistic, and any cell that is unusual for its
statistic, is estimated as an ordinary subgroup is.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from ....findings import Finding, note, warning
from ...estimands.cells import Answered, Cells, Grouping, Numbers, in_cells
from ...estimands.estimand import OfTotals
from ...estimands.statistics import NO_ROWS, is_binary
from ...estimates.arithmetic import combined, satterthwaite
from ...estimates.estimate import Drawing, Estimate, where_known
from ...estimates.influence import Influence
from ...estimates.keys import LINEAR, Key
from ...estimates.rows import columns_of, with_standards
from ...formulas.model_matrix import typed
from ...problem import Adjustment, Inputs
from .build import MUCH_MISSING
from .problem import Description, Entry, standard_of

# What a statistic whose interval is no formula, such as a quantile, states for itself. Each is a column of the result.
STATED = ("lower", "median", "upper", "sd", "deff")
_NUMBERS = ("value", "se", "df", "n", "population", "unadjusted", "change", "change_se", "change_df", *STATED)
_VALUES_AT_ONCE = 10_000_000


class Breakdown(NamedTuple):
    """The cells of everyone, or those of one variable's levels. A row is in at most one."""

    cells: Cells
    numbers: np.ndarray  # of each cell, in the book
    before: np.ndarray  # the cell of this breakdown that each one's change is from, or -1
    factors: np.ndarray  # what each cell's weights are multiplied by


class Tabulated(NamedTuple):
    """Both estimates run over the cells, and within each over the quantities. A key's name is its place."""

    cells: Estimate
    changes: Estimate
    warnings: list[Finding]


class _Quantity(NamedTuple):
    entry: Entry
    column: int  # among the quantities of a cell
    rows: Answered
    values: list[np.ndarray]  # on every row, with a stand-in on the rows that lack them
    estimand: OfTotals


def tabulate(
    whole: Description,
    breakdowns: Sequence[Breakdown],
    alone: Callable[[int], tuple[Inputs, Adjustment]],
    drawing: Drawing,
    level: float,
) -> Tabulated:
    """Estimate every entry in every cell.

    `whole` describes the domain, and `alone` gives a cell as an analysis of its own.
    """
    book = _Book(whole, sum(len(one.numbers) for one in breakdowns), alone, level)
    with np.errstate(all="ignore"):
        for breakdown in breakdowns:
            book.fill(breakdown)
    return book.finished(drawing)


class _Book:
    def __init__(
        self, whole: Description, count: int, alone: Callable[[int], tuple[Inputs, Adjustment]], level: float
    ) -> None:
        self.whole, self.alone, self.level = whole, alone, level
        ends = np.cumsum([0, *(len(entry.names) for entry in whole.entries)])
        self.first = {entry.request.text: int(start) for entry, start in zip(whole.entries, ends, strict=False)}
        shape = (count, int(ends[-1]))
        self.numbers = {name: np.full(shape, np.nan) for name in _NUMBERS}
        self.events, self.scales = np.zeros((4, *shape)), np.empty(shape, dtype=object)
        self.scales.fill(LINEAR)
        self.reasons: dict[tuple[int, int], tuple[Finding, ...]] = {}
        self.sparse: dict[str, int] = {}  # for each entry, the cells in which much of it is missing

    def fill(self, breakdown: Breakdown) -> None:
        cells, whole = breakdown.cells, self.whole
        weights = whole.weights[cells.places] * cells.spread(breakdown.factors)
        standard = whole.standard and whole.standard.on(cells.places, cells.cell)
        grouping = Grouping(cells, weights, breakdown.before, standard)
        everyone = Answered(grouping, None)
        unsampled = cells.sum(cells.sample.unsampled[cells.places]) / everyone.n
        negative = cells.sum(weights < 0) > 0
        unusual = {entry.request.text: negative | (entry.request.statistic.summed is None) for entry in whole.entries}
        quantities = self._quantities(everyone)
        at_once = max(1, _VALUES_AT_ONCE // 2 // len(weights)) if cells.replicated else 1
        while batch := list(islice(quantities, at_once)):
            found = in_cells([(one.rows, one.estimand) for one in batch])
            for one, numbers in zip(batch, found, strict=True):
                unusual[one.entry.request.text] |= self._put(breakdown, one, numbers, unsampled)
        self._one_by_one(breakdown, unusual)
        for entry in whole.entries:
            share = self.numbers["population"][breakdown.numbers, self.first[entry.request.text]] / everyone.population
            if count := np.count_nonzero(share < 1 - MUCH_MISSING):
                self.sparse[entry.request.text] = self.sparse.get(entry.request.text, 0) + int(count)

    def _quantities(self, everyone: Answered) -> Iterator[_Quantity]:
        places = everyone.grouping.cells.places
        for entry in self.whole.entries:
            if (summed := entry.request.statistic.summed) is None:
                continue
            rows, taken = everyone, places
            if not entry.rows.all():
                rows = Answered(everyone.grouping, entry.rows[places])
                taken = np.maximum(np.cumsum(entry.rows) - 1, 0)[places]
            values = [own[taken] for own in entry.values]
            for level in range(len(entry.names)):
                own = [(values[0] == level) * 1.0] if entry.request.statistic.categorical else values
                yield _Quantity(entry, self.first[entry.request.text] + level, rows, own, summed.estimand(*own))

    def _put(self, breakdown: Breakdown, one: _Quantity, found: Numbers, unsampled: np.ndarray) -> np.ndarray:
        """Record a quantity in the cells of a breakdown. Gives the cells that must be estimated one by one."""
        rows, summed, cells, before = one.rows, one.entry.request.statistic.summed, breakdown.cells, breakdown.before
        assert summed
        absent, doubts = self._reasons(rows)
        known = np.ones(len(before), dtype=bool)
        known[list(absent)] = False
        value, df = np.where(known, found.value, np.nan), np.where(known, rows.df, np.nan)
        se, place = np.where(df > 0, np.sqrt(found.variance), np.nan), (breakdown.numbers, one.column)
        numbers = {"value": value, "se": se, "df": df, "n": rows.n, "population": where_known(rows.population, value)}
        numbers["unadjusted"] = where_known(np.sqrt(found.unadjusted), value)
        if (before >= 0).any():
            both = np.stack([df, df[before]])
            own = np.minimum(satterthwaite(np.stack([se, se[before]]), both), rows.pair_df)
            numbers["change"] = np.where(before >= 0, value - value[before], np.nan)
            numbers["change_se"] = where_known(np.sqrt(found.change_variance), se + se[before])
            numbers["change_df"] = np.where(before >= 0, np.fmax(both.min(axis=0), own), np.nan)
        for name, own in numbers.items():
            self.numbers[name][place] = own
        shown = one.values if rows.present is None else [np.where(rows.present, own, np.nan) for own in one.values]
        least, most = (np.array([end.reduceat(own, cells.starts) for own in shown]) for end in (np.fmin, np.fmax))
        for number, *ends in zip(breakdown.numbers, least.min(axis=0).tolist(), most.max(axis=0).tolist(), strict=True):
            self.scales[number, one.column] = summed.scale(*ends)
        y = one.values[0] if rows.present is None else one.values[0] * rows.present
        if summed.proportion and (binary := known & (least[0] >= 0) & (most[0] <= 1)).any():
            binary &= is_binary(y) or cells.sum((y != 0) & (y != 1)) == 0
            self.events[:, *place] = np.where(binary, [rows.n, cells.sum(y), rows.kish, unsampled], 0)
        if one.entry.request.kind == "count":
            doubts |= dict.fromkeys(np.flatnonzero((most[0] == 0) & (unsampled > 0)).tolist(), NO_ROWS)
        for cell, why in (doubts | absent).items():
            self.reasons[breakdown.numbers[cell], one.column] = (why,)
        regular = np.isfinite(value) & (rows.population > 0) & ~(summed.spread & (least == most).any(axis=0))
        return known & ~regular

    def _reasons(self, rows: Answered) -> tuple[dict[int, Finding], dict[int, Finding]]:
        """Why some cells have no estimate, and why others are unreliable."""
        absent = dict.fromkeys(np.flatnonzero(rows.n == 0).tolist(), note("no-rows"))
        if (standard := rows.grouping.standard) is None:
            return absent, {}
        lacking = {cell: note("no-rows-for-standard", own) for cell, own in standard.lacking(rows.present).items()}
        cells = rows.grouping.cells
        cluster, unsampled = cells.sample.cluster[cells.places], cells.sample.unsampled[cells.places]
        thin = standard.thin_cells(rows.weights, cluster, unsampled)
        return lacking | absent, {cell: warning("thin-standard-cell", own) for cell, own in thin.items()}

    def _one_by_one(self, breakdown: Breakdown, unusual: dict[str, np.ndarray]) -> None:
        """Estimate the unusual cells, and the cells beside them, as ordinary subgroups.

        It goes along each series of periods, so that only two cells' influences are held at once.
        """
        before = breakdown.before
        after = np.full(len(before), -1)
        after[before[before >= 0]] = np.flatnonzero(before >= 0)
        wanted = {
            text: own | (own[before] & (before >= 0)) | (own[after] & (after >= 0)) for text, own in unusual.items()
        }
        entries = [entry for entry in self.whole.entries if wanted[entry.request.text].any()]
        for cell in np.flatnonzero(before < 0) if entries else ():
            earlier: dict[str, Estimate] = {}
            while cell >= 0:
                own = [entry for entry in entries if wanted[entry.request.text][cell]]
                earlier = self._alone(int(breakdown.numbers[cell]), own, earlier) if own else {}
                cell = after[cell]

    def _alone(self, number: int, entries: Sequence[Entry], earlier: dict[str, Estimate]) -> dict[str, Estimate]:
        inputs, adjustment = self.alone(number)
        frame, estimates = typed(inputs.frame, []), {}
        standard = standard_of(frame, inputs)
        for request in (entry.request for entry in entries):
            entry = Entry.of(request, frame, inputs)
            one = entry.estimate(inputs.survey_weights, standard, adjustment)
            columns = range(self.first[request.text], self.first[request.text] + len(one.keys))
            numbers = {"value": one.value, "se": one.se, "df": one.df, "n": entry.rows.sum()}
            numbers |= {"population": one.columns.get("population", np.nan), "unadjusted": np.nan}
            if one.unadjusted:
                numbers["unadjusted"] = np.sqrt(one.unadjusted.variances())
            elif not one.is_null:
                stated = columns_of(one, self.level)
                numbers |= {name: stated[name] for name in STATED} | {"unadjusted": stated["sd_unadjusted"]}
            one = estimates[request.text] = replace(one, unadjusted=None)  # which has a row for each of its own rows
            if (old := earlier.get(request.text)) is not None:
                change = one if one.is_null else old if old.is_null else combined([(one, 1.0), (old, -1.0)])
                numbers |= {"change": change.value, "change_se": change.se, "change_df": change.df}
            for name, own in numbers.items():
                self.numbers[name][number, columns] = own
            self.events[:, number, columns] = 0 if one.events is None else one.events
            for column, key in zip(columns, one.keys, strict=True):
                self.scales[number, column] = key.scale
                self.reasons[number, column] = one.reasons.get(key.name, ())
        return estimates

    def finished(self, drawing: Drawing) -> Tabulated:
        numbers, width = {name: own.ravel() for name, own in self.numbers.items()}, self.scales.shape[1]
        kinds = [key.kind for key in self.whole.outline()[0]] * len(self.scales)
        keys = tuple(map(Key, map(str, range(len(kinds))), kinds, self.scales.ravel()))
        cells = Estimate(
            keys,
            numbers["value"],
            numbers["se"],
            numbers["df"],
            numbers["n"],
            drawing,
            unadjusted=Influence(numbers["unadjusted"][None]),
            events=self.events.reshape(4, -1),
            reasons={str(cell * width + column): own for (cell, column), own in self.reasons.items() if own},
            columns={"population": numbers["population"]} | {f"stated_{name}": numbers[name] for name in STATED},
        )
        changes = {"value": numbers["change"], "se": numbers["change_se"], "df": numbers["change_df"]}
        doubts = [warning("cells-much-missing", self.sparse, counts=list(self.sparse.values()), limit=MUCH_MISSING)]
        return Tabulated(
            with_standards(cells),
            replace(cells, **changes, events=None, reasons={}, columns={}),
            doubts if self.sparse else [],
        )
