"""A model's mean response: for each row, and averaged over a weighted population."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...estimands.of_parameters import Evaluated
from ...estimates.estimate import Draws
from ...estimates.keys import CLIPPED, LINEAR, LOG, LOGIT, Scale
from ...families import Family, Outcome
from ...numerics.batched_algebra import transpose_times
from ...priors.covariance import covariance_root
from ..effects.hierarchical import EffectTerm
from .predictor import Columns, Predictor, merge_rows

Expectation = Callable[[np.ndarray, np.ndarray], np.ndarray]  # like `Family.mean`

_GROUP_NODES = 9
_BATCH_CELLS = 100_000
_STEP = 1e-5  # of a numerical derivative, relative to the scale of what is moved
_TINY = 1e-300


def over_groups(family: Family, eta: np.ndarray, auxiliary: np.ndarray, variance: np.ndarray | None) -> np.ndarray:
    """The family's mean, with a normal effect of this variance integrated out of the linear predictor."""
    if variance is None or family.link == "identity":
        return family.mean(eta, auxiliary)
    if family.link == "log":
        return family.mean(eta + variance / 2, auxiliary)
    nodes, masses = np.polynomial.hermite_e.hermegauss(_GROUP_NODES)
    parts = (
        mass * family.mean(eta + node * variance**0.5, auxiliary) for node, mass in zip(nodes, masses, strict=True)
    )
    return np.asarray(sum(parts)) / masses.sum()


