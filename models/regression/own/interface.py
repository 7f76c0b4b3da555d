"""What a user writes, and where its parameters lie among a model's values."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np

from ....errors import InputError
from ...numerics.compilation import Array
from ...numerics.user_code import load_user_code, traced_shape
from ...priors.distributions import Joint, Prior
from ...priors.parameters import Scalar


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
    """Write these three in `jax.numpy`; weighting, NUTS and the adjustment follow.

    A fourth method, `mean(parameters, x)`, may give each row's expected response. The model then gets margins, tests,
    predictions and group terms.
    """

    def parameters(self, terms: Sequence[str]) -> Mapping[str, Parameter]:
        """The parameters by name, given the names of the formula's columns."""
        ...

    def log_likelihood(self, parameters: Mapping[str, Array], y: Array, x: Array) -> Array:
        """Each row's own log density, (rows,). `x` is (rows, terms); `y` is (rows,), or (rows, responses)."""
        ...

    def log_prior(self, parameters: Mapping[str, Array]) -> Array:
        """The joint log prior on the parameters' own scale, without any Jacobian."""
        ...


def load_model(given: Any, allowed_modules: Sequence[str]) -> tuple[Model, str]:
    """The model, and its module's source."""
    model, code = load_user_code(given, "model", allowed_modules)
    if not isinstance(model, Model):
        raise InputError("model: it must have the methods parameters, log_likelihood and log_prior.")
    return model() if isinstance(model, type) else model, code


@dataclass(frozen=True, eq=False)  # compared by identity: a model may have changed since it was last compiled
class Bound:
    model: Model
    layout: Mapping[str, int | slice]

    def unpack(self, values: Array) -> dict[str, Array]:
        return {name: values[place] for name, place in self.layout.items()}

    def log_prior(self, values: Array) -> Array:
        return jnp.sum(self.model.log_prior(self.unpack(values))) + jnp.zeros(())


def laid_out(parameters: Mapping[str, Parameter]) -> tuple[dict[str, int | slice], list[Scalar]]:
    """Where each parameter lies among a model's values, and a scalar for each of those values."""
    layout, scalars = {}, []
    for name, parameter in parameters.items():
        used = len(scalars)
        scalars += parameter_scalars(name, parameter)
        layout[name] = used if parameter.labels is None else slice(used, len(scalars))
    return layout, scalars


def bind(model: Model, parameters: Mapping[str, Parameter]) -> tuple[Bound, list[Scalar]]:
    """Lay out a model's parameters as scalars, in the order of `parameters` and with the model's own prior."""
    layout, scalars = laid_out(parameters)
    bound = Bound(model, layout)
    prior = Prior("flat", joint=Joint(bound.log_prior))
    return bound, [replace(scalar, prior=prior) for scalar in scalars]


def check_shapes(bound: Bound, size: int, y: np.ndarray, x: np.ndarray) -> None:
    def by_row(values: Array, y: Array, x: Array) -> Array:
        return bound.model.log_likelihood(bound.unpack(values), y, x)

    traced_shape("model: log_prior", "parameters", bound.log_prior, np.zeros(size))
    if (shape := traced_shape("model: log_likelihood", "parameters, y, x", by_row, np.zeros(size), y, x)) != (len(x),):
        raise InputError(
            f"model: log_likelihood must give one value for each row, but gave the shape {shape}. Do not sum it."
        )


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
