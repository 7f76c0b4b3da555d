"""Finish the analyses that an `exposure` was expanded into, with what only the data can say."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from ...data.design.survey_design import SurveyDesign
from ...errors import InputError
from ...findings import Finding, note, warning
from ...models.formulas.constants import without_constants
from ...models.formulas.model_matrix import numeric_values, typed
from ...models.formulas.parsing import parse_formula
from ...models.formulas.restricted_splines import knots_at, weighted_quantiles
from ...models.methods import METHODS
from ...models.problem import Inputs
from ...study import Analysis, Study
from ...study.keys.associations import WITH_CUT_POINTS
from ...study.terms import quoted, with_term
from .rows import domain_rows, select

_FEWEST_VALUES = 10  # of an exposure that gets a curve


def shared_columns(study: Study, analysis: Analysis) -> list[str]:
    """The columns that any model of an exposure needs. A row that lacks one is left out of all its models."""
    if not (analysis.part_of and analysis.part_of.exposure):
        return []
    models = (one for one in study.analyses if one.written_as == analysis.written_as)
    found = []
    for one in (one for one in models if one.part_of and one.part_of.role == "linear"):
        method = METHODS[one.method]
        found += [name for name in method.columns(one) if name not in method.may_be_missing(one)]
    return list(dict.fromkeys(found))


def with_cut_points(
    frame: pd.DataFrame, design: SurveyDesign, study: Study, analysis: Analysis
) -> tuple[Analysis | None, list[Finding]]:
    """The analysis with its quantiles or knots written into its formula, so that all subgroups and imputations share
    them.

    An exposure with too few values has no curve, and the analysis of that curve is then None.
    """
    member = analysis.part_of
    if not (member and member.exposure and member.role in WITH_CUT_POINTS):
        return analysis, []
    exposure, data = member.exposure, select(frame, shared_columns(study, analysis), "formula")
    rows = domain_rows(frame, design, analysis, select(frame, analysis.by, "by"))[0]
    rows = rows[np.asarray(data.notna().all(axis=1))[rows]]
    (factor,) = parse_formula(member.term, response=False).fixed.factors.values()
    own = typed(data.iloc[rows], [])
    weights = np.ones(len(rows)) if analysis.method == "unweighted" else design.weight[rows]
    name = factor.columns[0]
    column = quoted(name)
    if member.role == "curve":
        if own[name].dtype != float or len(np.unique(values := numeric_values(factor, own))) < _FEWEST_VALUES:
            return None, []
        if len(knots := np.unique(knots_at(values, exposure.knots, weights))) < 3:
            return None, [warning("exposure-without-curve", name, analysis=member.analysis)]
        inner = column if factor.text == name else factor.text
        old, new = f"rcs({inner}, {exposure.knots})", f"rcs({inner}, knots={knots.tolist()})"
        return analysis.model_copy(update={"formula": with_term(analysis.formula, old, new)}), []
    assert exposure.quantiles
    if own[name].dtype != float:
        raise InputError(f"analysis '{member.analysis}': exposure: '{name}' is not numbers, so it has no `quantiles`.")
    x = own[name].to_numpy()
    cuts = weighted_quantiles(x, weights, np.arange(1, exposure.quantiles) / exposure.quantiles).tolist()
    group = np.searchsorted(cuts, x)
    if len(present := np.unique(group)) < 2:
        raise InputError(
            f"analysis '{member.analysis}': exposure: so many rows have the value {cuts[0]:g} of '{name}' that all are "
            "in one quantile group. Remove `quantiles`, or make your own groups in `derive`."
        )
    if member.role == "quantiles":
        new = f"C(1 + {' + '.join(f'({column} > {cut!r})' for cut in cuts)})"
        empty = [f"Q{k + 1}" for k in range(exposure.quantiles) if k not in present]
        doubts = [warning("quantile-groups-empty", empty, variable=name, analysis=member.analysis)] if empty else []
    else:  # each row gets the median of its group, less that of the first
        values = numeric_values(factor, own)
        medians = [float(weighted_quantiles(values[group == k], weights[group == k], [0.5])[0]) for k in present]
        steps = zip(pairwise(medians), present, strict=False)
        new, doubts = f"I({' + '.join(f'{b - a:.12g} * ({column} > {cuts[k]!r})' for (a, b), k in steps)})", []
    return analysis.model_copy(update={"formula": with_term(analysis.formula, member.term, new)}), doubts


def without_constant_terms(inputs: Inputs, domain: pd.DataFrame) -> tuple[Inputs, list[Finding]]:
    """A subgroup's inputs, without the terms that do not vary in it."""
    analysis = inputs.analysis
    if not analysis.by or analysis.method not in ("pseudo-posterior", "unweighted") or analysis.model is not None:
        return inputs, []
    analysis = _second_models_without_constants(analysis, inputs.frame, domain)
    inputs = replace(inputs, analysis=analysis)
    formula, lost = without_constants(analysis.formula, inputs.frame, domain)
    if not lost:
        return inputs, []
    used, by = set(parse_formula(formula).columns), {name.casefold() for name in analysis.by}
    gone = [name for name in parse_formula(analysis.formula).columns if name not in used]
    expected = bool(gone) and all(name.casefold() in by for name in gone)
    found = (note if expected else warning)("constant-terms-left-out", lost)
    return replace(inputs, analysis=analysis.model_copy(update={"formula": formula})), [found]


def _second_models_without_constants(analysis: Analysis, subgroup: pd.DataFrame, domain: pd.DataFrame) -> Analysis:
    """Drop constant terms from the propensity and mediator models.

    Only their predictions are used, and those do not change.
    """
    effect, mediation = analysis.effect, analysis.mediation
    if effect and effect.propensity:
        terms = without_constants(f"treated ~ {effect.propensity.rpartition('~')[2]}", subgroup, domain)[0]
        effect = effect.model_copy(update={"propensity": terms.partition("~")[2].strip()})
    if mediation:
        mediation = mediation.model_copy(
            update={"mediator": without_constants(mediation.mediator, subgroup, domain)[0]}
        )
    return analysis.model_copy(update={"effect": effect, "mediation": mediation})
