"""One linear predictor with shrunk terms and nested cluster effects, drawn near the peak of its posterior.

A draw is the mode of a randomly tilted density (Bardsley and others 2014). With much data that is the normal
approximation. With few events it is skewed as the posterior is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

# From each row's linear predictor to its log density's slope and minus its curvature. Both are 0 for a row left out.
Derivatives = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_INTERCEPT_SD, _TERM_SD, _CLUSTER_SD = 10.0, 2.5, 0.1
_FIRST_SD = 0.3  # the least from which a learnt standard deviation starts
_MOST_STEPS, _LONGEST_STEP = 40, 5.0
_CHEAP_CURVATURE = 2e6  # rows times columns squared, below which the curvature is found anew in every sweep
_CURVATURE_LIFE = 8  # sweeps
_ROWS_AT_ONCE = 1024
_DRAWS = 8  # from which the clusters' posterior variances are estimated


class Block(NamedTuple):
    """Columns whose coefficients share a normal prior. Its sd is learnt, with `guess` counting as one coefficient."""

    columns: np.ndarray
    guess: float | None = None  # None for a fixed, weak prior


@dataclass(frozen=True)
class Level:
    """Clusters of adjacent rows. Levels come finest first, and each nests in the next."""

    codes: np.ndarray  # (rows,)
    starts: np.ndarray  # (clusters,) the first row of each, or its first cluster of the level before

    @classmethod
    def nested(cls, levels: Sequence[np.ndarray]) -> list["Level"]:
        found: list[Level] = []
        for labels in levels:
            begins = np.concatenate([[True], np.diff(labels) != 0])
            found.append(cls(np.cumsum(begins) - 1, found[-1].codes[begins] if found else np.flatnonzero(begins)))
        return found

    def totals(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts, axis=-1)


class Regression:
    """One linear predictor of a chain.

    `matrix`, (columns, rows), is shared by all of the chain's regressions, and the chain changes it. Its column 0 is
    constant.
    """

    def __init__(self, matrix: np.ndarray, blocks: Sequence[Block], levels: Sequence[Level]) -> None:
        self.matrix, self.levels = matrix, levels
        self.columns = np.concatenate([[0], *(block.columns for block in blocks)]).astype(int)
        sizes = [1, *(len(block.columns) for block in blocks), *(len(level.starts) for level in levels)]
        parts = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]))]
        guesses = [None, *(block.guess for block in blocks), *[_CLUSTER_SD] * len(levels)]
        self._learnt = [(part, guess) for part, guess in zip(parts, guesses, strict=True) if guess]
        self._fixed, self._effects = slice(len(self.columns)), parts[1 + len(blocks) :]
        self._parents = [upper.codes[np.flatnonzero(np.diff(own.codes, prepend=-1))] for own, upper in pairwise(levels)]
        spreads = [_INTERCEPT_SD, *(max(guess, _FIRST_SD) if guess else _TERM_SD for guess in guesses[1:])]
        self._precision = np.repeat(spreads, sizes) ** -2.0
        self.mode, self._age = np.zeros(sum(sizes)), _CURVATURE_LIFE
        self.coefficients = np.zeros(len(matrix), np.float32)  # as drawn, with 0 for the columns that it lacks
        self.effects = np.zeros(matrix.shape[1], np.float32)  # as drawn, on each row
        self.drawn = self.effects  # the linear predictor, as drawn and when it was last fitted

    def fit(self, derivatives: Derivatives, rng: np.random.Generator, *, quadratic: bool = False) -> None:
        """Follow the mode from where it was, and draw. The curvature is kept while one short step is enough."""
        eta = self.predictor()
        slope, curvature = derivatives(eta)
        gradient = self._gradient(slope) - self._precision * self.mode
        old = self._age >= _CURVATURE_LIFE or len(eta) * len(self.columns) ** 2 < _CHEAP_CURVATURE
        self._factorise(curvature, anew=old)
        step = self._solve(gradient)
        change = self._predictor(step)
        if (old and quadratic) or (step @ gradient < 3 * len(step) + 10 and np.abs(change).max() < 1):
            self.mode, eta = self.mode + step, eta + change
        else:
            self.mode, eta = self._climb(derivatives, self.mode, 0.0, measured=old)
        noise, variances = self._noise(rng)
        drawn, change = self.mode + noise, self._predictor(noise)
        self.drawn = eta + change
        if not quadratic and np.mean(change**2) > 0.1:
            tilt = self._gradient(self._curvature * change) + self._precision * noise
            (drawn, self.drawn), self._age = self._climb(derivatives, drawn, tilt), _CURVATURE_LIFE
        self.coefficients[self.columns] = drawn[self._fixed]
        self.effects = self._by_row(drawn)
        for part, guess in self._learnt:  # MacKay's (1992) update
            determined = max(np.sum(1 - self._precision[part] * variances[part]), 0)
            self._precision[part] = (determined + 1) / (self.mode[part] @ self.mode[part] + guess**2)

    def predictor(self) -> np.ndarray:
        """The linear predictor at the mode, for the matrix as it is now."""
        return self._predictor(self.mode)

    def _climb(
        self, derivatives: Derivatives, position: np.ndarray, tilt: np.ndarray | float, measured: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Newton's method. A step is halved until the density no longer falls steeply at its end."""
        eta = self._predictor(position)
        slope, curvature = derivatives(eta)
        for number in range(_MOST_STEPS):
            gradient = self._gradient(slope) - self._precision * position + tilt
            if number and self._solve(gradient) @ gradient < 0.2:
                break
            if number or not measured:
                self._factorise(curvature, anew=True)
            step = self._solve(gradient)
            change, rise = self._predictor(step), step @ gradient
            size = min(1.0, _LONGEST_STEP / max(float(np.mean(change**2)) ** 0.5, 1e-9))
            for _ in range(_MOST_STEPS):
                slope, curvature = derivatives(eta + size * change)
                if slope @ change + (tilt - self._precision * (position + size * step)) @ step > -rise / 2:
                    break
                size /= 2
            position, eta = position + size * step, eta + size * change
        return position, eta

    def _predictor(self, position: np.ndarray) -> np.ndarray:
        coefficients = np.zeros(len(self.matrix), np.float32)
        coefficients[self.columns] = position[self._fixed]
        return coefficients @ self.matrix + self._by_row(position)

    def _by_row(self, position: np.ndarray) -> np.ndarray:
        if not self.levels:
            return self.effects
        total = position[self._effects[-1]]
        for part, parent in zip(self._effects[-2::-1], self._parents[::-1], strict=True):
            total = position[part] + total[parent]
        return total.astype(np.float32).take(self.levels[0].codes)

    def _gradient(self, slope: np.ndarray) -> np.ndarray:
        parts = [(self.matrix @ slope.astype(np.float32, copy=False))[self.columns]]
        for level in self.levels:
            slope = level.totals(slope)
            parts.append(slope)
        return np.concatenate(parts, dtype=float)

    def _factorise(self, curvature: np.ndarray, *, anew: bool) -> None:
        """Eliminate the clusters level by level, which leaves a dense matrix only for the columns."""
        self._age = 0 if anew else self._age + 1
        if anew:
            self._measure(curvature)
        scale = float(curvature.sum()) / max(float(self._curvature.sum()), 1e-30)
        gram, sums, weights = self._gram * scale, self._sums * scale, self._weights * scale
        self._eliminated = []
        for number, part in enumerate(self._effects):
            total = weights + self._precision[part]
            self._eliminated.append((part, sums / total, weights / total, total))
            gram = gram - (sums / total) @ sums.T
            if number + 1 < len(self.levels):
                kept, upper = self._precision[part] / total, self.levels[number + 1]
                sums, weights = upper.totals(sums * kept), upper.totals(weights * kept)
        diagonal = self._precision[self._fixed] + 1e-7 * scale * np.diag(self._gram)  # the rows are in single precision
        self._root = lapack.dtrtri(np.linalg.cholesky(gram + np.diag(diagonal)), lower=1)[0]  # pyright: ignore

    def _measure(self, curvature: np.ndarray) -> None:
        width, clusters = len(self.columns), len(self.levels[0].starts) if self.levels else 0
        self._curvature, self._gram = curvature, np.zeros((width, width))
        self._sums, self._weights = np.zeros((width, clusters)), np.zeros(clusters)
        for start in range(0, len(curvature), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            root = np.sqrt(curvature[rows], dtype=float)
            part = self.matrix[self.columns, rows] * root
            self._gram += part @ part.T
            if self.levels:
                codes = self.levels[0].codes[rows]
                begins = np.flatnonzero(np.diff(codes, prepend=-1))
                self._weights[codes[begins]] += np.add.reduceat(root**2, begins)
                part *= root
                self._sums[:, codes[begins]] += np.add.reduceat(part, begins, axis=1)

    def _solve(self, gradient: np.ndarray) -> np.ndarray:
        step, left, taken = np.empty_like(gradient), gradient[self._fixed], None
        for level, (part, means, shares, total) in zip(self.levels, self._eliminated, strict=True):
            taken = 0.0 if taken is None else level.totals(taken)
            own = gradient[part] - taken
            step[part], left, taken = own / total, left - means @ own, taken + shares * own
        step[self._fixed] = self._root.T @ (self._root @ left)
        self._pull(step)
        return step

    def _pull(self, position: np.ndarray) -> None:
        """Take from each cluster what the coefficients and the clusters above it explain, on the last axis."""
        above = 0.0
        for number, (part, means, shares, _) in reversed(list(enumerate(self._eliminated))):
            position[..., part] -= position[..., self._fixed] @ means + shares * above
            if number:
                above = (position[..., part] + above)[..., self._parents[number - 1]]

    def _noise(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A draw of the normal approximation about zero, and each parameter's variance in it."""
        noise = rng.standard_normal((_DRAWS, len(self.mode)))
        noise[:, self._fixed] = noise[:, self._fixed] @ self._root
        for part, _, _, total in self._eliminated:
            noise[:, part] /= np.sqrt(total)
        own = noise.copy()
        self._pull(noise)
        pulled = np.mean((noise - own) ** 2, axis=0)
        variances = [np.sum(self._root**2, axis=0), *(1 / total + pulled[part] for part, *_, total in self._eliminated)]
        return noise[0], np.concatenate(variances)
