"""Replicate weights, as an agency publishes them or built from strata and PSUs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .variance import Replicated, renumbered

BLOCK = 16  # replicates that are read or written together, which is quicker than a column at a time


@dataclass(frozen=True)
class ReplicateWeights:
    """Variance is scale * sum(rscales * (replicate estimate - centre)^2), as in R's `svrepdesign`."""

    method: str
    weight: np.ndarray  # (rows,) the full weight
    unit: np.ndarray  # (rows,) the row of `changes` for each row of the data
    make_changes: Callable[[], np.ndarray]  # large, so made only when needed
    scale: float
    rscales: np.ndarray
    mse: bool  # the centre is the full-sample estimate, else the mean of the replicates
    df: int
    published: bool = False
    reproduces_se: bool = True
    columns: Sequence[np.ndarray] = ()  # the weights themselves, where they are in the data

    @property
    def count(self) -> int:
        return len(self.rscales)

    @cached_property
    def changes(self) -> np.ndarray:
        """(units, replicates) what multiplies the weight, less 1. Fits share it, so nothing may write to it."""
        return self.make_changes()

    def each_factor(self) -> Iterator[np.ndarray]:
        """What multiplies each row's weight in each replicate, without keeping them all."""
        if self.columns:
            weighted, inverse = self.weight != 0, 1 / np.where(self.weight != 0, self.weight, 1)
            yield from (np.where(weighted, column * inverse, 0) for column in self.columns)
            return
        changes = self.make_changes()
        for start in range(0, self.count, BLOCK):
            yield from (own[self.unit] for own in np.add(changes[:, start : start + BLOCK].T, 1, order="C"))

    def weights(self, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """The replicate weights of some rows, (rows, replicates)."""
        found = self.changes[self.unit[rows]]
        found += 1
        return np.multiply(found, self.weight[rows, None], out=found)

    def metadata(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "count": self.count,
            "scale": self.scale,
            "rscales": self.rscales.tolist(),
            "mse": self.mse,
            "df": self.df,
            "published": self.published,
            "reproduces_se": self.reproduces_se,
        }

    def variance(self, rows: np.ndarray, unit: np.ndarray, share: np.ndarray, df: int) -> Replicated:
        used, row = renumbered(self.unit[rows], len(self.changes))
        changes = self.changes if len(used) == len(self.changes) else self.changes[used]
        return Replicated(row, changes, np.sqrt(self.scale * self.rscales), self.mse, unit, share, df)


def rank_df(weights_of: Callable[[np.ndarray], np.ndarray], count: int, rows: np.ndarray) -> int:
    """The rank of the `count` replicate weights of `rows` minus one, at the tolerance of R's `degf`."""

    def gram_of(some: np.ndarray) -> np.ndarray:
        weights = weights_of(some)
        weights /= np.sqrt(np.maximum(np.einsum("ij,ij->j", weights, weights), np.finfo(float).tiny))
        return weights.T @ weights if len(some) >= count else weights @ weights.T

    if step := len(rows) // (2 * count):  # if some of the rows have full rank, so have all
        with suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(gram_of(rows[::step]) - 1e-6 * np.eye(count))
            return count - 1
    return max(int((np.linalg.eigvalsh(gram_of(rows)) > 1e-10).sum()) - 1, 0) if len(rows) else 0
