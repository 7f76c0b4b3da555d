"""associations.parquet: an exposure's estimates, gathered from the analyses that it was expanded into."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from ...errors import label
from ...results import TABLES, FitResult, subgroup_name, typed_table
from ...study import Study
from ...study.keys.associations import Member

_ROLES = ("linear", "quantiles", "trend", "subgroup")  # in the order of their rows
Row = dict[str, Any]


def with_associations(study: Study, results: Sequence[FitResult]) -> list[FitResult]:
    """An exposure's table goes with the first result of its own analysis."""
    members = {one.name: one.part_of for one in study.analyses if one.part_of and one.part_of.exposure}
    interactions = {
        (member.analysis, member.column, one.subgroup): _p_value(one)
        for one in results
        if (member := members.get(one.analysis)) and member.role == "interaction"
    }
    rows: dict[str, list[Row]] = {}
    listed = [(member, one) for one in results if (member := members.get(one.analysis)) and member.role in _ROLES]
    # The last model is the analysis itself, which stands first.
    listed.sort(key=lambda pair: (_ROLES.index(pair[0].role), pair[1].analysis == pair[0].analysis))
    for member, one in listed:
        within = subgroup_name({name: level for name, level in one.levels.items() if name != member.column})
        shared = {"analysis": member.analysis, "subgroup": one.subgroup, "model": member.model or None}
        shared |= {"p_interaction": interactions.get((member.analysis, member.column, within)), "fit": one.analysis}
        rows.setdefault(member.analysis, []).extend(shared | row for row in _rows(member, one))
    found, schema = [], TABLES["associations"].columns
    for result in results:
        if own := rows.pop(result.analysis, None):
            table = typed_table(schema, {name: [row.get(name) for row in own] for name in schema}, len(own))
            result = replace(result, tables=result.tables | {"associations": table})
        found.append(result)
    return found


def _rows(member: Member, result: FitResult) -> Iterator[Row]:
    assert member.exposure
    whole = {"n": result.rows.analysed, "events": result.details.get("events"), "measure": result.ratio or "difference"}
    name = "trend" if member.role == "trend" else f"per {label(member.exposure.per)}"
    if not (facts := result.details.get("exposure")):
        yield {"exposure": name, "n": result.rows.analysed, "unreliable": result.estimates["unreliable"].iloc[0]}
    elif "groups" not in facts:
        numbers = _numbers(result, facts["parameter"], member.exposure.per)
        yield whole | numbers | {"exposure": name, "p_value": _p_value(result)}
    else:
        for level, group in facts["groups"].items():
            parameter = group["parameter"]
            numbers = _numbers(result, parameter, 1) if parameter else {"estimate": float(bool(result.ratio))}
            own = {"exposure": level, "least": None, "most": None}
            yield whole | group | numbers | ({"exposure": f"Q{level}"} if member.role == "quantiles" else own)
        if member.role != "quantiles":
            yield whole | {"exposure": "overall", "p_value": _p_value(result)}


def _numbers(result: FitResult, parameter: str, per: float) -> Row:
    found = result.estimates.loc[result.estimates["parameter"] == parameter]
    if found.empty:
        return {"parameter": parameter}
    mean, lower, upper, se, df = found[["mean", "lower", "upper", "se", "df"]].astype(float).iloc[0]
    with np.errstate(all="ignore"):
        values = np.exp(per * np.array([mean, lower, upper])) if result.ratio else per * np.array([mean, lower, upper])
        p_value = 2 * stdtr(df, -np.abs(np.float64(mean) / se))
    numbers = dict(zip(("estimate", "lower", "upper"), values, strict=True))
    return numbers | {"p_value": p_value, "parameter": parameter, "unreliable": found["unreliable"].iloc[0]}


def _p_value(result: FitResult) -> float | None:
    """The p-value of the test of the exposure's term, if there is one."""
    term, tests = result.details.get("exposure", {}).get("term"), result.tables.get("tests", pd.DataFrame())
    found = tests.loc[(tests["term"] == term) & (tests["kind"] == "term"), "p_value"] if term and len(tests) else []
    return next(iter(found), None)
