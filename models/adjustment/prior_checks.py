"""Warn where a default prior moves an estimate, and where a stated prior conflicts with the data."""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtr

from ...findings import Finding, warning
from ..priors.distributions import DISTRIBUTIONS
from ..priors.parameters import Scalar, Space

NOTABLE_SHIFT = 0.25  # standard errors
CONFLICT = 0.005  # the two-sided chance of an estimate so far out, under the prior
_GRID = np.sinh(np.linspace(-25, 25, 5001))


def default_prior_warnings(positions: np.ndarray, scalars: Sequence[Scalar]) -> list[Finding]:
    """Warn of coefficients that their default priors move notably.

    To first order, priors move the mean of the draws by the draws' covariance times the priors' slope.
    """
    flat = positions.reshape(-1, positions.shape[-1])[:, : len(scalars)]
    mean, covariance = flat.mean(axis=0), np.atleast_2d(np.cov(flat.T))
    spread = np.maximum(np.sqrt(np.diag(covariance)), 1e-150)
    chosen = np.array([s.default and s.kind == "coefficient" and not s.flat_in_mean for s in scalars])

    def slope(kept: np.ndarray) -> np.ndarray:
        each = zip(scalars, kept, strict=True)
        space = Space.of([s if own else s.with_flat_prior() for s, own in each])
        return space.prior_derivatives(mean, np.diag(spread))[0]

    shifts = np.abs(covariance / np.outer(spread, spread) @ (slope(chosen) - slope(np.zeros_like(chosen)))) * chosen
    moved = [scalar.name for scalar, shift in zip(scalars, shifts, strict=True) if shift > NOTABLE_SHIFT]
    return [warning("default-prior-moves", moved, shift=shifts.max())] if moved else []


def conflicts(scalars: Sequence[Scalar], estimate: np.ndarray, root: np.ndarray, df: float) -> list[Finding]:
    """Set each weighted estimate against its prior predictive distribution.

    The estimates' covariance is `root @ root.T`, on `df` degrees of freedom.
    """
    lines, found = Space.of(scalars).prior_map, []
    for scalar, value, se in zip(scalars, lines @ estimate, np.linalg.norm(lines @ root, axis=1), strict=True):
        if not scalar.default and se > 0 and (chance := _chance(scalar, value, se, df)) < CONFLICT:
            found.append(
                warning("prior-conflict", scalar.name, prior=str(scalar.prior), estimate=value, se=se, p=chance)
            )
    return found


def _chance(scalar: Scalar, value: float, se: float, df: float) -> float:
    """The two-sided chance, under the prior, of an estimate as far out as `value`."""
    prior, (low, high) = scalar.prior, scalar.bounds
    if prior.distribution == "flat":
        return float(2 * min(stdtr(df, (value - low) / se), stdtr(df, (high - value) / se)))
    named = dict(zip(DISTRIBUTIONS[prior.distribution].arguments, prior.arguments, strict=True))
    # Fine near the estimate, the bounds and the prior's centre, and coarse far from them all.
    grids = [value + se * _GRID, named.get("location", 0) + named.get("scale", 1) * 1e-3 * _GRID]
    edges = np.unique(np.clip(np.concatenate([*grids, np.linspace(0, 1, 2001)]), low, high))
    points = (edges[1:] + edges[:-1]) / 2
    with np.errstate(all="ignore"):
        logs = np.asarray(DISTRIBUTIONS[prior.distribution].log_density(points, *prior.arguments))
        masses = np.nan_to_num(np.exp(logs - np.max(logs[np.isfinite(logs)])) * np.diff(edges), posinf=0)
    below = float(masses @ stdtr(df, (value - points) / se) / masses.sum())
    return 2 * min(below, 1 - below)
