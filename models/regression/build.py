"""Check an analysis against its data, and assemble the regression that it describes."""

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...findings import Finding, method, warning
from ...study import Analysis
from ...study.keys import keys_of
from ...study.keys.families import MeasurementKeys
from ...study.keys.multilevel import MultilevelKeys
from ...study.keys.regression import OffsetKeys
from ...study.keys.summaries import CausalKeys, CheckKeys, MarginKeys, PredictionKeys
from ..families import FAMILIES, Family, Outcome, Response, family_of
from ..families.censored import limit_columns
from ..families.risk_sets import STRATUM
from ..formulas.expressions import Expression, column_expression, parse_expression
from ..formulas.model_matrix import numeric_values, typed
from ..formulas.parsing import Formula, parse_formula
from ..numerics.matrix_roots import triangular_root
from ..priors.parameters import Scalar, started_at, with_priors
from ..problem import About, Inputs
from .causal.requests import causal_columns
from .effects.terms import effect_terms, latent_term, placed
from .margins.kaplan_meier import KaplanMeier, build_kaplan_meier, has_no_terms
from .predictors.coefficients import family_facts, parameter_facts
from .predictors.groupings import check_group_keys, weight_columns
from .predictors.likelihoods import NormalSummary
from .predictors.means import Means
from .predictors.predictor import Predictor, merge_rows, total_offset
from .problem import Regression
from .requests import read_requests

REGRESSION_KEYS = keys_of(
    MarginKeys, PredictionKeys, CausalKeys, CheckKeys, OffsetKeys, MultilevelKeys, MeasurementKeys
).union(*(family.keys for family in FAMILIES.values()))
FEW_GROUPS = 10
THIN_GROUP = 2  # rows
FEW_EVENTS, FEW_EVENTS_EACH = 50, 10


def regression_columns(analysis: Analysis) -> list[str]:
    extra = [column for offset in _offsets(analysis) for column in offset.columns]
    trials = [analysis.trials] if analysis.trials else []
    return [
        *parse_formula(analysis.formula).columns,
        *extra,
        *trials,
        *weight_columns(analysis),
        *causal_columns(analysis),
    ]


def optional_columns(analysis: Analysis) -> list[str]:
    """The columns that a row may lack and still be analysed."""
    return [name for name in limit_columns(analysis.censored) if name not in regression_columns(analysis)]


def _offsets(analysis: Analysis) -> tuple[Expression, ...]:
    given = (parse_expression(analysis.offset),) if analysis.offset else ()
    return parse_formula(analysis.formula).offsets + given


def read_response(inputs: Inputs, family: Family, *, weighted: bool = True) -> tuple[Inputs, Outcome]:
    """Type the frame's columns, and read the response as `family` needs it."""
    analysis = inputs.analysis
    formula = parse_formula(analysis.formula)
    _check_family(analysis, formula, family)
    offsets = _offsets(analysis)
    frame = typed(inputs.frame, [replace(formula, offsets=offsets)])
    trials = numeric_values(column_expression(analysis.trials), frame) if analysis.trials else None
    weights = inputs.weights if weighted else np.ones(len(frame))
    offset = total_offset(offsets, frame)
    outcome = family.read(Response(formula, frame, weights, offset, trials, analysis.ties, analysis.censored))
    return replace(inputs, frame=frame), outcome if family.has_mean else replace(outcome, means=())


def _check_family(analysis: Analysis, formula: Formula, family: Family) -> None:
    if formula.survival != family.survival:
        raise InputError("a Cox model needs both `family: cox` and the response Surv(time, event). Set the other.")
    if analysis.method == "case-cohort" and (formula.strata or len(formula.responses) == 3):
        raise InputError("case-cohort takes no strata() and no delayed entry. Use `method: pseudo-posterior`.")
    needs_cox = analysis.method == "case-cohort" or analysis.margins or analysis.times
    if family.survival and needs_cox and not family.proportional_hazards:
        raise InputError(f"case-cohort, `margins` and `times` need Cox's likelihood, which {family.name} replaces.")
    if len(formula.responses) not in family.responses:
        raise InputError(
            f"{family.name} takes {family.responses[-1]} response at most, not {len(formula.responses)}. For several "
            "counts use poisson-lognormal, for successes out of trials use `trials`, and for a sum write I(a + b)."
        )
    if family.overshoots and formula.groups:
        raise InputError(
            f"normal group effects would take the chances of the {family.link} link past their bounds. Use "
            "`family: poisson` for ratios or gaussian for differences, or the logit link with `margins`."
        )
    if analysis.misclassification and (formula.groups or formula.splines):
        raise InputError(
            "`misclassification` takes no group terms and no s(), whose intervals need a likelihood with one clear "
            "peak. The design allows for clusters without group terms, and rcs(x, 4) gives a curve."
        )
    for other in FAMILIES.values():
        for key in other.keys - family.keys:
            if analysis.sets(key):
                raise InputError(f"`{key}` belongs to `family: {other.name}`, not {family.name}. Change or remove one.")


