"""A user's own model: parameters with constraints, a log-likelihood for each row, and a log prior."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np

from ....errors import InputError
from ....findings import method, warning
from ....study import Sampler
from ....study.keys import keys_of
from ....study.keys.multilevel import MultilevelKeys
from ....study.keys.regression import OffsetKeys
from ....study.keys.summaries import MarginKeys, PredictionKeys
from ...adjustment.fitted import key_of
from ...adjustment.sandwich import sandwich
from ...formulas.model_matrix import full_rank_root, model_matrix, numeric_values, typed
from ...formulas.parsing import parse_formula
from ...numerics.compilation import Array, pytree, static
from ...numerics.padding import pad
from ...priors.parameters import Scalar, Space, with_priors
from ...problem import About, Adjustment, Chains, Inputs, Posterior, Problem
from ...sampling.densities import Target
from ...sampling.from_mode import AtMode, sample_target
from ..build import REGRESSION_KEYS
from ..predictors.predictor import merge_rows
from ..problem import Regression
from .as_regression import NoFamily, own_regression
from .interface import Bound, Model, Parameter, bind, check_shapes, load_model

__all__ = ["CustomProblem", "Model", "Parameter", "build_custom"]

_WITH_A_MEAN = keys_of(MarginKeys, PredictionKeys, OffsetKeys, MultilevelKeys)


@pytree
class _Likelihood:
    y: Array
    x: Array
    bound: Bound = static()

    def by_row(self, values: Array) -> Array:
        return self.bound.model.log_likelihood(self.bound.unpack(values), self.y, self.x)

    def log_likelihood(self, values: Array, weights: Array) -> Array:
        return jnp.sum(weights * self.by_row(values))


@dataclass(frozen=True)
class CustomProblem(Problem):
    about: About
    bound: Bound
    scalars: list[Scalar]
    y: np.ndarray
    x: np.ndarray
    merged_row: np.ndarray
    weights: np.ndarray

    @property
    def rows(self) -> int:
        return len(self.x)

    def sample(self, settings: Sampler, padded_rows: int) -> Chains[AtMode]:
        space = Space.of(self.scalars)
        likelihood = _Likelihood(pad(self.y.T, padded_rows).T, pad(self.x.T, padded_rows).T, self.bound)
        target = Target(space, likelihood, pad(np.bincount(self.merged_row, self.weights), padded_rows, zeros=True))
        return sample_target(target, self.scalars, 0.1 * np.eye(space.size), settings)

    def posterior(self, chains: Chains[AtMode], adjustment: Adjustment) -> Posterior:
        fitted = sandwich(chains, self.scalars, self.merged_row, self.weights, adjustment, refit=True, regular=False)
        found = fitted.estimate([*map(key_of, self.scalars)], fitted.values, adjustment)
        return Posterior([found], warnings=fitted.warnings)

    @property
    def has_leverage(self) -> bool:
        return True

    @property
    def takes_negative_weights(self) -> bool:
        return True


def build_custom(inputs: Inputs, *, weighted: bool = True) -> CustomProblem | Regression:
    """Check a user's own model. It becomes a regression if it states its mean."""
    analysis = inputs.analysis
    model, code = load_model(analysis.model, inputs.allowed_modules)
    formula = parse_formula(analysis.formula)
    for key in sorted({"family", "link", *REGRESSION_KEYS, *([] if formula.groups else ["priors"])} - _WITH_A_MEAN):
        if analysis.sets(key):
            raise InputError(f"`{key}` has no effect on a model of your own, which defines everything. Remove it.")
    try:
        return own_regression(inputs, model, code, weighted=weighted)
    except NoFamily as error:
        asked = [f"`{key}`" for key in sorted(_WITH_A_MEAN) if analysis.sets(key)]
        if formula.groups or formula.splines or formula.offsets:
            asked.append("group terms, s() or offset()")
        if asked:
            raise InputError(f"model: for {asked[0]} in a model of your own, {error}") from None
        states_mean = callable(getattr(model, "mean", None))
        doubts = (warning("own-mean-unused", message=str(error)),) if states_mean else ()
    problem = _as_it_stands(inputs, model, weighted)
    return replace(problem, about=replace(problem.about, code=code, warnings=doubts))


def _as_it_stands(inputs: Inputs, model: Model, weighted: bool) -> CustomProblem:
    formula = parse_formula(inputs.analysis.formula)
    frame = typed(inputs.frame, [formula])
    weights = inputs.weights if weighted else np.ones(len(frame))
    matrix = model_matrix(formula.fixed, frame)
    full_rank_root(matrix.values, weights, matrix.names)
    y = np.column_stack([numeric_values(response, frame) for response in formula.responses])
    source, merged_row = merge_rows([matrix.values, y])
    y, x = y[source, 0] if y.shape[1] == 1 else y[source], matrix.values[source]

    bound, scalars = bind(model, model.parameters(matrix.names))
    scalars = with_priors(scalars, {})
    check_shapes(bound, len(scalars), y, x)
    weighting = method("weighted-likelihood") if weighted else method("weights-ignored")
    about = About((method("own-model", type(model).__name__, formula=inputs.analysis.formula), weighting))
    return CustomProblem(about, bound, scalars, y, x, merged_row, weights)
