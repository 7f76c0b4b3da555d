"""A logistic model of the chance to be in the sample, which nonresponse and opt-in samples share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from ...errors import InputError
from ..tables.columns import spells_numbers
from .base import Margin, Sample, Terms, Unsolvable, cells_of, level_text
from .equations import Equations, Inverse, compact, sizes_of

_VANISHED = 1e-4  # of the chance in the whole sample
_LEAST = -300  # a log odds whose chance can still be divided by


@dataclass(frozen=True)
class Variables:
    """The variables of a model, on some rows."""

    frame: pd.DataFrame
    categorical: list[str]

    @classmethod
    def of(cls, columns: Mapping[str, pd.Series], as_categories: Mapping[str, bool], rows: int) -> "Variables":
        numeric = {name: own for name, own in columns.items() if not as_categories[name] and spells_numbers(own)}
        frame = pd.DataFrame({**columns, **{name: own.astype(float) for name, own in numeric.items()}}, range(rows))
        is_number = {name: pd.api.types.is_numeric_dtype(frame[name]) for name in columns}
        return cls(frame, [name for name in columns if as_categories[name] or not is_number[name]])

    def terms(self, formula: str, sample: Sample) -> Terms:
        try:
            values, names = sample.tools.matrix(formula, self.frame)
        except InputError as error:
            raise sample.error(str(error)) from None
        cell, first = cells_of([self.frame[name] for name in self.frame.columns], len(self.frame))
        return Terms(compact(values[first]), cell, names)

    def margins(self, rows: slice, population: np.ndarray) -> list[Margin]:
        """Return the margins of some of the rows.

        `population` weights all the rows so as to give the population's totals.
        """
        found = []
        for name, column in self.frame.items():
            if name in self.categorical:
                codes, levels = pd.factorize(column, sort=True)
                texts = [level_text(level) for level in levels]
                found.append(Margin((str(name),), texts, codes[rows], np.bincount(codes, population)))
            else:
                values = column.to_numpy(dtype=float)
                totals = np.array([population @ values])
                found.append(Margin((str(name),), None, values[rows], totals, population.sum()))
        return found

    def naming(self, chosen: np.ndarray) -> list[str]:
        """Describe the chosen rows for a message, by the levels that hold only such rows, or else by the first few
        rows.
        """
        whole = []
        for name, column in self.frame.items():
            codes, levels = pd.factorize(column, sort=True)
            if name in self.categorical or len(levels) == 2:
                whole += [f"{name}={level_text(levels[j])}" for j in np.flatnonzero(np.bincount(codes, ~chosen) == 0)]
        some = self.frame.loc[chosen].drop_duplicates().head(3)
        return whole or [
            " & ".join(f"{name}={_short(value)}" for name, value in zip(some.columns, row, strict=True))
            for row in some.itertuples(index=False)
        ]


def _short(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else level_text(value)


@dataclass(frozen=True)
class Propensity:
    """The fitted chances, under which the population would be expected to give the sample's totals.

    Arrays are over cells.
    """

    x: np.ndarray
    sizes: np.ndarray
    parameters: np.ndarray
    inverse: Inverse
    chance: np.ndarray
    heading: np.ndarray  # -1 or 1 where the data separate and the chance tends to 0 or 1; elsewhere 0
    met: bool

    @classmethod
    def fit(cls, x: np.ndarray, population: np.ndarray, sampled: np.ndarray) -> "Propensity":
        equations = _equations(x, population, sampled, sizes_of(x, np.minimum(sampled + 1e-3 * population, population)))
        point = equations.solve()
        inverse = equations.inverse(point)
        # Where the data separate, each Newton step moves the log odds by about 1, however small the error has become.
        step = x @ (inverse @ point.lacking)
        heading = np.sign(point.eta) * ((np.abs(step) > 0.3) | (point.eta > 20)) * (np.abs(point.eta) > 8)
        chance = expit(np.maximum(point.eta, _LEAST))
        return cls(x, equations.sizes, point.parameters, inverse, chance, heading, equations.met(point))

    def again(self, population: np.ndarray, sampled: np.ndarray, names: Variables, cell: np.ndarray) -> np.ndarray:
        equations = _equations(self.x, population, sampled, self.sizes)
        point = equations.solve_near(self.parameters, self.inverse)
        chance = expit(np.maximum(point.eta, _LEAST))
        if (lost := (chance < _VANISHED * self.chance) & (population != 0)).any() or not equations.met(point):
            raise Unsolvable(names.naming(lost[cell]))
        return np.where(population != 0, chance, np.maximum(chance, _VANISHED * self.chance))


def _equations(x: np.ndarray, population: np.ndarray, sampled: np.ndarray, sizes: np.ndarray) -> Equations:
    def response(eta: np.ndarray) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
        value = population * expit(eta)
        return value, lambda: value * expit(-eta)

    return Equations(x, response, x.T @ sampled, sizes)
