"""The adjustment for models with shrunk effects, by the infinitesimal jackknife.

A row's influence on a parameter is the posterior covariance of the parameter with the row's weighted log density,
its share of its groups' densities included. The design variance of the influences' total is the parameter's.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ....findings import warning
from ...adjustment.fitted import Fitted, priors_are_felt
from ...adjustment.projection import design_warnings, draws_root, project
from ...estimates.influence import Influence
from ...numerics.compilation import Array, compiled
from ...numerics.grouped import within
from ...numerics.matrix_roots import matrix_function, matrix_root, positive_part
from ...priors.parameters import Scalar, Space
from ...problem import Adjustment, Chains, DesignVariance
from .hierarchical import EffectTerm, HierarchicalTarget
from .row_influence import influences

NOISY = 0.1


@compiled
def _prior_curvature(space: Space, position: Array) -> Array:
    return -jax.hessian(space.log_prior)(jnp.asarray(position))


def jackknife(
    chains: Chains[HierarchicalTarget],
    scalars: Sequence[Scalar],
    terms: Sequence[EffectTerm],
    merged_row: np.ndarray,
    weights: np.ndarray,
    adjustment: Adjustment,
) -> Fitted:
    target = chains.state
    found = influences(target, terms, chains.positions, merged_row, weights)
    draws, effects = found.draws, found.effects

    # Covariances are in the coordinates in which the draws have unit covariance.
    root = draws_root(draws)
    estimates = [np.linalg.solve(root, influence.T).T for influence in found.by_run]
    variance = adjustment.variance
    deviations = [variance.deviations(influence) for influence in estimates]
    design = positive_part(_cross_multiplied(deviations))
    groupings = [term.block.group[merged_row] for term in terms if term.block.group is not None]
    between = _between_groups(groupings, estimates, variance)

    size = len(scalars)
    precision = np.zeros((len(root), len(root)))
    precision[:size, :size] = _prior_curvature(target.space, draws[..., :size].mean(axis=(0, 1)))
    penalties = [
        np.full(e.shape[-1], 1 / np.mean(e**2)) for e, t in zip(effects, terms, strict=True) if t.kind == "spline"
    ]
    precision[size:, size:] = np.diag(np.concatenate([[], *penalties]))
    prior = matrix_function(root.T @ precision @ root, lambda spectrum: np.clip(spectrum, 0, 1))
    # Some parameters are never made narrower than their posterior: a scale, whose spread near zero is set by its
    # bound; one whose jackknife is noisy; and all when groups span PSUs or there is a spline, as the jackknife runs
    # low over a few groups, and at a curve's sparse ends.
    spread = (root**2).sum(axis=1)
    noisy = _relative_error([each @ root.T for each in deviations], spread) > NOISY
    floored = np.array([s.kind == "group-scale" for s in scalars] + [False] * (len(root) - size))
    floored |= noisy | (bool(between) or len(root) > size)
    model_root = root @ matrix_root(prior + sum(between))
    influence = np.mean(found.by_run, axis=0)
    positions = project(
        draws,
        root @ matrix_root(design),
        model_root,
        adjustment,
        floored=floored,
        influence=Influence(variance.shared(influence)),
    )

    space = Space.of(scalars)
    values = positions.map(lambda p: np.concatenate([space.constrain(p[..., :size]), p[..., size:]], axis=-1))
    checked = [j for j, scalar in enumerate(scalars) if scalar.kind not in ("group-scale", "spline")]
    warnings = design_warnings([scalars[j].name for j in checked], influence[:, checked], variance) if checked else []
    if names := [s.name for s, bad in zip(scalars, noisy, strict=False) if bad and s.kind != "spline"]:
        warnings.append(warning("noisy-jackknife", names, limit=NOISY))
    share = ((root @ prior) * root).sum(axis=1) / spread
    return Fitted(positions, values, share, priors_are_felt(scalars, share), warnings, influence, effects=effects)


def _relative_error(deviations: list[np.ndarray], least: np.ndarray) -> np.ndarray:
    """The Monte Carlo error of each standard error, roughly, from how the chains' own estimates differ."""
    mean, runs = np.mean(deviations, axis=0), len(deviations)
    noise = np.sum((np.array(deviations) - mean) ** 2, axis=0) / (runs * (runs - 1))
    signal = np.maximum((mean**2 - noise).sum(axis=0), least)
    return np.sqrt((mean**2 * noise).sum(axis=0)) / signal


def _cross_multiplied(parts: list[np.ndarray]) -> np.ndarray:
    """D'D from different chains' estimates of D, so that their Monte Carlo noise adds nothing on average."""
    total = np.sum(parts, axis=0)
    return (total.T @ total - sum(part.T @ part for part in parts)) / (len(parts) * (len(parts) - 1))


def _between_groups(
    groupings: list[np.ndarray], estimates: list[np.ndarray], variance: DesignVariance
) -> list[np.ndarray]:
    """What each grouping that spans PSUs adds to the variance.

    The design variance takes PSUs as independent, but rows in different PSUs share their group's effect. As in
    two-way clustering, the pairs of rows that share a group and are not yet counted are added.
    """

    parts: list[np.ndarray] = []
    counted = [variance.unit]
    for groups in sorted(groupings, key=np.max):
        if any(within(groups, outer) for outer in counted):
            continue
        counted.append(groups)
        count = int(groups.max()) + 1
        by_group = [np.stack([np.bincount(groups, column) for column in each.T], axis=1) for each in estimates]
        whole = _cross_multiplied(by_group) * count / (count - 1)
        known = _cross_multiplied([variance.within_groups(each, groups) for each in estimates])
        parts.append(positive_part(whole - known))
    return parts
