"""One chain of the Gibbs sampler. A sweep draws every equation's parameters and every missing value once."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..numerics.threads import checkpoint
from .conditionals import Conditional, View
from .model import Equation, ImputationModel
from .regression import Regression
from .residuals import FURTHEST
from .terms import columns_of
from .variables import Variable

BURN_IN = 3  # times the sweeps between two imputations
_FEWEST_POINTS, _MOST_POINTS, _FINER = 12, 192, 4  # of the grid on which a number is drawn
_ENOUGH_POINTS = 2.6  # the effective number on which a row's distribution must lie
_WARM_UP, _WARM_UP_IF_SHARP = 2, 50  # sweeps
_WIDE_TAIL = 0.05
_CELLS_AT_ONCE = 2**16  # candidates times rows
Likelihood = Callable[[View, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Chain:
    """What a chain drew, by variable.

    Each array has the imputations or the sweeps on its first axis, and the gaps on its last.
    """

    codes: dict[str, np.ndarray]
    traces: dict[str, np.ndarray]  # the mean rank of the imputed values after each sweep, as a share
    # For categories, (imputations, cuts, gaps): by how much the log odds of being above each cut exceed those needed.
    margins: dict[str, np.ndarray]


def run_chain(model: ImputationModel, seed: tuple[int, ...], count: int, gap: int, shifted: Collection[str]) -> Chain:
    """Draw `count` imputations, `gap` sweeps apart. For the `shifted` variables, `Chain.margins` are kept too."""
    sampler, names = _Sampler(model, np.random.default_rng(seed), shifted), [one.name for one in model.imputed]
    ranks = {one.name: mid_ranks(one) for one in model.imputed}
    codes, traces, margins = ({name: [] for name in own} for own in (names, names, shifted))
    sampler.warm_up()
    for sweep in range(1, (BURN_IN + count - 1) * gap + 1):
        checkpoint()
        sampler.sweep()
        for variable in model.imputed:
            own = sampler.codes[variable.name][variable.gaps]
            traces[variable.name].append(ranks[variable.name][own].mean())
            if sweep >= BURN_IN * gap and not sweep % gap:
                codes[variable.name].append(own.astype(np.int32))
                if variable.name in shifted:
                    margins[variable.name].append(sampler.margins[variable.name])
    return Chain(*({name: np.array(own) for name, own in found.items()} for found in (codes, traces, margins)))


def mid_ranks(variable: Variable) -> np.ndarray:
    """The mid-rank of each possible value among the observed ones, as a share."""
    counts = np.bincount(variable.codes[variable.observed], minlength=len(variable.numbers))
    return (np.cumsum(counts) - counts / 2) / counts.sum()


class _Sampler:
    def __init__(self, model: ImputationModel, rng: np.random.Generator, shifted: Collection[str]) -> None:
        self.model, self.rng, self.shifted, self.margins = model, rng, shifted, dict[str, np.ndarray]()
        self.variables, self.values = model.source.variables, [own.copy() for own in model.values]
        self.codes = {name: variable.codes.copy() for name, variable in self.variables.items()}
        self.matrix = np.ones((max(place.stop for place in model.terms.values()), len(model.source.frame)), np.float32)
        for term, place in list(model.terms.items())[1:]:
            self.matrix[place] = columns_of(self.values[factor] for factor in term)
        self.factors = {
            one.name: [number for number, factor in enumerate(model.factors) if one.name in factor.roots]
            for one in model.imputed
        }
        self.terms = {
            name: [term for term in model.terms if set(term) & set(own)] for name, own in self.factors.items()
        }
        # A factor that jumps as a number passes a cut needs a finer grid.
        jumps = {name for name, own in self.factors.items() if any(model.factors[one].jumps for one in own)}
        self.points = {name: _FEWEST_POINTS * (_FINER if name in jumps else 1) for name in self.factors}
        self.sharp = 0.0  # the largest share of a variable's gaps that have needed a finer one in a sweep
        for equation in model.first:
            conditional, variable = self._conditional(equation), self.variables[equation.name]
            conditional.fit(variable.codes, variable.observed, rng)
            self._draw(variable, conditional, [], variable.gaps, 1, variable.observed_range)
        self.conditionals = {one.name: self._conditional(one) for one in model.equations if one.form}
        self.recorded = {
            one.name: one.recorded.likelihood(self.matrix, one.blocks, model.levels)
            for one in model.equations
            if one.recorded and one.informs
        }

    def _conditional(self, equation: Equation) -> Conditional:
        assert equation.form
        return Conditional(equation.form, self.matrix, equation.blocks, equation.spread, self.model.levels)

    def warm_up(self) -> None:
        """Run some first sweeps in which the numbers that responses inform have normal residuals.

        Where most of a number's tail is missing, the shape of its residuals is otherwise found slowly. The more sharply
        the responses tell of the numbers, the longer this lasts.
        """
        informed = frozenset().union(*(one.informs for one in self.model.equations))
        numbers = [own for name, own in self.conditionals.items() if name in informed and own.mean]
        for conditional in numbers:
            conditional.tail = 0
        done = 0
        while numbers and done < _WARM_UP + _WARM_UP_IF_SHARP * self.sharp:
            checkpoint()
            self.sweep()
            done += 1
        for conditional in numbers:
            conditional.tail = _WIDE_TAIL

    def sweep(self) -> None:
        equations = self.model.equations
        for equation in (one for one in equations if one.informs):
            if equation.recorded:
                self.recorded[equation.name].fit(self.rng)
            else:
                self._fit(equation)
        for equation in (one for one in equations if one.name in self.factors):
            if equation.recorded or not equation.informs:
                self._fit(equation)
            likelihoods = [self._likelihood(one) for one in equations if equation.name in one.informs]
            variable, points = self.variables[equation.name], self.points[equation.name] if likelihoods else 1
            rows = self._draw(variable, self.conditionals[equation.name], likelihoods, variable.gaps, points)
            self.sharp = max(self.sharp, len(rows) / len(variable.gaps))
            while len(rows):
                points *= _FINER
                rows = self._draw(variable, self.conditionals[equation.name], likelihoods, rows, points)

    def _rows(self, equation: Equation) -> np.ndarray:
        """The rows that an equation is fitted to.

        Imputed values that nothing later depends on are left out, since they add nothing and would slow the chain.
        """
        variable = self.variables[equation.name]
        return variable.rows & (self.codes[variable.name] >= 0) if equation.completed else variable.observed

    def _fit(self, equation: Equation) -> None:
        self.conditionals[equation.name].fit(self.codes[equation.name], self._rows(equation), self.rng)

    def _likelihood(self, equation: Equation) -> Likelihood:
        if equation.recorded:
            return self.recorded[equation.name].log_density
        conditional, codes, counted = self.conditionals[equation.name], self.codes[equation.name], self._rows(equation)
        return lambda view, rows: conditional.log_density(view, np.maximum(codes[rows], 0)) * counted[rows]

    def _draw(
        self,
        variable: Variable,
        conditional: Conditional,
        likelihoods: list[Likelihood],
        gaps: np.ndarray,
        points: int,
        ends: tuple[int, int] | None = None,
    ) -> np.ndarray:
        """Weigh every category, or a number's values on a grid of so many `points`, and draw one between `ends`.

        Returns the rows for which the grid was too coarse, and which must be drawn again.
        """
        name, form, margins, coarse = variable.name, conditional.form, [], [gaps[:0]]
        count = form.count + (1 if form.scores is None else points)
        for rows in np.array_split(gaps, 1 + count * len(gaps) // _CELLS_AT_ONCE):
            block = self.matrix.take(rows, axis=1)
            tried, logs = self._candidates(conditional, partial(_predicted, block, rows), len(rows), points)
            tried = tried.clip(*ends) if ends else tried
            values = self._factors_at(name, rows, tried)
            if likelihoods:
                view = self._view(name, rows, block, values)
                logs = logs + sum(likelihood(view, rows) for likelihood in likelihoods)
            chances = np.exp(logs - logs.max(axis=0), dtype=float)
            if form.scores is not None and 1 < points < _MOST_POINTS:
                own = chances[form.count :]
                coarse.append(rows[own.sum(axis=0) ** 2 < _ENOUGH_POINTS * np.einsum("kr,kr->r", own, own)])
            chances, uniform = np.cumsum(chances, axis=0), self.rng.random(len(rows))
            chosen = (chances[:-1] < uniform * chances[-1]).sum(axis=0) * len(rows) + np.arange(len(rows))
            if name in self.shifted:
                margins.append(_log_odds(uniform) - _log_odds(chances[:-1] / chances[-1]))
            values = {factor: own.reshape(len(own), -1).take(chosen, axis=1) for factor, own in values.items()}
            self._set(name, rows, tried.take(chosen), values)
        if margins:
            self.margins[name] = np.hstack(margins)
        return np.concatenate(coarse)

    def _candidates(
        self, conditional: Conditional, view: View, size: int, points: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values for each row, and their log chances by the variable's own equation. Both are (candidates, rows).

        Categories are in their order. A grid is even in the residual's normal score, and each row's starts at random.
        """
        form, logs = conditional.form, np.stack([np.broadcast_to(own, size) for own in conditional.log_chances(view)])
        if form.scores is None:
            order = np.argsort(values := np.append(form.stepped, form.rest))
            return np.broadcast_to(values[order, None], logs.shape), logs[order]
        if points == 1:
            scores, shares = self.rng.standard_normal((1, size), np.float32), 0.0
        else:
            width = 2 * FURTHEST / points
            scores = (np.c_[:points].astype(np.float32) + self.rng.random(size, np.float32)) * width - FURTHEST
            shares = float(np.log(width / np.sqrt(2 * np.pi))) - scores**2 / 2
        stepped = np.broadcast_to(form.stepped[:, None], (form.count, size))
        candidates = np.vstack([stepped, conditional.numbers(view, scores, self.rng)])
        return candidates, np.vstack([logs[:-1], logs[-1:] + shares])

    def _factors_at(self, name: str, rows: np.ndarray, tried: np.ndarray) -> dict[int, np.ndarray]:
        """The factors that depend on a variable, each (columns, candidates, rows)."""
        factors = {number: self.model.factors[number] for number in self.factors[name]}
        found = {number: one.table.take(tried, axis=1) for number, one in factors.items() if one.table is not None}
        if joint := {number: one for number, one in factors.items() if one.table is None}:
            every = np.tile(rows, len(tried))
            codes = {root: self.codes[root][every] for one in joint.values() for root in one.roots}
            columns = list(dict.fromkeys(column for one in joint.values() for column in one.columns.values()))
            frame = self.model.source.at(codes | {name: tried.ravel()}, every, columns)
            found |= {number: one.at(frame).reshape(-1, *tried.shape) for number, one in joint.items()}
        return found

    def _view(self, name: str, rows: np.ndarray, block: np.ndarray, values: dict[int, np.ndarray]) -> View:
        columns = np.r_[tuple(self.model.terms[term] for term in self.terms[name])].astype(int)
        if not len(columns):
            return partial(_predicted, block, rows)
        tried = np.concatenate(
            [
                columns_of(values[f] if f in values else self.values[f].take(rows, axis=1)[:, None] for f in term)
                for term in self.terms[name]
            ]
        )
        block[columns] = 0

        def view(regression: Regression) -> np.ndarray:
            moved = regression.coefficients[columns] @ tried.reshape(len(columns), -1)
            return _predicted(block, rows, regression) + moved.reshape(tried.shape[1:])

        return view

    def _set(self, name: str, rows: np.ndarray, codes: np.ndarray, values: dict[int, np.ndarray]) -> None:
        self.codes[name][rows] = codes
        for factor, own in values.items():
            self.values[factor][:, rows] = own
        for term in self.terms[name]:
            each = (values[f] if f in values else self.values[f].take(rows, axis=1) for f in term)
            self.matrix[self.model.terms[term], rows] = columns_of(each)


def _predicted(block: np.ndarray, rows: np.ndarray, regression: Regression) -> np.ndarray:
    return regression.coefficients @ block + regression.effects.take(rows)


def _log_odds(shares: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(shares, 1e-300)) - np.log(np.maximum(1 - shares, 1e-300))
