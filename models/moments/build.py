"""Check an analysis against its data, and choose the moment conditions that it describes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ...errors import InputError, listing
from ...findings import method, warning
from ...study import Analysis
from ...study.keys import keys_of
from ...study.keys.families import BinomialKeys
from ...study.keys.moments import BootstrapKeys, MomentKeys
from ...study.keys.regression import OffsetKeys
from ...study.keys.summaries import MarginKeys
from ..families import Family, Outcome, Response, families_that, family_of
from ..families.binary import Bernoulli
from ..formulas.model_matrix import typed
from ..formulas.parsing import parse_formula
from ..formulas.refusals import plain_terms, refuse_keys, require_plain
from ..priors.distributions import normal
from ..priors.parameters import Scalar, with_priors
from ..problem import About, Inputs, Method
from ..regression.build import build_regression, regression_columns
from ..regression.predictors.coefficients import family_facts
from ..regression.predictors.predictor import PRIOR_WIDTH, Predictor, merge_rows
from ..regression.predictors.separation import separation_warnings
from .conditions import DoublyRobust, Quantile, Scores
from .functionals import Linear, build_functional, functional_expressions, heavily_tied
from .problem import MomentModel, MomentProblem
from .user_moments import user_model

_WORKING_MODELS = ("propensity", "outcome")


def _columns(analysis: Analysis) -> list[str]:
    working = [plain_terms(text, key) for key in _WORKING_MODELS if (text := getattr(analysis, key)) is not None]
    extra = [column for part in (*working, *functional_expressions(analysis.functionals)) for column in part.columns]
    return [*regression_columns(analysis), *extra]


def _doubly_robust(analysis: Analysis) -> bool:
    return analysis.propensity is not None or analysis.outcome is not None


def _may_be_missing(analysis: Analysis) -> list[str]:
    return list(parse_formula(analysis.formula).responses[0].columns) if _doubly_robust(analysis) else []


def _family(analysis: Analysis, suits: Callable[[Family], bool], owner: str) -> Family:
    family = family_of(analysis)
    if not suits(family):
        raise InputError(
            f"{owner} takes the families {', '.join(families_that(suits))}, not {family.name}. Only the mean is "
            "modelled, so poisson serves for overdispersed counts, and gaussian with log(y) for a lognormal."
        )
    return family


def _require_root(x: np.ndarray, outcome: Outcome, names: list[str]) -> None:
    """Refuse data on which some combination of the moments is zero on every row, or never zero on average."""
    first, _ = merge_rows([x, outcome.y.T])
    x, towards = x[first], None if outcome.runs_towards is None else outcome.runs_towards[first]
    basis, root = np.linalg.qr(x)
    lone = np.flatnonzero((basis**2).sum(axis=1) > 1 - 1e-9)
    if len(lone):
        reach = np.abs(np.linalg.solve(root, basis[lone[0]])) * np.linalg.norm(x, axis=0)
        terms = listing(name for name, size in zip(names, reach, strict=True) if size > 1e-6 * reach.max())
        raise InputError(
            f"the response has only one value on the rows that determine {terms}, so the moment conditions cannot "
            "measure its uncertainty. Merge rare levels, widen the domain, or use `method: pseudo-posterior`."
        )
    if towards is not None and (found := separation_warnings(x, towards, names)):
        raise InputError(
            f"Separation: the response is perfectly predicted on some rows by {listing(found[0].subject)}, as when a "
            "level has no events. The moment conditions then have no solution. Merge levels, or use "
            "`method: pseudo-posterior`."
        )


def _regression_model(inputs: Inputs) -> MomentModel:
    analysis, level = inputs.analysis, inputs.analysis.quantile
    family = _family(analysis, lambda one: one.quasi, analysis.method)
    if level is not None:
        refuse_keys(analysis, ("family", "link", "margins"), "beside `quantile`")
    require_plain(parse_formula(analysis.formula), analysis.method, offsets=True)
    regression = build_regression(replace(inputs, analysis=analysis.model_copy(update={"priors": {}})))
    names, outcome = regression.model.predictor.names, regression.model.outcome
    if not names:
        raise InputError("the model has no parameter to estimate. Add a term to the formula.")
    scalars = with_priors(regression.scalars[: len(names)], analysis.priors)
    columns = regression.columns.take(regression.merged_row)
    _require_root(columns.fixed, outcome, names)
    x, about = np.ascontiguousarray(columns.fixed.T), regression.about
    linear = Linear(names, x, outcome.y[0] - columns.offset, level is None) if family.normal else None
    if level is None:
        subject = method("score-equations", family=family.name, link=family.link, formula=analysis.formula.strip())
        moments = Scores(x, columns.offset, outcome.y, family)
        return MomentModel(subject, moments, scalars, regression.coefficient_root, True, about, regression, linear)

    assert linear is not None
    if len(linear.y) * min(level, 1 - level) < len(names):
        raise InputError(
            f"quantile: {len(linear.y)} rows leave too few beyond the {level:g} quantile to estimate it. Choose one "
            "nearer to 0.5, or widen the domain."
        )
    if heavily_tied(linear.y, level, errors=1):
        about = replace(about, warnings=(*about.warnings, warning("tied-quantile-regression", level=level)))
    moments = Quantile(x, linear.y, np.full(len(linear.y), level))
    subject = method("quantile-equations", level=level, formula=analysis.formula.strip())
    return MomentModel(subject, moments, scalars, regression.coefficient_root, False, about, None, linear)


def _first_step(x: np.ndarray, outcome: Outcome, family: Family) -> np.ndarray:
    """One scoring step from a constant, at which the working models' moments and the mean's are collinear."""
    low, mean, high = family.mean(outcome.location[0] + np.array([-0.5, 0, 0.5]), np.empty(0))
    steps = (outcome.y[0] - mean) / (high - low)
    return np.linalg.lstsq(x, outcome.location[0] + (steps if family.normal else np.clip(steps, -3, 3)))[0]


def _doubly_robust_model(inputs: Inputs) -> MomentModel:
    analysis, frame, weights = inputs.analysis, inputs.frame, inputs.weights
    refuse_keys(analysis, ("quantile", "margins", "offset", "trials"), "on a doubly robust mean")
    if analysis.propensity is None or analysis.outcome is None:
        raise InputError(
            "a doubly robust mean needs both `propensity` and `outcome`. Give each its terms, as in x + z."
        )
    formula = parse_formula(analysis.formula)
    response = formula.responses[0]
    if len(formula.expressions) > 1 or formula.groups or not len(formula.fixed.formula):
        raise InputError(f"a doubly robust mean has the formula '{response.text} ~ 1'. Move the terms to `outcome`.")
    family = _family(analysis, lambda one: one.quasi and not (one.logged or one.has_trials), "a doubly robust mean")
    observed = frame.loc[:, list(response.columns)].notna().to_numpy().all(axis=1)
    if observed.all() or not observed.any():
        raise InputError(
            f"'{response.name}' is missing on {'no' if observed.all() else 'every'} row analysed, so there is no "
            "propensity to model. List its codes for 'no answer' under `data.missing`, or remove `propensity` and "
            "`outcome`."
        )
    answers = family.read(Response(formula, frame.loc[observed], weights[observed], np.zeros(observed.sum())))
    share = np.average(observed, weights=weights)
    responded = Outcome(1.0 * observed[None], [np.log(share / (1 - share))], runs_towards=2.0 * observed - 1)

    scores, roots, scalars = [], [], []
    parts = [(Bernoulli("logit"), responded, np.ones(len(frame), dtype=bool)), (family, answers, observed)]
    for key, (own_family, outcome, rows) in zip(_WORKING_MODELS, parts, strict=True):
        terms = plain_terms(getattr(analysis, key), key)
        if set(response.columns) & set(terms.columns) or not len(terms.fixed.formula):
            raise InputError(f"{key}: give terms that are known on every row, and not '{response.name}' itself.")
        try:
            predictor = Predictor.of(terms, (), own_family, replace(inputs, frame=typed(frame, [terms])), True)
            x, named = predictor.matrix.values, replace(outcome, predictors=(f"{key}:",))
            own, root = predictor.coefficients(x[rows], weights[rows], named, outcome.runs_towards is not None)
            _require_root(x[rows], outcome, predictor.names)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        y = outcome.y[:, np.maximum(np.cumsum(rows) - 1, 0)]
        scores.append(Scores(np.ascontiguousarray(x.T), np.zeros(len(x)), y, own_family))
        starts = _first_step(x[rows], outcome, own_family)
        roots.append(root)
        scalars += [replace(s, kind="auxiliary", start=float(start)) for s, start in zip(own, starts, strict=True)]

    if all(len(part.x) == 1 for part in scores):
        raise InputError(
            "`propensity` and `outcome` have no terms, so this is the plain mean. Add terms, or remove both."
        )
    start = float(np.average(answers.y[0], weights=weights[observed]))
    spread = float(answers.y[0].std())
    mean = Scalar("mean", "mean", normal(start, 4 * PRIOR_WIDTH * spread), start, *family.bounds)
    models = {"propensity": analysis.propensity, "outcome": analysis.outcome, "family": family.name}
    subject = method("doubly-robust", response.name, rows=(~observed).sum(), **models)
    about = About(details={"family": family_facts(family)})
    root = np.asarray(block_diag(spread / np.sqrt(observed.sum()), *roots))
    return MomentModel(
        subject, DoublyRobust(*scores), with_priors([mean, *scalars], analysis.priors), root, True, about
    )


def _build(inputs: Inputs) -> MomentProblem:
    analysis = inputs.analysis
    formula, bootstrap = parse_formula(analysis.formula), analysis.method == "etbb"
    extended = replace(formula, offsets=(*formula.offsets, *functional_expressions(analysis.functionals)))
    inputs = replace(inputs, frame=typed(inputs.frame, [extended]))
    if analysis.moments is not None:
        model = user_model(inputs)
    else:
        model = (_doubly_robust_model if _doubly_robust(analysis) else _regression_model)(inputs)
    if len(inputs.frame) <= len(model.scalars):
        raise InputError(
            f"{len(model.scalars)} moment conditions need more rows than {len(inputs.frame)}. Remove terms, or widen "
            "the domain."
        )
    texts = dict.fromkeys(text.strip() for text in analysis.functionals)
    functionals = [build_functional(text, inputs.frame, model.linear) for text in texts]
    about = replace(
        model.about,
        methods=(model.method, method("tilted", bootstrap=bootstrap)),
        priors={scalar.name: scalar.describe_prior() for scalar in model.scalars},
    )
    return MomentProblem(about, model, inputs.weights, bootstrap, functionals)


_KEYS = keys_of(MomentKeys, OffsetKeys, BinomialKeys, MarginKeys)
BETEL = Method(_build, _columns, _KEYS, _may_be_missing)
ETBB = Method(_build, _columns, _KEYS | keys_of(BootstrapKeys), _may_be_missing)
