"""Test each fit's hypotheses, over its imputations, and those about all of an analysis's subgroups."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...findings import note
from ...models.estimates.estimate import Estimate
from ...models.estimates.influence import covariance_of
from ...models.estimates.wald import Hypothesis, tested
from ...results import TABLES, FitResult
from ..fit.summarise import table_of, with_findings


def with_tests(
    results: Sequence[FitResult], imputations: Sequence[Sequence[FitResult]], overall: Sequence[Sequence[Hypothesis]]
) -> list[FitResult]:
    """Add a table of tests to each of `results`, which are an analysis's subgroups.

    `overall` has each imputation's hypotheses across the subgroups. Their tests are stored with the first subgroup.
    """
    found, count = [], max(map(len, imputations), default=0)
    across = [
        [_across(one, [each[k % len(each)] for each in imputations]) for one in overall[k % len(overall)]]
        for k in range(count)
    ]
    for result, each in zip(results, imputations, strict=True):
        own = [one.hypotheses for one in each] if result.hypotheses else [[]]
        tests = [(result.subgroup, tested(one)) for one in _matched(own)]
        tests += [(None, tested(one)) for one in _matched(across)] if not found else []
        if tests:
            rows = pd.DataFrame([row | {"analysis": result.analysis, "subgroup": name} for name, (row, _) in tests])
            result = replace(result, tables=result.tables | {"tests": table_of(TABLES["tests"].columns, rows)})
            result = with_findings(result, [*result.findings, *(one for _, (_, doubts) in tests for one in doubts)])
        found.append(result)
    return found


def _matched(imputations: Sequence[Sequence[Hypothesis]]) -> list[list[Hypothesis]]:
    """Each of the first imputation's hypotheses, as every imputation has it."""
    by_term = [{one.term: one for one in own} for own in imputations]
    absent = note("test-differs-between-imputations")
    return [[own.get(term, Hypothesis(term, "", note=absent)) for own in by_term] for term in by_term[0]]


def _across(hypothesis: Hypothesis, subgroups: Sequence[FitResult]) -> Hypothesis:
    if not hypothesis.across:
        return hypothesis
    each: list[Estimate] = [one for own in subgroups for one in own.parts[0] if one.names == [hypothesis.entry]]
    each = [one for one in each if one.influence]
    if len(each) < 2:
        return replace(hypothesis, note=note("test-one-subgroup"))
    if len(each) - 1 > hypothesis.df:
        return replace(hypothesis, note=note("test-needs-df", df=hypothesis.df, count=len(each) - 1))
    differences, values = np.diff(np.eye(len(each)), axis=0), np.concatenate([one.value for one in each])
    covariance = differences @ covariance_of([one.influence for one in each if one.influence]) @ differences.T
    return replace(hypothesis, estimate=differences @ values, covariance=covariance)
