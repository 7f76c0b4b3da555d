"""A model's variables in the sample and in a reference survey, coded alike."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ...errors import listing
from ..tables.columns import numbers, resolve, spells_numbers
from ..tables.table import rows_text, series
from .base import Margin, Outside, Sample, Survey, Terms, level_text
from .propensity import Variables

_MOST_CODES = 20  # a column of numbers with more values than this holds amounts


@dataclass(frozen=True)
class BothSamples:
    """A model's variables and terms, on the sample's rows followed by the reference survey's."""

    survey: Survey
    variables: Variables
    terms: Terms
    count: int  # of the sample's rows

    @classmethod
    def of(cls, formula: str, sample: Sample, survey: Survey) -> "BothSamples":
        used, count, columns = sample.tools.variables(formula), len(sample.rows), {}
        for name in used:
            theirs = series(survey.frame, resolve(name, survey.frame.columns, f"{sample.place}: {survey.name}"))
            if gaps := int(theirs.isna().sum()):
                raise sample.error(
                    f"'{name}' is missing on {rows_text(gaps)} of the reference survey. Give those rows a value or a "
                    "level of their own in the step's `derive`, as the sample has."
                )
            ours = sample.column(name)
            for one, other, where in [(ours, theirs, f": {survey.name}"), (theirs, ours, "")]:
                if not used[name] and pd.api.types.is_numeric_dtype(one) and one.nunique() > _MOST_CODES:
                    numbers(other, sample.place + where)  # which names a value that is no number
            if all(map(_has_numbers, (ours, theirs))) and not (used[name] and _same_texts(ours, theirs)):
                columns[name] = pd.concat([own.astype(float) for own in (ours, theirs)], ignore_index=True)
            else:
                columns[name] = pd.concat([_as_text(own) for own in (ours, theirs)], ignore_index=True)
        variables = Variables.of(columns, used, count + len(survey.weight))
        for name, column in columns.items():
            if name in variables.categorical or column.nunique() == 2:
                _check_levels(name, column, count, sample)
        return cls(survey, variables, variables.terms(formula, sample), count)

    @property
    def own_cell(self) -> np.ndarray:
        return self.terms.cell[: self.count]

    @property
    def population(self) -> np.ndarray:
        """The survey's weight in each cell."""
        return np.bincount(self.terms.cell[self.count :], self.survey.weight, self.terms.x.shape[0])

    def margins(self) -> list[Margin]:
        return self.variables.margins(slice(self.count), np.r_[np.zeros(self.count), self.survey.weight])

    def outside(self, by_cell: np.ndarray | csr_array) -> Outside:
        """Return the sampling error of the survey's totals of these columns."""
        values = csr_array(by_cell)[self.terms.cell[self.count :]].toarray() * self.survey.weight[:, None]
        return Outside(self.survey.design.df(self.survey.rows), survey=self.survey, contributions=values)


def _has_numbers(column: pd.Series) -> bool:
    column = column.cat.categories.to_series() if isinstance(column.dtype, pd.CategoricalDtype) else column
    return pd.api.types.is_numeric_dtype(column) or spells_numbers(column)


def _same_texts(ours: pd.Series, theirs: pd.Series) -> bool:
    """Codes such as 02 keep their spelling where both samples agree on it."""
    return not pd.api.types.is_numeric_dtype(ours) and set(ours.unique()) == set(theirs.unique())


def _as_text(column: pd.Series) -> pd.Series:
    codes, levels = pd.factorize(column)
    return pd.Series(np.array([level_text(level) for level in levels], dtype=object)[codes], dtype="str")


def _check_levels(name: str, column: pd.Series, count: int, sample: Sample) -> None:
    ours, theirs = ({level_text(level) for level in own.unique()} for own in (column.iloc[:count], column.iloc[count:]))
    if lacking := sorted(ours - theirs):
        raise sample.error(
            f"the sample has {name}={listing(lacking)}, which the reference survey lacks, so the population of that "
            f"level is unknown. The survey's levels are {listing(sorted(theirs), 12)}. Code the variable alike in "
            "both, or merge the level with another."
        )
    if lacking := sorted(theirs - ours):
        raise sample.error(
            f"the reference survey has {name}={listing(lacking)}, which the sample lacks, so nobody can stand for that "
            "level. Merge it with another in both, or leave it out of the population with the step's `domain`."
        )
