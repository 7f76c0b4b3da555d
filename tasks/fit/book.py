"""Compute the cells of a book. The combine stage makes their table, since it may first have imputations to pool."""

from dataclasses import replace
from time import perf_counter

import numpy as np

from ...findings import method
from ...models.estimates.estimate import Drawing
from ...models.methods.describe.book import Breakdown, tabulate
from ...models.methods.describe.problem import Description
from ...models.problem import Adjustment, Inputs
from ...results import CURVE_COLUMNS, ESTIMATE_COLUMNS, Diagnostics, FitResult, typed_table
from ..plan.book import BookJob
from .moves import moves_of
from .summarise import with_findings


def fit_book(job: BookJob) -> FitResult:
    """A book's result for one imputation.

    Its `parts` are the cells and their changes, and its table of estimates is still empty.
    """
    started, sampler, whole = perf_counter(), job.sampler, job.problem
    assert isinstance(whole, Description)
    widen = job.inputs.analysis.small_sample != "none"

    def alone(number: int) -> tuple[Inputs, Adjustment]:
        inputs = job.inputs_of(number)
        assert inputs.variance is not None
        own = Adjustment(inputs.variance, widen and inputs.variance.df > 0, sampler.seed, level=job.level)
        return inputs, replace(own, sampler=sampler, own_seed=number)

    breakdowns = [Breakdown(job.sample.cut(cut.cell), cut.numbers, cut.before, cut.factors) for cut in job.layout.cuts]
    drawing = Drawing(sampler.chains, sampler.draws, sampler.seed, 0, widen)
    cells, changes, doubts = tabulate(whole, breakdowns, alone, drawing, job.level)
    no_draws = np.zeros((sampler.chains, sampler.draws, 0))
    result = FitResult(
        job.analysis,
        None,
        typed_table(ESTIMATE_COLUMNS, {}, 0),
        no_draws,
        no_draws,
        typed_table(CURVE_COLUMNS, {}, 0),
        Diagnostics("none", sampler.chains, sampler.draws, 0, np.nan, np.nan, np.nan, 0.0),
        job.rows,
        sampler.seed,
        "",
        variables=dict(whole.about.variables),
        seconds={"adjust": perf_counter() - started},
        details={"draws": "joint", **whole.details, **moves_of(job.followed())},
        parts=[[cells, changes]],
    )
    described = method("described", variance=job.variance_method, df=job.sample.df if widen else None, leverage=False)
    changed = [method("changes", job.layout.over)] if job.layout.over else []
    return with_findings(result, [*whole.about.methods, described, *changed, *job.warnings, *doubts])
