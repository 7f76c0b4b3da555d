"""Dose-response curves: the response along one variable, however that enters the formula."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ....errors import InputError, label
from ....study.keys.summaries import DoseResponse
from ...adjustment.fitted import Fitted
from ...estimates.estimate import Draws
from ...estimates.keys import LINEAR, keys
from ...formulas.expressions import SPLINES
from ...formulas.restricted_splines import weighted_quantiles
from ...problem import Adjustment, Curve
from ..predictors.means import Means
from .averages import averaged_predictions
from .settings import Context, Grid, chosen_value, covariate, grid, row_weights, set_to

POINTS = 41
RANGE = (0.01, 0.99)  # the weighted quantiles between which a curve runs
_BINS = 30
_DRAWN_ROWS = 256
_INTERACTING_ROWS = 2_000


@dataclass(frozen=True)
class CurvePlan:
    asked: Grid  # its levels are the points, the reference among them
    scale: str
    reference: float | None


def curve_plan(asked: DoseResponse, means: Means, frame: pd.DataFrame, weights: np.ndarray) -> CurvePlan:
    column = covariate(asked.variable, means.predictor)
    if frame[column].dtype != float:
        raise InputError(f"'{column}' holds categories, which have no curve. Ask for `margins`.")
    scale = asked.scale or ("response" if asked.reference is None and means.outcome.means else "model")
    if scale != "model" and not means.outcome.means:
        raise InputError(f"this model has no mean response, so `scale: {scale}` is not available. Use `scale: model`.")
    if scale == "response" and asked.reference is not None:
        raise InputError("`scale: response` takes no `reference`. Remove one, or use ratio or difference.")
    if scale == "model" and any(column in part.columns for part in means.predictor.strata):
        raise InputError(f"'{column}' is in strata(), so it has no hazard ratio. Ask for `margins`.")
    x = frame[column].to_numpy()
    points = np.array([chosen_value(text, frame.loc[:, column]) for text in asked.at])
    if not len(points) and len(points := np.unique(x)) > POINTS:
        low, high = weighted_quantiles(x, weights, RANGE)
        even = np.linspace(low, high, POINTS)
        stepped = any(column in part.stepped for part in means.predictor.expressions)
        points = points[np.minimum(np.searchsorted(points, even), len(points) - 1)] if stepped else even
    reference = asked.reference
    if reference is None and scale != "response":
        reference = float(weighted_quantiles(x, weights, [0.5])[0])
    levels = np.unique([*points, *([] if reference is None else [reference])]).tolist()
    return CurvePlan(grid(asked, column, levels, means.predictor, frame), scale, reference)


def unasked_curves(means: Means, frame: pd.DataFrame, weights: np.ndarray, asked: list[CurvePlan]) -> list[CurvePlan]:
    """Plan a curve for each spline's variable that has none, since a spline's coefficients mean nothing alone."""
    splines = [factor for factor in means.predictor.matrix.factors.values() if factor.function in SPLINES]
    columns = dict.fromkeys(factor.columns[0] for factor in splines if len(factor.columns) == 1)
    plans = []
    for column in (column for column in columns if column not in {plan.asked.column for plan in asked}):
        try:
            plan = curve_plan(DoseResponse(variable=column, scale="model"), means, frame, weights)
        except InputError:
            continue
        plans += [] if plan.asked.unknown else [plan]
    return plans


def dose_response(
    means: Means,
    frame: pd.DataFrame,
    weights: np.ndarray,
    plan: CurvePlan,
    fitted: Fitted,
    adjustment: Adjustment,
) -> list[tuple[Curve, dict[str, Any]]]:
    """Each curve, with what a report needs to draw it."""
    asked, found = plan.asked, []
    ratio = means.ratio if plan.scale == "model" else None
    scale = {"model": "ratio" if ratio else "difference"}.get(plan.scale, plan.scale)
    prefixes = means.outcome.predictors if plan.scale == "model" else means.outcome.means
    versus = "" if plan.reference is None else f" vs {label(float(f'{plan.reference:.6g}'))}"
    kind = {"response": "mean", "model": ratio or "linear difference"}.get(plan.scale, plan.scale)
    for context in asked.contexts:
        points = asked.settings(context)
        if not points or (plan.reference is not None and plan.reference not in points):
            continue
        if plan.scale == "model":
            linear = _linear_heights(means, frame, weights, asked, context, fitted.values)
            along = adjustment.sampled(keys([kind] * linear.projected.shape[-1], "curve"), linear)
        else:
            one = replace(asked, contexts=(context,))
            along = averaged_predictions(means, frame, weights, one, fitted, adjustment, _DRAWN_ROWS)
        assert along.draws
        heights = along.draws.map(lambda draws: draws.reshape(*draws.shape[:2], -1, len(prefixes)))
        centre = along.value.reshape(-1, len(prefixes))
        if plan.reference is not None:
            at = points.index(plan.reference)
            centre = _relative(centre, at, plan.scale, ratio)
            heights = Draws(*(_relative(draws, at, plan.scale, ratio) for draws in heights))
        for d, prefix in enumerate(prefixes):
            name = f"{prefix}{kind}({asked.column}{versus}{context.suffix})"
            draws = Draws(*(version[..., d] for version in heights))
            own = adjustment.sampled(keys([name] * len(points), "curve"), draws, value=centre[:, d])
            curve = Curve(name, str(asked.column), _y_label(plan, ratio, versus), np.array(points), own)
            facts: dict[str, Any] = {"figure": f"{prefix}{kind}({asked.column}{versus}) {context.column or ''}".strip()}
            facts |= {"variable": asked.column, "scale": scale, "ratio": ratio, "reference": plan.reference}
            facts["spread"] = _histogram_and_knots(means, frame, weights, str(asked.column), points)
            if scale == "response" and means.scale != LINEAR:
                facts["bounds"] = [0, None if means.scale.one_sided else 1]
            found.append((curve, facts | {"where": context.where, "outcome": prefix[:-1] or None, "steps": False}))
    return found


def _histogram_and_knots(
    means: Means, frame: pd.DataFrame, weights: np.ndarray, column: str, points: list[Any]
) -> dict[str, Any]:
    """The variable's weighted histogram under the curve, and the knots of any `rcs` of it, in its own units."""
    x, matrix, knots = frame[column].to_numpy(), means.predictor.matrix, []
    # Bins of equal width would hold unequal numbers of a variable's steps, such as whole years.
    gaps = np.diff(np.unique(x))
    step, low, high = float(gaps.min()) if len(gaps) else 1.0, min(points), max(points)
    width = step * max(np.ceil((high - low) / _BINS / step), 1)
    edges = low - step / 2 + width * np.arange(np.ceil((high - low + step) / width) + 1)
    for code, factor in matrix.factors.items():
        if factor.function == "rcs" and factor.columns == (column,):
            states = (own["knots"] for name, own in matrix.spec.transform_state.items() if _same_code(name, code))
            with suppress(InputError):  # of a spline of another transform, as in rcs(scale(x))
                inner = factor.arguments()[0][0].evaluate(frame).to_numpy(dtype=float)
                knots += np.interp(next(states, []), np.sort(inner), x[np.argsort(inner)]).tolist()
    shares = np.histogram(x, edges, weights=weights / weights.sum())[0]
    return {"edges": edges.tolist(), "shares": shares.round(6).tolist(), "knots": knots}


