"""Doubts about what was imputed."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ...data.imputations.derived import holds
from ...data.tables.table import series
from ...errors import label
from ...findings import Finding, warning
from ...models.imputation.checks import DOUBTFUL_RHAT
from .completed import Completed, Version

_MOSTLY, _OF_A_SHIFT = 0.5, 0.75
_LITTLE_EXPLAINED = 0.02
_FEWEST_GAPS = 20  # from which anything can be told
_BY_CHANCE, _NEIGHBOURS = 1e-8, 20


def doubts_of(completed: Completed, record: Mapping[str, Any]) -> Iterator[Finding]:
    version = completed.first
    yield from version.modelled.model.findings
    for one in record["variables"]:
        name = one["name"]
        if skipped := _skipped(version, name):
            yield skipped
        if (share := max(one["share"], one["missing"] / (one["missing"] + one["observed"]))) > _MOSTLY:
            yield warning("imputed-mostly-missing", name, share=share)
        if one["explained"] is not None and one["explained"] < _LITTLE_EXPLAINED:
            yield warning("imputed-unpredicted", name, explained=one["explained"])
    if unsettled := {one["name"]: one["rhat"] for one in record["variables"] if one["rhat"] > DOUBTFUL_RHAT}:
        yield warning("imputation-unsettled", unsettled, rhat=max(unsettled.values()), iterations=record["iterations"])
    yield from _of_derived(completed)
    for name, shifts in version.setting.keys.sensitivity.items():
        if not version.variables[name].categorical:
            yield from _of_shifts(completed, name, shifts)


def _of_shifts(completed: Completed, name: str, shifts: Sequence[float]) -> Iterator[Finding]:
    def mean(shift: float) -> float:
        each = completed.codes((name, shift))
        return float(np.mean([one.variables[name].numbers[own[name][one.published(name)]].mean() for one, own in each]))

    start = mean(0)
    moved = {shift: mean(shift) - start for shift in sorted(shifts, key=abs) if shift}
    if short := [shift for shift, own in moved.items() if own / shift < _OF_A_SHIFT]:
        yield warning("shift-bounded", name, shift=short[0], moved=moved[short[0]])


def _skipped(version: Version, name: str) -> Finding | None:
    """Rows that another variable sets apart, and of which none has a value, were most likely never asked."""
    source, variable, found = version.modelled.source, version.variables[name], []
    gaps = variable.gaps[version.published(name)]
    for other in (source.variables[one] for one in source.predictors if one in source.variables and one != name):
        known, lacking = (codes[codes >= 0] for codes in (other.codes[variable.observed], other.codes[gaps]))
        for sign, code, count, usual in _never_known(np.sort(known), lacking, discrete=other.discrete):
            if count >= _FEWEST_GAPS and usual**count < _BY_CHANCE:
                value = f"{other.numbers[code]:.6g}" if not other.categorical else label(other.values[code])
                found += [
                    warning("imputed-where-never-known", name, other=other.name, sign=sign, value=value, count=count)
                ]
    return max(found, key=lambda one: one.values["count"], default=None)


def _never_known(known: np.ndarray, lacking: np.ndarray, *, discrete: bool) -> Iterator[tuple[str, int, int, float]]:
    """Find comparisons with another variable that only rows with gaps meet.

    Each is given as its sign, its code, the number of gaps that meet it, and the share of gaps among neighbouring rows.
    """
    if not len(known):
        return
    if discrete:
        for code in np.setdiff1d(lacking, known):
            count = int((lacking == code).sum())
            yield "=", code, count, (len(lacking) - count + 1) / (len(lacking) - count + len(known) + 2)
        return
    for sign, side in (("<", -1), (">", 1)):
        own, others = np.sort(side * known), side * lacking
        start = own[-_NEIGHBOURS:][0]
        near = int(((others >= start) & (others <= own[-1])).sum())
        yield sign, side * own[-1], int((others > own[-1]).sum()), (near + 1) / (near + int((own >= start).sum()) + 2)


def _of_derived(completed: Completed) -> Iterator[Finding]:
    """Warn of derived variables that do not follow the imputed values, and of domains that changed although they were
    known.
    """
    version, names = completed.first, set(completed.names)
    setting, used = version.setting, set(version.modelled.source.frame.columns)
    for name, inputs in setting.stale.items():
        if name in used and inputs & names:
            yield warning("derived-not-remade", name, inputs=sorted(inputs & names))
    rules, first = setting.derivations.rules, completed.each()[0]
    frame = setting.frame.assign(**{name: first[name] for name in names})
    for scope in setting.scopes:
        # A rank moves with the values of other rows.
        behind = setting.derivations.behind(scope.domain) & rules.keys() if scope.domain else set()
        if scope.domain and not any(rules[name].spans_rows for name in behind):
            before, after = series(setting.frame, scope.domain), rules[scope.domain].evaluate(frame)
            if (
                moved := before.notna().to_numpy() & (holds(before) != holds(after)) & (scope.design.weight != 0)
            ).any():
                yield warning("domain-changed-by-imputation", scope.analysis.name, count=int(moved.sum()))
