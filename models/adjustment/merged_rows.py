"""How the analysed rows lie among the merged rows of a target."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class MergedRows:
    """The analysed rows: row i, with weight `weights[i]`, is row `merged[i]` of the target."""

    merged: np.ndarray
    weights: np.ndarray
    refit: bool = False  # whether the target's weights are these summed, so that it can be fitted to a replicate's

    def weighted(self, by_merged: np.ndarray) -> np.ndarray:
        """Give each analysed row the values of its merged row, times its own weight.

        `by_merged` is (columns, merged rows), and the result is (rows, columns). `by_merged` is overwritten where it is
        large enough to hold the result.
        """
        count = len(self.weights)
        found = by_merged[:, :count] if by_merged.shape[1] >= count else np.empty((len(by_merged), count))
        for own, column in zip(found, by_merged, strict=True):
            own[:] = column[self.merged] * self.weights
        return found.T