def _same_code(one: str, other: str) -> bool:
    """Whether two texts are the same call, although formulaic writes a call with spaces and quotes of its own."""
    return re.sub(r"\W|_formulaic_", "", one) == re.sub(r"\W", "", other)


def _relative(heights: np.ndarray, at: int, scale: str, ratio: str | None) -> np.ndarray:
    base = heights[..., at : at + 1, :]
    return heights / base if scale == "ratio" else np.exp(heights - base) if ratio else heights - base


def _y_label(plan: CurvePlan, ratio: str | None, versus: str) -> str:
    if plan.scale == "model":
        return f"{ratio or 'difference in the linear predictor'}{versus}"
    return {"response": "mean response, averaged over the population"}.get(plan.scale, f"{plan.scale} of means{versus}")


def _linear_heights(
    means: Means, frame: pd.DataFrame, weights: np.ndarray, asked: Grid, context: Context, values: Draws
) -> Draws:
    """The mean linear predictor at each point, up to a constant. Only columns that share a term with x matter."""
    predictor, points = means.predictor, asked.settings(context)
    shared = [term.variables for term in predictor.matrix.terms] + [part.columns for part in predictor.expressions]
    partners = sorted({name for names in shared if asked.column in names for name in names} - {str(asked.column)})
    population = context.population(frame, row_weights(means, weights), partners)
    order = np.zeros(1)
    if partners:
        order = np.argsort(np.lexsort([pd.factorize(population.frame[name], sort=True)[0] for name in partners]))
    rows, shares = population.thinned(_INTERACTING_ROWS, order)
    few = population.frame.iloc[rows]
    columns = predictor.columns(pd.concat([set_to(few, asked.column, x) for x in points], ignore_index=True))
    averages = [columns.take(place).mean(shares) for place in np.arange(len(columns.offset)).reshape(len(points), -1)]

    def heights(draws: np.ndarray) -> np.ndarray:
        flat = draws.reshape(-1, draws.shape[-1])
        return np.hstack([means.linear(average, flat)[..., 0].T for average in averages]).reshape(*draws.shape[:2], -1)

    return values.map(heights)
