"""The normal limit of a posterior under the design: the centre and the covariance that its draws are given.

It is the prior times a normal likelihood, which is centred on the weighted estimate and has the design's covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...findings import Finding, method, warning
from ..estimates.arithmetic import NOTABLE_PRIOR_SHARE
from ..estimates.influence import Influence
from ..numerics.matrix_roots import matrix_function, matrix_root, nearest_root, positive_part, triangular_root
from ..priors.distributions import Prior
from ..priors.parameters import Scalar, Space, started_at
from ..problem import Adjustment, Chains
from ..sampling.densities import Target
from ..sampling.from_mode import AtMode
from ..sampling.mode import Expansion, Mode
from ..sampling.surface import Surface, surface_of
from ..sampling.verification import second_run_findings
from .adjusted_likelihood import identified, sample_adjusted
from .merged_rows import MergedRows
from .peak import Peak, find_peak
from .prior_checks import conflicts
from .prior_weight import Weighed, sample_weighed, weigh
from .projection import draws_root
from .recomputed import recomputed

_NOT_NORMAL = 0.05  # an error in a prior's log density, two standard errors out
_SKEWED = 0.3  # the same in the likelihood's, which moves a limit by about half as many standard errors
_NO_SPREAD = 1e-3  # of a simple random sample's: so precise an estimate is normal, and rounding would hide it
_ALIKE, _UNLIKE = 4.0, 16.0  # the largest design effect over the smallest
_RIDGE = 1e-4  # the rows' share of the posterior's precision along an axis
TWO_MODES = warning("two-modes")


@dataclass(frozen=True)
class NormalLimit:
    estimate: np.ndarray  # the weighted one; NaN where the data alone give none
    scores: np.ndarray  # (rows, parameters) each row's weighted pull on the estimate
    influence: Influence  # the design's, on the estimate
    weighed: Weighed
    draws: np.ndarray  # the draws whose shape the published ones take
    weak: np.ndarray | None = None  # (p, any) directions that the data do not determine
    warnings: list[Finding] = field(default_factory=list)
    sampled: Finding | None = None  # how, if the adjusted posterior was sampled by a run of its own

    @property
    def exact(self) -> bool:
        """Whether `draws` come from the adjusted posterior itself, with any ridge that it has."""
        return bool(np.isnan(self.estimate).all())


def papers_limit(
    chains: Chains[AtMode], scalars: Sequence[Scalar], rows: MergedRows, adjustment: Adjustment
) -> NormalLimit:
    """The adjustment as Williams and Savitsky published it.

    H includes the prior's curvature, H and J are taken at the posterior mean, and the roots are Cholesky's.
    """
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
    chains: Chains[AtMode], scalars: Sequence[Scalar], rows: MergedRows, adjustment: Adjustment, regular: bool = True
) -> NormalLimit:
    """Find the centre and the covariance that the adjusted draws should have, for a model without latent effects.

    A likelihood that is not `regular`, or that meets a stated prior, is taken to be normal only after a check.
    """
    state, mode = chains.state, chains.state.mode
    start, root = mode.position, mode.root
    if not mode.found:
        start, root = chains.positions.mean(axis=(0, 1)), draws_root(chains.positions)
    family = getattr(state.target.likelihood, "family", None)
    by_rows = rows.refit and not (family is not None and family.survival)
    checked = by_rows and bool(adjustment.variance.df) and not (regular and all(s.default for s in scalars))
    if checked and not regular and _on_a_ridge(state, start, root):
        return _by_adjusted_likelihood(chains, scalars, start, root, rows, adjustment)
    own, free = Space.of(scalars), [replace(scalar, prior=Prior("flat")) for scalar in scalars]
    beyond = _peak_beyond_bounds(state.target, scalars, free, start, root)
    target, surface, peak = beyond or (state.target, state.surface, find_peak(state.surface, start, root))
    space = target.space if beyond else own
    if (weak := peak.endless).size:
        if checked:
            return _by_adjusted_likelihood(chains, scalars, start, root, rows, adjustment)
        return _partly_determined(chains, scalars, peak, weak, start, rows, adjustment)
    scores, influence = _influence(target, surface, peak, rows, adjustment)
    spread = influence.root()
    inner = np.linalg.solve(peak.basis, spread.T).T
    df = adjustment.variance.df or np.inf
    doubts = conflicts(scalars, space.constrain(peak.position), space.moved(peak.position, spread.T), df)
    weighed = weigh(inner, peak.prior.gradient, peak.prior.curvature)
    # Far from the peak, the adjusted likelihood is known only where one power serves all directions.
    effects = np.linalg.eigvalsh(inner @ peak.likelihood.curvature @ inner.T)
    limit = _ALIKE if regular or doubts else _UNLIKE
    if checked and (not regular or effects.max() <= limit * effects.min()):
        inside = peak.position + peak.basis @ weighed.centre
        if space is not own:
            values = np.clip(space.constrain(inside), *np.array([scalar.bounds for scalar in scalars]).T)
            inside = space.start(started_at(free, values), peak.basis)[0]
        if _skewed(surface, space, peak, inside, np.hstack([weighed.gain @ inner.T, weighed.prior_root]), inner):
            if effects.max() <= limit * effects.min():
                at_peak = AtMode(target, surface, Mode(peak.position, peak.basis, True)) if regular else None
                found = _by_adjusted_likelihood(chains, scalars, start, root, rows, adjustment, at_peak)
                return replace(found, warnings=[*found.warnings, *doubts])
            doubts.append(warning("taken-as-normal"))
    if space is own and (weak := _led_by_defaults(scalars, peak, inner)).size:
        return _partly_determined(chains, scalars, peak, weak, start, rows, adjustment)
    if space is not own or not _nearly_normal(state, scalars, peak, inner):
        found = _by_normal_likelihood(chains, scalars, space, peak, scores, influence, adjustment)
        return replace(found, warnings=[*found.warnings, *doubts])
    gain = peak.basis @ weighed.gain @ np.linalg.inv(peak.basis)
    centre = peak.position + peak.basis @ weighed.centre
    weighed = Weighed(centre + _skew_of_scales(chains, scalars, spread), gain, peak.basis @ weighed.prior_root)
    return NormalLimit(peak.position, scores, influence, weighed, chains.positions, warnings=doubts)


def _on_a_ridge(state: AtMode, position: np.ndarray, root: np.ndarray) -> bool:
    """Whether no row's density changes along some axis of the posterior.

    The curvature cannot tell: just beside a bent ridge it is not zero, and would pass for a peak that has no error.
    """
    scores = state.surface.scores(position, root)
    return bool(np.linalg.eigvalsh(scores * np.abs(np.asarray(state.target.weights)) @ scores.T)[0] < _RIDGE)


def _peak_beyond_bounds(
    target: Target, scalars: Sequence[Scalar], free: Sequence[Scalar], start: np.ndarray, root: np.ndarray
) -> tuple[Target, Surface, Peak] | None:
    """Look for the likelihood's peak without the priors' bounds, since it may lie beyond them.

    Return None if no prior sets a bound, or if there is no peak.
    """
    if all(scalar.bounds == unbounded.bounds for scalar, unbounded in zip(scalars, free, strict=True)):
        return None
    own, space = Space.of(scalars), Space.of(free)
    there = started_at(free, own.constrain(start))
    surface = surface_of(target := replace(target, space=space))
    peak = find_peak(surface, *space.start(there, own.moved(start, root)))
    return None if peak.endless.size else (target, surface, peak)


def _skewed(
    surface: Surface, space: Space, peak: Peak, centre: np.ndarray, root: np.ndarray, design: np.ndarray
) -> bool:
    """Whether the likelihood leaves its quadratic, two standard deviations out along any axis of the posterior.

    The posterior's covariance `root` and the `design`'s are in the peak's basis. An error in the likelihood counts
    as the adjustment would scale it: by one over the design effect along its axis.
    """
    _, gradient, curvature = peak.likelihood
    axes, sizes, _ = np.linalg.svd(root, full_matrices=False)
    axes = axes[:, sizes > _NO_SPREAD] * sizes[sizes > _NO_SPREAD]
    steps = np.vstack([np.zeros(len(centre)), 2 * axes.T, -2 * axes.T])
    away = steps + np.linalg.solve(peak.basis, centre - peak.position)
    points = centre + steps @ peak.basis.T
    if surface.batched:
        found = surface.log_densities(points) - space.log_prior(points)
    else:
        found = np.array([surface.values(point)[0] for point in points])
    errors = found - away @ gradient + np.sum(away @ curvature * away, axis=1) / 2
    pulls = steps[1:] @ curvature
    effects = np.sum((pulls @ design.T) ** 2, axis=1) / np.sum(pulls * steps[1:], axis=1)
    return not (np.abs(errors[1:] - errors[0]) <= _SKEWED * effects).all()


def _by_adjusted_likelihood(
    chains: Chains[AtMode],
    scalars: Sequence[Scalar],
    start: np.ndarray,
    root: np.ndarray,
    rows: MergedRows,
    adjustment: Adjustment,
    at_peak: AtMode | None = None,
) -> NormalLimit:
    """Sample the adjusted posterior itself, and keep its draws as they are.

    They are ordered along the design's main direction.

    The design effects are taken `at_peak`, where a regular likelihood has one, and else near the posterior's mode.
    """
    state = at_peak or replace(chains.state, mode=Mode(start, root, True))
    found = identified(state, rows, adjustment, every=at_peak is not None)
    again, gain = sample_adjusted(chains, scalars, found, adjustment)
    scores, size = found.scores @ gain.T, len(scalars)
    influence, root = _of_design(scores, adjustment), draws_root(again.positions)
    design = np.linalg.solve(root, influence.root().T)
    intact = root @ np.linalg.eigh(design @ design.T)[1][:, ::-1]
    prior_root = root @ matrix_root(np.eye(size) - design @ design.T)
    warnings = [] if again is chains else second_run_findings(again, [scalar.name for scalar in scalars])
    if found.effects.max() > _UNLIKE * found.effects.min():
        warnings = [*warnings, warning("unlike-design-effects", low=found.effects.min(), high=found.effects.max())]
    how = method(
        "adjusted-likelihood", effects=[found.effects.min(), found.effects.max()], directions=len(found.effects)
    )
    weighed = Weighed(again.positions.mean(axis=(0, 1)), np.eye(size), prior_root)
    return NormalLimit(np.full(size, np.nan), scores, influence, weighed, again.positions, intact, warnings, how)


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
    """The design's own influence.

    A variance that adds to it, as for groups that span PSUs, keeps the design as `sampling`.
    """
    return Influence.of(scores, getattr(adjustment.variance, "sampling", adjustment.variance))


def _space_of_priors(scalars: Sequence[Scalar], default: bool) -> Space:
    """The space with only the default priors, or only the stated ones. The other priors become flat."""
    return Space.of([s if s.default == default else s.with_flat_prior() for s in scalars])


def _led_by_defaults(scalars: Sequence[Scalar], peak: Peak, root: np.ndarray) -> np.ndarray:
    """The directions in which a default prior, which is meant to say nothing, rivals the design's precision."""
    curvature = peak.prior.curvature
    if not all(scalar.default for scalar in scalars):
        curvature = _space_of_priors(scalars, default=True).prior_derivatives(peak.position, peak.basis)[1]
    odds, axes = np.linalg.eigh(root @ np.nan_to_num(curvature) @ root.T)
    return root.T @ axes[:, odds > NOTABLE_PRIOR_SHARE / (1 - NOTABLE_PRIOR_SHARE)]


