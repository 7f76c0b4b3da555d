"""Sample a model with shrunk effects: find the point about which to standardise them, then run NUTS."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from scipy.linalg import block_diag

from ....study import Sampler
from ...numerics.compilation import Array, compiled, on_device
from ...priors.covariance import covariance_root
from ...priors.parameters import Scalar
from ...problem import Chains
from ...sampling.densities import Target, density_derivatives
from ...sampling.mode import find_mode
from ...sampling.nuts import Whitening, sample_nuts
from ..predictors.likelihoods import RegressionLikelihood
from .hierarchical import Block, Expansion, HierarchicalTarget

_ROUNDS = 6
_SWEEPS = 30
_MOST_DENSE = 120  # effects that join the global parameters in the dense part of the whitening


def sample_hierarchical(
    fixed: Target, blocks: Sequence[Block], scalars: Sequence[Scalar], root: np.ndarray, settings: Sampler
) -> Chains[HierarchicalTarget]:
    """Sample a model with shrunk effects.

    `fixed` is the target without the effects, and `root` is a rough covariance root of its values.

    The effects' conditional modes and the globals' mode take turns. With standardised effects at zero, the density
    is close to the Laplace approximation of the globals' marginal, whose mode exists where the joint mode does not.
    """
    position, root = fixed.space.start(scalars, root)
    likelihood = fixed.likelihood
    assert isinstance(likelihood, RegressionLikelihood)
    expander = _Expander(fixed, likelihood, blocks)
    sizes = [int(np.prod(block.shape)) for block in blocks]
    latent = np.zeros(sum(sizes))
    target = None
    for _ in range(_ROUNDS):
        target = on_device(expander.about(fixed.space.constrain(position)))
        directions = np.vstack([root, np.zeros((len(latent), len(root)))])
        mode = find_mode(partial(density_derivatives, target), np.concatenate([position, latent]), directions, 8)
        moved = np.linalg.lstsq(mode.root[: len(root)], mode.position[: len(root)] - position, rcond=1e-14)[0]
        position, root = mode.position[: len(root)], mode.root[: len(root)]
        if mode.found and np.linalg.norm(moved) < 0.3:
            break
    assert target is not None
    dense = int(max((total for total in np.cumsum(sizes) if total <= _MOST_DENSE), default=0))
    centre = np.concatenate([position, latent])
    whitening = Whitening(centre, np.asarray(block_diag(root, np.eye(dense))), np.ones(len(latent) - dense))
    return sample_nuts(target, whitening, settings, trusted=False, accept=0.85).carrying(target)


@compiled
def _slopes(fixed: Target, values: Array, added: Array, along_values: Array, along_eta: Array) -> tuple[Array, Array]:
    """The log-likelihood's slope in the linear predictors, with `added` to them, and its change along a direction."""
    likelihood = fixed.likelihood
    assert isinstance(likelihood, RegressionLikelihood)

    def slope(at: Array, extra: Array) -> Array:
        return jax.grad(likelihood.at)(likelihood.fixed_part(at) + extra, at, fixed.weights)

    return jax.jvp(slope, (values, added), (along_values, along_eta))


class _Expander:
    """Keeps the effects' conditional modes, and expands the likelihood about them."""

    def __init__(self, fixed: Target, likelihood: RegressionLikelihood, blocks: Sequence[Block]) -> None:
        self.fixed, self.likelihood, self.blocks = fixed, likelihood, blocks
        self.on_jax = on_device(fixed)
        self.effects = [np.zeros(block.shape) for block in blocks]

    def about(self, values: np.ndarray) -> HierarchicalTarget:
        self._climb(values)
        parts = self._parts()
        added = np.sum(parts, axis=0)
        slope, curvature = self._derivatives(values, added)
        changes = [_slopes(self.on_jax, values, added, unit, 0 * added)[1] for unit in np.eye(len(values))]
        blocks = []
        for number, (block, effects) in enumerate(zip(self.blocks, self.effects, strict=True)):
            left = self._left_by_later(number, values, curvature)
            information = block.information(curvature * left)
            pull = np.einsum("jkg,kg->jg", information, effects) + block.gather(slope)
            coupling = np.stack([block.gather(change * left) for change in changes])
            blocks.append(replace(block, expansion=Expansion(information, pull, coupling)))
        shared = curvature if len(blocks) > 1 else None
        fixed = self.fixed
        return HierarchicalTarget(
            fixed.space, self.likelihood, fixed.weights, tuple(blocks), values, tuple(parts[:-1]), shared
        )

    def _parts(self) -> list[np.ndarray]:
        count = self.likelihood.predictors
        return [block.spread(effects, count) for block, effects in zip(self.blocks, self.effects, strict=True)]

    def _derivatives(self, values: np.ndarray, added: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows' slope, (predictors, rows), and curvature, (predictors, predictors, rows)."""
        units = np.eye(len(added))[:, :, None] * np.ones(added.shape[1])
        results = [_slopes(self.on_jax, values, added, 0 * values, unit) for unit in units]
        slope, curvature = results[0][0], -np.stack([change for _, change in results])
        own = self.likelihood.family.row_curvature(self.likelihood.y, self.fixed.weights, slope)
        curvature = curvature if own is None else own[None, None]
        return slope, np.maximum(curvature, 0) if len(added) == 1 else curvature  # outliers of a t bend the other way

    def _climb(self, values: np.ndarray) -> None:
        """Newton steps on one block at a time, none of which moves a log or logit by more than 1."""
        count = self.likelihood.predictors
        for _ in range(_SWEEPS):
            largest = 0.0
            for block, effects in zip(self.blocks, self.effects, strict=True):
                slope, curvature = self._derivatives(values, np.sum(self._parts(), axis=0))
                prior = _prior_precision(block, values)
                gradient = block.gather(slope) - np.einsum("jkg,kg->jg", prior, effects)
                precision = np.moveaxis(block.information(curvature) + prior, -1, 0)
                step = np.linalg.solve(precision, gradient.T[..., None])[..., 0].T
                largest = max(largest, float((step * gradient).sum(axis=0).max()))
                if not self.likelihood.family.normal and self.likelihood.family.link != "identity":
                    moves = np.abs(block.spread(step, count)).max(axis=0)
                    reach = np.full(step.shape[1], max(moves.max(), 1.0) if block.group is None else 1.0)
                    if block.group is not None:
                        np.maximum.at(reach, block.group, moves)
                    step /= reach
                effects += np.nan_to_num(step)
            if largest < 1e-3:
                return

    def _left_by_later(self, number: int, values: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """The share of each row's information that still bears on a block, once later blocks have taken theirs.

        Counties in a region absorb much of what their rows say about the region; crossed groups absorb little.
        """
        block, left = self.blocks[number], np.ones(curvature.shape[-1])
        for later in self.blocks[number + 1 :]:
            if block.group is None or later.group is None:
                continue
            rows = later.z[0] ** 2 * curvature[later.predictors[0], later.predictors[0]]
            _, cell = np.unique(block.group * len(later.weights) + later.group, return_inverse=True)
            alone = later.weights / values[later.scales[0]] ** 2
            left *= 1 - np.bincount(cell, rows)[cell] / (later.by_group(rows) + alone)[later.group]
        return left


def _prior_precision(block: Block, values: np.ndarray) -> np.ndarray:
    """The precision of each group's weighted prior, (q, q, G)."""
    size = len(block.predictors)
    rows = covariance_root(values[block.scales[0] : block.scales[1]], size)
    inverse = np.linalg.inv([[*row, *[0.0] * (size - len(row))] for row in rows])
    return (inverse.T @ inverse)[:, :, None] * block.weights
