"""Fit replications with the stages of a run, and record how each interval did."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...errors import FitError, InputError
from ...findings import Finding, Refusal
from ...models.contrasts.joint_region import joint_region
from ...models.contrasts.published import Published
from ...results import FitResult
from ...study import Sampler, Study, parse
from ..design.stage import build_design
from ..fit.one_fit import adjust, fit_job, one_blas_thread, sample
from ..fit.summarise import summarise
from ..pipeline.in_memory import computed
from ..plan.job import FitJob
from ..plan.prepare import prepare
from .scenario import JOINT, Arm, Census, Sample, Scenario

ADJUSTED, UNADJUSTED = "adjusted", "unadjusted"
_OF_SHORT_CHAINS = ("chains-disagree", "few-effective-draws", "noisy-jackknife")
RECORD_COLUMNS = {
    "replication": "The number of the sample, from 0.",
    "arm": "The model or method that was fitted.",
    "interval": f"'{ADJUSTED}' as published; '{UNADJUSTED}' as sampled; or another `small_sample`.",
    "parameter": f"The quantity; '{JOINT}' is the region for all of the arm's quantities at once.",
    "truth": "Its true value.",
    "estimate": "The posterior mean; null if the fit failed.",
    "lower": "The interval's lower end.",
    "upper": "The interval's upper end.",
    "covered": "Whether the interval holds the truth; false if the fit failed; null for a direct mean of one PSU.",
    "deff": "The estimated design effect.",
    "warned": "Whether the fit warned of its intervals, for reasons other than short chains.",
    "failure": "Why the fit failed; null if it did not.",
}


def _study(scenario: Scenario, drawn: Sample, analysis: Mapping[str, Any], **keys: Any) -> Study:
    keys |= {"data": {}, "design": dict(drawn.design), "level": scenario.level}
    return parse(Study, {"name": "simulation", "analyses": [{"name": "fit", **analysis}], **keys}, scenario.name)


def jobs_for(scenario: Scenario, drawn: Sample, analysis: Mapping[str, Any], sampler: Sampler) -> list[FitJob]:
    study = _study(scenario, drawn, analysis, sampler=sampler)
    design = build_design(drawn.frame, study.design)
    return prepare(drawn.frame, design, study, study.analyses[0], allowed_modules=scenario.allowed_modules)


def census_truth(scenario: Scenario, census: Census) -> dict[str, float]:
    truth = {}
    for job in jobs_for(scenario, Sample(census.population()), census.analysis, Sampler()):
        result = fit_job(job)
        if not result.diagnostics.passed:
            raise FitError(f"the fit to the whole population failed: {' '.join(result.diagnostics.problems)}")
        rows = result.estimates.loc[~result.estimates["kind"].isin(["group-effect", "spline"]), "parameter"]
        for name in census.parameters or [_named(result, parameter) for parameter in rows]:
            draws = _draws_of(name, [result], unadjusted=True)
            assert draws is not None
            truth[name] = float(draws.mean())
    return truth


def run_batch(scenario: Scenario, arm: Arm, census: Mapping[str, float], seed: int, numbers: range) -> pd.DataFrame:
    """A replication's sample and draws depend only on `seed` and its number."""
    records = []
    with one_blas_thread():
        for number in numbers:
            rows = _replicate(scenario, arm, census, *draw_sample(arm, seed, number))
            records += [row | {"replication": number, "arm": arm.name} for row in rows]
    table = pd.DataFrame(records, columns=list(RECORD_COLUMNS))
    return table.astype({"failure": "string"} | dict.fromkeys(("truth", "estimate", "lower", "upper", "deff"), float))


def draw_sample(arm: Arm, seed: int, number: int) -> tuple[Sample, int]:
    """A replication's sample, and the seed of its fits."""
    rng = np.random.default_rng([seed, number])
    own = int(rng.integers(2**62))
    return arm.draw(rng), own


def _replicate(
    scenario: Scenario, arm: Arm, census: Mapping[str, float], drawn: Sample, seed: int
) -> list[dict[str, Any]]:
    sampler = scenario.sampler.model_copy(update={"seed": seed})
    versions: dict[str, list[FitResult]] = {ADJUSTED: []} | {f"small_sample: {way}": [] for way in arm.small_samples}
    failure, warned = None, False
    try:
        if arm.impute is not None:
            study = _study(scenario, drawn, arm.analysis, sampler=sampler, impute=arm.impute)
            found = computed(drawn.frame, study, scenario.allowed_modules, compare=False)
            versions[ADJUSTED], warned = found.results, bool(found.plan.design.warnings)
            failure = next((text for one in found.results for text in one.diagnostics.problems), None)
            warned |= any(_is_doubt(one, found.plan.jobs[0]) for result in found.results for one in result.findings)
        for job in jobs_for(scenario, drawn, arm.analysis, sampler) if arm.impute is None else ():
            chains = sample(job)
            for version, results in versions.items():
                own = job if version == ADJUSTED else _with_small_sample(job, version.split()[-1])
                results.append(summarise(own, chains, adjust(own, chains)))
            result = versions[ADJUSTED][-1]
            failure = failure or next(iter(result.diagnostics.problems), None)
            warned |= bool(job.problem.about.warnings) or any(_is_doubt(one, job) for one in result.findings)
    except (InputError, FitError, np.linalg.LinAlgError) as error:
        failure = str(error)
    records, truth = [], {**census, **drawn.truth}
    for version, results in (versions | {UNADJUSTED: versions[ADJUSTED]}).items():
        rows = _records([] if failure else results, truth, version, scenario.level, arm.joint)
        records += [
            row
            | {"interval": version, "warned": warned, "failure": failure or row.get("failure")}
            | {"parameter": drawn.pooled.get(row["parameter"], row["parameter"])}
            for row in rows
        ]
    return records


