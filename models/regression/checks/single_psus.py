"""What a model estimates from one PSU alone, such as the effect of a level that lies in no other.

The fit leaves no residual along such a direction, so the design-based variance has nothing of that PSU's own error.
"""

import numpy as np
from scipy.linalg import block_diag

from ...problem import DesignVariance
from ..data import RegressionData

_ALL = 1 - 1e-6  # of the information along a direction
_AT_ONCE = 2**15  # rows, so that the model matrix is never copied whole


def single_psu_roots(regression: RegressionData, variance: DesignVariance) -> tuple[np.ndarray, np.ndarray] | None:
    """Roots of the coefficients' least-squares covariance: the whole, and the part in such directions, if any."""
    x, merged, weights = np.asarray(regression.columns.fixed), regression.merged_row, np.abs(regression.weights)
    if not (variance.df and x.shape[1]):
        return None
    slices = [slice(start, start + _AT_ONCE) for start in range(0, len(x), _AT_ONCE)]
    root, totals = regression.coefficient_root, np.bincount(merged, weights, len(x))
    spectrum, axes = np.linalg.eigh(sum(_information(x[own] @ root, totals[own]) for own in slices))
    root = root @ (axes / np.sqrt(np.maximum(spectrum, 1e-300)))
    sizes = np.concatenate([((x[own] @ root) ** 2).sum(axis=1) for own in slices])
    cluster, found = variance.cluster, []
    sampled = weights * (variance.share[variance.unit] > 0)
    for own in np.flatnonzero(np.bincount(cluster, sizes[merged] * sampled) > _ALL):
        rows = np.flatnonzero(cluster == own)
        shares, directions = np.linalg.eigh(_information(x[merged[rows]] @ root, weights[rows]))
        found += list(directions.T[shares > _ALL])
    if not found:
        return None
    count = len(regression.model.outcome.predictors)
    return np.asarray(block_diag(*[root] * count)), np.asarray(block_diag(*[root @ np.array(found).T] * count))


def _information(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (x.T * weights) @ x
