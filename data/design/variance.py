"""Design variance of a total over the analysed rows.

Each estimator maps rows' weighted contributions, (rows, p), linearly to deviations D, (m, p), with variance D'D.
The square-root form lets a caller cross-multiply two independent estimates of the contributions. `shared` gives
deviations whose rows mean the same whichever rows are analysed, so that two fits' covariance is A'B. In a design with
very many units those are approximate, and `exact` gives the same covariance from the analysed units alone.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array, hstack, issparse, vstack

from .strata import Strata

# More units than this share the rows of `shared`, with random signs. That puts about 1.6% of noise on the spread of
# draws, and none on a standard error.
MOST_SHARED = 2048
Product = Callable[[csr_array, csr_array], np.ndarray]  # A B', or only its diagonal


def totals(values: np.ndarray, codes: np.ndarray, count: int, factors: np.ndarray | None = None) -> np.ndarray:
    """Sum the rows of `values`, times `factors`, by code."""
    factors = np.ones(len(codes)) if factors is None else factors
    if not issparse(values) and values.ndim == 2 and not values.flags.c_contiguous:  # a product would copy it whole
        return np.stack([np.bincount(codes, column * factors, count) for column in values.T], axis=1)
    found = csc_array((factors, codes, np.arange(len(codes) + 1)), shape=(count, len(codes))) @ values
    return found if isinstance(found, np.ndarray) else found.toarray()


def stacked(parts: Sequence[Any]) -> Any:
    """Stack matrices vertically. If the first is sparse, as with a column for each of many groups, so is the result."""
    return vstack([csr_array(part) for part in parts], format="csc") if issparse(parts[0]) else np.vstack(parts)


def renumbered(codes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the codes that occur and each row's position among them, as `np.unique` does.

    It sorts only when the codes are few, and otherwise counts.
    """
    if 20 * len(codes) < count:
        return np.unique(codes, return_inverse=True)
    present = np.bincount(codes, minlength=count) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[codes]


@dataclass(frozen=True)
class Stage:
    """A stage's part of the linearised variance, for the whole sample."""

    strata: Strata
    bucket: np.ndarray  # (units,) its row of `shared`
    sign: np.ndarray
    buckets: int
    first: int  # the units of earlier stages
    hashed: bool  # whether units share rows

    @classmethod
    def all_of(cls, stages: Sequence[Strata]) -> tuple["Stage", ...]:
        ends = np.cumsum([0, *(len(strata.stratum) for strata in stages)])
        count, rng = int(ends[-1]), np.random.default_rng(0)
        bucket, sign = np.arange(count), np.ones(count)
        if count > MOST_SHARED:
            bucket, sign = rng.permutation(count) % MOST_SHARED, rng.choice([-1.0, 1.0], count)
        parts = zip(stages, ends, ends[1:], strict=False)
        buckets = min(count, MOST_SHARED)
        return tuple(cls(strata, bucket[a:b], sign[a:b], buckets, a, count > buckets) for strata, a, b in parts)

    @cached_property
    def factor(self) -> np.ndarray:
        """(units,) the factor on each unit's squared deviation. Where chances differ in a stratum, it is Brewer's."""
        sizes, lone = self.strata.sizes, float(self.strata.lonely_rule == "adjust")
        return np.where(sizes > 1, sizes / np.maximum(sizes - 1, 1), lone)[self.strata.stratum] * self.strata.share

    @cached_property
    def of_strata(self) -> tuple[np.ndarray, csc_array]:
        """Each stratum's total factor, and what a deviation of 1 in all its units adds to `shared`."""
        stratum, shape = self.strata.stratum, (self.buckets, len(self.strata.sizes))
        spread = csc_array((self.sign * np.sqrt(self.factor), (self.bucket, stratum)), shape=shape)
        return np.bincount(stratum, self.factor), spread

    def on(self, rows: np.ndarray, whole: bool) -> "StageOnRows":
        """Restrict the stage to `rows`.

        With `whole`, lonely strata get the average of all strata, and not only of those that have some of the rows.
        """
        strata, count = self.strata, len(self.strata.stratum)
        units, unit = renumbered(strata.psu[rows], count)
        present, stratum = renumbered(strata.stratum[units], len(strata.sizes))
        inflation, (total, spread) = strata.inflation(None if whole else present), self.of_strata
        factor, sizes = self.factor[units], strata.sizes[present]
        rest = np.maximum(total[present] - np.bincount(stratum, factor), 0) * (np.bincount(stratum) < sizes)
        root = np.sqrt(factor * inflation) * self.sign[units]
        spread = spread[:, present] * inflation**0.5
        # A stage has no more strata than units, so these numbers differ between stages.
        numbers = 2 * self.first + 1 + np.concatenate([units, count + present]) if self.hashed else units[:0]
        rest, sizes = np.sqrt(rest * inflation), sizes if strata.centred else np.full(len(sizes), np.inf)
        return StageOnRows(unit, stratum, sizes, root, rest, count, self.bucket[units], spread, numbers)


