"""The pseudo-posterior (Savitsky and Toth 2016), and the same model without weights for comparison."""

from dataclasses import replace
from functools import partial

from ...findings import warning
from ...study import Analysis
from ...study.keys import keys_of
from ...study.keys.priors import BorrowKeys, PriorCheckKeys
from ...study.keys.regression import OwnModelKeys
from ..areas.build import AREA_KEYS, area_columns, with_areas
from ..formulas.refusals import refuse_keys
from ..mixed.build import with_groups
from ..problem import Inputs, Method, Problem
from ..regression.build import REGRESSION_KEYS, build_regression, optional_columns, regression_columns, survival_curves
from ..regression.own.model import build_custom
from ..regression.priors.borrowing import with_borrowed_priors
from ..regression.problem import Regression
from .prior_checked import with_prior_checks


def _build(inputs: Inputs, weighted: bool) -> Problem:
    if inputs.analysis.model is not None:
        refuse_keys(inputs.analysis, AREA_KEYS | keys_of(BorrowKeys), "on a model of your own")
        problem = build_custom(inputs, weighted=weighted)
        problem = with_groups(problem, inputs, weighted=weighted) if isinstance(problem, Regression) else problem
        problem = with_prior_checks(problem, inputs.analysis)
    elif problem := survival_curves(inputs, weighted=weighted):
        refuse_keys(
            inputs.analysis, keys_of(BorrowKeys, PriorCheckKeys), "on Kaplan-Meier curves, which have no priors"
        )
    else:
        regression = with_borrowed_priors(build_regression(inputs, weighted=weighted), inputs)
        problem = with_areas(with_groups(regression, inputs, weighted=weighted), inputs)
        problem = with_prior_checks(problem, inputs.analysis)
    if weighted:
        return problem
    return replace(problem, about=replace(problem.about, warnings=(warning("unweighted"), *problem.about.warnings)))


def _columns(analysis: Analysis) -> list[str]:
    by = analysis.by if analysis.borrow else ()
    return [*regression_columns(analysis), *optional_columns(analysis), *area_columns(analysis), *by]


_KEYS = REGRESSION_KEYS | keys_of(OwnModelKeys, BorrowKeys, PriorCheckKeys) | AREA_KEYS
PSEUDO_POSTERIOR = Method(partial(_build, weighted=True), _columns, _KEYS, optional_columns)
UNWEIGHTED = Method(
    partial(_build, weighted=False), _columns, _KEYS, optional_columns, needs_weights=False, weighted=False
)
