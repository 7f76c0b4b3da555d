"""The pseudo-posterior (Savitsky and Toth 2016), and the same model without weights for comparison."""

from dataclasses import replace
from functools import partial

from ...findings import warning
from ...study import Analysis
from ...study.keys import keys_of
from ...study.keys.regression import OwnModelKeys
from ..areas.build import AREA_KEYS, area_columns, with_areas
from ..formulas.refusals import refuse_keys
from ..mixed.build import with_groups
from ..problem import Inputs, Method, Problem
from ..regression.build import REGRESSION_KEYS, build_regression, regression_columns, survival_curves
from ..regression.own_model import build_custom


def _build(inputs: Inputs, weighted: bool) -> Problem:
    if inputs.analysis.model is None:
        problem = survival_curves(inputs, weighted=weighted) or with_areas(
            with_groups(build_regression(inputs, weighted=weighted), inputs, weighted=weighted), inputs
        )
    else:
        refuse_keys(inputs.analysis, AREA_KEYS, "on a model of your own")
        problem = build_custom(inputs, weighted=weighted)
    if weighted:
        return problem
    return replace(problem, about=replace(problem.about, warnings=(warning("unweighted"), *problem.about.warnings)))


def _columns(analysis: Analysis) -> list[str]:
    return [*regression_columns(analysis), *area_columns(analysis)]


_KEYS = REGRESSION_KEYS | keys_of(OwnModelKeys) | AREA_KEYS
PSEUDO_POSTERIOR = Method(partial(_build, weighted=True), _columns, _KEYS)
UNWEIGHTED = Method(partial(_build, weighted=False), _columns, _KEYS, needs_weights=False)
