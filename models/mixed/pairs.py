"""The pairwise likelihood (Rao, Verret and Hidiroglou 2013): each pair of rows in a group is a group of its own.

A pair's weight stays outside its integral and no weight is scaled within a group, so selection of rows on their
outcome biases nothing, however small the groups.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .nesting import Nesting

_FEWEST_STEPS, _MOST_STEPS = 2, 10


class Pairs(NamedTuple):
    """An entry for each member of each pair. A row that is alone in its top group stands as a pair of one."""

    rows: np.ndarray
    weights: np.ndarray  # its part of the pair's weight
    codes: list[np.ndarray]  # for each level


def pairs(nesting: Nesting, known: Sequence[bool], sampled: Sequence[bool], budget: int) -> Pairs:
    """Pair the rows of each group.

    Large groups give only some of their pairs, about `budget` in all. The levels that are `known` have weights of their
    own.
    """
    weights, levels = nesting.weights, nesting.levels
    steps = int(np.clip(budget // (len(weights) * len(levels)), _FEWEST_STEPS, _MOST_STEPS))
    firsts, seconds, parts = [], [], []
    for number, level in enumerate(levels):
        first, second = _neighbours(level.codes, steps)
        if number + 1 < len(levels):  # a pair belongs to the lowest group that holds both
            apart = levels[number + 1].codes[first] != levels[number + 1].codes[second]
            first, second = first[apart], second[apart]
        if not len(first):
            continue
        group, counts = level.codes[first], np.bincount(level.codes)
        if known[number] and sampled[number]:
            of_group = level.weights[group]
        else:  # The mean of the other rows' weights does not depend on this pair's outcomes.
            both, rest = weights[first] + weights[second], counts[group] - 2
            others = np.maximum(np.bincount(level.codes, weights)[group] - both, 1e-9 * both) / np.maximum(rest, 1)
            of_group = np.where(rest > 0, others, both / 2) ** (1 if sampled[number] else 2)
        part = weights[first] * weights[second] / of_group / np.minimum(counts[group] - 1, 2 * steps)
        firsts.append(first)
        seconds.append(second)
        parts.append(part / part.sum() * min(len(part), len(np.union1d(first, second))))
    first, second, part = (np.concatenate([np.empty(0, dtype=int), *each]) for each in (firsts, seconds, parts))
    alone = np.setdiff1d(np.arange(len(weights)), np.concatenate([first, second]))
    pair = np.concatenate([np.tile(np.arange(len(first)), 2), len(first) + np.arange(len(alone))])
    rows = np.concatenate([first, second, alone])
    codes = [np.unique(pair * len(level.sizes) + level.codes[rows], return_inverse=True)[1] for level in levels]
    return Pairs(rows, np.concatenate([part / 2, part / 2, weights[alone] / weights.mean()]), codes)


def _neighbours(groups: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Seat each group's rows in a ring at random, and pair each with the next `steps`. No pair comes twice."""
    order = np.lexsort((np.random.default_rng(0).random(len(groups)), groups))
    counts = np.bincount(groups)
    size, start = counts[groups[order]], (np.cumsum(counts) - counts)[groups[order]]
    seat, step = np.arange(len(order)) - start, np.arange(1, steps + 1)[:, None]
    kept = (2 * step < size) | ((2 * step == size) & (seat < step))
    return np.broadcast_to(order, kept.shape)[kept], order[start + (seat + step) % size][kept]
