"""The job of a book: one description of many cells, which are computed together and get no draws until asked."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...data.design.cells import Sample
from ...data.design.variance import Linearised, Replicated
from ...errors import InputError, listing
from ...findings import Finding, warning
from ...models.areas.maps import outlines_by_name, simplified
from ...models.methods.describe.build import needs_whole_domain
from ...models.methods.unfitted import Unfitted
from ...models.problem import Inputs, Method, Overall
from ...reports.words.findings import say
from ...results import RowCounts
from ...study import Analysis, Study
from ...study.codes import respelt
from .cells import Layout, check_size, column_of_by
from .inputs import FOLLOWED, RowsOf, problem_of
from .job import FitJob
from .rows import MOST_SUBGROUPS

# Without stored draws, a description of more subgroups times statistics than this is quicker as a book.
_FEW_CELLS = 500


def is_tabulated(analysis: Analysis, subgroups: int) -> bool:
    """Whether an analysis is computed as a book, and not as a fit for each subgroup. The numbers are the same."""
    if not analysis.describe or analysis.adjust == "none":
        return False
    many = subgroups > 1 and subgroups * len(analysis.describe) > _FEW_CELLS
    return analysis.is_book or subgroups > MOST_SUBGROUPS or (many and not analysis.store_draws)


@dataclass(frozen=True, kw_only=True)
class BookJob(FitJob):
    """The job of a whole book.

    Its `inputs` and `problem` are those of the whole domain. It holds the design, so it is never sent to a worker.
    """

    rows_of: RowsOf = field(repr=False)
    layout: Layout = field(repr=False)
    sample: Sample = field(repr=False)
    method: Method = field(repr=False)
    about_book: dict[str, Any]  # JSON, for the manifest

    @property
    def variance(self) -> Linearised | Replicated:
        return self.sample.variance

    def offers(self) -> list[dict[str, str]]:
        return self.layout.levels

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr((super().fingerprint, self.layout.levels, self.about_book)).encode())
        for cut in self.layout.cuts:
            for array in (cut.cell, cut.before, cut.factors):
                digest.update(array.data)
        return digest.hexdigest()

    def _rows(self, number: int) -> np.ndarray:
        cut, cell = self.layout.places[number]
        order, ends = self._sorted[cut.column]
        return self.layout.rows[order[ends[cell] : ends[cell + 1]]]

    def inputs_of(self, number: int) -> Inputs:
        """The inputs of one cell, as if it were a subgroup of an ordinary analysis."""
        cut, cell = self.layout.places[number]
        analysis = self.inputs.analysis
        changes = {"by": list(self.layout.levels[number]), "breakdowns": [], "change": None, "map": None}
        rows_of = replace(self.rows_of, analysis=analysis.model_copy(update=changes))
        return rows_of.inputs(
            self._rows(number), Overall(self.inputs.levels, (), self.inputs.common), cut.factors[cell]
        )

    def followed(self) -> list[FitJob]:
        """Jobs for the first few cells, whose estimates the report follows through the weighting steps, if there are
        any.
        """
        names = self.layout.names[:FOLLOWED] if self.rows_of.design.weighting else []
        return [
            replace(self.of_cell(name), earlier=self.rows_of.earlier(self._rows(n))) for n, name in enumerate(names)
        ]

    @cached_property
    def _sorted(self) -> dict[str | None, tuple[np.ndarray, np.ndarray]]:
        """For each cut, the rows in the order of their cells, and where each cell's begin."""
        cuts = self.layout.cuts
        return {cut.column: (np.argsort(cut.cell, kind="stable"), np.cumsum(np.bincount(cut.cell + 1))) for cut in cuts}

    @cached_property
    def numbers(self) -> dict[str | None, int]:
        return {name: number for number, name in enumerate(self.layout.names)}

    def of_cell(self, name: str | None) -> FitJob:
        inputs = self.inputs_of(number := self.numbers[name])
        problem = problem_of(self.method, inputs)
        problem = Unfitted.like(self.problem, problem) if isinstance(problem, Finding) else problem
        elsewhere = {"in another subgroup": self.rows.analysed - len(inputs.frame)}
        rows = RowCounts(self.rows.total, len(inputs.frame), self.rows.dropped | elsewhere)
        levels, warnings = self.layout.levels[number], problem.about.warnings
        return FitJob(inputs, levels, problem, self.variance_method, self.sampler, self.level, rows, warnings)


def book_job(rows_of: RowsOf, layout: Layout, method: Method, study: Study, counts: RowCounts) -> BookJob:
    analysis, design = rows_of.analysis, rows_of.design
    assert method.overall
    inputs = rows_of.inputs(layout.rows, variance=needs_whole_domain(analysis))
    overall = method.overall(inputs, np.zeros(len(layout.rows), dtype=int))
    inputs = replace(inputs, levels=overall.levels, common=overall.common)
    if isinstance(problem := problem_of(method, inputs), Finding):
        raise InputError(say(problem))
    check_size(len(layout.levels), len(problem.outline()[0]))
    shapes, doubts = _shapes(analysis, layout)
    about = {"over": layout.over, "periods": layout.periods, **shapes}
    return BookJob(
        inputs,
        {},
        problem,
        design.variance_method,
        study.sampler,
        study.level,
        counts,
        (*problem.about.warnings, *layout.warnings, *doubts),
        rows_of=rows_of,
        layout=layout,
        sample=Sample(design, layout.rows),
        method=method,
        about_book=about,
    )


def _shapes(analysis: Analysis, layout: Layout) -> tuple[dict[str, Any], list[Finding]]:
    """The outlines of the map, under the names that the data give its areas."""
    if analysis.map is None:
        return {}, []
    column = column_of_by(analysis.map.by, analysis, "map.by")
    found = outlines_by_name(analysis.map.file, analysis.map.key or column, "map.file", "map.key")
    areas = list(dict.fromkeys(levels[column] for levels in layout.levels))
    shapes = dict(zip(respelt(found, areas), simplified(list(found.values())), strict=True))
    if len(lacking := [area for area in areas if area not in shapes]) == len(areas):
        raise InputError(
            f"map: no area of the map is a level of '{column}': the map has {listing(shapes, 3)}, and the data have "
            f"{listing(areas, 3)}. Name the property that holds the data's codes in `map.key`."
        )
    return {"map_by": column, "shapes": shapes}, [warning("areas-not-on-the-map", lacking)] if lacking else []
