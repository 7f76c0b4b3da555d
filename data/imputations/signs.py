"""Signs that data hold imputations which the study does not declare."""

import re
from collections.abc import Callable, Collection, Iterable

import numpy as np
import pandas as pd

from ...findings import Finding, warning

# PISA and PIAAC; TIMSS and PIRLS; NAEP; Stata's wide style. The group is the imputation's number.
_PLAUSIBLE = re.compile(
    r"PV(\d+)[A-Z_]\w*|PV[A-Z_]+(\d+)|[AB]S[MSR][A-Z]{3}(\d\d?)|[MRSW]RP(?:CM|S\d)(\d+)|_(\d+)_\w+", re.IGNORECASE
)
_NUMBERING = re.compile(r"[._]?(imp|implicate|imputation|mi_m|mult|mj)_?(num(ber)?|no|id)?(_[AC]?)?", re.IGNORECASE)
_FEWEST_COPIES, _MOST_COPIES = 3, 100


def plausible_sets(names: Iterable[str]) -> dict[str, list[str]]:
    """Sets of columns that are named like plausible values, by a pattern that matches each set."""
    sets: dict[str, list[str]] = {}
    for name in names:
        if found := _PLAUSIBLE.fullmatch(name):
            start, end = found.span(found.lastindex or 0)
            sets.setdefault(f"{name[:start]}[0-9]+{name[end:]}", []).append(name)
    return {pattern: found for pattern, found in sets.items() if len(found) > 2}


def plain_name(pattern: str) -> str:
    """The name for a set of plausible values: PV[0-9]+MATH is PVMATH."""
    return pattern.replace("[0-9]+", "").strip("_")


def numbering_column(names: Iterable[str], read: Callable[[str], pd.Series]) -> str | None:
    """A column that is named like the number of an imputation, and splits the rows into equal parts."""
    for name in filter(_NUMBERING.fullmatch, names):
        counts = read(name).value_counts()
        if len(counts) > 1 and counts.min() == counts.max() > 1:
            return name
    return None


def doubts_by_name(
    names: Collection[str], used: Collection[str], read: Callable[[str], pd.Series] | None
) -> list[Finding]:
    """Warn of columns that are named like imputations.

    `used` leaves out the declared ones, and `read` is None if the study declares stacked imputations.
    """
    doubts, folded = [], {name.casefold() for name in used}
    for pattern, found in plausible_sets(names).items():
        if taken := [name for name in found if name.casefold() in folded]:
            doubts.append(
                warning("plausible-values", taken, count=len(found), name=plain_name(pattern), pattern=pattern)
            )
    if read is None:
        return doubts
    if column := numbering_column(names, read):
        doubts.append(warning("imputations-numbered", column))
    elif {"Y1", "YY1"} <= {name.upper() for name in names}:
        doubts.append(warning("imputations-of-scf"))
    return doubts


def doubts_by_rows(frame: pd.DataFrame, weights: np.ndarray, psus: Callable[[], np.ndarray]) -> list[Finding]:
    """Warn if the rows look like stacked imputations.

    They do if most come in sets of one size that share a weight and their value of a variable that has many values.
    """
    weight = pd.factorize(weights)[0]
    if _FEWEST_COPIES * weight.max() > len(weight):
        return []
    for _, column in frame.select_dtypes("number").items():  # text is more likely the name of a place
        codes, distinct = column.factorize()
        if len(distinct) < 10:
            continue
        sizes = np.bincount(pd.factorize(weight * (len(distinct) + 1) + codes)[0])
        rows = np.bincount(sizes, sizes)
        copies = int(rows.argmax())
        if _FEWEST_COPIES <= copies <= _MOST_COPIES and rows[copies] >= max(0.6 * len(weight), 30 * copies):
            whole_psus = len(sizes) <= len(np.unique(psus())) < len(weight)
            return [] if whole_psus else [warning("imputations-repeat-rows", copies=copies)]
    return []
