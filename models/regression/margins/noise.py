"""The sampling error of a weighted sum of the rows, as draws that go with the parameters' and with the run's."""

import numpy as np

from ...adjustment.joint import design_noise
from ...adjustment.projection import draws_root, t_variances
from ...numerics.matrix_roots import matrix_function, matrix_root
from ...problem import Adjustment, Draws

Parameters = tuple[Draws, Draws, np.ndarray]  # the unconstrained draws, the values, and rows' influences on the former


def no_parameters(shape: tuple[int, ...], rows: int) -> Parameters:
    """For an estimate that has no model; `shape` starts with the chains and draws."""
    nothing = Draws.as_sampled(np.empty((*shape[:2], 0)))
    return nothing, nothing, np.empty((rows, 0))


def sampling_noise(contributions: np.ndarray, weights: np.ndarray, fitted: Parameters, adjustment: Adjustment) -> Draws:
    """Draws about zero with the design covariance of the total of `contributions`, (rows, any).

    The part that the parameters' own error explains is taken from their draws, and the rest from the run's shared
    noise. So the sum has the right spread whether or not the parameters' draws are joint with the run's.
    """
    positions, _, influence = fitted
    chains, length, size = positions.projected.shape
    count, deviations = chains * length, adjustment.variance.deviations(contributions)
    scale = np.linalg.norm(deviations, axis=0)
    scale[scale == 0] = 1
    deviations, shared = deviations / scale, design_noise(contributions, adjustment, count) / scale
    shared, left = shared - shared.mean(axis=0), deviations.T @ deviations
    explained = [np.zeros_like(shared)] * 2
    if size:
        inverse, mean = np.linalg.inv(draws_root(positions.unadjusted)), positions.projected.mean(axis=(0, 1))
        white = [(draws - mean).reshape(count, size) @ inverse.T for draws in positions[1:]]
        covariance = white[0].T @ white[0] / (count - 1)
        precision = np.linalg.pinv(covariance, rcond=1e-10, hermitian=True)
        slopes = precision @ inverse @ adjustment.variance.deviations(influence).T @ deviations
        explained, left = [draws @ slopes for draws in white], left - slopes.T @ covariance @ slopes
        shared -= white[0] @ (precision @ white[0].T @ shared / (count - 1))
    whiten = matrix_function(shared.T @ shared / (count - 1), lambda s: (s > 1e-10) / np.sqrt(np.maximum(s, 1e-10)))
    rest = shared @ whiten @ matrix_root(left)
    stretch = t_variances(count, adjustment.variance.df, adjustment.seed)[:, None] ** 0.5 if adjustment.widen else 1
    standard = np.random.default_rng([adjustment.own_seed, 2]).standard_normal(shared.shape)
    as_if_random = standard @ matrix_root((contributions.T * (weights.mean() / np.abs(weights))) @ contributions)
    noise = Draws(as_if_random, (explained[0] + rest) * scale, (explained[1] + rest * stretch) * scale)
    return noise.map(lambda flat: flat.reshape(chains, length, -1))
