"""An estimand is a function of weighted rows. Its value, its scores and its value in every replicate follow from it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array

from ..estimates.estimate import Estimate
from ..estimates.influence import Influence
from ..estimates.keys import Key
from ..numerics.matrix_roots import matrix_root
from ..problem import Adjustment
from .standards import Standard

_STEP = 1e-30  # imaginary, so that a derivative loses no digits
ROUNDING = 1e-14


class Weights(Protocol):
    """Any number of sets of weights, as a matrix (sets, rows)."""

    def __matmul__(self, columns: Any, /) -> np.ndarray: ...

    def __iter__(self) -> Iterator[np.ndarray]: ...


class Estimand(Protocol):
    def value(self, weights: Weights) -> np.ndarray:
        """The value under each set of weights, (sets, quantities)."""
        ...

    def scores(self, weights: np.ndarray) -> np.ndarray:
        """The derivative of the value in each row's weight, (rows, quantities)."""
        ...


@dataclass(frozen=True)
class OfTotals:
    """A smooth function of the weighted totals of some columns. Its derivative is taken automatically."""

    function: Callable[..., np.ndarray]
    columns: Sequence[np.ndarray]

    def value(self, weights: Weights) -> np.ndarray:
        return self.function(*(weights @ column[:, None] for column in self.columns))

    def scores(self, weights: np.ndarray) -> np.ndarray:
        return _chain_rule(self.function, np.array([weights @ column for column in self.columns]), self.columns)


@dataclass(frozen=True)
class OfSums:
    """A smooth function of sums that are not linear in the weights, such as sums over ranks.

    `sums` takes one set of weights. It gives each sum, and its derivative in each row's weight.
    """

    function: Callable[..., np.ndarray]
    sums: Callable[[np.ndarray], tuple[np.ndarray, Sequence[np.ndarray]]]

    def value(self, weights: Weights) -> np.ndarray:
        return np.array([[self.function(*self.sums(own)[0]) if own.any() else np.nan] for own in weights])

    def scores(self, weights: np.ndarray) -> np.ndarray:
        return _chain_rule(self.function, *self.sums(weights))


def slopes_of(function: Callable[..., np.ndarray], sums: np.ndarray) -> np.ndarray:
    """The derivative of `function` in each of its arguments, which run along the first axis of `sums`."""
    steps = _STEP * np.where(sums == 0, 1, np.abs(sums))
    moved = sums[:, None] + 1j * np.einsum("ij,j...->ij...", np.eye(len(sums)), steps)
    return np.imag(function(*moved)) / steps


def _chain_rule(function: Callable[..., np.ndarray], sums: np.ndarray, columns: Sequence[np.ndarray]) -> np.ndarray:
    terms = [slope * column for slope, column in zip(slopes_of(function, sums), columns, strict=True)]
    scores = np.sum(terms, axis=0)
    scores[np.abs(scores) < ROUNDING * np.abs(terms[0])] = 0  # so that a constant has no error at all
    return scores[:, None]


@dataclass(frozen=True)
class Shares:
    """Each level's share, or its total weight.

    It states its own derivative, since a column for each level would be costly.
    """

    codes: np.ndarray
    count: int
    of_one: bool = True

    def value(self, weights: Weights) -> np.ndarray:
        rows = np.arange(len(self.codes))
        totals = weights @ csr_array((np.ones(len(rows)), (rows, self.codes)), shape=(len(rows), self.count))
        return totals / totals.sum(axis=1, keepdims=True) if self.of_one else totals

    def scores(self, weights: np.ndarray) -> np.ndarray:
        found = self.codes[:, None] == np.arange(self.count)
        return (found - self.value(weights[None])) / weights.sum() if self.of_one else found * 1.0


@dataclass(frozen=True)
class _Subset:
    """Weights of the analysed rows, for columns that have only some of them."""

    weights: Weights
    rows: np.ndarray

    def __matmul__(self, columns: Any) -> np.ndarray:
        places = np.flatnonzero(self.rows)
        spreading = csr_array((np.ones(len(places)), (places, np.arange(len(places)))), (len(self.rows), len(places)))
        return self.weights @ (spreading @ columns)

    def __iter__(self) -> Iterator[np.ndarray]:
        return (own[self.rows] for own in self.weights)


@dataclass(frozen=True)
class Domain:
    """Some of a fit's rows, with their weights and design. It turns an estimand of those rows into an estimate."""

    adjustment: Adjustment
    all_weights: np.ndarray  # of the analysed rows
    rows: np.ndarray  # a mask over those
    standard: Standard | None = None  # of the rows in the mask

    @property
    def weights(self) -> np.ndarray:
        own = self.all_weights[self.rows]
        return self.standard.weights(own) if self.standard else own

    def estimate(self, estimand: Estimand, keys: Sequence[Key]) -> Estimate:
        """Estimate by linearisation or, where the design has replicates, by computing the value again in each."""
        weights, variance, standard = self.weights, self.adjustment.variance, self.standard
        (value,), scores = estimand.value(weights[None]), estimand.scores(weights)
        scores = standard.residuals(scores, weights) if standard else scores
        if (replicates := variance.replicates(self.all_weights)) is None:
            influence = Influence.of(self._spread(scores * weights[:, None]), variance)
        else:
            own = replicates if self.rows.all() else _Subset(replicates, self.rows)
            moves = estimand.value(standard.reweighted(own) if standard else own) - value
            influence = Influence(replicates.scaled(np.where(np.abs(moves) < ROUNDING * np.abs(value), 0, moves)))
        # What a simple random sample of as many rows would have, with replacement.
        scores -= weights @ scores / weights.sum()
        scores *= np.sqrt(np.abs(weights) * weights.sum() / max(len(weights) - 1, 1))[:, None]
        return self.adjustment.normal(keys, value, influence, Influence(self._spread(scores)), self.rows)

    def _spread(self, columns: np.ndarray) -> np.ndarray:
        if len(columns) == len(self.rows):
            return columns
        found = np.zeros((len(self.rows), columns.shape[1]))
        found[self.rows] = columns
        return found


def without_rows(estimates: Sequence[Estimate]) -> list[Estimate]:
    """Shrink the `unadjusted` influences of one fit's estimates.

    They come with a row for each analysed row, and leave sharing one small root that has the same covariance.
    """
    if not (rows := [one.unadjusted.shared for one in estimates if one.unadjusted]):
        return list(estimates)
    products = (stacked := np.hstack(rows)).T @ stacked
    sizes = np.sqrt(np.maximum(np.diag(products), 1e-300))
    root, start, found = Influence.independent(matrix_root(products / sizes / sizes[:, None]) * sizes), 0, []
    for one in estimates:
        if one.normal:
            end = start + len(one.keys)
            one, start = replace(one, unadjusted=root[start:end]), end
        found.append(one)
    return found
