"""A weighted regression that an estimand needs beside the analysis's own: a propensity, or a mediator's."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ....errors import InputError
from ...families import Family
from ...formulas.model_matrix import ModelMatrix, model_matrix, typed
from ...formulas.parsing import Formula

_MOST_STEPS = 60
_SETTLED = 1e-9  # the fall in deviance, for one row of average weight, at which the steps stop
_FAR = 30.0  # log odds
_UNIT = np.ones(1)  # a dispersion, which scales the scores and the curvature alike


def matrix_of(formula: Formula, frame: pd.DataFrame, weights: np.ndarray) -> ModelMatrix:
    if formula.groups or formula.splines or formula.offsets or formula.strata:
        raise InputError("this formula takes no group terms, s(), offset() or strata(). For a curve, write rcs(x, 4).")
    return model_matrix(formula.fixed, typed(frame, [formula]), weights).without_aliased()


@dataclass(frozen=True)
class SecondModel:
    """The weighted maximum likelihood fit of a family with its canonical link. It has no prior and is not sampled."""

    family: Family
    coefficients: np.ndarray
    pulls: np.ndarray  # (rows, coefficients) their derivative in each row's weight, times that weight

    @classmethod
    def of(cls, family: Family, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Self:
        """Fit by Newton's method. Columns that others determine change no prediction, and get no share of the fit."""
        sizes = np.maximum(np.linalg.norm(x, axis=0), 1e-300)
        _, lengths, axes = np.linalg.svd(np.linalg.qr(x / sizes, mode="r"), full_matrices=False)
        kept = lengths > 1e-10 * lengths[0]
        basis = axes[kept].T / lengths[kept] / sizes[:, None]
        white, found = x @ basis, np.zeros(kept.sum())

        def at(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The weighted residuals, and the inverse of the curvature."""
            mean = _mean(family, white @ position)
            curvature = (white.T * (weights * family.variance(mean, _UNIT))) @ white
            return weights * (y - mean), np.linalg.pinv(curvature, rcond=1e-13, hermitian=True)

        def slope(position: np.ndarray, along: np.ndarray) -> float:
            return weights * (y - _mean(family, white @ position)) @ (white @ along)

        for _ in range(_MOST_STEPS):
            residuals, inverse = at(found)
            step = inverse @ (score := residuals @ white)
            # The likelihood is concave, so a step has overshot just where the slope along it has turned.
            while family.binary and slope(found + step, step) < -0.5 * abs(step @ score) < -_SETTLED:
                step = step / 2
            found = found + step
            if abs(step @ score) < _SETTLED * np.abs(weights).mean() or not family.binary:
                break
        residuals, inverse = at(found)
        return cls(family, basis @ found, (white * residuals[:, None]) @ (inverse @ basis.T))

    def mean(self, x: np.ndarray) -> np.ndarray:
        return _mean(self.family, x @ self.coefficients)

    def passed_on(self, x: np.ndarray, by_predictor: np.ndarray) -> np.ndarray:
        """What the fit's error adds to the rows' contributions to some quantities.

        `by_predictor`, (rows, quantities), is their derivative in the linear predictor of each row of `x`.
        """
        return self.pulls @ (x.T @ by_predictor)


def _mean(family: Family, eta: np.ndarray) -> np.ndarray:
    return family.mean((np.clip(eta, -_FAR, _FAR) if family.binary else eta)[None], _UNIT)[0]
