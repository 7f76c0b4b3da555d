"""Join a study's stacks of files into one set of rows, and settle what identifies a row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...errors import InputError, listing
from ...findings import warning
from ...study import Study
from ..imputations.signs import numbering_column
from ..imputations.versions import MOST
from ..presets.base import Preset
from ..sources.files import DataFile
from ..tables.table import series
from . import pooling
from .codes import Reviewer
from .join import AssembledRows, check_key, join, require_key, require_values, stack
from .long_tables import summarised
from .needs import Needs
from .pooling import Plan, Stacks

ONE_ROW_EACH = (
    "Each row needs its own key: remove the repeated rows, or add a column to data.key. If these rows have no number "
    "of their own, leave data.key out and give each joined file a `key`."
)


@dataclass(frozen=True)
class Joining:
    """Everything that is needed to join a study's files. `rows` does the joins."""

    study: Study
    stacks: Stacks
    preset: Preset | None
    plan: Plan
    needs: Needs
    key: list[str]
    replicates: list[str]
    imputation: str | None  # the column that numbers stacked imputations
    reviewer: Reviewer

    def rows(self) -> AssembledRows:
        first, *others = self.stacks
        rows = self._stacked(first, self._with_imputation(self.key, first), ())
        if self.preset:
            marker = self.needs.in_files.get((self.preset.cycle_column or "").casefold())
            rows.cycles = pooling.cycles_of_rows(self.preset, rows, marker)
        require_values(rows, self.key)
        for files in others:
            rows = self._joined(rows, files)
        return rows

    def _joined(self, rows: AssembledRows, files: Sequence[DataFile]) -> AssembledRows:
        own = [self.needs.in_files[name.casefold()] for name in files[0].source.options.key]
        # A file of households has only part of a key of persons.
        key = own or [name for name in self.key if any(file.has(name) for file in files)] or self.key
        absent = [name for name in self.key if name not in key]
        if lacking := [name for name in key if name not in rows.frame]:
            raise InputError(f"{files[0].name}: its key '{lacking[0]}' is in none of the files before it.")
        key = self._with_imputation(key, files)
        other = self._stacked(files, key, list(rows.frame.columns))
        pooled = len(self.plan.cycles) > 1
        by_cycle = pooled and other.cycles is not None
        if pooled and not by_cycle and self.preset and not self.preset.keys_span_cycles:
            raise InputError(
                f"data.files: keys start afresh in each {self.preset.title} year, so say which year {other.name} "
                "is of: stack one file for each of data.cycles, or write {path: ..., cycle: 2019}."
            )
        require_values(other, key)
        check_key(other, key, by_cycle=by_cycle, remedy=lambda: _remedy(files[0], [] if own else absent))
        if self.imputation in key and self.imputation not in rows.frame:
            rows = _repeated(rows, self.imputation, series(other.frame, self.imputation))
        longer = bool(self.preset and pooled and other.cycles is None)  # a file that may cover other years too
        join(rows, other, key, by_cycle=by_cycle, whole_key=not (own or absent or longer))
        return rows

    def _with_imputation(self, key: list[str], files: Sequence[DataFile]) -> list[str]:
        name = self.imputation
        return [*key, name] if key and name and name not in key and files[0].has(name) else key

    def _stacked(self, files: Sequence[DataFile], key: Sequence[str], known: Sequence[str]) -> AssembledRows:
        require_key(files, key)
        if any(file.summaries for file in files):
            needed = [name for name in self.needs.read if name not in known or not files[0].stores(name)]
            rows = summarised(files, key, [*key, *needed], self.study, self.reviewer)
        else:
            rows = stack(files, list(self.needs.read | self.needs.coded))
        by_cycle = {column for column, _ in (*self.plan.weights.values(), *self.plan.strata.values())}
        weight = (self.plan.design.weight or "").casefold()
        for column in rows.frame.columns.difference(list(by_cycle), sort=False):
            if not (lacking := [file.name for file in files if not file.has(column)]):
                continue
            if (column.casefold() == weight and not self.needs.is_derived(weight)) or column in self.replicates:
                raise InputError(
                    f"design: the weight '{column}' is not in {listing(lacking)}, whose rows would all drop out. If it "
                    f"has another name there, add `rename: {{that name: {column}}}` to the file's entry."
                )
            rows.findings.append(warning("column-not-in-files", column, files=lacking))
        return rows


def _remedy(file: DataFile, absent: Sequence[str]) -> str:
    if column := numbering_column(file.columns, lambda name: series(file.peek([name]), name)):
        return f"It looks like stacked imputations: add `imputations: {{column: {column}}}` under data."
    return (f"It lacks the key column {listing(absent)}. " if absent else "") + (
        "A joined file must have at most one row for each key: summarise it, as in "
        f"{{path: {file.name}, summarise: {{rows: count(*)}}}}."
    )


def _repeated(rows: AssembledRows, name: str, numbers: pd.Series) -> AssembledRows:
    """Repeat the rows once for each imputation in the file that is about to be joined to them."""
    labels = numbers.drop_duplicates().sort_values()
    if len(labels) > MOST + 1:
        raise InputError(f"data.imputations.column: '{name}' has {len(labels):,} values; the limit is {MOST}.")
    positions = np.tile(np.arange(len(rows.frame)), len(labels))
    number = labels.repeat(len(rows.frame)).reset_index(drop=True)
    frame = pd.concat([rows.frame.iloc[positions].reset_index(drop=True), number], axis="columns")
    cycles = None if rows.cycles is None else rows.cycles.iloc[positions].reset_index(drop=True)
    return replace(rows, frame=frame, files=rows.files[positions], cycles=cycles)


def are_households(files: Sequence[DataFile], key: Sequence[str]) -> bool:
    """Whether the key identifies groups of rows, such as households, and is not repeated by mistake.

    That is assumed if many rows share a key and no group is split between files.
    """
    keys = [file.peek(key) for file in files]
    if any(file.summaries for file in files) or pd.concat([own.drop_duplicates() for own in keys]).duplicated().any():
        return False
    sizes = pd.concat(keys).value_counts()
    return (sizes > 1).sum() >= max(5, 0.1 * len(sizes))
