"""Fitted chances that meet 0 or 1, where a model's estimates no longer mean what they usually do."""

from collections.abc import Iterator

import numpy as np

from ....findings import Finding, warning
from ...formulas.model_matrix import INTERCEPT
from ..data import RegressionData
from ..margins.averages import overshot, settings_of
from ..margins.settings import set_to
from ..predictors.predictor import Columns
from .point import Point

_UNBOUNDED = 0.75  # a standard error of a row's log odds, at which its interval spans a factor of 20
_FEW = 0.05  # of the rows


def bound_warnings(regression: RegressionData, point: Point) -> list[Finding]:
    return [*_overshot(regression, point), *_lost_in_errors(regression, point)]


def _overshot(regression: RegressionData, point: Point) -> list[Finding]:
    model = regression.model
    if not model.family.overshoots:
        return []

    def outside(columns: Columns) -> np.ndarray:
        return overshot(model.by_row(columns, point.posterior_mean[None])[0, 0])

    if rows := int(outside(regression.columns)[regression.merged_row].sum()):
        return [warning("chances-overshoot", link=model.family.link, rows=rows)]
    names = list(dict.fromkeys(name for name, columns in _settings(regression) if outside(columns).any()))
    return [warning("predictions-overshoot", names, link=model.family.link)] if names else []


def _settings(regression: RegressionData) -> Iterator[tuple[str, Columns]]:
    """The rows that margins, slopes and curves average over, by the variable that is set."""
    predictor, requests = regression.model.predictor, regression.requests
    curves = [plan.asked for plan in requests.curves if plan.scale != "model"]
    for asked in (*regression.response_scale, *requests.slopes, *curves):
        for context, level in settings_of(asked) if asked.column else ():
            rows = context.population(regression.frame, regression.weights, asked.others(predictor)).frame
            yield str(asked.column), predictor.columns(set_to(rows, asked.column, level))


def _lost_in_errors(regression: RegressionData, point: Point) -> list[Finding]:
    """Warn where a misclassified response leaves the prevalence of many rows unbounded.

    The intercept's default prior suits a prevalence that may be zero, but no prior of a slope can.
    """
    family, x = regression.model.family, regression.columns.fixed
    slopes = [scalar for scalar in regression.scalars[: x.shape[1]] if scalar.name != INTERCEPT]
    if family.recorded_exactly or not family.binary or not any(scalar.default for scalar in slopes):
        return []
    variance = (x @ point.posterior_covariance[: x.shape[1], : x.shape[1]] * x).sum(axis=1)
    lost = variance[regression.merged_row] > _UNBOUNDED**2
    return [warning("prevalence-unbounded", rows=int(lost.sum()))] if lost.mean() > _FEW else []
