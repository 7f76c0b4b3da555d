"""The intraclass correlation: how alike two rows of one group are, on the scale of the linear predictor.

Slopes' variances are averaged over the rows (Johnson 2014). Counts have no latent scale of their own, so theirs is the
lognormal approximation of Nakagawa, Johnson and Schielzeth (2017).
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import polygamma

from ..families import Family
from ..numerics.batched_algebra import transpose_times
from ..numerics.matrix_roots import triangular_root
from ..priors.covariance import covariance_root
from ..regression.effects.hierarchical import Block


def effect_variance(block: Block, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What a term adds to a row's variance, on average, for `values` with the parameters on the first axis."""
    root = covariance_root(values[block.scales[0] : block.scales[1]], len(block.z))
    lines = triangular_root(block.z.T * np.sqrt(weights / weights.sum())[:, None])
    return np.sum([part**2 for line in lines for part in transpose_times(root, list(line))], axis=0)


def residual_variance(family: Family, auxiliary: np.ndarray, mean: float) -> np.ndarray | float | None:
    """None for a family that has no such variance. `mean` is that of the response."""
    match family.name:
        case "gaussian" | "lognormal":
            return auxiliary[0] ** 2
        case "student-t":  # with two degrees of freedom or fewer the variance has no end, and the correlation is 0
            return auxiliary[0] ** 2 * auxiliary[1] / np.maximum(auxiliary[1] - 2, 1e-9)
        case "bernoulli" | "binomial" | "ordinal":
            return np.pi**2 / 3 if family.link == "logit" else 1.0
        case "poisson":
            return np.log1p(1 / max(mean, 1e-9))
        case "negative-binomial":
            return np.log1p(1 / max(mean, 1e-9) + 1 / auxiliary[0])
        case "gamma":
            return polygamma(1, auxiliary[0])
        case "cox":
            return np.pi**2 / 6
    return None


def correlations(
    variances: Sequence[np.ndarray], shared: Sequence[Sequence[bool]], residual: np.ndarray | float
) -> np.ndarray:
    """For each line of `shared`, which says what terms two rows of a group have in common; on the last axis."""
    stacked = np.stack(variances, axis=-1)
    return stacked @ np.array(shared, dtype=float).T / (stacked.sum(axis=-1) + residual)[..., None]
