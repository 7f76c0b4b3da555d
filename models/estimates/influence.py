"""How each source of error moves some estimates. Every variance and covariance in the package is read from this."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

import numpy as np
from scipy.sparse import csc_array, hstack

from ..numerics.matrix_roots import matrix_root, triangular_root

# The sources of error other than the design: a prior, or a model's own spread, such as that between groups.
Source = Literal["prior", "model"]
_ROUNDING = 1e-13


class Design(Protocol):
    """The part of a `DesignVariance` that makes influences."""

    def shared(self, contributions: np.ndarray) -> np.ndarray: ...

    def exact(self, contributions: np.ndarray) -> tuple[int, np.ndarray, np.ndarray] | None: ...


class Exact(NamedTuple):
    """The design's part of an influence, for a design with too many units to give each a row in every fit."""

    design: int  # fits with the same mark number their rows alike
    numbers: np.ndarray  # (rows,) a row whose number is below zero subtracts from the covariance
    values: np.ndarray


@dataclass(frozen=True)
class Influence:
    """Matrices with a column for each quantity. A covariance is the sum of the products of their rows.

    The rows of `shared` are the design's PSUs or replicates, and mean the same in every fit of a run. Where there is
    an `exact` part it stands in for them, and they serve only to make draws. Each of `own` is independent of the rest.
    """

    shared: np.ndarray
    exact: Exact | None = None
    own: Mapping[tuple[Source, int], np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, contributions: np.ndarray, design: Design) -> "Influence":
        """The influence of the totals of `contributions`, (rows, quantities), which are already weighted."""
        exact = design.exact(contributions)
        return cls(design.shared(contributions), exact and Exact(*exact))

    @classmethod
    def independent(cls, root: np.ndarray, source: Source = "model") -> "Influence":
        """An influence with the covariance `root.T @ root`, independent of everything that was not made from it."""
        return cls(root[:0], None, {(source, zlib.crc32(root.tobytes())): root})

    @classmethod
    def joined(cls, parts: Sequence["Influence"]) -> "Influence":
        """Put the columns of several influences side by side."""
        if len(parts) == 1:
            return parts[0]
        heights = {key: len(root) for part in parts for key, root in part.own.items()}

        def side_by_side(blocks: Sequence[np.ndarray | None], height: int) -> np.ndarray:
            each = zip(blocks, parts, strict=True)
            return np.hstack([b if b is not None and len(b) else np.zeros((height, p.size)) for b, p in each])

        own = {key: side_by_side([part.own.get(key) for part in parts], height) for key, height in heights.items()}
        shared, exact = side_by_side([part.shared for part in parts], max(len(p.shared) for p in parts)), None
        if found := _exact_rows(parts):
            exact = Exact(found[0], found[1], found[2].toarray())
        return cls(shared, exact, own)

    @property
    def size(self) -> int:
        return self.shared.shape[1]

    @property
    def design(self) -> "Influence":
        return Influence(self.shared, self.exact)

    def __matmul__(self, matrix: np.ndarray) -> "Influence":
        """The influence of linear combinations of the quantities, one for each column of `matrix`."""
        exact = self.exact and self.exact._replace(values=self.exact.values @ matrix)
        return Influence(self.shared @ matrix, exact, {key: root @ matrix for key, root in self.own.items()})

    def __mul__(self, factors: np.ndarray | float) -> "Influence":
        exact = self.exact and self.exact._replace(values=self.exact.values * factors)
        return Influence(self.shared * factors, exact, {key: root * factors for key, root in self.own.items()})

    def __getitem__(self, columns: np.ndarray | Sequence[int] | slice) -> "Influence":
        exact = self.exact and self.exact._replace(values=self.exact.values[:, columns])
        return Influence(self.shared[:, columns], exact, {key: root[:, columns] for key, root in self.own.items()})

    def __add__(self, other: "Influence") -> "Influence":
        own = {key: self.own.get(key, 0) + other.own.get(key, 0) for key in {**self.own, **other.own}}
        if not (len(self.shared) and len(other.shared)):
            sampled = self if len(self.shared) else other
            return Influence(sampled.shared, sampled.exact, own)  # pyright: ignore[reportArgumentType]
        exact = None
        if self.exact and other.exact and self.exact.design == other.exact.design:
            if np.array_equal(self.exact.numbers, other.exact.numbers):
                exact = self.exact._replace(values=self.exact.values + other.exact.values)
            elif found := _exact_rows([self, other]):
                exact = Exact(found[0], found[1], (found[2][:, : self.size] + found[2][:, self.size :]).toarray())
        return Influence(self.shared + other.shared, exact, own)  # pyright: ignore[reportArgumentType]

    def variances(self, source: Source | None = None) -> np.ndarray:
        """The variance of each quantity, or only the part of it that comes from `source`."""
        found = np.zeros(self.size)
        for (own_source, _), root in self.own.items():
            found += _squares(root) if source in (None, own_source) else 0
        if source is not None:
            return found
        if self.exact is None:
            return found + _squares(self.shared)
        whole, taken = _squares(self.exact.values), _squares(self.exact.values[self.exact.numbers < 0])
        return found + np.where(whole - 2 * taken > _ROUNDING * whole, whole - 2 * taken, 0)

    def root(self) -> np.ndarray:
        """A matrix R with no more rows than quantities, such that R'R is their covariance."""
        rough = triangular_root(self.shared) if len(self.shared) else self.shared
        if self.exact is not None:
            # Along the axes that the shared rows whiten, the products of collinear columns keep their digits.
            sizes = np.maximum(np.linalg.norm(rough, axis=0), 1e-300)
            _, lengths, axes = np.linalg.svd(rough / sizes, full_matrices=False)
            lengths, axes = lengths[lengths > _ROUNDING], axes[lengths > _ROUNDING]
            white = self.exact.values @ ((axes / sizes).T / lengths)
            taken = white[self.exact.numbers < 0]
            rough = matrix_root(white.T @ white - 2 * taken.T @ taken) @ (lengths[:, None] * axes * sizes)
        return triangular_root(np.vstack([rough, *self.own.values()])) if self.own else rough

    def covariance(self) -> np.ndarray:
        return (root := self.root()).T @ root


