"""A function of totals in every cell of a table at once, with each cell's change from the cell before it.

This is the quick form of `Domain.estimate`. It keeps variances and no influences, which would not fit in memory.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from .estimand import ROUNDING, OfTotals, slopes_of
from .standards import Standard


class Cells(Protocol):
    """Rows that are cut into cells, under a design. `data.design.cells` has the class and explains its methods."""

    @property
    def sample(self) -> Any: ...

    @property
    def places(self) -> np.ndarray: ...

    @property
    def cell(self) -> np.ndarray: ...

    @cached_property
    def starts(self) -> np.ndarray: ...

    @property
    def replicated(self) -> bool: ...

    def sum(self, values: np.ndarray) -> np.ndarray: ...

    def spread(self, values: np.ndarray) -> np.ndarray: ...

    def regrouped(self, cell: np.ndarray) -> tuple["Cells", np.ndarray]: ...

    def variances(self, contributions: np.ndarray) -> np.ndarray: ...

    def in_replicates(self, weighted: Sequence[np.ndarray]) -> np.ndarray: ...

    def scaled(self, moves: np.ndarray) -> np.ndarray: ...

    def df(self, present: np.ndarray | None = None) -> np.ndarray: ...


class _Pairs(NamedTuple):
    """Some cells, each joined with the cell before it."""

    later: np.ndarray
    cells: Cells
    taken: np.ndarray  # where each of their rows stands among the rows of the single cells
    sign: np.ndarray  # 1 for a row of the later cell, and -1 for one of the earlier


@dataclass(frozen=True)
class Grouping:
    """Cells with their weights.

    `before` has the number of the cell that each one's change is from, which is always lower than its own, or -1.
    """

    cells: Cells
    weights: np.ndarray
    before: np.ndarray
    standard: Standard | None  # with the cells as its groups

    @cached_property
    def pairs(self) -> list[_Pairs]:
        """Join each cell with the one before it.

        A cell may be the later of one pair and the earlier of the next, so alternate pairs go in separate sets.
        """
        step, found = np.zeros(len(self.before), dtype=int), []
        for cell in np.flatnonzero(self.before >= 0):
            step[cell] = step[self.before[cell]] + 1
        for later in (np.flatnonzero((step > 0) & (step % 2 == parity)) for parity in (0, 1)):
            if len(later):
                pair, sign = np.full(len(step), -1), np.full(len(step), -1.0)
                pair[later] = pair[self.before[later]] = np.arange(len(later))
                sign[later] = 1
                cells, taken = self.cells.regrouped(self.cells.spread(pair))
                found.append(_Pairs(later, cells, taken, self.cells.spread(sign)[taken]))
        return found

    @cached_property
    def by_standard(self) -> tuple[Cells, np.ndarray, np.ndarray]:
        """The cells cut by the levels of the standard, where their rows stand, and the numbers of those parts."""
        assert self.standard
        parts, part = np.unique(self.standard.part, return_inverse=True)
        return *self.cells.regrouped(part), parts


class Numbers(NamedTuple):
    """One quantity's value and variances in each cell."""

    value: np.ndarray
    variance: np.ndarray
    unadjusted: np.ndarray  # the variance in a simple random sample of as many rows
    change_variance: np.ndarray


@dataclass(frozen=True)
class Answered:
    """The rows of a grouping that have some variables. The others are kept, with no weight."""

    grouping: Grouping
    present: np.ndarray | None  # None if all rows are

    @cached_property
    def n(self) -> np.ndarray:
        cells = self.grouping.cells
        return cells.sum(np.ones(len(cells.cell)) if self.present is None else self.present)

    @cached_property
    def own_weights(self) -> np.ndarray:
        return self.grouping.weights if self.present is None else self.grouping.weights * self.present

    @cached_property
    def weights(self) -> np.ndarray:
        standard = self.grouping.standard
        return standard.weights(self.own_weights) if standard else self.own_weights

    @cached_property
    def population(self) -> np.ndarray:
        return self.grouping.cells.sum(self.own_weights)

    @cached_property
    def kish(self) -> np.ndarray:
        return self.population**2 / np.maximum(self.grouping.cells.sum(self.weights**2), 1e-300)

    @cached_property
    def df(self) -> np.ndarray:
        return self.grouping.cells.df(self.present)

    @cached_property
    def pair_df(self) -> np.ndarray:
        """The degrees of freedom of each cell's rows together with those of the cell before."""
        found = np.full(len(self.n), np.nan)
        for pairs in self.grouping.pairs:
            found[pairs.later] = pairs.cells.df(None if self.present is None else self.present[pairs.taken])
        return found


