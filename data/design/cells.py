"""The design variance of totals in many cells at once, where every row lies in at most one cell.

Each cell gets the variance and the degrees of freedom that it would have as an analysis of its own. The rows are
sorted by cell, stratum and PSU once, so that every sum is over a run of neighbours.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .strata import stages_df
from .survey_design import SurveyDesign
from .variance import Linearised, Replicated, Stage
from .weighted_variance import InCells, Weighted

_ROUNDING = 1e-13


def _starts(*codes: np.ndarray) -> np.ndarray:
    """Return the start of each run of consecutive rows that agree in all of `codes`."""
    return np.flatnonzero(np.append(True, np.logical_or.reduce([own[1:] != own[:-1] for own in codes])))


def _sums(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    return values if len(starts) == values.shape[-1] else np.add.reduceat(values, starts, axis=-1)


@dataclass(frozen=True)
class Sample:
    """The analysed rows of a design, which may be cut into cells in several ways."""

    design: SurveyDesign
    rows: np.ndarray
    _recent: deque[tuple["Cells", InCells | None]] = field(default_factory=lambda: deque(maxlen=3))

    def through_steps(self, cells: "Cells") -> InCells | None:
        """Return what the weighting steps add to the variances of these cells.

        The results are large, so only the last three are kept, which covers a breakdown and its two sets of changes.
        """
        assert isinstance(self.variance, Weighted)
        for own, found in self._recent:
            if own is cells:
                return found
        self._recent.append((cells, found := self.variance.in_cells(cells.places, cells.cell)))
        return found

    def cut(self, cell: np.ndarray) -> "Cells":
        """Cut the rows into cells.

        `cell` numbers each analysed row's cell from 0 without gaps, and is -1 for no cell.
        """
        places = np.flatnonzero(cell >= 0)
        order = cell[places].astype(np.int64)
        if not self.design.replicates.published:  # units are numbered in the order of their strata and earlier stages
            last = self.design.stages[-1]
            order = np.argsort(order * len(last.stratum) + last.psu[self.rows[places]])
        else:  # NumPy sorts short integers in linear time
            order = np.argsort(order.astype(np.min_scalar_type(order.max())), kind="stable")
        return Cells(self, places[order], cell[places[order]])

    @cached_property
    def variance(self) -> Linearised | Replicated:
        return self.design.variance(self.rows)

    @cached_property
    def unsampled(self) -> np.ndarray:
        """The finite population correction of each row."""
        if self.design.replicates.published:
            return np.ones(len(self.rows))
        return self.variance.share[self.variance.unit]

    @cached_property
    def cluster(self) -> np.ndarray:
        return self.variance.cluster

    @cached_property
    def df(self) -> int:
        return self.design.df(self.rows)


@dataclass(frozen=True)
class Cells:
    """A sample cut into cells. Every array over rows that a method takes or returns is in the order of `places`."""

    sample: Sample
    places: np.ndarray  # the rows that are in a cell, as positions among the analysed rows
    cell: np.ndarray  # of each of those rows, ascending

    @cached_property
    def starts(self) -> np.ndarray:
        return _starts(self.cell)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts, append=len(self.cell))

    @cached_property
    def _rows(self) -> np.ndarray:
        return self.sample.rows[self.places]

    @property
    def replicated(self) -> bool:
        return not self.sample.design.linearised

    def sum(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts, dtype=float)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Repeat each cell's value for each of its rows."""
        return np.repeat(values, self.sizes)

    def regrouped(self, cell: np.ndarray) -> tuple["Cells", np.ndarray]:
        """Cut the same rows into other cells. Also return the position that each of their rows has in these cells."""
        codes, position = np.full((2, len(self.sample.rows)), -1)
        codes[self.places], position[self.places] = cell, np.arange(len(cell))
        cells = self.sample.cut(codes)
        return cells, position[cells.places]

    def variances(self, contributions: np.ndarray) -> np.ndarray:
        """Return the linearised variance of each cell's total."""
        design, variance = self.sample.design, self.sample.variance
        fixed = np.sum([runs.variances(contributions) for runs in self._runs], axis=0)
        if not isinstance(variance, Weighted):
            return fixed
        if through := self.sample.through_steps(self):
            for stage in design.varying[len(design.stages) :]:  # whose units are single rows, and have no centre
                fixed += self.sum(stage.factor[stage.strata.psu[self._rows]] * contributions**2)
            return through.variances(contributions, fixed)
        values, groups = np.zeros(len(self.sample.rows)), np.zeros(len(self.sample.rows), dtype=int)
        values[self.places], groups[self.places] = contributions, self.cell
        return variance.of_groups(values, groups)

    def in_replicates(self, weighted: Sequence[np.ndarray]) -> np.ndarray:
        """Return each replicate's totals of columns that are already weighted, as (columns, replicates, cells)."""
        replicates = self.sample.design.replicates
        found = replicates.totals_of(self._rows, self.cell, weighted) if replicates.columns else self._by_unit(weighted)
        sizes = np.array([self.sum(np.abs(column)) for column in weighted]).T[..., None]
        return np.where(np.abs(found) > 1e-12 * sizes, found, 0).transpose(1, 2, 0)  # rounding hides an empty cell

    def _by_unit(self, weighted: Sequence[np.ndarray]) -> np.ndarray:
        """Compute the replicates' totals from the PSUs' totals, which is possible when a PSU's rows share their
        factors.
        """
        replicates = self.sample.design.replicates
        units = _starts(self.cell, unit := replicates.unit[self._rows])
        sums, unit = np.stack([_sums(column, units) for column in weighted]), unit[units]
        ends = np.append(np.searchsorted(units, self.starts), len(units))
        found = np.empty((len(self.starts), len(sums), replicates.count))
        for own, start, end in zip(found, ends, ends[1:], strict=False):
            np.matmul(sums[:, start:end], replicates.changes[unit[start:end]], out=own)
        return found + np.add.reduceat(sums, ends[:-1], axis=1).T[..., None]

    def scaled(self, moves: np.ndarray) -> np.ndarray:
        """Turn each replicate's change in some estimates into deviations, whose squares add up to their variances."""
        return self.sample.design.replicates.without_rows().scaled(moves)

    def df(self, present: np.ndarray | None = None) -> np.ndarray:
        """The degrees of freedom of each cell, or of its rows in the mask `present`."""
        if present is None:
            return self._df
        if self.sample.design.replicates.published:
            return np.maximum(np.minimum(self._df, self.sum(present) - 1), 0)
        first = self._runs[0]
        own = first.df(present)
        return np.where(own == first.whole_df, self._df, np.minimum(own, self._df))

    @cached_property
    def _df(self) -> np.ndarray:
        design = self.sample.design
        if design.replicates.published:
            return np.array([design.df(rows) for rows in np.split(self._rows, self.starts[1:])], dtype=float)
        each = [(runs.sampled, runs.whole_df) for runs in self._runs]
        for strata in (stage.strata for stage in design.varying[len(each) :]):  # whose units are single rows
            unit = strata.psu[self._rows]
            classes = np.unique(self.cell * len(strata.sizes) + strata.stratum[unit]) // len(strata.sizes)
            each.append((self.sum(strata.share[unit]) > 0, self.sizes - np.bincount(classes)))
        found = np.maximum(each[-1][1], 1)  # as `stages_df` has it, for a census
        for sampled, df in reversed(each):
            found = np.where(sampled, df, found)
        everywhere = found == stages_df([stage.strata for stage in design.varying], self.sample.rows)
        return np.where(everywhere, self.sample.df, np.minimum(found, self.sample.df)).astype(float)

    @cached_property
    def _runs(self) -> list["_Runs"]:
        design = self.sample.design
        stages, whole = design.varying[: len(design.stages)], bool(design.weighting)
        return [_Runs(stage, stage.strata.psu[self._rows], self.cell, whole) for stage in stages]


