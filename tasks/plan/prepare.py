"""Check an analysis against the data, pick its rows, and make one self-contained job for each subgroup."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...data.design.survey_design import SurveyDesign
from ...data.design.variance import Linearised, Replicated
from ...data.levels import level_doubts
from ...errors import InputError, fit_place, listing
from ...findings import warning
from ...models.methods import METHODS
from ...models.methods.unfitted import Unfitted
from ...models.numerics.padding import shared_sizes
from ...models.problem import Inputs, Method, Overall, Problem
from ...models.regression.problem import Regression
from ...reports.words.findings import say
from ...results import RowCounts
from ...study import Analysis, Sampler, Study
from .job import FitJob, source_digest
from .rows import domain_rows, select, subgroup_rows

__all__ = ["FitJob", "by_leverage", "columns_used", "has_leverage", "prepare", "source_digest"]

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
            columns += [*_method(analysis).columns(analysis), *analysis.by]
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
    frame: pd.DataFrame, design: SurveyDesign, study: Study, analysis: Analysis, *, allowed_modules: Sequence[str] = ()
) -> list[FitJob]:
    """All checks of an analysis happen here, before any sampling."""
    with _naming(analysis):
        method = _method(analysis)
        data, by = (
            select(frame, names, key) for names, key in [(method.columns(analysis), "formula"), (analysis.by, "by")]
        )
        kept, dropped = domain_rows(frame, design, analysis, by)
        subgroups = subgroup_rows(by, kept)
    optional = set(method.may_be_missing(analysis))
    gaps = {
        name: found for name in data.columns if name not in optional and (found := data[name].isna().to_numpy()).any()
    }
    warnings = level_doubts({name: table.loc[:, name] for table in (data, by) for name in table.columns}, kept)
    if method.needs_weights and "weight" not in design.names and (design.weight == 1).all():
        warnings.append(warning("no-weight"))
    parts = [
        _complete(subgroup, rows, gaps, dropped | {"in another subgroup": len(kept) - len(rows)}, design)
        for subgroup, rows in subgroups
    ]
    whole = np.concatenate([part.rows for part in parts])
    if not len(whole):
        reasons = listing(f"{reason} ({count:,})" for reason, count in parts[0].counts.dropped.items())
        raise InputError(
            f"analysis '{analysis.name}': no rows are left to analyse: {reasons}. "
            "Check the domain, and that the variables were collected on the same people."
        )

    def inputs_of(rows: np.ndarray, levels: Mapping[str, list[str]]) -> Inputs:
        strata = design.strata.stratum[design.strata.psu[rows]] if "strata" in design.names else None
        every = len(rows) == len(data) and (np.diff(rows) == 1).all()
        chosen = data if every else data.iloc[rows].reset_index(drop=True)
        return Inputs(
            analysis, chosen, design.weight[rows], tuple(allowed_modules), design.variance(rows), strata, levels
        )

    overall = Overall({}, {})
    with _naming(analysis):
        design.check(whole)
        warnings += _negative_weights(design.weight[whole], method, analysis)
        if method.overall:
            order = np.argsort(whole)
            subgroup = np.repeat(np.arange(len(parts)), [len(part.rows) for part in parts])[order]
            overall = method.overall(inputs_of(whole[order], {}), subgroup)

    inputs = [inputs_of(part.rows, overall.levels) if len(part.rows) else None for part in parts]
    problems = _problems(method, inputs, parts, analysis)
    some = next(own for own in inputs if own)
    shared, jobs = _subgroup_warnings(problems), []
    sizes = shared_sizes([problem.rows for problem in problems])
    small = [
        len(part.rows) < SMALL_SUBGROUP * len(problem.about.priors) or not problem.rows
        for part, problem in zip(parts, problems, strict=True)
    ]
    for part, own, problem, size, is_small in zip(parts, inputs, problems, sizes, small, strict=True):
        own = own or replace(some, frame=some.frame.iloc[:0], survey_weights=some.survey_weights[:0])
        assert isinstance(own.variance, Linearised | Replicated)
        jobs.append(
            FitJob(
                own,
                part.subgroup,
                replace(problem, widest=max(sizes)) if isinstance(problem, Regression) else problem,
                own.variance,
                design.variance_method,
                study.sampler,
                study.level,
                part.counts,
                (*warnings, *map(say, problem.about.warnings), *part.warnings, *shared),
                size,
                tables={} if jobs else overall.tables,
                fallback=Unfitted.like(problem, "") if is_small and not all(small) else None,
            )
        )
    with _naming(analysis):
        _check_size(study.sampler, problems)
    return jobs


class _Part(NamedTuple):
    """A subgroup's complete rows."""

    subgroup: str | None
    rows: np.ndarray
    counts: RowCounts
    warnings: list[str]


