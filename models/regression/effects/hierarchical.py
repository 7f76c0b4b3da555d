"""Effects that a prior shrinks (group effects, spline coefficients), and the target that holds them.

A centred parameterisation diverges when groups are small, and a non-centred one when they are large. Here each
group's effect is standardised by a normal approximation to its own conditional posterior, given the global
parameters. That is an exact change of variables, which is centred for large groups, non-centred for small ones,
and leaves the effects nearly independent of the coefficients.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...numerics.batched_algebra import added, solve_lower, solve_upper, times, transpose_times, whitened_precision
from ...numerics.compilation import A, Array, Number, namespace, pytree, static
from ...numerics.padding import pad, padded_size
from ...priors.covariance import covariance_root
from ...priors.parameters import Scalar, Space
from ..predictors.likelihoods import RegressionLikelihood


@pytree
class Expansion:
    """The log-likelihood as a quadratic in one block's effects, about a reference point. G groups, q effects each."""

    information: Array  # (q, q, G)
    pull: Array  # (q, G) the information times the effects that the likelihood alone would choose
    coupling: Array  # (values, q, G) how the pull changes with the global values


@pytree
class Block:
    """Independent groups of q effects with one covariance matrix."""

    z: np.ndarray  # (q, rows); for a spline (G, rows), as each of its coefficients is a group that reaches every row
    group: np.ndarray | None  # (rows,); None for a spline
    weights: np.ndarray  # (G,) the powers of the groups' densities; they sum to G
    expansion: Expansion | None
    predictors: tuple[int, ...] = static()  # the linear predictor that each of the q effects enters
    scales: tuple[int, int] = static()  # where its covariance parameters lie among the values

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.predictors), len(self.weights)

    def spread(self, effects: A, count: int) -> A:
        """What effects, (q, G), add to the `count` linear predictors, (count, rows)."""
        xp = namespace(effects)
        if self.group is None:
            parts = [effects[0] @ self.z]
        else:
            parts = [self.z[j] * effects[j][self.group] for j in range(len(self.predictors))]
        zero = xp.zeros(self.z.shape[1])
        return xp.stack(
            [sum((p for p, at in zip(parts, self.predictors, strict=True) if at == d), zero) for d in range(count)]
        )

    def gather(self, rows: Array) -> Array:
        """The transpose of `spread`."""
        xp = namespace(rows)
        if self.group is None:
            return (self.z @ rows[self.predictors[0]])[None]
        return xp.stack([self.by_group(self.z[j] * rows[at]) for j, at in enumerate(self.predictors)])

    def by_group(self, rows: Array) -> Array:
        assert self.group is not None
        if isinstance(rows, np.ndarray):
            return np.bincount(self.group, rows, len(self.weights))
        return jax.ops.segment_sum(rows, self.group, len(self.weights))

    def information(self, curvature: np.ndarray) -> np.ndarray:
        """The information in each group's effects, (q, q, G).

        `curvature` is the rows' curvature in the linear predictors, (predictors, predictors, rows).
        """
        at = self.predictors
        if self.group is None:
            return (self.z**2 @ curvature[at[0], at[0]])[None, None]
        size = range(len(at))
        return np.array([[self.by_group(self.z[j] * self.z[k] * curvature[at[j], at[k]]) for k in size] for j in size])

    def place(self, values: Array, pull: Array, white: Array) -> tuple[Array, Array, Array]:
        """Turn standardised effects into effects. Also give each group's weighted log density, and the log Jacobian.

        The covariance's determinant enters the densities with the power sum(weights) and the Jacobian with the
        power G. These are equal, so it is left out of both.
        """
        assert self.expansion is not None
        root = covariance_root(values[self.scales[0] : self.scales[1]], len(self.predictors))
        precision = whitened_precision(root, self.expansion.information, self.weights)
        centre = solve_lower(precision, transpose_times(root, pull))
        standard = solve_upper(precision, [mean + noise for mean, noise in zip(centre, white, strict=True)])
        densities = -0.5 * self.weights * sum(part**2 for part in standard)
        jacobian = -added(jnp.sum(jnp.log(row[-1])) for row in precision)
        return jnp.stack(times(root, standard)), densities, jacobian


@dataclass(frozen=True)
class EffectTerm:
    """A block before padding, with its names."""

    block: Block
    scalars: list[Scalar]
    kind: str | None  # as published: "group-effect" or "spline"; None for effects that are not published
    names: list[str]  # of the effects, in the order of (q, G) flattened
    source: int  # its position among the predictor's splines or group terms

    def padded(self, rows: int) -> Block:
        """Pad the block's rows and groups.

        The added groups have no rows and weight 1, which makes their effects independent standard normals.
        """
        block = self.block
        if block.group is None:
            return replace(block, z=pad(block.z, rows))
        count = len(block.weights)
        step = max(8, 1 << max(count.bit_length() - 3, 0))
        groups = min(-(-count // step) * step, max(padded_size(count), count))
        weights = np.concatenate([block.weights, np.ones(groups - count)])
        return replace(block, z=pad(block.z, rows), group=pad(block.group, rows), weights=weights)


class Expanded(NamedTuple):
    values: Array
    effects: tuple[Array, ...]  # for each block, (q, G)
    densities: tuple[Array, ...]  # for each block, (G,)
    eta: Array
    log_jacobian: Number


@pytree
class HierarchicalTarget:
    """The density of a model with shrunk effects.

    A position is the global parameters, unconstrained, and then each block's standardised effects.
    """

    space: Space
    likelihood: RegressionLikelihood
    weights: Array
    blocks: tuple[Block, ...]
    reference: Array  # the values about which the likelihood was expanded
    reference_parts: tuple[Array, ...]  # there, what each block but the last adds to the linear predictors
    curvature: Array | None  # there, the rows' curvature; needed only to carry one block's shift to the next

    def expand(self, position: Array) -> Expanded:
        used = self.space.size
        values = self.space.constrain(position[:used])
        eta = self.likelihood.fixed_part(values)
        effects, densities, log_jacobian, shift = [], [], 0.0, None
        for number, block in enumerate(self.blocks):
            assert block.expansion is not None
            pull = block.expansion.pull + jnp.tensordot(values - self.reference, block.expansion.coupling, 1)
            if shift is not None and self.curvature is not None:
                pull -= block.gather(jnp.sum(self.curvature * shift[None], axis=1))
            white = position[used : used + pull.size].reshape(block.shape)
            placed, density, jacobian = block.place(values, pull, white)
            part = block.spread(placed, len(eta))
            if number < len(self.reference_parts):
                shift = part - self.reference_parts[number] + (0.0 if shift is None else shift)
            effects.append(placed)
            densities.append(density)
            eta, log_jacobian, used = eta + part, log_jacobian + jacobian, used + pull.size
        return Expanded(values, tuple(effects), tuple(densities), eta, log_jacobian)

    def log_density(self, position: Array) -> Array:
        at = self.expand(position)
        groups = sum(jnp.sum(density) for density in at.densities)
        prior = self.space.log_prior(position[: self.space.size])
        return self.likelihood.at(at.eta, at.values, self.weights) + groups + at.log_jacobian + prior
