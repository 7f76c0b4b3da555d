"""A user's own model: parameters with constraints, a log-likelihood for each row, and a log prior."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np

from ...errors import InputError
from ...findings import method
from ...study import Sampler
from ..adjustment.fitted import key_of
from ..adjustment.sandwich import sandwich
from ..formulas.model_matrix import full_rank_root, model_matrix, numeric_values, typed
from ..formulas.parsing import parse_formula
from ..numerics.compilation import Array, pytree, static
from ..numerics.padding import pad
from ..numerics.user_code import load_user_code, traced_shape
from ..priors.distributions import Prior
from ..priors.parameters import Scalar, Space, with_priors
from ..problem import About, Adjustment, Chains, Inputs, Posterior, Problem
from ..sampling.densities import Target
from ..sampling.from_mode import AtMode, sample_target
from .build import REGRESSION_KEYS
from .predictors.predictor import merge_rows


@dataclass(frozen=True)
class Parameter:
    """A scalar or, with `labels`, a vector that is published as `name[label]`. An `ordered` vector increases."""

    labels: Sequence[str] | None = None
    lower: float = -math.inf
    upper: float = math.inf
    ordered: bool = False
    start: float | Sequence[float] | None = None


@runtime_checkable
class Model(Protocol):
    """Write these three in `jax.numpy`; weighting, NUTS and the adjustment follow."""

    def parameters(self, terms: Sequence[str]) -> Mapping[str, Parameter]:
        """The parameters by name, given the names of the formula's columns."""
        ...

    def log_likelihood(self, parameters: Mapping[str, Array], y: Array, x: Array) -> Array:
        """Each row's own log density, (rows,). `x` is (rows, terms); `y` is (rows,), or (rows, responses)."""
        ...

    def log_prior(self, parameters: Mapping[str, Array]) -> Array:
        """The joint log prior on the parameters' own scale, without any Jacobian."""
        ...


@dataclass(frozen=True, eq=False)  # compared by identity: a model may have changed since it was last compiled
class _Bound:
    model: Model
    layout: dict[str, int | slice] = field(default_factory=dict)

    def unpack(self, values: Array) -> dict[str, Array]:
        return {name: values[place] for name, place in self.layout.items()}


@pytree
class _Likelihood:
    y: Array
    x: Array
    bound: _Bound = static()

    def by_row(self, values: Array) -> Array:
        return self.bound.model.log_likelihood(self.bound.unpack(values), self.y, self.x)

    def log_likelihood(self, values: Array, weights: Array) -> Array:
        return jnp.sum(weights * self.by_row(values))


@pytree
class _Space(Space):
    bound: _Bound = static()

    def log_prior(self, position: Array) -> Array:
        return Space.log_prior(self, position) + jnp.sum(
            self.bound.model.log_prior(self.bound.unpack(self.constrain(position)))
        )


@dataclass(frozen=True)
class CustomProblem(Problem):
    about: About
    bound: _Bound
    scalars: list[Scalar]
    y: np.ndarray
    x: np.ndarray
    merged_row: np.ndarray
    weights: np.ndarray

    @property
    def rows(self) -> int:
        return len(self.x)

    def sample(self, settings: Sampler, padded_rows: int) -> Chains[AtMode]:
        space = _Space(**vars(Space.of(self.scalars)), bound=self.bound)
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


def build_custom(inputs: Inputs, *, weighted: bool = True) -> CustomProblem:
    analysis = inputs.analysis
    model, code = load_user_code(analysis.model, "model", inputs.allowed_modules)
    if not isinstance(model, Model):
        raise InputError("model: it must have the methods parameters, log_likelihood and log_prior.")
    model = model() if isinstance(model, type) else model
    formula = parse_formula(analysis.formula)
    for key in sorted({"family", "link", "priors", *REGRESSION_KEYS}):
        if analysis.sets(key):
            raise InputError(f"`{key}` has no effect on a model of your own, which defines everything. Remove it.")
    if formula.groups or formula.splines or formula.offsets:
        raise InputError("the formula of a model of your own takes plain terms only: no group terms, s() or offset().")
    frame = typed(inputs.frame, [formula])
    weights = inputs.weights if weighted else np.ones(len(frame))
    matrix = model_matrix(formula.fixed, frame)
    full_rank_root(matrix.values, weights, matrix.names)
    y = np.column_stack([numeric_values(response, frame) for response in formula.responses])
    source, merged_row = merge_rows([matrix.values, y])
    y, x = y[source, 0] if y.shape[1] == 1 else y[source], matrix.values[source]

    bound, scalars = _Bound(model), []
    for name, parameter in model.parameters(matrix.names).items():
        used = len(scalars)
        scalars += parameter_scalars(name, parameter)
        bound.layout[name] = used if parameter.labels is None else slice(used, len(scalars))
    scalars = with_priors(scalars, {})
    zeros = np.zeros(len(scalars))
    traced_shape("model: log_prior", "parameters", lambda values: jnp.sum(model.log_prior(bound.unpack(values))), zeros)
    shape = traced_shape(
        "model: log_likelihood", "parameters, y, x", _Likelihood.by_row, _Likelihood(y, x, bound), zeros
    )
    if shape != (len(x),):
        raise InputError(
            f"model: log_likelihood must give one value for each row, but gave the shape {shape}. Do not sum it."
        )
    weighting = method("weighted-likelihood") if weighted else method("weights-ignored")
    about = About((method("own-model", type(model).__name__, formula=analysis.formula), weighting), code=code)
    return CustomProblem(about, bound, scalars, y, x, merged_row, weights)


def parameter_scalars(name: str, parameter: Parameter) -> list[Scalar]:
    low, high = parameter.lower, parameter.upper
    if not low < high or (parameter.ordered and np.isfinite([low, high]).any()):
        raise InputError(f"model: '{name}' needs lower below upper, and cannot be both bounded and ordered.")
    names = [name] if parameter.labels is None else [f"{name}[{label}]" for label in parameter.labels]
    inside = (low + high) / 2 if np.isfinite([low, high]).all() else float(np.clip(0.0, low + 1, high - 1))
    usual = np.arange(len(names), dtype=float) if parameter.ordered else inside
    starts = np.broadcast_to(usual if parameter.start is None else parameter.start, len(names))
    return [
        Scalar(each, "coefficient", Prior("flat"), float(start), low, high, parameter.ordered and j > 0, default=False)
        for j, (each, start) in enumerate(zip(names, starts, strict=True))
    ]
