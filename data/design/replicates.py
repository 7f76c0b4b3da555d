"""Replicate weights, as an agency publishes them or built from strata and PSUs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from .variance import Replicated, renumbered

BLOCK = 16  # replicates that are read or written together, which is quicker than a column at a time
_ROWS_AT_ONCE, _ROWS_IN_CACHE = 8_192, 1_024


@dataclass(frozen=True)
class ReplicateWeights:
    """A set of replicate weights.

    As in R's `svrepdesign`, a variance is scale * sum(rscales * (replicate estimate - centre)^2).
    """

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
        """Each replicate's weight factor minus 1, as (units, replicates).

        Fits share this array, so never write to it.
        """
        return self.make_changes()

    def each_factor(self) -> Iterator[np.ndarray]:
        """Yield the factor on each row's weight, one replicate at a time."""
        if self.columns:
            weighted, inverse = self.weight != 0, 1 / np.where(self.weight != 0, self.weight, 1)
            yield from (np.where(weighted, column * inverse, 0) for column in self.columns)
            return
        changes = self.make_changes()
        for start in range(0, self.count, BLOCK):
            yield from (own[self.unit] for own in np.add(changes[:, start : start + BLOCK].T, 1, order="C"))

    def weights(self, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """The replicate weights of some rows, (rows, replicates)."""
        if self.columns:
            found = np.array([column[rows] for column in self.columns]).T
            found[self.weight[rows] == 0] = 0
            return found
        found = self.changes[self.unit[rows]]
        found += 1
        return np.multiply(found, self.weight[rows, None], out=found)

    def totals_of(self, rows: np.ndarray, cell: np.ndarray, weighted: Sequence[np.ndarray]) -> np.ndarray:
        """The totals of columns that are already weighted, (cells, columns, replicates), from `self.columns`.

        The weights are read in blocks as they lie, since a copy of them all would take longer than the sums.
        """
        width, order = len(weighted), np.full(len(self.weight), -1)
        order[rows] = np.arange(len(rows))
        found = np.zeros(((int(cell.max()) + 1) * width, self.count))
        step = max(_ROWS_AT_ONCE, len(found))
        block, values = np.empty((step, self.count)), np.stack(weighted, axis=1) / self.weight[rows, None]
        for start in range(0, len(order), step):
            places = order[start : start + step]
            for first in range(0, len(places), _ROWS_IN_CACHE):
                some = slice(start + first, start + min(first + _ROWS_IN_CACHE, len(places)))
                block[first : some.stop - start] = np.array([column[some] for column in self.columns]).T
            ends, places = np.append(0, np.cumsum(places >= 0)) * width, places[places >= 0]
            lines = (cell[places, None] * width + np.arange(width)).ravel()
            summing = csc_array((values[places].ravel(), lines, ends), (len(found), len(ends) - 1))
            found += summing @ block[: len(ends) - 1]
        return found.reshape(-1, width, self.count)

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

    def without_rows(self) -> Replicated:
        """Return a variance estimator with no rows, of which only the scales and the centre are of use."""
        none, changes = np.zeros(0, dtype=int), np.zeros((0, self.count))
        return Replicated(none, changes, np.sqrt(self.scale * self.rscales), self.mse, none, np.zeros(0), 0)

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

    if step := len(rows) // (count + count // 4 + 8):  # if some of the rows have full rank, so have all
        with suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(gram_of(rows[::step]) - 1e-6 * np.eye(count))
            return count - 1
    return max(int((np.linalg.eigvalsh(gram_of(rows)) > 1e-10).sum()) - 1, 0) if len(rows) else 0
