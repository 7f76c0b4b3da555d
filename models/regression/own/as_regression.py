"""Make a regression of a user's model that states its mean, once it is shown to have linear predictors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ....errors import InputError
from ....findings import method
from ...families.continuous import Gaussian
from ...formulas.parsing import parse_formula
from ...numerics.compilation import Array, compiled, pytree, static
from ...numerics.user_code import traced_shape
from ...priors.parameters import Scalar, Space, with_priors
from ...problem import Inputs
from ..build import assemble_regression, read_response
from ..predictors.predictor import Predictor
from ..problem import Regression
from .family import OwnBinary, OwnCounts, OwnFamily, OwnPositive
from .interface import Bound, Model, Parameter, bind, check_shapes

_PROBED_ROWS = 200
_NOT_LINEAR = (
    "`log_likelihood` and `mean` must use x only as `x @ beta`, where each such `beta` is a Parameter(labels=terms)."
)


class NoFamily(InputError):
    """A user's model cannot be made into a family, though it may still be fitted as it stands."""


def own_regression(inputs: Inputs, model: Model, code: str, *, weighted: bool) -> Regression:
    analysis, formula = inputs.analysis, parse_formula(inputs.analysis.formula)
    if not callable(getattr(model, "mean", None)):
        raise NoFamily("it must state its mean, in a method mean(parameters, x).")
    if len(formula.responses) > 1:
        raise NoFamily("it must have one response.")
    inputs = replace(inputs, analysis=analysis.model_copy(update={"priors": {}}))
    typed, read = read_response(inputs, OwnFamily("own", Bound(model, {}), ("",)), weighted=weighted)
    predictor = Predictor.of(formula, (), Gaussian("identity"), typed, weighted)
    predictor = replace(predictor, matrix=predictor.matrix.without_aliased())
    rows = np.unique(np.linspace(0, len(typed.frame) - 1, _PROBED_ROWS).astype(int))
    x, parameters = predictor.columns(typed.frame, original=True).fixed[rows], model.parameters(predictor.names)
    vectors = _vectors(model, parameters, predictor.names, read.y[0, rows], x)
    if len(vectors) > 1 and (formula.groups or formula.splines or formula.offsets or analysis.offset):
        raise InputError("model: group terms, s() and offsets need one linear predictor, and this model has several.")
    others = {name: own for name, own in parameters.items() if name not in vectors}
    whole, scalars = bind(model, {name: parameters[name] for name in vectors} | others)
    auxiliary = scalars[len(vectors) * x.shape[1] :]
    family = _family(whole, bind(model, others)[0], vectors, scalars, read.y[0], rows, x)

    outcome = replace(read_response(inputs, family, weighted=weighted)[1], auxiliary=auxiliary)
    regression = assemble_regression(typed, family, outcome, weighted=weighted)
    # A regression names its coefficients after the terms. They keep the names that the model gives them.
    names = {usual.name: own.name for usual, own in zip(regression.scalars, scalars, strict=False)}
    scalars = with_priors([*scalars, *regression.scalars[len(scalars) :]], analysis.priors)
    if stated := [one.name for one in scalars[: len(names)] if not one.prior.joint]:
        raise InputError(f"priors: '{stated[0]}' has its prior in the model's own log_prior. Change it there.")
    about, details = regression.about, dict(regression.requests.details)
    details["model"] |= {"own": family.recipe(np.array([one.start for one in auxiliary])), "published": names}
    about = replace(
        about,
        methods=(method("own-model", type(model).__name__, formula=analysis.formula), *about.methods[1:]),
        priors={scalar.name: scalar.describe_prior() for scalar in scalars},
        variables=_renamed(about.variables, names),
        code=code,
        details={
            "family": {**about.details["family"], "mean_by_link": False},
            "parameters": _renamed(about.details["parameters"], names),
        },
    )
    return replace(regression, about=about, scalars=scalars, requests=replace(regression.requests, details=details))


def _renamed(by_name: Mapping[str, Any], names: Mapping[str, str]) -> dict[str, Any]:
    return {names.get(name, name): own for name, own in by_name.items()}


@pytree
class _Rows:
    y: np.ndarray
    x: np.ndarray
    bound: Bound = static()

    def densities(self, values: Array) -> Array:
        return self.bound.model.log_likelihood(self.bound.unpack(values), self.y, self.x)

    def means(self, values: Array) -> Array:
        model: Any = self.bound.model
        return model.mean(self.bound.unpack(values), self.x)


