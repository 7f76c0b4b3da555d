"""Which columns a study needs from its files, following derived variables back to their sources."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from ...errors import InputError
from ...study import Design, Imputations, Study
from ..design.replicates_published import replicate_columns
from ..imputations.versions import column_sets
from ..sql.expressions import referenced_columns
from ..tables.columns import resolve
from ..weighting.columns import step_columns


class Step(NamedTuple):
    """An entry of `derive`. One that uses variables imputed as columns makes a column for each imputation."""

    name: str
    expression: str
    imputed: dict[str, list[str]]
    columns: list[str]


class Needs:
    """The columns that a study needs, and where each comes from.

    Names are spelt as in the first file that has them. `made` lists the columns that a preset adds.
    """

    def __init__(
        self, study: Study, file_columns: Iterable[str], made: Sequence[str], imputations: Imputations | None
    ) -> None:
        self.in_files: dict[str, str] = {}
        for name in file_columns:
            self.in_files.setdefault(name.casefold(), name)
        self.derived: dict[str, str] = {}
        self.steps: list[Step] = []
        self.mistakes: list[str] = []
        self._names = self.in_files | {name.casefold(): name for name in made}
        self._sources: dict[str, list[str]] = {name.casefold(): [] for name in made}
        self.read: dict[str, None] = {}  # an ordered set
        self._used: set[str] = set()
        self.given_sets = column_sets(imputations.variables, self.in_files.values()) if imputations else {}
        self._sets = dict(self.given_sets)
        for name, columns in self._sets.items():
            self._names[name.casefold()], self._sources[name.casefold()] = name, columns
        for name, expression in study.derive.items():
            self._add_derived(name, expression, study)
        self.coded: dict[str, None] = {}  # columns that have missing codes, whether or not anything uses them
        for name in study.data.missing:
            with self.noting():
                self.coded.update(dict.fromkeys(self.sources(self._spelt(name, "data.missing"))))

    @contextmanager
    def noting(self) -> Iterator[None]:
        """Collect an InputError and carry on, so that all the mistakes can be reported together."""
        try:
            yield
        except InputError as error:
            self.mistakes.append(str(error))

    def refuse_mistakes(self) -> None:
        if self.mistakes:
            raise InputError("\n  ".join(dict.fromkeys(self.mistakes)))

    def add(self, name: str, used_as: str) -> str:
        """Mark a column, or the columns that it is derived from, to be read. Return its spelling."""
        column = self._spelt(name, used_as)
        self._used.add(column)
        self.read.update(dict.fromkeys(self.sources(column)))
        return column

    def sources(self, name: str) -> list[str]:
        """The columns of the files that a known column comes from."""
        folded = name.casefold()
        return self._sources[folded] if folded in self._sources else [self.in_files[folded]]

    def make(self, name: str) -> None:
        """Register a column that a preset adds."""
        self._names[name.casefold()], self._sources[name.casefold()] = name, []

    def is_named(self, column: str) -> bool:
        """Whether the study uses a column under its own name."""
        return column in self._used

    def knows(self, name: str) -> bool:
        return name.casefold() in self._names

    def is_derived(self, name: str) -> bool:
        return name.casefold() in self.derived

    @property
    def imputed(self) -> dict[str, list[str]]:
        """The columns of each variable in use that is imputed as columns, or derived from one."""
        return {name: columns for name, columns in self._sets.items() if name in self._used}

    def add_design(self, design: Design) -> list[str]:
        """Mark the design's columns to be read, and return the names of its replicate weights."""
        named = [(f"design.{key}", name) for key, name in design.named_columns()]
        for place, name, *_ in (*named, *step_columns(design)):
            with self.noting():
                self.add(name, place)
        self.refuse_mistakes()
        if not design.replicates.columns:
            return []
        weight = self._names.get((design.weight or "").casefold())
        found = replicate_columns(self._names.values(), design.replicates, weight)
        return [self.add(name, "design.replicates.columns") for name in found]

    def _spelt(self, name: str, used_as: str) -> str:
        return self._names.get(name.casefold()) or resolve(name, self._names.values(), used_as)

    def _add_derived(self, name: str, expression: str, study: Study) -> None:
        if not name.strip() or self.is_derived(name):
            raise InputError(f"derive: '{name}' is blank or derived twice (letter case aside). Give it its own name.")
        inputs = []
        for used in referenced_columns(expression, f"derive.{name}"):
            if used.casefold() not in self._names and used.casefold() in map(str.casefold, study.derive):
                raise InputError(f"derive.{name}: it uses '{used}' before that is derived. Move '{used}' above it.")
            with self.noting():
                inputs.append(self.add(used, f"derive.{name}"))
        imputed = {used: self._sets[used] for used in inputs if used in self._sets}
        counts = {len(columns) for columns in imputed.values()}
        columns = [f"{name}_imputation_{number + 1}" for number in range(min(counts, default=0))]
        self.steps.append(Step(name, expression, imputed, columns or [name]))
        folded = name.casefold()
        self._sources[folded] = list(dict.fromkeys(source for used in inputs for source in self.sources(used)))
        self._sets.pop(self._names.get(folded, name), None)
        if columns:
            self._sets[name] = columns
        self.derived[folded] = self._names[folded] = name
