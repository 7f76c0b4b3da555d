"""From a fit's estimates to its result: its rows, its draws, its diagnostics and its findings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ...findings import Finding, method, problem, warning
from ...models.estimates.draws import bounded_draws, draws_of, limits_of
from ...models.estimates.estimate import Estimate
from ...models.estimates.rows import rows_of, with_standards
from ...models.estimates.storage import with_published
from ...models.problem import Chains, Curve, Posterior
from ...models.sampling.diagnostics import convergence, verdict
from ...reports.words.findings import in_words, said, say
from ...results import (
    CURVE_COLUMNS,
    ESTIMATE_COLUMNS,
    TABLES,
    Diagnostics,
    FitResult,
    RowCounts,
    subgroup_name,
    typed_table,
)
from ..plan.job import FitJob

TAIL_PULL = 0.25  # standard errors by which the widening may move the mean of the draws
_ROUNDING = 1e-9  # a standard error this far below the unadjusted one is that of a census
_MIXING = ("rhat", "ess_bulk", "ess_tail")


def result_of(
    analysis: str,
    levels: dict[str, str],
    estimates: Sequence[Estimate],
    level: float,
    rows: RowCounts,
    seed: int,
    findings: Sequence[Finding],
) -> FitResult:
    """The result that holds these estimates, which may be a fit's own, pooled over imputations, or contrasts."""
    subgroup, columns, versions = subgroup_name(levels), rows_of(estimates, level), draws_of(estimates)
    draws = np.concatenate([own.widened for own in versions], axis=-1)
    unadjusted = np.concatenate([own.unadjusted for own in versions], axis=-1)
    table = table_of(ESTIMATE_COLUMNS, columns | {"analysis": analysis, "subgroup": subgroup}, draws.shape[-1])
    rhat, bulk, tail = (columns.get(name, [np.nan]) for name in _MIXING)
    worst = float(np.fmax.reduce(rhat)), float(np.fmin.reduce(bulk)), float(np.fmin.reduce(tail))
    diagnostics = Diagnostics("none", draws.shape[0], draws.shape[1], 0, *worst, 0.0)
    parts = with_published(estimates, draws, unadjusted, [one.draws is not None for one in estimates])
    curves = _no_curves().copy()
    result = FitResult(analysis, subgroup, table, draws, unadjusted, curves, diagnostics, rows, seed, "", parts=[parts])
    return with_findings(replace(result, levels=levels), [*_unreliable(estimates), *findings])


def with_findings(result: FitResult, findings: Sequence[Finding]) -> FitResult:
    return replace(
        result,
        findings=tuple(findings),
        methods=" ".join(said(findings, "method")),
        warnings=said(findings, "warning"),
        notes=said(findings, "note"),
        diagnostics=replace(result.diagnostics, problems=said(findings, "problem")),
    )


def table_of(schema: Mapping[str, tuple[str, str]], columns: Any, length: int | None = None) -> pd.DataFrame:
    """A published table, with the findings in its cells put into words."""
    return typed_table(schema, in_words(dict(columns)), len(columns) if length is None else length)