@dataclass(frozen=True)
class Population:
    """Weighted rows to average over, each distinct one once."""

    frame: pd.DataFrame
    shares: np.ndarray  # (distinct rows,) they sum to 1
    rows: np.ndarray  # the analysed rows that it holds
    kind: np.ndarray  # (those rows,) which distinct row each is
    row_shares: np.ndarray  # (those rows,)

    @classmethod
    def of(cls, frame: pd.DataFrame, weights: np.ndarray, columns: Sequence[str], rows: np.ndarray) -> "Population":
        """Rows that agree in `columns` count as one."""
        parts = [frame[name].cat.codes if frame[name].dtype != float else frame[name] for name in columns]
        first, kind = merge_rows([np.zeros((len(rows), 1)), *(np.asarray(part)[rows, None] for part in parts)])
        shares = weights[rows] / weights[rows].sum()
        return cls(frame.iloc[rows[first]].reset_index(drop=True), np.bincount(kind, shares), rows, kind, shares)

    def contributions(self, values: np.ndarray, count: int) -> np.ndarray:
        """Each of `count` analysed rows' part in the error of the mean of `values`, (distinct rows, any)."""
        found = np.zeros((count, values.shape[1]))
        found[self.rows] = (values - self.shares @ values)[self.kind] * self.row_shares[:, None]
        return found

    def thinned(self, most: int, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Choose at most `most` rows to stand for all, with their shares.

        They are evenly spaced in weight along `order`.
        """
        if len(self.shares) <= most:
            return np.arange(len(self.shares)), self.shares
        ranked = np.argsort(order, kind="stable")
        reach = np.cumsum(np.maximum(self.shares[ranked], 0))
        chosen = ranked[np.searchsorted(reach, (np.arange(most) + 0.5) / most * reach[-1])]
        rows, counts = np.unique(chosen, return_counts=True)
        return rows, counts / most


@dataclass(frozen=True)
class Means:
    """Predicts the response's mean from draws of the values, which end with the splines' shrunk coefficients."""

    predictor: Predictor
    family: Family
    outcome: Outcome
    terms: list[EffectTerm]

    def blocks(self, columns: Columns) -> list[tuple[int, slice, np.ndarray]]:
        """What adds to the linear predictors: to which one, the place of its coefficients, and its columns."""
        width = columns.fixed.shape[1]
        found = [(d, slice(d * width, (d + 1) * width), columns.fixed) for d in range(len(self.outcome.predictors))]
        used = max((term.block.scales[1] for term in self.terms), default=0)
        for term in (term for term in self.terms if term.kind == "spline"):
            found.append((term.block.predictors[0], slice(used, used + len(term.names)), columns.shrunk[term.source]))
            used += len(term.names)
        return found

    def linear(self, columns: Columns, values: np.ndarray) -> np.ndarray:
        """The linear predictors without group effects, (predictors, draws, rows), at `values`, (draws, parameters)."""
        eta = np.tile(columns.offset, (len(self.outcome.predictors), len(values), 1))
        for d, place, x in self.blocks(columns):
            eta[d] += values[:, place] @ x.T
        return eta

    def by_row(self, columns: Columns, values: np.ndarray) -> np.ndarray:
        """Each row's mean response, (means, draws, rows). Group effects are integrated out."""
        return self._expected(self.linear(columns, values), columns, values, None)

    def _expected(self, eta: np.ndarray, columns: Columns, values: np.ndarray, of: Expectation | None) -> np.ndarray:
        start = len(eta) * columns.fixed.shape[1]
        auxiliary = values.T[start : start + len(self.outcome.auxiliary), :, None]
        if of is not None:
            return of(eta, auxiliary)
        variance: Any = None
        for term in self.terms:
            if term.kind != "spline" and self.family.link != "identity":
                block = term.block
                root = covariance_root(values.T[block.scales[0] : block.scales[1], :, None], len(block.predictors))
                added = sum(part**2 for part in transpose_times(root, list(columns.grouped[term.source].T)))
                variance = added if variance is None else variance + added
        return over_groups(self.family, eta, auxiliary, variance)

    def linearised(
        self, columns: Columns, at: np.ndarray, shares: np.ndarray, of: Expectation | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean at one point, (means, rows), and the gradient of its sums over `shares`, (sums, rows).

        The gradient is (means, sums, parameters). `of` stands in for the family's mean.
        """
        eta, blocks = self.linear(columns, at[None]), self.blocks(columns)

        def expected(eta: np.ndarray, values: np.ndarray) -> np.ndarray:
            return self._expected(eta, columns, values[None], of)[:, 0]

        centre, step = expected(eta, at), _STEP * self.outcome.scale
        gradient, others = np.zeros((len(centre), len(shares), len(at))), np.ones(len(at), dtype=bool)
        units = np.eye(len(eta))[:, :, None, None] * step
        slopes = [(expected(eta + unit, at) - expected(eta - unit, at)) / (2 * step) for unit in units]
        for d, place, x in blocks:
            gradient[..., place], others[place] = [(shares * slope) @ x for slope in slopes[d]], False
        for j in np.flatnonzero(others):
            move = _STEP * (abs(at[j]) or 1.0) * (np.arange(len(at)) == j)
            gradient[..., j] = (expected(eta, at + move) - expected(eta, at - move)) @ shares.T / (2 * move[j])
        return centre, gradient

    def representatives(self, population: Population, values: Draws, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows on which `averaged` takes every draw, with their shares."""
        if len(population.shares) <= most or self.family.link == "identity":
            return np.arange(len(population.shares)), population.shares
        eta = self.linear(self.predictor.columns(population.frame), values.projected.mean(axis=(0, 1))[None])
        return population.thinned(most, eta[0, 0])

    def averaged(
        self, population: Population, frame: pd.DataFrame, few: tuple[np.ndarray, np.ndarray], values: Draws, count: int
    ) -> Evaluated:
        """The weighted mean prediction over `frame`, which is the population's with some column changed.

        Draws times rows would be too many. So the draws are taken on a `few` rows, and then given the value and the
        gradient that all rows have at the centre. What is lost is the few rows' error in the curvature.
        """
        columns, centre, shares = self.predictor.columns(frame), values.projected.mean(axis=(0, 1)), population.shares
        rows, own = few
        if self.family.link == "identity":
            part, own = columns.mean(shares), np.ones(1)
            typical, gradient = self.by_row(columns, centre[None])[:, 0], self.linearised(part, centre, own[None])[1]
        else:
            part, (typical, gradient) = columns.take(rows), self.linearised(columns, centre, shares[None])
        draws = self._drawn(part, own, values)
        if len(rows) < len(shares):
            sampled, slope = self.linearised(part, centre, own[None])
            right, rough = (np.maximum(self.parts(mean), _TINY) for mean in (typical @ shares, sampled @ own))
            tilt = self.parts(gradient[:, 0].T, total=0) / right - self.parts(slope[:, 0].T, total=0) / rough
            draws = Draws(*map(self.grown, draws, (np.log(right / rough) + (v - centre) @ tilt for v in values)))
        return Evaluated(typical @ shares, population.contributions(typical.T, count), gradient[:, 0].T, draws)

    @property
    def scale(self) -> Scale:
        """The scale on which a mean keeps within its bounds."""
        if self.family.overshoots:
            return CLIPPED
        return LINEAR if self.family.link == "identity" else LOG if self.outcome.events is None else LOGIT

    @property
    def ratio(self) -> str | None:
        """What the exponential of a coefficient is."""
        return self.outcome.ratio or self.family.links[self.family.link]

    def _drawn(self, columns: Columns, shares: np.ndarray, values: Draws) -> Draws:
        def average(draws: np.ndarray) -> np.ndarray:
            flat = draws.reshape(-1, draws.shape[-1])
            batches = np.array_split(flat, min(max(len(flat) * len(shares) // _BATCH_CELLS, 1), len(flat)))
            found = np.hstack([self.by_row(columns, batch) @ shares for batch in batches])
            return found.T.reshape(*draws.shape[:2], -1)

        return values.map(average)

    @property
    def _shares(self) -> bool:
        return self.outcome.events is not None and not self.family.overshoots

    def parts(self, means: np.ndarray, total: float = 1.0) -> np.ndarray:
        """Along the last axis, a single proportion gains its complement, so that proportions sum to `total`."""
        single = self._shares and len(self.outcome.means) == 1
        return np.concatenate([means, total - means], axis=-1) if single else means

    def grown(self, means: np.ndarray, logs: np.ndarray) -> np.ndarray:
        """Multiply the `parts` by exp(logs). Rates stay positive, and proportions still sum to 1."""
        moved = self.parts(means) * np.exp(np.clip(logs, -30, 30))
        if self._shares:
            moved = moved / moved.sum(axis=-1, keepdims=True)
        return moved[..., : len(self.outcome.means)]
