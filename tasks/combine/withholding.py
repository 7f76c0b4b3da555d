"""What else has to go when an estimate is withheld: the estimates made of it, and the findings that quote it.

Flags are set here, before contrasts inherit them. `Report.withholds` then keeps a flagged estimate from readers.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ...findings import Finding, warning
from ...reports.words.findings import say
from ...reports.words.phrases import known
from ...results import FitResult
from ...study.sections.presentation import Rules
from ..fit.summarise import with_findings
from .suppression import failed_rules

# The findings that quote an estimate or tell that it is zero, and what replaces each; None if nothing does.
_QUOTING = {
    "no-events": "events-withheld",
    "only-events": "events-withheld",
    "own-centre": "misfit-withheld",
    "own-mean-differs": "misfit-withheld",
    "prior-conflict": "conflict-withheld",
    "far-from-solution": "conflict-withheld",
    "beyond-error-rates": "error-rates-withheld",
    "area-without-events": None,
    "area-of-only-events": None,
}
_OF_ALL_AREAS = {"areas-far-from-direct": "misfit-withheld", "areas-together": None}


def with_dependants(result: FitResult, suppress: bool | Rules) -> FitResult:
    table = result.estimates
    direct = (table["kind"] == "direct").to_numpy(dtype=bool)
    if isinstance(suppress, Rules) and direct.any():  # an area's direct estimate is a description of its rows
        each = zip(table["parameter"][direct], failed_rules(table.loc[direct], suppress), strict=True)
        table = _flagged(table, {name: "; ".join(map(say, why)) for name, why in each if why})
    flagged = (table["unreliable"].notna() & table["mean"].notna()).to_numpy(dtype=bool)
    if not flagged.any():
        return result
    names = set(table["parameter"][flagged])
    table = _flagged(table, dict.fromkeys(_comparisons(result, names), say(warning("compares-unreliable"))))
    if not suppress:
        return replace(result, estimates=table)
    table = _flagged(table, dict.fromkeys(_coefficients(result, names), say(warning("gives-withheld-away"))))
    return without_quotes(replace(result, estimates=table), _OF_ALL_AREAS if flagged[direct].all() else {})


def without_quotes(result: FitResult, more: Mapping[str, str | None] | None = None) -> FitResult:
    findings = (_unquoted(one.to_json(), {**_QUOTING, **(more or {})}) for one in result.findings)
    return with_findings(result, [Finding.from_json(one) for one in findings if one])


def _flagged(table: pd.DataFrame, reasons: Mapping[str, str]) -> pd.DataFrame:
    """Flag the estimates that `reasons` names. One that is flagged already keeps its reason."""
    more = table["parameter"].map(reasons.get).astype("string").where(table["mean"].notna())
    return table.assign(unreliable=table["unreliable"].fillna(more)) if reasons else table


def _kinds(result: FitResult) -> dict[str, str]:
    return dict(zip(result.estimates["parameter"], result.estimates["kind"], strict=True))


def _comparisons(result: FitResult, flagged: set[str]) -> Iterator[str]:
    """The differences and ratios that have a flagged margin on either side."""
    facts, kinds = result.details.get("parameters", {}), _kinds(result)

    def side(own: Mapping[str, Any], key: str) -> str:
        return repr([own.get(name) for name in ("variable", key, "where", "outcome", "time")])

    sides = {side(facts[name], "level") for name in flagged if name in facts and kinds[name] in ("margin", "survival")}
    for name, own in facts.items():
        if kinds.get(name) in ("difference", "ratio") and sides & {side(own, "level"), side(own, "reference")}:
            yield name


def _coefficients(result: FitResult, flagged: set[str]) -> Iterator[str]:
    """The coefficients that would give a flagged mean or margin away.

    An intercept can be that mean on another scale, and with the identity link a coefficient is a difference of margins.
    """
    facts, kinds = result.details.get("parameters", {}), _kinds(result)
    averages = [name for name in flagged if kinds[name] in ("mean", "margin", "potential-mean")]
    variables = {variable for name in averages if known(variable := facts.get(name, {}).get("variable"))}
    is_linear = result.details.get("family", {}).get("link") == "identity"
    for name in (name for name, kind in kinds.items() if kind == "coefficient" and averages):
        if name.endswith("Intercept") or (is_linear and variables & set(result.variables.get(name, ()))):
            yield name


def _unquoted(record: dict[str, Any], codes: Mapping[str, str | None]) -> dict[str, Any] | None:
    """A finding as JSON, with each code in `codes` replaced, also in the findings that it holds.

    None means that it is dropped.
    """
    if record["code"] in codes:
        return record | {"code": code, "values": {}} if (code := codes[record["code"]]) else None
    values = dict(record["values"])
    if isinstance(values.get("why"), Mapping):
        values["why"] = _unquoted(values["why"], codes)
        if not values["why"]:
            return None
    if "reasons" in values:
        values["reasons"] = [[_unquoted(one, codes) for one in own] for own in values["reasons"]]
    return record | {"values": values}
