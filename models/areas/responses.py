"""A unit's expected value given its linear predictor, and its variance about that, for each family."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc, ndtr, stdtr

from ..families import Family

CONTINUOUS = ("gaussian", "lognormal", "student-t", "gamma")
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(9)


@dataclass(frozen=True)
class Expected:
    """Of the response or, with `below`, of whether it is below that."""

    family: Family
    below: float | None

    @property
    def linear(self) -> bool:
        return self.family.link == "identity" and self.below is None

    @property
    def proportion(self) -> bool:
        return self.below is not None or self.family.link in ("logit", "probit")

    def mean(self, eta: np.ndarray, auxiliary: np.ndarray, spread: np.ndarray | None) -> np.ndarray:
        """`eta` is (cells, draws). `spread` is the standard deviation of group effects to average over."""
        if spread is None or self.linear:
            return self._given(eta, auxiliary)
        if self.below is None and self.family.link == "log":
            return self._given(eta + spread**2 / 2, auxiliary)
        if self.below is not None and self.family.normal:
            return self._given(eta, np.hypot(auxiliary[:1], spread))
        masses = _MASSES / _MASSES.sum()
        return np.sum([m * self._given(eta + n * spread, auxiliary) for n, m in zip(_NODES, masses, strict=True)], 0)

    def _given(self, eta: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        if self.below is None:
            return self.family.mean(eta, auxiliary)
        if self.family.name == "gamma":
            return gammainc(auxiliary[0], auxiliary[0] * self.below * np.exp(-eta))
        standard = ((np.log(self.below) if self.family.link == "log" else self.below) - eta) / auxiliary[0]
        return ndtr(standard) if self.family.normal else stdtr(auxiliary[1], standard)

    def variance(self, mean: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        if self.proportion:
            return mean * (1 - mean)
        match self.family.name:
            case "gaussian":
                return np.full_like(mean, auxiliary[0] ** 2)
            case "student-t":
                return np.full_like(mean, auxiliary[0] ** 2 * auxiliary[1] / max(auxiliary[1] - 2, 0.1))
            case "lognormal":
                return mean**2 * np.expm1(auxiliary[0] ** 2)
            case "gamma":
                return mean**2 / auxiliary[0]
            case "negative-binomial":
                return mean + mean**2 / auxiliary[0]
        return mean
