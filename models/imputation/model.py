"""What the imputation model is made from, and the model itself. Both are plain data, which can be sent to a worker."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from ...findings import Finding
from ...study import Analysis
from ..formulas.expressions import Expression
from .conditionals import Form
from .factors import Factor
from .likelihoods import Recorded
from .regression import Block, Level
from .variables import Variable

Term = tuple[int, ...]  # the factors of which it is the product


class Derivation(Protocol):
    """Makes columns from the variables; `data.imputations.derived` has the one for a study."""

    def __call__(self, frame: pd.DataFrame, names: Sequence[str], /) -> pd.DataFrame: ...


@dataclass(frozen=True)
class Use:
    """An analysis that the model is to be compatible with."""

    analysis: Analysis
    columns: Mapping[str, str]  # as it writes each -> as the data spell it
    subgroups: tuple[str, ...]  # the columns that split its rows, its domain among them
    described: tuple[Expression, ...] = ()


@dataclass(frozen=True)
class Source:
    """What the imputation model is made from. Its rows are sorted so that those of a cluster are adjacent."""

    frame: pd.DataFrame
    variables: Mapping[str, Variable]
    roots: Mapping[str, frozenset[str]]  # the variables behind each column that can be made row by row
    derive: Derivation
    uses: Sequence[Use]
    predictors: Sequence[str]  # the columns that every equation may have
    weights: Sequence[str]  # columns
    clusters: Sequence[np.ndarray]  # nested, the finest first
    # For a variable that says where others apply, the columns that tell whether those were answered.
    clues: Mapping[str, Sequence[str]]
    rates: Mapping[str, str]  # for an imputed variable, the column of how often a row's cluster lacks it
    conditions: Sequence[str]  # the columns that say where variables apply
    across: Mapping[str, frozenset[str]]  # the variables behind each column that needs other rows, as a rank does
    clustered: frozenset[str]  # the formulas' groupings that are among the clusters

    def at(self, codes: Mapping[str, np.ndarray], rows: np.ndarray, names: Sequence[str]) -> pd.DataFrame:
        """Some columns on `rows`, where the variables in `codes` have those values."""
        columns = {}
        for name in sorted(frozenset().union(*(self.roots[name] for name in names))):
            columns[name] = self.frame[name].array.take(rows)
            if name in codes:
                columns[name][codes[name] >= 0] = self.variables[name].values.take(codes[name][codes[name] >= 0])
        return self.derive(pd.DataFrame(columns, pd.RangeIndex(len(rows))), names)


@dataclass(frozen=True)
class Equation:
    """The model of one variable, or of a survival time and its event."""

    name: str
    blocks: Sequence[Block]
    spread: Sequence[Block] = ()
    form: Form | None = None  # for a variable that is drawn, or whose own model is its likelihood
    recorded: Recorded | None = None  # where an analysis's family gives the likelihood
    informs: frozenset[str] = frozenset()  # the imputed variables whose values its likelihood weighs
    completed: bool = False  # whether it is fitted to its imputed values too, which later responses then inform


@dataclass(frozen=True)
class ImputationModel:
    source: Source
    factors: Sequence[Factor]
    values: Sequence[np.ndarray]  # each factor's columns, with the gaps filled at random
    terms: Mapping[Term, slice]  # where each is in the matrix
    levels: Sequence[Level]
    first: Sequence[Equation]  # for first values: each variable given those with fewer gaps
    equations: Sequence[Equation]  # the covariates, then the responses
    findings: tuple[Finding, ...]

    @property
    def imputed(self) -> list[Variable]:
        return [self.source.variables[equation.name] for equation in self.first]
