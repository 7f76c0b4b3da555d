"""Rows of nested groups, laid out so that summing over a group is mostly a sum down the columns of a matrix."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..numerics.compilation import Array, pytree
from ..numerics.grouped import parents, total
from ..numerics.padding import pad, padded_size

_DEPTHS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32)
_COLUMN_COST = 3  # scattering a column's sum costs about as much as this many rows


class Weights(NamedTuple):
    """The weight of each member given its group. The top level's weights are unconditional."""

    levels: list[Array]  # (groups,) for each
    rows: Array  # (depth, columns)


@pytree
class Nests:
    """Groups within groups."""

    parents: tuple[np.ndarray, ...]  # for each level but the top, (its groups,)
    sizes: tuple[np.ndarray, ...]  # for each level, (groups,): what its members' weights are scaled to sum to

    def up(self, level: int, values: Array) -> Array:
        """Totals of a level's groups over their parents."""
        return total(values, self.parents[level - 1], len(self.sizes[level - 1]))


@pytree
class Layout(Nests):
    """Where the rows lie in a matrix whose columns each hold rows of one lowest group.

    A row of the data may have several places, as it does in pairs.
    """

    source: np.ndarray  # (depth, columns) the row of the data in each place
    multiplier: np.ndarray  # (depth, columns) from that row's weight to the place's part of its top group's; 0 if empty
    group: np.ndarray  # (columns,)

    @classmethod
    def of(
        cls, source: np.ndarray, multiplier: np.ndarray, codes: Sequence[np.ndarray], sizes: Sequence[np.ndarray]
    ) -> "Layout":
        """`source`, `multiplier` and each level's `codes` have an entry for each place."""
        lowest, counts = codes[-1], np.bincount(codes[-1])
        depth = min(_DEPTHS, key=lambda rows: np.ceil(counts / rows).sum() * (rows + _COLUMN_COST))
        columns = -(-counts // depth)
        order = np.argsort(lowest, kind="stable")
        rank = np.arange(len(order)) - (np.cumsum(counts) - counts)[lowest[order]]
        place = rank % depth, (np.cumsum(columns) - columns)[lowest[order]] + rank // depth
        width = rounded_up(int(columns.sum()))
        group = pad(np.repeat(np.arange(len(counts)), columns), width)
        # An empty place repeats a row of its own group, which keeps its density finite.
        sources = np.tile(source[order][np.cumsum(counts) - 1][group], (depth, 1))
        multipliers = np.zeros((depth, width))
        sources[place], multipliers[place] = source[order], multiplier[order]
        padded = tuple(pad(own, rounded_up(len(own)), zeros=True) for own in sizes)
        above = tuple(
            pad(parents(inner, outer), len(own))
            for (outer, inner), own in zip(pairwise(codes), padded[1:], strict=True)
        )
        return cls(above, padded, sources, multipliers, group)

    def placed(self, values: np.ndarray) -> np.ndarray:
        """Values of the data's rows, on the last axis, in their places: (..., depth, columns)."""
        return np.ascontiguousarray(values[..., self.source])

    def by_group(self, places: Array) -> Array:
        """Totals over the lowest groups of (..., depth, columns)."""
        return total(places.sum(axis=-2), self.group, len(self.sizes[-1]))

    def weights(self, rows: Array) -> Weights:
        """Scale the rows' weights within their groups.

        It happens inside the likelihood, so that a row's score includes its pull on the other members' weights.
        """
        places = rows[self.source] * self.multiplier
        sums = [self.by_group(places)]
        for level in range(len(self.parents), 0, -1):
            sums.insert(0, self.up(level, sums[0]))
        scales = [size / (own + (size == 0)) for size, own in zip(self.sizes, sums, strict=True)]
        inner = [own * scale[parent] for own, scale, parent in zip(sums[1:], scales, self.parents, strict=False)]
        return Weights([sums[0], *inner], places * scales[-1][self.group])

    def overall(self, weights: Weights) -> Array:
        """Each place's weight times those of its groups."""
        product = weights.levels[0]
        for own, parent in zip(weights.levels[1:], self.parents, strict=True):
            product = product[parent] * own
        return product[self.group] * weights.rows


def rounded_up(count: int) -> int:
    """Round a count up, so that similar counts share compiled code."""
    return padded_size(count) if count > 4096 else -(-count // (step := 32 if count <= 256 else 128)) * step