def summarise(job: FitJob, chains: Chains[Any] | None, posterior: Posterior) -> FitResult:
    about, count = job.problem.about, np.full(1, float(job.rows.analysed))
    estimates = [
        with_standards(one if job.inputs.analysis.adjust != "none" else _as_unadjusted(one))
        if not one.is_null
        else replace(one, n=count.repeat(len(one.keys)))
        for one in posterior.estimates
    ]
    estimates, doubts = _diagnosed(estimates, chains)
    findings = [*about.methods, *_sampling(job, chains), posterior.adjustment or _adjustment(job, estimates, posterior)]
    if job.inputs.analysis.adjust == "none" and not all(one.is_null for one in estimates):
        findings[-1:] = [method("not-adjusted"), warning("not-adjusted-intervals")]
    of_the_fit = [one for one in posterior.warnings if one.severity != "method" or job.inputs.analysis.adjust != "none"]
    findings += [*_tail_warnings(job, estimates), *job.warnings, *of_the_fit, *doubts, *posterior.notes]
    result = result_of(job.analysis, job.levels, estimates, job.level, job.rows, job.sampler.seed, findings)
    key = {"analysis": job.analysis, "subgroup": job.subgroup, "level": job.level}
    details = {
        "draws": _pairing_of_draws(job, estimates, findings),
        "terms": {one.term: list(one.variables) for one in posterior.hypotheses},
    }
    if unfitted := next((one for one in findings if one.code == "unfitted"), None):
        details["unfitted"] = say(Finding.from_json(unfitted.values["why"]))
    known = {name: {**own, **posterior.details.get(name, {})} for name, own in about.details.items()}
    if chains:
        sampler = {"kernel": chains.kernel, "divergences": chains.divergences, "steps_per_draw": chains.steps_per_draw}
        result = replace(result, diagnostics=replace(result.diagnostics, **sampler))
        details = {**details, **chains.details}
    return replace(
        result,
        curves=_curves(posterior.curves, job, key) if posterior.curves else result.curves,
        priors=dict(about.priors),
        ratio=about.ratio,
        variables=dict(about.variables),
        tables={
            name: table_of(TABLES[name].columns, dict(own) | key, len(own)) for name, own in posterior.tables.items()
        },
        details={**details, **posterior.details, **known},
        hypotheses=tuple(replace(one, df=job.variance.df) for one in posterior.hypotheses),
    )


def _sampling(job: FitJob, chains: Chains[Any] | None) -> list[Finding]:
    """The priors that the study states, and what NUTS sampled."""
    given = set(map(_folded, job.inputs.analysis.priors))
    stated = {name: text for name, text in job.problem.about.priors.items() if _folded(name) in given}
    found = [method("stated-priors", stated, priors=list(stated.values()))] if stated else []
    if chains is None or "NUTS" not in chains.kernel:
        return found
    if not (check := chains.details.get("surrogate", {})).get("used"):
        return [*found, method("sampled-density")]
    return [*found, method("sampled-polynomial", degree=check["degree"], reweighted=check["reweighted"])]


def _folded(name: str) -> str:
    return "".join(name.split()).casefold()


def _as_unadjusted(estimate: Estimate) -> Estimate:
    """Under `adjust: none`, a normal estimate publishes the draws that it would have in a simple random sample."""
    if not estimate.normal:
        return estimate
    draws = bounded_draws(estimate)
    return replace(estimate, draws=draws._replace(widened=draws.unadjusted), unadjusted=None, adjusted=False)


def _diagnosed(estimates: list[Estimate], chains: Chains[Any] | None) -> tuple[list[Estimate], list[Finding]]:
    """Add R-hat and effective sample sizes to the estimates, and return them with any findings on convergence.

    An estimate that is drawn given the sampled parameters gets the worst figures among those.
    """
    real = [one.draws for one in estimates if one.draws and one.checked]
    not_finite = any(
        not np.isfinite(one.draws.unadjusted).all() or np.isinf(one.draws.widened).any()
        for one in estimates
        if one.draws and not one.is_null
    )
    problems = [problem("draws-not-finite")] if not_finite else []
    if not (chains and real):
        return estimates, problems
    keys = [key for one in estimates if one.draws and one.checked for key in one.keys]
    mixing = convergence(draws := np.concatenate([own.unadjusted for own in real], axis=-1))
    effects, count = np.array([key.kind == "group-effect" for key in keys]), draws[..., 0].size
    failed, doubts = verdict([key.name for key in keys], mixing, chains.divergences, count, effects)
    worst, found, start = (mixing[0].max(), mixing[1].min(), mixing[2].min()), [], 0
    for one in estimates:
        own = worst
        if one.draws and one.checked:
            own = mixing[:, start : start + len(one.keys)]
            start += len(one.keys)
        found.append(one.with_columns(**dict(zip(_MIXING, own, strict=True))))
    return found, [*failed, *problems, *doubts]


