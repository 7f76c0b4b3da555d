"""How much each estimate leans on the priors."""

from dataclasses import replace

import numpy as np

from ..adjustment.sandwich import NOTABLE_PRIOR_SHARE, Sandwich
from ..problem import Quantities
from .checks.point import Point
from .effects.infinitesimal_jackknife import Jackknife


def with_leaning(quantities: list[Quantities], fitted: Sandwich | Jackknife, point: Point) -> list[Quantities]:
    """Add `prior_share` and `prior_shift`. A derived quantity gets them through its regression on the parameters."""
    if not isinstance(fitted, Sandwich):
        return quantities
    root, estimate = fitted.prior_root, fitted.estimate
    flat = fitted.positions.projected.reshape(-1, len(root))
    mean, scale = flat.mean(axis=0), np.maximum(flat.std(axis=0), 1e-150)
    standard = (flat - mean) / scale
    inverse = np.linalg.pinv(standard.T @ standard, rcond=1e-12, hermitian=True)
    # Where only a default prior keeps a parameter finite, there is no weighted estimate to be moved from.
    has_estimate = point.own_priors or not (point.prior_share > NOTABLE_PRIOR_SHARE).any()
    found = []
    for part in quantities:
        draws = part.draws.projected.reshape(len(flat), -1)
        draws = draws - draws.mean(axis=0)
        slopes, spread = inverse @ (standard.T @ draws) / scale[:, None], draws.std(axis=0)
        spread = np.where(spread > 0, spread, np.nan)
        share = np.minimum(((root.T @ slopes) ** 2).sum(axis=0) / spread**2, 1)
        shift = (mean - estimate) @ slopes / spread if has_estimate else np.full(len(spread), np.nan)
        found.append(replace(part, columns={"prior_share": share, "prior_shift": shift, **part.columns}))
    return found
