"""Give draws a chosen centre and covariance, keep their shape, and join them to the other fits of the run.

This grew from algorithm 1 of Williams and Savitsky (2019), which maps each draw linearly. Here the draws are put in the
order of the run's shared noise first, priors keep their share of the spread, and few PSUs widen the design's share.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import compress

import numpy as np
from scipy.special import ndtri

from ...errors import FitError
from ...findings import Finding, warning
from ..estimates.estimate import Draws
from ..estimates.influence import Influence
from ..estimates.noise import shared_noise, t_variances
from ..numerics.matrix_roots import matrix_root, nearest_root, triangular_root, whitened
from ..problem import Adjustment, DesignVariance
from .leverage import Leverage

FEW_EFFECTIVE_PSUS = 3
_CHANCE_DEPARTURE = 6  # a bound on the sum of squares by which sorted normal draws miss the normal's quantiles


def draws_root(draws: np.ndarray) -> np.ndarray:
    """A root C of the covariance of draws, CC'."""
    flat = draws.reshape(-1, draws.shape[-1])
    root = triangular_root((flat - flat.mean(axis=0)) / np.sqrt(len(flat) - 1)).T
    if len(flat) <= flat.shape[1] or not np.all(np.abs(np.diag(root)) > 0):
        raise FitError("there are too few distinct draws to adjust. Raise `sampler.draws`.")
    return root


def project(
    draws: np.ndarray,
    design_root: np.ndarray,
    prior_root: np.ndarray | None,
    adjustment: Adjustment,
    leverage: Leverage | None = None,
    floored: np.ndarray | bool = False,
    *,
    influence: Influence | None = None,
    centre: np.ndarray | None = None,
    intact: np.ndarray | None = None,
) -> Draws:
    """Give unconstrained draws, (chains, draws, p), the covariance DD' + PP', about `centre` or their own mean.

    D is `design_root` and P is `prior_root`; each has p rows and any number of columns, and DD' may be singular.
    Only D's share is widened, since few PSUs add no doubt about a prior. The `floored` parameters, or all if the
    adjustment may not narrow, keep at least the variance that they have.

    With the design's `influence` on the parameters, the draws are joint with the run's. Each axis then keeps its own
    shape, and the directions that are the columns of `intact` keep theirs together. Without it, each draw is mapped
    linearly.
    """
    flat = draws.reshape(-1, draws.shape[-1])
    root = nearest_root(draws_root(draws))
    if intact is not None:
        root = root @ np.linalg.qr(np.linalg.solve(root, intact), mode="complete").Q
    inverse = np.linalg.inv(root)
    white = (flat - flat.mean(axis=0)) @ inverse.T
    design, prior = inverse @ design_root, inverse @ (root[:, :0] if prior_root is None else prior_root)
    design, prior = design @ design.T, prior @ prior.T
    # A floor adds along the direction in which the draws themselves move with the parameter. On the diagonal alone it
    # would leak into every contrast that cancels that parameter.
    for row in root[np.broadcast_to(floored | (not adjustment.narrow), len(root))]:
        prior += np.outer(row, row) * max(row @ row - row @ (design + prior) @ row, 0) / (row @ row) ** 2
    if influence is not None and not adjustment.paper:
        noise = _noise(influence.shared @ inverse.T, design + prior, adjustment, len(flat))
        white = _shaped(noise, white, np.diag(design + prior), 0 if intact is None else intact.shape[1])
    target = matrix_root(design + prior)
    centre = flat.mean(axis=0) if centre is None else centre
    projected = centre + white @ (target @ root.T)
    widened = centre + _widened(white, design, target, root, adjustment, leverage) if adjustment.widen else projected
    return Draws(draws, projected.reshape(draws.shape), widened.reshape(draws.shape))


