"""The distribution of one variable given the others: logistic steps for its common values, and a line for the rest.

Each step asks whether a row has one value, among the rows that earlier steps left. Categories need nothing else. A
number takes steps only for values that pile up at an end, such as zero. Its other values are a linear regression's
prediction plus a residual.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .regression import Block, Level, Regression
from .residuals import Residuals
from .variables import Transform, Variable

# From a regression to its linear predictor on some rows: (rows,), or (candidates, rows) while values are tried.
View = Callable[[Regression], np.ndarray]

TAIL = 0.005
_PILE = 0.1  # the share of the rows at which an end value gets a step of its own
_CELLS, _FEWEST_FOR_CELLS = 4096, 200
_LEAST_SD = 0.01  # of the residuals, where the variable's own is 1
_LARGEST = 30.0  # of a logarithm, so that its exponential is finite in single precision


@dataclass(frozen=True)
class Form:
    """How a variable's values are modelled.

    `steps` gives each value's step. The values past the last step are one category, or numbers at `scores`.
    """

    steps: np.ndarray  # (values,)
    rest: np.ndarray  # the values past the last step
    scores: np.ndarray | None = None  # (values,) standardised, on the scale of `transform`
    transform: Transform = field(default_factory=Transform)

    @classmethod
    def of(cls, variable: Variable, choose: Callable[[np.ndarray], Transform]) -> "Form":
        """Choose a variable's steps and scores. `choose` gives the transform for the rows in a mask."""
        counts = np.bincount(variable.codes[variable.observed], minlength=len(variable.numbers))
        values = list(np.flatnonzero(counts))
        if variable.discrete:
            order = sorted(values, key=lambda value: -counts[value]) if variable.kind == "unordered" else values
            stepped, values = order[:-1], order[-1:]
        else:
            stepped, values = [], list(variable.possible)
            for end in (0, -1):
                while len(values) > 1 and counts[values[end]] >= max(_PILE * counts.sum(), 5):
                    stepped.append(values.pop(end))
        steps = np.full(len(counts), len(stepped))
        steps[stepped] = np.arange(len(stepped))
        if len(values) == 1:
            return cls(steps, np.array(values))
        rows = variable.observed & (steps[np.maximum(variable.codes, 0)] == len(stepped))
        scores = (transform := choose(rows))(variable.numbers)
        seen = scores[variable.codes[rows]]
        return cls(steps, np.array(values), ((scores - seen.mean()) / seen.std()).astype(np.float32), transform)

    @property
    def count(self) -> int:
        return int(self.steps[self.rest[0]])

    def places(self, scores: np.ndarray) -> np.ndarray:
        """Where some scores lie among those of `rest`, with a fraction for one that is between two."""
        assert self.scores is not None
        if self._places is None:
            return np.interp(scores, self.scores[self.rest], np.arange(len(self.rest)))
        low, high = self.scores[self.rest[[0, -1]]]
        cells = np.clip((scores - low) * (_CELLS / (high - low)), 0, _CELLS - 0.01)
        whole = cells.astype(np.intp)
        first = self._places.take(whole)
        return first + (self._places.take(whole + 1) - first) * (cells - whole)

    @cached_property
    def _places(self) -> np.ndarray | None:
        """The places of evenly spaced scores, in which a look-up is quicker than a search.

        It is None where the values are few, or so crowded that the look-up would be too rough.
        """
        assert self.scores is not None
        known = self.scores[self.rest]
        if len(known) < _FEWEST_FOR_CELLS or np.subtract(*np.quantile(known, [0.75, 0.25])) < np.ptp(known) / 20:
            return None
        return np.interp(np.linspace(known[0], known[-1], _CELLS + 1), known, np.arange(len(known)))

    @property
    def stepped(self) -> np.ndarray:
        """The value of each step."""
        return np.argsort(self.steps, kind="stable")[: self.count]