def covariance_of(parts: Sequence[Influence]) -> np.ndarray:
    """The covariance of `Influence.joined(parts)`.

    It is quicker for many parts that each hold few of the design's units.
    """
    if (found := _exact_rows(parts)) is None:
        return Influence.joined(parts).covariance()
    _, numbers, values = found
    own = Influence.joined([Influence(part.shared[:0], None, part.own) for part in parts])
    return (values.T @ values.multiply(np.sign(numbers)[:, None])).toarray() + own.covariance()


def _exact_rows(parts: Sequence[Influence]) -> tuple[int, np.ndarray, csc_array] | None:
    """Put the exact parts side by side, over the rows that any of them has.

    Return None unless every influence with a design part has an exact part, and all number their rows alike.
    """
    marks = {part.exact.design if part.exact else None for part in parts if len(part.shared)}
    if len(marks) != 1 or (mark := marks.pop()) is None:
        return None
    each = [part.exact or Exact(mark, np.zeros(0, dtype=int), part.shared) for part in parts]
    numbers, places = np.unique(np.concatenate([one.numbers for one in each]), return_inverse=True)
    blocks = []
    for one, rows in zip(each, np.split(places, np.cumsum([len(one.numbers) for one in each])), strict=False):
        height, width = one.values.shape
        starts = np.arange(width + 1) * height
        blocks.append(csc_array((one.values.T.ravel(), np.tile(rows, width), starts), shape=(len(numbers), width)))
    return mark, numbers, csc_array(hstack(blocks, format="csc"))


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", rows, rows)
