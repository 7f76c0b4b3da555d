"""What a source holds: its checksum, its header and its columns."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from ..formats import read_columns, read_header
from ..formats.archives import unpacked
from ..formats.base import Source
from ..tables.table import Header, Table
from .listing import file_checksum, with_logs


@dataclass(frozen=True)
class Typing:
    """The types that the study states, and the columns that it uses as codes. Names are as the header has them."""

    types: Mapping[str, str]
    codes: frozenset[str]

    def on(self, source: Source, spelt: Callable[[str], str | None] = str) -> Source:
        """Apply these types to a source. `spelt` gives that source's own name for a column."""
        options = source.options.model_copy(update={"types": {spelt(name): kind for name, kind in self.types.items()}})
        return replace(source, options=options, codes=frozenset(filter(None, map(spelt, self.codes))))


class Content:
    """The content of one file.

    It is unpacked at most once, and only if it is read. `cleanup` removes the copy from `scratch`.
    """

    def __init__(self, source: Source, scratch: Path, cleanup: ExitStack) -> None:
        self.source, self.scratch, self._cleanup = source, scratch, cleanup
        self._state = self._current_state()
        self.size = sum(size for size, _ in self._state)
        self.sha256 = self.checksum()

    def paths(self) -> list[Path]:
        return with_logs(self.source.path)

    def checksum(self) -> str:
        return file_checksum(self.source.path)

    def header(self) -> Header:
        return read_header(self._plain)

    def read(self, columns: list[str], typing: Typing) -> Table:
        return read_columns(typing.on(self._plain), columns)

    def has_changed(self) -> bool:
        """Whether the file has changed since its checksum was taken."""
        try:
            return self._current_state() != self._state
        except OSError:
            return True

    @cached_property
    def codebook(self) -> Source | None:
        book = self.source.codebook
        return book and self._cleanup.enter_context(unpacked(book, self.scratch))

    @cached_property
    def _plain(self) -> Source:
        return replace(self._cleanup.enter_context(unpacked(self.source, self.scratch)), codebook=self.codebook)

    def _current_state(self) -> list[tuple[int, int]]:
        return [(status.st_size, status.st_mtime_ns) for status in map(Path.stat, self.paths())]
