"""Check an analysis that has `describe`, and test its variables across the subgroups."""

from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, listing
from ...study import Analysis
from ...study.keys import keys_of
from ...study.keys.describe import DescribeKeys
from ..formulas.model_matrix import typed
from ..formulas.refusals import refuse_keys
from ..problem import About, Inputs, Method, Overall
from .association import equal_estimates, rao_scott, refused
from .problem import Described, Description
from .requests import Request, parse_request
from .standards import Standard, build_standard, level_labels

MUCH_MISSING = 0.3


def _requests(analysis: Analysis) -> list[Request]:
    if not analysis.describe:
        raise InputError("`method: describe` needs the key `describe`, such as [mean(y)], in place of a formula.")
    refuse_keys(analysis, ("family", "link", "priors"), "with `describe`, which fits no model")
    requests = list({text.strip(): parse_request(text) for text in analysis.describe}.values())
    if analysis.standardize and (totals := [request.text for request in requests if request.kind == "total"]):
        raise InputError(f"standardize: a total has no standardised form. Put {listing(totals)} in another analysis.")
    return requests


def _variables(analysis: Analysis) -> list[str]:
    return [column for request in _requests(analysis) for column in request.columns]


def _may_be_missing(analysis: Analysis) -> list[str]:
    return [column for column in _variables(analysis) if column not in analysis.standardize]


def _entry(request: Request, frame: pd.DataFrame, levels: Any) -> Described:
    rows = request.rows(frame)
    return Described(request, request.names(levels), rows, request.values(frame, rows, levels), request.setting(levels))


def _standard(inputs: Inputs, frame: pd.DataFrame, levels: Any) -> Standard | None:
    return build_standard(inputs.analysis.standardize, frame, levels) if inputs.analysis.standardize else None


def _overall(inputs: Inputs, subgroup: np.ndarray) -> Overall:
    frame, requests = typed(inputs.frame, []), _requests(inputs.analysis)
    if empty := [request.text for request in requests if not request.rows(frame).any()]:
        raise InputError(f"describe: no row of the domain has the variables of {listing(empty)}. Check the domain.")
    levels = {r.text: r.categories(frame, r.rows(frame))[1] for r in requests if r.statistic.categorical}
    levels |= {name: level_labels(frame.loc[:, name])[1] for name in inputs.analysis.standardize}
    standard, tests = _standard(inputs, frame, levels), {}
    for request in requests:
        entry = _entry(request, frame, levels)  # also without subgroups, so that its faults are the analysis's
        term = request.text if request.kind == "ratio" else request.variables[0].name
        if (
            subgroup.any()
            and request.kind in ("mean", "ratio", "share")
            and (term not in tests or request.kind == "share")
        ):
            tests[term] = {"term": term, "kind": "association", **_test(entry, inputs, subgroup, standard)}
    return Overall(levels, {"tests": pd.DataFrame(list(tests.values()))} if tests else {})


def _test(entry: Described, inputs: Inputs, subgroup: np.ndarray, standard: Standard | None) -> dict[str, Any]:
    assert inputs.variance is not None
    weights, first, shares = inputs.survey_weights, entry.values[0], entry.request.statistic.categorical
    binary = entry.request.kind == "mean" and ((first == 0) | (first == 1)).all()
    if standard is None and (shares or binary):
        return rao_scott(first, subgroup[entry.rows], weights[entry.rows], entry.rows, inputs.variance)
    if shares:
        return refused("standardised shares are tested one level at a time, as in mean(x == 1)")
    places = np.flatnonzero(entry.rows)
    order = np.argsort(subgroup[places], kind="stable")
    estimates, contributions, group = [], np.zeros(len(weights)), np.full(len(weights), -1)
    for part in np.split(order, np.flatnonzero(np.diff(subgroup[places][order])) + 1):
        rows = places[part]
        own = Described(entry.request, entry.names, np.ones(len(rows), bool), [v[part] for v in entry.values], 0)
        cut = standard and Standard(standard.cell[rows], standard.shares, standard.names)
        if own.why_not(weights[rows], cut) is None:
            found, scaled = own.linearised(weights[rows], cut)
            contributions[rows], group[rows] = found.scores[:, 0] * scaled, len(estimates)
            estimates.append(found.estimate[0])
    used = group >= 0
    if not estimates:
        return refused("no subgroup has an estimate")
    return equal_estimates(np.array(estimates), contributions[used], group[used], used, inputs.variance)


def _build(inputs: Inputs) -> Description:
    frame, weights = typed(inputs.frame, []), inputs.survey_weights
    entries = [_entry(request, frame, inputs.levels) for request in _requests(inputs.analysis)]
    standard = _standard(inputs, frame, inputs.levels)
    reasons = [entry.why_not(weights, standard) for entry in entries]
    if all(reasons):
        raise InputError(f"{entries[0].request.text} has no estimate: {reasons[0]}. Merge levels, or widen the domain.")
    sparse = [e.request.text for e in entries if 0 < weights[e.rows].sum() < (1 - MUCH_MISSING) * weights.sum()]
    warnings = [
        f"Rows that lack the variables of {listing(sparse)} hold over {MUCH_MISSING:.0%} of the domain's weight, and "
        "the estimates describe the rest. If the question was put to only some people, say who in `domain`."
    ] * bool(sparse)
    description = "Weighted estimates, each from the rows that have its variables."
    if standard:
        description += f" They are directly standardised by {listing(inputs.analysis.standardize)}."
    described = {name: about for entry in entries for name, about in _details(entry, inputs).items()}
    variables = {name: tuple(entry.request.columns) for entry in entries for name in entry.names}
    about = About(description, variables=variables, warnings=tuple(warnings))
    return Description(about, entries, weights, standard, {"described": described})


def _details(entry: Described, inputs: Inputs) -> dict[str, dict[str, Any]]:
    """What a report needs to put each quantity in words."""
    request, first = entry.request, entry.values[0]
    shares = request.statistic.categorical
    common = {
        "statistic": request.kind,
        "variables": [variable.name for variable in request.variables],
        "probability": request.probability,
        "proportion": bool(shares or (request.kind == "mean" and ((first == 0) | (first == 1)).all())),
    }
    if not shares:
        return {request.text: common | {"level": None, "count": int(first.sum()) if common["proportion"] else None}}
    counts = np.bincount(first, minlength=len(entry.names))
    each = zip(entry.names, inputs.levels[request.text], counts, strict=True)
    return {name: common | {"level": level, "count": int(count)} for name, level, count in each}


DESCRIBE = Method(
    _build,
    lambda analysis: [*_variables(analysis), *analysis.standardize],
    keys_of(DescribeKeys),
    _may_be_missing,
    negative_weights=True,
    overall=_overall,
)
