"""A finished fit as it was published, whether it is in memory or in a run's files."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...results import FitResult

_FEW_DF = 5  # with fewer, a handful of draws would decide a correlation


def levels_of(subgroup: str | None) -> dict[str, str]:
    """From 'sex=1, race=2'."""
    parts = re.split(r",\s*(?=[^,=]+=)", subgroup) if subgroup else []
    return {name.strip(): level for name, _, level in (part.partition("=") for part in parts)}


@dataclass(frozen=True, eq=False)
class Published:
    """`load` gives the published and the unadjusted draws, each (chains, draws, rows of `estimates`)."""

    analysis: str
    subgroup: str | None
    estimates: pd.DataFrame
    details: Mapping[str, Any]
    load: Callable[[], tuple[np.ndarray, np.ndarray]]

    @classmethod
    def of(cls, result: FitResult) -> "Published":
        return cls(
            result.analysis,
            result.subgroup,
            result.estimates,
            result.details,
            lambda: (result.draws, result.draws_unadjusted),
        )

    @cached_property
    def draws(self) -> tuple[np.ndarray, np.ndarray]:
        return self.load()

    @cached_property
    def places(self) -> dict[str, int]:
        """Of the parameters that have an estimate."""
        known = self.estimates["mean"].notna().tolist()
        return {name: j for j, name in enumerate(self.estimates["parameter"]) if known[j]}


def least_df(rows: pd.DataFrame) -> float:
    """Of some rows of estimates; NaN if none has any."""
    return float(rows.loc[:, "df"].astype(float).min())


def error_root(rows: pd.DataFrame, draws: np.ndarray) -> np.ndarray:
    """R with R'R the covariance before any widening: the correlations of `draws`, (count, rows), and the rows' `se`.

    A row without one has the spread of its draws.
    """
    scale = rows["se"].astype(float).fillna(rows["sd"].astype(float)).to_numpy()
    if not (np.isfinite(draws).all() and np.isfinite(scale).all()):
        return np.full((1, len(scale)), np.nan)
    centred = draws - np.median(draws, axis=0)
    centred = weighted = centred / np.maximum(np.abs(centred).mean(axis=0), 1e-300)
    if 0 < (df := least_df(rows)) < _FEW_DF:
        for _ in range(10):  # towards a t's own estimate of its shape
            precision = np.linalg.pinv(weighted.T @ weighted / len(draws), hermitian=True)
            distances = ((centred @ precision) * centred).sum(axis=1, keepdims=True)
            weighted = centred * np.sqrt((df + len(scale)) / (df + distances))
    root = np.linalg.qr(weighted - weighted.mean(axis=0), mode="r")
    return root * (scale / np.maximum(np.linalg.norm(root, axis=0), 1e-300))


def linearised(function: Callable[[np.ndarray], np.ndarray], centre: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The delta method: a root of the covariance of `function`, which maps (any, values) to (any, ...)."""
    step = 1e-4
    return (function(centre + step * root) - function(centre - step * root)) / (2 * step)
