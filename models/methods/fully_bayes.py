"""The joint model of the response and the inclusion probability (Leon-Novelo and Savitsky 2019, section 2).

In the population, log(1 / weight) is normal given the response and the `selection` terms. A row is sampled with that
probability, so its density in the sample is the population's times the probability, over the probability's mean
(their theorem 1). That mean holds the response's moment generating function.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.special import stdtrit

from ...errors import InputError, listing
from ...findings import Finding, method, note, warning
from ...study import Analysis, Sampler
from ...study.keys import keys_of
from ...study.keys.fully_bayes import FullyBayesKeys
from ...study.keys.regression import OffsetKeys
from ..estimates.draws import limits_of
from ..families import Family, Outcome, families_that, family_of
from ..families.continuous import Gaussian
from ..formulas.model_matrix import INTERCEPT, typed
from ..formulas.parsing import Formula, parse_formula
from ..formulas.refusals import plain_terms, refuse_keys
from ..numerics.compilation import Array
from ..priors.distributions import Prior
from ..priors.parameters import Scalar
from ..problem import About, Adjustment, Chains, DesignVariance, Inputs, Method, Posterior, Problem
from ..regression.build import assemble_regression, read_response, regression_columns
from ..regression.predictors.coefficients import coefficient_facts
from ..regression.predictors.predictor import Predictor
from ..regression.problem import Regression, State

_NOTABLY_FINITE = 0.9  # a finite population correction
PREFIX = "selection:"
MISFIT_LEVEL = 0.01
_LOG_INCLUSION = "log_inclusion_probability"


@dataclass(frozen=True)
class _Joint(Family):
    """`y` holds the response's own rows, the log inclusion probability, and the selection model's columns.

    The auxiliary parameters are the response's own, a coefficient for each of those columns, and the selection
    model's sigma. Its last column is the response.
    """

    own: Family  # the response's, in the population
    own_rows: int
    own_parameters: int

    def __post_init__(self) -> None:
        vars(self).update({key: getattr(self.own, key) for key in ("name", "links", "support", "titles")})

    def log_density(self, eta: Array, auxiliary: Array, y: Array) -> Array:
        own, coefficients, sigma = auxiliary[: self.own_parameters], auxiliary[self.own_parameters : -1], auxiliary[-1]
        # The terms' part of the mean probability, and sigma's, cancel against the shift of the normal's centre.
        residuals = (y[self.own_rows] - coefficients @ y[self.own_rows + 1 :]) / sigma - sigma
        tilt = coefficients[-1] * y[0] - self.own.log_mgf(coefficients[-1], eta, own)
        return self.own.log_density(eta, own, y[: self.own_rows]) + tilt - 0.5 * residuals**2 - jnp.log(sigma)

    def mean(self, eta: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        return self.own.mean(eta, auxiliary[: self.own_parameters])


class _Inclusion(Gaussian):
    """The inclusion probabilities alone (section 2.4): in the sample their logarithm is higher by its variance."""

    def log_density(self, eta: Array, auxiliary: Array, y: Array) -> Array:
        return super().log_density(eta + auxiliary[0] ** 2, auxiliary, y)


@dataclass(frozen=True)
class FullyBayes(Problem):
    """The joint regression, with a verdict on the design and a check against the weights."""

    about: About
    regression: Regression
    inputs: Inputs
    response: str

    @property
    def rows(self) -> int:
        return self.regression.rows

    @property
    def has_groups(self) -> bool:
        return self.regression.has_groups

    def sample(self, settings: Sampler, padded_rows: int) -> Chains[State]:
        return self.regression.sample(settings, padded_rows)

    def posterior(self, chains: Chains[State], adjustment: Adjustment) -> Posterior:
        # The joint model is biased where it is wrong, and in simulations narrowing its intervals cost coverage.
        # But the posterior knows nothing of a sample that is a large part of its population.
        finite = adjustment.unsampled < _NOTABLY_FINITE
        posterior = self.regression.posterior(chains, replace(adjustment, narrow=finite))
        if not adjustment.variance.df:
            return posterior
        parameters = posterior.estimates[0]
        low, _, high = limits_of(parameters[[parameters.names.index(PREFIX + self.response)]], 0.95)[:, 0]
        found = note("informativeness", self.response, parameter=PREFIX + self.response, lower=low, upper=high)
        misfit = self._misfit(posterior, adjustment.variance)
        return replace(posterior, warnings=[*misfit, *posterior.warnings], notes=[found, *posterior.notes])

    def _misfit(self, posterior: Posterior, variance: DesignVariance) -> list[Finding]:
        """Warn if the residuals' weighted regression on the terms is not zero, as it would be if both models held.

        The test takes the fitted values as known, which makes it cautious.
        """
        regression, weights = self.regression, self.inputs.weights
        means = {
            name: mean
            for part in posterior.estimates
            if part.draws
            for name, mean in zip(part.names, part.draws.unadjusted.mean(axis=(0, 1)), strict=True)
        }
        order = [*(s.name for s in regression.scalars), *(name for term in regression.terms for name in term.names)]
        values = np.array([means[name] for name in order])
        fitted = regression.model.by_row(regression.columns, values[None])[0, 0][regression.merged_row]
        x, residuals = regression.columns.fixed[regression.merged_row], regression.model.outcome.y[0] - fitted
        pulls = np.linalg.pinv(x * np.sqrt(weights)[:, None]).T * np.sqrt(weights)[:, None]
        gaps = residuals @ pulls
        errors = np.linalg.norm(variance.deviations(pulls * (residuals - x @ gaps)[:, None]), axis=0)
        far = np.abs(gaps) > errors * stdtrit(variance.df, 1 - MISFIT_LEVEL / 2 / max(len(gaps), 1))
        names = [name for name, found in zip(regression.model.predictor.names, far, strict=True) if found]
        return [warning("joint-misfit", names)] if names else []


def _has_response(analysis: Analysis) -> bool:
    return not analysis.formula.strip().startswith("~")


def _selection(analysis: Analysis) -> Formula:
    """The `selection` terms; by default the formula's own, with each spline as a straight line."""
    if analysis.selection is not None:
        return plain_terms(analysis.selection, "selection")
    formula = parse_formula(analysis.formula)
    terms = [
        ":".join(
            f"`{f.expr}`" if formula.fixed.factors[f.expr].aliases.get("_quoted_0_") == f.expr else f.expr
            for f in t.factors
        )
        for t in formula.fixed.formula
        if t.degree
    ]
    lines = [x.text if x.text.isidentifier() else f"I({x.text})" for x in (s.x for s in formula.splines)]
    return plain_terms(" + ".join(["1", *terms, *lines]), "selection")


