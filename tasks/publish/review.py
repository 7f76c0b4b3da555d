"""Look a run over before analysts read it: against the run that it replaces, and against the study's expectations."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...data.columns import numbers, resolve
from ...errors import InputError, listing, suggestion
from ...findings import Finding, warning
from ...reports.words.findings import say
from ...reports.words.phrases import DETAIL_KINDS, known, records
from ...store.diff import compare_estimates
from ...store.runs import Run
from ...study.expectations import Expectations
from .strict_json import plain

MANY_STANDARD_ERRORS = 4
JUMP = 0.1  # in the rows or the weight total


def review(
    manifest: Mapping[str, Any], estimates: pd.DataFrame, frame: pd.DataFrame, expect: Expectations, before: Run | None
) -> dict[str, Any]:
    """`warnings` has all that was found, and `broken` those of them that hold a run back. Both are in words."""
    broken = [*_data_expectations(manifest, frame, expect), *_estimate_expectations(manifest, estimates, expect)]
    doubts, changed = [], True
    try:
        old = before.estimates if before else None
    except (ValueError, OSError):
        old = None
        (broken if expect.largest_shift else doubts).append(warning("latest-unreadable"))
    if before and old is not None:
        both = compare_estimates(old, estimates)
        changed = bool((both["change"] != "same").any())
        doubts += [*_jumps(before.manifest, manifest), *_lost(both, before.manifest, manifest)]
        for size, shift in _shifts(both, estimates, before.manifest, manifest):
            if expect.largest_shift and size > expect.largest_shift:
                broken.append(replace(shift, values={**shift.values, "expected": expect.largest_shift}))
            elif size > MANY_STANDARD_ERRORS:
                doubts.append(shift)
    return {
        "compared_with": before.manifest["run_id"] if before else None,
        "changed": changed,
        "broken": list(map(say, broken)),
        "warnings": list(map(say, broken + doubts)),
        "findings": plain([one.to_json() for one in broken + doubts]),
    }


def check_expectations(expect: Expectations, analyses: list[str]) -> None:
    for wanted in expect.estimates:
        if wanted.analysis not in analyses:
            hint = suggestion(wanted.analysis, analyses) or f" The analyses are {listing(analyses, 12)}."
            raise InputError(f"expect.estimates: there is no analysis '{wanted.analysis}'.{hint}")


def expected_values(frame: pd.DataFrame, expect: Expectations) -> dict[str, np.ndarray]:
    place = "expect.variables"
    return {name: numbers(frame.loc[:, resolve(name, frame.columns, place)], place) for name in expect.variables}


def _data_expectations(manifest: Mapping[str, Any], frame: pd.DataFrame, expect: Expectations) -> Iterator[Finding]:
    for name in ("rows", "weight_total"):
        value, wanted = manifest["design"][name], getattr(expect, name)
        if wanted and not wanted.holds(value) and not wanted.holds(float(f"{value:.12g}")):  # a sum has rounding in it
            yield warning("unexpected-size", name, value=value, expected=str(wanted))
    for name, values in expected_values(frame, expect).items():
        wanted, present = expect.variables[name], values[~np.isnan(values)]
        if not len(present):
            yield warning("unexpected-missing", name, expected=str(wanted))
        elif not (wanted.holds(present.min()) and wanted.holds(present.max())):
            yield warning("unexpected-range", name, low=present.min(), high=present.max(), expected=str(wanted))


def _estimate_expectations(
    manifest: Mapping[str, Any], estimates: pd.DataFrame, expect: Expectations
) -> Iterator[Finding]:
    unfitted = {*manifest["skipped_analyses"], *(fit["analysis"] for fit in manifest["fits"] if not fit["passed"])}
    for wanted in (one for one in expect.estimates if one.analysis not in unfitted):
        rows = records(estimates.loc[estimates["analysis"] == wanted.analysis])
        found = [row for row in rows if row["parameter"] == wanted.parameter]
        found = [row for row in found if wanted.subgroup is None or str(row["subgroup"]) == wanted.subgroup]
        if not found:
            names = {row["parameter"] for row in rows}
            hint = "" if wanted.parameter in names else suggestion(wanted.parameter, names)
            yield warning(
                "expected-estimate-absent",
                wanted.parameter,
                analysis=wanted.analysis,
                subgroup=wanted.subgroup,
                hint=hint,
            )
        for row in (row for row in found if not wanted.holds(row["mean"])):
            yield warning(
                "unexpected-estimate", wanted.parameter, **_fit_of(row), value=row["mean"], expected=str(wanted)
            )


def _fit_of(row: Mapping[str, Any]) -> dict[str, str | None]:
    return {"analysis": row["analysis"], "subgroup": row["subgroup"] if known(row["subgroup"]) else None}


def _jumps(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[Finding]:
    def analysed(manifest: Mapping[str, Any]) -> dict[str, int]:
        totals: dict[str, int] = {}
        for fit in manifest["fits"]:
            totals[fit["analysis"]] = totals.get(fit["analysis"], 0) + fit["rows"]["analysed"]
        return totals

    def jump(what: str, before: float, after: float, analysis: str | None = None) -> list[Finding]:
        jumped = before and abs(after / before - 1) > JUMP
        return [warning("size-jumped", what, before=before, after=after, analysis=analysis)] if jumped else []

    yield from (rows := jump("rows", old["design"]["rows"], new["design"]["rows"]))
    if new["design"]["weight"] or old["design"]["weight"]:
        yield from jump("weight_total", old["design"]["weight_total"], new["design"]["weight_total"])
    earlier = analysed(old)
    for name, count in () if rows else analysed(new).items():
        yield from jump("analysed", earlier.get(name, 0), count, name)


def _edited(name: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    before, after = (next((a for a in run["study"]["analyses"] if a["name"] == name), {}) for run in (old, new))
    return not after or any(after.get(key, value) != value for key, value in before.items())


def _lost(both: pd.DataFrame, old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[Finding]:
    gone = both.loc[both["estimate_old"].notna() & both["estimate_new"].isna()]
    failed = {fit["analysis"] for fit in new["fits"] if not fit["passed"]}
    for name, rows in gone.groupby("analysis", sort=False):
        if name not in failed and not _edited(str(name), old, new):
            subgroups = [_fit_of(row)["subgroup"] for row in records(rows)]
            yield warning("estimates-lost", rows["parameter"], analysis=name, subgroups=subgroups)


def _shifts(
    both: pd.DataFrame, estimates: pd.DataFrame, old: Mapping[str, Any], new: Mapping[str, Any]
) -> Iterator[tuple[float, Finding]]:
    """Each analysis's largest shift in standard errors, and the finding on it."""
    rows = records(estimates)
    means = {row["analysis"] for row in rows if row["kind"] == "mean"}  # which say what an intercept does, but plainly
    skipped = {(row["analysis"], row["parameter"]) for row in rows if row["kind"] in DETAIL_KINDS}
    skipped |= {(name, "Intercept") for name in means}
    labels = {(row["analysis"], row["parameter"]): row["label"] for row in rows if known(row.get("label"))}
    moved: dict[str, list[dict[str, Any]]] = {}
    for row in records(both.loc[both["shift"].notna()]):  # which has the largest first
        rounding = np.isclose(row["estimate_new"], row["estimate_old"], rtol=1e-9, atol=0)
        if not rounding and (row["analysis"], row["parameter"]) not in skipped:
            moved.setdefault(row["analysis"], []).append(row)
    for name, (row, *others) in moved.items():
        size = abs(row["shift"])
        yield (
            size,
            warning(
                "estimate-moved",
                row["parameter"],
                **_fit_of(row),
                label=labels.get((name, row["parameter"]), ""),
                before=row["estimate_old"],
                after=row["estimate_new"],
                spread=row["spread_old"] if known(row["spread_old"]) else None,
                shift=size if np.isfinite(size) else None,
                others=sum(abs(other["shift"]) > MANY_STANDARD_ERRORS for other in others),
                limit=MANY_STANDARD_ERRORS,
                edited=_edited(name, old, new),
            ),
        )