@dataclass(frozen=True)
class StageOnRows:
    """A stage's part of the variance for the analysed rows.

    Only the units and strata that have such rows are numbered.
    """

    unit: np.ndarray  # (rows,)
    stratum: np.ndarray  # (units,)
    sizes: np.ndarray  # (strata,) units in the whole design, with or without analysed rows; infinite if uncentred
    root: np.ndarray  # (units,) the square root of its factor, with its sign
    rest: np.ndarray  # (strata,) the root of the total factor of the units without rows, which all total zero
    all_units: int
    bucket: np.ndarray  # (units,)
    spread: csc_array  # (buckets, strata)
    numbers: np.ndarray  # of its units and then its strata, in the whole design; none where `shared` is exact

    def _totals(self, contributions: Any) -> tuple[Any, np.ndarray]:
        if issparse(contributions):
            places = self.unit, np.arange(len(self.unit))
            by_unit = csc_array((np.ones(len(self.unit)), places), (len(self.stratum), len(self.unit))) @ contributions
        else:
            by_unit = totals(contributions, self.unit, len(self.stratum))
        centre = totals(by_unit, self.stratum, len(self.sizes)) / self.sizes[:, None]
        centre[self.sizes == 1] = by_unit.sum(axis=0) / self.all_units
        return by_unit, centre

    def deviations(self, contributions: np.ndarray) -> list[np.ndarray]:
        by_unit, centre = self._totals(contributions)
        by_unit -= centre[self.stratum]
        by_unit *= np.abs(self.root)[:, None]
        return [by_unit, -centre * self.rest[:, None]]

    def shared(self, contributions: np.ndarray) -> np.ndarray:
        by_unit, centre = self._totals(contributions)
        centres = self.spread @ centre
        return totals(by_unit, self.bucket, len(centres), self.root) - centres

    def exact(self, contributions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return numbered rows for `Linearised.exact`.

        They hold the units' totals, minus their projection on the strata, plus what centring leaves of that projection.
        """
        by_unit, centre = self._totals(contributions)
        factor, strata = self.root**2, self.numbers[len(self.root) :]
        length = np.sqrt(np.bincount(self.stratum, factor) + self.rest**2)[:, None]
        along = totals(by_unit, self.stratum, len(length), factor) / np.maximum(length, 1e-300)
        by_unit = by_unit * np.abs(self.root)[:, None]
        return np.concatenate([self.numbers, -strata]), stacked([by_unit, along - length * centre, along])

    def of_groups(self, contributions: np.ndarray, groups: np.ndarray, product: Product) -> np.ndarray:
        """The sum of squares about the strata's centres, expanded so that every matrix stays sparse."""
        count, units = int(groups.max()) + 1, np.arange(len(self.stratum))
        by_unit = csr_array((contributions, (groups, self.unit)), shape=(count, len(units)))

        def by_stratum(factors: np.ndarray) -> csr_array:
            return by_unit @ csr_array((factors, (units, self.stratum)), shape=(len(units), len(self.sizes)))

        factor, lone = self.root**2, self.sizes == 1
        total = np.bincount(self.stratum, factor) + self.rest**2
        centre, pulled = by_stratum((~lone / self.sizes)[self.stratum]), by_stratum(factor)
        # The lonely strata share one centre, so they count as one more stratum.
        centre = csr_array(hstack([centre, csr_array(by_unit.sum(axis=1)[:, None] / self.all_units)]))
        pulled = csr_array(hstack([pulled, csr_array((pulled @ lone)[:, None])]))
        crossed = product(centre, pulled)
        centres = product(centre, csr_array(centre.multiply(np.append(total, total @ lone))))
        return product(by_unit, csr_array(by_unit.multiply(factor))) - crossed - crossed.T + centres

    def df(self, rows: np.ndarray | slice) -> int:
        held = np.bincount(self.unit[rows], minlength=len(self.stratum)) > 0
        return int(held.sum() - np.count_nonzero(np.bincount(self.stratum[held])))


@dataclass(frozen=True)
class Linearised:
    """Taylor linearisation, which for a total equals the stratified jackknife. Each stage adds its part."""

    stages: tuple[StageOnRows, ...]
    unit: np.ndarray  # (rows,) the PSU of each analysed row; in a PSU taken with certainty, its next stage's unit
    share: np.ndarray  # (units,) its finite population correction
    df: int

    @classmethod
    def of(cls, stages: Sequence[Stage], rows: np.ndarray, df: int, whole: bool = False) -> "Linearised":
        first, *later = (stage.strata for stage in stages)
        unit, share = first.psu[rows], first.share
        for strata in later:
            unit = np.where(share[unit] > 0, unit, len(share) + strata.psu[rows])
            share = np.concatenate([share, strata.share])
        units, unit = renumbered(unit, len(share))
        return cls(tuple(stage.on(rows, whole) for stage in stages), unit, share[units], df)

    @property
    def simple(self) -> bool:
        """Whether this is a simple random sample, with no strata, clusters or finite population correction."""
        first = self.stages[0]
        unclustered = len(self.share) == len(self.unit) and first.sizes[0] == first.all_units
        return bool(unclustered and (self.share == 1).all())

    def deviations(self, contributions: np.ndarray) -> np.ndarray:
        return np.vstack([part for stage in self.stages for part in stage.deviations(contributions)])

    def shared(self, contributions: np.ndarray) -> np.ndarray:
        return np.sum([stage.shared(contributions) for stage in self.stages], axis=0)

    def exact(self, contributions: np.ndarray) -> tuple[int, np.ndarray, np.ndarray] | None:
        """Return what gives the exact covariance with another fit, or None if `shared` is already exact.

        That is a number that identifies the design, a number for each row, and the rows. Products of rows with the same
        number add to the covariance, or are subtracted if the number is negative.
        """
        if not len(self.stages[0].numbers):
            return None
        numbers, values = zip(*(stage.exact(contributions) for stage in self.stages), strict=True)
        return 0, np.concatenate(numbers), stacked(values)

    @property
    def cluster(self) -> np.ndarray:
        return self.unit

    def replicates(self, weights: np.ndarray) -> None:
        return None

    def of_groups(self, contributions: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Return the variance of each group's total."""
        parts = [
            stage.of_groups(contributions, groups, lambda a, b: a.multiply(b).sum(axis=1)) for stage in self.stages
        ]
        return np.maximum(np.sum(parts, axis=0), 0)

    def between_groups(self, contributions: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Return the covariance matrix of the groups' totals."""
        return np.sum(
            [stage.of_groups(contributions, groups, lambda a, b: (a @ b.T).toarray()) for stage in self.stages], axis=0
        )

    def df_of(self, rows: np.ndarray) -> int:
        """Return the degrees of freedom of a subset of the analysed rows."""
        first = self.stages[0]
        whole, own = first.df(slice(None)), first.df(rows)
        return self.df if own == whole else min(own, self.df)

    def within_groups(self, contributions: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Deviations for the part of the variance that comes from pairs of rows in one group and one PSU."""
        cells, cell = np.unique(groups * len(self.share) + self.unit, return_inverse=True)
        return totals(contributions, cell, len(cells))


@dataclass(frozen=True)
class Replicated:
    """Variance across replicates. A total is linear in the weights, so all replicates are one matrix product."""

    row: np.ndarray  # (rows,) the row of `changes` for each analysed row
    changes: np.ndarray  # (any, replicates) each replicate's weight factor, less 1
    scales: np.ndarray  # (replicates,) the root of what multiplies each one's squared deviation
    mse: bool  # deviations are from the full sample's estimate, else from the replicates' mean
    unit: np.ndarray
    share: np.ndarray
    df: int
    first: StageOnRows | None = None  # the stage that the replicates were built from, unless they were published

    @property
    def simple(self) -> bool:
        return False

    def scaled(self, moves: np.ndarray) -> np.ndarray:
        """Turn each replicate's change in some estimates, (replicates, any), into deviations.

        A replicate that has no estimate, as when it leaves out a whole domain, adds nothing. R does the same.
        """
        known = np.isfinite(moves)
        moves = np.where(known, moves, 0)
        centre = 0.0 if self.mse else moves.sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        return (moves - centre) * known * self.scales[:, None]

    def deviations(self, contributions: np.ndarray) -> np.ndarray:
        return self.scaled(self.changes.T @ totals(contributions, self.row, len(self.changes)))

    shared = deviations

    def exact(self, contributions: np.ndarray) -> None:
        return None

    @property
    def cluster(self) -> np.ndarray:
        """Group the rows that the same replicates weight up and down, which recovers the PSUs.

        The changes that weighting steps make to the factors are too small to disturb this.
        """
        if len(self.share) < len(self.unit):
            return self.unit
        half = max(-self.changes.min(), 1e-9) / 2
        pattern = np.packbits(np.hstack([self.changes < -half, self.changes > half]), axis=1)
        keys = np.ascontiguousarray(pattern).view(f"V{pattern.shape[1]}")[:, 0]
        found, moved = np.unique(keys, return_inverse=True)[1][self.row], pattern.max(axis=1)[self.row] > 0
        return np.where(moved, found, len(keys) + np.arange(len(found)))

    def replicates(self, weights: np.ndarray) -> "ReplicatesOf":
        return ReplicatesOf(self, weights)

    def _by_group(self, contributions: np.ndarray, groups: np.ndarray) -> np.ndarray:
        shape = (int(groups.max()) + 1, len(self.changes))
        return self.scaled((csr_array((contributions, (groups, self.row)), shape=shape) @ self.changes).T).T

    def of_groups(self, contributions: np.ndarray, groups: np.ndarray) -> np.ndarray:
        return (self._by_group(contributions, groups) ** 2).sum(axis=1)

    def between_groups(self, contributions: np.ndarray, groups: np.ndarray) -> np.ndarray:
        deviations = self._by_group(contributions, groups)
        return deviations @ deviations.T

    def df_of(self, rows: np.ndarray) -> int:
        if self.first and (own := self.first.df(rows)) < self.first.df(slice(None)):
            return min(self.df, own)
        return min(self.df, int(np.count_nonzero(np.bincount(self.unit[rows]))) - 1)

    def within_groups(self, contributions: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Deviations for the part of the variance that comes from pairs of rows in one group."""
        return np.stack([self._by_group(column, groups).ravel() for column in contributions.T], axis=1)


@dataclass(frozen=True)
class ReplicatesOf:
    """Every replicate's version of some weights. It acts as a matrix, (replicates, rows), that is never made."""

    design: Replicated
    weights: np.ndarray

    def __getitem__(self, replicate: int) -> np.ndarray:
        return self.weights * (1 + self.design.changes[self.design.row, replicate])

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.__getitem__, range(len(self.design.scales)))

    def __matmul__(self, columns: np.ndarray | csr_array) -> np.ndarray:
        changes, count = self.design.changes, len(self.weights)
        summing = csc_array((self.weights, self.design.row, np.arange(count + 1)), shape=(len(changes), count))
        by_unit = summing @ columns
        found = by_unit.sum(axis=0) + (by_unit.T @ changes).T
        return np.where(np.abs(found) > 1e-12 * abs(by_unit).sum(axis=0), found, 0)  # rounding hides an empty domain

    def scaled(self, moves: np.ndarray) -> np.ndarray:
        return self.design.scaled(moves)