def build_regression(inputs: Inputs, *, weighted: bool = True) -> Regression:
    family = family_of(inputs.analysis)
    inputs, outcome = read_response(inputs, family, weighted=weighted)
    return assemble_regression(inputs, family, outcome, weighted=weighted)


def survival_curves(inputs: Inputs, *, weighted: bool = True) -> KaplanMeier | None:
    """Make Kaplan-Meier curves if the formula is a survival time without covariates, and otherwise return None."""
    if not has_no_terms(formula := parse_formula(inputs.analysis.formula)):
        return None
    inputs, outcome = read_response(inputs, family_of(inputs.analysis), weighted=weighted)
    return build_kaplan_meier(inputs, formula, outcome, weighted)


def assemble_regression(inputs: Inputs, family: Family, outcome: Outcome, *, weighted: bool) -> Regression:
    """Put a regression together.

    `inputs` and `outcome` come from `read_response`, unless a method passes a family and an outcome of its own.
    """
    analysis, frame = inputs.analysis, inputs.frame
    formula = parse_formula(analysis.formula)
    check_group_keys(analysis, formula)
    weights = inputs.weights if weighted else np.ones(len(frame))
    predictor = Predictor.of(formula, _offsets(analysis), family, inputs, weighted)
    added, matrix = _subgroup_of_interaction(analysis), predictor.matrix
    stratified = added and any(added.casefold() == one.name.casefold() for one in formula.strata)
    matrix = matrix.without_term_of(added) if added and stratified else matrix.without_aliased(added)
    predictor = replace(predictor, matrix=matrix)
    columns = predictor.columns(frame, original=True)

    latent = family.latent == "sampled"
    codes = [group.grouping.codes[:, None] for group in predictor.groups]
    if latent:  # each row has latent terms of its own, so none are merged
        source = merged_row = np.arange(len(frame))
    else:
        source, merged_row = merge_rows([*columns.parts(), outcome.y.T, *codes])
    if (order := family.order(outcome.y[:, source])) is not None:
        source, merged_row = source[order], np.argsort(order)[merged_row]
    columns, merged_weights = columns.take(source), np.bincount(merged_row, weights)

    unbounded = outcome.runs_towards is not None or outcome.events is not None or family.survival
    scalars, root = predictor.coefficients(columns.fixed, merged_weights, outcome, unbounded)
    if formula.strata and scalars:
        _check_strata(predictor, columns.fixed, outcome.y[STRATUM, source].astype(int))
    means = merged_weights @ columns.fixed / merged_weights.sum()
    shift = {name: -float(mean) for name, mean in zip(predictor.names, means, strict=True)}
    scalars += [replace(s, prior_shift=shift) if s.kind == "threshold" else s for s in outcome.auxiliary]
    terms = effect_terms(predictor, columns, source, merged_weights, outcome, len(scalars))
    if latent:
        terms = placed([*terms, latent_term(outcome, weights)], len(scalars))
    summary = None
    if family.normal:
        summary = NormalSummary.of(columns.fixed, outcome.y[0, source] - columns.offset, merged_weights)
        scalars = _started_at_least_squares(scalars, summary, len(frame), outcome.scale)
    scalars += [scalar for term in terms for scalar in term.scalars]
    if not scalars:
        raise InputError("the model has no parameter to estimate. Add a term to the formula.")
    scalars = with_priors(scalars, analysis.priors, every=analysis.name == analysis.written_as)

    model = Means(predictor, family, outcome, terms)
    scale, requests, doubts = read_requests(analysis, formula, model, frame, weights, means)
    warnings = [*outcome.warnings, *_warnings(predictor, formula, analysis), *doubts]
    warnings += [*_few_events(outcome, weights, len(predictor.names)), *_thin_groups(model, analysis)]
    if latent and np.ptp(weights) > 1e-9:
        warnings.append(warning("weighted-latent-terms"))
    causal = dict.fromkeys(one for own in requests.causal for one in own.findings if one.severity == "method")
    about = About(
        methods=(*_methods(analysis, model, weighted), *causal),
        priors={scalar.name: scalar.describe_prior() for scalar in scalars},
        ratio=model.ratio,
        variables={p + name: used for p in outcome.predictors for name, used in predictor.matrix.variables.items()},
        warnings=tuple(warnings),
        details={"family": family_facts(family), "parameters": parameter_facts(predictor, outcome)},
    )
    return Regression(
        about, model, scalars, root, frame, weights, merged_row, source, columns, summary, scale, requests
    )


