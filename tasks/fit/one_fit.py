"""The fit stage: sample one job, then adjust and summarise it."""

from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cache
from time import perf_counter
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from threadpoolctl import ThreadpoolController

from ...errors import FitError, fit_place
from ...findings import note
from ...machine import cache_dir
from ...models.methods.unfitted import Unfitted
from ...models.numerics.compilation import keep_compiled_code
from ...models.problem import Adjustment, Chains, Posterior
from ...results import FitResult
from ..plan.book import BookJob
from ..plan.job import FitJob
from .book import fit_book
from .moves import moves_of
from .summarise import summarise


def one_blas_thread() -> AbstractContextManager[object]:
    """BLAS's idle threads spin on the cores that the chains need, and the matrices here are small or thin."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def sample(job: FitJob) -> Chains[Any] | None:
    keep_compiled_code(cache_dir())
    return job.problem.sample(job.sampler.model_copy(update={"seed": job.own_seed}), job.padded_rows)


def adjust(job: FitJob, chains: Chains[Any] | None) -> Posterior:
    analysis = job.inputs.analysis
    adjustment = Adjustment(
        job.variance,
        widen=analysis.small_sample != "none" and job.variance.df > 0,
        seed=job.sampler.seed,
        leverage=job.by_leverage if job.problem.has_leverage else None,
        level=job.level,
        applied=analysis.adjust != "none",
        own_seed=job.own_seed,
        paper=analysis.adjust == "algorithm-1",
        sampler=job.sampler,
    )
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # `summarise` deals with what is not finite
        return job.problem.posterior(chains, adjustment)


def fit_job(job: FitJob) -> FitResult:
    """The same job gives the same draws in any process. A fit that fails its diagnostics is returned, marked so."""
    if isinstance(job, BookJob):
        with one_blas_thread():
            return fit_book(job)
    try:
        result = _fit(job)
        problems = result.diagnostics.problems
    except FitError as error:
        if not job.may_fail:
            raise
        result, problems = None, (str(error).removeprefix(f"{fit_place(job.analysis, job.subgroup)}: "),)
    if result and not (problems and job.may_fail):
        return result
    unfitted = Unfitted.like(job.problem, note("failed-on-few-rows", rows=job.rows.analysed, message=problems[0]))
    return _fit(replace(job, problem=unfitted, warnings=(*unfitted.about.warnings, *job.warnings)))


def _fit(job: FitJob) -> FitResult:
    started = perf_counter()
    try:
        with one_blas_thread():
            chains = sample(job)
            sampled = perf_counter()
            posterior = adjust(job, chains)
            posterior = replace(posterior, details={**posterior.details, **moves_of([job], chains)})
    except (FitError, LinAlgError) as error:
        where = fit_place(job.analysis, job.subgroup)
        degenerate = f"the draws are degenerate ({error}). Tighten the priors, or simplify the model."
        raise FitError(f"{where}: {error if isinstance(error, FitError) else degenerate}") from None
    adjusted = perf_counter()
    result = summarise(job, chains, posterior)
    seconds = {"sample": sampled - started, "adjust": adjusted - sampled, "summarise": perf_counter() - adjusted}
    return replace(result, seconds=seconds)
