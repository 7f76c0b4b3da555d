"""What a weighting step is given, and what it gives back.

A step makes new weights from old ones with parameters that solve some equations, such as that the weights meet a total.
A replicate counts each row a number of times, its `copies`, and the step solves its equations again over those. A
weight is always that of one copy, so a cap means the same in a replicate that doubles half of the sample.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ...errors import InputError, label
from ...findings import Finding
from ...study.sections.steps import OtherSurvey
from ..tables.columns import resolve
from ..tables.table import rows_text, series

if TYPE_CHECKING:
    from ..design.survey_design import SurveyDesign


class Unsolvable(Exception):
    """A step cannot be done in some replicate. The argument names the classes or totals at fault."""


class Survey(NamedTuple):
    """A reference survey's weighted rows in the sample's population."""

    frame: pd.DataFrame
    weight: np.ndarray
    rows: np.ndarray
    design: "SurveyDesign"
    name: str
    warnings: tuple[Finding, ...]


class Terms(NamedTuple):
    """A model matrix. Rows that agree on all its variables share a cell."""

    x: Any  # (cells, columns), sparse or dense
    cell: np.ndarray
    names: list[str]


class Tools(Protocol):
    """What the steps need of formulas and of designs, which are built above this package."""

    def variables(self, formula: str) -> dict[str, bool]:
        """Return the columns that the formula uses, each with whether it is always treated as a category."""
        ...

    def matrix(self, formula: str, frame: pd.DataFrame) -> tuple[np.ndarray, list[str]]: ...

    def survey(self, keys: OtherSurvey, place: str) -> Survey: ...


@dataclass(frozen=True)
class Margin:
    """A variable on a step's rows, with its population totals.

    A category has a total for each level, and a number has one sum.
    """

    variables: tuple[str, ...]
    levels: list[str] | None  # None for a numeric variable
    values: np.ndarray  # (rows,) the numbers, or each row's place among the levels
    totals: np.ndarray
    population: float | None = None  # its size, by which a numeric variable's total gives its mean

    @property
    def names(self) -> list[str]:
        name = ":".join(self.variables) or "everyone"
        return [f"{name}={level}" for level in self.levels] if self.levels and self.variables else [name]

    def of(self, weight: np.ndarray) -> np.ndarray:
        """The totals under some weights of the step's rows."""
        return np.bincount(self.values, weight, len(self.levels)) if self.levels else np.array([self.values @ weight])


class Staying(NamedTuple):
    """Which rows stay in a step that some leave at random, and with what chance.

    The arrays are over the step's rows.
    """

    stays: np.ndarray
    chance: np.ndarray
    classes: np.ndarray  # within which the chance was estimated, numbered from 0
    equation: np.ndarray  # what a row adds to `Derivative.equation` by staying


class Outside(NamedTuple):
    """The sampling error of a step's targets, such as population totals that are themselves estimates."""

    df: float
    root: np.ndarray | None = None  # (any, columns) a square root of their covariance, if that is stated
    survey: Survey | None = None  # otherwise, the survey that estimates them
    contributions: np.ndarray | None = None  # what each row of that survey adds to them


@dataclass(frozen=True)
class Derivative:
    """The linearisation of a step.

    With eta = x[cell] @ parameters, the step's equations say that the sum over rows of copies * equation * x[cell]
    equals a target.
    """

    x: Any
    cell: np.ndarray
    inverse: Any  # the inverse of that sum's derivative in the parameters; symmetric, and applied with @
    equation: np.ndarray
    equation_by_weight: np.ndarray  # its derivative in the row's old weight
    by_weight: Any  # the new weight's derivative in the old one; a sparse matrix if rows share their weights
    by_eta: np.ndarray  # the new weight's derivative in eta


@dataclass(frozen=True)
class Reweighting:
    """A step that has been done on the whole sample. Arrays are over the rows that came to it with a weight."""

    weight: np.ndarray  # 0 for the rows that leave
    again: Callable[[np.ndarray, np.ndarray], np.ndarray]  # a replicate's old weights and copies -> its new weights
    derivative: Callable[[], Derivative]
    parameters: int
    about: Mapping[str, Any]  # for the report, as JSON; `kind` names what was done
    staying: Staying | None = None
    outside: Outside | None = None
    margins: Sequence[Margin] = ()
    warnings: Sequence[Finding] = ()


