"""Replicate weights, as an agency publishes them or built from strata and PSUs."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .variance import Replicated, renumbered


@dataclass(frozen=True)
class ReplicateWeights:
    """Variance is scale * sum(rscales * (replicate estimate - centre)^2), as in R's `svrepdesign`."""

    method: str
    weight: np.ndarray  # (rows,) the full weight
    unit: np.ndarray  # (rows,) the row of the factors for each row of the data
    make_factors: Callable[[], np.ndarray]  # (units, replicates); large, so made only when needed
    scale: float
    rscales: np.ndarray
    mse: bool  # the centre is the full-sample estimate, else the mean of the replicates
    df: int
    published: bool = False
    reproduces_se: bool = True

    @property
    def count(self) -> int:
        return len(self.rscales)

    @cached_property
    def factors(self) -> np.ndarray:
        return self.make_factors()

    def weights(self, rows: slice = slice(None)) -> np.ndarray:
        """The replicate weights of some rows, (rows, replicates)."""
        return self.factors[self.unit[rows]] * self.weight[rows, None]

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
        used, row = renumbered(self.unit[rows], len(self.factors))
        changes = self.factors[used]
        changes -= 1.0
        return Replicated(row, changes, np.sqrt(self.scale * self.rscales), self.mse, unit, share, df)


def rank_df(factors: np.ndarray, weight: np.ndarray, rows: np.ndarray) -> int:
    """The rank of the replicate weights of `rows` minus one, at the tolerance of R's `degf`."""

    def gram_of(some: np.ndarray) -> np.ndarray:
        weights = factors[some] * weight[some, None]
        weights /= np.sqrt(np.maximum(np.einsum("ij,ij->j", weights, weights), np.finfo(float).tiny))
        return weights.T @ weights if len(some) >= count else weights @ weights.T

    count = factors.shape[1]
    if step := len(rows) // (2 * count):  # if some of the rows have full rank, so have all
        with suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(gram_of(rows[::step]) - 1e-6 * np.eye(count))
            return count - 1
    return max(int((np.linalg.eigvalsh(gram_of(rows)) > 1e-10).sum()) - 1, 0) if len(rows) else 0