def _nearly_normal(state: AtMode, scalars: Sequence[Scalar], peak: Peak, root: np.ndarray) -> bool:
    """Whether the log prior is nearly a quadratic, around the estimate and as far as the pseudo-posterior's mode."""
    simple = all(scalar.default or scalar.prior.distribution in ("normal", "flat") for scalar in scalars)
    if simple and type(state.target.space) is Space:
        return True
    steps = [*(2 * root), *(-2 * root), np.linalg.solve(peak.basis, state.mode.position - peak.position)]
    value, gradient, curvature = peak.prior
    expected = [value + step @ gradient - step @ positive_part(curvature) @ step / 2 for step in steps]
    found = [state.surface.values(peak.position + peak.basis @ step)[1] for step in steps]
    return bool(np.abs(np.subtract(found, expected)).max() < _NOT_NORMAL) and not state.mode.rivalled


def _skew_of_scales(chains: Chains[AtMode], scalars: Sequence[Scalar], root: np.ndarray) -> np.ndarray:
    """How far to move each scale parameter above its weighted estimate.

    A scale's maximum-likelihood estimate runs low, so the posterior's mean is kept above its mode. A coefficient is not
    moved, since a mean at the estimate is, to first order, what Jeffreys's prior gives.
    """
    scales = [scalar.kind != "coefficient" and np.isfinite(scalar.lower) for scalar in scalars]
    mean, variance = chains.positions.mean(axis=(0, 1)), chains.positions.var(axis=(0, 1))
    lead = (mean - chains.state.mode.position) * np.minimum((root**2).sum(axis=0) / variance, 1)
    return lead * scales if chains.state.mode.found else np.zeros(len(scalars))


