"""A stage of a design: sampled units nested in strata, with their sampling fractions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ...errors import InputError, label, listing
from ...study import LonelyRule


@dataclass(frozen=True)
class Strata:
    """One stage of sampling.

    At the first stage the units are PSUs. At a later stage, each unit of the stage before forms one or more strata.

    Units are numbered in order of stratum, then label, so row order changes nothing.
    """

    psu: np.ndarray  # (rows,) the unit of each row; -1 for a row that has no place in the design
    stratum: np.ndarray  # (units,) the stratum of each unit
    fraction: np.ndarray  # (units,) its chance of selection at this stage; 0 without an fpc
    reach: np.ndarray  # (strata,) the chance of selection at the earlier stages, which scales this one's variance
    stratum_labels: list[str]
    psu_labels: list[str] | None  # None when each row is its own unit
    lonely_rule: LonelyRule
    centred: bool = True  # False where each unit is drawn by itself, so that their number is random

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of units in each stratum."""
        return np.bincount(self.stratum, minlength=len(self.reach))

    @cached_property
    def share(self) -> np.ndarray:
        """(units,) the finite population correction of each unit's part of the variance."""
        return self.reach[self.stratum] * (1 - self.fraction)

    @cached_property
    def varies(self) -> np.ndarray:
        """(strata,) whether the stratum adds variance, which it does unless all of it was taken."""
        return np.bincount(self.stratum, self.share, len(self.reach)) > 0

    @property
    def lonely(self) -> np.ndarray:
        """Strata with one unit. One that was taken with certainty has no variance to estimate, so is not lonely."""
        return (self.sizes == 1) & self.varies

    @cached_property
    def unequal(self) -> bool:
        """Whether the units of some stratum had different chances."""
        return bool(((np.diff(self.stratum) == 0) & (np.diff(self.fraction) != 0)).any())

    def inflation(self, present: np.ndarray | None = None) -> float:
        """The factor by which the rule `average` gives lonely strata the mean variance of the others."""
        lonely = self.lonely if present is None else self.lonely[present]
        if self.lonely_rule != "average" or lonely.all():
            return 1.0
        return len(lonely) / float((~lonely).sum())

    def df(self, rows: np.ndarray) -> int:
        """Units minus strata, counting those that hold any of `rows`."""
        units = self.psu[rows]
        held = np.bincount(units[units >= 0], minlength=len(self.stratum)) > 0
        return int(held.sum() - np.count_nonzero(np.bincount(self.stratum[held])))


def stages_df(stages: Sequence[Strata], rows: np.ndarray) -> int:
    """Return the degrees of freedom of the first stage at which `rows` were sampled and not taken with certainty.

    A census gets at least 1, although it needs none.
    """
    for strata in stages:
        if (strata.share[strata.psu[rows]] > 0).any():
            return strata.df(rows)
    return max(stages[-1].df(rows), 1)


def build_strata(
    strata: pd.Series | None,
    psu: pd.Series | None,
    fpc: pd.Series | None,
    placed: np.ndarray,
    rule: LonelyRule,
    before: Strata | None = None,
) -> Strata:
    """Number the units of the `placed` rows, within those of the stage `before`."""
    count = int(placed.sum())
    stratum_codes, stratum_labels = (
        (np.zeros(count, np.int64), ["all"]) if strata is None else _codes(strata.loc[placed])
    )
    reach = np.ones(len(stratum_labels))
    if before is not None:
        outer, inner, stratum_codes = _nested(before.psu[placed], stratum_codes)
        reach = (before.reach[before.stratum] * before.fraction)[outer]
        names = before.psu_labels or [f"row {number + 1}" for number in range(len(before.stratum))]
        stratum_labels = [
            names[unit] + ("" if strata is None else f"/{stratum_labels[own]}")
            for unit, own in zip(outer, inner, strict=True)
        ]
    if psu is None:  # each row is its own, and NumPy sorts short integers in linear time
        own = np.argsort(stratum_codes.astype(np.min_scalar_type(len(stratum_labels))), kind="stable")
        stratum, unit, labels = stratum_codes[own], np.empty(count, dtype=np.int64), None
        unit[own] = np.arange(count)
    else:
        psu_codes, labels = _codes(psu.loc[placed])
        stratum, own, unit = _nested(stratum_codes, psu_codes)
    row_unit = np.full(len(placed), -1)
    row_unit[placed] = unit
    fraction = np.zeros(len(stratum)) if fpc is None else _fractions(fpc.loc[placed], unit, stratum, stratum_labels)
    psu_labels = None if labels is None else [labels[code] for code in own]
    return Strata(row_unit, stratum, fraction, reach, stratum_labels, psu_labels, rule)


def _codes(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    codes, levels = pd.factorize(column, sort=True)
    return codes.astype(np.int64), [label(level) for level in levels]


def _nested(outer: np.ndarray, inner: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The outer and the inner code of each pair that occurs, and each row's pair."""
    width = int(inner.max()) + 1
    pair, pairs = pd.factorize(outer * width + inner, sort=True)
    return np.asarray(pairs) // width, np.asarray(pairs) % width, pair


def _fractions(fpc: pd.Series, unit: np.ndarray, stratum: np.ndarray, labels: list[str]) -> np.ndarray:
    """Read the column as R's survey does: chances of selection if none exceeds 1, else population counts of units."""
    values = pd.Series(fpc.to_numpy(dtype=float))
    counts = bool(values.max() > 1)
    (low, high), (least, most) = (
        [np.asarray(values.groupby(codes).agg(end)) for end in ("min", "max")] for codes in (stratum[unit], unit)
    )
    sizes, even = np.bincount(stratum), np.isclose(low, high, rtol=1e-6)
    unsure = np.bincount(stratum, ~np.isclose(least, most, rtol=1e-6)) > 0
    faults = {
        "is missing or negative": ~(low >= 0),
        "takes more than one value": ~even & (counts | unsure),
        "is smaller than the number of sampled PSUs": counts & (high < sizes),
    }
    for fault, found in faults.items():
        if found.any():
            raise InputError(
                f"design.fpc: '{fpc.name}' {fault} in stratum {listing(labels[h] for h in np.flatnonzero(found))}. "
                "Give every row its stratum's population count of PSUs, or every row its PSU's chance of selection."
            )
    fraction = (sizes / high)[stratum] if counts else np.where(even[stratum], high[stratum], most)
    return np.where(fraction > 1 - 1e-7, 1.0, fraction)
