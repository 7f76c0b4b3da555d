"""The estimate and covariance that tests and checks start from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....findings import Finding, note
from ...adjustment.fitted import Fitted
from ...estimates.arithmetic import NOTABLE_PRIOR_SHARE
from ...priors.parameters import Scalar, Space
from ...problem import Adjustment


@dataclass(frozen=True)
class Point:
    """The estimate and covariance that tests and checks use, on the scale of the values.

    Where priors are weak, they are the weighted estimate and its linearised covariance, which have no Monte Carlo
    error. Otherwise they are the mean and covariance of the adjusted draws.
    """

    values: np.ndarray
    covariance: np.ndarray
    linearised: bool
    posterior_mean: np.ndarray
    posterior_covariance: np.ndarray
    jacobian: np.ndarray  # of the values in the unconstrained positions
    prior_share: np.ndarray
    own_priors: bool  # whether a prior of the study's is felt

    @classmethod
    def of(cls, fitted: Fitted, scalars: Sequence[Scalar], adjustment: Adjustment, shrunk: bool) -> "Point":
        flat, own = fitted.values.projected.reshape(-1, fitted.values.projected.shape[-1]), fitted.stated_priors
        mean, spread = flat.mean(axis=0), np.atleast_2d(np.cov(flat.T))
        limit = fitted.limit if adjustment.narrow and not (own or shrunk or adjustment.paper) else None
        position = limit.estimate if limit else fitted.positions.projected.mean(axis=(0, 1))
        space, size = Space.of(scalars), len(scalars)
        jacobian, steps = np.eye(len(mean)), 1e-5 * np.eye(size)
        if any(space.bounds):
            at = np.where(space.bounds, position[:size], 0.0)
            jacobian[:size, :size] = (space.constrain(at + steps) - space.constrain(at - steps)).T / 2e-5
        if limit is None:
            return cls(mean, spread, False, mean, spread, jacobian, fitted.prior_share, own)
        root = limit.influence.root() @ jacobian.T
        covariance = root.T @ root
        return cls(space.constrain(position), covariance, True, mean, spread, jacobian, fitted.prior_share, own)

    def of_combinations(self, places: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, Finding | None]:
        """The estimate and covariance of `rows @ values[places]`, with a note if priors have a say in them."""
        led = bool((self.prior_share[places] > NOTABLE_PRIOR_SHARE).any())
        values, covariance = (self.posterior_mean, self.posterior_covariance) if led else (self.values, self.covariance)
        about = note("test-from-posterior") if self.own_priors or (led and self.linearised) else None
        return rows @ values[places], rows @ covariance[np.ix_(places, places)] @ rows.T, about
