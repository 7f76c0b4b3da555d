"""A polynomial that stands in for a log density, so that a gradient costs nothing per row.

With many rows a log posterior is nearly a cubic about its mode. One compiled sampler then serves every family, and
every model of about the same size. The polynomial is used only after a check against the exact density.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from threading import Thread

import numpy as np
from scipy.special import chdtri

from ...machine import cores
from ...study import Sampler
from ..numerics.compilation import Array, namespace, pytree
from ..problem import Chains
from .mode import Mode
from .nuts import Whitening, compile_nuts, sample_nuts
from .surface import Surface

# The standard deviation of the error in log density, over the posterior. No posterior mean then moves by more than
# this many standard deviations.
TOLERANCE = 0.04
TAIL_TOLERANCE = 1.0  # the largest error at the edge of the region that draws reach
_MENDABLE, _MENDABLE_TAIL = 0.25, 5.0  # errors up to which the draws can be corrected by their exact densities
_LEAST_EFFECTIVE_SHARE = 0.9
_STRAYED = 2.0  # by how much the polynomial may overstate the log density at any draw
_EDGE = 1e-4  # the probability beyond that edge
_POINTS, _TAIL_POINTS = 48, 16
_ENOUGH = 0.02  # an error for which a cubic is not worth building
_HOPELESS = 1.5  # one that a cubic will not mend
_SIZES = (6, 12, 20, 32, 48)  # dimensions are padded to these, and beyond the last a cubic is too dear
_STEP = 0.01


@pytree
class Polynomial:
    """A `Density` in coordinates that the mode's curvature whitens: a standard normal, and higher terms."""

    cubic: Array | None  # (size, size * size); it leaves the dimensions that only pad alone
    quartic: Array  # (size,) the roots of a multiple of the fourth power of the distance from the mode
    sign: float
    reach: float  # the squared distance beyond which the higher terms stop growing, so that the density is proper
    plain = one_kernel = True

    @property
    def light(self) -> bool:
        return len(self.quartic) <= _SIZES[1]

    def log_density(self, position: Array) -> Array:
        xp = namespace(position)
        square = xp.sum(position**2, axis=-1)
        near = position * xp.sqrt(self.reach / xp.maximum(square, self.reach))[..., None]
        higher = self.sign * (near**2 @ self.quartic) ** 2
        if self.cubic is not None:
            pairs = (near @ self.cubic).reshape(*near.shape, -1)
            higher += xp.sum(near * xp.sum(pairs * near[..., None, :], axis=-1), axis=-1)
        return higher - 0.5 * square


@dataclass(frozen=True)
class Check:
    """What the manifest records."""

    used: bool
    degree: int
    error_sd: float
    tail_error: float
    points: int = _POINTS + _TAIL_POINTS
    reweighted: bool = False  # the draws were corrected by their exact densities

    @property
    def mendable(self) -> bool:
        return self.error_sd < _MENDABLE and self.tail_error < _MENDABLE_TAIL


@cache
def compile_ahead(dimensions: int) -> None:
    """Start on the polynomial's sampler, which needs no data, so that another core compiles it during the search."""
    if cores() > 1 and (size := _size(dimensions)) in _SIZES:
        normal = Polynomial(np.zeros((size, size * size)), np.zeros(size), np.float64(0), np.float64(1))
        Thread(target=compile_nuts, args=(normal, size)).start()


def _size(dimensions: int) -> int:
    return next((size for size in _SIZES if dimensions <= size), dimensions)


def sample_surrogate(surface: Surface, mode: Mode, settings: Sampler) -> tuple[Chains[None] | None, Check]:
    """Sample the polynomial, and return the chains with its check.

    The chains are None if the exact density must be sampled instead.
    """
    polynomial, check = build_surrogate(surface, mode)
    if not check.used and not (check.mendable and surface.batched):
        return None, check
    size = len(polynomial.quartic)
    chains = sample_nuts(polynomial, Whitening.unit(size), settings, trusted=True)
    positions = mode.position + chains.positions[..., : len(mode.root)] @ mode.root.T
    if check.used:
        if (error := _overstated(polynomial, chains.positions, surface, mode)) > _STRAYED:
            return None, replace(check, used=False, tail_error=error)
        return replace(chains, positions=positions), check
    # Importance resampling, which keeps the order of each chain. It costs a third of one pass of NUTS over the rows.
    padding = (chains.positions[..., len(mode.root) :] ** 2).sum(axis=-1) / 2
    exact = np.stack([surface.log_densities(chain) for chain in positions])
    errors = np.nan_to_num(exact - padding - np.stack([*map(polynomial.log_density, chains.positions)]), nan=-np.inf)
    weights = np.exp(errors - errors.max())
    if not weights.mean() ** 2 / (weights**2).mean() > _LEAST_EFFECTIVE_SHARE:
        return None, check
    marks = (np.arange(settings.draws) + 0.5) / settings.draws
    kept = [
        chain[np.searchsorted(np.cumsum(own) / own.sum(), marks)] for chain, own in zip(positions, weights, strict=True)
    ]
    return replace(chains, positions=np.stack(kept)), replace(check, used=True, reweighted=True, points=weights.size)


