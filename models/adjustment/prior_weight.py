"""Weigh a prior against the design's standard error, not against that of a simple random sample.

The published posterior is the prior times a normal likelihood that is centred on the weighted estimate and has the
design's covariance. For a prior that is normal, or too weak to matter, that is a formula. For any other it is sampled.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..numerics.compilation import Array, pytree
from ..numerics.matrix_roots import matrix_function, matrix_root, positive_part
from ..priors.parameters import Scalar, Space, started_at
from ..problem import Adjustment, Chains
from ..sampling.densities import Target
from ..sampling.from_mode import AtMode, sample_target
from .projection import draws_root

_LEAST_VARIANCE = 1e-10  # of the pseudo-posterior's, so that a likelihood with no design variance is still a density


@dataclass(frozen=True)
class Weighed:
    """A posterior's mean, how that mean follows the weighted estimate, and a root of the prior's part of its spread."""

    centre: np.ndarray
    gain: np.ndarray  # (parameters, those of the estimate)
    prior_root: np.ndarray


def weigh(root: np.ndarray, gradient: np.ndarray, curvature: np.ndarray) -> Weighed:
    """Combine a prior with a normal likelihood, by formula.

    The estimate is zero, and its covariance `root.T @ root` may be singular. `gradient` and `curvature` are those of
    the log prior at the estimate.
    """
    curvature = positive_part(curvature)
    covariance = root.T @ np.linalg.solve(np.eye(len(root)) + root @ curvature @ root.T, root)
    return Weighed(
        covariance @ gradient, np.eye(len(gradient)) - covariance @ curvature, covariance @ matrix_root(curvature)
    )


@pytree
class _Normal:
    centre: Array
    precision_root: np.ndarray
    plain = True

    def log_likelihood(self, values: Array, weights: Array) -> Array:
        white = self.precision_root @ (values - self.centre)
        return -0.5 * weights[0] * white @ white


def sample_weighed(
    space: Space,
    scalars: Sequence[Scalar],
    estimate: np.ndarray,
    moved: np.ndarray,
    root: np.ndarray,
    adjustment: Adjustment,
) -> tuple[Chains[AtMode], Weighed]:
    """Do as `weigh` does, by NUTS.

    `estimate` is on the scale of the values, and `moved` says how the values move along the coordinates of `root`.
    """
    spread = matrix_root(root.T @ root + _LEAST_VARIANCE * np.eye(len(moved)))
    likelihood = _Normal(estimate, np.linalg.inv(moved @ spread))
    started = started_at(scalars, estimate)
    chains = sample_target(Target(space, likelihood, np.ones(1)), started, moved @ spread, adjustment.second_run)

    # A bound that holds a parameter back bends the likelihood's slope. That curvature is counted as the prior's.
    mean, basis = chains.positions.mean(axis=(0, 1)), chains.state.mode.root
    seen = likelihood.precision_root @ space.moved(mean, basis)
    whole = sum(part.curvature for part in chains.state.surface.expand(mean, basis))
    precision = seen.T @ seen + positive_part(whole - seen.T @ seen)
    whiten = matrix_function(precision, lambda spectrum: np.maximum(spectrum, 1e-12) ** -0.5)
    # Shares of the draws' own covariance keep the spread of a parameter whose posterior is far from normal.
    own = np.linalg.solve(basis @ whiten, draws_root(chains.positions))
    back, seen = basis @ whiten @ matrix_root(own @ own.T), seen @ whiten
    return chains, Weighed(
        mean, back @ seen.T @ np.linalg.inv(spread), back @ matrix_root(np.eye(len(mean)) - seen.T @ seen)
    )
