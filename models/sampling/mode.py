"""The mode and curvature of a log density, by damped Newton steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...errors import FitError
from .densities import Derivatives

Differentiate = Callable[[np.ndarray, np.ndarray], Derivatives]  # (position, direction)


@dataclass(frozen=True)
class Mode:
    """`root @ root.T` is the inverse curvature at `position`. If no mode was `found`, both are only a start."""

    position: np.ndarray
    root: np.ndarray
    found: bool
    rivalled: bool = False  # another mode holds a fair share of the probability


class Expansion(NamedTuple):
    """A function at a point, in the coordinates of some basis."""

    value: float
    gradient: np.ndarray
    curvature: np.ndarray  # minus the Hessian

    def plus(self, other: "Expansion") -> "Expansion":
        return Expansion(self.value + other.value, self.gradient + other.gradient, self.curvature + other.curvature)

    def minus(self, other: "Expansion") -> "Expansion":
        return Expansion(self.value - other.value, self.gradient - other.gradient, self.curvature - other.curvature)


def find_mode(differentiate: Differentiate, start: np.ndarray, root: np.ndarray, most_steps: int = 100) -> Mode:
    """As `climb`, for a density whose second derivatives come one direction at a time."""

    def expand(position: np.ndarray, basis: np.ndarray) -> Expansion:
        columns = [differentiate(position, direction) for direction in basis.T]
        curvature = basis.T @ np.column_stack([column.curvature for column in columns])
        return Expansion(columns[0].value, basis.T @ columns[0].gradient, curvature)

    return climb(expand, lambda position: differentiate(position, root[:, 0]).value, start, root, most_steps)


def climb(
    expand: Callable[[np.ndarray, np.ndarray], Expansion],
    value: Callable[[np.ndarray], float],
    start: np.ndarray,
    root: np.ndarray,
    most_steps: int = 100,
) -> Mode:
    """Climb from `start`, within the span of the columns of `root`, a guess at the covariance root.

    Each Hessian is taken in the coordinates that the previous one whitens, so it stays well conditioned however the
    covariates are scaled. Negative curvature is reflected, which turns a saddle into a way up.
    """
    position = start
    if not np.isfinite(value(position)):
        raise FitError("the log density is not finite at the starting values. Check the priors' bounds and the data.")
    for _ in range(most_steps):
        here = expand(position, root)
        if not np.isfinite(here.curvature).all():
            break
        spectrum, axes = np.linalg.eigh((here.curvature + here.curvature.T) / 2)
        sizes = np.maximum(np.abs(spectrum), 1e-12 * max(np.abs(spectrum).max(), 1.0))
        whiten = (axes / np.sqrt(sizes)) @ axes.T
        root, slope = root @ whiten, whiten @ here.gradient
        gain = float(slope @ slope)  # the squared distance to the mode, in standard deviations
        concave = bool(spectrum.min() > 0 and spectrum.min() > 1e-8 * spectrum.max())
        if gain < 1e-8 and concave:
            return Mode(position + root @ slope, root, True)
        for length in 0.5 ** np.arange(40):
            trial = position + length * (root @ slope)
            if value(trial) > here.value + 1e-4 * length * gain:
                position = trial
                break
        else:  # Rounding, or the error of a quadrature, hides what is left to gain.
            return Mode(position, root, concave and gain < 1e-2)
    return Mode(position, root, False)


def better_mode(value: Callable[[np.ndarray], float], first: Mode, second: Mode) -> Mode:
    """Of two searches' results, the mode that holds more probability by the Laplace approximation."""
    if not (first.found and second.found):
        return second if second.found else first
    if max(np.linalg.norm(np.linalg.solve(m.root, first.position - second.position)) for m in (first, second)) < 0.1:
        return first
    masses = [value(mode.position) + np.linalg.slogdet(mode.root)[1] for mode in (first, second)]
    return replace(
        first if masses[0] >= masses[1] else second, rivalled=bool(abs(masses[0] - masses[1]) < np.log(1000))
    )
