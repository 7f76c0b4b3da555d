"""What a model estimates from one PSU alone, such as the effect of a level that lies in no other.

The fit leaves no residual along such a direction, so the design-based variance has nothing of that PSU's own error.
"""

import numpy as np
from scipy.linalg import block_diag

from ...problem import DesignVariance
from ..data import RegressionData

_ALL = 1 - 1e-6  # of the information along a direction


def single_psu_roots(regression: RegressionData, variance: DesignVariance) -> tuple[np.ndarray, np.ndarray] | None:
    """Roots of the coefficients' least-squares covariance: the whole, and the part in such directions, if any."""
    x, merged, weights = np.asarray(regression.columns.fixed), regression.merged_row, np.abs(regression.weights)
    if not (variance.df and x.shape[1]):
        return None
    white = x @ regression.coefficient_root
    spectrum, axes = np.linalg.eigh((white.T * np.bincount(merged, weights, len(x))) @ white)
    whiten = axes / np.sqrt(np.maximum(spectrum, 1e-300))
    white = white @ whiten
    cluster, found = variance.cluster, []
    sampled = weights * (variance.share[variance.unit] > 0)
    for own in np.flatnonzero(np.bincount(cluster, np.einsum("ij,ij->i", white, white)[merged] * sampled) > _ALL):
        rows = np.flatnonzero(cluster == own)
        shares, directions = np.linalg.eigh((white[merged[rows]].T * weights[rows]) @ white[merged[rows]])
        found += list(directions.T[shares > _ALL])
    if not found:
        return None
    root, count = regression.coefficient_root @ whiten, len(regression.model.outcome.predictors)
    return np.asarray(block_diag(*[root] * count)), np.asarray(block_diag(*[root @ np.array(found).T] * count))