@dataclass(frozen=True)
class Sample:
    """The rows that have a weight when a step begins."""

    data: pd.DataFrame
    rows: np.ndarray  # their positions in `data`
    weight: np.ndarray
    place: str  # of the step in the study
    tools: Tools
    psu: np.ndarray | None  # of every row of `data`, unless replicates are published
    alone: bool  # whether it is the design's only step
    _read: dict[str, pd.Series] = field(default_factory=dict)

    def weighted(self, weight: np.ndarray) -> "Sample":
        return replace(self, weight=weight)

    def error(self, text: str) -> InputError:
        return InputError(f"{self.place}: {text}")

    def column(self, name: str, *, gaps: bool = False) -> pd.Series:
        if name not in self._read:
            column = series(self.data, resolve(name, self.data.columns, self.place))
            self._read[name] = column.iloc[self.rows].reset_index(drop=True)
        if not gaps and (count := int(self._read[name].isna().sum())):
            raise self.error(
                f"'{name}' is missing on {rows_text(count)} with a weight. Give those rows a value or a level of "
                f"their own in `derive`, as in coalesce({name}, 0), or use a variable that is known for all of them."
            )
        return self._read[name]

    def condition(self, key: str, expression: str, among: np.ndarray | bool = True) -> np.ndarray:
        """Return the rows where the condition is true. It must not be unknown on any of the rows `among`."""
        from ..sql.expressions import evaluate  # DuckDB is not imported for a design that needs none

        found = evaluate(self.data, expression, f"{self.place}.{key}").iloc[self.rows]
        if not pd.api.types.is_bool_dtype(found) and not found.dropna().isin([0, 1]).all():
            raise self.error(f"`{key}` must be true or false on each row, as status = 1 is, but '{expression}' is not.")
        if len(unknown := self.rows[found.isna().to_numpy() & among]):
            raise self.error(
                f"`{key}` ({expression}) is unknown on {rows_text(len(unknown))} with a weight, the first being row "
                f"{unknown[0] + 1}, because a value is missing. Say what holds there, as in "
                f"coalesce({expression}, false)."
            )
        return found.astype("boolean").to_numpy(dtype=bool, na_value=False)

    def classes(self, names: Sequence[str]) -> tuple[np.ndarray, Callable[[np.ndarray], list[str]]]:
        """Each row's class, and a function that names the classes in a mask."""
        columns = [self.column(name) for name in names]
        codes, first = cells_of(columns, len(self.rows))

        def named(chosen: np.ndarray) -> list[str]:
            parts = [
                [f"{name}={level_text(level)}" for level in column.iloc[first[chosen]]]
                for name, column in zip(names, columns, strict=True)
            ]
            if not parts:
                return ["the whole sample"] if chosen.any() else []
            return [" & ".join(own) for own in zip(*parts, strict=True)]

        return codes, named


def level_text(level: object) -> str:
    return label(int(level) if isinstance(level, bool | np.bool_) else level)


def cells_of(columns: Sequence[Any], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows of the columns in sorted order.

    Return each row's number, and the first row with each.
    """
    cell = np.zeros(rows, dtype=np.intp)
    for column in columns:
        codes, levels = pd.factorize(column, sort=True)
        cell = pd.factorize(cell * len(levels) + codes, sort=True)[0]
    first = np.empty(cell.max() + 1, dtype=np.intp)
    first[cell[::-1]] = np.arange(rows)[::-1]
    return cell, first


def identity(count: int, diagonal: np.ndarray | float = 1.0) -> csr_array:
    places = np.arange(count + 1)
    return csr_array((diagonal * np.ones(count), places[:-1], places), shape=(count, count))


def quotient(above: np.ndarray | float, below: np.ndarray) -> np.ndarray:
    """Divide, giving 0 where the divisor is 0."""
    return np.divide(above, below, out=np.zeros(len(below)), where=below != 0)
