"""Check an analysis that has `describe`, and test its variables across the subgroups."""

from dataclasses import replace
from typing import Any

import numpy as np

from ....errors import InputError, listing
from ....findings import Refusal, method, note, problem, warning
from ....study import Analysis
from ....study.keys import keys_of
from ....study.keys.describe import DescribeKeys
from ....study.keys.summaries import TrendKeys
from ...estimands.standards import level_labels
from ...estimands.statistics import is_binary
from ...estimates.wald import Hypothesis
from ...formulas.model_matrix import typed
from ...formulas.refusals import refuse_keys
from ...problem import About, Inputs, Method, Overall
from .association import equal_values, ranks, rao_scott
from .problem import Description, Entry, standard_of
from .requests import MOST_LEVELS, Request, parse_request

MUCH_MISSING = 0.3


def _requests(analysis: Analysis) -> list[Request]:
    if not analysis.describe:
        raise InputError("`method: describe` needs the key `describe`, such as [mean(y)], in place of a formula.")
    refuse_keys(analysis, ("family", "link", "priors"), "with `describe`, which fits no model")
    if analysis.adjust == "none" and (analysis.breakdowns or analysis.change):
        raise InputError("`adjust: none` does not go with `breakdowns` or `change`, which are design-based. Remove it.")
    requests = list({text.strip(): parse_request(text) for text in analysis.describe}.values())
    totals = [request.text for request in requests if not request.statistic.standardisable]
    if analysis.standardize and totals:
        raise InputError(
            f"standardize: a total or count has no standardised form. Put {listing(totals)} in another analysis."
        )
    return requests


def _variables(analysis: Analysis) -> list[str]:
    return [column for request in _requests(analysis) for column in request.columns]


def needs_whole_domain(analysis: Analysis) -> bool:
    """Whether a statistic needs an estimate of the whole domain, with its influence."""
    return any(request.statistic.common for request in _requests(analysis))


def _may_be_missing(analysis: Analysis) -> list[str]:
    return [column for column in _variables(analysis) if column not in analysis.standardize]


def _overall(inputs: Inputs, subgroup: np.ndarray) -> Overall:
    frame, requests = typed(inputs.frame, []), _requests(inputs.analysis)
    if empty := [request.text for request in requests if not request.rows(frame).any()]:
        raise InputError(f"describe: no row of the domain has the variables of {listing(empty)}. Check the domain.")
    categorical = [(r, variable) for r in requests if r.statistic.categorical for variable in r.variables]
    levels = {r.key(variable): r.categories(variable, frame, r.rows(frame))[1] for r, variable in categorical}
    if wide := [r.text for r, _ in categorical if len(r.cells(levels)) > MOST_LEVELS]:
        raise InputError(f"describe: '{wide[0]}' has over {MOST_LEVELS} cells. Put one of its variables in `by`.")
    levels |= {name: level_labels(frame.loc[:, name])[1] for name in inputs.analysis.standardize}
    inputs = replace(inputs, levels=levels)
    standard, hypotheses, common = standard_of(frame, inputs), [], {}
    # A test is named after its variable. Where two would share a name, that of the shares keeps it.
    shared = {
        request.variables[0].name for request in requests if request.kind == "share" and len(request.variables) == 1
    }
    for request in requests:
        entry = Entry.of(request, frame, inputs)  # also without subgroups, so that its faults are the analysis's
        name, statistic = request.variables[0].name, request.statistic
        if subgroup.any() and statistic.compared:
            plain = len(request.variables) == 1 and (
                request.kind == "share" or (request.kind == "mean" and name not in shared)
            )
            test = Hypothesis(name if plain else request.text, "association", entry=request.text)
            hypotheses.append(_test(test, entry, inputs, subgroup, bool(standard)))
        if statistic.common:
            weights = inputs.survey_weights[entry.rows]
            common[request.text] = statistic.common(
                *entry.values, request.probability, weights, entry.rows, inputs.variance
            )
    return Overall(levels, hypotheses, common)


def _test(test: Hypothesis, entry: Entry, inputs: Inputs, subgroup: np.ndarray, standardised: bool) -> Hypothesis:
    assert inputs.variance is not None
    rows = (subgroup[entry.rows], inputs.survey_weights[entry.rows], entry.rows, inputs.variance)
    if entry.request.statistic.ranked:
        return (
            replace(test, note=note("test-standardised-ranks")) if standardised else ranks(test, entry.values[0], *rows)
        )
    if (entry.request.statistic.categorical or _is_binary_mean(entry)) and not standardised:
        return rao_scott(test, entry.values[0], *rows)
    if entry.request.statistic.categorical:
        return replace(test, note=note("test-standardised-shares"))
    return equal_values(test, entry.values[0], *rows)


def _is_binary_mean(entry: Entry) -> bool:
    return entry.request.kind == "mean" and is_binary(entry.values[0])


def _build(inputs: Inputs) -> Description:
    frame, weights = typed(inputs.frame, []), inputs.survey_weights
    entries = [Entry.of(request, frame, inputs) for request in _requests(inputs.analysis)]
    standard = standard_of(frame, inputs)
    if all(reasons := [entry.why_not(weights, standard) for entry in entries]):
        raise Refusal(problem("nothing-to-describe", entries[0].request.text, why=reasons[0]))
    sparse = [
        e.request.text
        for e in entries
        if not e.rows.all() and 0 < weights[e.rows].sum() < (1 - MUCH_MISSING) * weights.sum()
    ]
    warnings = [warning("entry-much-missing", sparse, limit=MUCH_MISSING)] if sparse else []
    methods = [method("weighted-estimates")]
    if standard:
        methods.append(method("standardised", inputs.analysis.standardize))
    described = {name: about for entry in entries for name, about in _details(entry, inputs).items()}
    variables = {name: tuple(entry.request.columns) for entry in entries for name in entry.names}
    about = About(tuple(methods), variables=variables, warnings=tuple(warnings))
    return Description(about, entries, weights, standard, {"described": described})


def _details(entry: Entry, inputs: Inputs) -> dict[str, dict[str, Any]]:
    """What a report needs to put each quantity in words."""
    request, first = entry.request, entry.values[0]
    shares, binary = request.statistic.categorical, _is_binary_mean(entry)
    common = {
        "entry": request.text,
        "statistic": request.kind,
        "variables": [variable.name for variable in request.variables],
        "probability": request.probability,
        "proportion": binary or request.kind in ("share", "poverty_rate", "top_share"),
    }
    if not shares:
        return {request.text: common | {"level": None, "count": int(first.sum()) if binary else None}}
    counts = np.bincount(first, minlength=len(entry.names))
    each = zip(entry.names, request.cells(inputs.levels), counts, strict=True)
    return {name: common | {"level": own[0], "levels": list(own), "count": int(count)} for name, own, count in each}


DESCRIBE = Method(
    _build,
    lambda analysis: [*_variables(analysis), *analysis.standardize],
    keys_of(DescribeKeys, TrendKeys),
    _may_be_missing,
    sampled=False,
    overall=_overall,
)
