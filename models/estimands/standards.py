"""Direct standardisation: weight each level of a variable, such as age, by its share of a standard population."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csr_array

from ...errors import InputError, label, listing
from ...study.codes import respelt

# The 2000 projected US population in thousands, by the first age of each group: Klein and Schoenborn (2001), table 1.
_US_2000 = {
    0: 3795, 1: 3759, 2: 11_433, 5: 3896, 6: 11_800, 9: 4224, 10: 8258, 12: 11_799, 15: 11_819, 18: 8001,
    20: 18_257, 25: 17_722, 30: 19_511, 35: 22_180, 40: 22_479, 45: 19_806, 50: 17_224, 55: 13_307, 60: 10_654,
    65: 9410, 70: 8726, 75: 7415, 80: 4900, 85: 4259,
}  # fmt: skip
STANDARDS = {"us2000": _US_2000}
_MOST_CELLS = 10_000
_UNSEEN = 0.2  # of a variance


@dataclass(frozen=True)
class Standard:
    cell: np.ndarray  # (rows,)
    shares: np.ndarray  # (cells,)
    names: list[str]
    group: np.ndarray | int = 0  # of each row, where many groups of rows are standardised at once
    groups: int = 1

    @cached_property
    def part(self) -> np.ndarray:
        """Numbers the cells of all the groups."""
        return self.group * len(self.shares) + self.cell

    def _sums(self, values: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(self.part, values, self.groups * len(self.shares)).reshape(self.groups, -1)

    def on(self, rows: np.ndarray, group: np.ndarray | int = 0) -> "Standard":
        return Standard(self.cell[rows], self.shares, self.names, group, int(np.max(group)) + 1)

    def lacking(self, present: np.ndarray | None = None) -> dict[int, list[str]]:
        """Name the cells that have no rows, or none in the mask `present`, for each group that has such cells."""
        return self._named((self._sums(present) == 0) & (self.shares > 0))

    def _named(self, found: np.ndarray) -> dict[int, list[str]]:
        return {int(g): [self.names[j] for j in np.flatnonzero(found[g])] for g in np.flatnonzero(found.any(axis=1))}

    def weights(self, weights: np.ndarray) -> np.ndarray:
        sizes = self._sums(weights)
        wanted = self.shares * sizes.sum(axis=1, keepdims=True)
        return weights * np.divide(wanted, sizes, out=np.zeros_like(sizes), where=sizes != 0).ravel()[self.part]

    def residuals(self, scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Centre the scores within each cell.

        The cells' shares are fixed, so only what varies within them is uncertain.
        """
        sizes = self._sums(weights).ravel()
        means = [self._sums(weights * column).ravel() / np.where(sizes == 0, 1, sizes) for column in scores.T]
        return scores - np.stack(means, axis=1)[self.part]

    def reweighted(self, weights: Any) -> "_Standardised":
        """As `weights`, for a matrix of many sets."""
        return _Standardised(self, weights)

    def thin_cells(self, weights: np.ndarray, unit: np.ndarray, unsampled: np.ndarray) -> dict[int, list[str]]:
        """Name each group's cells that lie in so few PSUs that the design cannot see a notable part of the variance.

        `weights` are the standardised ones. Centring a cell that lies in g PSUs takes about 1 / g of its variance.
        """

        def psus(codes: np.ndarray, count: int) -> np.ndarray:
            pairs = pd.unique((unit.astype(np.int64) * count + codes)[weights != 0])
            return np.maximum(np.bincount(pairs % count, minlength=count), 1).reshape(self.groups, -1)

        parts = self._sums(weights**2 * unsampled)
        lost = parts * (1 / psus(self.part, parts.size) - 1 / psus(np.asarray(self.group), self.groups))
        lost /= np.maximum(parts.sum(axis=1, keepdims=True), 1e-300)
        return self._named((lost > lost.max(axis=1, keepdims=True) / 2) & (lost.sum(axis=1, keepdims=True) > _UNSEEN))


@dataclass(frozen=True)
class _Standardised:
    """Many sets of weights, each standardised. A set that leaves a cell empty goes without that cell."""

    standard: Standard
    weights: Any

    def __matmul__(self, columns: Any) -> np.ndarray:
        cell, count = self.standard.cell, len(self.standard.shares)
        own, width = coo_array(columns), columns.shape[1]
        apart = csr_array((own.data, (own.row, cell[own.row] * width + own.col)), shape=(len(cell), count * width))
        sizes = self.weights @ csr_array((np.ones(len(cell)), (np.arange(len(cell)), cell)), shape=(len(cell), count))
        factors = np.divide(self.standard.shares, sizes, out=np.zeros_like(sizes), where=sizes != 0)
        found = np.einsum("rc,rck->rk", factors, (self.weights @ apart).reshape(-1, count, width))
        return found * sizes.sum(axis=1, keepdims=True)

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.standard.weights, self.weights)


