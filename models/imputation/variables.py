"""A variable of the imputation model. Its possible values are numbered, and a chain works with those numbers.

They are the observed values, and for a number whose tail thins out, a few more beyond that end. Gaps are often
commonest at the extremes, where a curve or a slope is decided.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from ..formulas.model_matrix import typed

MISSING, ABSENT = -1, -2  # the codes of a value that is to be imputed, and of a gap that stays
FEW_VALUES, MOST_CATEGORIES = 10, 60
_SKEWED = 1.0
_THIN_TAIL, _FURTHEST, _BEYOND = 0.2, 2.0, 60  # two distances in standard deviations, and a number of values
_BOUNDS = (0, 1, 100)  # which a number that has kept to one side of them does not cross
Kind = Literal["binary", "ordered", "unordered", "count", "number"]


@dataclass(frozen=True)
class Variable:
    name: str
    codes: np.ndarray  # (rows,) the place of each value among the sorted ones
    values: ExtensionArray  # (values,) as the data hold them
    numbers: np.ndarray  # (values,) each as a number; its place, for text
    rows: np.ndarray  # (rows,) where it is modelled
    kind: Kind

    @classmethod
    def of(cls, name: str, given: pd.Series, rows: np.ndarray, stated: str | None) -> "Variable":
        """Number a column's values. Its gaps are imputed on `rows`, and `stated` is its type if the study gives one."""
        column = given.rank(method="dense") if is_time(given) else typed(given.to_frame(name), []).iloc[:, 0]
        codes, values = pd.factorize(column, sort=True)
        holders = np.zeros(len(values), dtype=int)
        holders[codes[codes >= 0]] = np.flatnonzero(codes >= 0)
        text = isinstance(column.dtype, pd.CategoricalDtype)
        numbers = np.arange(len(values), dtype=float) if text else np.asarray(values, dtype=float)
        kind: Kind = "count" if ((numbers == np.round(numbers)) & (numbers >= 0)).all() else "number"
        if len(values) <= 2:
            kind = "binary"
        elif text or stated in ("ordered", "unordered"):
            kind = "ordered" if stated == "ordered" or (text and column.cat.ordered) else "unordered"
        found = cls(name, np.where((codes < 0) & ~rows, ABSENT, codes), given.array.take(holders), numbers, rows, kind)
        return found._extended() if len(found.gaps) and not found.discrete and given.dtype.kind in "fi" else found

    def _extended(self) -> "Variable":
        seen = np.sort(self.numbers[self.codes[self.observed]])
        if len(seen) <= 2 * FEW_VALUES or not np.isfinite(seen).all():
            return self
        below, above = -_beyond(-seen[::-1], -1)[::-1], _beyond(seen, 1)
        numbers = np.concatenate([below[below < self.numbers[0]], self.numbers, above[above > self.numbers[-1]]])
        codes = np.where(self.codes >= 0, self.codes + np.searchsorted(numbers, self.numbers[0]), self.codes)
        return replace(self, codes=codes, values=pd.Series(numbers).astype(self.values.dtype).array, numbers=numbers)

    @cached_property
    def observed_range(self) -> tuple[int, int]:
        return self.codes[self.observed].min(), self.codes[self.observed].max()

    @cached_property
    def possible(self) -> np.ndarray:
        """The codes that a gap may get. They leave out values that occur only where it is not modelled."""
        elsewhere = np.setdiff1d(self.codes[self.codes >= 0], self.codes[self.observed])
        return np.setdiff1d(np.arange(len(self.numbers)), elsewhere)

    @property
    def categorical(self) -> bool:
        return self.kind not in ("count", "number")

    @property
    def discrete(self) -> bool:
        """Whether each of its values has a chance of its own in its model."""
        return self.categorical or len(self.numbers) <= FEW_VALUES

    @cached_property
    def gaps(self) -> np.ndarray:
        return np.flatnonzero(self.codes == MISSING)

    @cached_property
    def observed(self) -> np.ndarray:
        """(rows,) where it is modelled and known."""
        return self.rows & (self.codes >= 0)


@dataclass(frozen=True)
class Transform:
    """The identity, a signed square root, or a logarithm that passes through zero."""

    kind: Literal["plain", "root", "log"] = "plain"
    bend: float = 1.0  # the size below which the logarithm turns into a line

    @classmethod
    def all_for(cls, values: np.ndarray) -> list["Transform"]:
        """The transforms that are worth trying. Only values with a long upper tail need one."""
        if _skewness(values) < _SKEWED:
            return [cls()]
        return [cls(), cls("root"), cls.logarithm(values)]

    @classmethod
    def logarithm(cls, values: np.ndarray) -> "Transform":
        share = 0.001 if values.min() > 0 else 0.1
        return cls("log", float(np.quantile(np.abs(values[values != 0]), share)) * (0.1 if values.min() > 0 else 1))

    @classmethod
    def evenest(cls, values: np.ndarray) -> "Transform":
        return min(cls.all_for(values), key=lambda transform: abs(_skewness(transform(values))))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self.kind == "root":
            return np.sign(values) * np.sqrt(np.abs(values))
        return np.arcsinh(values / self.bend) if self.kind == "log" else values

    def inverse(self, scores: np.ndarray) -> np.ndarray:
        if self.kind == "root":
            return np.sign(scores) * scores**2
        return self.bend * np.sinh(scores) if self.kind == "log" else scores

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        if self.kind == "root":
            return -np.log(2 * np.sqrt(np.maximum(np.abs(values), np.abs(values[values != 0]).min() / 4)))
        return -np.log(np.hypot(values, self.bend)) if self.kind == "log" else np.zeros(len(values))


def is_time(column: pd.Series) -> bool:
    """Whether a column holds dates or times. Those may be in a condition, but are neither imputed nor predictors."""
    return column.dtype.kind in "Mm"


def _beyond(seen: np.ndarray, sign: int) -> np.ndarray:
    """Values above the sorted ones, as finely rounded. There are none past a top code or a tail that ends abruptly."""
    reach = seen[-1] - seen[-max(5, len(seen) // 200)]
    if seen[-1] == seen[-3] or reach < _THIN_TAIL * seen.std():
        return seen[:0]
    transform = Transform.evenest(seen)
    found = transform.inverse(transform(seen[-1:]) + np.linspace(0, _FURTHEST, _BEYOND + 1)[1:] * transform(seen).std())
    places = next((k for k in range(-6, 7) if (seen.round(k) == seen).all()), None)
    found = np.unique(found if places is None else found.round(places))
    bound = min((sign * one for one in _BOUNDS if sign * one >= seen[-1] and (sign > 0 or not one)), default=np.inf)
    return found[found < bound]


def _skewness(values: np.ndarray) -> float:
    centred = values - values.mean()
    return float(np.mean(centred**2 * centred) / max(np.mean(centred**2) ** 1.5, 1e-300))
