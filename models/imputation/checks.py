"""What the chains show of themselves: whether they agree, and how much of a variable its predictors explain."""

import numpy as np

from ..sampling.diagnostics import plain_rhat
from .chain import mid_ranks
from .variables import Variable

# A chain is a few tens of sweeps long, so chance alone often gives an R-hat of 1.2.
DOUBTFUL_RHAT = 1.5
_MOST_LEVELS = 10
_FEWEST_PAIRS = 1_500  # of one row's values from two chains, which give a standard error of 0.026


def chains_rhat(traces: np.ndarray) -> float:
    """R-hat from the last two thirds of `traces`, (chains, sweeps). Chains that never move are taken to agree."""
    found = float(plain_rhat(traces[None, :, traces.shape[1] // 3 :])[0])
    return max(found, 1.0) if np.isfinite(found) else 1.0


def explained(variable: Variable, codes: np.ndarray) -> float | None:
    """The share of the variance of the imputed values that lies between rows, from (chains, imputations, gaps).

    Independent chains agree on a row only as far as something predicts it. Categories count by their best level.
    With too few values to tell, it is None.
    """
    chains, length, gaps = codes.shape
    if chains * (chains - 1) / 2 * length**2 * (gaps - 1) < _FEWEST_PAIRS:
        return None
    if variable.kind == "unordered":
        scores = [codes == level for level in np.argsort(-np.bincount(codes.ravel()))[:_MOST_LEVELS]]
    else:
        scores = [mid_ranks(variable)[codes]]
    shares = [0.0]
    for own in (own - own.mean(axis=2, keepdims=True) for own in scores):
        means = own.mean(axis=1)
        shared = np.mean(means.sum(axis=0) ** 2 - (means**2).sum(axis=0)) / (chains * (chains - 1))
        shares.append(float(shared / max(np.mean(own**2), 1e-300)))
    return min(max(shares), 1.0)
