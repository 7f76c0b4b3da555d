"""Doubts about categories that are written as text."""

import re
import unicodedata
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from ...findings import Finding, warning

_MOST_LEVELS = 100  # more are identifiers, in which letter case may matter


def level_doubts(columns: Mapping[str, pd.Series], rows: np.ndarray) -> list[Finding]:
    """Name blank levels, and levels that differ only in spaces or letter case. Each counts as a level of its own."""
    doubts = []
    for name, column in columns.items():
        if pd.api.types.is_numeric_dtype(column):
            continue
        levels = sorted(level for level in column.iloc[rows].unique() if isinstance(level, str))
        if any(not level.strip() for level in levels):
            doubts.append(warning("blank-level", name))
        spellings: dict[str, list[str]] = {}
        for level in levels if len(levels) <= _MOST_LEVELS else ():
            spellings.setdefault(" ".join(level.casefold().split()), []).append(level)
        if alike := [found for plain, found in spellings.items() if plain and len(found) > 1]:
            doubts.append(warning("levels-alike", name, spellings=alike))
    return doubts


def spelt_alike(levels: Iterable[str]) -> list[str]:
    """The first levels that differ only in letter case, spaces, hyphens between words, a last stop or leading zeros."""
    spellings: dict[str, list[str]] = {}
    for level in levels:
        folded = " ".join(unicodedata.normalize("NFKC", level).casefold().rstrip(".").split())
        folded = re.sub(r"(?<=[^\W\d]{2})[-–_ ]+(?=[^\W\d]{2})|^0+(?=\d+$)", "", folded)
        spellings.setdefault(folded, []).append(level)
    return next((found for found in spellings.values() if len(found) > 1), [])
