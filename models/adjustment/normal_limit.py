"""The normal limit of a posterior under the design: the centre and the covariance that its draws are given.

It is the prior times a normal likelihood, which is centred on the weighted estimate and has the design's covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...findings import Finding, warning
from ..estimates.influence import Influence
from ..numerics.matrix_roots import matrix_function, matrix_root, nearest_root, positive_part, triangular_root
from ..priors.distributions import Prior
from ..priors.parameters import Scalar, Space
from ..problem import Adjustment, Chains
from ..sampling.densities import Target
from ..sampling.from_mode import AtMode
from ..sampling.mode import Expansion
from ..sampling.surface import Surface, surface_of
from .peak import Peak, find_peak
from .prior_weight import Weighed, sample_weighed, weigh
from .projection import draws_root
from .recomputed import recomputed

NOTABLE_PRIOR_SHARE = 0.15
_NOT_NORMAL = 0.05  # an error in a prior's log density, two standard errors out
TWO_MODES = warning("two-modes")


@dataclass(frozen=True)
class MergedRows:
    """The analysed rows: row i, with weight `weights[i]`, is row `merged[i]` of the target."""

    merged: np.ndarray
    weights: np.ndarray
    refit: bool = False  # whether the target's weights are these summed, so that it can be fitted to a replicate's

    def weighted(self, by_merged: np.ndarray) -> np.ndarray:
        """From (columns, merged rows) to (rows, columns), in the same memory where that is large enough."""
        count = len(self.weights)
        found = by_merged[:, :count] if by_merged.shape[1] >= count else np.empty((len(by_merged), count))
        for own, column in zip(found, by_merged, strict=True):
            own[:] = column[self.merged] * self.weights
        return found.T


@dataclass(frozen=True)
class NormalLimit:
    estimate: np.ndarray
    scores: np.ndarray  # (rows, parameters) each row's weighted pull on the estimate
    influence: Influence  # the design's, on the estimate
    weighed: Weighed
    draws: np.ndarray  # those whose shape they take
    weak: np.ndarray | None = None  # (p, any) directions that the data do not determine
    warnings: list[Finding] = field(default_factory=list)


def papers_limit(
    chains: Chains[AtMode], scalars: Sequence[Scalar], rows: MergedRows, adjustment: Adjustment
) -> NormalLimit:
    """The paper's own map: H, with the prior's curvature, and J at the posterior mean, and Cholesky roots."""
    surface, basis, draws = chains.state.surface, chains.state.mode.root, chains.positions
    mean = draws.mean(axis=(0, 1))
    curvature = Expansion.plus(*surface.expand(mean, basis)).curvature
    root = basis @ matrix_function(curvature, lambda spectrum: np.maximum(np.abs(spectrum), 1e-12) ** -0.5)
    scores = rows.weighted(surface.scores(mean, root @ root.T))
    influence, size = _of_design(scores, adjustment), len(mean)
    # The paper takes inv(H) for the draws' covariance, so what they differ by carries over.
    first, second = (_cholesky(each, size) for each in (influence.root(), root.T))
    mapped = np.linalg.solve(second, first).T
    gain = mapped @ draws_root(draws) @ np.linalg.pinv(mapped @ root)
    return NormalLimit(mean, scores, influence, Weighed(mean, gain, np.zeros((size, 0))), draws)


def _cholesky(rows: np.ndarray, size: int) -> np.ndarray:
    root = triangular_root(np.vstack([rows, np.zeros((size, size))]))
    return root * np.where(np.diag(root) < 0, -1, 1)[:, None]


def normal_limit(
    chains: Chains[AtMode], scalars: Sequence[Scalar], rows: MergedRows, adjustment: Adjustment
) -> NormalLimit:
    target, surface, mode = chains.state.target, chains.state.surface, chains.state.mode
    start, root = mode.position, mode.root
    if not mode.found:
        start, root = chains.positions.mean(axis=(0, 1)), draws_root(chains.positions)
    own = Space.of(scalars)
    free = [replace(scalar, prior=Prior("flat")) for scalar in scalars]
    if any(scalar.bounds != unbounded.bounds for scalar, unbounded in zip(scalars, free, strict=True)):
        # The estimate may lie beyond a prior's bound, so it is looked for without that.
        space = Space.of(free)
        free = [replace(scalar, start=float(value)) for scalar, value in zip(free, own.constrain(start), strict=True)]
        unbounded = surface_of(target := replace(target, space=space))
        peak = find_peak(unbounded, *space.start(free, own.moved(start, root)))
        if not peak.endless.size:
            return _sampled(
                chains, scalars, space, peak, *_influence(target, unbounded, peak, rows, adjustment), adjustment
            )
        target = chains.state.target
    peak = find_peak(surface, start, root)
    weak = peak.endless
    if not weak.size:
        scores, influence = _influence(target, surface, peak, rows, adjustment)
        spread = influence.root()
        inner = np.linalg.solve(peak.basis, spread.T).T
        weak = _led_by_defaults(scalars, peak, inner)
        if not weak.size:
            if not _nearly_normal(chains.state, scalars, peak, inner):
                return _sampled(chains, scalars, own, peak, scores, influence, adjustment)
            weighed = weigh(inner, peak.prior.gradient, peak.prior.curvature)
            gain = peak.basis @ weighed.gain @ np.linalg.inv(peak.basis)
            centre = peak.position + peak.basis @ weighed.centre
            weighed = Weighed(centre + _skew_of_scales(chains, scalars, spread), gain, peak.basis @ weighed.prior_root)
            return NormalLimit(peak.position, scores, influence, weighed, chains.positions)
    return _partly_determined(chains, scalars, peak, weak, start, rows, adjustment)


def _influence(
    target: Target, surface: Surface, peak: Peak, rows: MergedRows, adjustment: Adjustment
) -> tuple[np.ndarray, Influence]:
    """The rows' scores, and the design's influence. Replicates get their own estimates where those are not linear."""
    covariance = peak.basis @ np.linalg.solve(peak.likelihood.curvature, peak.basis.T)
    scores = rows.weighted(surface.scores(peak.position, covariance))
    if not rows.refit or (replicates := adjustment.variance.replicates(rows.weights)) is None:
        return scores, _of_design(scores, adjustment)
    information = rows.weighted(surface.information(peak.position, nearest_root(peak.basis)))
    first_steps, changes = (
        (replicates @ (own / rows.weights[:, None])) - own.sum(axis=0) for own in (scores, information)
    )

    def surface_under(replicate: int) -> Surface:
        weights = np.bincount(rows.merged, replicates[replicate], len(target.weights))
        return surface_of(replace(target, weights=weights))

    return scores, Influence(replicates.scaled(recomputed(surface_under, peak, first_steps, changes)))


def _of_design(scores: np.ndarray, adjustment: Adjustment) -> Influence:
    """A variance that adds to the design's, as for groups that span PSUs, offers the design's as `sampling`."""
    return Influence.of(scores, getattr(adjustment.variance, "sampling", adjustment.variance))


def _only(scalars: Sequence[Scalar], default: bool) -> Space:
    """With the default priors alone, or the stated ones; the others become flat."""
    return Space.of([s if s.default == default else replace(s, prior=Prior("flat", (), *s.bounds)) for s in scalars])


def _led_by_defaults(scalars: Sequence[Scalar], peak: Peak, root: np.ndarray) -> np.ndarray:
    """The directions in which a default prior, which is meant to say nothing, rivals the design's precision."""
    curvature = peak.prior.curvature
    if not all(scalar.default for scalar in scalars):
        curvature = _only(scalars, default=True).prior_derivatives(peak.position, peak.basis)[1]
    odds, axes = np.linalg.eigh(root @ np.nan_to_num(curvature) @ root.T)
    return root.T @ axes[:, odds > NOTABLE_PRIOR_SHARE / (1 - NOTABLE_PRIOR_SHARE)]


