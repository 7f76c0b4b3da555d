"""A unit's expected value given its linear predictor, and its variance about that."""

from dataclasses import dataclass

import numpy as np

from ..families import Family

_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(9)


@dataclass(frozen=True)
class Expected:
    """The expected value of the response or, with `below`, the chance that the response is below that value."""

    family: Family
    below: float | None

    @property
    def linear(self) -> bool:
        return self.family.link == "identity" and self.below is None

    @property
    def proportion(self) -> bool:
        return self.below is not None or self.family.binary

    def mean(self, eta: np.ndarray, auxiliary: np.ndarray, spread: np.ndarray | None) -> np.ndarray:
        """The expected value at `eta`, (cells, draws).

        `spread` is the standard deviation of group effects to average over.
        """
        if spread is None or self.linear:
            return self._given(eta, auxiliary)
        if self.below is None and self.family.link == "log":
            return self._given(eta + spread**2 / 2, auxiliary)
        if self.below is not None and self.family.normal:
            return self._given(eta, np.hypot(auxiliary[:1], spread))
        masses = _MASSES / _MASSES.sum()
        return np.sum([m * self._given(eta + n * spread, auxiliary) for n, m in zip(_NODES, masses, strict=True)], 0)

    def _given(self, eta: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        return self.family.mean(eta, auxiliary) if self.below is None else self.family.cdf(self.below, eta, auxiliary)

    def variance(self, mean: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        return mean * (1 - mean) if self.proportion else self.family.variance(mean, auxiliary)
