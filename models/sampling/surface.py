"""A target's values and derivatives as NumPy needs them: for the mode, the surrogate and the sandwich."""

from typing import Any, Protocol

import numpy as np

from ..numerics.compilation import on_device
from .densities import Derivatives, Target, target_derivatives
from .mode import Expansion, Mode, climb


class Surface(Protocol):
    """Positions are unconstrained. Derivatives are along the columns of `basis`, each about one sd long."""

    batched: bool  # whether `log_densities` is quick enough to take at every draw

    def values(self, position: np.ndarray) -> tuple[float, float]:
        """The log-likelihood and the log prior."""
        ...

    def expand(self, position: np.ndarray, basis: np.ndarray) -> tuple[Expansion, Expansion]:
        """The log-likelihood and the log prior, each with its derivatives."""
        ...

    def log_densities(self, positions: np.ndarray) -> np.ndarray:
        """The log-likelihood plus the log prior at many positions."""
        ...

    def scores(self, position: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Each row's score per unit of weight, (columns, rows)."""
        ...

    def information(self, position: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Each row's curvature along each column, per unit of weight, (columns, rows)."""
        ...


def surface_of(target: Target) -> Surface:
    """A likelihood may offer a quicker surface than the one that serves any."""
    own = getattr(target.likelihood, "surface", None)
    return (own and own(target)) or Traced(target)


def climb_density(surface: Surface, start: np.ndarray, root: np.ndarray, most_steps: int = 100) -> Mode:
    """Climb to a mode of the likelihood times the prior."""

    def expand(position: np.ndarray, basis: np.ndarray) -> Expansion:
        return Expansion.plus(*surface.expand(position, basis))

    return climb(expand, lambda position: sum(surface.values(position)), start, root, most_steps)


def climb_likelihood(surface: Surface, start: np.ndarray, root: np.ndarray) -> Mode:
    """Climb to a maximum of the likelihood alone, from a start that is near it."""
    return climb(lambda at, basis: surface.expand(at, basis)[0], lambda at: surface.values(at)[0], start, root, 25)


class Traced:
    """The surface of any target, by automatic differentiation along one direction at a time."""

    batched = False

    def __init__(self, target: Target) -> None:
        self.target = on_device(target)

    def _along(self, position: np.ndarray, basis: np.ndarray) -> list[Derivatives]:
        return [target_derivatives(self.target, position, np.ascontiguousarray(direction)) for direction in basis.T]

    def values(self, position: np.ndarray) -> tuple[float, float]:
        found = target_derivatives(self.target, position, 0 * position)
        assert found.prior is not None
        return float(found.value - found.prior[0]), float(found.prior[0])

    def expand(self, position: np.ndarray, basis: np.ndarray) -> tuple[Expansion, Expansion]:
        def expansion(parts: list[Any]) -> Expansion:
            return Expansion(float(parts[0][0]), parts[0][1] @ basis, np.stack([part[2] for part in parts]) @ basis)

        columns = self._along(position, basis)
        whole, prior = expansion(columns), expansion([column.prior for column in columns])
        return whole.minus(prior), prior

    def log_densities(self, positions: np.ndarray) -> np.ndarray:
        return np.array([sum(self.values(position)) for position in positions])

    def scores(self, position: np.ndarray, basis: np.ndarray) -> np.ndarray:
        return np.array([column.scores for column in self._along(position, basis)])

    def information(self, position: np.ndarray, basis: np.ndarray) -> np.ndarray:
        def change(direction: np.ndarray) -> np.ndarray:
            behind, ahead = (self.scores(position + step * direction, direction[:, None])[0] for step in (-0.01, 0.01))
            return (behind - ahead) / 0.02

        return np.stack([change(direction) for direction in basis.T])