def level_labels(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    codes, levels = pd.factorize(column, sort=True)
    return codes, [label(level) for level in levels]


def build_standard(
    given: Mapping[str, Mapping[str, float] | str], frame: pd.DataFrame, levels: Mapping[str, list[str]]
) -> Standard:
    """Make the standard that a study gives.

    `levels` has each column's levels in the whole domain. With several columns, a cell's share is the product of the
    shares of its levels.
    """
    cell, shares = np.zeros(len(frame), dtype=int), np.ones(1)
    for name, standard in given.items():
        if isinstance(standard, str):
            sizes = _published_sizes(name, standard, levels[name])
        else:
            sizes = _given_sizes(name, standard, levels[name])
        codes, own = level_labels(frame.loc[:, name])
        cell = cell * len(sizes) + np.array([levels[name].index(level) for level in own], dtype=int)[codes]
        shares = np.outer(shares, sizes / sizes.sum()).ravel()
        if len(shares) > _MOST_CELLS:
            raise InputError(f"standardize: the levels make over {_MOST_CELLS:,} cells. Merge some in `derive`.")
    names = [
        " and ".join(parts) for parts in product(*([f"{name}={level}" for level in levels[name]] for name in given))
    ]
    return Standard(cell, shares, names)


def _given_sizes(name: str, standard: Mapping[str, float], levels: list[str]) -> np.ndarray:
    standard = dict(zip(respelt(standard, levels), standard.values(), strict=True))
    if set(standard) != set(levels):
        unknown, absent = [x for x in levels if x not in standard], [x for x in standard if x not in levels]
        faults = []
        if unknown:
            faults.append(f"the data have {listing(unknown)}, which the standard lacks")
        if absent:
            faults.append(f"the standard has {listing(absent)}, which no row of the domain has")
        raise InputError(
            f"standardize: the levels of '{name}' do not match: {', and '.join(faults)}. Spell them alike, or change "
            "the domain or the standard."
        )
    if min(standard.values()) <= 0:
        raise InputError(f"standardize: every level of '{name}' needs a share above 0. Leave one out with `domain`.")
    return np.array([standard[level] for level in levels])


def _published_sizes(name: str, standard: str, levels: list[str]) -> np.ndarray:
    key = "".join(sorted(re.findall(r"[a-z]+|\d+", standard.lower()), reverse=True))
    if key not in STANDARDS:
        raise InputError(
            f"standardize: there is no standard '{standard}'. Use {listing(STANDARDS)}, or give each level of '{name}' "
            "its share, as in {20-39: 0.4, 40-59: 0.37, 60+: 0.23}."
        )
    population, spans = STANDARDS[key], [_ages(name, level) for level in levels]
    for level, span in zip(levels, spans, strict=True):
        if not set(span) <= {*population, np.inf} or span[0] >= span[1]:
            raise InputError(
                f"standardize: the level '{level}' of '{name}' cuts across the standard's age groups, which begin at "
                f"{listing(population, 30)}. Group the ages at those."
            )
    if any(before[1] != after[0] for before, after in pairwise(sorted(spans))):
        raise InputError(
            f"standardize: the levels of '{name}' ({listing(levels, 12)}) overlap or leave a gap. Check that every age "
            "group has rows in the domain."
        )
    return np.array([sum(size for age, size in population.items() if low <= age < high) for low, high in spans], float)


def _ages(name: str, level: str) -> tuple[float, float]:
    """The first age of a group, and the first after it."""
    text = re.sub(r"years?|ages?d?|\s", "", level.lower())
    if found := re.fullmatch(r"(\d+)(?:-|–|to)(\d+)", text):
        return int(found[1]), int(found[2]) + 1
    if found := re.fullmatch(r"(\d+)(?:\+|(?:and|or)(?:over|older))|(?:>=|≥)(\d+)", text):
        return int(found[1] or found[2]), np.inf
    if found := re.fullmatch(r"(?:<|under)(\d+)", text):
        return 0, int(found[1])
    raise InputError(
        f"standardize: a named standard reads the levels of '{name}' as ages, but one is '{level}'. Make a column in "
        "`derive` whose levels are written as <18, 18-44, 45-64 and 65+."
    )