def _columns(analysis: Analysis) -> list[str]:
    if not _has_response(analysis):
        return plain_terms(analysis.formula, "formula").columns
    return [*regression_columns(analysis), *_selection(analysis).columns]


def _selection_model(
    inputs: Inputs, terms: Formula, response: dict[str, np.ndarray]
) -> tuple[Outcome, list[Scalar], dict[str, Any]]:
    """Set up the model of the inclusion probabilities.

    Return its outcome, its coefficients, and the facts about them that reports need. The outcome's `y` has the log
    inclusion probabilities and then the model's columns, and its auxiliary parameter is the model's sigma.
    """
    logs = -np.log(inputs.survey_weights)
    if np.ptp(logs) == 0:
        raise InputError(
            "fully-bayes models the weights, but every row has the same one. Set `design.weight`, or use "
            "`method: pseudo-posterior`."
        )
    predictor = Predictor.of(terms, (), Gaussian("identity"), inputs, False)
    if predictor.names[:1] != [INTERCEPT]:
        raise InputError("selection: the terms need an intercept. Remove '0 +' or '- 1'.")
    facts = coefficient_facts(predictor, (PREFIX,))
    facts |= {PREFIX + name: {"parts": [{"variable": name, "expression": name, "level": None}]} for name in response}
    x = np.column_stack([predictor.matrix.values, *response.values()])
    predictor = replace(predictor, matrix=replace(predictor.matrix, names=[*predictor.names, *response]))
    outcome = Outcome(np.vstack([logs, x.T]), [logs.mean()], logs.std(), predictors=(PREFIX,), means=())
    scalars, _ = predictor.coefficients(x, np.ones(len(x)), outcome, False)
    starts = np.linalg.lstsq(x, logs)[0]
    sigma = float(np.std(logs - x @ starts))
    if sigma < 1e-4 * outcome.scale:
        raise InputError(
            f"the weights are an exact function of {listing(predictor.names[1:])}, so they have no spread to model. "
            "Use `method: pseudo-posterior`."
        )
    starts[0] -= sigma**2
    location, width = scalars[0].prior.arguments
    # Selection raises the sample's mean by the variance, which is no reason for the prior to pull the intercept up.
    scalars[0] = replace(scalars[0], prior=Prior("normal", (location - sigma**2, width)))
    spread = Scalar(PREFIX + "sigma", "selection", Prior("exponential", (1 / outcome.scale,)), sigma, lower=0.0)
    scalars = [replace(s, kind="selection", start=float(start)) for s, start in zip(scalars, starts, strict=True)]
    return replace(outcome, location=[location - sigma**2], auxiliary=[spread]), scalars, facts


