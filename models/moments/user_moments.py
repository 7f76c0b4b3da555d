"""A user's own moment function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np

from ...errors import InputError
from ...findings import method
from ..formulas.model_matrix import full_rank_root, model_matrix, numeric_values
from ..formulas.parsing import parse_formula
from ..formulas.refusals import refuse_keys, require_plain
from ..numerics.compilation import Array, pytree, static
from ..numerics.user_code import load_user_code, traced_shape
from ..priors.distributions import Prior
from ..priors.parameters import Scalar, with_priors
from ..problem import About, Inputs
from ..regression.own.interface import Parameter, laid_out
from .problem import MomentModel


@runtime_checkable
class NamedMoments(Protocol):
    """Moments with parameters of their own.

    Where there is one parameter for each of the formula's columns, a plain function `moments(coefficients, y, x)` will
    do.
    """

    def parameters(self, terms: Sequence[str]) -> Mapping[str, Parameter]:
        """The parameters by name, given the names of the formula's columns."""
        ...

    def moments(self, parameters: Mapping[str, Array], y: Array, x: Array) -> Array:
        """Each row's moments, (rows, parameters), in `jax.numpy` and without the weights. `x` is (rows, terms)."""
        ...


@dataclass(frozen=True, eq=False)  # compared by identity: the user's code may have changed since it was compiled
class _Call:
    function: Callable[..., object]  # the user's, so it may return anything
    layout: dict[str, int | slice] | None  # None for a plain function


@pytree
class _UserMoments:
    y: Array  # (responses, rows)
    x: Array
    call: _Call = static()

    def rows(self, values: Array) -> Array:
        layout = self.call.layout
        parameters = values if layout is None else {name: values[place] for name, place in layout.items()}
        found = jnp.asarray(self.call.function(parameters, self.y[0] if len(self.y) == 1 else self.y.T, self.x.T))
        return (found[None] if found.ndim == 1 else found.T).astype(float)


def user_model(inputs: Inputs) -> MomentModel:
    analysis, frame = inputs.analysis, inputs.frame
    others = ("family", "link", "offset", "trials", "margins", "quantile", "propensity", "outcome")
    refuse_keys(analysis, others, "beside `moments`, which defines the model")
    given, code = load_user_code(analysis.moments, "moments", inputs.allowed_modules)
    formula = parse_formula(analysis.formula)
    require_plain(formula, "a formula for `moments`")
    matrix = model_matrix(formula.fixed, frame)
    inverse = np.linalg.inv(full_rank_root(matrix.values, inputs.weights, matrix.names))
    y = np.stack([numeric_values(response, frame) for response in formula.responses])

    if isinstance(given, NamedMoments):
        given = given() if isinstance(given, type) else given
        layout, scalars = laid_out(given.parameters(matrix.names))
        call, root = _Call(given.moments, layout), 0.1 * np.eye(len(scalars))
    elif callable(given) and not isinstance(given, type):
        scalars = [Scalar(name, "coefficient", Prior("flat"), 0.0) for name in matrix.names]
        call, root = _Call(given, None), 0.1 * inverse
    else:
        raise InputError(
            "moments: it must be a function of (coefficients, y, x), or have the methods parameters and moments."
        )
    moments = _UserMoments(y, np.ascontiguousarray(matrix.values.T), call)
    zeros = np.zeros(len(scalars))
    shape = traced_shape("moments: the function", "parameters, y, x", _UserMoments.rows, moments, zeros)[::-1]
    if shape != (len(frame), len(scalars)):
        raise InputError(
            f"moments: the function must give a row for each row and a column for each parameter, here "
            f"{(len(frame), len(scalars))}, but gave {shape}. Do not sum or weight the rows."
        )
    name = getattr(given, "__name__", type(given).__name__)
    subject = method("own-moments", name, formula=analysis.formula.strip())
    return MomentModel(subject, moments, with_priors(scalars, analysis.priors), root, None, About(code=code))
