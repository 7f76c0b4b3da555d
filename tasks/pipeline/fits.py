"""The steps of a run that need JAX: impute, plan the fits, run them, and combine their results."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count

import pandas as pd

from ...machine import DISK_FULL, cache_dir, only_ours
from ...reports.words.phrases import counted
from ...results import FitResult
from ...study import Study
from ..combine.stage import combine
from ..fit.cache import FitCache
from ..fit.stage import Attempt, fit_all
from ..impute.chains import Chains
from ..impute.stage import Analysed, Stages, analyse, impute_columns, trial_plan
from ..ingest.stage import Ingested
from ..plan.prepare import columns_used
from ..plan.stage import Plan, plan_fits
from ..publish.expectations import expected_columns, unexpected_rows
from .conductor import Conductor
from .settings import Settings


def columns_needed(study: Study) -> list[str]:
    imputing = impute_columns(study.impute) if study.impute else ()
    return list(dict.fromkeys([*columns_used(study), *imputing, *expected_columns(study.expect)]))


def make_plan(data: Ingested, settings: Settings, conductor: Conductor) -> Plan:
    """The plan for `svybayes check`, which fits nothing."""
    return trial_plan(data.frame, data.study, _planner(data, settings, conductor))


def analyse_data(data: Ingested, cache: FitCache, settings: Settings, force: bool, conductor: Conductor) -> Analysed:
    """Impute, plan, fit and combine. The time of all the fits is added to `conductor.seconds["fit"]`."""

    def fit(plan: Plan) -> list[Attempt]:
        begun = time.perf_counter()
        attempts = run_fits(plan, cache, settings, force, conductor)
        conductor.seconds["fit"] = conductor.seconds.get("fit", 0) + time.perf_counter() - begun
        return attempts

    start = partial(settings.runner.start, stoppable=bool(settings.operations.time_limit))
    stages = Stages(_planner(data, settings, conductor), fit, partial(results_of, conductor=conductor))
    return analyse(data.frame, data.study, stages, Chains(conductor, start, cache.folder, force), data)


def _planner(data: Ingested, settings: Settings, conductor: Conductor) -> Callable[[pd.DataFrame, Study, object], Plan]:
    """The function that plans the fits.

    A study that imputes is planned several times, and only the first announces its design.
    """
    list(unexpected_rows(data.frame, data.study.expect))  # a mistake in one should not wait for the fits
    turns = count()

    def prepare(frame: pd.DataFrame, study: Study, _: object) -> Plan:
        """The replicate weights are made here, within the time limit, even if only publishing needs them."""
        plan = plan_fits(frame, study, settings.allowed_modules, conductor.say)
        return plan._replace(design=plan.design.with_replicates())

    def planned(frame: pd.DataFrame, study: Study, after: object) -> Plan:
        plan = conductor.step("prepare", partial(prepare, frame, study), after)
        if not next(turns):
            _announce(plan, conductor)
        return plan

    return planned


def _announce(plan: Plan, conductor: Conductor) -> None:
    summary = plan.design.summary()
    layout = (
        [counted(summary["strata"], "stratum", "strata"), counted(summary["psus"], "PSU")] if summary["psus"] else []
    )
    layout.append(f"{counted(summary['df'], 'degree')} of freedom")
    conductor.say(f"Design: {', '.join(layout)}; {summary['variance']}")
    conductor.advance(0.1)


def run_fits(plan: Plan, cache: FitCache, settings: Settings, force: bool, conductor: Conductor) -> list[Attempt]:
    chains, limited, attempts = plan.jobs[0].sampler.chains, bool(settings.operations.time_limit), {}
    start = partial(settings.runner.start, threads_each=chains, modules=settings.allowed_modules, stoppable=limited)
    for place, attempt in fit_all(plan, conductor, start, cache, force):
        if isinstance(attempt.error, OSError) and attempt.error.errno in DISK_FULL:
            raise attempt.error  # which is no fault of the fit's, and may be mended by clearing old runs
        attempts[place] = attempt
        conductor.say(f"[{len(attempts)}/{len(plan.jobs)}] {attempt.describe()}")
        conductor.advance(0.1 + 0.8 * len(attempts) / len(plan.jobs))
    for folder in (cache.folder, cache_dir()):
        if folder.exists() and not only_ours(folder):
            conductor.say(f"Other users can write to {folder}, so what is cached there is not used. See chmod go-w.")
    return [attempts[place] for place in sorted(attempts)]


def results_of(study: Study, attempts: Sequence[Attempt], conductor: Conductor) -> list[FitResult]:
    """Combine the fits.

    Their results are passed as the step's inputs, so that Prefect shows that it depends on them.
    """
    return conductor.step("combine", lambda _: combine(study, attempts), [attempt.result for attempt in attempts])
