"""What a margin, slope or curve varies, checked against the model and its rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ....errors import InputError, label, listing, suggestion
from ....findings import Finding, warning
from ....study.codes import respelt
from ....study.keys.summaries import Focus
from ...formulas.limits import MOST_CELLS, MOST_LEVELS
from ...formulas.model_matrix import bare_column
from ..predictors.means import Means, Population
from ..predictors.predictor import Predictor

MOST_VALUES, MOST_WHOLE_NUMBERS = 20, 120  # of a variable that the formula takes as a number
MOST_SETTINGS = 2_000


@dataclass(frozen=True)
class Context:
    """A level of a second column: the rows that have it, or everyone with the column set to it."""

    column: str | None = None
    level: Any = None
    within: bool = False

    @property
    def where(self) -> dict[str, str]:
        return {} if self.column is None else {self.column: label(self.level)}

    @property
    def suffix(self) -> str:
        return "" if self.column is None else f"{' | ' if self.within else ', '}{self.column}={label(self.level)}"

    def has(self, frame: pd.DataFrame) -> np.ndarray:
        return np.ones(len(frame), dtype=bool) if self.column is None else (frame[self.column] == self.level).to_numpy()

    def population(self, frame: pd.DataFrame, weights: np.ndarray, columns: Sequence[str]) -> Population:
        """The rows to average over in this context. Rows that agree in `columns` count as one."""
        rows = np.flatnonzero(self.has(frame)) if self.within else np.arange(len(frame))
        found = Population.of(frame, weights, [name for name in columns if name != self.column], rows)
        return replace(found, frame=set_to(found.frame, self.column, self.level))


@dataclass(frozen=True)
class Grid:
    """A column and the values that it is set to. With no column, the rows are taken as they are."""

    column: str | None = None
    levels: tuple[Any, ...] = (None,)
    contexts: tuple[Context, ...] = (Context(),)
    references: tuple[Any, ...] = ()  # the levels to compare the others with
    unknown: frozenset[tuple[Context, Any]] = frozenset()  # settings on which the data say nothing
    warnings: tuple[Finding, ...] = field(default=(), compare=False)

    def settings(self, context: Context) -> list[Any]:
        return [level for level in self.levels if (context, level) not in self.unknown]

    def others(self, predictor: Predictor) -> list[str]:
        """The columns that keep each row's own value."""
        return [name for name in predictor.variables if name != self.column or None in self.levels]

    def name(self, context: Context, level: Any, reference: Any = None) -> str:
        """What follows the kind in a quantity's name."""
        if self.column is None:
            return ""
        versus = "" if reference is None else f" vs {label(reference)}"
        return f"({self.column}{'' if level is None else f'={label(level)}'}{versus}{context.suffix})"

    def facts(self, context: Context, level: Any, reference: Any = None) -> dict[str, Any]:
        level, reference = (None if value is None else label(value) for value in (level, reference))
        return {"variable": self.column, "level": level, "reference": reference, "where": context.where}


def set_to(frame: pd.DataFrame, column: str | None, level: Any) -> pd.DataFrame:
    if column is None or level is None:
        return frame
    return frame.assign(**{column: pd.Series(level, frame.index, frame[column].dtype)})


def row_weights(means: Means, weights: np.ndarray) -> np.ndarray:
    """Each row's weight in a mean.

    A binomial's mean is a share of trials, so a row counts once for each of its trials.
    """
    return weights if means.outcome.trials is None else weights * means.outcome.trials


def covariate(name: str, predictor: Predictor) -> str:
    """The column as the formula spells it."""
    known = predictor.variables
    spellings = [column for column in known if column.casefold() == name.casefold()]
    if name not in spellings and len(spellings) != 1:
        raise InputError(
            f"'{name}' is not among the formula's covariates ({listing(known) or 'it has none'})."
            f"{suggestion(name, known)} Add it, or use `by` to fit its levels apart."
        )
    return name if name in spellings else spellings[0]


