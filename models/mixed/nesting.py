"""Groupings that lie one inside another, and the weight of each member given its group."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..numerics.grouped import kish_sizes, parents, shares


@dataclass(frozen=True)
class Level:
    """One grouping. Its members are the groups of the next level, or rows."""

    codes: np.ndarray  # (rows,)
    weights: np.ndarray  # (groups,) one over the chance of being in the sample, up to a constant
    sizes: np.ndarray  # (groups,) what the weights of its members are scaled to sum to


@dataclass(frozen=True)
class Nesting:
    """Levels from the outermost in, with weights scaled as in Pfeffermann and others (1998)."""

    levels: list[Level]
    weights: np.ndarray  # of the rows, as the survey gives them

    @classmethod
    def of(
        cls, codes: Sequence[np.ndarray], given: Sequence[np.ndarray | None], weights: np.ndarray, effective: bool
    ) -> "Nesting":
        """A level whose weights are not `given` takes the mean of its members'."""
        levels: list[Level] = []
        for own, known in zip(reversed(codes), reversed(given), strict=True):
            group, members = (parents(levels[0].codes, own), levels[0].weights) if levels else (own, weights)
            counts = np.bincount(group).astype(float)
            sizes = kish_sizes(members, group) if effective else counts
            levels.insert(0, Level(own, np.bincount(group, members) / counts if known is None else known, sizes))
        return cls(levels, weights)

    @property
    def lowest(self) -> Level:
        return self.levels[-1]

    def resized(self, sizes: np.ndarray) -> "Nesting":
        """With other sizes for the lowest groups."""
        return replace(self, levels=[*self.levels[:-1], replace(self.lowest, sizes=sizes)])

    def powers(self, *, top: np.ndarray | None = None, scaled: bool = True) -> list[np.ndarray]:
        """For each level and then the rows, the product of the conditional weights from the top down to it.

        `top` replaces the top's, which have mean 1. Unless `scaled`, a group's members' weights sum to 1.
        """
        found = [self.levels[0].weights / self.levels[0].weights.mean() if top is None else top]
        for level, inner in zip(self.levels, [*self.levels[1:], None], strict=True):
            group = level.codes if inner is None else parents(inner.codes, level.codes)
            members = self.weights if inner is None else inner.weights
            found.append((found[-1] * (level.sizes if scaled else 1))[group] * shares(members, group))
        return found
