"""The distribution of a linear regression's residuals, as a map from standard normal scores.

It is that of rows with a like prediction (Schenker and Taylor 1996), which keeps a skew or a second peak. Its tails go
on as a normal's do, with the mean that the furthest residuals have.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

FURTHEST = 4.4  # of the scores
_KNOTS = np.linspace(-FURTHEST, FURTHEST, 177)
_MOST_GROUPS, _FEWEST_IN_A_GROUP, _FEWEST_IN_A_TAIL = 10, 150, 6
_GROUPS_IF_ALL_EXPLAINED = 20


@dataclass(frozen=True)
class Residuals:
    cuts: np.ndarray  # between the groups of rows, by their predictions
    quantiles: np.ndarray  # (groups, knots)

    @classmethod
    def normal(cls) -> Self:
        return cls(np.empty(0), _KNOTS[None].astype(np.float32))

    @classmethod
    def of(cls, fitted: np.ndarray, residuals: np.ndarray, tail: float, rng: np.random.Generator) -> Self:
        """Estimate the residuals' distribution.

        `fitted` is on a scale whose variance is about 1, and `tail` is a share of the rows.

        The rows are resampled, so that the shape is as uncertain as the parameters are.
        """
        size = len(fitted)
        if size < 4 * _FEWEST_IN_A_TAIL:
            return cls.normal()
        count = max(min(int(_GROUPS_IF_ALL_EXPLAINED * fitted.var()), size // _FEWEST_IN_A_GROUP, _MOST_GROUPS), 1)
        # Sorting whole numbers of 16 bits takes one pass.
        ranked = ((fitted - fitted.min()) * (65_000 / max(np.ptp(fitted), 1e-30))).astype(np.uint16)
        order = np.argsort(ranked, kind="stable") if count > 1 else np.arange(size)
        groups = order[: size - size % count].reshape(count, -1)
        length = groups.shape[1]
        drawn = groups.take(rng.integers(length, size=groups.shape) + length * np.arange(count)[:, None])
        ordered = np.sort(residuals.take(drawn), axis=1)
        places = np.clip(ndtr(_KNOTS) * length - 0.5, 0, length - 1.001)
        low, high = (ordered.take(places.astype(int) + step, axis=1) for step in (0, 1))
        quantiles, beyond = low + (high - low) * (places % 1), max(int(tail * length), _FEWEST_IN_A_TAIL)
        start = -ndtri(beyond / length)
        excess = np.exp(-(start**2) / 2) / np.sqrt(2 * np.pi) * length / beyond - start  # of a normal tail
        for sign in (-1, 1):
            own, out = ordered[:, ::-sign], sign * _KNOTS > start
            edge = (own[:, beyond - 1 : beyond] + own[:, beyond : beyond + 1]) / 2
            slope = (own[:, :beyond].mean(axis=1, keepdims=True) - edge) / excess
            quantiles[:, out] = edge + slope * (sign * _KNOTS[out] - start)
        return cls(fitted.take(groups[1:, 0]), quantiles.astype(np.float32))

    def at(self, fitted: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The residuals that have these normal `scores`, for rows with those predictions.

        The rows are on the last axis.
        """
        places = np.clip((scores + FURTHEST) * np.float32((len(_KNOTS) - 1) / (2 * FURTHEST)), 0, len(_KNOTS) - 1.001)
        whole = np.floor(places)
        knots = whole.astype(np.intp) + np.searchsorted(self.cuts, fitted) * len(_KNOTS)
        low = self.quantiles.take(knots)
        return low + (self.quantiles.take(knots + 1) - low) * (places - whole)
