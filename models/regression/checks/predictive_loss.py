"""How well a model would predict the population: the design-based AIC, and leaving PSUs out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ...adjustment.projection import draws_root
from ...numerics.compilation import Array, compiled, on_device
from ...numerics.matrix_roots import matrix_function
from ...problem import DesignVariance
from ...sampling.densities import Target
from ...sampling.mode import Expansion
from ...sampling.surface import climb_density, surface_of

MOST_FOLDS = 64  # more PSUs than this are left out several at a time


@compiled
def _log_likelihood(target: Target, position: Array) -> tuple[Array, Array]:
    """The total, and its derivative in each row's weight: the row's own log density, where rows are independent."""
    values = target.space.constrain(position)
    return jax.value_and_grad(target.likelihood.log_likelihood, argnums=1)(values, target.weights)


def predictive_loss(
    target: Target,
    draws: np.ndarray,
    counted: Sequence[bool],
    merged_row: np.ndarray,
    weights: np.ndarray,
    variance: DesignVariance,
) -> dict[str, Any]:
    """Compute the AIC and the cross-validated loss, each with the deviations that give the error of a difference.

    `draws` are unconstrained. The AIC's penalty is the trace of the design effects of the `counted` parameters
    (Lumley and Scott 2015). Each fit without some PSUs is one Newton step from the mode, with their curvature gone.
    """
    size, surface, on_jax = len(target.weights), surface_of(target), on_device(target)
    mode = climb_density(surface, draws.mean(axis=(0, 1)), draws_root(draws))
    position, root = mode.position, mode.root
    total, own = _log_likelihood(on_jax, position)
    scores = surface.scores(position, root @ root[np.asarray(counted)].T).T
    deviations = variance.deviations(scores[merged_row] * weights[:, None])
    naive = (root @ root.T)[np.ix_(counted, counted)]
    scale = np.sqrt(np.diag(naive))
    effects = np.linalg.solve(naive / np.outer(scale, scale), (deviations / scale).T @ (deviations / scale))

    fold, left_out, rows = variance.unit % MOST_FOLDS, 0.0, np.zeros(len(weights))
    for k in np.unique(fold):
        rest = surface_of(replace(target, weights=np.bincount(merged_row, weights * (fold != k), size)))
        _, gradient, curvature = Expansion.plus(*rest.expand(position, root))
        moved = position + root @ matrix_function(curvature, lambda s: 1 / np.maximum(np.abs(s), 1e-6)) @ gradient
        whole, each = _log_likelihood(on_jax, moved)
        left_out += float(whole) - rest.values(moved)[0]
        rows[fold == k] = each[merged_row[fold == k]]

    cv = -2 * left_out
    if not variance.simple and len(np.unique(variance.unit)) == len(weights):
        # Replicate weights hide the PSUs, so rows were left out. To first order, the design adds its excess variance.
        pulls = surface.scores(position, root).T[merged_row] * weights[:, None]
        cv += 2 * (np.sum(variance.deviations(pulls) ** 2) - np.sum(pulls**2))

    def spread(values: np.ndarray) -> list[float]:
        contributions = -2 * weights * (values - np.average(values, weights=weights))
        return np.nan_to_num(variance.deviations(contributions[:, None])[:, 0]).tolist() if variance.df else []

    return {
        "effective_parameters": float(np.trace(effects)),
        "aic": float(-2 * total + 2 * np.trace(effects)),
        "cv": float(cv) if np.isfinite(cv) and len(np.unique(fold)) > 1 else None,
        "aic_deviations": spread(own[merged_row]),
        "cv_deviations": spread(rows),
    }
