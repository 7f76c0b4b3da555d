"""The record of a run: what went in, what was done, and every doubt about what came out."""

import hashlib
import platform
import traceback
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from importlib import metadata
from typing import Any

from ... import __version__
from ...data.design.survey_design import SurveyDesign
from ...data.tables.origin import Origin
from ...data.weighting.record import record_of
from ...findings import warning
from ...reports.report import MAPPED
from ...reports.words.findings import say
from ...reports.words.phrases import fit_title, grouped
from ...results import FitResult
from ...store.atomic import RunFolder
from ...store.parquet import FORMAT_VERSION
from ..fit.stage import Attempt, by_fit
from ..ingest.labels import label_doubts, words_of
from ..ingest.stage import Ingested
from ..plan.job import FitJob
from .strict_json import plain

_PACKAGES = "jax jaxlib blackjax numpy scipy pandas pyarrow duckdb formulaic pyreadstat prefect"


def fit_records(attempts: Sequence[Attempt], results: Sequence[FitResult]) -> list[dict[str, Any]]:
    """A record for each published result, and for each fit that ended in an error.

    A result may stand for several jobs, as with imputations, or for none, as with a contrast between subgroups.
    """
    tried = by_fit(attempts)
    records = []
    for result in results:
        own = tried.pop((result.analysis, result.subgroup), [])
        checks = {name: value for name, value in asdict(result.diagnostics).items() if name != "problems"}
        kept = {name: getattr(result, name) for name in ("seed", "methods", "priors", "ratio", "notes", "seconds")}
        record = _record(result, own, result.diagnostics.problems) | {"diagnostics": checks} | kept
        record["cached"] = all(attempt.cached for attempt in own or attempts)
        record["findings"] = [one.to_json() for one in result.findings]
        records.append(record | {"variables": result.variables, "details": _without_shapes(result.details)})
    for own in tried.values():
        failed = next((attempt for attempt in own if attempt.error), own[0])
        record = _record(failed.job, own, failed.problems) | {"cached": False}
        if failed.error and not failed.explained:
            record["traceback"] = "".join(traceback.format_exception(failed.error))
        records.append(record)
    order = {name: place for place, name in enumerate(dict.fromkeys(attempt.job.analysis for attempt in attempts))}
    return sorted(records, key=lambda record: order.get(record["analysis"], len(order)))


def _without_shapes(details: dict[str, Any]) -> dict[str, Any]:
    """A fit's details without its map, which can take megabytes and so has a file of its own."""
    mapped = {name: details[name] for name in MAPPED if name in details}
    return details | {name: {key: own[key] for key in own if key != "shapes"} for name, own in mapped.items()}


def _record(fit: FitResult | FitJob, own: Sequence[Attempt], problems: Sequence[str]) -> dict[str, Any]:
    prints = [attempt.job.fingerprint for attempt in own]
    planned = [one for one in own[0].job.warnings if one.severity == "warning"] if len(own) == 1 else ()
    found = fit.warnings if isinstance(fit, FitResult) else map(say, fit.warnings)
    return {
        "analysis": fit.analysis,
        "subgroup": fit.subgroup,
        "fingerprint": prints[0] if len(prints) == 1 else hashlib.sha256("".join(prints).encode()).hexdigest(),
        "levels": fit.levels,
        "passed": not problems,
        "problems": problems,
        "rows": asdict(fit.rows),
        "warnings": list(dict.fromkeys([*map(say, planned), *found])),
    }


def build_manifest(
    run: RunFolder,
    data: Ingested,
    design: SurveyDesign,
    fits: Sequence[Mapping[str, Any]],
    skipped: Sequence[str],
    timings: Mapping[str, float],
) -> dict[str, Any]:
    partial = [warning("analyses-skipped", skipped)] if skipped else []
    findings = [*partial, *data.findings, *design.warnings, *label_doubts(data)]
    warnings = [*(say(one) for one in findings if one.severity == "warning"), *grouped(fits, "warnings")]
    failed = not all(fit["passed"] for fit in fits)
    seeds = {fit_title(fit["analysis"], fit["subgroup"]): fit["seed"] for fit in fits if "seed" in fit}
    columns, (labels, value_labels) = set(data.frame.columns), words_of(data)
    return plain(
        {
            "format_version": FORMAT_VERSION,
            "run_id": run.id,
            "status": "failed" if failed else "partial" if skipped else "complete",
            "started": run.started.isoformat(timespec="seconds"),
            "warnings": warnings,
            "findings": [one.to_json() for one in findings],
            "study": data.study.model_dump(mode="json"),
            "skipped_analyses": skipped,
            "inputs": [asdict(item) for item in data.inputs],
            "data_rows": len(data.frame),
            "data_notes": data.notes,
            "data_choices": data.choices,
            "key": data.key,
            "origin": asdict(Origin.of(data.frame)),
            "labels": {name: text for name, text in labels.items() if name in columns},
            "value_labels": {name: levels for name, levels in value_labels.items() if name in columns},
            "design": design.summary(),
            "replicates": design.replicates.metadata(),
            "weighting": record_of(design.weighting) if design.weighting else None,
            "seeds": {
                "sampler": data.study.sampler.seed,
                "replicates": data.study.design.replicates.seed,
                "fits": seeds,
            },
            "versions": versions(),
            "timings": timings,
            "fits": fits,
        }
    )


def versions() -> dict[str, str]:
    found = {"svybayes": __version__, "python": platform.python_version()}
    for package in _PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found
