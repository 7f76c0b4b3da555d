"""Check an analysis against the data, pick its rows, and make one self-contained job for each subgroup."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...data.design.survey_design import SurveyDesign
from ...data.review.levels import level_doubts
from ...data.tables.origin import Origin
from ...errors import InputError, fit_place, listing
from ...findings import Finding, warning
from ...models.methods import METHODS
from ...models.methods.unfitted import Unfitted
from ...models.numerics.padding import shared_sizes
from ...models.problem import Inputs, Method, Overall, Problem
from ...reports.words.findings import say
from ...results import RowCounts, subgroup_name
from ...study import Analysis, Sampler, Study
from .book import book_job, is_tabulated
from .cells import lay_out
from .cycles import cycle_factors
from .doubts import calibrated_without_outcome, line_of_all_cycles, totals_of_the_sample, unequal_groups
from .exposures import shared_columns, without_constant_terms
from .inputs import FOLLOWED, RowsOf, problem_of
from .job import FitJob
from .rows import codes_as_numbers, domain_rows, select, subgroup_codes, subgroup_rows

MUCH_MISSING = 0.3
MOST_ITERATIONS = 4_000_000  # of one fit, over all chains, with warm-up
MOST_NUMBERS = 200_000_000  # draws of all parameters in all subgroups of an analysis
SMALL_SUBGROUP = 10  # rows for each parameter


@contextmanager
def _naming(analysis: Analysis) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{fit_place(analysis.name, None)}: {error}") from None


def columns_used(study: Study) -> list[str]:
    """The columns that a study's analyses name, as they spell them."""
    from ...data.sql.expressions import referenced_columns

    columns = []
    for analysis in study.analyses:
        with _naming(analysis):
            columns += [*_method(analysis).columns(analysis), *analysis.by, *analysis.breakdowns]
            columns += referenced_columns(analysis.domain, "domain") if analysis.domain else []
    return list(dict.fromkeys(columns))


def _method(analysis: Analysis) -> Method:
    method = METHODS[analysis.method]
    for key in sorted(set().union(*(other.keys for other in METHODS.values())) - method.keys):
        if analysis.sets(key):
            owners = " or ".join(name for name, other in METHODS.items() if key in other.keys)
            raise InputError(f"`{key}` has no effect with `method: {analysis.method}`. Remove it, or use {owners}.")
    return method


def prepare(
    frame: pd.DataFrame,
    design: SurveyDesign,
    study: Study,
    analysis: Analysis,
    *,
    allowed_modules: Sequence[str] = (),
    origin: Origin | None = None,
) -> list[FitJob]:
    """All checks of an analysis happen here, before any sampling."""
    origin = origin or Origin()
    with _naming(analysis):
        method = _method(analysis)
        data, by = select(frame, method.columns(analysis), "formula"), select(frame, analysis.by, "by")
        merged = codes_as_numbers(data, origin, study, analysis)
        kept, dropped = domain_rows(frame, design, analysis, by)
        codes = subgroup_codes(by, kept)
        in_cells = is_tabulated(analysis, int(codes.max()) + 1)
        subgroups = [({}, kept)] if in_cells else subgroup_rows(by, kept, codes)
        breakdowns = select(frame, analysis.breakdowns, "breakdowns")
    optional = set(method.may_be_missing(analysis))
    needed = dict(select(frame, shared_columns(study, analysis), "formula")) | dict(data)
    gaps = {name: found for name in needed if name not in optional and (found := needed[name].isna().to_numpy()).any()}
    warnings = level_doubts(
        {name: table.loc[:, name] for table in (data, by, breakdowns) for name in table.columns}, kept
    )
    warnings += [*merged, *calibrated_without_outcome(data, design, analysis)]
    warnings += unequal_groups(
        frame, design.weight, analysis, origin, [*data.columns, *by.columns, *breakdowns.columns], kept
    )
    of_tables = _table_doubts(analysis)
    warnings += of_tables
    if method.needs_weights and "weight" not in design.names and (design.weight == 1).all():
        warnings.append(warning("no-weight"))
    parts = [
        _complete_rows(subgroup, rows, gaps, dropped | {"in another subgroup": len(kept) - len(rows)}, design)
        for subgroup, rows in subgroups
    ]
    whole = np.concatenate([part.rows for part in parts])
    if not len(whole):
        reasons = listing(f"{reason} ({count:,})" for reason, count in parts[0].counts.dropped.items())
        raise InputError(
            f"analysis '{analysis.name}': no rows are left to analyse: {reasons}. "
            "Check the domain, and that the variables were collected on the same people."
        )

    rows_of = RowsOf(analysis, data, design, tuple(allowed_modules), method.weighted)
    if in_cells:
        with _naming(analysis):
            design.check(whole)
            layout = lay_out(frame, design, analysis, origin, whole, codes if len(whole) == len(kept) else None)
            job = book_job(rows_of, layout, method, study, parts[0].counts)
            warnings += _negative_weights(design.weight[whole], [job.problem])
        warnings += line_of_all_cycles(frame, analysis, origin, list(job.inputs.common))
        warnings += [*totals_of_the_sample(design, origin, job.problem), *job.warnings, *parts[0].warnings]
        return [replace(job, warnings=tuple(warnings))]

    overall = Overall({}, ())
    with _naming(analysis):
        design.check(whole)
        if method.overall:
            order = np.argsort(whole)
            subgroup = np.repeat(np.arange(len(parts)), [len(part.rows) for part in parts])[order]
            overall = method.overall(rows_of.inputs(whole[order]), subgroup)

    warnings += line_of_all_cycles(frame, analysis, origin, list(overall.common))
    factors = cycle_factors(frame, design, analysis, origin, kept, np.array([rows[0] for _, rows in subgroups]))
    inputs = [
        rows_of.inputs(part.rows, overall, factor) if len(part.rows) else None
        for part, factor in zip(parts, factors, strict=True)
    ]
    domain = data.iloc[whole] if analysis.by and analysis.formula else data
    for place, own in enumerate(inputs):
        if own:
            inputs[place], left_out = without_constant_terms(own, domain)
            parts[place].warnings.extend(left_out)
    try:
        problems = _problems(method, inputs, parts, analysis)
    except InputError as error:  # of which a fault in a table may be the cause
        raise InputError("\n  ".join([str(error), *map(say, of_tables)])) from None
    with _naming(analysis):
        warnings += _negative_weights(design.weight[whole], problems)
    warnings += totals_of_the_sample(design, origin, problems[0])
    some = next(own for own in inputs if own)
    shared, jobs = _subgroup_warnings(problems), []
    sizes = shared_sizes([problem.rows for problem in problems])
    small = [
        len(part.rows) < SMALL_SUBGROUP * len(problem.about.priors) or not problem.rows
        for part, problem in zip(parts, problems, strict=True)
    ]
    for part, own, problem, size, is_small in zip(parts, inputs, problems, sizes, small, strict=True):
        own = own or replace(some, frame=some.frame.iloc[:0], survey_weights=some.survey_weights[:0])
        jobs.append(
            FitJob(
                own,
                part.levels,
                problem.beside(max(sizes)),
                design.variance_method,
                study.sampler,
                study.level,
                part.counts,
                (*warnings, *problem.about.warnings, *part.warnings, *shared),
                size,
                hypotheses=() if jobs else overall.hypotheses,
                may_fail=is_small and not all(small),
                earlier=rows_of.earlier(part.rows) if len(jobs) < FOLLOWED else None,
            )
        )
    with _naming(analysis):
        _check_size(study.sampler, problems)
    return jobs