def _overstated(polynomial: Polynomial, draws: np.ndarray, surface: Surface, mode: Mode) -> float:
    """The polynomial's largest error at the draws where its higher terms lift it most.

    Beyond the points of its check a cubic can rise again to a false mode, and a chain can find that.
    """
    lifts = np.concatenate([polynomial.log_density(chain) + (chain**2).sum(axis=1) / 2 for chain in draws])
    if lifts.max() < _STRAYED:
        return 0.0
    highest = np.resize(np.argsort(-lifts), _POINTS + _TAIL_POINTS)  # as many as in the check, so as to compile nothing
    points = draws.reshape(len(lifts), -1)[highest, : len(mode.root)]
    return float(np.max(lifts[highest] - _departures(surface, mode, points)))


def _departures(surface: Surface, mode: Mode, points: np.ndarray) -> np.ndarray:
    """How far the exact log density is above the mode's quadratic, at whitened points."""
    exact = surface.log_densities(mode.position + points @ mode.root.T) - sum(surface.values(mode.position))
    return np.nan_to_num(exact + 0.5 * (points**2).sum(axis=1), nan=1e10, posinf=1e10, neginf=-1e10)


def build_surrogate(surface: Surface, mode: Mode) -> tuple[Polynomial, Check]:
    """The simplest polynomial that passes the check, or else the last one tried."""
    dimensions = len(mode.position)
    size = _size(dimensions)
    fitting, checking = (_points(dimensions, seed) for seed in (0, 1))
    departures = partial(_departures, surface, mode)

    def judged(errors: np.ndarray, degree: int) -> Check:
        spread, tail = errors[:_POINTS].std(), np.abs(errors[_POINTS:] - errors[:_POINTS].mean()).max()
        return Check(bool(spread < TOLERANCE and tail < TAIL_TOLERANCE), degree, float(spread), float(tail))

    errors, cubic, quartic = departures(checking), np.zeros((size,) * 3) if size in _SIZES else None, 0.0
    check = judged(errors, 2)
    if cubic is not None and _ENOUGH < check.error_sd < _HOPELESS:
        own = cubic[:dimensions, :dimensions, :dimensions]
        own += _third_derivatives(surface, mode) / 6

        def cubes(points: np.ndarray) -> np.ndarray:
            return np.einsum("njk,nj,nk->n", np.tensordot(points, own, 1), points, points)

        errors = errors - cubes(checking)
        check = judged(errors, 3)
        if check.mendable and (check.error_sd > _ENOUGH or not check.used):
            # Most of what is left grows alike in all directions.
            fourth = (fitting[:_POINTS] ** 2).sum(axis=1) ** 2
            quartic = float(np.polyfit(fourth, departures(fitting[:_POINTS]) - cubes(fitting[:_POINTS]), 1)[0])
            check = judged(errors - quartic * (checking**2).sum(axis=1) ** 2, 4)
    roots, reach = abs(quartic) ** 0.5 * (np.arange(size) < dimensions), chdtri(size, _EDGE**2)
    return Polynomial(None if cubic is None else cubic.reshape(size, -1), roots, np.sign(quartic), reach), check


@cache
def _points(dimensions: int, seed: int) -> np.ndarray:
    """Points spread as the draws will be, and then points at their edge."""
    rng = np.random.default_rng(seed)
    points = rng.standard_normal((_POINTS + _TAIL_POINTS, dimensions))
    beyond = np.concatenate([(np.arange(_POINTS) + 0.5) / _POINTS, np.full(_TAIL_POINTS, _EDGE)])
    return points * (np.sqrt(chdtri(dimensions, beyond)) / np.linalg.norm(points, axis=1))[:, None]


def _third_derivatives(surface: Surface, mode: Mode) -> np.ndarray:
    """The third derivatives at the mode, from differences of exact second derivatives.

    They are symmetric, so each axis needs only the axes after it.
    """

    def curvature(position: np.ndarray, first: int) -> np.ndarray:
        likelihood, prior = surface.expand(position, mode.root[:, first:])
        return likelihood.curvature + prior.curvature

    at_mode, third = curvature(mode.position, 0), np.empty((len(mode.root),) * 3)
    for k, axis in enumerate(mode.root.T):
        change = (at_mode[k:, k:] - curvature(mode.position + _STEP * axis, k)) / _STEP
        third[k, k:, k:] = third[k:, k, k:] = third[k:, k:, k] = change
    return np.nan_to_num(third)
