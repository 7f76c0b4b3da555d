"""Analyses' own likelihoods, by which the values that are tried for a covariate are weighed."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from ..families import Family, Outcome
from ..families.risk_sets import EVENT, FRACTION, RiskSets, risk_order
from ..numerics.compilation import Array, PyTree, compiled, pytree, static
from ..numerics.padding import pad, padded_size
from .conditionals import View
from .regression import Block, Level, Regression

_FIRST_ROUNDS = 4  # of the first fit, in which the coefficients and the other parameters find each other


@dataclass(frozen=True)
class Recorded:
    """A response as its family reads it, on the rows that have it."""

    family: Family
    outcome: Outcome
    rows: np.ndarray

    def likelihood(self, matrix: np.ndarray, blocks: Sequence[Block], levels: Sequence[Level]) -> "Hazard | Density":
        return (Hazard if self.family.survival else Density)(self, Regression(matrix, blocks, levels))


class Hazard:
    """Proportional hazards, with Breslow's baseline. Given that, the likelihood is a Poisson one."""

    def __init__(self, recorded: Recorded, regression: Regression) -> None:
        y = recorded.outcome.y.copy()
        y[FRACTION] = 0  # Breslow's ties, whichever the analysis uses
        order = risk_order(y)
        self._rows, self._sets, self._regression = recorded.rows[order], RiskSets.of(y[:, order]), regression
        self._event, self._baseline = np.zeros((2, regression.matrix.shape[1]), np.float32)
        self._event[recorded.rows] = y[EVENT]

    def fit(self, rng: np.random.Generator) -> None:
        regression = self._regression
        for _ in range(1 if regression.mode.any() else _FIRST_ROUNDS):
            at_risk = self._sets.at_risk(np.exp(regression.predictor()[self._rows], dtype=float), positive=True)
            self._baseline[self._rows] = np.maximum(self._sets.exposure(self._sets.event / at_risk), 0)
            regression.fit(lambda eta: (self._event - (expected := self._expected(eta, slice(None))), expected), rng)

    def _expected(self, eta: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        return self._baseline[rows] * np.exp(np.minimum(eta, 30))

    def log_density(self, view: View, rows: np.ndarray) -> np.ndarray:
        eta = view(self._regression)
        return self._event[rows] * eta - self._expected(eta, rows)


@pytree
class _Rows:
    y: PyTree
    family: Family = static()
    one_kernel = False

    @property
    def plain(self) -> bool:
        return self.family.plain

    def at(self, eta: Array, auxiliary: Array) -> Array:
        return self.family.log_density(eta[None], auxiliary, self.y)


@compiled
def _densities(rows: _Rows, eta: Array, auxiliary: Array) -> Array:
    return jax.vmap(rows.at, (0, None))(eta, auxiliary)


@compiled
def _derivatives(rows: _Rows, eta: Array, auxiliary: Array) -> tuple[Array, Array]:
    return jax.jvp(jax.grad(lambda own: rows.at(own, auxiliary).sum()), (eta,), (jnp.ones_like(eta),))


@compiled
def _auxiliary_scores(rows: _Rows, eta: Array, auxiliary: Array) -> Array:
    return jax.jacfwd(rows.at, 1)(eta, auxiliary)


class Density:
    """Any family with one linear predictor, whose other parameters have a lower bound."""

    def __init__(self, recorded: Recorded, regression: Regression) -> None:
        self._family, self._outcome, self._rows = recorded.family, recorded.outcome, recorded.rows
        self._regression, self._size = regression, padded_size(len(recorded.rows))
        self._place = np.full(regression.matrix.shape[1], -1)
        self._place[recorded.rows] = np.arange(len(recorded.rows))
        self._all = _Rows(self._family.finish(pad(self._outcome.y, self._size)), self._family)
        self._lower = np.array([scalar.lower for scalar in self._outcome.auxiliary], dtype=float)
        self._logs = np.log(np.array([scalar.start for scalar in self._outcome.auxiliary]) - self._lower)
        self._auxiliary, self._dispersion = self._lower + np.exp(self._logs), 1.0

    @staticmethod
    def suits(family: Family, outcome: Outcome) -> bool:
        bounded = all(np.isfinite(one.lower) and not np.isfinite(one.upper) for one in outcome.auxiliary)
        return bounded and len(outcome.predictors) == 1 and not family.latent

    def fit(self, rng: np.random.Generator) -> None:
        for _ in range(1 if self._regression.mode.any() else 2 * _FIRST_ROUNDS):
            self._regression.fit(self._slopes, rng)
            if len(self._logs):
                self._draw_auxiliary(rng)
            else:  # the data may vary more than such a family allows, and then say less about a covariate
                slope, curvature = self._slopes(self._regression.drawn)
                self._dispersion = max(self._dispersion * float(slope @ slope / curvature.sum()), 1.0)

    def _eta(self, eta: np.ndarray, size: int) -> np.ndarray:
        return pad(self._outcome.location[0] + self._outcome.scale * eta.astype(float), size)

    def _slopes(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slope, bend = _derivatives(self._all, self._eta(eta[self._rows], self._size), self._auxiliary)
        slope, bend, found = slope[: len(self._rows)], -bend[: len(self._rows)], np.zeros((2, len(eta)))
        found[0, self._rows] = slope * self._outcome.scale
        found[1, self._rows] = (bend if bend.min() >= 0 else np.mean(slope**2)) * self._outcome.scale**2
        return found[0] / self._dispersion, found[1] / self._dispersion

    def _draw_auxiliary(self, rng: np.random.Generator) -> None:
        """One scoring step on their logarithms, and a draw about its end."""
        eta, mode = self._eta(self._regression.drawn[self._rows], self._size), self._lower + np.exp(self._logs)
        scores = _auxiliary_scores(self._all, eta, mode)[: len(self._rows)] * np.exp(self._logs)
        centred = scores - scores.mean(axis=0)
        covariance = np.linalg.inv(centred.T @ centred + np.eye(len(mode)))
        self._logs = np.clip(self._logs + np.clip(covariance @ scores.sum(axis=0), -0.5, 0.5), -25, 25)
        self._auxiliary = self._lower + np.exp(rng.multivariate_normal(self._logs, covariance))

    def log_density(self, view: View, rows: np.ndarray) -> np.ndarray:
        places, size = self._place[rows], padded_size(len(rows))
        own = _Rows(self._family.take(self._all.y, pad(places, size)), self._family)
        found = _densities(own, self._eta(np.atleast_2d(view(self._regression)), size), self._auxiliary)
        return np.where(places >= 0, found[:, : len(rows)] / self._dispersion, 0)