def _table_doubts(analysis: Analysis) -> list[Finding]:
    if not analysis.areas:
        return []
    from ...data.review.area_tables import table_doubts  # with the readers of files, which other fits do without

    return list(table_doubts(analysis))


class _Part(NamedTuple):
    """A subgroup's complete rows."""

    levels: dict[str, str]
    rows: np.ndarray
    counts: RowCounts
    warnings: list[Finding]


def _complete_rows(
    levels: dict[str, str], rows: np.ndarray, gaps: dict[str, np.ndarray], dropped: dict[str, int], design: SurveyDesign
) -> _Part:
    eligible = design.weight[rows].sum()
    for name, missing in gaps.items():
        dropped[f"{name} is missing"] = int(missing[rows].sum())
        rows = rows[~missing[rows]]
    counts = RowCounts(len(design.weight), len(rows), {reason: count for reason, count in dropped.items() if count})
    lost = 1 - design.weight[rows].sum() / eligible if len(rows) and eligible else 0.0
    return _Part(levels, rows, counts, [warning("much-missing", share=lost)] if lost > MUCH_MISSING else [])


def _problems(method: Method, inputs: list[Inputs | None], parts: list[_Part], analysis: Analysis) -> list[Problem]:
    """Each subgroup's problem.

    A subgroup that cannot be fitted gets null estimates, and it is an error only if none can be.
    """
    built = [problem_of(method, own) for own in inputs]
    fitted = [problem for problem in built if isinstance(problem, Problem)]
    if not fitted:
        why, part = next((why, part) for why, part in zip(built, parts, strict=True) if len(part.rows))
        assert isinstance(why, Finding)
        raise InputError(f"{fit_place(analysis.name, subgroup_name(part.levels))}: {say(why)}")
    if analysis.small_sample == "leverage" and not fitted[0].has_leverage:
        raise InputError(
            f"{fit_place(analysis.name, None)}: `small_sample: leverage` is for pseudo-posteriors without splines or "
            "group terms. Remove it."
        )
    fullest = max(fitted, key=lambda problem: len(problem.about.priors))
    return [Unfitted.like(fullest, own) if isinstance(own, Finding) else own for own in built]


def _negative_weights(weights: np.ndarray, problems: list[Problem]) -> list[Finding]:
    if not (count := int((weights < 0).sum())):
        return []
    if not any(problem.takes_negative_weights for problem in problems):
        raise InputError(
            f"{count:,} rows have a negative weight, which only `describe` and regressions without group terms or "
            "survival times can take. Calibrate by raking, or with `bounds` above 0."
        )
    return [warning("negative-weights", count=count)]


def _check_size(sampler: Sampler, problems: list[Problem]) -> None:
    iterations, draws = sampler.chains * (sampler.draws + (sampler.warmup or 0)), sampler.chains * sampler.draws
    numbers = draws * sum(max(len(problem.about.priors), len(problem.about.variables)) for problem in problems)
    if iterations > MOST_ITERATIONS or numbers > MOST_NUMBERS:
        raise InputError(
            f"the sampler would make {iterations:,} iterations a fit and keep {numbers:,} numbers; the limits are "
            f"{MOST_ITERATIONS:,} and {MOST_NUMBERS:,}. Lower `sampler.draws` or `sampler.chains`. A description "
            "needs no draws under `store_draws: false`."
        )


def _subgroup_warnings(problems: list[Problem]) -> list[Finding]:
    differ = len({tuple(problem.about.priors) for problem in problems if problem.rows}) > 1
    return [warning("subgroups-differ-in-levels")] if differ else []
