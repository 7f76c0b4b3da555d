"""Rescale pooled weights for an estimate that covers only some of the cycles.

Pooled weights stand for the mean population of all the cycles, and such an estimate is of its own cycles' population.
"""

import numpy as np
import pandas as pd

from ...data.design.survey_design import SurveyDesign
from ...data.tables.columns import resolve
from ...data.tables.origin import Origin
from ...data.tables.table import series
from ...errors import label
from ...study import Analysis


def cycle_factors(
    frame: pd.DataFrame,
    design: SurveyDesign,
    analysis: Analysis,
    origin: Origin,
    rows: np.ndarray,
    subgroups: np.ndarray,
) -> list[float]:
    """The factor by which each subgroup's weights are multiplied.

    `rows` are the domain's rows, and `subgroups` has one row of each subgroup. A subgroup covers the cycles that `by`
    and `domain` choose, even those in which it happens to have no rows.
    """
    if design.names.get("weight") not in origin.averaged or origin.cycle not in frame:
        return [1.0] * len(subgroups)
    cycle, names = pd.factorize(series(frame, origin.cycle), use_na_sentinel=False)
    shares = np.array([origin.shares.get(label(name), 0.0) for name in names.tolist()])
    first = np.unique(cycle, return_index=True)[1]

    def by_cycle(name: str) -> np.ndarray | None:
        """Each cycle's value of the column, or None unless it is constant within cycles and differs between them."""
        values = pd.factorize(series(frame, resolve(name, frame.columns, "by")))[0]
        known = values >= 0
        own = np.full(len(first), -1)
        own[cycle[known]] = values[known]
        return own if (own[cycle] == values)[known].all() and len(set(own)) > 1 else None

    if any(by_cycle(name) is not None for name in design.calibrated_to):
        return [1.0] * len(subgroups)  # the study has given each cycle its total
    chosen = np.ones(len(first), dtype=bool)
    if analysis.domain:
        from ...data.sql.expressions import referenced_columns

        used = [resolve(name, frame.columns, "domain") for name in referenced_columns(analysis.domain, "domain")]
        if any(name in origin.of_cycles or by_cycle(name) is not None for name in used):
            chosen = np.bincount(cycle[rows], minlength=len(first)) > 0
    splits = [own for name in analysis.by if (own := by_cycle(name)) is not None]
    factors = []
    for row in subgroups:
        covered = np.logical_and.reduce([chosen, *(own == own[cycle[row]] for own in splits)])
        share = float(shares[covered].sum())
        factors.append(1 / share if 0 < share < 1 - 1e-9 else 1.0)
    return factors
