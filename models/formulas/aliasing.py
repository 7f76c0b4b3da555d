"""Columns of an interaction that the data cannot tell from the others, as when a cell has no rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ...findings import Finding, warning
from ..numerics.matrix_roots import triangular_root

_BLOCK_CELLS = 2**18


def blockwise_root(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """R with R'R the weighted sum of xx', by QRs of blocks of rows, so that the matrix is never copied whole."""
    step, root = max(_BLOCK_CELLS // values.shape[1], 8 * values.shape[1]), values[:0]
    for start in range(0, len(values), step):
        rows = slice(start, start + step)
        root = triangular_root(np.vstack([root, values[rows] * np.sqrt(weights[rows])[:, None]]))
    return root


@dataclass(frozen=True)
class Aliased:
    names: list[str]  # of the columns left out
    kept: np.ndarray  # (all columns,) true or false
    multiples: np.ndarray  # (kept, left out): on the rows analysed, those left out are these sums of the kept
    sizes: np.ndarray  # (left out,) a typical value of each

    def estimable(self, values: np.ndarray) -> np.ndarray:
        """Mark the rows of the whole matrix whose left-out columns are still those sums of the kept ones.

        The data say nothing about the prediction for any other row.
        """
        kept = values[:, self.kept]
        gaps = np.abs(values[:, ~self.kept] - kept @ self.multiples)
        return np.asarray((gaps <= 1e-7 * (np.abs(kept) @ np.abs(self.multiples) + self.sizes)).all(axis=1))

    @property
    def warning(self) -> Finding:
        return warning("aliased", self.names)


def find_aliased(values: np.ndarray, names: Sequence[str], droppable: np.ndarray) -> Aliased | None:
    """The `droppable` columns that are sums of multiples of the columns before them."""
    products = values.T @ values
    norms = np.sqrt(np.diag(products))
    norms[norms == 0] = np.sqrt(len(values))
    if np.linalg.eigvalsh(products / np.outer(norms, norms))[0] > 1e-9:  # far cheaper than the QR
        return None
    root = blockwise_root(values, np.ones(len(values))) / norms
    kept, basis = np.ones(len(names), dtype=bool), np.empty((len(root), 0))
    for j, column in enumerate(root.T):
        for _ in range(2):  # the second pass removes the rounding of the first
            column = column - basis @ (basis.T @ column)
        if (left := np.linalg.norm(column)) > 1e-10:
            basis = np.column_stack([basis, column / left])
        else:
            kept[j] = not droppable[j]
    if kept.all():
        return None
    multiples = np.linalg.lstsq(root[:, kept], root[:, ~kept])[0] * norms[~kept] / norms[kept, None]
    return Aliased(list(compress(names, ~kept)), kept, multiples, norms[~kept] / np.sqrt(len(values)))
