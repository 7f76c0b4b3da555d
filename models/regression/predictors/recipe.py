"""A fitted model's predictor as JSON, and back: levels, knots and centring, with no code and no pickle."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.materializers import NAAction
from formulaic.parser.types import Factor

from ....study import Analysis
from ...formulas.aliasing import Aliased
from ...formulas.expressions import column_of
from ...formulas.model_matrix import ModelMatrix, evaluated
from ...formulas.parsing import SplineTerm, Terms
from ...formulas.splines import Spline
from .means import Means


def recipe_of(means: Means, analysis: Analysis, frame: pd.DataFrame, centre: np.ndarray) -> dict[str, Any]:
    """Record what predictions need, as JSON.

    `centre` is the weighted mean of the fixed columns, to which a hazard is relative.
    """
    predictor, outcome = means.predictor, means.outcome
    return {
        "formula": analysis.formula,
        "offsets": [offset.text for offset in predictor.offsets],
        "family": means.family.name,
        "link": means.family.link,
        "columns": {name: _column(column_of(frame, name)) for name in predictor.variables},
        "fixed": _matrix(predictor.matrix),
        "groups": [_matrix(group.matrix) | {"name": group.grouping.name} for group in predictor.groups],
        "splines": [_packed({k: v for k, v in vars(spline).items() if k != "term"}) for spline in predictor.splines],
        "predictors": list(outcome.predictors),
        "means": list(outcome.means),
        "auxiliary": [scalar.name for scalar in outcome.auxiliary],
        "centre": centre.tolist() if means.family.survival else None,
    }


def _column(column: pd.Series) -> dict[str, Any]:
    if column.dtype == float:
        return {"range": [float(column.to_numpy().min()), float(column.to_numpy().max())]}
    return {"levels": [_plain(level) for level in column.cat.categories], "ordered": bool(column.cat.ordered)}


def _matrix(matrix: ModelMatrix) -> dict[str, Any]:
    return {
        "names": matrix.names,
        "levels": {code: [_plain(v) for v in levels] for code in matrix.factors if (levels := matrix.levels(code))},
        "state": _packed(dict(matrix.spec.transform_state)),
        "aliased": matrix.aliased and _packed(vars(matrix.aliased)),
    }


def restored_matrix(terms: Terms, stored: Mapping[str, Any]) -> ModelMatrix:
    """Make a model matrix again from a recipe. It has no rows of its own, so ask for some with `at`."""
    formula, factors = evaluated(terms)
    levels: Any = {code: (Factor.Kind.CATEGORICAL, {"categories": own}) for code, own in stored["levels"].items()}
    spec = ModelSpec(formula=formula, output="numpy", na_action=NAAction.IGNORE, encoder_state=levels)
    spec = replace(spec, transform_state=_unpacked(stored["state"]))
    aliased = Aliased(**_unpacked(stored["aliased"])) if stored["aliased"] else None
    return ModelMatrix(list(stored["names"]), np.empty((0, len(stored["names"]))), {}, spec, factors, aliased)


def restored_spline(term: SplineTerm, stored: Any) -> Spline:
    return Spline(term, **_unpacked(stored))


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value if value is None or isinstance(value, bool | int | float | str) else str(value)


def _packed(value: Any) -> Any:
    """Turn a value into JSON, which has no arrays, and whose keys must be text."""
    if isinstance(value, Mapping):
        return {
            "items": [[_plain(key), _packed(item)] for key, item in sorted(value.items(), key=lambda kv: str(kv[0]))]
        }
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    return [_packed(item) for item in value] if isinstance(value, list | tuple) else _plain(value)


def _unpacked(value: Any) -> Any:
    if isinstance(value, dict):
        return np.array(value["array"]) if "array" in value else {key: _unpacked(item) for key, item in value["items"]}
    return [_unpacked(item) for item in value] if isinstance(value, list) else value
