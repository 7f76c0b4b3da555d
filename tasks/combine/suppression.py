"""An office's own rules of suppression. They judge the numbers that are published, so they come after pooling."""

from dataclasses import replace

import pandas as pd

from ...findings import Finding, warning
from ...reports.words.findings import in_words
from ...results import FitResult
from ...study.presentation import Rules
from ..fit.summarise import with_findings


def with_rules(result: FitResult, rules: Rules) -> FitResult:
    """A description, flagged by `rules`. A reason why the sample cannot show an error stays under any rules."""
    findings = [one for one in result.findings if rules.nchs or one.code != "fails-standards"]
    if failed := _failed(result.estimates, rules):
        findings.append(warning("fails-rules", failed, reasons=list(failed.values())))
    reasons: dict[str, tuple[Finding, ...]] = {}
    for one in (one for one in findings if one.code in ("unreliable", "fails-standards", "fails-rules")):
        for name, own in zip(one.subject, one.values["reasons"], strict=True):
            reasons[name] = (*reasons.get(name, ()), *map(Finding.from_json, own))
    table = result.estimates.copy()
    words = in_words({"unreliable": [reasons.get(name, ()) for name in table["parameter"]]})["unreliable"]
    table["unreliable"] = table["unreliable"].where(table["mean"].isna(), pd.Series(words, table.index, "string"))
    return with_findings(replace(result, estimates=table), findings)


def _failed(table: pd.DataFrame, rules: Rules) -> dict[str, list[Finding]]:
    found: dict[str, list[Finding]] = {}
    for row in table.loc[table["mean"].notna()].to_dict("records"):
        why = []
        if rules.min_n is not None and row["n"] < rules.min_n:
            why.append(warning("few-respondents", limit=rules.min_n))
        if rules.max_rse is not None:
            # An estimate of zero has a standard error of zero, and only a census gives it an interval without width.
            if pd.isna(row["se"]) or (row["mean"] == 0 and row["upper"] > row["lower"]):
                why.append(warning("no-rse"))
            elif row["se"] > rules.max_rse * abs(row["mean"]):
                why.append(warning("large-rse", percent=100 * rules.max_rse))
        if why:
            found[row["parameter"]] = why
    return found