def _pairing_of_draws(job: FitJob, estimates: Sequence[Estimate], findings: Sequence[Finding]) -> str:
    """Whether draw i of this fit goes with draw i of the run's other fits, in the words that the manifest records."""
    moved = [
        one.adjusted and not (one.draws and one.draws.projected is one.draws.unadjusted)
        for one in estimates
        if not one.is_null
    ]
    # Draws that keep their joint shape can follow the shared noise along one direction only.
    intact = any(one.code == "adjusted-likelihood" and one.values["directions"] > 1 for one in findings)
    if job.inputs.analysis.adjust != "sandwich" or intact or not any(moved):
        return "independent"
    return "joint" if all(moved) else "joint where adjusted"


@cache
def _no_curves() -> pd.DataFrame:
    return typed_table(CURVE_COLUMNS, {}, 0)


def _curves(curves: Sequence[Curve], job: FitJob, key: dict[str, Any]) -> pd.DataFrame:
    tables = []
    for curve in curves:
        plain = limits_of(curve.heights, job.level, unadjusted=True)
        band = plain if job.inputs.analysis.adjust == "none" else limits_of(curve.heights, job.level)
        columns = {"curve": curve.name, "x_label": curve.x_label, "y_label": curve.y_label, "x": curve.x}
        columns |= {"mean": curve.heights.value, "lower": band[0], "upper": band[2]}
        tables.append(pd.DataFrame(columns | {"lower_unadjusted": plain[0], "upper_unadjusted": plain[2]}))
    whole = pd.concat(tables, ignore_index=True)
    return table_of(CURVE_COLUMNS, dict(whole) | key, len(whole))


def _tail_warnings(job: FitJob, estimates: Sequence[Estimate]) -> list[Finding]:
    df, erratic = job.variance.df, []
    if job.inputs.analysis.adjust == "none" or all(one.is_null for one in estimates):
        return []
    if not df:
        return [warning("no-df")]
    # A t with 1 degree of freedom has no mean, nor has the exponential of any t: a few far draws can decide it.
    for one in estimates:
        if one.draws and one.checked and one.adjusted and job.inputs.analysis.small_sample != "none":
            pull = np.abs(one.draws.widened.mean(axis=(0, 1)) - one.draws.projected.mean(axis=(0, 1)))
            spread, plain = (own.std(axis=(0, 1)) for own in (one.draws.projected, one.draws.unadjusted))
            found = (pull > 0) & ((df <= 2) | (pull > TAIL_PULL * spread)) & (spread > _ROUNDING * plain)
            erratic += [name for name, own in zip(one.names, found, strict=True) if own]
    return [warning("erratic-mean", erratic, df=df)] if erratic else []


def _unreliable(estimates: Sequence[Estimate]) -> list[Finding]:
    """One warning for the presentation standards, and one for every other reason."""
    found: dict[str, dict[str, list[Finding]]] = {}
    # Direct estimates of areas are thin by nature, and a contrast has a warning of its own.
    told = (
        one for one in estimates if not one.is_null and one.keys[0].kind not in ("direct", "contrast", "probability")
    )
    for name, reasons in (pair for one in told for pair in one.reasons.items()):
        for why in reasons:
            code = "fails-standards" if "standard" in why.values else "unreliable"
            found.setdefault(code, {}).setdefault(name, []).append(why)
    return [warning(code, own, reasons=list(own.values())) for code, own in found.items()]


def _adjustment(job: FitJob, estimates: Sequence[Estimate], posterior: Posterior) -> Finding:
    analysis = job.inputs.analysis
    if not any(one.adjusted for one in estimates):
        return method("not-adjusted")
    code = "described" if analysis.describe else "algorithm-1" if analysis.adjust == "algorithm-1" else "sandwich"
    if any(one.code == "adjusted-likelihood" for one in posterior.warnings):
        code = "design-effect"
    df = None if analysis.small_sample == "none" else job.variance.df
    return method(code, variance=job.variance_method, df=df, leverage=job.by_leverage and code != "design-effect")
