"""What the table of an exposure needs of one of its models: the exposure's coefficients, and its groups' counts."""

from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, label
from ...study.keys.associations import Member
from ..formulas.model_matrix import TermColumns
from .predictors.means import Means


def exposure_facts(member: Member, model: Means, frame: pd.DataFrame, events: np.ndarray | None) -> dict[str, Any]:
    """Describe an exposure's coefficients and groups.

    `events` has each row's count of events, where the response is an event.
    """
    assert member.exposure
    matrix, variable = model.predictor.matrix, member.exposure.variable.casefold()
    if len(model.outcome.predictors) > 1:
        raise InputError(
            f"the {model.family.name} family has several coefficients for each term, so its exposure has no one "
            "estimate. Remove `exposure`, `adjust_for` and `subgroups`."
        )
    own = [term for term in matrix.terms if variable in map(str.casefold, term.variables)]
    if member.role == "interaction":
        return {"term": next((term.name for term in own if len(term.factors) > 1), None)}
    if not own:
        raise InputError(f"the exposure '{member.exposure.variable}' has one value on these rows.")
    term, names = own[0], matrix.names[own[0].columns.start : own[0].columns.stop]
    if not (levels := matrix.levels(term.codes[0])):
        return {"term": term.name, "parameter": names[0]}
    if (base := matrix.base(term.codes[0])) is None or len(names) != len(levels) - 1:
        raise InputError(
            "an exposure's levels are compared with one of them. Keep the intercept, and C()'s own coding."
        )
    inside = matrix.values[:, term.columns] == 1
    others = [level for level in levels if level != base]
    rows = {base: ~inside.any(axis=1)} | dict(zip(others, inside.T, strict=True))
    parameters = {base: None} | dict(zip(others, names, strict=True))
    groups = {
        label(level): {"parameter": parameters[level]} | _counts(rows[level], term, frame, events) for level in levels
    }
    return {"term": term.name, "groups": groups}


def _counts(rows: np.ndarray, term: TermColumns, frame: pd.DataFrame, events: np.ndarray | None) -> dict[str, Any]:
    found = {"n": int(rows.sum()), "events": None if events is None else int(events[rows].sum())}
    column = frame[term.variables[0]]
    values = column.to_numpy()[rows]
    return found | ({"least": float(values.min()), "most": float(values.max())} if column.dtype == float else {})
