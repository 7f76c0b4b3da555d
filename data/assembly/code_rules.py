"""Which values of a column look like codes for "no answer"."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ...errors import label
from ..review.non_answers import NO_ANSWER, NONE

# 66, 77, 88, 99, 777, 9999 and so on; and NSDUH's 85, 89 and 91 to 98, which longer fields pad with nines.
_HIGH_CODE = re.compile(r"([5-8])\1+|9*(8[1359]|9[1-9])|9{3,}0+|9{2,}\.9+|7{2,}\.7+")
_USUAL_CODE = re.compile(r"7{2,}|8{2,}|9+[789]|9{3,}0+")
_LOW_CODE = re.compile(r"-([1-9]|1[035]|7{2,}|8{2,}|9+[5-9])")
_MANY_VALUES, _BY_CHANCE = 200, 2  # distinct values of an amount; rows


def suspect_codes(values: pd.Series, value_labels: Mapping[str, str]) -> list[float]:
    """Return the values that look like codes for "no answer".

    Such a value is either labelled as a non-answer, or is an unlabelled code of the usual kind, such as 99 or -9, that
    lies apart from the other values.
    """
    distinct, counts = np.unique(values.dropna().to_numpy(dtype="float64"), return_counts=True)
    labelled = [value for value in _labelled(distinct, value_labels) if NO_ANSWER.search(value_labels[label(value)])]
    positive = distinct >= 0
    found = _low_codes(distinct, counts) + _high_codes(distinct[positive], counts[positive])
    unlabelled = [value for value in found if NONE.fullmatch(value_labels.get(label(value), "none"))]
    return sorted({*labelled, *unlabelled})


def _labelled(distinct: np.ndarray, value_labels: Mapping[str, str]) -> list[float]:
    """Return the values that have a label."""
    return [value for value in distinct.tolist() if label(value) in value_labels] if value_labels else []


def _low_codes(distinct: np.ndarray, counts: np.ndarray) -> list[float]:
    negative = distinct[distinct < 0].tolist()
    if len(distinct) > _MANY_VALUES and counts[distinct < 0].sum() <= _BY_CHANCE and distinct[0] > -77:
        return []  # a stray amount just below zero
    codes = [value for value in negative if _LOW_CODE.fullmatch(label(value))]
    if len(codes) < len(negative):  # the variable can be negative, so a code must lie far below the rest
        return [value for value in codes if value <= -77 and value < 5 * min(set(negative) - set(codes))]
    # A scale that runs through zero, such as -2 to 2, has no codes.
    scale = negative == list(range(-len(negative), 0)) and distinct[-1:].sum() <= len(negative)
    return [] if scale else codes


def _high_codes(values: np.ndarray, counts: np.ndarray) -> list[float]:
    if not len(values):
        return []
    if values[-1] <= 9 and not (values % 1).any():
        return _single_digits(values.tolist(), counts)
    places = np.flatnonzero((values >= 55) & (np.round(values, 2) == values))
    coded = np.zeros(len(values), dtype=bool)
    coded[places] = [bool(_HIGH_CODE.fullmatch(label(value))) for value in values[places].tolist()]
    found = {*_above_a_gap(values, coded), *_spikes(values, counts, coded)}
    # Codes come in families: where 99 is one, so is a 77 that is commoner than the answers near or above it.
    for code in list(found):
        kin = [float(digit * len(label(code))) for digit in "789"] if code.is_integer() else []
        for value in (value for value in kin if value in values):
            if counts[~coded & (values > value / 1.2)].max(initial=0) * 3 <= counts[values == value].sum():
                found.add(value)
    return sorted(found)


def _single_digits(values: list[float], counts: np.ndarray) -> list[float]:
    """Find codes such as 7 or 9 that follow answers such as 1, 2 and 3 after a gap."""
    gaps = [at for at in range(1, len(values)) if values[at] >= 7 and values[at] - values[at - 1] > 1]
    high = values[gaps[0] :] if gaps else []
    if not high or high == [8] or (high == [7] and values[gaps[0] - 1] == 5 and counts[-1] > 0.05 * counts.sum()):
        return []
    return high


def _above_a_gap(values: np.ndarray, coded: np.ndarray) -> list[float]:
    start = int(np.flatnonzero(~coded).max(initial=-1)) + 1
    for cut in range(max(start, 1), len(values)):
        spacing = np.diff(values[max(0, cut - 6) : cut]).max(initial=1 if cut == 1 else 0)
        if values[cut] - values[cut - 1] > 5 * spacing and values[cut] > 1.1 * values[cut - 1]:
            return values[cut:].tolist()
    return []


def _spikes(values: np.ndarray, counts: np.ndarray, coded: np.ndarray) -> list[float]:
    """Find codes that lie among real values or other codes, by their being far commoner than their neighbours."""
    answers, weights = values[~coded], counts[~coded]
    if len(answers) < 2:
        return []
    usual = answers[np.searchsorted(np.cumsum(weights), 0.9 * weights.sum())]
    found = []
    for value, count in zip(values[coded].tolist(), counts[coded], strict=True):
        near = weights[np.abs(answers - value) <= 0.12 * value].max(initial=0)
        if not _USUAL_CODE.fullmatch(label(value)):
            continue
        far_out = value > 5 * usual and value > 500
        # In the tail of an amount, one row may have any value by chance.
        least = 2 if len(answers) > _MANY_VALUES and near and value < answers[-1] else near
        if count >= (max(near, least) if far_out else 8 * max(near, 1)):
            found.append(value)
    return found
