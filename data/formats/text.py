"""Open a text data file in the encoding that it declares, marks or turns out to have."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from ...errors import InputError
from ...findings import warning
from ..tables.table import Table
from ..text.encodings import OR_LEGACY, marked_encoding
from .base import Source
from .cells import is_text

MAX_LINE = 2**24
T = TypeVar("T")


@contextmanager
def lines(source: Source, encoding: str) -> Iterator[Iterator[str]]:
    """The file's lines, whatever ends them."""

    def checked() -> Iterator[str]:
        for number, line in enumerate(iter(lambda: file.readline(MAX_LINE), ""), 1):
            if "\0" in line:
                raise InputError(
                    f"{source.name}, line {number}: it has a NUL byte, so the file is damaged or is not text. "
                    "Copy it again, or save it as CSV, Parquet, Stata, SPSS or SAS."
                )
            if len(line) == MAX_LINE:
                raise InputError(f"{source.name}: a line is longer than {MAX_LINE >> 20} MB. Is this a table?")
            yield line.lstrip("\ufeff").rstrip("\x1a")

    codec, errors = ("utf-8", OR_LEGACY) if encoding == OR_LEGACY else (encoding, "strict")
    with source.path.open(encoding=codec, errors=errors) as file:
        yield checked()


def with_encoding(source: Source, attempt: Callable[[str], T]) -> tuple[T, Callable[[Table], Table]]:
    """Run `attempt` with the file's encoding. Also returns a function that adds any doubt about it to a table."""
    known = marked_encoding(source.head()) or source.options.encoding
    for encoding in [known] if known else ["utf-8", OR_LEGACY]:
        try:
            result = attempt(encoding)
        except UnicodeError:
            continue
        guessed = encoding == OR_LEGACY
        return result, lambda table, guessed=guessed: _doubted(table, source.name) if guessed else table
    raise InputError(
        f"{source.name}: the text is not valid {known or 'UTF-8 or Windows-1252'}. The file may be truncated; "
        "if not, name its encoding, as in {path: ..., encoding: shift_jis}, or save it as UTF-8."
    )


def _doubted(table: Table, name: str) -> Table:
    texts = (value for _, column in table.frame.items() if is_text(column) for value in column.dropna().unique())
    example = next((value for value in texts if not value.isascii()), None)
    if example is None:
        return table
    return dataclasses.replace(table, findings=(*table.findings, warning("not-utf-8", name, example=example[:40])))
