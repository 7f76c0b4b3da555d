"""Guess a file's design from its columns, for a first study that its author then checks."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

# The usual names of design columns, the likeliest first.
_DESIGN_NAMES = {
    "weight": (
        r"(final|samp(le|ling)?|survey|person|p)?_?(weight|wgt|wt)",
        r"pw|w",
        r"\w*(weight|wgt|wt)",
        r"\w*wt_\w+",
    ),
    "strata": (r"strat(a|um)?_?(id)?", r"\w*strat\w*"),
    "psu": (r"psu_?(id)?|cluster_?(id)?", r"\w*(psu|cluster)\w*"),
    "fpc": (r"fpc",),
}
# What their labels say, the likeliest first.
_DESIGN_LABELS = {
    "weight": (
        r"\b(final|full[- ]sample|analysis)\b.*\bweight\b",
        r"\b(sampl(e|ing)|survey|design|person|respondent|household|probability|post-?stratification) weight\b",
        r"\b(weighting|grossing|expansion)(-up)? (factor|variable)\b",
    ),
    "strata": (r"\b(variance|pseudo).*\bstrat(um|a)\b", r"\bstrat(um|a)\b|\bstratification variable"),
    "psu": (r"\b(variance|pseudo).*\b(psu|unit|cluster)\b", r"\bprimary sampling unit|\bpsu\b", r"\bcluster\b"),
    "fpc": (r"\bfinite[- ]population\b|\bfpc\b",),
}
# Labels that use the same words for something else.
_OTHER_LABELS = {
    "weight": r"\b(kg|kilos?|kilograms?|lbs?|pounds|grams?|birth|body|replicate)\b",
    "strata": r"weight|\b(psu|cluster|unit|size|number of|social|socio\S*)s?\b",
    "psu": r"weight|\b(size|number of|headaches?)\b",
    "fpc": r"weight",
}
_REPLICATE = re.compile(r"(\w*?(?:wt|wgt|weight|rep|rw|jk|brr|bsw|bs|w_)\D*)(\d+)", re.IGNORECASE)
_NUMBERED = re.compile(r"(\w*\D)(\d+)")
_REPLICATE_LABEL = re.compile(r"(replicate|jackknife|bootstrap|\bbrr\b).*weight|weight.*replicate", re.IGNORECASE)
_FEWEST_REPLICATES = 8
_SLIGHT = 0.15  # a replicate's shift of a row's weight that may come from calibrating it again


def design_columns(names: Sequence[str], labels: Mapping[str, str]) -> dict[str, str | None]:
    """Guess the weight, strata, PSU and fpc columns by their names. Labels decide where no name fits, or several do."""
    # A bare "weight" beside a height is the body's.
    body = any(name.lower() == "height" for name in names)
    names = [name for name in names if not (body and name.lower() == "weight")]

    def says(pattern: str, name: str) -> bool:
        return bool(re.search(pattern, labels.get(name, ""), re.IGNORECASE))

    def guess(key: str) -> str | None:
        fitting = [name for name in names if not says(_OTHER_LABELS[key], name)]
        among = fitting if key == "weight" else names
        named = ([one for one in among if re.fullmatch(pattern, one, re.IGNORECASE)] for pattern in _DESIGN_NAMES[key])
        found = next(filter(None, named), [])
        if len(found) != 1:
            labelled = ([one for one in fitting if says(pattern, one)] for pattern in _DESIGN_LABELS[key])
            said = next(filter(None, labelled), [])
            found = [one for one in said if one in found] or said
        return found[0] if len(found) == 1 else None

    return {key: guess(key) for key in _DESIGN_NAMES}


def replicate_sets(names: Sequence[str], labels: Mapping[str, str]) -> dict[str, list[str]]:
    """Numbered columns that are named or labelled like weights, by their stem."""
    sets: dict[str, list[str]] = {}
    for name in names:
        if found := (_NUMBERED if _REPLICATE_LABEL.search(labels.get(name, "")) else _REPLICATE).fullmatch(name):
            own = sets.setdefault(found[1], [])
            if int(found[2]) > 0:  # number 0 is the full weight
                own.append(name)
    return {stem: own for stem, own in sets.items() if len(own) >= _FEWEST_REPLICATES}


def replicate_method(replicates: np.ndarray, weight: np.ndarray) -> dict[str, Any] | None:
    """The settings that fit the replicates' spread about the weight; None if they are not its replicates.

    Under every method, a row's squared shifts times the scale sum to about 1.
    """
    factors, weight = replicates[weight > 0] / weight[weight > 0, None], weight[weight > 0]
    if not len(weight) or not 0.9 < np.mean(weight @ factors) / weight.sum() < 1.1:
        return None
    count, spread = factors.shape[1], float(np.average(((factors - 1) ** 2).sum(axis=1), weights=weight))
    unchanged = np.mean(np.abs(factors - 1) < 0.2)
    if unchanged > 0.7 and spread > 0.5:  # each replicate changes a few rows
        doubled = np.mean(factors.max(axis=1) > 1.6) > 0.2
        shifts = np.where(np.abs(factors - 1) > _SLIGHT, factors - 1, 0)
        own = max(float(np.average((shifts**2).sum(axis=1), weights=weight)), 0.5)
        if doubled:  # pairs of PSUs, with one replicate a pair or two
            return {"method": "jackknife", "scale": 1 if own < 1.4 else 0.5}
        return {"method": "jackknife"} | ({"scale": round(1 / own, 1)} if own > 1.2 else {})
    if spread > 0.75 * count:
        return {"method": "brr" if unchanged < 0.05 else "bootstrap"}
    if unchanged > 0.3 and 0.2 < spread / count < 0.33:
        return {"method": "sdr"}
    return {"method": "fay", "rho": round(1 - (spread / count) ** 0.5, 1)} if spread > 0.01 * count else None
