"""Run a plan's jobs, or take their results from the cache. A study's run and `svybayes.fit` both come through here."""

import hashlib
from collections.abc import Callable, Generator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Self

from ...data.design.variance import Replicated
from ...errors import FitError, InputError, fit_place
from ...models.methods import METHODS
from ...models.numerics.threads import on_threads
from ...reports.words.phrases import fit_title
from ...results import FitResult
from ..pipeline.conductor import Conductor
from ..plan.book import BookJob
from ..plan.job import FitJob
from ..plan.stage import Plan
from .cache import FitCache
from .one_fit import fit_job, one_blas_thread
from .runners import Workers

_MOST_BYTES_SENT = 100_000_000


@dataclass(frozen=True)
class Attempt:
    """How one job ended: with a result, good or not, or with an error."""

    job: FitJob
    result: FitResult | None
    error: Exception | None
    cached: bool

    @classmethod
    def of(cls, job: FitJob, ending: FitResult | Exception, cached: bool) -> Self:
        return cls(job, None, ending, cached) if isinstance(ending, Exception) else cls(job, ending, None, cached)

    @property
    def problems(self) -> tuple[str, ...]:
        if self.result:
            return self.result.diagnostics.problems
        # Wherever a problem is shown, its fit is named beside it.
        named = f"{fit_place(self.job.analysis, self.job.subgroup)}: "
        return (
            str(self.error).removeprefix(named) if self.explained else f"{type(self.error).__name__}: {self.error}",
        )

    @property
    def explained(self) -> bool:
        return isinstance(self.error, FitError | InputError | OSError)

    def describe(self) -> str:
        title = job_title(self.job)
        if self.problems or not self.result:
            return f"{title}: failed"
        if self.cached:
            return f"{title}: unchanged, taken from the cache"
        checks = self.result.diagnostics
        mixing = f", R-hat {checks.max_rhat:.3f}, ESS {checks.min_ess_bulk:,.0f}" if checks.max_rhat > 0 else ""
        return f"{title}: {self.job.rows.analysed:,} rows, {sum(self.result.seconds.values()):.1f} s{mixing}"


def by_fit(attempts: Sequence[Attempt]) -> dict[tuple[str, str | None], list[Attempt]]:
    """The attempts of each analysis and subgroup, of which there is one for each imputation."""
    found: dict[tuple[str, str | None], list[Attempt]] = {}
    for attempt in attempts:
        found.setdefault((attempt.job.analysis, attempt.job.subgroup), []).append(attempt)
    return found


def job_title(job: FitJob) -> str:
    return fit_title(job.analysis, job.subgroup) + (
        " (imputation {} of {})".format(*job.imputation) if job.imputation else ""
    )


def fit_all(
    plan: Plan,
    conductor: Conductor,
    start: Callable[[int], AbstractContextManager[Workers]],
    cache: FitCache | None = None,
    force: bool = False,
) -> Generator[tuple[int, Attempt], None, None]:
    """Yield each job's position in the plan and its `Attempt`, as soon as it ends.

    `start(n)` gives the workers for n tasks.
    """
    batches = _batches(plan.jobs)
    tasks = [[plan.jobs[place] for place in places] for places in batches]
    known = [cache.get(_fingerprint(jobs)) if cache and not force else None for jobs in tasks]

    def fit(number: int, workers: Workers, _: Plan) -> list[FitResult]:
        if (results := known[number]) is None:
            work = partial(fit_together, tasks[number])
            results = work() if _stays_here(tasks[number]) else workers.call(work)
            if cache:  # at once, so that a kill loses no finished fit
                cache.put(_fingerprint(tasks[number]), results)
        if not all(result.diagnostics.passed for result in results):
            raise _NotConverged(results)
        return results

    sent = [jobs for jobs, results in zip(tasks, known, strict=True) if results is None and not _stays_here(jobs)]
    with start(len(sent)) as workers:
        if pending := sum(len(jobs) for jobs, results in zip(tasks, known, strict=True) if results is None):
            conductor.say(f"Fitting {pending} of {len(plan.jobs)} {workers.description}")
        titles = [job_title(jobs[0]) if len(jobs) == 1 else jobs[0].analysis for jobs in tasks]
        steps = [(f"fit {title}", partial(fit, number, workers)) for number, title in enumerate(titles)]
        for number, ending in conductor.steps(steps, workers.width, plan):
            ending = ending.results if isinstance(ending, _NotConverged) else ending
            for k, place in enumerate(batches[number]):
                own = ending if isinstance(ending, Exception) else ending[k]
                yield place, Attempt.of(plan.jobs[place], own, known[number] is not None)


def _stays_here(jobs: Sequence[FitJob]) -> bool:
    """Sending a book, or a description with very many replicate weights, would take longer than computing it."""
    if isinstance(jobs[0], BookJob):
        return True
    size = sum(job.variance.changes.nbytes for job in jobs if isinstance(job.variance, Replicated))
    return size > _MOST_BYTES_SENT and not METHODS[jobs[0].inputs.analysis.method].sampled


def fit_together(jobs: Sequence[FitJob]) -> list[FitResult]:
    if len(jobs) == 1:
        return [fit_job(jobs[0])]
    with one_blas_thread():
        return on_threads(lambda number: fit_job(jobs[number]), len(jobs))


def _batches(jobs: Sequence[FitJob]) -> list[list[int]]:
    """The positions of each task's jobs.

    Each fit that samples is a task of its own, and all subgroups of a description are one task.
    """

    def task(place: int) -> str | int:
        analysis = jobs[place].inputs.analysis
        return place if METHODS[analysis.method].sampled else analysis.name

    return [list(places) for _, places in groupby(range(len(jobs)), task)]


def _fingerprint(jobs: Sequence[FitJob]) -> str:
    return hashlib.sha256("".join(job.fingerprint for job in jobs).encode()).hexdigest()


class _NotConverged(FitError):
    """Fails a fit's step, as Prefect should show it, while keeping the draws for the report's trace plots."""

    def __init__(self, results: list[FitResult]) -> None:
        super().__init__(" ".join(text for result in results for text in result.diagnostics.problems))
        self.results = results
