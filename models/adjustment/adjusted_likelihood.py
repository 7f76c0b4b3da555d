"""Sample the prior times the likelihood itself, adjusted to the design's precision, where it is far from normal.

The likelihood is raised to the power of one over the largest design effect of the directions that the data identify
(Ribatet, Cooley and Davison 2012). That is the whole adjustment where they identify one direction, in any parameters.
Directions with a smaller design effect then get the curvature that they lack (Chandler and Bate 2007). Their
coordinates are weighted sums of the rows' log densities, which do not move along a ridge, so no ridge is bent.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..estimates.influence import Influence
from ..numerics.compilation import Array, compiled, on_device, pytree
from ..numerics.matrix_roots import matrix_function
from ..priors.parameters import Scalar, started_at
from ..problem import Adjustment, Chains
from ..sampling.densities import Likelihood, Target
from ..sampling.from_mode import AtMode, sample_target
from ..sampling.surface import climb_likelihood
from .merged_rows import MergedRows
from .projection import draws_root

_IDENTIFIED = 0.1  # the rows' share of the posterior's precision along a direction
_LEAST_EFFECT = 1e-6  # a census is taken to be this precise
_SAME = 0.02  # a change in a variance that is not worth another run
_AT_ONCE = 50  # draws


@pytree
class _Adjusted:
    rows: Likelihood
    power: np.ndarray
    sums: np.ndarray  # (directions, rows) from the rows' log densities to the coordinates
    centre: np.ndarray  # the coordinates of the weighted estimate
    lacking: np.ndarray  # the curvature that each still needs

    def log_likelihood(self, values: Array, weights: Array) -> Array:
        densities = _row_densities(self.rows, values, weights)
        return (
            self.power * jnp.dot(weights, densities)
            - jnp.dot(self.lacking, (self.sums @ densities - self.centre) ** 2) / 2
        )


def _row_densities(rows: Likelihood, values: Array, weights: Array) -> Array:
    return jax.grad(rows.log_likelihood, argnums=1)(values, weights)


@compiled
def _coordinates(target: Target, sums: Array, positions: Array) -> Array:
    def of(position: Array) -> Array:
        return jnp.dot(sums, _row_densities(target.likelihood, target.space.constrain(position), target.weights))

    return jax.lax.map(of, positions, batch_size=_AT_ONCE)


class Identified(NamedTuple):
    """The directions that the data identify, scaled to have unit curvature and uncorrelated errors."""

    centre: np.ndarray  # the coordinates of the likelihood's peak along them
    scores: np.ndarray  # (analysed rows, directions) weighted
    sums: np.ndarray  # as `_Adjusted.sums`
    effects: np.ndarray  # their design effects


def identified(state: AtMode, rows: MergedRows, adjustment: Adjustment, *, every: bool) -> Identified:
    """Find the directions that the data identify, starting from the state's mode.

    With `every`, all directions count. Otherwise only those count in which the rows hold a share of the posterior's
    precision.
    """
    surface, weights = state.surface, np.asarray(state.target.weights)
    start, root = state.mode.position, state.mode.root
    own = surface.scores(start, root)
    shares, axes = np.linalg.eigh((own * np.abs(weights)) @ own.T)
    basis = root if every else root @ axes[:, shares >= min(_IDENTIFIED, shares[-1])]
    peak = climb_likelihood(surface, start, basis)
    # A peak on a boundary has no curvature to judge the model by, so there the design effect is the weights' alone.
    found = peak.found and np.linalg.norm(np.linalg.lstsq(basis, peak.root)[0], 2) < 30
    position, basis = (peak.position, peak.root) if found else (start, basis)
    own = surface.scores(position, basis)
    centred = own - (own @ weights / weights.sum())[:, None]
    if not found:
        spread = (centred * np.abs(weights)) @ centred.T
        if np.trace(spread) < 1e-9 * np.sum(own**2 @ np.abs(weights)):  # every row says the same, as without events
            kish = (rows.weights**2).sum() / rows.weights.sum() * adjustment.unsampled
            return Identified(
                np.zeros(1), np.zeros((len(rows.weights), 1)), np.zeros((1, len(weights))), np.array([kish])
            )
        whiten = matrix_function(spread, lambda spectrum: np.maximum(spectrum, 1e-9 * spectrum.max()) ** -0.5)
        own, centred = whiten @ own, whiten @ centred
    scores = rows.weighted(centred)
    effects, axes = np.linalg.eigh(Influence.of(scores, adjustment.variance).covariance())
    own = axes.T @ own
    sums = np.linalg.pinv((own * weights) @ own.T, hermitian=True) @ own * weights
    # Where the position is no peak, its score says how far the peak is.
    centre = _coordinates(on_device(state.target), sums, position[None])[0] + own @ weights
    return Identified(centre, scores @ axes, sums, np.maximum(effects, _LEAST_EFFECT))


def sample_adjusted(
    chains: Chains[AtMode], scalars: Sequence[Scalar], found: Identified, adjustment: Adjustment
) -> tuple[Chains[AtMode], np.ndarray]:
    """Sample the adjusted posterior.

    Return its chains, and how their mean follows the errors along the identified directions.
    """
    target, largest = chains.state.target, found.effects.max()
    on_rows, lacking, again = on_device(target), 1 / found.effects - 1 / largest, chains
    if abs(largest - 1) > _SAME or largest > (1 + _SAME) * found.effects.min():
        adjusted = replace(target, weights=target.weights / largest)
        if largest > (1 + _SAME) * found.effects.min():
            likelihood = _Adjusted(target.likelihood, np.asarray(1 / largest), found.sums, found.centre, lacking)
            adjusted = replace(target, likelihood=likelihood)
        mean = chains.positions.mean(axis=(0, 1))
        start = chains.state.mode.position if chains.state.mode.found else mean
        started = started_at(scalars, target.space.constrain(start))
        root = target.space.moved(start, draws_root(chains.positions))
        again = sample_target(adjusted, started, root, adjustment.second_run)
    flat, root = again.positions.reshape(-1, len(scalars)), draws_root(again.positions)
    coordinates = np.asarray(_coordinates(on_rows, found.sums, flat))
    white = np.linalg.solve(root, (flat - flat.mean(axis=0)).T)
    # An error of one design sd moves the mean by its posterior covariance with that coordinate, over the sd.
    moves = white @ (coordinates - coordinates.mean(axis=0)) / (len(flat) - 1) / np.sqrt(found.effects)
    left, sizes, right = np.linalg.svd(moves, full_matrices=False)
    return again, root @ (left * np.minimum(sizes, 1)) @ right / np.sqrt(found.effects)
