"""The files of a folder or a pattern as one table. Folders named as Hive names them, `year=2024`, give columns."""

import re
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TypeVar
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa

from ...errors import InputError, label
from ..formats import delimited, described, identify, read_columns, read_header, rows, with_stated_types
from ..formats.archives import unpacked
from ..formats.base import Source
from ..formats.cells import clean_name, is_text
from ..tables.table import Header, Table, series
from .contents import Content, Typing
from .download import checksum
from .listing import joint_checksum

T = TypeVar("T")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Lake(Source):
    parts: tuple[Source, ...] = ()


class LakeContent(Content):
    source: Lake

    def __init__(self, source: Lake, scratch: Path, cleanup: ExitStack) -> None:
        self._partitions = {part.name: _partition(part.name) for part in source.parts}
        super().__init__(source, scratch, cleanup)

    def paths(self) -> list[Path]:
        return [part.path for part in self.source.parts]

    def checksum(self) -> str:
        self._sums = {part.name: checksum(part.path) for part in self.source.parts}
        return joint_checksum(self._sums.items())

    def header(self) -> Header:
        names, labels = {}, {}
        for _, header in self._layouts.values():
            # A name that one file has twice stays twice, to be refused if it is used.
            names |= {(name.casefold(), header.names[:n].count(name)): name for n, name in enumerate(header.names)}
            labels |= header.labels
        for values in self._partitions.values():
            names = names | {(name.casefold(), 0): name for name in values} | names
        return Header(list(names.values()), labels)

    def read(self, columns: list[str], typing: Typing) -> Table:
        stored = [name for name in columns if self._is_stored(name)]
        if all(kind == delimited.FORMAT.name for kind, _ in self._layouts.values()):
            table, sizes = self._of_text(stored, typing)
        else:
            table, sizes = self._of_typed(stored, typing)
        self._refuse_copies(sizes)
        frame = {name: series(table.frame, name) for name in stored}
        for name in stored:
            self._check_agrees(name, frame[name], sizes)
        values = {name: pa.chunked_array([self._values(name)], pa.string()) for name in columns if name not in stored}
        whole = typing.on(self.source)
        named = with_stated_types(rows.to_table(values, whole, ".", []), whole)
        frame |= {name: series(named.frame, name).repeat(sizes).reset_index(drop=True) for name in named.frame}
        return replace(
            table,
            frame=pd.DataFrame({name: frame[name] for name in columns}, copy=False),
            findings=tuple(dict.fromkeys([*table.findings, *named.findings])),
        )

    @cached_property
    def _layouts(self) -> dict[str, tuple[str, Header]]:
        """Each file's format and header."""
        found = self._each(lambda part, _: (identify(part).name, read_header(part)))
        layouts = dict(zip(self._partitions, found, strict=True))
        if len(kinds := {kind: name for name, (kind, _) in layouts.items()}) > 1:
            one, other, *_ = kinds.values()
            raise InputError(
                f"{self.source.name}: its files are of several formats, as {one} and {other} are. Choose among them "
                "with a pattern, such as one that ends in /**/*.parquet."
            )
        return layouts

    def _each(self, use: Callable[[Source, str], T]) -> list[T]:
        """Apply `use` to each file, unpacking one at a time."""
        found = []
        for part in self.source.parts:
            with unpacked(part, self.scratch) as plain:
                found.append(use(replace(plain, codebook=self.codebook), part.name))
        return found

    def _spelt(self, column: str, part: str) -> str | None:
        names = self._layouts[part][1].names
        return column if column in names else next((one for one in names if one.casefold() == column.casefold()), None)

    def _is_stored(self, column: str) -> bool:
        """Whether the files hold the column, and not only their folders' names."""
        lacking = [part for part in self._partitions if self._spelt(column, part) is None]
        unnamed = [part for part, value in zip(self._partitions, self._values(column), strict=True) if value is None]
        if lacking and unnamed:
            raise InputError(
                f"{self.source.name}: {next((one for one in lacking if one in unnamed), lacking[0])} has no column "
                f"'{column}', which other files have. Give them all the same columns, or stack the two kinds of file "
                "as a list of two patterns."
            )
        return not lacking

    def _values(self, column: str) -> list[str | None]:
        """What each file's folders say that the column holds."""
        folded = column.casefold()
        return [
            next((value for name, value in values.items() if name.casefold() == folded), None)
            for values in self._partitions.values()
        ]

    def _own_names(self, columns: list[str], part: str) -> list[str]:
        """Return the columns as one file spells them.

        If none is wanted, return its first, so that its rows can be counted.
        """
        first = next(filter(None, self._layouts[part][1].names))
        return [str(self._spelt(name, part)) for name in columns] or [first]

    def _of_text(self, columns: list[str], typing: Typing) -> tuple[Table, list[int]]:
        """Read text files. A column gets its type from the values of all the files, as if they were one."""
        pieces = self._each(lambda part, name: delimited.untyped(part, self._own_names(columns, name)))
        whole = typing.on(replace(self.source, codebook=self.codebook))
        table = described(delimited.typed_together(whole, pieces, columns), whole)
        return table, [len(piece.cells[0]) for piece in pieces]

    def _of_typed(self, columns: list[str], typing: Typing) -> tuple[Table, list[int]]:
        def read(part: Source, name: str) -> Table:
            return read_columns(
                typing.on(part, lambda column: self._spelt(column, name)), self._own_names(columns, name)
            )

        tables = self._each(read)
        frame, labels, levels = {}, {}, {}
        for column in columns:
            pieces = {}
            for part, table in zip(self._partitions, tables, strict=True):
                own = str(self._spelt(column, part))
                pieces[part] = series(table.frame, own)
                if own in table.labels:
                    labels[column] = table.labels[own]
                for level, text in table.value_labels.get(own, {}).items():
                    if levels.setdefault(column, {}).setdefault(level, text).casefold() != text.casefold():
                        raise self._differs(column, f"labels {level} '{text}' in {part}, and otherwise before it")
            frame[column] = self._joined(column, pieces)
        findings = tuple(finding for table in tables for finding in table.findings)
        return Table(pd.DataFrame(frame, copy=False), labels, levels, findings), [len(one.frame) for one in tables]

    def _joined(self, column: str, pieces: dict[str, pd.Series]) -> pd.Series:
        filled = {part: piece for part, piece in pieces.items() if piece.notna().any()}
        if len(kinds := {_kind(piece): part for part, piece in filled.items()}) > 1:
            raise self._differs(column, " but ".join(f"holds {kind} in {part}" for kind, part in kinds.items()))
        if not filled:
            return pd.Series(np.full(sum(map(len, pieces.values())), np.nan))
        ends = np.cumsum([len(piece) for piece in pieces.values()])
        placed = [
            piece.set_axis(pd.RangeIndex(end - len(piece), end))
            for (part, piece), end in zip(pieces.items(), ends, strict=True)
            if part in filled
        ]
        joined = pd.concat(placed).reindex(pd.RangeIndex(ends[-1]))
        return joined.astype("str" if "text" in kinds else "boolean") if joined.dtype == object else joined

    def _differs(self, column: str, how: str) -> InputError:
        return InputError(f"{self.source.name}: the column '{column}' {how}. Write the files alike, or set `types`.")

    def _check_agrees(self, column: str, values: pd.Series, sizes: list[int]) -> None:
        """Check that a column agrees with the folders' names, since some writers keep it in the files too."""
        for part, said, end, size in zip(self._partitions, self._values(column), np.cumsum(sizes), sizes, strict=True):
            held = values.iloc[end - size : end].dropna().unique() if said else []
            numeric = len(held) and _kind(values) == "numbers" and re.fullmatch(r"-?\d+", str(said))
            if len(held) > 1 or (numeric and held[0] != int(str(said))):
                raise self._differs(column, f"is {said} by the folder of {part}, but {label(held[-1])} inside it")

    def _refuse_copies(self, sizes: list[int]) -> None:
        seen: dict[tuple, str] = {}
        for (part, values), size in zip(self._partitions.items(), sizes, strict=True):
            if size and (first := seen.setdefault((self._sums[part], *values.items()), part)) != part:
                raise InputError(
                    f"{self.source.name}: {first} and {part} are the same file, so its rows would count twice. "
                    "Remove one, or leave it out with a pattern."
                )


def _partition(name: str) -> dict[str, str]:
    pairs = (folder.partition("=") for folder in name.split("/")[:-1] if "=" in folder[1:])
    return {clean_name(unquote(key)): "" if value == _NO_VALUE else unquote(value) for key, _, value in pairs}


def _kind(values: pd.Series) -> str:
    return "text" if is_text(values) else "TRUE/FALSE" if pd.api.types.is_bool_dtype(values) else "numbers"
