"""The pooling stage: from one fit's results in each imputation to the one result that is published."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from ...findings import Finding, method, note, once, problem, warning
from ...models.estimates.estimate import Estimate
from ...models.estimates.keys import Key
from ...models.estimates.rubin import pooled, pooled_band, too_few
from ...results import FitResult
from ...study import Analysis
from ..fit.summarise import result_of, with_findings
from .pooled_tables import pooled_details, pooled_tables

_OWN_BASIS = re.compile(r"\b(bs|cr|rcs|poly|scale|center|s)\(")
_BANDS = (("lower", "upper"), ("lower_unadjusted", "upper_unadjusted"))
_FROM_A_BASE = ("coefficient", "difference", "ratio")  # kinds whose meaning changes with the first level


def pool(results: Sequence[FitResult], analysis: Analysis) -> FitResult:
    """Pool one fit's results over the imputations.

    If an imputation failed or has no estimates, its result is returned instead, with a finding that names it.
    """
    first, count = results[0], len(results)
    for number, result in enumerate(results, 1):
        if failed := [one for one in result.findings if one.severity == "problem"]:
            placed = [problem("in-imputation", number=number, count=count, why=one) for one in failed]
            return with_findings(result, [*(one for one in result.findings if one not in failed), *placed])
        if all(one.is_null for one in result.parts[0]):
            doubt = warning("imputation-without-estimates", number=number, count=count)
            return replace(with_findings(result, [*result.findings, doubt]), tables={}, hypotheses=())
    parts = _with_every_level([result.parts[0] for result in results])
    estimates, doubts = _pooled_estimates(parts)
    level, details = float(first.estimates["level"].iloc[0]), pooled_details(results)
    found = result_of(first.analysis, first.levels, estimates, level, first.rows, first.seed, [])
    tables = pooled_tables(results, estimates, level, details)
    bases = [name for one in estimates for name in one.names if _OWN_BASIS.search(name)]
    if bases and "model" in first.details and "model" not in details:
        doubts.append(warning("bases-differ", bases))
    if left_out := sorted({name for result in results for name in result.tables} - set(tables)):
        doubts.append(warning("table-not-pooled", left_out))
    sampler = {"kernel": first.diagnostics.kernel, "steps_per_draw": first.diagnostics.steps_per_draw}
    sampler["divergences"] = max(result.diagnostics.divergences for result in results)
    result = replace(
        first,
        estimates=found.estimates,
        draws=found.draws,
        draws_unadjusted=found.draws_unadjusted,
        curves=_curves(results, analysis, doubts),
        diagnostics=replace(found.diagnostics, **sampler),
        seconds={stage: sum(result.seconds.get(stage, 0) for result in results) for stage in first.seconds},
        tables=tables,
        details=details,
        parts=parts,
    )
    return with_findings(result, [*found.findings, *_findings(results), *doubts])


def _findings(results: Sequence[FitResult]) -> list[Finding]:
    """The findings of all imputations, each once.

    Warnings that differ only in their figures count as one. Those on unreliable estimates are left out, since they are
    made again from the pooled estimates.
    """
    every = [one for result in results for one in result.findings if one.code not in ("unreliable", "fails-standards")]
    notes = [
        one if all(one in other.findings for other in results) else note("in-imputation", number=number, why=one)
        for number, result in enumerate(results, 1)
        for one in result.findings
        if one.severity == "note"
    ]
    first_notes = {(one.code, one.subject, one.values.get("why", {}).get("code")): one for one in reversed(notes)}
    methods = [*(one for one in results[0].findings if one.severity == "method"), method("pooled", count=len(results))]
    return [*methods, *once(one for one in every if one.severity == "warning"), *reversed(first_notes.values())]


def _with_every_level(imputations: Sequence[Sequence[Estimate]]) -> list[list[Estimate]]:
    """A level that has no rows in some imputation has a share of zero there."""
    found = [list(own) for own in imputations]
    for place, each in enumerate(zip(*imputations, strict=False)):
        if all(one.normal and one.keys[0].whole for one in each) and len({one.keys for one in each}) > 1:
            longest = sorted(each, key=lambda one: -len(one.keys))
            whole = longest[0].keys[0].whole
            keys = tuple(dict.fromkeys(key._replace(whole=whole) for one in longest for key in one.keys))
            for own in found:
                own[place] = _with_levels(own[place], keys)
    return found


def _with_levels(shares: Estimate, keys: tuple[Key, ...]) -> Estimate:
    assert shares.influence and shares.unadjusted and shares.events is not None
    placing = np.equal.outer(shares.names, [key.name for key in keys]) * 1.0
    found, events = shares[placing.argmax(axis=0)], shares.events[:, placing.argmax(axis=0)]
    events[1], present = shares.events[1] @ placing, placing.sum(axis=0)
    influences = {"influence": shares.influence @ placing, "unadjusted": shares.unadjusted @ placing}
    return replace(found, keys=keys, value=found.value * present, se=found.se * present, events=events, **influences)


def _pooled_estimates(imputations: Sequence[Sequence[Estimate]]) -> tuple[list[Estimate], list[Finding]]:
    """Pool each quantity by Rubin's rules.

    A quantity that some imputation lacks gets no pooled estimate. Nor do the others of its kind, if its absence may
    have changed their reference level.
    """
    homes = [{name: one for one in own for name in one.names} for own in imputations]
    keys = {key.name: key for own in imputations for one in own for key in one.keys}
    absent = [key for name, key in keys.items() if not all(name in own for own in homes)]
    lost = {key.kind for key in absent if key.kind in _FROM_A_BASE}

    def task(key: Key) -> tuple[int, ...] | None:
        """Neighbours that come from the same estimates are pooled together."""
        known = key not in absent and key.kind not in lost and not any(own[key.name].is_null for own in homes)
        return tuple(id(own[key.name]) for own in homes) if known else None

    found, drawing = [], imputations[0][0].drawing
    for known, group in groupby(keys.values(), task):
        names = [key.name for key in group]
        each = [own[names[0]] for own in homes if names[0] in own]
        if known is None:
            reasons = {name: why for one in each if one.is_null for name, why in one.reasons.items() if name in names}
            found.append(replace(Estimate.null([keys[name] for name in names], drawing, each[0].n[0]), reasons=reasons))
        else:
            places = ({name: j for j, name in enumerate(one.names)} for one in each)
            found.append(pooled([one[[own[name] for name in names]] for one, own in zip(each, places, strict=True)]))
    doubts = [warning("not-in-every-imputation", (key.name for key in absent))] if absent else []
    known = [one for one in found if not one.is_null]
    few = {one.names[j]: one.columns["fmi"][j] for one in known for j in np.flatnonzero(too_few(one))}
    if few:
        doubts.append(warning("too-few-imputations", few, count=len(imputations), fmi=max(few.values())))
    return found, doubts


def _curves(results: Sequence[FitResult], analysis: Analysis, doubts: list[Finding]) -> pd.DataFrame:
    """Pool the curves, adding any warnings to `doubts`.

    A pooled curve has the first imputation's positions and reference value, over the range that all imputations cover.
    """
    first, parts = results[0].curves, []
    df = float(min(result.estimates.loc[:, "df"].max() for result in results))
    df = df if df > 0 and analysis.small_sample != "none" and analysis.adjust != "none" else np.inf
    for name, curve in first.groupby("curve", sort=False):
        facts = results[0].details.get("curves", {}).get(name, {})
        own = [_same_curve(result, str(name), facts) for result in results]
        if not all(map(len, own)):
            doubts.append(warning("curve-not-pooled", str(name)))
            continue
        curve = curve[curve["x"].between(max(one["x"].min() for one in own), min(one["x"].max() for one in own))]
        there, back = (np.log, np.exp) if facts.get("scale") == "ratio" else (np.asarray, np.asarray)
        heights = {
            column: np.stack([_heights(one, curve["x"], column, there, facts) for one in own])
            for column in ("mean", *_BANDS[0], *_BANDS[1])
        }
        changed = {"mean": back(heights["mean"].mean(axis=0))}
        for (low, high), tails in zip(_BANDS, (df, np.inf), strict=True):
            band = back(pooled_band(heights["mean"], heights[low], heights[high], tails, first["level"].iloc[0]))
            least, most = facts.get("bounds") or (None, np.inf)
            changed[low], changed[high] = np.clip(band, least, most)
        parts.append(curve.assign(**changed))
    return pd.concat(parts, ignore_index=True) if parts else first.iloc[:0]


def _same_curve(result: FitResult, name: str, facts: Mapping[str, Any]) -> pd.DataFrame:
    """Find a curve in another imputation, where its name may differ.

    The name holds the reference value, which is usually a median and so changes between imputations.
    """
    others, same = result.details.get("curves", {}), ("variable", "scale", "ratio", "where", "outcome")
    alike = (other for other, own in others.items() if facts and all(own[key] == facts[key] for key in same))
    return result.curves.loc[result.curves["curve"] == (name if name in others else next(alike, name))]


def _heights(
    curve: pd.DataFrame, x: Any, column: str, scale: Callable[..., Any], facts: Mapping[str, Any]
) -> np.ndarray:
    found = np.interp(x, curve["x"], scale(curve[column]))
    reference = facts.get("reference")
    return found if reference is None else found - np.interp(reference, curve["x"], scale(curve["mean"]))
