"""An office's own rules of suppression. They judge the numbers that are published, so they come after pooling."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...findings import Finding, warning
from ...models.estimates.proportions import reasons_of
from ...reports.words.findings import in_words
from ...results import FitResult
from ...study.sections.presentation import Rules
from ..fit.summarise import with_findings


def with_rules(result: FitResult, rules: Rules) -> FitResult:
    """Flag a description's estimates by `rules`.

    An estimate whose error the sample cannot show stays flagged under any rules.
    """
    findings = [one for one in result.findings if rules.nchs or one.code != "fails-standards"]
    each = zip(result.estimates["parameter"], failed_rules(result.estimates, rules), strict=True)
    if failed := {name: why for name, why in each if why}:
        findings.append(warning("fails-rules", failed, reasons=list(failed.values())))
    reasons: dict[str, tuple[Finding, ...]] = {}
    for one in (one for one in findings if one.code in ("unreliable", "fails-standards", "fails-rules")):
        for name, own in zip(one.subject, one.values["reasons"], strict=True):
            reasons[name] = (*reasons.get(name, ()), *map(Finding.from_json, own))
    table = result.estimates.copy()
    words = in_words({"unreliable": [reasons.get(name, ()) for name in table["parameter"]]})["unreliable"]
    table["unreliable"] = table["unreliable"].where(table["mean"].isna(), pd.Series(words, table.index, "string"))
    return with_findings(replace(result, estimates=table), findings)


def failed_rules(table: pd.DataFrame, rules: Rules) -> list[tuple[Finding, ...]]:
    """The rules that each row of a table of estimates fails."""
    mean, se, lower, upper, n = (
        table[name].to_numpy(dtype=float, na_value=np.nan) for name in ("mean", "se", "lower", "upper", "n")
    )
    failed = {warning("few-respondents", limit=rules.min_n): n < (rules.min_n or 0)}
    if rules.max_rse is not None:
        # An estimate of zero has a standard error of zero, and only a census gives it an interval without width.
        failed[warning("no-rse")] = unknown = np.isnan(se) | ((mean == 0) & (upper > lower))
        failed[warning("large-rse", percent=100 * rules.max_rse)] = ~unknown & (se > rules.max_rse * np.abs(mean))
    return reasons_of({why: found & ~np.isnan(mean) for why, found in failed.items()})