def _build_inclusion(inputs: Inputs) -> Regression:
    analysis = inputs.analysis
    refuse_keys(analysis, ("family", "link", "offset", "selection"), "when the formula has no response")
    terms = plain_terms(analysis.formula, "formula")
    inputs = replace(inputs, frame=typed(inputs.frame, [terms]).reindex(range(len(inputs.survey_weights))))
    outcome, *_ = _selection_model(inputs, terms, {})
    inputs = replace(inputs, analysis=analysis.model_copy(update={"formula": _LOG_INCLUSION + analysis.formula}))
    regression = assemble_regression(inputs, _Inclusion("identity"), replace(outcome, y=outcome.y[:1]), weighted=False)
    methods = (method("inclusion-model", formula=analysis.formula.strip()),)
    scalars = [replace(scalar, kind="selection") for scalar in regression.scalars]
    return replace(regression, scalars=scalars, about=replace(regression.about, methods=methods))


def _build(inputs: Inputs) -> FullyBayes | Regression:
    analysis = inputs.analysis
    if not _has_response(analysis):
        return _build_inclusion(inputs)
    family, formula, terms = family_of(analysis), parse_formula(analysis.formula), _selection(analysis)
    if not family.has("log_mgf"):
        *others, last = families_that(lambda one: one.has("log_mgf"))
        raise InputError(
            f"fully-bayes takes the {', '.join(others)} and {last} families, not {family.name}. Transform the "
            "response, or use `method: pseudo-posterior`."
        )
    if formula.groups:
        raise InputError("fully-bayes takes no group terms. Remove them, or use `method: pseudo-posterior`.")
    response = formula.responses[0]
    if set(response.columns) & set(terms.columns):
        raise InputError(f"selection: '{response.name}' is the response, which is always in this model. Remove it.")
    inputs, outcome = read_response(replace(inputs, frame=typed(inputs.frame, [terms])), family, weighted=False)
    selection, coefficients, facts = _selection_model(inputs, terms, {response.name: outcome.y[0]})
    joint = _Joint(family.link, family, len(outcome.y), len(outcome.auxiliary))
    outcome = replace(
        outcome,
        y=np.vstack([outcome.y, selection.y]),
        auxiliary=[*outcome.auxiliary, *coefficients, *selection.auxiliary],
    )
    regression = assemble_regression(inputs, joint, outcome, weighted=False)
    if regression.model.predictor.offsets:  # a mean would average over the sample's offsets, not the population's
        regression = replace(regression, response_scale=[])

    warnings = regression.about.warnings
    if extra := [column for column in terms.columns if column not in regression_columns(analysis)]:
        warnings += (warning("selection-only-terms", extra),)
    given = [response.name, *(s.name.removeprefix(PREFIX) for s in coefficients[1:-1])]
    model = method("regression", family=family.name, link=family.link, formula=analysis.formula.strip(), given=given)
    details = {**regression.about.details, "parameters": {**regression.about.details["parameters"], **facts}}
    about = replace(regression.about, methods=(model,), warnings=warnings, details=details)
    return FullyBayes(about, regression, inputs, response.name)


FULLY_BAYES = Method(_build, _columns, keys_of(FullyBayesKeys, OffsetKeys))
