"""The linearised variance of a total whose weights were made by weighting steps.

Every row of the sample moves the steps' parameters, whether or not it is analysed, and even if it did not respond.
That part is the same for all fits of a run, up to a small vector of multipliers, and `ThroughSteps` holds it.
"""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csc_array, csr_array, issparse, vstack

from ..weighting.base import identity
from ..weighting.chain import Pull, Weighting
from ..weighting.equations import products
from .strata import Strata
from .variance import Linearised, Stage, stacked

_COLUMNS_AT_ONCE = 1024
_MOST_IN_CELLS = 15_000_000  # numbers in one matrix
_ROUNDING = 1e-12  # of the variance under fixed weights, as when a calibration fixes the total
_OWN_NUMBERS = 2**40


def leaving_stages(stages: Sequence[Strata], weighting: Weighting) -> dict[int, Strata]:
    """Return a further stage for each step that rows leave at random, keyed by its position among those steps.

    The variance between PSUs includes the variance from nonresponse and later phases, but a finite population
    correction removes a share of that too. These stages put that share back (Shao and Steel 1999), so that a census
    with nonresponse has a standard error. Without such a correction there are no further stages.
    """
    last = stages[-1]
    fraction = np.where(last.lonely[last.stratum] & (last.lonely_rule == "certainty"), 1.0, last.fraction)
    reach, found = (last.reach[last.stratum] * fraction)[last.psu], {}
    leaving = [(done.rows, done.step.staying) for done in weighting.done if done.step.staying]
    for number, (rows, (stays, chance, classes, _)) in enumerate(leaving):
        share = (reach[rows] * np.maximum(1 - chance, 0))[stays]
        if (share > 1e-8).any():
            unit, count = np.full(len(reach), -1), int(classes.max()) + 1
            unit[rows[stays]] = np.arange(len(share))
            found[number] = Strata(unit, classes[stays], 1 - share, np.ones(count), [], None, "adjust", False)
        reach[rows] *= chance
    return found