def _is_doubt(finding: Finding, job: FitJob) -> bool:
    """Whether a finding is the fit's own warning about its intervals.

    Warnings of short chains do not count, since more draws would remove them.
    """
    return finding.severity == "warning" and finding not in job.warnings and finding.code not in _OF_SHORT_CHAINS


def _with_small_sample(job: FitJob, way: str) -> FitJob:
    analysis = job.inputs.analysis.model_copy(update={"small_sample": way})
    return replace(job, inputs=replace(job.inputs, analysis=analysis))


def _named(result: FitResult, parameter: str) -> str:
    return f"{result.subgroup}: {parameter}" if result.subgroup else parameter


def _find(name: str, results: list[FitResult]) -> tuple[FitResult, int] | None:
    places = ((result, j, parameter) for result in results for j, parameter in enumerate(result.estimates["parameter"]))
    return next(((result, j) for result, j, parameter in places if _named(result, parameter) == name), None)


def _draws_of(name: str, results: list[FitResult], unadjusted: bool) -> np.ndarray | None:
    found = _find(name.removesuffix("^2"), results)
    if found is None:
        for sign, combined in ((" + ", np.add), (" - ", np.subtract)):
            if sign in name:
                first, second = (_draws_of(part, results, unadjusted) for part in name.rsplit(sign, 1))
                return None if first is None or second is None else combined(first, second)
        return None
    draws = (found[0].draws_unadjusted if unadjusted else found[0].draws)[..., found[1]].ravel()
    return draws**2 if name.endswith("^2") else draws


def _records(
    results: list[FitResult], truth: Mapping[str, float], version: str, level: float, joint: bool
) -> list[dict[str, Any]]:
    rows, columns, unadjusted = [], [], version == UNADJUSTED
    for name, value in truth.items():
        row: dict[str, Any] = {"parameter": name, "truth": value, "covered": False}
        curve, _, x = name.rpartition(" at ")
        draws = _draws_of(name, results, unadjusted)
        if draws is not None and np.isfinite(draws).all():
            lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
            row |= {"estimate": draws.mean(), "lower": lower, "upper": upper}
            if not unadjusted and (found := _find(name, results)):
                published = found[0].estimates.iloc[found[1]]
                row |= {"estimate": published["mean"]} | {key: published[key] for key in ("lower", "upper", "deff")}
            columns.append(draws - value)
        elif results and len(points := results[0].curves.loc[results[0].curves["curve"] == curve]):
            suffix = "_unadjusted" if unadjusted else ""
            keys = {"estimate": "mean", "lower": f"lower{suffix}", "upper": f"upper{suffix}"}
            row |= {key: np.interp(float(x), points["x"], points[column]) for key, column in keys.items()}
        elif (found := _find(name, results)) and found[0].estimates["kind"].iloc[found[1]] == "direct":
            # An area of one PSU has a direct estimate without an interval, which neither covers nor misses.
            row |= {"estimate": found[0].estimates["mean"].iloc[found[1]], "covered": None}
        else:
            row["failure"] = "the sample gave no interval for this parameter"
        rows.append(row | ({"covered": row["lower"] <= value <= row["upper"]} if "lower" in row else {}))
    if joint:
        verdict: dict[str, Any] = {"failure": "no region"}
        if len(columns) == len(truth) and version in (UNADJUSTED, "small_sample: none"):
            verdict = {"covered": _region_covers(np.column_stack(columns), level)}
        elif len(columns) == len(truth):
            with suppress(InputError, Refusal):  # as with fewer degrees of freedom than quantities
                region, _ = joint_region(list(truth), [*map(Published.of, results)], None, level)
                verdict = {"covered": region.contains(truth)}
        rows.append({"parameter": JOINT, "covered": False} | verdict)
    return rows


def _region_covers(errors: np.ndarray, level: float) -> bool:
    """Whether zero lies in the ellipsoid that holds `level` of the errors' draws.

    This makes no allowance for few PSUs.
    """
    inverse, mean = np.linalg.pinv(np.atleast_2d(np.cov(errors, rowvar=False))), errors.mean(axis=0)
    distances = np.einsum("ij,jk,ik->i", errors - mean, inverse, errors - mean)
    return bool(mean @ inverse @ mean <= np.quantile(distances, level))