def _nearly_normal(state: AtMode, scalars: Sequence[Scalar], peak: Peak, root: np.ndarray) -> bool:
    """Whether the prior is a quadratic, about the estimate and as far as the pseudo-posterior's mode."""
    simple = all(scalar.default or scalar.prior.distribution in ("normal", "flat") for scalar in scalars)
    if simple and type(state.target.space) is Space:
        return True
    steps = [*(2 * root), *(-2 * root), np.linalg.solve(peak.basis, state.mode.position - peak.position)]
    value, gradient, curvature = peak.prior
    expected = [value + step @ gradient - step @ positive_part(curvature) @ step / 2 for step in steps]
    found = [state.surface.values(peak.position + peak.basis @ step)[1] for step in steps]
    return bool(np.abs(np.subtract(found, expected)).max() < _NOT_NORMAL) and not state.mode.rivalled


def _skew_of_scales(chains: Chains[AtMode], scalars: Sequence[Scalar], root: np.ndarray) -> np.ndarray:
    """A scale's maximum-likelihood estimate runs low, so its posterior's mean keeps its lead on the mode.

    A coefficient's does not: there, a mean at the estimate is to first order what Jeffreys's prior gives.
    """
    scales = [scalar.kind != "coefficient" and np.isfinite(scalar.lower) for scalar in scalars]
    mean, variance = chains.positions.mean(axis=(0, 1)), chains.positions.var(axis=(0, 1))
    lead = (mean - chains.state.mode.position) * np.minimum((root**2).sum(axis=0) / variance, 1)
    return lead * scales * chains.state.mode.found


