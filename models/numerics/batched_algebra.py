"""Algebra on matrices of a few rows, held as nested lists whose entries are arrays over groups, rows or draws.

Written out entry by entry, a batch of such matrices compiles to a few vector operations; LAPACK would be called
once for each.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add

from .compilation import Array, Number, namespace

Lower = list[list[Array]]  # row i has i + 1 entries
Vector = Sequence[Number] | Array  # along the first axis


def added(terms: Iterable[Array]) -> Array:
    """The sum of one term or more."""
    return reduce(add, terms)


def cholesky(matrix: Sequence[Sequence[Array]]) -> Lower:
    """The lower root of a symmetric matrix; only its lower triangle is read."""
    root: Lower = []
    for i in range(len(matrix)):
        root.append([])
        for j in range(i + 1):
            rest = matrix[i][j] - sum(root[i][k] * root[j][k] for k in range(j))
            root[i].append(namespace(rest).sqrt(rest) if i == j else rest / root[j][j])
    return root


def solve_lower(root: Lower, vector: Vector) -> list[Array]:
    solved: list[Array] = []
    for i, row in enumerate(root):
        solved.append((vector[i] - sum(row[k] * solved[k] for k in range(i))) / row[i])
    return solved


def solve_upper(root: Lower, vector: Vector) -> list[Array]:
    """Solve with the transpose of a lower root."""
    solved: dict[int, Array] = {}
    for i in reversed(range(len(root))):
        solved[i] = (vector[i] - sum(root[k][i] * value for k, value in solved.items())) / root[i][i]
    return [solved[i] for i in range(len(root))]


def times(root: Lower, vector: Vector) -> list[Array]:
    return [added(entry * vector[k] for k, entry in enumerate(row)) for row in root]


def transpose_times(root: Lower, vector: Vector) -> list[Array]:
    """Multiply a vector by the transpose of a lower root."""
    return [added(root[k][i] * vector[k] for k in range(i, len(root))) for i in range(len(root))]


def whitened_precision(root: Lower, information: Sequence[Vector] | Array, prior: Number) -> Lower:
    """The Cholesky root of L' I L + prior * identity: the precision of v, where effects are L v."""
    columns = [transpose_times(root, row) for row in information]
    full = [transpose_times(root, [column[i] for column in columns]) for i in range(len(root))]
    return cholesky([[entry + prior * (i == j) for j, entry in enumerate(row)] for i, row in enumerate(full)])