@dataclass(frozen=True)
class _Part:
    """A stage in the whole design, as sparse matrices."""

    unit: np.ndarray  # (rows of the data,)
    root: np.ndarray  # (units,) the square root of its factor
    centring: csr_array  # (centres, units) from the units' totals to what they are measured from
    centre: np.ndarray  # (units,)
    equations: csr_array  # (units, parameters) their totals
    # The covariance of the equations with any totals t of the units is paired' features t.
    features: csc_array
    paired: csr_array

    @classmethod
    def of(cls, stage: Stage, equations: csr_array) -> "_Part":
        strata, count = stage.strata, len(stage.strata.stratum)
        factor, placed, units = stage.factor * strata.inflation(), np.flatnonzero(strata.psu >= 0), np.arange(count)
        by_unit = csr_array((np.ones(len(placed)), (strata.psu[placed], placed)), (count, len(strata.psu))) @ equations
        # The lonely strata share one centre, the mean of all units.
        sizes, shape = strata.sizes[strata.stratum], (len(strata.sizes), count)
        centring = csr_array((strata.centred / sizes, (strata.stratum, units)), shape)
        overall = np.full((1, count), strata.centred * (sizes == 1).any() / count)
        centring = csr_array(vstack([centring, csr_array(overall)]))
        centre = np.where(sizes > 1, strata.stratum, shape[0])
        member = csr_array((factor, (centre, units)), (shape[0] + 1, count))
        centres = centring @ by_unit
        left = identity(shape[0] + 1, member.sum(axis=1)) @ centres - member @ by_unit
        paired = csr_array(vstack([identity(count, factor) @ by_unit, -centres, left]))
        features = csc_array(vstack([identity(count), member, centring]))
        return cls(strata.psu, np.sqrt(factor), centring, centre, by_unit, features, paired)

    def shared(self, stage: Stage) -> np.ndarray:
        units = np.arange(len(self.root))
        signed = csr_array((self.root * stage.sign, (stage.bucket, units)), (stage.buckets, len(units)))
        member = identity(self.centring.shape[0])[self.centre]  # pyright: ignore[reportOptionalSubscript]
        centres = products(csr_array((signed @ member).T), self.centring @ self.equations)
        return _dense(signed @ self.equations) - centres

    def deviations(self, rows: np.ndarray, contributions: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        summing = csc_array(
            (np.ones(len(rows)), self.unit[rows], np.arange(len(rows) + 1)), (len(self.root), len(rows))
        )
        by_unit = summing @ contributions - self.equations @ multipliers
        by_unit -= (self.centring @ by_unit)[self.centre]
        return by_unit * self.root[:, None]


@dataclass(frozen=True)
class ThroughSteps:
    """The part of the linearised variance that comes from estimating the weighting steps, for the whole sample."""

    pull: Pull
    parts: tuple[_Part, ...]
    shared: np.ndarray  # (shared rows, parameters) the deviations of the equations
    outside: np.ndarray  # and those of their targets, which are independent of the sample
    covariance: np.ndarray  # of the equations less their targets
    digest: int  # stands for all this in a fit's fingerprint

    @classmethod
    def of(cls, stages: Sequence[Stage], leaving: Sequence[int], weighting: Weighting) -> "ThroughSteps":
        """`stages` ends with those of `leaving_stages`, whose keys are `leaving`."""
        (pull, equations, of_staying), outside = weighting.first_order, weighting.outside
        each = [equations] * (len(stages) - len(leaving)) + [of_staying[number] for number in leaving]
        parts = tuple(_Part.of(stage, own) for stage, own in zip(stages, each, strict=True))
        shared = np.sum([part.shared(stage) for part, stage in zip(parts, stages, strict=True)], axis=0)
        if stages[0].hashed:
            covariance = np.sum(
                [products(one.paired, csr_array(one.features @ one.equations)) for one in parts], axis=0
            )
        else:
            covariance = shared.T @ shared
        covariance, digest = (covariance + covariance.T) / 2 + outside.T @ outside, 0
        for array in (shared, outside, pull.gather.data, pull.multipliers(np.ones(len(covariance)))):
            digest = zlib.crc32(np.ascontiguousarray(array).data, digest)
        return cls(pull, parts, shared, outside, covariance, digest)


@dataclass(frozen=True)
class Weighted(Linearised):
    """Taylor linearisation that allows for the weighting steps.

    `contributions` may be sparse, except in `deviations`.
    """

    rows: np.ndarray  # the positions of the analysed rows in the data
    steps: ThroughSteps

    @property
    def simple(self) -> bool:
        return False

    def _multipliers(self, contributions: Any) -> np.ndarray:
        return self.steps.pull.multipliers(_dense(self.steps.pull.gather[:, self.rows] @ contributions))

    def _pair(self, contributions: Any) -> tuple[np.ndarray, np.ndarray]:
        """Matrices A and B, (parameters, columns), such that the steps add A'B + B'A to the covariance."""
        multipliers = self._multipliers(contributions)
        other = self.steps.covariance @ multipliers / 2
        for part in self.steps.parts:
            other -= _dense((part.features[:, part.unit[self.rows]] @ contributions).T @ part.paired).T
        return multipliers, other

    def shared(self, contributions: np.ndarray) -> np.ndarray:
        multipliers = self._multipliers(contributions)
        own = super().shared(contributions) - self.steps.shared @ multipliers
        return np.vstack([own, self.steps.outside @ multipliers])

    def deviations(self, contributions: np.ndarray) -> np.ndarray:
        if not len(self.stages[0].numbers):
            return self.shared(contributions)
        multipliers = self._multipliers(contributions)
        own = [part.deviations(self.rows, contributions, multipliers) for part in self.steps.parts]
        return np.vstack([*own, self.steps.outside @ multipliers])

    def exact(self, contributions: np.ndarray) -> tuple[int, np.ndarray, np.ndarray] | None:
        """Extend `Linearised.exact`, using that A'B + B'A is half the difference between the squares of A + B and A -
        B.
        """
        if (plain := super().exact(contributions)) is None:
            return None
        (_, numbers, values), (one, other) = plain, self._pair(contributions)
        scale = np.sqrt(np.maximum(np.diag(self.steps.covariance), 0))[:, None]
        one, other = one * scale / 2**0.5, np.divide(other, scale * 2**0.5, out=0 * other, where=scale > 0)
        own, parts = _OWN_NUMBERS + np.arange(len(one)), [values, one + other, one - other]
        return self.steps.digest, np.concatenate([numbers, own, -own]), stacked(parts)

    def _pairs(self, contributions: np.ndarray, groups: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        columns = csc_array((contributions, (np.arange(len(groups)), groups)))
        for start in range(0, int(groups.max()) + 1, _COLUMNS_AT_ONCE):
            yield self._pair(columns[:, start : start + _COLUMNS_AT_ONCE])

    def of_groups(self, contributions: np.ndarray, groups: np.ndarray) -> np.ndarray:
        fixed = super().of_groups(contributions, groups)
        added = [2 * (one * other).sum(axis=0) for one, other in self._pairs(contributions, groups)]
        return _beyond_rounding(fixed + np.concatenate(added), fixed)

    def between_groups(self, contributions: np.ndarray, groups: np.ndarray) -> np.ndarray:
        one, other = (np.hstack(own) for own in zip(*self._pairs(contributions, groups), strict=True))
        return super().between_groups(contributions, groups) + (crossed := one.T @ other) + crossed.T

    def in_cells(self, places: np.ndarray, cell: np.ndarray) -> "InCells | None":
        """Prepare the variances of cells, where the analysed rows at `places` each lie in one `cell`.

        Return None if that would take too much memory.
        """
        rows, count = self.rows[places], int(cell.max()) + 1
        gather, crossed = _by_cell(self.steps.pull.gather.T, rows, cell, count), []
        for part in self.steps.parts:
            own, width = part.features[:, part.unit[rows]], part.paired.shape[0]  # pyright: ignore[reportOptionalSubscript]
            pair, pairs = pd.factorize(np.repeat(cell.astype(np.int64), np.diff(own.indptr)) * width + own.indices)
            of_cell, feature = np.divmod(np.asarray(pairs), width)
            summing = csc_array((own.data, pair.astype(own.indptr.dtype), own.indptr), (len(pairs), len(rows)))
            crossed.append((_by_cell(part.paired, feature, of_cell, count), summing))
        if gather is None or any(paired is None for paired, _ in crossed):
            return None
        return InCells(self.steps, gather, crossed)


@dataclass(frozen=True)
class InCells:
    """A quicker `Weighted.of_groups` for many totals over the same cells, in which every product is with a vector."""

    steps: ThroughSteps
    gather: csc_array
    crossed: Sequence[tuple[Any, csc_array]]  # for each stage

    def variances(self, contributions: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """Return the cells' variances, given those that they would have under `fixed` weights."""
        multipliers = self.steps.pull.multipliers((self.gather @ contributions).reshape(len(fixed), -1).T)
        other = self.steps.covariance @ multipliers
        for paired, summing in self.crossed:
            other -= 2 * (paired @ (summing @ contributions)).reshape(len(fixed), -1).T
        return _beyond_rounding(fixed + (multipliers * other).sum(axis=0), fixed)


def _by_cell(matrix: Any, items: np.ndarray, cell: np.ndarray, count: int) -> csc_array | None:
    """Return a matrix that takes a value for each of the rows `items`, and sums those rows times their values by cell.

    Its result is flattened. Return None if the matrix would be too large.
    """
    width = matrix.shape[1]
    if max(count * width, np.diff(matrix.indptr)[items].sum()) > _MOST_IN_CELLS:
        return None
    own = matrix[items]
    places = np.repeat((cell * width).astype(np.int32), np.diff(own.indptr)) + own.indices.astype(np.int32)
    return csc_array((own.data, places, own.indptr.astype(np.int32)), (count * width, len(items)))


def _beyond_rounding(found: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    return np.where(found > _ROUNDING * fixed, found, 0)


def _dense(values: Any) -> np.ndarray:
    return values.toarray() if issparse(values) else values
