"""Look a run over before analysts read it: against the run that it replaces, and against the study's expectations."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, suggestion
from ...findings import Finding, warning
from ...reports.words.findings import say
from ...reports.words.phrases import DETAIL_KINDS, known, records, withheld
from ...store.diff import changes_in_brief, compare_estimates, is_comparable
from ...store.runs import Run, has_published, latest_run
from ...study.keys.associations import WITH_CUT_POINTS
from ...study.sections.expectations import Expectations
from .expectations import level_columns, new_levels, unexpected_rows, unexpected_sizes
from .strict_json import plain

MANY_STANDARD_ERRORS = 4
JUMP = 0.1  # in the rows or the weight total
_MOST_MOVES = 3


def review(
    manifest: Mapping[str, Any],
    estimates: pd.DataFrame,
    rows: Callable[[], pd.DataFrame],
    expect: Expectations,
    study_dir: Path,
) -> dict[str, Any]:
    """The manifest's section `review`. Its `warnings` are all that was found, and `broken` has those that hold a run
    back.

    `rows` gives the run's data, which are not read unless a check needs them.
    """
    broken = [*unexpected_sizes(manifest["design"], expect)]
    broken += unexpected_rows(rows(), expect) if expect.needs_rows else ()
    broken += _estimate_expectations(manifest, estimates, expect)
    latest = latest_run(study_dir)
    before = latest if latest and is_comparable(latest) else None
    doubts, changes, changed = [], [], True
    if before:
        both = compare_estimates(before.estimates, estimates, before.manifest, manifest)
        changed, moves = bool((both["change"] != "same").any()), []
        doubts += [*_jumps(before.manifest, manifest), *_lost(both, before.manifest, manifest)]
        doubts += _new_levels(rows, before, manifest)
        for size, shift in _shifts(both, estimates, before.manifest, manifest):
            if expect.largest_shift and size > expect.largest_shift:
                broken.append(replace(shift, values={**shift.values, "expected": expect.largest_shift}))
            else:
                (doubts if size > MANY_STANDARD_ERRORS else moves).append(shift)
        changes = [*changes_in_brief(before.manifest, manifest, both), *map(say, moves[:_MOST_MOVES])]
    elif has_published(study_dir):
        (broken if expect.largest_shift else doubts).append(warning("latest-unreadable"))
    return {
        "compared_with": before.manifest["run_id"] if before else None,
        "changed": changed,
        "changes": changes,
        "broken": list(map(say, broken)),
        "warnings": list(map(say, broken + doubts)),
        "findings": plain([one.to_json() for one in broken + doubts]),
    }


def _new_levels(rows: Callable[[], pd.DataFrame], before: Run, manifest: Mapping[str, Any]) -> Iterator[Finding]:
    old = before.manifest
    if old["inputs"] == manifest["inputs"]:
        return
    edited = {name for name, text in manifest["study"]["derive"].items() if old["study"]["derive"].get(name) != text}
    frame = rows()
    most = {name: count for name, count in level_columns(frame, manifest).items() if name not in edited}
    try:
        yield from new_levels(frame, before._read("analytic", list(most)), most)
    except InputError:
        yield warning("latest-rows-unreadable")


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
            value = None if withheld(row, manifest) else row["mean"]
            yield warning("unexpected-estimate", wanted.parameter, **_fit_of(row), value=value, expected=str(wanted))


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
    # These have their cut points in their parameters' names, so other data give other names.
    cut = {one["name"] for one in new["study"]["analyses"] if (one.get("part_of") or {}).get("role") in WITH_CUT_POINTS}
    for name, rows in gone.groupby("analysis", sort=False):
        if name not in failed | cut and not _edited(str(name), old, new):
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
                before=None if row["withheld"] else row["estimate_old"],
                after=None if row["withheld"] else row["estimate_new"],
                spread=row["spread_old"] if known(row["spread_old"]) and not row["withheld"] else None,
                shift=size if np.isfinite(size) and not row["withheld"] else None,
                others=sum(abs(other["shift"]) > MANY_STANDARD_ERRORS for other in others),
                limit=MANY_STANDARD_ERRORS,
                edited=_edited(name, old, new),
            ),
        )
