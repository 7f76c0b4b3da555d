"""A model's adjusted parameters, from which its estimates are made."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...findings import Finding, warning
from ..estimates.arithmetic import NOTABLE_PRIOR_SHARE, prior_columns
from ..estimates.estimate import Draws, Estimate
from ..estimates.influence import Influence
from ..estimates.keys import Key, Scale
from ..priors.parameters import Scalar
from ..problem import Adjustment
from .leverage import Leverage
from .normal_limit import NormalLimit

ONE_PSU = warning("rests-on-one-psu")
_FAINT = 0.1  # the weight of an unadjusted draw beside an adjusted one, in `Fitted.slopes`
_FELT = 0.02  # a stated prior's share of a variance
_UNSEEN = 0.1  # the share of a variance that the design cannot see, above which an estimate is flagged


def _centred(draws: np.ndarray, count: int | None = None) -> np.ndarray:
    flat = draws.reshape(-1, draws.shape[-1])[:count]
    return flat - flat.mean(axis=0)


def key_of(scalar: Scalar) -> Key:
    return Key(scalar.name, scalar.kind.replace("threshold", "auxiliary"), Scale.within(*scalar.bounds))


def priors_are_felt(scalars: Sequence[Scalar], prior_share: np.ndarray) -> bool:
    """Whether any prior that the study states has a notable share of a variance, or sets a bound."""
    return any(
        not scalar.default and (share > _FELT or scalar.bounds != (scalar.lower, scalar.upper))
        for scalar, share in zip(scalars, prior_share, strict=False)
    )


@dataclass(frozen=True)
class Fitted:
    """A fit's adjusted parameters: the model's own, and then the shrunk coefficients of any splines."""

    positions: Draws  # on the unconstrained scale
    values: Draws
    prior_share: np.ndarray  # of each parameter's published variance
    stated_priors: bool  # as `priors_are_felt`
    warnings: list[Finding]
    scores: np.ndarray  # (rows, parameters) each row's weighted pull on the estimate, before any prior weighs in
    influence: Influence | None = None  # on the positions; None where it would not make up their whole covariance
    limit: NormalLimit | None = None  # None where the effects were sampled, so that there is no weighted estimate
    leverage: Leverage | None = None
    effects: list[np.ndarray] = field(default_factory=list)  # of each shrunk term, as sampled
    # Roots of the values' model-based covariance: the whole, and the part that lies within single PSUs.
    unseen: tuple[np.ndarray, np.ndarray] | None = None

    @cached_property
    def centre(self) -> np.ndarray:
        return self.values.projected.mean(axis=(0, 1))

    @cached_property
    def jacobian(self) -> np.ndarray:
        """The derivative of the values in the positions, (positions, values)."""
        return self.slopes(self.values)

    def slopes(self, draws: Draws) -> np.ndarray:
        """The regression of a function's draws on the positions, stretched to give it the spread that it has.

        The design may leave the positions no spread in some directions. A few unadjusted draws give the slopes there.
        """
        few = 4 * (self.positions.projected.shape[-1] + 4)
        flat, own = (_centred(d.projected) for d in (self.positions, draws))
        x = np.vstack([flat, _FAINT * _centred(self.positions.unadjusted, few)])
        y = np.vstack([own, _FAINT * _centred(draws.unadjusted, few)])
        sizes = np.maximum(np.linalg.norm(x, axis=0), 1e-300)
        slopes = np.linalg.lstsq(x / sizes, y, rcond=1e-11)[0] / sizes[:, None]
        slopes *= np.linalg.norm(own, axis=0) / np.maximum(np.linalg.norm(flat @ slopes, axis=0), 1e-300)
        for j, k in zip(*np.nonzero(flat[0, :, None] == own[0]), strict=True):  # most values are their positions
            if np.array_equal(flat[:, j], own[:, k]):
                slopes[:, k] = np.arange(len(slopes)) == j
        return slopes

    def estimate(self, keys: Sequence[Key], draws: Draws, adjustment: Adjustment) -> Estimate:
        """Make an estimate of functions of the parameters, such as the values themselves, from the functions' draws."""
        slopes = self.slopes(draws)
        return self.annotated(adjustment.sampled(keys, draws, self.influence and self.influence @ slopes), slopes)

    def annotated(self, estimate: Estimate, slopes: np.ndarray) -> Estimate:
        """Add the columns that say how much an estimate rests on the priors.

        Flag it where it rests on what one PSU alone shows.
        """
        if self.unseen is not None:
            whole, unseen = (((root.T @ slopes[: len(root)]) ** 2).sum(axis=0) for root in self.unseen)
            # The roots are of the coefficients alone, and a residual spread hardly depends on those.
            plain, count = _centred(self.positions.unadjusted), len(self.unseen[0])
            part, every = (((plain[:, :end] @ slopes[:end]) ** 2).sum(axis=0) for end in (count, None))
            estimate = estimate.flagged(unseen * np.minimum(part, every) > _UNSEEN * whole * every, ONE_PSU)
        if self.limit is None:
            return estimate
        # Where only a default prior keeps a parameter finite, there is no weighted estimate to be moved from.
        moved = self.stated_priors or not (self.prior_share > NOTABLE_PRIOR_SHARE).any()
        shift = (self.positions.projected.mean(axis=(0, 1)) - self.limit.estimate) @ slopes * (1 if moved else np.nan)
        assert estimate.draws
        variances = estimate.se**2 if estimate.influence else estimate.draws.projected.var(axis=(0, 1), ddof=1)
        of_prior = ((self.limit.weighed.prior_root.T @ slopes) ** 2).sum(axis=0)
        return estimate.with_columns(**prior_columns(variances, of_prior, shift))
