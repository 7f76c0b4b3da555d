"""Each row's influence on the posterior mean: the parameter's posterior covariance with the row's log density.

Taken plainly from draws, that covariance is noisy: the huge scores of overdispersed counts, say, leak by chance into
every parameter. Stein's identity, Cov(g, f) = -E[grad f] for the gradient g of the log posterior, gives a control
variate that removes the part of the noise that is linear in the draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from ...numerics.compilation import Array, PyTree, compiled
from ...numerics.threads import on_threads
from .hierarchical import EffectTerm, HierarchicalTarget

_BATCH = 50
_LEAST_DRAWS_EACH = 4  # for a direction's derivative, in a chain; with fewer, the control variate is left out


@dataclass(frozen=True)
class Influences:
    """The parameters are the global ones, unconstrained, and then the splines' shrunk coefficients."""

    draws: np.ndarray  # (chains, draws, parameters)
    effects: list[np.ndarray]  # for each term: (chains, draws, effects)
    by_run: list[np.ndarray]  # independent estimates, each (rows, parameters)


class _Run(NamedTuple):
    parameters: np.ndarray  # (draws, parameters)
    gradients: np.ndarray  # (draws, directions)
    effects: list[np.ndarray]
    # For the merged rows' log densities and then each block's: covariances with the parameters, and the Stein sums,
    # Cov(g, f) + E[grad f], whose expectation is zero.
    covariances: list[np.ndarray]
    controls: list[np.ndarray]


@compiled
def _evaluate(
    target: HierarchicalTarget, positions: Array, directions: Array
) -> tuple[list[Array], list[Array], tuple[Array, ...], Array]:
    """For each position: the log densities, their derivatives along its direction, the effects and the gradient."""

    def log_densities(position: Array) -> tuple[list[Array], tuple[Array, ...]]:
        at = target.expand(position)
        per_unit_weight = jax.grad(target.likelihood.at, argnums=2)(at.eta, at.values, target.weights)
        return [per_unit_weight, *at.densities], at.effects

    def one(pair: tuple[Array, Array]) -> PyTree:
        return *jax.jvp(log_densities, pair[:1], pair[1:], has_aux=True), jax.grad(target.log_density)(pair[0])

    return jax.lax.map(one, (positions, directions))


def influences(
    target: HierarchicalTarget,
    terms: Sequence[EffectTerm],
    positions: np.ndarray,
    merged_row: np.ndarray,
    weights: np.ndarray,
) -> Influences:
    runs = list(positions) if len(positions) > 1 else np.array_split(positions[0], 2)
    of_splines = [np.full(int(np.prod(b.shape)), t.kind == "spline") for b, t in zip(target.blocks, terms, strict=True)]
    axes = np.flatnonzero(np.concatenate([np.ones(target.space.size, dtype=bool), *of_splines]))
    done = on_threads(lambda c: _summarise(target, terms, runs[c], axes), len(runs))
    draws, gradients = (np.concatenate(parts) for parts in zip(*(run[:2] for run in done), strict=True))
    spread = gradients.std(axis=0)
    slopes = np.linalg.lstsq((gradients - gradients.mean(axis=0)) / spread, draws)[0] / spread[:, None]
    if len(runs[-1]) < _LEAST_DRAWS_EACH * len(axes):
        slopes[:] = 0
    by_run = [
        _by_row(
            [c - s @ slopes for c, s in zip(run.covariances, run.controls, strict=True)], terms, merged_row, weights
        )
        for run in done
    ]
    shape = (*positions.shape[:2], -1)
    effects = [np.concatenate([run.effects[t] for run in done]).reshape(shape) for t in range(len(terms))]
    return Influences(draws.reshape(shape), effects, by_run)


def _summarise(target: HierarchicalTarget, terms: Sequence[EffectTerm], run: np.ndarray, axes: np.ndarray) -> _Run:
    """One pass over a chain. Each draw takes the derivative along one of the `axes`, in turn."""
    turns = np.eye(len(axes))[np.arange(len(run)) % len(axes)]
    columns: list[np.ndarray] = []
    effects: list[list[np.ndarray]] = [[] for _ in terms]
    sums, products, derivatives = ([np.zeros(1)] * (len(terms) + 1) for _ in range(3))
    for start in range(0, len(run), _BATCH):
        batch, turn = run[start : start + _BATCH], turns[start : start + _BATCH]
        directions = np.zeros((_BATCH, run.shape[1]))
        directions[: len(batch), axes] = turn
        found = _evaluate(target, np.resize(batch, directions.shape), directions)
        logs, changes, placed, gradients = jax.tree.map(itemgetter(slice(len(batch))), found)
        for kept, term, values in zip(effects, terms, placed, strict=True):
            kept.append(values[:, :, : len(term.block.weights) if term.kind else 0].reshape(len(batch), -1))
        splines = [kept[-1] for kept, term in zip(effects, terms, strict=True) if term.kind == "spline"]
        columns.append(np.hstack([batch[:, : target.space.size], *splines, gradients[:, axes]]))
        for j, (log, change) in enumerate(zip(logs, changes, strict=True)):
            sums[j] = sums[j] + log.sum(axis=0)
            products[j] = products[j] + log.T @ (columns[-1] - columns[0][0])
            derivatives[j] = derivatives[j] + change.T @ turn
    whole, size = np.concatenate(columns), len(axes)
    drift = whole.mean(axis=0) - whole[0]
    moments = [
        (product - np.outer(total, drift)) / (len(run) - 1) for product, total in zip(products, sums, strict=True)
    ]
    controls = [m[:, size:] + d / np.maximum(turns.sum(axis=0), 1) for m, d in zip(moments, derivatives, strict=True)]
    return _Run(
        whole[:, :size], whole[:, size:], [*map(np.concatenate, effects)], [m[:, :size] for m in moments], controls
    )


def _by_row(
    covariances: list[np.ndarray], terms: Sequence[EffectTerm], merged_row: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Give each row its own log density's part and its share of its groups'.

    Weights are rescaled to a fixed sum, so raising one lowers all the others: hence each weighted mean comes off.
    """
    influence = covariances[0][merged_row] * weights[:, None]
    influence -= np.outer(weights / weights.sum(), influence.sum(axis=0))
    for term, of_groups in zip(terms, covariances[1:], strict=True):
        if term.block.group is not None:
            powers, group = term.block.weights, term.block.group[merged_row]
            own = of_groups[: len(powers)]
            own = own - np.outer(powers / powers.sum(), own.sum(axis=0))
            influence += own[group] * (weights / np.bincount(group, weights)[group])[:, None]
    return influence
