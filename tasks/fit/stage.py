"""The stages of a run that need JAX: plan the fits, and run those that the cache lacks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from ...data.design.survey_design import SurveyDesign
from ...errors import FitError
from ...machine import cache_dir, only_ours
from ...reports.words.phrases import counted
from ...results import FitResult
from ...store.fit_cache import FitCache
from ...study import Study
from ..combine.stage import across_fits
from ..ingest.stage import Ingested
from ..pipeline.conductor import Conductor
from ..pipeline.settings import Settings
from ..plan.prepare import FitJob, columns_used
from ..plan.stage import plan_fits, pooled
from ..publish.record import Attempt, job_title
from ..publish.review import expected_values
from .one_fit import fit_job
from .runners import Workers


@dataclass(frozen=True)
class Plan:
    """A study that has passed every check, ready to sample."""

    data: Ingested
    design: SurveyDesign
    jobs: list[FitJob]


def columns_needed(study: Study) -> list[str]:
    return list(dict.fromkeys([*columns_used(study), *study.expect.variables]))


def make_plan(data: Ingested, settings: Settings, conductor: Conductor) -> Plan:
    """Bad input raises InputError here, before any sampling."""
    expected_values(data.frame, data.study.expect)
    design, jobs = conductor.step("prepare", lambda: plan_fits(data.frame, data.study, settings.allowed_modules))
    summary = design.summary()
    layout = (
        [counted(summary["strata"], "stratum", "strata"), counted(summary["psus"], "PSU")] if summary["psus"] else []
    )
    layout.append(f"{counted(summary['df'], 'degree')} of freedom")
    conductor.say(f"Design: {', '.join(layout)}; {summary['variance']}")
    conductor.advance(0.1)
    return Plan(data, design, jobs)


def fit_all(plan: Plan, cache: FitCache, settings: Settings, force: bool, conductor: Conductor) -> list[Attempt]:
    jobs = plan.jobs
    cached = [None if force else cache.get(job.fingerprint) for job in jobs]
    pending = sum(result is None for result in cached)
    attempts: dict[int, Attempt] = {}

    def step(job: FitJob, known: FitResult | None, workers: Workers) -> tuple[str, Callable[[], FitResult]]:
        def fit() -> FitResult:
            result = known
            if result is None:
                result = workers.call(partial(fit_job, job))
                cache.put(job.fingerprint, result)  # at once, so that a kill loses no finished fit
            if not result.diagnostics.passed:
                raise _NotConverged(result)
            return result

        return f"fit {job_title(job)}", fit

    chains, limited = plan.data.study.sampler.chains, bool(settings.operations.time_limit)
    with settings.runner.start(pending, chains, modules=settings.allowed_modules, stoppable=limited) as workers:
        if pending:
            conductor.say(f"Fitting {pending} of {len(jobs)} {workers.description}")
        steps = [step(job, known, workers) for job, known in zip(jobs, cached, strict=True)]
        for position, ending in conductor.steps(steps, workers.width):
            ending = ending.result if isinstance(ending, _NotConverged) else ending
            attempt = attempts[position] = Attempt.of(jobs[position], ending, cached[position] is not None)
            conductor.say(f"[{len(attempts)}/{len(jobs)}] {attempt.describe()}")
            conductor.advance(0.1 + 0.8 * len(attempts) / len(jobs))
    for folder in (cache.folder, cache_dir()):
        if folder.exists() and not only_ours(folder):
            conductor.say(f"Other users can write to {folder}, so what is cached there is not used. See chmod go-w.")
    return [attempts[position] for position in range(len(jobs))]


def results_of(study: Study, attempts: Sequence[Attempt]) -> list[FitResult]:
    """What is published. An error in one imputation loses its whole fit, and any failure what spans several fits."""
    lost = {(attempt.job.analysis, attempt.job.subgroup) for attempt in attempts if attempt.error}
    whole = [attempt for attempt in attempts if (attempt.job.analysis, attempt.job.subgroup) not in lost]
    results = pooled([attempt.job for attempt in whole], [attempt.result for attempt in whole if attempt.result])
    return results if any(attempt.problems for attempt in attempts) else across_fits(study, results)


class _NotConverged(FitError):
    """Fails a fit's step, as Prefect should show it, while keeping the draws for the report's trace plots."""

    def __init__(self, result: FitResult) -> None:
        super().__init__(" ".join(result.diagnostics.problems))
        self.result = result
