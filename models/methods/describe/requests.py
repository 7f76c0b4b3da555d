"""Read the entries of `describe`, and find each one's rows and values."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from ....errors import InputError, label, suggestion
from ...estimands.statistics import STATISTICS, Statistic
from ...formulas.expressions import Expression, column_expression, parse_expression
from ...formulas.model_matrix import numeric_values

MOST_LEVELS = 200
_FORMS = ", ".join(statistic.form for statistic in STATISTICS.values())
_OTHER_NAMES = {"median": "quantile(x, 0.5)", "sum": "total(x)", "proportion": "share(x)", "count": "total(x)"}


@dataclass(frozen=True)
class Request:
    text: str
    kind: str
    variables: tuple[Expression, ...]
    probability: float | None

    @property
    def statistic(self) -> Statistic:
        return STATISTICS[self.kind]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for variable in self.variables for column in variable.columns))

    def names(self, levels: Mapping[str, list[str]]) -> list[str]:
        if not self.statistic.categorical:
            return [self.text]
        return [f"{self.kind}({self.variables[0].name}={level})" for level in levels[self.text]]

    def rows(self, frame: pd.DataFrame) -> np.ndarray:
        """Which rows have its variables."""
        return np.logical_and.reduce([frame[column].notna().to_numpy() for column in self.columns])

    def categories(self, frame: pd.DataFrame, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
        codes, levels = pd.factorize(self.variables[0].evaluate(frame.loc[rows, self.columns]), sort=True)
        if len(levels) > MOST_LEVELS:
            raise InputError(
                f"describe: '{self.text}' has {len(levels):,} levels; the limit is {MOST_LEVELS}. Group them in "
                "`derive`, or ask for a mean or quantiles."
            )
        return codes, [label(int(level) if isinstance(level, bool | np.bool_) else level) for level in levels]

    def values(self, frame: pd.DataFrame, rows: np.ndarray, levels: Mapping[str, list[str]]) -> list[np.ndarray]:
        """Of each variable on those rows. A category's are positions among its `levels`."""
        if self.statistic.categorical:
            codes, own = self.categories(frame, rows)
            return [np.array([levels[self.text].index(level) for level in own], dtype=int)[codes]]
        for variable in self.variables:
            if variable.name in variable.columns and frame[variable.name].dtype != float:
                raise InputError(
                    f"describe: '{self.text}' needs numbers, but '{variable.name}' holds text. Write "
                    f"share({variable.name}), or list codes for 'no answer' under `data.missing`."
                )
        return [self._numbers(variable, frame, rows) for variable in self.variables]

    def _numbers(self, variable: Expression, frame: pd.DataFrame, rows: np.ndarray) -> np.ndarray:
        """A plain column needs no evaluation, which would take a third of the time of a large table."""
        if variable.name in variable.columns and np.isfinite(values := frame[variable.name].to_numpy()[rows]).all():
            return values
        return numeric_values(variable, frame.loc[rows, self.columns])


@lru_cache(maxsize=1024)
def parse_request(text: str) -> Request:
    text = text.strip()
    parts = re.fullmatch(r"(\w+)\s*\((.*)\)", text, re.DOTALL)
    if parts is None:
        raise InputError(
            f"describe: '{text}' cannot be read. Write one of {_FORMS}. In a list in square brackets, put quotes "
            "around an entry that holds a comma."
        )
    kind = parts[1].lower()
    if kind not in STATISTICS:
        hint = f" Write {_OTHER_NAMES[kind]}." if kind in _OTHER_NAMES else suggestion(kind, STATISTICS)
        raise InputError(f"describe: there is no statistic '{parts[1]}'.{hint} The statistics are {_FORMS}.")
    statistic, arguments = STATISTICS[kind], _arguments(parts[2])
    if len(arguments) != statistic.variables + statistic.probability or not all(arguments):
        raise InputError(f"describe: '{text}' must be written {statistic.form}.")
    probability = None
    if statistic.probability:
        if not re.fullmatch(r"0?\.\d*[1-9]\d*", arguments[-1]):
            raise InputError(f"describe: '{text}' needs a probability between 0 and 1, as in {statistic.form}.")
        probability = float(arguments.pop())
    variables = tuple(
        column_expression(a) if re.fullmatch(r"[^\W\d][\w.]*", a) else parse_expression(a) for a in arguments
    )
    if not all(variable.columns for variable in variables):
        raise InputError(f"describe: '{text}' names no column. For a count, make `one: 1` in `derive` and total that.")
    return Request(text, kind, variables, probability)


def _arguments(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    arguments, depth = [""], 0
    for token in re.findall(r"""`[^`]*`|'[^']*'|"[^"]*"|.""", text, re.DOTALL):
        depth += (token in ("(", "[")) - (token in (")", "]"))
        if token == "," and not depth:
            arguments.append("")
        else:
            arguments[-1] += token
    return [argument.strip() for argument in arguments]
