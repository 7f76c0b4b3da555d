"""What an analysis asks of its regression, beyond the coefficients: checked before anything is sampled."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, listing
from ...findings import Finding
from ...study import Analysis
from ..families.risk_sets import EVENT, TIME
from ..formulas.model_matrix import INTERCEPT
from ..formulas.parsing import Formula
from .causal.question import Question, Rows
from .causal.requests import questions_of
from .checks.comparison import grounds_of
from .checks.fit_checks import has_checks
from .exposure import exposure_facts
from .margins.averages import margin, settings_of
from .margins.dose_response import CurvePlan, curve_plan, unasked_curves
from .margins.settings import Grid
from .margins.slopes import slope
from .margins.survival import round_times
from .predictors.means import Means
from .predictors.recipe import recipe_of


@dataclass(frozen=True)
class Requests:
    slopes: list[Grid] = field(default_factory=list)
    curves: list[CurvePlan] = field(default_factory=list)
    survival: list[Grid] = field(default_factory=list)  # the margins of a Cox model
    times: list[float] = field(default_factory=list)
    causal: list[Question] = field(default_factory=list)
    checks: bool = False
    compare: dict[str, Any] = field(default_factory=dict)  # what it must share with the models that it is set beside
    details: dict[str, Any] = field(default_factory=dict)


@contextmanager
def _under(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def read_requests(
    analysis: Analysis, formula: Formula, model: Means, frame: pd.DataFrame, weights: np.ndarray, centre: np.ndarray
) -> tuple[list[Grid], Requests, list[Finding]]:
    """The margins on the response's scale, the other requests, and doubts about them all."""
    predictor, outcome, survival = model.predictor, model.outcome, model.family.survival
    has_mean = bool(outcome.means) and not (predictor.groups and len(outcome.predictors) > 1)
    _check_possible(analysis, model, has_mean)
    with _under("margins"):
        margins = _distinct([margin(one, predictor, frame) for one in analysis.margins])
    with _under("slopes"):
        slopes = _distinct([slope(one, predictor, frame) for one in analysis.slopes])
    with _under("curves"):
        curves = list(dict.fromkeys(curve_plan(one, model, frame, weights) for one in analysis.curves))
        names = [(plan.asked.column, plan.asked.contexts[0], plan.scale, plan.reference) for plan in curves]
        if len(set(names)) < len(names):
            raise InputError("two differ only in `at`. Give all the values in one.")
        if not has_mean and any(plan.scale != "model" for plan in curves):
            raise InputError("this model has no mean response. Use `scale: model`.")
    warnings = [text for one in (*margins, *slopes, *(plan.asked for plan in curves)) for text in one.warnings]
    curves += unasked_curves(model, frame, weights, curves)

    variables = list(dict.fromkeys(column for response in formula.responses for column in response.columns))
    details: dict[str, Any] = {
        "response": {"variables": variables, "expression": analysis.formula.partition("~")[0].strip()}
    }
    events = None
    if survival or (outcome.events is not None and len(outcome.means) == 1 and model.family.recorded_exactly):
        events = outcome.y[EVENT] if survival else outcome.y[0]
        details["events"] = int(events.sum())
    if analysis.part_of:
        details["exposure"] = exposure_facts(analysis.part_of, model, frame, events)
    if set(variables) <= set(frame.columns):  # a method may have made the response up
        details["model"] = recipe_of(model, analysis, frame, centre)
    grounds = grounds_of(analysis, formula, model, frame, weights) if analysis.compare else {}
    causal = questions_of(analysis, Rows(model, frame, weights), variables, has_mean)
    warnings += [one for question in causal for one in question.findings if one.severity == "warning"]
    common = Requests(curves=curves, causal=causal, checks=analysis.checks, compare=grounds, details=details)
    if survival:
        asked = margins or ([Grid()] if analysis.times else [])
        times = analysis.times or round_times(outcome.y)
        if asked and not any(outcome.y[TIME, outcome.y[EVENT] > 0].min() <= t <= outcome.y[TIME].max() for t in times):
            raise InputError("times: none lies between the first event and the end of follow-up. Check their units.")
        return [], replace(common, survival=asked, times=times), warnings
    if has_mean and predictor.matrix.names == [INTERCEPT] and not predictor.splines:
        margins.insert(0, Grid())
    return margins, replace(common, slopes=slopes), list(dict.fromkeys(warnings))


def _check_possible(analysis: Analysis, model: Means, has_mean: bool) -> None:
    grouped = bool(model.predictor.groups)
    if model.family.survival:
        if analysis.slopes:
            raise InputError("a Cox model has no mean to take a slope of. Ask for `curves`, which gives hazard ratios.")
        if grouped and (analysis.margins or analysis.times):
            raise InputError("survival curves are not available with group terms. Remove `margins` and `times`.")
    elif not has_mean and (key := "margins" if analysis.margins else "slopes" if analysis.slopes else ""):
        raise InputError(
            f"{key} need a mean of the response, which is not available for `latent: weighted`, for group terms "
            f"with several linear predictors, or for a family that defines no `mean`. Remove `{key}`."
        )
    if analysis.checks and not model.family.recorded_exactly:
        raise InputError(
            "`checks` sets the data beside the model's mean, which is of the true response where there is `censored` "
            "or `misclassification`. Remove `checks`; `compare` can still choose between models."
        )
    if analysis.checks and not (has_checks(model) or (model.family.survival and not model.terms)):
        raise InputError(
            "`checks` is not available with group terms, for a family without a distribution function such as "
            "poisson-lognormal, or for a Cox model with s(). Remove it."
        )
    if analysis.compare and model.terms:
        raise InputError(
            "`compare` needs each row's own likelihood, which group terms, s() and `latent: weighted` do not give. "
            "For a curve, write rcs(x, 4)."
        )


def _distinct(asked: list[Grid]) -> list[Grid]:
    asked = list(dict.fromkeys(asked))
    names = Counter(one.name(*setting)[1:-1] for one in asked for setting in settings_of(one))
    if twice := [name for name, count in names.items() if count > 1]:
        raise InputError(f"{listing(twice)} is asked for twice. Give all of a variable's values in one entry.")
    return asked
