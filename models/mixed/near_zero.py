"""Sample and adjust a target whose groups' standard deviations may be near zero, or correlations near one.

On the log scale such a posterior has a long tail on one side and a wall on the other. No step size suits both, and the
likelihood may have no maximum at which to take a sandwich. So these parameters move on the scale of softplus, which is
the standard deviation's own but for the last stretch above zero; and they keep their posterior's shape, widened by the
design effect at its mode.
"""

from collections.abc import Sequence
from dataclasses import asdict, replace

import jax.numpy as jnp
import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import ndtr, ndtri

from ...study import Sampler
from ..adjustment.fitted import Fitted
from ..adjustment.sandwich import sandwich
from ..estimates.estimate import Draws
from ..estimates.influence import Influence
from ..numerics.compilation import A, Array, namespace, pytree
from ..priors.parameters import Scalar, Space
from ..problem import Adjustment, Chains
from ..sampling.densities import Target
from ..sampling.from_mode import AtMode, heaviest_mode, sample_target
from ..sampling.mode import Expansion, Mode
from ..sampling.nuts import Whitening, sample_nuts
from ..sampling.surrogate import sample_surrogate
from ..sampling.verification import contradictions
from .differenced import Differenced

_WELL_KNOWN = 0.08  # a standard error on the unconstrained scale below which that scale is as good
_CLEAR_OF_ZERO = 0.2  # one below which the posterior has no long tail that a polynomial would miss
_BEND = 0.7  # standard errors above zero at which softplus turns from a logarithm's scale into a line
_KNOTS = ndtr(np.linspace(-2.5, 2.5, 15))


@pytree
class _Warp:
    chosen: np.ndarray  # (parameters,) bool
    shift: np.ndarray

    @classmethod
    def at(cls, mode: Mode, scalars: Sequence[Scalar], limit: float = _WELL_KNOWN) -> "_Warp":
        chosen = _vague(mode, scalars, limit) & [np.isinf(scalar.bounds[1]) for scalar in scalars]
        return cls(chosen, mode.position + np.log(_BEND * np.linalg.norm(mode.root, axis=1)))

    def to_positions(self, warped: A) -> A:
        xp = namespace(warped)
        height = xp.logaddexp(0.0, xp.maximum(warped * self.chosen, -300.0))
        return xp.where(self.chosen, self.shift + xp.log(height), warped)

    def from_positions(self, positions: np.ndarray) -> np.ndarray:
        height = np.exp((positions - self.shift) * self.chosen)
        return np.where(self.chosen, height + np.log(-np.expm1(-height)), positions)


@pytree
class _Warped:
    target: Target
    warp: _Warp

    @property
    def plain(self) -> bool:
        return self.target.plain

    def log_density(self, position: Array) -> Array:
        moved = self.warp.to_positions(position)
        jacobian = jnp.where(self.warp.chosen, self.warp.shift - moved - jnp.logaddexp(0.0, -position), 0.0)
        return self.target.log_density(moved) + jnp.sum(jacobian)


def _vague(mode: Mode, scalars: Sequence[Scalar], limit: float) -> np.ndarray:
    scales = np.array([scalar.kind == "group-scale" for scalar in scalars])
    return scales & (np.linalg.norm(mode.root, axis=1) > limit) & mode.found


def sample_with_scales(
    target: Target, scalars: Sequence[Scalar], root: np.ndarray, settings: Sampler, cheaper: Target | None
) -> Chains[AtMode]:
    """Do as `sample_target` does, but move poorly known standard deviations on the scale of softplus."""
    surface = Differenced(target, cheaper=cheaper)
    mode = heaviest_mode(surface, target.space, scalars, root)
    warp, details = _Warp.at(mode, scalars), {}
    if not mode.found:
        return sample_target(target, scalars, root, settings, cheaper)
    state = AtMode(target, surface, mode)
    # A polynomial may need mending, which pays only where the exact density has no cheap form.
    skewed = _vague(mode, scalars, _CLEAR_OF_ZERO if cheaper is None else _WELL_KNOWN).any()
    if settings.surrogate and not mode.rivalled and not skewed:
        chains, check = sample_surrogate(surface, mode, settings)
        details = {"surrogate": asdict(check)}
        if chains is not None:
            return replace(chains, details=details).carrying(state)
    centre = warp.from_positions(mode.position)
    root = (warp.from_positions(mode.position + 1e-4 * mode.root.T) - centre).T / 1e-4
    chains = sample_nuts(_Warped(cheaper or target, warp), Whitening(centre, root, np.empty(0)), settings, trusted=True)
    return replace(chains, positions=warp.to_positions(chains.positions), details=details).carrying(state)