def _by_normal_likelihood(
    chains: Chains[AtMode],
    scalars: Sequence[Scalar],
    space: Space,
    peak: Peak,
    scores: np.ndarray,
    influence: Influence,
    adjustment: Adjustment,
) -> NormalLimit:
    """Sample the prior times a normal likelihood, where no formula gives that product.

    `peak`, `scores` and `influence` are on the unconstrained scale of `space`.
    """
    own, inverse = chains.state.target.space, np.linalg.inv(peak.basis)
    estimate, moved = space.constrain(peak.position), space.moved(peak.position, peak.basis)
    again, weighed = sample_weighed(own, scalars, estimate, moved, influence.root() @ inverse.T, adjustment)
    warnings = [TWO_MODES] if again.state.mode.rivalled else []
    warnings += second_run_findings(again, [scalar.name for scalar in scalars])
    # The estimate is given on the scale of the draws, which a bound may keep it from: there its tangent stands in.
    slope = own.moved(weighed.centre, np.eye(len(scalars)))
    onto = np.linalg.solve(slope, moved) @ inverse
    estimate = weighed.centre + np.linalg.solve(slope, estimate - own.constrain(weighed.centre))
    weighed = replace(weighed, gain=weighed.gain @ np.linalg.solve(moved, slope))
    return NormalLimit(
        estimate,
        scores @ onto.T,
        influence @ onto.T,
        weighed,
        again.positions,
        None,
        warnings,
        method("normal-likelihood"),
    )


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
        pull = _space_of_priors(scalars, default=False).prior_derivatives(estimate, firm)[0]
        weighed = weigh(design[:, count:], pull, surface.expand(estimate, firm)[1].curvature)
    gain = np.eye(size) + firm @ (weighed.gain - np.eye(size - count)) @ np.linalg.inv(axes)[count:]
    weighed = Weighed(estimate + firm @ weighed.centre, gain, np.hstack([loose @ kept, firm @ weighed.prior_root]))
    return NormalLimit(estimate, scores, influence, weighed, chains.positions, loose)
