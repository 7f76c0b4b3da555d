"""The intraclass correlation: how alike two rows of one group are, on the scale of the linear predictor.

Slopes' variances are averaged over the rows (Johnson 2014).
"""

from collections.abc import Sequence

import numpy as np

from ..numerics.batched_algebra import transpose_times
from ..numerics.matrix_roots import triangular_root
from ..priors.covariance import covariance_root
from ..regression.effects.hierarchical import Block


def effect_variance(block: Block, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What a term adds to a row's variance, on average, for `values` with the parameters on the first axis."""
    root = covariance_root(values[block.scales[0] : block.scales[1]], len(block.z))
    lines = triangular_root(block.z.T * np.sqrt(weights / weights.sum())[:, None])
    return np.sum([part**2 for line in lines for part in transpose_times(root, list(line))], axis=0)


def correlations(
    variances: Sequence[np.ndarray], shared: Sequence[Sequence[bool]], residual: np.ndarray | float
) -> np.ndarray:
    """The correlation for each line of `shared`, on the last axis.

    A line says which terms two rows of a group have in common.
    """
    stacked = np.stack(variances, axis=-1)
    return stacked @ np.array(shared, dtype=float).T / (stacked.sum(axis=-1) + residual)[..., None]