def _noise(shared: np.ndarray, covariance: np.ndarray, adjustment: Adjustment, count: int) -> np.ndarray:
    """White noise for the draws.

    Once it is given that covariance, it follows the run's shared noise as far as the influences explain it.
    """
    rest = covariance - shared.T @ shared + 1e-14 * (np.trace(covariance) or 1) * np.eye(len(covariance))
    own = np.random.default_rng([adjustment.own_seed, 6]).standard_normal((count, len(covariance)))
    return whitened(shared_noise(shared, adjustment.seed, count) + own @ matrix_root(rest))


def _shaped(noise: np.ndarray, white: np.ndarray, variances: np.ndarray, intact: int) -> np.ndarray:
    """Give each axis of normal `noise` the shape that the draws have there, by matching ranks.

    A design that is more precise than its number of rows has a likelihood that is more nearly normal than the one
    that was sampled, as if that were raised to a power: its skewness falls with its standard error.
    """
    departure = np.sort(white.T).T - _normal_scores(len(white))[:, None]
    share = np.maximum(1 - _CHANCE_DEPARTURE / (departure**2).sum(axis=0), 0) * np.sqrt(np.clip(variances, 0, 1))
    shaped = noise.copy()
    for axis in np.flatnonzero(share[intact:]) + intact:
        shaped[np.argsort(noise[:, axis]), axis] += share[axis] * departure[:, axis]
    if intact:
        shaped[np.argsort(noise[:, 0]), :intact] = white[np.argsort(white[:, 0]), :intact]
    return whitened(shaped) if intact or share.any() else noise


@lru_cache(maxsize=4)
def _normal_scores(count: int) -> np.ndarray:
    scores = ndtri((np.arange(count) + 0.5) / count)
    return scores / scores.std(ddof=1)


def _widened(
    white: np.ndarray,
    design: np.ndarray,
    target: np.ndarray,
    root: np.ndarray,
    adjustment: Adjustment,
    leverage: Leverage | None,
) -> np.ndarray:
    """Make the design's share a multivariate t; with `leverage`, one with its own scale and df along each axis."""
    inverse = np.linalg.pinv(target, rcond=1e-7, hermitian=True)
    shares, axes = np.linalg.eigh(inverse @ design @ inverse)
    shares, df = np.clip(shares, 0, 1), adjustment.variance.df
    rotated, back = white @ axes, axes.T @ target @ root.T

    def stretched(factor: float, own_df: float) -> np.ndarray:
        variances = t_variances(len(white), own_df, adjustment.seed)[:, None]
        return rotated * np.sqrt(factor * variances * shares + 1 - shares)

    widened = stretched(1.0, df) @ back
    if leverage is not None:
        onto = np.linalg.inv(leverage.axes)
        changed = np.flatnonzero((leverage.inflation > 1) | (leverage.df < df))
        wanted = [stretched(leverage.inflation[k], leverage.df[k]) @ (back @ onto[k]) for k in changed]
        widened += (np.reshape(wanted, (-1, len(white))).T - widened @ onto[changed].T) @ leverage.axes[:, changed].T
    # With 2 degrees of freedom or less, a t has no variance, and centring on the mean of its draws would add noise.
    return widened - widened.mean(axis=0) if df > 2 else widened


def design_warnings(names: Sequence[str], scores: np.ndarray, variance: DesignVariance) -> list[Finding]:
    """Doubts about a sandwich. `scores`, (rows, parameters), is each row's weighted pull on each parameter."""
    warnings = []
    if 0 < variance.df < len(names):
        warnings.append(warning("more-parameters-than-df", count=len(names), df=variance.df))
    by_psu = np.stack([np.bincount(variance.unit, column**2) * variance.share for column in scores.T])
    shares = by_psu / np.maximum(by_psu.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    few = (shares**2).sum(axis=1) > 1 / FEW_EFFECTIVE_PSUS
    if variance.df and few.any():
        warnings.append(warning("few-effective-psus", compress(names, few), limit=FEW_EFFECTIVE_PSUS))
    return warnings