class Conditional:
    def __init__(
        self, form: Form, matrix: np.ndarray, blocks: Sequence[Block], spread: Sequence[Block], levels: Sequence[Level]
    ) -> None:
        """`spread` has the columns with which the residuals' variance may change."""
        self.form = form
        self.steps = [Regression(matrix, blocks, levels) for _ in range(form.count)]
        self.mean = None if form.scores is None else Regression(matrix, blocks, levels)
        self.spread = Regression(matrix, spread, []) if self.mean and spread else None
        self._sd: np.float32 | None = None
        self.tail = TAIL  # the share of the residuals at each end that are taken as normal; 0 for all of them

    def fit(self, codes: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> None:
        """Draw the parameters from the `rows`, a mask."""
        codes = np.maximum(codes, 0)
        step = np.where(rows, self.form.steps.take(codes), -1) if self.steps else rows.astype(np.int8) - 1
        for number, regression in enumerate(self.steps):
            left, here = (step >= number).astype(np.float32), (step == number).astype(np.float32)

            def logistic(eta: np.ndarray, left: np.ndarray = left, here: np.ndarray = here) -> tuple:
                chance = left / (1 + np.exp(np.minimum(-eta, _LARGEST)))
                return here - chance, chance * (1 - chance)

            if not regression.mode.any():
                regression.mode[0] = np.log((here.sum() + 0.5) / (left.sum() - here.sum() + 0.5))
            regression.fit(logistic, rng)
        if self.form.scores is not None:
            self._fit_numbers(self.form.scores.take(codes), step == len(self.steps), rng)

    def _fit_numbers(self, scores: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> None:
        assert self.mean
        used, count, spread = rows.astype(np.float32), int(rows.sum()), self.spread
        residuals = scores
        for _ in range(1 if self._sd else 2):  # the first fit needs a variance to start from
            precision = used / self._scale(spread and spread.drawn) ** 2
            self.mean.fit(lambda eta, own=precision: ((scores - eta) * own, own), rng, quadratic=True)
            residuals = (scores - self.mean.drawn) * used
            if spread is None or self._sd is None:
                self._sd = np.float32(max(np.sqrt(residuals @ residuals / rng.chisquare(count)), _LEAST_SD))
        if spread:
            squares = np.maximum(residuals**2, used * _LEAST_SD**2) / self._scale(None) ** 2
            spread.fit(lambda eta: ((squares * np.exp(np.minimum(-eta, _LARGEST)) - used) / 2, used / 2), rng)
        residuals = residuals / self._scale(spread and spread.drawn)
        self._shape = (
            Residuals.of(self.mean.drawn[rows], residuals[rows], self.tail, rng) if self.tail else Residuals.normal()
        )

    def _scale(self, log_variance: np.ndarray | None) -> np.ndarray | np.float32:
        sd = self._sd or np.float32(1)
        return sd if log_variance is None else sd * np.exp(np.clip(log_variance, -8, 8) / 2)

    def log_chances(self, view: View) -> list[np.ndarray]:
        """The log chance of each step's value, and then of all other values together."""
        found, left = [], np.zeros(1, np.float32)
        for regression in self.steps:
            eta = view(regression)
            left = left - (np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta))))
            found.append(left + eta)
        return [*found, left]

    def log_density(self, view: View, codes: np.ndarray) -> np.ndarray:
        """The log density of the rows' values, up to a constant. Residuals count as normal here."""
        chances = self.log_chances(view)
        if self.mean and self.form.scores is not None:
            scale = self._scale(self.spread and view(self.spread))
            chances[-1] = chances[-1] - 0.5 * ((self.form.scores[codes] - view(self.mean)) / scale) ** 2 - np.log(scale)
        step = self.form.steps[codes]
        return sum(own * (step == number) for number, own in enumerate(chances))  # pyright: ignore[reportReturnType]

    def numbers(self, view: View, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The values past the steps whose residuals have those normal `scores`, (candidates, rows).

        Each goes to one of the two possible values around it, with chances that keep its mean.
        """
        assert self.mean and self.form.scores is not None
        eta = view(self.mean)
        found = eta + self._scale(self.spread and view(self.spread)) * self._shape.at(eta, scores)
        return self.form.rest.take((self.form.places(found) + rng.random(found.shape)).astype(np.intp), mode="clip")
