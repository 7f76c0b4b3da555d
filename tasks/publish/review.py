"""Look a run over before analysts read it: against the run that it replaces, and against the study's expectations."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...data.columns import numbers, resolve
from ...errors import InputError, listing, suggestion
from ...reports.words.phrases import DETAIL_KINDS, counted, fit_title, known, number, records
from ...store.diff import compare_estimates
from ...store.runs import Run
from ...study.expectations import Expectations

MANY_STANDARD_ERRORS = 4
JUMP = 0.1  # in the rows or the weight total


def review(
    manifest: Mapping[str, Any], estimates: pd.DataFrame, frame: pd.DataFrame, expect: Expectations, before: Run | None
) -> dict[str, Any]:
    """`warnings` has all that was found, and `broken` those of them that hold a run back."""
    broken = [*_data_expectations(manifest, frame, expect), *_estimate_expectations(manifest, estimates, expect)]
    doubts, changed = [], True
    try:
        old = before.estimates if before else None
    except (ValueError, OSError):
        old = None
        unread = "The estimates of `latest` cannot be read, so this run was not compared with them."
        (broken if expect.largest_shift else doubts).append(unread)
    if before and old is not None:
        both = compare_estimates(old, estimates)
        changed = bool((both["change"] != "same").any())
        doubts += [*_jumps(before.manifest, manifest), *_lost(both, before.manifest, manifest)]
        for size, text in _shifts(both, estimates, before.manifest, manifest):
            if expect.largest_shift and size > expect.largest_shift:
                broken.append(f"{text} The study expects a shift of at most {expect.largest_shift:g}.")
            elif size > MANY_STANDARD_ERRORS:
                doubts.append(text)
    compared = before.manifest["run_id"] if before else None
    return {"compared_with": compared, "changed": changed, "broken": broken, "warnings": [*broken, *doubts]}


def check_expectations(expect: Expectations, analyses: list[str]) -> None:
    for wanted in expect.estimates:
        if wanted.analysis not in analyses:
            hint = suggestion(wanted.analysis, analyses) or f" The analyses are {listing(analyses, 12)}."
            raise InputError(f"expect.estimates: there is no analysis '{wanted.analysis}'.{hint}")


def expected_values(frame: pd.DataFrame, expect: Expectations) -> dict[str, np.ndarray]:
    place = "expect.variables"
    return {name: numbers(frame.loc[:, resolve(name, frame.columns, place)], place) for name in expect.variables}


def _data_expectations(manifest: Mapping[str, Any], frame: pd.DataFrame, expect: Expectations) -> Iterator[str]:
    for name, words in {"rows": "The number of rows", "weight_total": "The weight total"}.items():
        value, wanted = manifest["design"][name], getattr(expect, name)
        if wanted and not wanted.holds(value) and not wanted.holds(float(f"{value:.12g}")):  # a sum has rounding in it
            yield f"{words} is {value:,.10g}, and the study expects {wanted}."
    for name, values in expected_values(frame, expect).items():
        wanted, present = expect.variables[name], values[~np.isnan(values)]
        if not len(present):
            yield f"{name} is missing on every row, and the study expects {wanted}."
        elif not (wanted.holds(present.min()) and wanted.holds(present.max())):
            yield f"{name} runs from {present.min():,.10g} to {present.max():,.10g}, and the study expects {wanted}."


def _estimate_expectations(manifest: Mapping[str, Any], estimates: pd.DataFrame, expect: Expectations) -> Iterator[str]:
    unfitted = {*manifest["skipped_analyses"], *(fit["analysis"] for fit in manifest["fits"] if not fit["passed"])}
    for wanted in (one for one in expect.estimates if one.analysis not in unfitted):
        rows = records(estimates.loc[estimates["analysis"] == wanted.analysis])
        found = [row for row in rows if row["parameter"] == wanted.parameter]
        found = [row for row in found if wanted.subgroup is None or str(row["subgroup"]) == wanted.subgroup]
        if not found:
            names = {row["parameter"] for row in rows}
            hint = "" if wanted.parameter in names else suggestion(wanted.parameter, names)
            title = fit_title(wanted.analysis, wanted.subgroup)
            yield f"{title} has no estimate '{wanted.parameter}', which the study expects.{hint}"
        for row in (row for row in found if not wanted.holds(row["mean"])):
            title = fit_title(wanted.analysis, row["subgroup"])
            yield f"{title}: {wanted.parameter} is {row['mean']:,.5g}, and the study expects {wanted}."


def _jumps(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    def analysed(manifest: Mapping[str, Any]) -> dict[str, int]:
        totals: dict[str, int] = {}
        for fit in manifest["fits"]:
            totals[fit["analysis"]] = totals.get(fit["analysis"], 0) + fit["rows"]["analysed"]
        return totals

    def jump(what: str, before: float, after: float) -> list[str]:
        if not before or abs(after / before - 1) <= JUMP:
            return []
        change = f"{number(before, 100)} to {number(after, 100)} ({after / before - 1:+.0%})"
        return [f"{what} went from {change} since the last published run."]

    yield from (rows := jump("The number of rows", old["design"]["rows"], new["design"]["rows"]))
    if new["design"]["weight"] or old["design"]["weight"]:
        yield from jump("The weight total", old["design"]["weight_total"], new["design"]["weight_total"])
    earlier = analysed(old)
    for name, count in () if rows else analysed(new).items():
        yield from jump(f"{name}: the rows analysed", earlier.get(name, 0), count)


def _edited(name: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    before, after = (next((a for a in run["study"]["analyses"] if a["name"] == name), {}) for run in (old, new))
    return not after or any(after.get(key, value) != value for key, value in before.items())


def _lost(both: pd.DataFrame, old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    gone = both.loc[both["estimate_old"].notna() & both["estimate_new"].isna()]
    failed = {fit["analysis"] for fit in new["fits"] if not fit["passed"]}
    for name, rows in gone.groupby("analysis", sort=False):
        if name not in failed and not _edited(str(name), old, new):
            names = listing((fit_title(row["parameter"], row["subgroup"]) for row in records(rows)), 3)
            yield f"{name}: the last published run had estimates that this one lacks: {names}."


def _shifts(
    both: pd.DataFrame, estimates: pd.DataFrame, old: Mapping[str, Any], new: Mapping[str, Any]
) -> Iterator[tuple[float, str]]:
    """Each analysis's largest shift in standard errors, and a sentence on it."""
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
        precision = row["spread_old"] if known(row["spread_old"]) else None
        ends = " to ".join(number(row[f"estimate_{side}"], precision) for side in ("old", "new"))
        label = labels.get((name, row["parameter"]), "")
        what = row["parameter"] + f" ({label})" * (label.casefold() not in row["parameter"].casefold())
        text = f"{fit_title(name, row['subgroup'])}: {what} moved from {ends} since the last published run"
        text += f", by {size:,.1f} standard errors." if np.isfinite(size) else ", though it had no sampling error."
        if more := sum(abs(other["shift"]) > MANY_STANDARD_ERRORS for other in others):
            text += f" {counted(more, 'other estimate')} moved by over {MANY_STANDARD_ERRORS}."
        yield size, text + " The analysis was edited in between." * _edited(name, old, new)
