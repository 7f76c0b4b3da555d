"""Who is at risk at each event: sums over risk sets as running sums, for NumPy and for JAX."""

from typing import NamedTuple

import numpy as np

from ..numerics.compilation import A, Array, namespace

# The rows of a survival outcome. A row without delayed entry enters at NO_ENTRY, before any time.
TIME, EVENT, STRATUM, ENTRY, FRACTION = range(5)
NO_ENTRY = -1.0
_ROUNDING = 1e-13  # of a difference of two running sums, relative to the larger


def risk_order(y: np.ndarray) -> np.ndarray:
    """By stratum, and in each from the latest time to the earliest."""
    return np.lexsort((y[FRACTION], y[EVENT], -y[TIME], y[STRATUM]))


def efron_fractions(time: np.ndarray, event: np.ndarray, stratum: np.ndarray) -> np.ndarray:
    """0, 1/d, 2/d and so on for d events that tie: how much of them all has left the risk set of each."""
    rows = np.flatnonzero(event)
    rows = rows[np.lexsort((time[rows], stratum[rows]))]
    first, last = _runs(stratum[rows], time[rows])
    fractions = np.zeros(len(time))
    fractions[rows] = (np.arange(len(rows)) - first) / (last + 1 - first)
    return fractions


def _runs(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For sorted rows, the first and the last row that agree with each in all `columns`."""
    run = np.concatenate([[0], np.cumsum(np.any([np.diff(column) != 0 for column in columns], axis=0))])
    return np.searchsorted(run, run), np.searchsorted(run, run, side="right") - 1


def _running(values: A) -> A:
    """Entry i is the sum of the first i values."""
    xp = namespace(values)
    return xp.concatenate([xp.zeros(1), xp.cumsum(values)])


class RiskSets(NamedTuple):
    """The risk sets of rows that are in `risk_order`.

    A field that the model does not need is None, and costs nothing.
    """

    event: np.ndarray
    last_tied: np.ndarray  # the last row of the stratum with the same time: tied rows are all at risk together
    first_tied: np.ndarray
    absent: np.ndarray | None  # how many rows, in `entry_order`, are in earlier strata or have not entered by then
    entry_order: np.ndarray | None
    fraction: np.ndarray | None  # Efron's
    part: np.ndarray | None  # 1/d on each of d tied events

    @classmethod
    def of(cls, y: np.ndarray) -> "RiskSets":
        """Find the risk sets of `y`, whose last row may be repeated as padding."""
        first, last = _runs(y[STRATUM], y[TIME])
        absent = entry_order = fraction = part = None
        if (y[ENTRY] != NO_ENTRY).any():
            entry_order = np.lexsort((-y[ENTRY], y[STRATUM]))
            ranks = np.unique(-y[[TIME, ENTRY]], return_inverse=True)[1].reshape(2, -1)
            times, entries = y[STRATUM].astype(np.int64) * (ranks.max() + 1) + ranks
            absent = np.searchsorted(entries[entry_order], times, side="right")
        elif y[STRATUM].any():
            absent = _runs(y[STRATUM])[0]
        if y[FRACTION].any():
            fraction = y[FRACTION]
            real = y[EVENT] * (_runs(first, y[EVENT], fraction)[0] == np.arange(len(first)))
            part = real / np.maximum(_running(real)[last + 1] - _running(real)[first], 1)
        return cls(y[EVENT], last, first, absent, entry_order, fraction, part)

    def tied(self, values: Array) -> Array:
        """For each row, the sum over the events that tie with it."""
        running = _running(values * self.event)
        return running[self.last_tied + 1] - running[self.first_tied]

    def mass(self, weights: Array) -> Array:
        """The weight of each event's denominator: its own under Breslow's rule, and its ties' mean under Efron's."""
        return weights * self.event if self.part is None else self.part * self.tied(weights)

    def at_risk(self, values: A, *, positive: bool = False) -> A:
        """For each row, the sum over those at risk at its time.

        With `positive`, rounding cannot take a sum to 0 or below.
        """
        xp = namespace(values)
        total = so_far = xp.cumsum(values)[self.last_tied]
        if self.absent is not None:
            total = total - _running(values if self.entry_order is None else values[self.entry_order])[self.absent]
        if self.fraction is not None:
            total = total - self.fraction * self.tied(values)
        if not positive:
            return total
        return xp.maximum(total, 1e-150 if total is so_far else _ROUNDING * so_far + 1e-150)

    def exposure(self, values: np.ndarray) -> np.ndarray:
        """For each row, the sum over the events at which it is at risk: the transpose of `at_risk`."""

        def from_the_end(lengths: np.ndarray) -> np.ndarray:
            return np.cumsum(np.bincount(lengths, values, len(values) + 1)[::-1])[::-1][1:]

        total = from_the_end(self.last_tied + 1)
        if self.absent is not None:
            total[slice(None) if self.entry_order is None else self.entry_order] -= from_the_end(self.absent)
        return total if self.fraction is None else total - self.event * self.tied(self.fraction * values)