def observed_levels(frame: pd.DataFrame, column: str, predictor: Predictor) -> list[Any]:
    levels = list(pd.factorize(frame.loc[:, column], sort=True)[1])
    categorical = frame[column].dtype != float or any(
        bare_column(part) == column and (part.function == "C" or part in predictor.strata)
        for part in predictor.expressions
    )
    whole = categorical or not (np.array(levels) % 1).any()
    if len(levels) > (MOST_LEVELS if categorical else MOST_WHOLE_NUMBERS if whole else MOST_VALUES):
        raise InputError(
            f"'{column}' has {len(levels):,} distinct values; a number may have at most {MOST_VALUES}, or "
            f"{MOST_WHOLE_NUMBERS} whole ones, and a category {MOST_LEVELS}. Choose values, as in "
            f"{{variable: {column}, at: [1, 2]}}, or ask for `slopes` or `curves`."
        )
    return levels


def chosen_value(text: str, column: pd.Series) -> Any:
    """The value of a column that a study writes as `text`."""
    if column.dtype == float:
        number = float(np.asarray(pd.to_numeric([text], errors="coerce"))[0])
        if not np.isfinite(number):
            raise InputError(f"'{column.name}' holds numbers, so it cannot be set to '{text}'.")
        return number
    levels = {label(level): level for level in column.cat.categories}
    written = text if text in levels else respelt([text], levels)[0]
    if written not in levels:
        raise InputError(
            f"'{column.name}' has no level '{text}'.{suggestion(text, levels)} Its levels are {listing(levels, 12)}."
        )
    return levels[written]


def grid(focus: Focus, column: str, levels: Sequence[Any], predictor: Predictor, frame: pd.DataFrame) -> Grid:
    """Check that the model can predict at each of `levels`, in each context that `focus` asks for."""
    contexts = [Context()]
    if second := focus.within or focus.given:
        second = covariate(second, predictor)
        if second == column:
            raise InputError(f"'{column}' cannot be varied inside its own levels. Name another column.")
        contexts = [Context(second, level, bool(focus.within)) for level in observed_levels(frame, second, predictor)]
    count = len(levels) * len(contexts)
    if count > min(MOST_SETTINGS, MOST_CELLS // len(frame)):
        raise InputError(
            f"'{column}' would be set in {count:,} ways; the limit on these rows is "
            f"{min(MOST_SETTINGS, MOST_CELLS // len(frame)):,}. Choose fewer values with `at`."
        )
    found = Grid(column, tuple(dict.fromkeys(levels)), tuple(contexts))
    warnings = []
    if numbers := [level for level in levels if isinstance(level, float) and frame[column].dtype == float]:
        predictor.columns(frame.iloc[[0] * len(numbers)].assign(**{column: numbers}))  # refuses what it cannot take
        low, high = float(frame.loc[:, column].min()), float(frame.loc[:, column].max())
        if outside := [label(number) for number in numbers if not low <= number <= high]:
            flat = bool(predictor.splines)
            warnings.append(warning("margin-extrapolated", outside, column=column, low=low, high=high, flat=flat))
    if unknown := _not_estimable(found, predictor, frame):
        warnings.append(warning("margin-in-empty-cell", (found.name(*setting)[1:-1] for setting in unknown)))
    return replace(found, unknown=frozenset(unknown), warnings=tuple(warnings))


def _not_estimable(asked: Grid, predictor: Predictor, frame: pd.DataFrame) -> list[tuple[Context, Any]]:
    if predictor.matrix.aliased is None:
        return []
    found = []
    for context in asked.contexts:
        rows = context.population(frame, np.ones(len(frame)), asked.others(predictor)).frame
        found += [
            (context, level)
            for level in asked.levels
            if not predictor.matrix.estimable(set_to(rows, asked.column, level)).all()
        ]
    return found
