"""Make weights meet known population totals (Deville and Särndal 1992), as R's `calibrate` does."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, hstack

from ...errors import InputError, label, listing
from ...study import Calibration
from ...study.codes import respelt
from ..columns import numbers, resolve
from .replicates import ReplicateWeights

MOST_TOTALS = 2_000
_MOST_STEPS = 100
_MET = 1e-9  # of a total's size
_ROUNDING = 1e-4  # by which two margins' populations may differ


@dataclass(frozen=True)
class Margins:
    """The columns of `x` are levels and numeric variables, scaled so that each has a size near 1."""

    x: csr_array  # (cells, totals)
    cell: np.ndarray  # (rows,) rows that agree on every margin share a cell
    totals: np.ndarray
    names: list[str]
    settings: Calibration
    given: np.ndarray  # (rows,) the weights before calibration

    def _gram(self, weights: np.ndarray) -> np.ndarray:
        """The generalised inverse of the cells' weighted sums of squares: margins repeat the population's size."""
        return np.linalg.pinv((self.x.T @ self.x.multiply(weights[:, None])).toarray(), rcond=1e-11, hermitian=True)

    def _by_cell(self, weights: np.ndarray) -> np.ndarray:
        return np.bincount(self.cell, weights)

    def _solve(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's factor, and what each total still lacks. Newton's method on the dual, which is convex."""
        low, high = self.settings.bounds or (-np.inf, np.inf)

        def at(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            eta = self.x @ multipliers
            free = np.exp(np.minimum(eta, 200)) if self.settings.method == "raking" else 1 + eta
            factor = np.clip(free, low, high)
            slope = (free if self.settings.method == "raking" else 1.0) * np.where(factor == free, 1.0, 1e-4)
            return factor, slope, self.totals - self.x.T @ (weights * factor)

        multipliers = np.zeros(len(self.totals))
        factor, slope, lacking = at(multipliers)
        for _ in range(_MOST_STEPS):
            if np.abs(lacking).max() < _MET:
                break
            step, after = self._gram(weights * slope) @ lacking, lacking
            for length in 0.5 ** np.arange(30):  # to where the dual still falls, or has hardly begun to rise
                factor, slope, after = at(multipliers + length * step)
                if step @ after > -0.1 * (step @ lacking):
                    multipliers = multipliers + length * step
                    break
            lacking = after
        return factor, lacking

    def calibrated(self) -> np.ndarray:
        factor, lacking = self._solve(self._by_cell(self.given))
        if not np.abs(lacking).max() < _MET:
            worst = [self.names[j] for j in np.argsort(-np.abs(lacking)) if not abs(lacking[j]) < _MET]
            remedy = "Widen `bounds`, merge" if self.settings.bounds else "Merge"
            raise InputError(
                f"design.calibrate: {self.settings.method} calibration does not converge: the weights cannot meet the "
                f"total of {listing(worst, 3)} together with the others. {remedy} rare levels, or check that the "
                "totals are of one population."
            )
        return self.given * factor[self.cell]

    def slopes(self, weight: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """From contributions under the calibrated `weight` to their regression on the margins, under the given one."""
        scaled = self.x[self.cell[rows]].multiply((self.given[rows] / weight[rows])[:, None])
        return (scaled @ self._gram(self._by_cell(self.given))).T

    def contributions(self, weight: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self.x[self.cell[rows]].multiply(weight[rows, None]).toarray()

    def recalibrated(self, replicates: ReplicateWeights, weight: np.ndarray) -> ReplicateWeights:
        factors = partial(self._replicate_factors, replicates, weight)
        return replace(replicates, weight=weight, unit=np.arange(len(weight)), make_factors=factors)

    def _replicate_factors(self, replicates: ReplicateWeights, weight: np.ndarray) -> np.ndarray:
        """Calibrate each replicate anew. One that cannot be, having lost a level, is corrected to first order."""
        inverse, factors = self._gram(self._by_cell(weight)), np.ones((len(weight), replicates.count))
        ratio = np.divide(self.given, weight, out=np.zeros(len(weight)), where=weight != 0)
        for r, own in enumerate(replicates.factors.T):
            own = own[replicates.unit]
            factor, lacking = self._solve(self._by_cell(self.given * own))
            if np.abs(lacking).max() < _MET:
                factors[:, r] = own * factor[self.cell] * ratio
            else:
                lacking = self.totals - self.x.T @ self._by_cell(weight * own)
                factors[:, r] = own + (self.x @ (inverse @ lacking))[self.cell]
        return factors


def build_margins(frame: pd.DataFrame, weight: np.ndarray, settings: Calibration) -> Margins:
    weighted = weight != 0
    columns: dict[str, np.ndarray] = {}  # the values of a numeric margin, the codes of a categorical one
    for written, total in settings.totals.items():
        column = frame.loc[:, resolve(written, frame.columns, "design.calibrate")]
        if gaps := int((column.isna().to_numpy() & weighted).sum()):
            raise InputError(
                f"design.calibrate: '{written}' is missing on {gaps:,} rows that have a weight. Impute it, or give "
                "those rows a level of their own in `derive`."
            )
        found = _levels(written, column, weighted, total) if isinstance(total, dict) else None
        columns[written] = np.where(weighted, numbers(column, "design.calibrate") if found is None else found, 0)
    cell = pd.DataFrame(columns).groupby(list(columns), sort=False).ngroup().to_numpy()
    first = np.unique(cell, return_index=True)[1]
    population = _population({name: total for name, total in settings.totals.items() if isinstance(total, dict)})
    parts, totals, names = [], [], []
    for name, total in settings.totals.items():
        values = columns[name][first]
        if isinstance(total, dict):
            parts.append(csr_array((np.ones(len(first)), (np.arange(len(first)), values)), (len(first), len(total))))
            totals += [count * population / sum(total.values()) for count in total.values()]
            names += [f"{name}={level}" for level in total]
        else:
            parts.append(csr_array(values[:, None]))
            totals.append(total)
            names.append(name)
    if len(totals) > MOST_TOTALS:
        raise InputError(f"design.calibrate: there are {len(totals):,} totals; the limit is {MOST_TOTALS:,}.")
    x = csr_array(hstack(parts))
    sizes = np.maximum(abs(x).T @ np.bincount(cell, np.abs(weight)), np.abs(totals))
    sizes[sizes == 0] = 1
    return Margins(csr_array(x.multiply(1 / sizes)), cell, totals / sizes, names, settings, weight)


def _levels(name: str, column: pd.Series, weighted: np.ndarray, totals: Mapping[str, float]) -> np.ndarray:
    """Each row's position among the levels of `totals`."""
    codes, levels = pd.factorize(column)
    labels = [label(int(level) if isinstance(level, bool | np.bool_) else level) for level in levels]
    labels = respelt(labels, totals)
    sampled = {labels[code] for code in np.unique(codes[weighted])}
    if unknown := sorted(sampled - {level for level, total in totals.items() if total}):
        raise InputError(
            f"design.calibrate: the sample has {name}={listing(unknown)}, but `totals` gives no population for that. "
            f"Its levels of {name} are {listing(totals, 12)}. Add the total, or merge levels in `derive`."
        )
    if empty := [level for level, total in totals.items() if total and level not in sampled]:
        raise InputError(
            f"design.calibrate: no row with a weight has {name}={listing(empty)}, so that total cannot be met. Merge "
            "the level with another, in `derive` and in `totals`."
        )
    position = {level: j for j, level in enumerate(totals)}
    return np.array([position.get(level, 0) for level in labels])[codes]


def _population(margins: Mapping[str, Mapping[str, float]]) -> float:
    """The population's size, on which the categorical margins must agree but for rounding."""
    sizes = {name: sum(totals.values()) for name, totals in margins.items()}
    first = next(iter(sizes), "")
    for name, size in sizes.items():
        if abs(size - sizes[first]) > _ROUNDING * sizes[first]:
            raise InputError(
                f"design.calibrate: the totals of {first} add up to {sizes[first]:,.10g}, but those of {name} to "
                f"{size:,.10g}. Every margin must count the same population."
            )
    return sizes.get(first, 0.0)
