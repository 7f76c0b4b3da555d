"""The weighted estimate: where the likelihood alone is highest, and the directions in which it has no such place."""

from dataclasses import dataclass

import numpy as np

from ..numerics.matrix_roots import matrix_function
from ..sampling.mode import Expansion, climb
from ..sampling.surface import Surface, climb_likelihood

_RIDGE = 1e-6  # of the information at the start: it keeps a search for a maximum that does not exist finite
_VANISHED = 1e-3  # the share of that information that is left, at most, at the end of such a search


@dataclass(frozen=True)
class Peak:
    """Where the likelihood alone is highest.

    The expansions are in `basis`, which whitens the likelihood's curvature where the search began.
    """

    position: np.ndarray
    basis: np.ndarray
    likelihood: Expansion
    prior: Expansion
    endless: np.ndarray  # (p, any) directions in which the likelihood rises without end, as under separation


def maximum_near(surface: Surface, start: np.ndarray, basis: np.ndarray) -> np.ndarray | None:
    """The maximum near `start`, where `basis` nearly whitens the curvature; None if there is none."""
    if not np.isfinite(surface.values(start)[0]):
        return None
    mode = climb_likelihood(surface, start, basis)
    widening = np.linalg.norm(np.linalg.solve(basis, mode.root), 2)
    return mode.position if mode.found and widening**2 < 1 / _VANISHED else None


def find_peak(surface: Surface, start: np.ndarray, root: np.ndarray) -> Peak:
    """Search for the likelihood's peak. `start` is the posterior's mode, and `root` is a root of its covariance."""
    basis = root @ matrix_function(surface.expand(start, root)[0].curvature, lambda s: (np.abs(s) + 1e-12) ** -0.5)
    ridge = np.linalg.inv(basis) * _RIDGE**0.5

    def expand(position: np.ndarray, directions: np.ndarray) -> Expansion:
        away, moved = ridge @ (position - start), ridge @ directions
        return surface.expand(position, directions)[0].plus(Expansion(-away @ away / 2, -away @ moved, moved.T @ moved))

    def value(position: np.ndarray) -> float:
        return surface.values(position)[0] - np.sum((ridge @ (position - start)) ** 2) / 2

    position = climb(expand, value, start, basis, 50).position
    likelihood, prior = (Expansion(*map(np.nan_to_num, part)) for part in surface.expand(position, basis))
    spectrum, axes = np.linalg.eigh(likelihood.curvature)
    # With negative weights or a wrong start, a search can also end on a slope.
    sloped = np.abs(likelihood.gradient @ axes) > 0.1 * np.sqrt(np.abs(spectrum))
    return Peak(position, basis, likelihood, prior, axes[:, (spectrum < _VANISHED) | sloped])
