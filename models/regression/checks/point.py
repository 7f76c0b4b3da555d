"""The estimate and covariance that tests and checks start from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...adjustment.sandwich import NOTABLE_PRIOR_SHARE, Sandwich
from ...priors.parameters import Scalar, Space
from ...problem import Adjustment
from ..effects.infinitesimal_jackknife import Jackknife

_FELT_PRIOR_SHARE = 0.02  # of a prior that the study gives


@dataclass(frozen=True)
class Point:
    """Where priors are weak, the weighted estimate with its linearised covariance, which have no Monte Carlo error.

    Otherwise the mean and covariance of the adjusted draws. Everything is on the scale of the values.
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
    def of(
        cls, fitted: Sandwich | Jackknife, scalars: Sequence[Scalar], adjustment: Adjustment, shrunk: bool
    ) -> "Point":
        flat = fitted.values.projected.reshape(-1, fitted.values.projected.shape[-1])
        mean, spread = flat.mean(axis=0), np.atleast_2d(np.cov(flat.T))
        own = any(
            not scalar.default and (share > _FELT_PRIOR_SHARE or scalar.bounds != (scalar.lower, scalar.upper))
            for scalar, share in zip(scalars, fitted.prior_share, strict=False)
        )
        weak = adjustment.narrow and not (own or shrunk or adjustment.paper)
        position = fitted.positions.projected.mean(axis=(0, 1))
        position = fitted.estimate if weak and isinstance(fitted, Sandwich) else position
        space, size = Space.of(scalars), len(scalars)
        jacobian, steps = np.eye(len(mean)), 1e-5 * np.eye(size)
        if any(space.bounds):
            at = np.where(space.bounds, position[:size], 0.0)
            jacobian[:size, :size] = (space.constrain(at + steps) - space.constrain(at - steps)).T / 2e-5
        if not weak or not isinstance(fitted, Sandwich):
            return cls(mean, spread, False, mean, spread, jacobian, fitted.prior_share, own)
        deviations = adjustment.variance.deviations(fitted.estimate_influence) @ jacobian.T
        covariance = deviations.T @ deviations
        return cls(space.constrain(position), covariance, True, mean, spread, jacobian, fitted.prior_share, own)

    def of_combinations(self, places: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, str | None]:
        """The estimate and covariance of `rows @ values[places]`, with a note if priors have a say in them."""
        led = bool((self.prior_share[places] > NOTABLE_PRIOR_SHARE).any())
        values, covariance = (self.posterior_mean, self.posterior_covariance) if led else (self.values, self.covariance)
        note = None
        if self.own_priors or (led and self.linearised):
            note = "From the adjusted posterior, since priors have a say in this estimate."
        return rows @ values[places], rows @ covariance[np.ix_(places, places)] @ rows.T, note
