"""The plan stage: from a study's table to its design and its jobs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...data.design.survey_design import SurveyDesign
from ...data.imputations.signs import doubts_by_name, doubts_by_rows
from ...data.imputations.versions import stacked_rows, versions
from ...data.tables.origin import Origin
from ...data.tables.table import series
from ...data.weighting.columns import step_text
from ...errors import InputError
from ...findings import Finding, once, warning
from ...reports.words.findings import say
from ...study import Analysis, Study
from ..design.own_weight import design_with_weight
from ..design.stage import build_design
from .across_fits import check_across
from .exposures import with_cut_points
from .prepare import FitJob, prepare


class Plan(NamedTuple):
    """A study that has passed every check, ready to sample."""

    design: SurveyDesign  # of the first imputation, if there are several
    jobs: list[FitJob]  # a fit's imputations are adjacent


def plan_fits(
    frame: pd.DataFrame, study: Study, allowed_modules: Sequence[str], progress: Callable[[str], None] = lambda _: None
) -> Plan:
    """Bad input raises InputError here, before any sampling."""
    frames = versions(frame, study.data.imputations)
    fits: dict[tuple[str, str | None], list[FitJob]] = {}
    designs: list[SurveyDesign] = []
    finished: dict[str, tuple[Analysis | None, list[Finding]]] = {}  # by the first imputation, for them all
    for number, one in enumerate(frames, 1):
        try:
            design = designs[0] if designs and _same_design(study) else build_design(one, study.design, progress)
            jobs = _jobs(one, design, study, allowed_modules, Origin.of(frame), finished)
        except InputError as error:
            raise InputError(f"imputation {number}: {error}") if number > 1 else error from None
        designs = designs or [design]
        for job in jobs:
            fits.setdefault((job.analysis, job.subgroup), []).append(job)
    jobs, warnings = _poolable_jobs(fits, len(frames), study)
    check_across(study, jobs)
    warnings += once(doubt for _, doubts in finished.values() for doubt in doubts)
    warnings += _undeclared_imputations(frame, study, jobs)
    return Plan(replace(designs[0], warnings=(*designs[0].warnings, *warnings)), jobs)


def design_rows(frame: pd.DataFrame, study: Study) -> np.ndarray:
    """The positions of the rows that the design of `plan_fits` is for."""
    column = study.data.imputations and study.data.imputations.column
    return stacked_rows(frame, column)[0] if column else np.arange(len(frame))


def _same_design(study: Study) -> bool:
    """Whether the imputations are sure to share their design."""
    variables = study.data.imputations.variables if study.data.imputations else {}
    steps = map(step_text, study.design.placed_steps().values())
    written = repr([study.design.model_dump(exclude_defaults=True), *steps]).casefold()
    return bool(variables) and not any(name.casefold() in written for name in variables)


def _jobs(
    frame: pd.DataFrame,
    design: SurveyDesign,
    study: Study,
    allowed_modules: Sequence[str],
    origin: Origin,
    finished: dict[str, tuple[Analysis | None, list[Finding]]],
) -> list[FitJob]:
    designs: dict[str | None, tuple[SurveyDesign, tuple[Finding, ...]]] = {None: (design, ())}
    jobs = []
    for analysis in study.analyses:
        if analysis.weight not in designs:
            designs[analysis.weight] = design_with_weight(frame, study.design, design, analysis)
        own, warnings = designs[analysis.weight]
        if analysis.name not in finished:
            finished[analysis.name] = with_cut_points(frame, own, study, analysis)
        if (analysis := finished[analysis.name][0]) is None:
            continue
        made = prepare(frame, own, study, analysis, allowed_modules=allowed_modules, origin=origin)
        if analysis.domain:
            from ...data.sql.doubts import expression_doubts  # DuckDB is not imported for a fit that needs none

            warnings = (*warnings, *expression_doubts(frame, analysis.domain, "domain"))
        jobs += [replace(job, warnings=(*job.warnings, *warnings)) for job in made] if warnings else made
    return jobs


def _poolable_jobs(
    fits: dict[tuple[str, str | None], list[FitJob]], count: int, study: Study
) -> tuple[list[FitJob], list[Finding]]:
    """Keep the jobs that can be pooled.

    A fit that uses no imputed value is made only once, and one that lacks an imputation is dropped with a warning.
    """
    jobs, warnings = [], []
    for analysis in study.analyses:
        own = {subgroup: found for (name, subgroup), found in fits.items() if name == analysis.name}
        lacking = [subgroup for subgroup, found in own.items() if len(found) < count]
        if lacking:
            warnings.append(warning("subgroup-not-in-every-imputation", lacking, analysis=analysis.name))
            if len(lacking) == len(own):
                raise InputError(say(warnings[-1]))
        for found in (found for found in own.values() if len(found) == count):
            if count == 1 or len({job.fingerprint for job in found}) == 1:
                jobs.append(found[0])
            else:
                jobs += [replace(job, imputation=(number, count)) for number, job in enumerate(found, 1)]
    return jobs, warnings


def _undeclared_imputations(frame: pd.DataFrame, study: Study, jobs: Sequence[FitJob]) -> list[Finding]:
    """Warnings that the data may hold imputations which the study does not declare.

    The columns' names are checked here only for a table from Python, since the ingest stage has checked those of files.
    """
    imputations, doubts = study.data.imputations, []
    stacked = bool(imputations and imputations.column)
    if not study.data.files:
        used = {str(name) for job in jobs for name in job.inputs.frame.columns}
        names = [name for name in frame.columns if isinstance(name, str)]
        doubts = doubts_by_name(names, used, None if stacked else lambda name: series(frame, name))
    # Repeated measures, which a model with group terms expects, look the same.
    plain = [job for job in jobs if not job.problem.has_groups]
    if doubts or stacked or not plain:
        return doubts
    job = max(plain, key=lambda job: job.rows.analysed)
    return doubts_by_rows(job.inputs.frame, job.inputs.survey_weights, lambda: job.variance.unit)
