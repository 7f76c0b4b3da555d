"""A model's scalar parameters: their priors and bounds, and the map from the unconstrained scale."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import InputError, listing, suggestion
from ..numerics.compilation import A, Array, compiled, namespace, pytree, static
from .distributions import DISTRIBUTIONS, Joint, Prior, parse_prior

_LARGEST_LOG = 200  # of a distance from a bound; its square is still finite


@dataclass(frozen=True)
class Scalar:
    """One parameter. `lower` and `upper` are the model's own bounds; a prior may narrow them."""

    name: str
    kind: str
    prior: Prior
    start: float
    lower: float = -math.inf
    upper: float = math.inf
    above_previous: bool = False  # ordered: it exceeds the parameter before it
    # The prior is on this parameter plus multiples of others: an intercept's is at the covariates' means.
    prior_shift: Mapping[str, float] = field(default_factory=dict)
    default: bool = True
    settable: bool = True
    flat_in_mean: bool = False  # its default prior is flat in the response's mean, which is how it says nothing

    @property
    def bounds(self) -> tuple[float, float]:
        low, high = self.prior.support
        return max(low, self.lower), min(high, self.upper)

    def with_flat_prior(self) -> "Scalar":
        """The same parameter with a flat prior, within the same bounds."""
        return replace(self, prior=Prior("flat", (), *self.bounds))

    def describe_prior(self) -> str:
        centred = " at the covariates' means" if any(self.prior_shift.values()) else ""
        return f"{self.prior}{centred}{' (default)' if self.default else ''}"


def folded(name: str) -> str:
    """A name without its spaces and capitals, as names are matched."""
    return "".join(name.split()).casefold()


def started_at(scalars: Sequence[Scalar], values: Array) -> list[Scalar]:
    """The same parameters, with `values` as their starts."""
    return [replace(scalar, start=float(value)) for scalar, value in zip(scalars, values, strict=True)]


def with_priors(scalars: Sequence[Scalar], priors: Mapping[str, str], every: bool = True) -> list[Scalar]:
    """Replace default priors with a study's own, which apply to each parameter as it is published.

    A prior for a parameter that the model lacks is an error if `every` is true, and is passed over otherwise.
    """
    result = {scalar.name: scalar for scalar in scalars}
    if len(result) < len(scalars):
        twice = {scalar.name for scalar in scalars if result[scalar.name] is not scalar}
        raise InputError(f"the model has two parameters named {listing(twice)}. Rename the column, or drop a term.")
    for given, text in priors.items():
        name = given if given in result else next((own for own in result if folded(own) == folded(given)), None)
        if name is None and not every:
            continue
        if name is None:
            hint = f"{suggestion(given, result)} The parameters are {listing(result, 12)}."
            raise InputError(f"priors: the model has no parameter '{given}'.{hint}")
        try:
            scalar = replace(result[name], prior=parse_prior(text), prior_shift={}, default=False)
        except InputError as error:
            raise InputError(f"priors.{given}: {error}") from None
        if not scalar.settable:
            raise InputError(f"priors.{given}: this parameter is part of a matrix whose prior cannot be changed.")
        if not scalar.bounds[0] < scalar.bounds[1]:
            raise InputError(f"priors.{given}: '{text}' allows no value between {scalar.lower:g} and {scalar.upper:g}.")
        if scalar.above_previous and np.isfinite(scalar.bounds).any():
            raise InputError(
                f"priors.{given}: an ordered parameter cannot be bounded. Use a normal or student_t prior."
            )
        result[name] = scalar
    return list(result.values())