@compiled
def _evaluated(rows: _Rows, values: Array) -> tuple[Array, Array]:
    return rows.densities(values), rows.means(values)


@pytree
class _Predictors:
    eta: np.ndarray
    y: np.ndarray
    family: OwnFamily = static()


@compiled
def _through_predictors(rows: _Predictors, auxiliary: Array) -> Array:
    return rows.family.log_density(rows.eta, auxiliary, rows.y[None])


def _near_start(scalars: Sequence[Scalar], reach: np.ndarray | float, seed: int) -> np.ndarray:
    space = Space.of(scalars)
    start = space.start(scalars, 0.1 * np.eye(space.size))[0]
    return space.constrain(start + reach * np.random.default_rng(seed).uniform(0.1, 0.4, space.size))


def _reach(x: np.ndarray) -> np.ndarray:
    """How large each coefficient can be while the linear predictor stays near its start."""
    return 1 / np.maximum(np.abs(x).max(axis=0), 1e-300) / x.shape[1]


def _vectors(
    model: Model, parameters: Mapping[str, Parameter], terms: Sequence[str], y: np.ndarray, x: np.ndarray
) -> tuple[str, ...]:
    """Name the vectors of coefficients: those that the terms label and the likelihood uses.

    A prior may have other such vectors, as a horseshoe has its scales.
    """
    bound, scalars = bind(model, parameters)
    rows, zeros = _Rows(y, x, bound), np.zeros(len(scalars))
    check_shapes(bound, len(scalars), y, x)
    try:
        shape = traced_shape("`mean`", "parameters, x", _Rows.means, rows, zeros)
    except InputError as error:
        raise NoFamily(str(error)) from None
    if shape != y.shape:
        raise NoFamily(f"`mean` must give one value for each row, but gave the shape {shape}.")
    labelled, reach = [name for name, own in parameters.items() if list(own.labels or ()) == list(terms)], zeros + 1
    for name in labelled:
        reach[bound.layout[name]] = _reach(x)
    first, second = (_near_start(scalars, reach, seed) for seed in (0, 1))

    def is_used(name: str) -> bool:
        moved = first.copy()
        moved[bound.layout[name]] = second[bound.layout[name]]
        return not np.array_equal(*(_evaluated(rows, own)[0] for own in (first, moved)), equal_nan=True)

    if not (found := tuple(filter(is_used, labelled))):
        raise NoFamily(_NOT_LINEAR)
    return found


def _family(
    whole: Bound,
    others: Bound,
    vectors: tuple[str, ...],
    scalars: Sequence[Scalar],
    y: np.ndarray,
    rows: np.ndarray,
    x: np.ndarray,
) -> OwnFamily:
    """Make the family, and check that it gives what the model gives on the probed `rows`, whose columns are `x`."""
    family, count = OwnFamily("own", others, vectors), len(vectors) * x.shape[1]
    values = _near_start(scalars, np.append(np.tile(_reach(x), len(vectors)), np.ones(len(scalars) - count)), 2)
    eta, auxiliary = values[:count].reshape(len(vectors), -1) @ x.T, values[count:]
    try:
        through = _through_predictors(_Predictors(eta, y[rows], family), auxiliary), family.mean(eta, auxiliary)[0]
    except (TypeError, ValueError, LookupError):
        raise NoFamily(_NOT_LINEAR) from None
    direct = _evaluated(_Rows(y[rows], x, whole), values)
    if not np.isfinite(direct).all():
        raise NoFamily("`log_likelihood` and `mean` must be finite where the parameters start. Give them a `start`.")
    if not np.allclose(direct, through, rtol=1e-10, atol=1e-10):
        raise NoFamily(_NOT_LINEAR)

    wide = np.random.default_rng(3).uniform(-20, 20, (len(vectors), 100))
    means, halfway, higher = (family.mean(own, auxiliary)[0] for own in (wide, (wide + wide[:, ::-1]) / 2, wide + 1))
    if np.allclose(halfway, (means + means[::-1]) / 2, rtol=1e-9):
        return replace(family, link="identity")
    if (means < 0).any() or (direct[1] <= 0).any():
        raise NoFamily("`mean` must be positive, or else linear in `x @ beta`.")
    link = "log" if len(vectors) == 1 and np.allclose(higher, np.e * means, rtol=1e-9, atol=0) else "own"
    if np.isin(y, (0, 1)).all() and (means <= 1).all():
        return OwnBinary(link, others, vectors)
    return (OwnCounts if (y == np.abs(np.round(y))).all() else OwnPositive)(link, others, vectors)