class _Penalised(Differenced):
    """The priors of the `vague` parameters count as part of the likelihood, which then always has a maximum."""

    def __init__(self, state: AtMode, vague: np.ndarray, apart: int) -> None:
        super().__init__(state.target, apart)
        self.vague, self.centre = vague, state.mode.position

    def values(self, position: np.ndarray) -> tuple[float, float]:
        rest = self._rest(position)
        return sum(super().values(position)) - rest, rest

    def expand(self, position: np.ndarray, basis: np.ndarray) -> tuple[Expansion, Expansion]:
        whole = Expansion.plus(*super().expand(position, basis))
        rest = Expansion(self._rest(position), *self.space.prior_derivatives(position, basis * ~self.vague[:, None]))
        return whole.minus(rest), rest

    def _rest(self, position: np.ndarray) -> float:
        return float(self.space.log_prior(np.where(self.vague, self.centre, position)))


def sandwich_with_scales(
    chains: Chains[AtMode],
    scalars: Sequence[Scalar],
    merged_row: np.ndarray,
    weights: np.ndarray,
    adjustment: Adjustment,
    *,
    apart: int,
    composite: bool,
) -> Fitted:
    """As `sandwich`. The first `apart` parameters are orthogonal to the rest, as a normal model's coefficients are.

    A `composite` likelihood has a standard error that says little of how well a scale is known, so all its scales keep
    their own shape, with the change that `_leaning_up` makes.
    """
    mode, limit = chains.state.mode, 0.0 if composite else _WELL_KNOWN
    vague, warp = _vague(mode, scalars, limit), _Warp.at(mode, scalars, limit)
    state = replace(chains.state, surface=_Penalised(chains.state, vague, apart))
    # The sandwich gets them as normal draws of the same ranks, and their own shape is put back afterwards.
    flat = chains.positions.reshape(-1, len(vague))
    scores = ndtri((flat.argsort(axis=0).argsort(axis=0) + 0.5) / len(flat)).reshape(chains.positions.shape)
    normal = np.where(vague, mode.position + np.linalg.norm(mode.root, axis=1) * scores, chains.positions)
    fitted = sandwich(replace(chains, positions=normal, state=state), scalars, merged_row, weights, adjustment)
    fitted = replace(fitted, warnings=[*fitted.warnings, *contradictions(chains)])
    if not vague.any():
        return fitted
    # Near zero the scores are small for lack of spread and not for precision, so these are never narrowed.
    design = (adjustment.variance.deviations(fitted.scores) ** 2).sum(axis=0)
    stretch = np.sqrt(np.maximum(design / (mode.root**2).sum(axis=1), 1))
    sampled = np.quantile(warp.from_positions(chains.positions), _KNOTS, axis=(0, 1))
    wanted = sampled[len(_KNOTS) // 2] + stretch * (sampled - sampled[len(_KNOTS) // 2])
    if composite:
        wanted = _leaning_up(wanted, warp)
    plain = fitted.positions.projected
    found = np.quantile(plain, _KNOTS, axis=(0, 1))

    def reshaped(draws: np.ndarray) -> np.ndarray:
        """Give the draws their own shape back.

        Their ranks stay, and with them the ties to other parameters and other fits.
        """
        moved = draws.copy()
        for j in np.flatnonzero(vague):
            if (np.diff(found[:, j]) > 0).all():
                moved[..., j] = make_interp_spline(found[:, j], wanted[:, j], k=1)(draws[..., j])
            else:  # a census has no spread to take ranks from
                moved[..., j] = warp.from_positions(chains.positions)[..., j]
        return warp.to_positions(moved)

    positions = Draws(chains.positions, reshaped(plain), reshaped(fitted.positions.widened))
    fitted = replace(fitted, positions=positions, values=positions.map(Space.of(scalars).constrain))
    return _with_stated_priors(fitted, vague & [not scalar.default for scalar in scalars])


def _leaning_up(quantiles: np.ndarray, warp: _Warp) -> np.ndarray:
    """Put each upper quantile of a standard deviation at least as far from the median as its lower counterpart.

    A sample whose estimate is too low also has a sandwich that is too small. An interval that leans towards zero, as
    the pairwise likelihood's does, then ends below the truth far too often.
    """
    middle, chosen = len(quantiles) // 2, warp.chosen
    positions = warp.to_positions(quantiles)
    sds = np.exp(positions[:, chosen])
    positions[middle:, chosen] = np.log(np.maximum(sds[middle:], 2 * sds[middle] - sds[middle::-1]))
    return warp.from_positions(positions)


def _with_stated_priors(fitted: Fitted, stated: np.ndarray) -> Fitted:
    """Add the share of stated priors to the influence.

    They were counted as part of the likelihood, but have no scores.
    """
    if not (stated.any() and fitted.influence and fitted.limit):
        return fitted
    spread = fitted.positions.projected.var(axis=(0, 1), ddof=1)
    lacking = np.maximum(spread - fitted.influence.variances(), 0) * stated
    root, weighed = np.diag(np.sqrt(lacking))[stated], fitted.limit.weighed
    return replace(
        fitted,
        influence=fitted.influence + Influence.independent(root, "prior"),
        prior_share=np.minimum(fitted.prior_share + lacking / spread, 1),
        limit=replace(fitted.limit, weighed=replace(weighed, prior_root=np.hstack([weighed.prior_root, root.T]))),
    )
