"""What is published of a regression beside its parameters: margins, slopes, curves, tests and checks."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...findings import note
from ..adjustment.fitted import Fitted
from ..estimates.wald import Hypothesis
from ..numerics.padding import padded_size
from ..problem import Adjustment, Posterior
from .causal.question import Rows
from .checks.bounds import bound_warnings
from .checks.fit_checks import fit_checks
from .checks.point import Point
from .checks.predictive_loss import predictive_loss
from .checks.term_tests import term_hypotheses
from .checks.weighted_mean import weighted_mean_warnings
from .data import RegressionData
from .margins.averages import margin_estimates, margin_facts
from .margins.dose_response import dose_response
from .margins.hazards import PROPORTIONAL, Hazards, drift_warnings, proportional_hazards
from .margins.settings import row_weights
from .margins.slopes import slope_estimates
from .margins.survival import adjusted_survival
from .priors.earlier import with_conflicts_merged


def with_answers(posterior: Posterior, regression: RegressionData, fitted: Fitted, adjustment: Adjustment) -> Posterior:
    """Add what the analysis asks for. It goes after the parameters, which are the first of `posterior.estimates`."""
    model, requests = regression.model, regression.requests
    rows = (model, regression.frame, regression.weights)
    point = Point.of(fitted, regression.scalars, adjustment, shrunk=bool(model.terms))
    estimates, curves, warnings = posterior.estimates[:1], list(posterior.curves), list(posterior.warnings)
    facts, curve_facts = {}, {}
    for kind, compute, asked in (
        ("margin", margin_estimates, regression.response_scale),
        ("slope", slope_estimates, requests.slopes),
    ):
        for one in asked:
            estimates += compute(*rows, one, fitted, adjustment)
            facts |= margin_facts(kind, one, model.outcome.means)
    for plan in requests.curves:
        for curve, own in dose_response(*rows, plan, fitted, adjustment):
            curves.append(curve)
            curve_facts[curve.name] = own
    for one in requests.survival:
        found = adjusted_survival(*rows, one, requests.times, fitted, adjustment)
        estimates, curves, warnings = estimates + found.estimates, curves + found.curves, warnings + found.warnings
        facts, curve_facts = facts | found.parameter_facts, curve_facts | found.curve_facts
    means = regression.response_scale or requests.slopes or any(plan.scale != "model" for plan in requests.curves)
    if means or requests.causal or model.family.own_centre == "stated":
        warnings += weighted_mean_warnings(
            model, regression.columns, regression.merged_row, regression.weights, point, adjustment
        )
    warnings += bound_warnings(regression, point)

    tables: dict[str, Any] = {}
    hypotheses = term_hypotheses(regression, point, fitted.leverage, adjustment.variance)
    for question in requests.causal:
        answered = question.answer(Rows(*rows), fitted, adjustment)
        estimates, facts = estimates + answered.estimates, facts | dict(question.facts)
        tables, hypotheses = tables | dict(answered.tables), hypotheses + answered.hypotheses(fitted)
    remarks = dict.fromkeys(one for own in requests.causal for one in own.findings if one.severity == "note")
    if model.family.proportional_hazards:
        hypotheses += _proportional_hazards(regression, point, adjustment)
    elif requests.checks:
        columns, weights = regression.columns.take(regression.merged_row), row_weights(model, regression.weights)
        scores = fitted.scores @ fitted.limit.weighed.gain.T if fitted.limit else fitted.scores
        tables["checks"], more = fit_checks(model, columns, weights, scores, point, adjustment)
        hypotheses += more
    details = requests.details | {"parameters": facts, "curves": curve_facts}
    warnings += drift_warnings(hypotheses, adjustment.variance.df)
    if requests.compare:
        counted = [s.kind != "threshold" and not s.name.endswith("Intercept") for s in regression.scalars]
        target, draws = regression.target_for_surface(padded_size(regression.rows)), fitted.positions.unadjusted
        details["comparison"] = requests.compare | predictive_loss(
            target, draws, counted, regression.merged_row, regression.weights, adjustment.variance
        )
    return replace(
        posterior,
        estimates=[*estimates, *posterior.estimates[1:]],
        curves=curves,
        warnings=with_conflicts_merged(warnings, regression.about.details),
        notes=[*model.outcome.notes, *remarks, *posterior.notes],
        hypotheses=hypotheses,
        tables={**posterior.tables, **tables},
        details={**posterior.details, **details},
    )


def _proportional_hazards(regression: RegressionData, point: Point, adjustment: Adjustment) -> list[Hypothesis]:
    model = regression.model
    if model.terms:
        return [Hypothesis(PROPORTIONAL, PROPORTIONAL, (), note=note("test-not-with-effects"))]
    columns = regression.columns.take(regression.merged_row)
    hazards = Hazards.of(model.outcome.y, regression.weights, model.linear(columns, point.values[None])[0, 0])
    return proportional_hazards(hazards, np.asarray(columns.fixed), model.predictor, adjustment.variance)
