"""Doubts about what an analysis's rows and weights stand for."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ...data.design.survey_design import SurveyDesign
from ...data.tables.columns import resolve
from ...data.tables.origin import Origin
from ...data.tables.table import series
from ...findings import Finding, warning
from ...models.problem import Problem
from ...study import Analysis
from ...study.codes import is_named

MUCH_WITHOUT_OUTCOME = 0.15  # of the calibrated weight
UNEQUAL = 0.2  # by which a group's share may differ from an equal one, in proportion


def calibrated_without_outcome(data: pd.DataFrame, design: SurveyDesign, analysis: Analysis) -> Iterator[Finding]:
    """Warn if rows without the outcome hold much of the calibrated weight.

    Nonrespondents who are calibrated with the others keep a part of the population, which no estimate then counts.
    """
    if not (margins := design.weighting.margins if design.weighting else []):
        return
    outcomes = " ".join(analysis.describe) or (analysis.formula or "").partition("~")[0]
    shares = {}
    for name in (str(name) for name in data.columns if is_named(str(name), outcomes)):
        answered = series(data, name).notna().to_numpy() & (design.weight != 0)
        # Nobody was asked in a level that has no answer at all, such as children, and its total is its own.
        asked = np.ones(len(answered), dtype=bool)
        for rows, margin in margins:
            if margin.levels:
                asked[rows] &= margin.of(answered[rows])[margin.values] > 0
        if answered.any():
            shares[name] = 1 - design.weight[answered].sum() / design.weight[asked].sum()
    if lacking := [name for name, share in shares.items() if share > MUCH_WITHOUT_OUTCOME]:
        yield warning("calibrated-without-outcome", lacking, share=max(shares.values()))


def line_of_all_cycles(frame: pd.DataFrame, analysis: Analysis, origin: Origin, common: Sequence[str]) -> list[Finding]:
    """Warn if cycles share a poverty line, since each is usually meant to have its own.

    `common` names the statistics that share one.
    """
    by_cycle = {resolve(name, frame.columns, "by") for name in analysis.by} & {origin.cycle, *origin.of_cycles}
    return [warning("line-of-all-cycles", common)] if (by_cycle or analysis.change) and common else []


def unequal_groups(
    frame: pd.DataFrame, weight: np.ndarray, analysis: Analysis, origin: Origin, used: Sequence[str], kept: np.ndarray
) -> Iterator[Finding]:
    """Warn if quantile groups, which `derive` cuts over all rows, are far from equal on the rows that are `kept`."""
    for name in dict.fromkeys(resolve(name, frame.columns, "formula") for name in used):
        if name not in origin.groups or is_named(name, analysis.domain or ""):
            continue
        group, levels = pd.factorize(series(frame, name), sort=True)
        rows = kept[group[kept] >= 0]
        if not len(rows) or levels.tolist() != list(range(1, len(levels) + 1)):
            continue  # the groups were recoded
        shares = np.bincount(group[rows], weight[rows], len(levels)) / weight[rows].sum()
        if np.abs(shares * len(levels) - 1).max() > UNEQUAL:
            yield warning("groups-unequal", name, shares=[f"{share:.0%}" for share in shares])


def totals_of_the_sample(design: SurveyDesign, origin: Origin, problem: Problem) -> Iterator[Finding]:
    """Warn of totals that are not the population's, as when an agency has scaled its weights to the sample's size."""
    totals = [key.name for key in problem.outline()[0] if key.kind in ("total", "count")]
    weight, name = design.weight[design.weight != 0], design.names.get("weight")
    if totals and design.calibrated_to and weight.mean() < 0.5:
        yield warning("totals-of-shares", totals, total=weight.sum())
    if not totals or name is None or not np.ptp(weight) or design.calibrated_to or design.strata.fraction.any():
        return
    mean = weight.mean() * (len(origin.shares) if name in origin.averaged else 1)
    if mean < 1.1:
        yield warning("totals-of-scaled-weights", totals, weight=name, mean=mean)