def _sampled(
    chains: Chains[AtMode],
    scalars: Sequence[Scalar],
    space: Space,
    peak: Peak,
    scores: np.ndarray,
    influence: Influence,
    adjustment: Adjustment,
) -> NormalLimit:
    """`peak`, `scores` and `influence` are on the unconstrained scale of `space`."""
    own, inverse = chains.state.target.space, np.linalg.inv(peak.basis)
    estimate, moved = space.constrain(peak.position), space.moved(peak.position, peak.basis)
    root, shape = influence.root() @ inverse.T, chains.positions.shape
    again, weighed = sample_weighed(own, scalars, estimate, moved, root, shape, adjustment)
    warnings = [TWO_MODES] * again.state.mode.rivalled
    warnings += [warning("weighing-diverged")] * bool(again.divergences)
    # The estimate is given on the scale of the draws, which a bound may keep it from: there its tangent stands in.
    slope = own.moved(weighed.centre, np.eye(len(scalars)))
    onto = np.linalg.solve(slope, moved) @ inverse
    estimate = weighed.centre + np.linalg.solve(slope, estimate - own.constrain(weighed.centre))
    weighed = replace(weighed, gain=weighed.gain @ np.linalg.solve(moved, slope))
    return NormalLimit(estimate, scores @ onto.T, influence @ onto.T, weighed, again.positions, warnings=warnings)


def _partly_determined(
    chains: Chains[AtMode],
    scalars: Sequence[Scalar],
    peak: Peak,
    weak: np.ndarray,
    mode: np.ndarray,
    rows: MergedRows,
    adjustment: Adjustment,
) -> NormalLimit:
    """Keep the pseudo-posterior in the `weak` directions, and adjust what the data determine as usual.

    Scores in a direction that separates are near zero for lack of events and not for precision, so it may be widened
    but never narrowed. It runs into the default priors' tails, whose pull must not reach the other directions.
    """
    surface, count, size = chains.state.surface, weak.shape[1], len(mode)
    # The other axes are those that the posterior leaves independent of the weak ones.
    root = draws_root(chains.positions)
    axes = root @ np.linalg.qr(np.linalg.solve(root, peak.basis @ weak), mode="complete").Q
    loose, firm = axes[:, :count], axes[:, count:]
    offset = np.linalg.solve(axes, chains.positions.mean(axis=(0, 1)) - peak.position)
    estimate = peak.position + loose @ offset[:count]

    inner = np.linalg.solve(peak.basis, firm)
    of_firm = firm @ np.linalg.pinv(inner.T @ peak.likelihood.curvature @ inner, hermitian=True) @ firm.T
    information, prior = (positive_part(part.curvature) for part in surface.expand(mode, loose))
    whiten = matrix_function(information + prior, lambda spectrum: np.maximum(spectrum, 1e-12) ** -0.5)
    scores = surface.scores(peak.position, of_firm) + surface.scores(mode, loose @ whiten @ loose.T)
    influence = _of_design(scores := rows.weighted(scores), adjustment)
    design = np.linalg.solve(axes, influence.root().T).T
    from_prior, from_design = whiten @ prior @ whiten, design[:, :count].T @ design[:, :count]
    kept = matrix_root(from_prior + positive_part(np.eye(count) - from_prior - from_design))
    weighed = Weighed(np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)))
    if count < size:
        pull = _only(scalars, default=False).prior_derivatives(estimate, firm)[0]
        weighed = weigh(design[:, count:], pull, surface.expand(estimate, firm)[1].curvature)
    gain = np.eye(size) + firm @ (weighed.gain - np.eye(size - count)) @ np.linalg.inv(axes)[count:]
    weighed = Weighed(estimate + firm @ weighed.centre, gain, np.hstack([loose @ kept, firm @ weighed.prior_root]))
    return NormalLimit(estimate, scores, influence, weighed, chains.positions, loose)
