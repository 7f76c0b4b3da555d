"""From a book's cells in each imputation to its one result: pooled, judged, and with a test of every change."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from ...errors import InputError
from ...findings import Finding, method, once, warning
from ...models.estimates.estimate import Estimate
from ...models.estimates.rows import columns_of
from ...models.estimates.rubin import pooled_band, pooled_numbers, too_few
from ...models.methods.describe.book import STATED
from ...reports.words.findings import in_words, say
from ...results import CELLS, ESTIMATE_COLUMNS, FitResult, dimension, typed_table
from ...study.sections.presentation import Rules
from ..fit.one_fit import fit_job
from ..fit.summarise import with_findings
from ..plan.book import BookJob
from .imputations import pool
from .suppression import failed_rules

_BEFORE = " before"  # a working column, with a name that none in `by` has


def book_of(jobs: Sequence[BookJob], results: Sequence[FitResult], suppress: bool | Rules) -> FitResult:
    """The one published result of a book, from a job and a result for each imputation."""
    first, analysis, level = jobs[0], jobs[0].inputs.analysis, jobs[0].level
    cells, places, lost = _shared_cells(jobs)
    each, changes = (
        [_renumbered(result.parts[0][k], own) for result, own in zip(results, places, strict=True)] for k in (0, 1)
    )
    estimate, change = (pooled_numbers(own)[0] if len(own) > 1 else own[0] for own in (each, changes))
    keys = {name: cells[name].array for name in ("analysis", "subgroup", "parameter")}
    columns = _columns(estimate, each, level) | keys | {"kind": [key.kind for key in estimate.keys], "level": level}
    table = typed_table(ESTIMATE_COLUMNS, columns, len(cells))

    reasons = [estimate.reasons.get(name, ()) for name in estimate.names]
    if isinstance(suppress, Rules):
        kept = reasons if suppress.nchs else [tuple(w for w in own if "standard" not in w.values) for own in reasons]
        reasons = [(*own, *more) for own, more in zip(kept, failed_rules(table, suppress), strict=True)]
    table["unreliable"] = pd.array(in_words({"unreliable": reasons})["unreliable"], "string")
    cells = _with_changes(cells, change, table)

    findings = [*once(one for result in results for one in result.findings), *_doubts(table, estimate, reasons, first)]
    if len(jobs) > 1:
        findings.append(method("pooled", count=len(jobs)))
        if (few := too_few(estimate)).any():
            names, fmi = dict.fromkeys(table.loc[few, "parameter"]), estimate.columns["fmi"][few].max()
            findings.append(warning("too-few-imputations", names, count=len(jobs), fmi=fmi))
    if lost:
        findings.append(warning("cells-not-in-every-imputation", count=lost))

    @lru_cache(maxsize=1024)
    def fit_cell(name: str | None) -> FitResult:
        own = [fit_job(job.of_cell(name)) for job in jobs]
        return pool(own, analysis) if len(own) > 1 else own[0]

    about = first.about_book | {"by": analysis.by, "breakdowns": analysis.breakdowns}
    about["counts"] = _counts(table, cells, level)
    details = results[0].details | {"book": about}
    found = replace(results[0], estimates=table, tables={CELLS: cells}, details=details, parts=(), fit_cell=fit_cell)
    return with_findings(found, findings)


def _keys(job: BookJob) -> pd.DataFrame:
    """A row for each cell and quantity. `_BEFORE` has the name of the cell that its change is from."""
    layout, analysis = job.layout, job.inputs.analysis
    before = [int(cut.numbers[cut.before[cell]]) if cut.before[cell] >= 0 else None for cut, cell in layout.places]
    columns: dict[str, Any] = {dimension(name): [own[name] for own in layout.levels] for name in analysis.by}
    columns |= {
        "analysis": [job.analysis] * len(before),
        "subgroup": layout.names,
        "breakdown": [cut.column for cut, _ in layout.places],
        "level": [own.get(cut.column or "") for own, (cut, _) in zip(layout.levels, layout.places, strict=True)],
        "change_from": [None if own is None else layout.levels[own][layout.over or ""] for own in before],
        _BEFORE: [None if own is None else layout.names[own] for own in before],
    }
    names = pd.array([key.name for key in job.problem.outline()[0]], "string")
    cell, quantity = np.divmod(np.arange(len(before) * len(names)), len(names))
    found = {name: pd.array(values, "string").take(cell) for name, values in columns.items()}
    return pd.DataFrame(found | {"parameter": names.take(quantity)})


def _index(cells: pd.DataFrame, *columns: str) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([cells[name].fillna("") for name in columns])


def _shared_cells(jobs: Sequence[BookJob]) -> tuple[pd.DataFrame, list[np.ndarray], int]:
    """The rows that every imputation has, their places in each, and how many other rows there are."""
    tables = list(map(_keys, jobs))
    if all(table.equals(tables[0]) for table in tables[1:]):
        return tables[0], [np.arange(len(tables[0]))] * len(jobs), 0
    indexes = [_index(table, "subgroup", "parameter") for table in tables]
    places = np.array([index.get_indexer(indexes[0]) for index in indexes])
    if not (shared := (places >= 0).all(axis=0)).any():
        raise InputError(f"analysis '{jobs[0].analysis}': no cell has rows in every imputation. Merge levels.")
    lost = len(indexes[0].append(indexes[1:]).unique()) - int(shared.sum())
    return tables[0].loc[shared].reset_index(drop=True), list(places[:, shared]), lost


def _renumbered(estimate: Estimate, places: np.ndarray) -> Estimate:
    """The quantities at `places`, named by their new places."""
    if len(places) == len(estimate.keys) and (np.diff(places) == 1).all():
        return estimate
    own = estimate[places]
    reasons = {str(place): own.reasons[name] for place, name in enumerate(own.names) if name in own.reasons}
    return replace(own, keys=tuple(key._replace(name=str(k)) for k, key in enumerate(own.keys)), reasons=reasons)


def _columns(estimate: Estimate, each: Sequence[Estimate], level: float) -> dict[str, np.ndarray]:
    """The columns of the book's estimates.

    A statistic that states its own interval keeps it, in place of the usual one.
    """
    with np.errstate(all="ignore"):
        columns = columns_of(estimate, level)
    stated = {name: columns.pop(f"stated_{name}") for name in STATED}
    if len(each) > 1:
        ends = [np.stack([one.columns[f"stated_{name}"] for one in each]) for name in ("lower", "upper")]
        tails = np.min([one.tails for one in each], axis=0)
        lower, upper = pooled_band(np.stack([one.value for one in each]), ends[0], ends[1], tails, level)
        stated = {"lower": lower, "upper": upper}
    columns |= {name: np.where(np.isnan(own), columns[name], own) for name, own in stated.items()}
    no_interval = ~(estimate.df > 0)
    columns |= {name: np.where(no_interval, np.nan, columns[name]) for name in ("lower", "upper", "sd")}
    return columns | {
        "adjusted": ~np.isnan(estimate.value),
        "df": np.where(np.isnan(estimate.value), np.nan, columns["df"]),
    }


def _with_changes(cells: pd.DataFrame, change: Estimate, estimates: pd.DataFrame) -> pd.DataFrame:
    before = _index(cells, "subgroup", "parameter").get_indexer(_index(cells, _BEFORE, "parameter"))
    known = (before >= 0) & cells[_BEFORE].notna().to_numpy() & ~np.isnan(change.value)
    flagged = estimates["unreliable"].notna().to_numpy()
    value, se = (np.where(known, own, np.nan) for own in (change.value, change.se))
    # A change that the weights fix, as calibration does, has no error to be tested against.
    tested = se > 1e-6 * np.sqrt(change.unadjusted.variances()) if change.unadjusted else se > 0
    p_value = 2 * stdtr(change.tails, -np.abs(np.divide(value, se, out=np.full(len(se), np.nan), where=tested)))
    doubt = np.full(len(cells), None)
    doubt[known & flagged[before]] = say(warning("earlier-cell-unreliable"))
    doubt[known & flagged] = say(warning("own-cell-unreliable"))
    more = {"change": value, "change_se": se, "change_p": p_value, "change_unreliable": pd.array(doubt, "string")}
    return cells.drop(columns=_BEFORE).assign(**more)


def _doubts(
    table: pd.DataFrame, estimate: Estimate, reasons: Sequence[tuple[Finding, ...]], job: BookJob
) -> list[Finding]:
    """One warning for each kind of doubt, however many cells have it."""
    known, found = ~np.isnan(estimate.value), []
    for code, chosen in (("cells-unreliable", known), ("cells-without-estimate", ~known)):
        if own := [why for why, wanted in zip(reasons, chosen, strict=True) if why and wanted]:
            counts = Counter(why.code for each in own for why in each).most_common()
            examples = {why.code: why for each in reversed(own) for why in each}
            each = {"reasons": [[examples[name]] for name, _ in counts], "counts": [count for _, count in counts]}
            found.append(warning(code, count=len(own), total=len(table), **each))
    assert estimate.events is not None
    flat = (estimate.se == 0) & (table["sd_unadjusted"] == 0) & (estimate.events[0] == 0) & table["unreliable"].isna()
    for code, chosen in (("cells-no-df", known & (estimate.df == 0)), ("cells-no-spread", flat)):
        if chosen.any() and job.sample.unsampled.any():
            found.append(warning(code, dict.fromkeys(table.loc[chosen, "parameter"]), count=int(chosen.sum())))
    return found


def _counts(table: pd.DataFrame, cells: pd.DataFrame, level: float) -> dict[str, dict[str, int]]:
    """How many cells of each quantity are absent, flagged, tested, up and down.

    A change that is unreliable is not counted.
    """
    tested = cells["change_p"].notna() & cells["change_unreliable"].isna()
    real = tested & (cells["change_p"] < 1 - level)
    kinds = {
        "cells": True,
        "absent": table["mean"].isna(),
        "flagged": table["mean"].notna() & table["unreliable"].notna(),
        "tested": tested,
        "up": real & (cells["change"] > 0),
        "down": real & (cells["change"] < 0),
    }
    sums = pd.DataFrame(kinds).groupby(table["parameter"], sort=False).sum()
    return pd.DataFrame(sums).to_dict("index")