def _started_at_least_squares(scalars: list[Scalar], summary: NormalSummary, rows: int, scale: float) -> list[Scalar]:
    coefficients, residual = summary.least_squares()
    if residual / np.sqrt(rows) <= 1e-11 * scale:
        raise InputError(
            "the terms predict the response exactly, so there is no residual spread to estimate. Check that the "
            "response is not among them, and that there are more distinct rows than terms."
        )
    return started_at(scalars, np.append(coefficients, residual / np.sqrt(rows)))


def _check_strata(predictor: Predictor, x: np.ndarray, stratum: np.ndarray) -> None:
    """Refuse a term that is constant within the strata, since their baseline hazards take it up."""
    within = x - np.stack([np.bincount(stratum, column) / np.bincount(stratum) for column in x.T], axis=1)[stratum]
    left = np.abs(np.diag(triangular_root(within / np.linalg.norm(x - x.mean(axis=0), axis=0))))
    if lost := [name for name, size in zip(predictor.names, left, strict=False) if size < 1e-9]:
        raise InputError(
            f"'{lost[0]}' does not vary within the strata, given the terms before it, so it has no hazard ratio. "
            "Remove it from the terms or from strata()."
        )


def _subgroup_of_interaction(analysis: Analysis) -> str | None:
    """The column whose interaction with an exposure this model tests, if any.

    Its levels were added to a model that may have them already, in another form.
    """
    return analysis.part_of.column if analysis.part_of and analysis.part_of.role == "interaction" else None


def _warnings(predictor: Predictor, formula: Formula, analysis: Analysis) -> list[Finding]:
    aliased = predictor.matrix.aliased
    warnings = [] if aliased is None or _subgroup_of_interaction(analysis) else [aliased.warning]
    responses = {column for response in formula.responses for column in response.columns}
    if shared := responses & set(formula.fixed.columns):
        warnings.append(warning("on-both-sides", sorted(shared)))
    for name, count in {group.grouping.name: len(group.grouping.labels) for group in predictor.groups}.items():
        if count < FEW_GROUPS:
            warnings.append(warning("few-groups", name, count=count))
    if guessed := sorted({group.grouping.name for group in predictor.groups if group.grouping.guessed}):
        warnings.append(warning("guessed-group-weights", guessed))
    return warnings


def _thin_groups(model: Means, analysis: Analysis) -> list[Finding]:
    """Warn of tiny groups in a model of Poisson or binomial counts.

    Those have no dispersion of their own, so the groups' effects take it up.
    """
    codes = {group.grouping.name: group.grouping.codes for group in model.predictor.groups}
    thin = [name for name, own in codes.items() if np.median(np.bincount(own)) <= THIN_GROUP]
    counts = model.family.support == "counts" and not (model.outcome.auxiliary or model.family.latent)
    return [warning("thin-groups", thin, counts=counts)] if thin and (counts or analysis.trials) else []


def _few_events(outcome: Outcome, weights: np.ndarray, coefficients: int) -> list[Finding]:
    """Warn of too few events for the number of coefficients.

    A proportion alone is left to the presentation standards.
    """
    if outcome.events is None or outcome.trials is None or coefficients < 2:
        return []
    # Kish's count, since a case-control study has hundreds of cases whose weights may sum to one row's.
    outcomes = (outcome.events[0], outcome.trials - outcome.events[0])
    events = min((weights @ own) ** 2 / max(float(weights**2 @ own), 1e-300) for own in outcomes)
    if events >= max(FEW_EVENTS, FEW_EVENTS_EACH * coefficients):
        return []
    return [warning("few-events-for-terms", events=events, coefficients=coefficients)]


def _methods(analysis: Analysis, model: Means, weighted: bool) -> tuple[Finding, ...]:
    family, predictor = model.family, model.predictor
    found = [method("regression", family=family.name, link=family.link, formula=analysis.formula.strip())]
    found += model.outcome.methods
    found.append(method("weighted-likelihood") if weighted else method("weights-ignored"))
    for name, own in {group.grouping.name: group.grouping for group in predictor.groups}.items():
        found.append(
            method("group-effects", name, weights=own.method if own.weighted else None, column=own.from_column)
        )
    if family.survival:
        found.append(method("ties", rule=analysis.ties.title()))
    if model.terms and not predictor.groups:
        found.append(method("infinitesimal-jackknife"))
    return tuple(found)
