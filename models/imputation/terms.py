"""Collect the factors and terms of an imputation model, and lay them out in one matrix."""

import ast
from collections.abc import Iterable, Iterator, Mapping
from itertools import combinations
from math import prod

import numpy as np

from ...errors import InputError
from ..formulas.expressions import Expression, column_expression
from .factors import Basis, Factor, Shape, evaluated
from .model import Source, Term
from .regression import Block
from .variables import MISSING

Prior = tuple[str, float | None]  # terms with the same label share a prior; the number is its `Block.guess`
MOST_LEVELS = 200  # of a factor; more can only be clusters


class Terms:
    def __init__(self, source: Source) -> None:
        self.source, self.factors, self.values = source, list[Factor](), list[np.ndarray]()
        self.places: dict[Term, slice] = {(): slice(0, 1)}
        self.unheld: list[str] = []  # the columns that could not be factors
        self._known: dict[tuple, int | None] = {}
        rng, self._codes = np.random.default_rng(0), {}
        for name, variable in source.variables.items():
            if len(variable.gaps):
                filling = rng.choice(variable.codes[variable.observed], len(variable.codes))
                self._codes[name] = np.where(variable.codes == MISSING, filling, variable.codes)
        self.filled = source.at(self._codes, np.arange(len(source.frame)), list(source.roots))

    def of_column(self, name: str, shape: Shape) -> int | None:
        return self.factor(column_expression(name), {name: name}, shape)

    def factor(self, expression: Expression, names: Mapping[str, str], shape: Shape) -> int | None:
        """Add a factor and return its number, or None if it is constant or cannot be held.

        Factors that span the same columns get the same number.
        """
        columns = {name: names.get(name, name) for name in expression.columns}
        if lacking := [name for name in columns.values() if name not in self.source.roots]:
            behind = [name for name in self.source.across.get(lacking[0], ()) if name in self._codes]
            if len(columns) == len(behind) == 1:  # such as quantile groups, which a spline comes near
                return self.of_column(behind[0], Shape("spline", 7))
            self.unheld += lacking
            return None
        bare = isinstance(expression.tree, ast.Name)
        try:
            values = evaluated(expression, columns, self.filled)
        except InputError:  # such as a power of center(x), which a spline of x comes near
            if bare:
                raise
            return self.of_column(next(iter(columns.values())), Shape("spline", 5)) if len(columns) == 1 else None
        if shape.kind != "bends" and (values.dtype != float or values.nunique() <= 2):
            shape = Shape("levels")
        if shape.kind == "levels" and values.nunique() > MOST_LEVELS:
            self.unheld.append(expression.name)
            return None
        basis = Basis.of(values, shape)
        shape = Shape() if shape.kind == "evened" and basis.transform.kind == "plain" else shape
        key = (None if bare else expression.text, tuple(columns.values()), shape)
        if key not in self._known:
            self._known[key] = len(self.factors) if basis.width else None
            if basis.width:
                self._add(expression, columns, basis, basis(values))
        return self._known[key]

    def _add(self, expression: Expression, columns: Mapping[str, str], basis: Basis, values: np.ndarray) -> None:
        roots = frozenset().union(*(self.source.roots[name] for name in columns.values()))
        table = None
        if len(roots) == 1 and (name := min(roots)) in self._codes:
            every = np.arange(len(self.source.variables[name].numbers))
            frame = self.source.at({name: every}, 0 * every, list(dict.fromkeys(columns.values())))
            table = basis(evaluated(expression, columns, frame))
        self.factors.append(Factor(expression, columns, roots, basis, table))
        self.values.append(values)

    def roots(self, term: Term) -> frozenset[str]:
        return frozenset().union(*(self.factors[factor].roots for factor in term))

    def width(self, term: Term) -> int:
        return prod(len(self.values[factor]) for factor in term)

    def blocks(self, terms: Mapping[Term, Prior]) -> list[Block]:
        """Group the terms' columns by their priors.

        Each term gets its place in the matrix when an equation first takes it.
        """
        columns: dict[Prior, list[int]] = {}
        for term, prior in terms.items():
            if term not in self.places:
                end = next(reversed(self.places.values())).stop
                self.places[term] = slice(end, end + self.width(term))
            columns.setdefault(prior, []).extend(range(self.places[term].start, self.places[term].stop))
        return [Block(np.array(own), guess) for (_, guess), own in columns.items()]


def product(*terms: Iterable[int | None]) -> Term:
    return tuple(sorted({factor for term in terms for factor in term if factor is not None}))


def margins(term: Term) -> Iterator[Term]:
    """The term, and all those of which it is an interaction."""
    return (part for size in range(1, len(term) + 1) for part in combinations(term, size))


def columns_of(values: Iterable[np.ndarray]) -> np.ndarray:
    """A term's columns, on the first axis, from those of its factors. The other axes broadcast."""
    first, *others = values
    for other in others:
        first = first[:, None] * other[None]
        first = first.reshape(-1, *first.shape[2:])
    return first
