"""What a file format has to provide."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ...errors import InputError
from ...study import File
from ..tables.table import Header, Table


@dataclass(frozen=True)
class Source:
    """An unpacked file on disk, the name that messages give it, and the study's options for it."""

    path: Path
    name: str
    options: File
    codebook: "Source | None" = None
    codes: frozenset[str] = frozenset()  # columns that keep their spelling if numbers would lose it

    def head(self, size: int = 4096) -> bytes:
        with self.path.open("rb") as file:
            return file.read(size)

    def damaged(self, cause: object) -> InputError:
        detail = str(cause).strip().rstrip(".")
        return InputError(f"{self.name}: the file is truncated or damaged ({detail}). Download or copy it again.")


@dataclass(frozen=True)
class Format:
    """A file format.

    `read` is given names that `header` returned. A file that starts with one of the `signatures` has this format,
    whatever it is called.
    """

    name: str
    extensions: tuple[str, ...]
    header: Callable[[Source], Header]
    read: Callable[[Source, list[str]], Table]
    signatures: tuple[bytes, ...] = ()
