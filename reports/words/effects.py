"""What the estimates of `effect`, `mediation` and `attributable` are called."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from ...findings import Finding

KINDS = ("potential-mean", "effect", "effect-ratio", "fraction")
_ROLES = {
    "natural_direct": "Natural direct effect",
    "natural_indirect": "Natural indirect effect",
    "total_effect": "Total effect",
    "share_mediated": "Share mediated",
}


def effect_name(
    facts: Mapping[str, Any], column_words: Callable[[str], str], level_words: Callable[[str, str], str]
) -> tuple[str, str]:
    """The heading and the line under which an effect's estimate is shown."""
    role, name = facts["role"], facts["variable"]
    column, untreated = column_words(name), level_words(name, facts["reference"])
    if role == "attributable":
        return "", f"{column}: attributable fraction, against {untreated}"
    treated, on_treated = level_words(name, facts["level"]), facts.get("estimand") == "att"
    whose = " of the treated" if on_treated else ""
    lines = _ROLES | {
        "if_untreated": f"Mean{whose} if set to {untreated}",
        "if_treated": f"Mean{whose} if set to {treated}",
        "effect": f"Average effect{' on the treated' if on_treated else ''}",
    }
    measure = {"effect": ", difference", "effect-ratio": ", ratio"}.get(facts["kind"], "")
    return f"{column}, {treated} against {untreated}", lines[role] + measure


def with_labels(finding: Finding, words: Callable[[str], str]) -> Finding:
    """A finding for the methods paragraph, with labels in place of the names of its columns."""
    if finding.code not in ("effect", "mediation", "trend"):
        return finding
    lists = {key: list(map(words, finding.values[key])) for key in ("propensity", "terms") if key in finding.values}
    return replace(finding, subject=tuple(map(words, finding.subject)), values={**finding.values, **lists})
