"""What is published of a regression beside its parameters: margins, slopes, curves, tests and checks."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..adjustment.sandwich import Sandwich
from ..estimates.wald import Hypothesis, tested
from ..numerics.padding import padded_size
from ..problem import Adjustment, Posterior
from .checks.fit_checks import fit_checks
from .checks.point import Point
from .checks.predictive_loss import predictive_loss
from .checks.term_tests import term_hypotheses
from .checks.weighted_mean import weighted_mean_warnings
from .effects.infinitesimal_jackknife import Jackknife
from .leaning import with_leaning
from .margins.averages import margin_facts, response_quantities
from .margins.dose_response import dose_response
from .margins.hazards import PROPORTIONAL, Hazards, drift_warnings, proportional_hazards
from .margins.noise import Parameters
from .margins.settings import row_weights
from .margins.slopes import slope_quantities
from .margins.survival import adjusted_survival

if TYPE_CHECKING:
    from .problem import Regression


def with_answers(
    posterior: Posterior, regression: "Regression", fitted: Sandwich | Jackknife, adjustment: Adjustment
) -> Posterior:
    """The first of `posterior.quantities` is the parameters; what is derived from them goes after it."""
    model, requests = regression.model, regression.requests
    rows = (model, regression.frame, regression.weights)

    def parameters() -> Parameters:
        """The influences are as large as the model matrix, so they are made only if something needs them."""
        return fitted.positions, fitted.values, fitted.influence

    point = Point.of(fitted, regression.scalars, adjustment, shrunk=bool(model.terms))
    quantities, curves, warnings = posterior.quantities[:1], list(posterior.curves), list(posterior.warnings)
    facts, curve_facts = dict(requests.details.get("parameters", {})), {}
    for kind, compute, asked in (
        ("margin", partial(response_quantities, own_priors=point.own_priors), regression.response_scale),
        ("slope", slope_quantities, requests.slopes),
    ):
        for one in asked:
            quantities += compute(*rows, one, parameters(), adjustment)
            facts |= margin_facts(kind, one, model.outcome.means)
    for plan in requests.curves:
        for curve, own in dose_response(*rows, plan, fitted.values, parameters, adjustment):
            curves.append(curve)
            curve_facts[curve.name] = own
    for one in requests.survival:
        found = adjusted_survival(*rows, one, requests.times, parameters(), adjustment)
        quantities, curves, warnings = quantities + found.quantities, curves + found.curves, warnings + found.warnings
        facts, curve_facts = facts | found.parameter_facts, curve_facts | found.curve_facts
    if regression.response_scale or requests.slopes or any(plan.scale != "model" for plan in requests.curves):
        warnings += weighted_mean_warnings(model, regression.columns, regression.merged_row, rows[2], point, adjustment)

    tables: dict[str, Any] = {}
    hypotheses = term_hypotheses(model, regression.frame, regression.columns, point)
    if model.family.survival:
        hypotheses += _proportional_hazards(regression, point, adjustment)
    elif requests.checks:
        columns, weights = regression.columns.take(regression.merged_row), row_weights(model, regression.weights)
        tables["checks"], more = fit_checks(model, columns, weights, fitted.influence, point, adjustment)
        hypotheses += more
    details = requests.details | {"parameters": facts, "curves": curve_facts}
    if hypotheses:
        tables["tests"], more = tested(hypotheses, adjustment.variance.df)
        details |= more
        warnings += drift_warnings(list(tables["tests"]["term"]), list(tables["tests"]["p_value"]))
    if requests.compare:
        counted = [s.kind != "threshold" and not s.name.endswith("Intercept") for s in regression.scalars]
        target, draws = regression.target_for_surface(padded_size(regression.rows)), fitted.positions.unadjusted
        details["comparison"] = requests.compare | predictive_loss(
            target, draws, counted, regression.merged_row, regression.weights, adjustment.variance
        )
    return replace(
        posterior,
        quantities=[*with_leaning(quantities, fitted, point), *posterior.quantities[1:]],
        curves=curves,
        warnings=warnings,
        notes=[*model.outcome.notes, *posterior.notes],
        tables={**posterior.tables, **tables},
        details={**posterior.details, **details},
    )


def _proportional_hazards(regression: "Regression", point: Point, adjustment: Adjustment) -> list[Hypothesis]:
    model = regression.model
    if model.terms:
        return [Hypothesis(PROPORTIONAL, PROPORTIONAL, (), note="Not available with s() or group terms.")]
    columns = regression.columns.take(regression.merged_row)
    hazards = Hazards.of(model.outcome.y, regression.weights, model.linear(columns, point.values[None])[0, 0])
    return proportional_hazards(hazards, np.asarray(columns.fixed), model.predictor, adjustment.variance)
