"""Direct standardisation: weight each level of a variable, such as age, by its share of a standard population."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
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

    def on(self, rows: np.ndarray) -> "Standard":
        return Standard(self.cell[rows], self.shares, self.names)

    def lacking(self) -> list[str]:
        """The cells that have no rows."""
        found = np.bincount(self.cell, minlength=len(self.shares)) > 0
        return [name for name, share, own in zip(self.names, self.shares, found, strict=True) if share and not own]

    def weights(self, weights: np.ndarray) -> np.ndarray:
        return weights * self.shares[self.cell] * weights.sum() / np.bincount(self.cell, weights)[self.cell]

    def residuals(self, scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The cells' shares are fixed, so only what varies within them is uncertain."""
        means = np.stack([np.bincount(self.cell, weights * column) for column in scores.T], axis=1)
        return scores - means[self.cell] / np.bincount(self.cell, weights)[self.cell, None]

    def reweighted(self, weights: Any) -> "_Standardised":
        """As `weights`, for a matrix of many sets."""
        return _Standardised(self, weights)

    def thin_cells(self, weights: np.ndarray, unit: np.ndarray, unsampled: np.ndarray) -> list[str]:
        """Cells in so few PSUs that the design cannot see a notable part of the variance.

        `weights` are the standardised ones. Centring a cell that lies in g PSUs takes about 1 / g of its variance.
        """
        size, parts = len(self.shares), np.bincount(self.cell, weights**2 * unsampled, len(self.shares))
        psus = np.bincount(np.unique(unit.astype(np.int64) * size + self.cell) % size, minlength=size)
        lost = parts * (1 / np.maximum(psus, 1) - 1 / len(np.unique(unit))) / max(parts.sum(), 1e-300)
        return [self.names[j] for j in np.argsort(-lost) if lost[j] > lost.max() / 2] if lost.sum() > _UNSEEN else []


@dataclass(frozen=True)
class _Standardised:
    """A set of weights that leaves a cell empty goes without it."""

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
        return (np.nan_to_num(self.standard.weights(own)) for own in self.weights)


def level_labels(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    codes, levels = pd.factorize(column, sort=True)
    return codes, [label(level) for level in levels]


def build_standard(
    given: Mapping[str, Mapping[str, float] | str], frame: pd.DataFrame, levels: Mapping[str, list[str]]
) -> Standard:
    """`levels` has each column's in the whole domain. With several columns, a cell's share is their product."""
    cell, shares = np.zeros(len(frame), dtype=int), np.ones(1)
    for name, standard in given.items():
        sizes = (
            _named(name, standard, levels[name])
            if isinstance(standard, str)
            else _matched(name, standard, levels[name])
        )
        codes, own = level_labels(frame.loc[:, name])
        cell = cell * len(sizes) + np.array([levels[name].index(level) for level in own], dtype=int)[codes]
        shares = np.outer(shares, sizes / sizes.sum()).ravel()
        if len(shares) > _MOST_CELLS:
            raise InputError(f"standardize: the levels make over {_MOST_CELLS:,} cells. Merge some in `derive`.")
    names = [
        " and ".join(parts) for parts in product(*([f"{name}={level}" for level in levels[name]] for name in given))
    ]
    return Standard(cell, shares, names)


def _matched(name: str, standard: Mapping[str, float], levels: list[str]) -> np.ndarray:
    standard = dict(zip(respelt(standard, levels), standard.values(), strict=True))
    if set(standard) != set(levels):
        unknown, absent = [x for x in levels if x not in standard], [x for x in standard if x not in levels]
        faults = [f"the data have {listing(unknown)}, which the standard lacks"] * bool(unknown)
        faults += [f"the standard has {listing(absent)}, which no row of the domain has"] * bool(absent)
        raise InputError(
            f"standardize: the levels of '{name}' do not match: {', and '.join(faults)}. Spell them alike, or change "
            "the domain or the standard."
        )
    if min(standard.values()) <= 0:
        raise InputError(f"standardize: every level of '{name}' needs a share above 0. Leave one out with `domain`.")
    return np.array([standard[level] for level in levels])


def _named(name: str, standard: str, levels: list[str]) -> np.ndarray:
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
