"""From the finished jobs to the results that are published."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...findings import method
from ...models.contrasts.evaluation import CONTRASTS, Answer, contrasts_of
from ...models.contrasts.published import Published
from ...models.contrasts.syntax import parse_contrast
from ...models.regression.checks.comparison import compared
from ...results import TABLES, FitResult, RowCounts, typed_table
from ...study import Study
from ...study.sections.presentation import Rules
from ..fit.stage import Attempt, by_fit
from ..fit.summarise import result_of, with_findings
from ..plan.book import BookJob
from .associations import with_associations
from .books import book_of
from .imputations import pool
from .suppression import with_rules
from .tests import with_tests
from .trends import with_trends
from .withholding import with_dependants, without_quotes


def combine(study: Study, attempts: Sequence[Attempt]) -> list[FitResult]:
    """A result for each analysis and subgroup, and after them the contrasts of each subgroup.

    An error in one imputation loses its whole fit, and any failure loses what spans several fits.
    """
    fits = by_fit(attempts)
    results = []
    for analysis in study.analyses:
        own = [each for (name, _), each in fits.items() if name == analysis.name and all(one.result for one in each)]
        imputations = [[one.result for one in each if one.result] for each in own]
        if books := [one.job for each in own for one in each if isinstance(one.job, BookJob)]:
            found = [book_of(books, imputations[0], study.report.suppress)]
            found = [without_quotes(found[0])] if study.report.suppress else found
        else:
            found = [pool(each, analysis) if len(each) > 1 else each[0] for each in imputations]
            if analysis.describe and isinstance(rules := study.report.suppress, Rules):
                found = [with_rules(result, rules) for result in found]
            found = [with_dependants(result, study.report.suppress) for result in found]
            found = with_tests(found, imputations, [one.job.hypotheses for one in own[0]] if own else [])
        if analysis.trend and not any(one.problems for one in attempts if one.job.analysis == analysis.name):
            found = with_trends(found, analysis, study.level)
        weight = [method("own-weight", analysis.weight)] if analysis.weight else []
        results += [with_findings(result, [*result.findings, *weight]) if weight else result for result in found]
    if any(attempt.problems for attempt in attempts):
        return results
    results = with_associations(study, _with_comparisons(results))
    if study.data.files or study.data.survey:  # those of `svybayes.fit` may yet be compared
        results = [replace(one, details={k: v for k, v in one.details.items() if k != "comparison"}) for one in results]
    asked = {name: parse_contrast(text) for name, text in study.contrasts.items()}
    answers = contrasts_of(asked, Published.all_of(results), study.level) if asked else {}
    return results + [_contrasts(dict(levels), own, study, results[0].rows.total) for levels, own in answers.items()]


def _with_comparisons(results: Sequence[FitResult]) -> list[FitResult]:
    sets: dict[tuple[str, str | None], dict[str, Any]] = {}
    for result in results:
        if own := result.details.get("comparison"):
            sets.setdefault((own["set"], result.subgroup), {})[result.analysis] = own
    rows = {(name, subgroup): row for (_, subgroup), models in sets.items() for name, row in compared(models).items()}
    found = []
    for result in results:
        if row := rows.get((result.analysis, result.subgroup)):
            row = row | {"analysis": result.analysis, "subgroup": result.subgroup}
            result = replace(
                result, tables=result.tables | {"comparison": typed_table(TABLES["comparison"].columns, row, 1)}
            )
        found.append(result)
    return found


def _contrasts(levels: dict[str, str], answers: Sequence[Answer], study: Study, rows: int) -> FitResult:
    """A subgroup's contrasts are published as one more analysis."""
    estimates, count = [one.estimate for one in answers], max(len(one.imputations) for one in answers)
    counts = RowCounts(rows, int(np.nan_to_num([one.n[0] for one in estimates]).max()), {})
    findings = [method("contrasts"), *(doubt for one in answers for doubt in one.warnings)]
    result = result_of(CONTRASTS, levels, estimates, study.level, counts, study.sampler.seed, findings)
    details = {"draws": "joint" if all(one.joint for one in answers) else "independent"}
    details |= {"contrasts": {one.names[0]: str(study.contrasts[one.names[0]]) for one in estimates}}
    details |= {"differences": {one.estimate.names[0]: [list(side) for side in one.sides] for one in answers}}
    parts = [[one.imputations[k % len(one.imputations)] for one in answers] for k in range(count)]
    return replace(result, details=details, parts=parts if count > 1 else result.parts)