@pytree
class Space:
    """The transform and joint prior of some scalars. Numbers are data, so other priors need no new compilation."""

    anchor: np.ndarray  # the finite bound that a value is measured from, or 0
    reach: np.ndarray  # +1 or -1 away from a single bound; the width between two
    arguments: np.ndarray  # (3, size) of the priors
    prior_map: np.ndarray  # (size, size) from values to what the priors are on
    accumulate: np.ndarray | None  # (size, size) sums the increments of ordered parameters
    bounds: tuple[int, ...] = static()  # how many bounds each has
    distributions: tuple[str, ...] = static()

    @classmethod
    def of(cls, scalars: Sequence[Scalar]) -> "Space":
        size = len(scalars)
        low, high = np.array([(0, np.inf) if s.above_previous else s.bounds for s in scalars], dtype=float).T
        count = np.isfinite(low).astype(int) + np.isfinite(high)
        position = {scalar.name: j for j, scalar in enumerate(scalars)}
        arguments, prior_map, accumulate = np.ones((3, size)), np.eye(size), np.eye(size)
        for j, scalar in enumerate(scalars):
            arguments[: len(scalar.prior.arguments), j] = scalar.prior.arguments
            for name, multiple in scalar.prior_shift.items():
                prior_map[j, position[name]] = multiple
            if scalar.above_previous:
                accumulate[j] += accumulate[j - 1]
        space = cls(
            anchor=np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0)),
            reach=np.where(count == 2, high - low, np.where(np.isfinite(high), -1.0, 1.0)),
            arguments=arguments,
            prior_map=prior_map,
            accumulate=accumulate if any(scalar.above_previous for scalar in scalars) else None,
            bounds=tuple(count.tolist()),
            distributions=tuple(scalar.prior.distribution for scalar in scalars),
        )
        own = next((scalar.prior for scalar in scalars if scalar.prior.joint), None)
        return JointSpace(**vars(space), power=np.asarray(own.power), joint=own.joint) if own and own.joint else space

    @property
    def size(self) -> int:
        return len(self.bounds)

    def constrain(self, position: A) -> A:
        """Values from unconstrained positions, on the last axis. NumPy in, NumPy out."""
        if not any(self.bounds):
            return position
        xp = namespace(position)
        count = np.array(self.bounds)
        grown = xp.exp(xp.clip(xp.where(count > 0, position, 0.0), -_LARGEST_LOG, _LARGEST_LOG))
        share = xp.where(count == 2, 1 / (1 + 1 / grown), grown) if 2 in self.bounds else grown
        values = xp.where(count > 0, self.anchor + self.reach * share, position)
        return values if self.accumulate is None else values @ self.accumulate.T

    def log_prior(self, position: A) -> A:
        """The log prior density of a position on the last axis, the transform's Jacobian included."""
        xp = namespace(position)
        count = np.array(self.bounds)
        total = self._densities(self.constrain(position) @ self.prior_map.T)
        if any(self.bounds):
            # Past the clip a value stops growing. If its Jacobian went on, the density would rise there without end.
            total += xp.minimum(position, 2 * _LARGEST_LOG - position) * (count > 0)
        if 2 in self.bounds:
            total -= 2 * xp.logaddexp(0.0, position) * (count == 2)
        return xp.sum(total, axis=-1)

    def _densities(self, subject: A) -> A:
        xp, parts = namespace(subject), []
        for name in dict.fromkeys(self.distributions):
            distribution, chosen = DISTRIBUTIONS[name], np.array(self.distributions) == name
            # Other parameters' entries get values that are valid for every distribution, and are then masked out.
            arguments = [xp.where(chosen, row, 1.0) for row in self.arguments[: len(distribution.arguments)]]
            parts.append(distribution.log_density(xp.where(chosen, subject, 0.5), *arguments) * chosen)
        return sum(parts[1:], parts[0])

    def _transform_slopes(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slope of each coordinate's transform, and the slope of the logarithm of that slope."""
        count = np.array(self.bounds)
        grown = np.exp(np.clip(position * (count > 0), -_LARGEST_LOG, _LARGEST_LOG))
        rest = np.where(count == 2, 1 / (1 + grown), 1.0)
        return np.where(count > 0, self.reach * grown * rest**2, 1.0), (2 * rest - 1) * (count > 0)

    def moved(self, position: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """How the values move along each column of `basis`. This and the next two need no compilation."""
        moved = self._transform_slopes(position)[0][:, None] * basis
        return moved if self.accumulate is None else self.accumulate @ moved

    def bending(self, position: np.ndarray, basis: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The curvature that the transform adds, in `basis`, to a function of the values that has this gradient."""
        slope, growth = self._transform_slopes(position)
        gradient = gradient if self.accumulate is None else gradient @ self.accumulate
        return -basis.T * (gradient * slope * growth) @ basis

    def prior_derivatives(self, position: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of `log_prior` and minus its Hessian, in `basis`, whose columns are about one sd long."""
        subject, moved = self.prior_map @ self.constrain(position), self.prior_map @ self.moved(position, basis)
        step = 1e-4 * np.linalg.norm(moved, axis=1) + 1e-12 * np.abs(subject) + 1e-200
        # A complex step gives a first derivative to rounding, so that differences of it are accurate too.
        at = subject + np.outer([-1, 0, 1], step) + 1e-8j * step
        behind, slope, ahead = np.imag(self._densities(at)) / (1e-8 * step)
        growth = self._transform_slopes(position)[1]
        curvature = moved.T * ((behind - ahead) / (2 * step)) @ moved + self.bending(
            position, basis, slope @ self.prior_map
        )
        curvature += basis.T * ((1 - growth**2) / 2 * (np.array(self.bounds) == 2)) @ basis
        return slope @ moved + growth @ basis, curvature

    def start(self, scalars: Sequence[Scalar], root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An unconstrained start, and `root`, a rough covariance root of the values, carried to that scale."""
        values = np.array([scalar.start for scalar in scalars], dtype=float)
        if self.accumulate is not None:
            values, root = np.linalg.solve(self.accumulate, values), np.linalg.solve(self.accumulate, root)
        count = np.array(self.bounds)
        share = (values - self.anchor) / self.reach
        inset = np.minimum(np.linalg.norm(root, axis=1) / np.abs(self.reach), np.where(count == 2, 0.25, np.inf))
        share = np.where(share <= 0, inset, np.where((count == 2) & (share >= 1), 1 - inset, share))
        rest = np.where(count == 2, 1 - share, 1.0)
        slope = np.where(count > 0, self.reach * share * rest, 1.0)
        return np.where(count > 0, np.log(share / rest), values), root / slope[:, None]


@pytree
class JointSpace(Space):
    """A space that has a user's own log prior beside the priors of its scalars.

    The user's function is written in JAX, so it is compiled even for NumPy positions.
    """

    power: np.ndarray
    joint: Joint = static()

    def own_log_prior(self, values: Array) -> Array:
        return self.power * jnp.vectorize(self.joint.log_density, signature="(n)->()")(values)

    def log_prior(self, position: A) -> A:
        values = self.constrain(position)
        own = _own_log_prior(self, values) if isinstance(position, np.ndarray) else self.own_log_prior(values)
        return Space.log_prior(self, position) + own  # pyright: ignore[reportReturnType]

    def prior_derivatives(self, position: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gradient, curvature = Space.prior_derivatives(self, position, basis)
        (slope, bend), moved = _own_derivatives(self, self.constrain(position)), self.moved(position, basis)
        return gradient + slope @ moved, curvature - moved.T @ bend @ moved + self.bending(position, basis, slope)


@compiled
def _own_log_prior(space: JointSpace, values: Array) -> Array:
    return space.own_log_prior(values)


@compiled
def _own_derivatives(space: JointSpace, values: Array) -> tuple[Array, Array]:
    return jax.grad(space.own_log_prior)(values), jax.hessian(space.own_log_prior)(values)
