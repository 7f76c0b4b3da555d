"""The completed versions of a table, in the forms in which the fits take them and in which they are published."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from ...data.imputations.versions import with_versions
from ...data.tables.origin import Origin
from ...data.tables.table import series
from ...models.imputation.chain import Chain
from ...models.imputation.shifts import shifted_categories, shifted_numbers
from ...models.imputation.variables import Variable
from ...study import Study
from .chains import Modelled
from .choice import Choice, choose
from .scope import Setting, setting_of
from .source import source_of

Shift = tuple[str, float]
NUMBER = "imputation"


@dataclass(frozen=True)
class Version:
    """A table to be completed. There is one, unless the data come with imputations of their own."""

    setting: Setting
    choice: Choice
    modelled: Modelled
    places: np.ndarray  # in the table, of the model's rows

    @classmethod
    def of(cls, frame: pd.DataFrame, study: Study, origin: Origin) -> Self:
        choice = choose(setting := setting_of(frame, study))
        source, places = source_of(setting, choice, origin)
        return cls(setting, choice, Modelled(source), places)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """The variables whose imputed values are published."""
        return {name: self.modelled.source.variables[name] for name in self.choice.published}

    @cached_property
    def remade(self) -> list[str]:
        """The derived variables that are computed again from the imputed ones."""
        derivations = self.choice.derivations
        names = (name for name in derivations.rules if name not in self.setting.conditions)
        return [name for name in names if derivations.ancestors(name) & self.variables.keys()]

    def published(self, name: str) -> np.ndarray:
        """Which of a variable's gaps in the model are filled in the completed data."""
        return self.choice.published[name][self.places[self.variables[name].gaps]]

    def completed(self, codes: Mapping[str, np.ndarray], names: Sequence[str]) -> pd.DataFrame:
        """The columns `names`, with the gaps filled by the values that `codes` stand for."""
        frame, derivations = self.setting.frame, self.choice.derivations
        behind = set().union(*map(derivations.behind, names)) - derivations.rules.keys()
        columns = {name: series(frame, name).array for name in sorted(behind)}
        for name in behind & self.variables.keys():
            variable, own, columns[name] = self.variables[name], self.published(name), columns[name].copy()
            columns[name][self.places[variable.gaps[own]]] = variable.values.take(codes[name][own])
        return derivations(pd.DataFrame(columns, frame.index, copy=False), names, frame)


@dataclass(frozen=True)
class Completed:
    """A table with its imputations. `chains` pairs each chain with the version of the table that it completes."""

    frame: pd.DataFrame
    study: Study
    chains: Sequence[tuple[Version, Chain]]
    count: int
    gap: int

    @property
    def first(self) -> Version:
        return self.chains[0][0]

    @property
    def names(self) -> list[str]:
        """The columns that differ between the imputations."""
        return list(dict.fromkeys(name for one, _ in self.chains for name in (*one.variables, *one.remade)))

    def codes(self, shift: Shift | None = None) -> Iterator[tuple[Version, dict[str, np.ndarray]]]:
        """The codes of the imputed values in each imputation.

        Every shift of a variable uses the same random numbers.
        """
        each = [(one, chain, k) for one, chain in self.chains for k in range(len(next(iter(chain.codes.values()))))]
        for number, (version, chain, k) in enumerate(each[: self.count]):
            codes = {name: own[k] for name, own in chain.codes.items()}
            if shift and (variable := version.variables.get(name := shift[0])):
                rng = np.random.default_rng([self.study.sampler.seed, number, 27])
                codes[name] = (
                    shifted_categories(variable, chain.margins[name][k], shift[1])
                    if variable.categorical
                    else shifted_numbers(variable, codes[name], shift[1], rng)
                )
            yield version, codes

    def each(self, shift: Shift | None = None) -> list[pd.DataFrame]:
        """The columns in `names`, in each imputation."""
        if shift is None:
            return self._plain
        return [version.completed(codes, self.names) for version, codes in self.codes(shift)]

    @cached_property
    def _plain(self) -> list[pd.DataFrame]:
        return [version.completed(codes, self.names) for version, codes in self.codes()]

    def as_supplied(self, shift: Shift | None = None) -> tuple[pd.DataFrame, Study]:
        """The table and the study, as they would be if the data had come with these imputations."""
        found, supplied = with_versions(self.frame, self.study.data.imputations, self.each(shift))
        data = self.study.data.model_copy(update={"imputations": supplied})
        return found, self.study.model_copy(update={"data": data, "impute": None})

    def stacked(self, others: Sequence[str]) -> Iterator[pd.DataFrame]:
        """A table for each imputation, with its number from 1, the table's columns `others`, and the columns in
        `names`.
        """
        others = [name for name in others if name not in self.names]
        number = next(name for k in range(99) if (name := NUMBER + "_" * k) not in (*others, *self.names))
        for k, ((version, _), one) in enumerate(zip(self.codes(), self.each(), strict=True), 1):
            rest = version.setting.frame.loc[:, others]
            yield pd.concat([pd.DataFrame({number: k}, one.index), rest, one], axis="columns")
