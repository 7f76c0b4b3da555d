"""What a survey preset has to provide, and the rules that most surveys share."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import ClassVar

import pandas as pd

from ...errors import InputError
from ...findings import Finding, warning
from ...study import File, Imputations, LonelyRule, Replicates
from ..imputations.signs import plain_name, plausible_sets

Reader = Callable[[Sequence[str]], pd.DataFrame]  # reads those of the named columns that exist


@dataclass(frozen=True)
class Analysed:
    """A file that supplies variables to the analyses. Names are in upper case."""

    name: str
    columns: frozenset[str]
    used: frozenset[str]
    read: Reader


@dataclass(frozen=True)
class Release:
    """What is known about one cycle before its files are joined. Names are in upper case."""

    cycle: str | None  # None where a single release does not say
    cycles: tuple[str, ...]  # all that are pooled
    columns: frozenset[str]
    first_columns: frozenset[str]  # of the file that gives the rows
    weight: str | None = None  # the study's own choice
    strata: str | None = None
    analysed: tuple[Analysed, ...] = ()
    read_first: Reader | None = None

    def pick(self, *candidates: str) -> str:
        """Return the first candidate that the files have. If they have none, return the first, for an error to name."""
        return next((name for name in candidates if name in self.columns), candidates[0])

    def present(self, *candidates: str) -> tuple[str, ...]:
        """Return the candidates that are in the file that gives the rows."""
        return tuple(name for name in candidates if name in self.first_columns)

    def using(self, pattern: str | re.Pattern[str]) -> list[str]:
        """The analysed variables that match."""
        return sorted({name for file in self.analysed for name in file.used if re.fullmatch(pattern, name)})

    def matching(self, pattern: str) -> list[str]:
        return sorted(name for name in self.columns if re.fullmatch(pattern, name))


@dataclass(frozen=True)
class Layout:
    """One cycle's key and design columns."""

    key: tuple[str, ...]
    weight: str
    strata: str | None = None
    psu: str | None = None
    replicates: Replicates | None = None
    lonely_psu: LonelyRule = "fail"
    strata_group: str | None = None  # cycles of one group share their strata; those of different groups do not
    strata_within: tuple[str, ...] = ()  # columns, such as the country, within which strata are numbered
    why: str = ""  # the reason for the weight, where there was a choice
    years: float | None = None  # how many years the weight stands for, if not the length of its cycle
    reads: tuple[str, ...] = ()  # further columns that `tidy` needs
    multiplier: str | None = None  # a column that the weight has to be multiplied by
    lacking: str = ""  # what the files lack for the agency's standard errors
    warnings: tuple[Finding, ...] = ()


class Preset:
    """A survey. A subclass sets the names below and writes `layout`; the other methods have the usual rules."""

    name: ClassVar[str]
    title: ClassVar[str]
    example: ClassVar[str]  # the lines under `data:` in a new study
    example_formula: ClassVar[str]
    marks: ClassVar[tuple[str, ...]]  # patterns of columns that together identify the survey
    aliases: ClassVar[Mapping[str, str]] = {}  # other names that a key column has in some files
    cycle_column: ClassVar[str | None] = None  # a column that gives each row's cycle
    keys_span_cycles: ClassVar[bool] = False  # whether one key is one respondent in every cycle
    breaks: ClassVar[Mapping[int, str]] = {}  # first year after a break in comparability -> what changed
    made: ClassVar[tuple[str, ...]] = ()  # columns that `tidy` adds
    none_codes: ClassVar[tuple[int, ...]] = ()  # codes that look like "no answer" but mean zero

    def layout(self, release: Release) -> Layout:
        """Return the key and the design columns of one cycle."""
        raise NotImplementedError

    def imputations(self, columns: Collection[str]) -> Imputations | None:
        """Return the imputations that a file with these columns comes with, if any."""
        return None

    def unwanted(self, columns: Collection[str]) -> Collection[str]:
        """Return the columns to ignore in a file that has these columns."""
        return ()

    def cycle(self, written: str) -> str:
        """Check a cycle as the study writes it, and return its usual name."""
        if not re.fullmatch(r"(19|20)\d\d(-(19|20)\d\d)?", written) or not years(written):
            raise InputError(f"data.cycles: '{written}' is not a year such as 2019, or a period such as 2015-2019.")
        return written

    def cycle_of(self, code: str) -> str:
        """The cycle that a value of `cycle_column` stands for."""
        return self.cycle(code)

    def files(self, cycles: Sequence[str], tables: Sequence[str], exists: Callable[[str], bool]) -> list[list[File]]:
        """The stacks of files for `data.tables`."""
        raise InputError(f"data.tables: the {self.name} preset does not find tables by name. List them in data.files.")

    def length(self, cycle: str) -> float:
        """Return a cycle's length in years.

        A pooled weight is multiplied by its cycle's share of all the years, so that it stands for the mean population.
        """
        return len(years(cycle))

    def check_pool(self, cycles: Sequence[str]) -> list[Finding]:
        """Refuse cycles that cannot be pooled, and return doubts about those that can."""
        for one, other in combinations(cycles, 2):
            if set(years(one)) & set(years(other)):
                raise InputError(
                    f"data: the cycles {one} and {other} overlap, so pooling would count respondents twice. Keep one."
                )
        first, last = min(years(cycle)[0] for cycle in cycles), max(years(cycle)[0] for cycle in cycles)
        return [
            warning("cycles-not-comparable", survey=self.title, cycles=cycles, change=change)
            for year, change in self.breaks.items()
            if first < year <= last
        ]

    def implied_decimals(self, name: str, values: pd.Series) -> int:
        """Return how many implied decimals a numeric column of one file has. Its name is in upper case."""
        return 0

    def averaged(self, frame: pd.DataFrame) -> tuple[list[str], str, list[str]] | None:
        """For a file of several years, return the weights that average over them, the column of years, and the
        years.
        """
        return None

    def tidy(self, frame: pd.DataFrame) -> list[Finding]:
        """Undo the survey's quirks in the joined rows, in place, and say what was done."""
        return []


class Assessment(Preset):
    """A survey whose scores come as plausible values. Each set is one variable, named without its number."""

    def imputations(self, columns: Collection[str]) -> Imputations | None:
        variables: dict[str, str | list[str]] = {plain_name(pattern): pattern for pattern in plausible_sets(columns)}
        return Imputations(variables=variables) if variables else None


def years(cycle: str) -> range:
    return range(int(cycle[:4]), int(cycle[-4:]) + 1)