def in_cells(wanted: Sequence[tuple[Answered, OfTotals]]) -> Iterator[Numbers]:
    """Estimate several estimands in every cell of one grouping.

    They come together so that replicate weights are read only once.
    """
    grouping = wanted[0][0].grouping
    cells, before = grouping.cells, grouping.before
    replicated = _in_replicates(grouping, wanted) if cells.replicated else None
    for rows, estimand in wanted:
        weights = rows.weights
        totals = np.array([cells.sum(weights * column) for column in estimand.columns])
        value, slopes = estimand.function(*totals), slopes_of(estimand.function, totals)
        slopes[:, ~np.isfinite(slopes).all(axis=0)] = 0  # so that a cell without an estimate spoils no other
        scores = cells.spread(slopes[0]) * estimand.columns[0]
        for slope, column in zip(slopes[1:], estimand.columns[1:], strict=True):
            scores += cells.spread(slope) * column
        scores = grouping.standard.residuals(scores[:, None], weights)[:, 0] if grouping.standard else scores
        contributions = scores * weights
        if (flat := cells.sum(contributions**2) <= (ROUNDING * value) ** 2).any():  # a constant has no error at all
            scores, contributions = (np.where(cells.spread(flat), 0, own) for own in (scores, contributions))
        scores -= cells.spread(cells.sum(contributions) / rows.population)
        unadjusted = cells.sum(scores * scores * np.abs(weights)) * rows.population / np.maximum(rows.n - 1, 1)
        changes = np.full(len(value), np.nan)
        if replicated:
            moves = estimand.function(*next(replicated)) - value
            deviations = cells.scaled(np.where(np.abs(moves) < ROUNDING * np.abs(value), 0, moves))
            variance = (deviations**2).sum(axis=0)
            changes[before >= 0] = ((deviations - deviations[:, before])[:, before >= 0] ** 2).sum(axis=0)
        else:
            variance = cells.variances(contributions)
            for pairs in grouping.pairs:
                changes[pairs.later] = pairs.cells.variances(contributions[pairs.taken] * pairs.sign)
        yield Numbers(value, variance, unadjusted, changes)


def _in_replicates(grouping: Grouping, wanted: Sequence[tuple[Answered, OfTotals]]) -> Iterator[list[np.ndarray]]:
    """For each estimand, the totals of its columns in every replicate and cell."""
    weighted: dict[object, np.ndarray] = {}

    def name(rows: Answered, column: np.ndarray | None = None) -> object:
        """Add a weighted column to those to be totalled, and return its key.

        Means of variables that the same rows have share their denominator.
        """
        ones = column is None or (column[0] == 1 and (column == 1).all())
        key = id(rows) if ones else (id(rows), id(column))
        if key not in weighted:
            weighted[key] = rows.own_weights if ones or column is None else rows.own_weights * column
        return key

    names = [[name(rows, column) for column in estimand.columns] for rows, estimand in wanted]
    if (standard := grouping.standard) is None:
        totals = dict(zip(weighted, grouping.cells.in_replicates(list(weighted.values())), strict=True))
        yield from ([totals[key] for key in own] for own in names)
        return
    sizes, (cells, taken, parts) = [name(rows) for rows, _ in wanted], grouping.by_standard
    totals = dict(zip(weighted, cells.in_replicates([column[taken] for column in weighted.values()]), strict=True))
    group, level = np.divmod(parts, len(standard.shares))
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    for own, size in zip(names, (totals[key] for key in sizes), strict=True):
        factors = np.divide(standard.shares[level], size, out=np.zeros_like(size), where=size != 0)
        whole = np.add.reduceat(size, starts, axis=1)
        yield [np.add.reduceat(totals[key] * factors, starts, axis=1) * whole for key in own]