class _Runs:
    """One stage's units within the strata within the cells."""

    def __init__(self, stage: Stage, unit: np.ndarray, cell: np.ndarray, whole: bool) -> None:
        """`whole` has the same meaning as in `Stage.on`."""
        strata = stage.strata
        self.units = _starts(cell, unit)  # among the rows
        unit, cell = unit[self.units], cell[self.units]
        self.strata, self.cells = _starts(cell, strata.stratum[unit]), _starts(cell)  # among those runs
        stratum, self.cell = strata.stratum[unit[self.strata]], cell[self.strata]
        self.cells_of_strata = _starts(self.cell)
        self.factor, self.total = stage.factor[unit], np.bincount(strata.stratum, stage.factor)[stratum]
        self.sizes, self.all_units = strata.sizes[stratum], len(strata.stratum)
        self.lone = np.flatnonzero(self.sizes == 1)
        present, lonely = np.bincount(self.cell), np.bincount(self.cell, strata.lonely[stratum])
        averaged = (strata.lonely_rule == "average") & (lonely < present)
        self.inflation = (
            strata.inflation() if whole else np.where(averaged, present / np.maximum(present - lonely, 1), 1)
        )
        self.sampled = np.bincount(cell, strata.share[unit]) > 0
        self.whole_df = np.bincount(cell) - present

    def variances(self, contributions: np.ndarray) -> np.ndarray:
        """Return each cell's sum of squares about the strata's centres.

        The square is expanded, so that the units outside a cell need not be stored.
        """
        by_unit = _sums(contributions, self.units)
        scaled, by_stratum = by_unit * self.factor, _sums(by_unit, self.strata)
        squares, centre = _sums(scaled * by_unit, self.cells), by_stratum / self.sizes
        if len(self.lone):
            centre[self.lone] = _sums(by_stratum, self.cells_of_strata)[self.cell[self.lone]] / self.all_units
        found = squares + _sums(centre * (centre * self.total - 2 * _sums(scaled, self.strata)), self.cells_of_strata)
        return np.where(found > _ROUNDING * squares, found, 0) * self.inflation

    def df(self, present: np.ndarray) -> np.ndarray:
        units = _sums(present * 1.0, self.units) > 0
        strata = _sums(units * 1.0, self.strata) > 0
        return _sums(units * 1.0, self.cells) - _sums(strata * 1.0, self.cells_of_strata)