def _complete(
    subgroup: str | None, rows: np.ndarray, gaps: dict[str, np.ndarray], dropped: dict[str, int], design: SurveyDesign
) -> _Part:
    eligible = design.weight[rows].sum()
    for name, missing in gaps.items():
        dropped[f"{name} is missing"] = int(missing[rows].sum())
        rows = rows[~missing[rows]]
    counts = RowCounts(len(design.weight), len(rows), {reason: count for reason, count in dropped.items() if count})
    lost = 1 - design.weight[rows].sum() / eligible if len(rows) and eligible else 0.0
    warning = (
        f"Rows with missing values hold {lost:.0%} of the domain's weight, and the estimates describe the "
        "rest. If the question was put to only some people, say who in `domain`, and check the weight."
    )
    return _Part(subgroup, rows, counts, [warning] * bool(lost > MUCH_MISSING))


def _problems(method: Method, inputs: list[Inputs | None], parts: list[_Part], analysis: Analysis) -> list[Problem]:
    """A fault is the analysis's, and an error, only if every subgroup has one."""
    built: list[Problem | InputError] = []
    for own in inputs:
        try:
            if own is None or not own.survey_weights.sum() > 0:
                raise InputError("its weights are negative on the whole." if own else "none of its rows is complete.")
            built.append(method.build(own))
        except InputError as error:
            built.append(error)
    fitted = [problem for problem in built if not isinstance(problem, InputError)]
    if not fitted:
        first = next(number for number, own in enumerate(inputs) if own)
        raise InputError(f"{fit_place(analysis.name, parts[first].subgroup)}: {built[first]}")
    if analysis.small_sample == "leverage" and not has_leverage(analysis, fitted[0]):
        raise InputError(
            f"{fit_place(analysis.name, None)}: `small_sample: leverage` is for pseudo-posteriors without splines or "
            "group terms. Remove it."
        )
    fullest = max(fitted, key=lambda problem: len(problem.about.priors))
    return [Unfitted.like(fullest, str(own)) if isinstance(own, InputError) else own for own in built]


def _negative_weights(weights: np.ndarray, method: Method, analysis: Analysis) -> list[str]:
    if not (count := int((weights < 0).sum())):
        return []
    if not method.negative_weights or "|" in analysis.formula or analysis.family == "cox":
        raise InputError(
            f"{count:,} rows have a negative weight, which only `describe` and regressions without group terms or "
            "survival times can take. Calibrate by raking, or with `bounds` above 0."
        )
    return [
        f"{count:,} rows have a negative weight, as linear calibration can give, and it is used as it is. If it is a "
        "code for 'no weight', list it under `data.missing`; to avoid it, calibrate by raking or with `bounds`."
    ]


def _check_size(sampler: Sampler, problems: list[Problem]) -> None:
    iterations, draws = sampler.chains * (sampler.draws + (sampler.warmup or 0)), sampler.chains * sampler.draws
    numbers = draws * sum(max(len(problem.about.priors), len(problem.about.variables)) for problem in problems)
    if iterations > MOST_ITERATIONS or numbers > MOST_NUMBERS:
        raise InputError(
            f"the sampler would make {iterations:,} iterations a fit and keep {numbers:,} numbers; the limits are "
            f"{MOST_ITERATIONS:,} and {MOST_NUMBERS:,}. Lower `sampler.draws` or `sampler.chains`."
        )


def has_leverage(analysis: Analysis, problem: Problem) -> bool:
    shrunk = isinstance(problem, Regression) and bool(problem.terms) and not getattr(problem, "integrated", False)
    return analysis.method in ("pseudo-posterior", "unweighted") and not shrunk


def by_leverage(analysis: Analysis, problem: Problem) -> bool:
    """Whether the draws are widened for the leverage of PSUs."""
    automatic = analysis.small_sample == "auto" and analysis.adjust != "algorithm-1"
    return (automatic or analysis.small_sample == "leverage") and has_leverage(analysis, problem)


def _subgroup_warnings(problems: list[Problem]) -> list[str]:
    differ = len({tuple(problem.about.priors) for problem in problems if not isinstance(problem, Unfitted)}) > 1
    return [
        "Some subgroups lack a level that others have. Where it is the first level, the coefficients have "
        "another base there and cannot be compared across subgroups."
    ] * differ
