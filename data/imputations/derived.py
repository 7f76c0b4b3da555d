"""How derived variables and conditions follow from other columns, so that they can be made again from imputed ones."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ...errors import InputError
from ..tables.columns import resolve
from ..tables.table import series

Gate = Sequence[Sequence[str]]  # a gate is open where all the conditions in at least one of its lists hold


class Rule(NamedTuple):
    """How one column is made."""

    expression: str
    inputs: tuple[str, ...]
    place: str  # in the study
    spans_rows: bool

    @classmethod
    def of(cls, expression: str, columns: Iterable[object], place: str) -> Self:
        """Make the rule for an expression.

        One that only asks whether a value is missing gets no inputs, so that after imputation it still says what was
        observed.
        """
        from ..sql.expressions import referenced_columns, spans_rows  # DuckDB is imported only for a study with SQL
        from ..sql.syntax import checked

        inputs = tuple(resolve(name, columns, place) for name in referenced_columns(expression, place))
        asks = checked(expression, place)["type"] in ("OPERATOR_IS_NULL", "OPERATOR_IS_NOT_NULL")
        return cls(expression, () if asks else inputs, place, spans_rows(expression, place))

    def evaluate(self, frame: pd.DataFrame) -> pd.Series:
        from ..sql.expressions import evaluate

        return evaluate(frame, self.expression, self.place)

    def made(self, column: pd.Series, frame: pd.DataFrame) -> bool:
        """Whether the rule still reproduces the column.

        It does not if an input was overwritten or codes were blanked.
        """
        try:
            again = self.evaluate(frame)
        except InputError:
            return False
        known = column.notna().to_numpy()
        if (again.notna().to_numpy() != known).any():
            return False
        return bool((again.to_numpy(object)[known] == column.to_numpy(object)[known]).all())


def conjuncts(condition: str, place: str) -> Iterator[str]:
    """Split a condition into the parts that AND joins."""
    from ..sql.syntax import arguments, checked, written

    tree = checked(condition, place)
    if tree["type"] != "CONJUNCTION_AND":
        yield condition
    else:
        yield from (one for part in arguments(tree) for one in conjuncts(written(part), place))


def holds(condition: pd.Series, unknown: bool = False) -> np.ndarray:
    return condition.to_numpy(dtype=bool, na_value=unknown)


@dataclass(frozen=True)
class Derivations:
    """The rules for derived variables, in the order in which they apply.

    A variable has values only where all its `gates` are open.
    """

    rules: Mapping[str, Rule]
    gates: Mapping[str, Sequence[Gate]] = field(default_factory=dict)

    def ancestors(self, name: str) -> set[str]:
        inputs = self.rules[name].inputs if name in self.rules else ()
        return set(inputs).union(*map(self.ancestors, inputs))

    def only(self, names: Iterable[str]) -> Self:
        """Keep only the rules of these variables. The other derived variables are then taken as they are."""
        names = set(names)
        return replace(self, rules={name: rule for name, rule in self.rules.items() if name in names})

    def behind(self, name: str) -> set[str]:
        """Return the column and every column that it depends on, through rules or gates."""
        found, left = set(), [name]
        while left:
            if (one := left.pop()) not in found:
                found.add(one)
                left += self.rules[one].inputs if one in self.rules else ()
                left += [condition for gate in self.gates.get(one, ()) for own in gate for condition in own]
        return found

    def __call__(self, frame: pd.DataFrame, names: Sequence[str], original: pd.DataFrame | None = None) -> pd.DataFrame:
        """Compute the named columns from `frame`.

        Where a gate is shut, only the values that `original` has are kept.
        """
        made: dict[str, pd.Series] = {}

        def is_open(gate: Gate) -> np.ndarray:
            return np.logical_or.reduce([np.logical_and.reduce([holds(make(one)) for one in own]) for own in gate])

        def make(name: str) -> pd.Series:
            if name in made:
                return made[name]
            if rule := self.rules.get(name):
                made[name] = rule.evaluate(pd.DataFrame({one: make(one) for one in rule.inputs}, copy=False))
                return made[name]
            made[name] = values = series(frame, name)  # stored first, in case two variables gate each other
            if name in self.gates:
                opened = np.logical_and.reduce([is_open(gate) for gate in self.gates[name]])
                values = values.astype("boolean") if values.dtype == bool else values
                made[name] = values.where(opened if original is None else opened | original[name].notna().to_numpy())
            return made[name]

        return pd.DataFrame({name: make(name) for name in names}, frame.index, copy=False)
