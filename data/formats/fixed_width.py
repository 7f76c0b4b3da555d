"""Fixed-width text. A codebook, or the study, gives each column's first and last character, counting from 1."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ...errors import InputError
from ...findings import Finding, warning
from ..tables.columns import numbers
from ..tables.table import Header, Table, series
from . import rows
from .base import Format, Source
from .cells import pc, text
from .codebooks import Codebook, Field, is_catalogue, read_codebook
from .text import lines, with_encoding


def header(source: Source) -> Header:
    return Header(list(_layout(source).fields))


def read(source: Source, columns: list[str]) -> Table:
    book = _layout(source)
    source = replace(
        source, options=source.options.model_copy(update={"encoding": source.options.encoding or book.encoding})
    )

    def attempt(encoding: str) -> Table:
        # Each row gets a dummy first cell, so that it is kept even if all its wanted columns are blank.
        cells, warnings = rows.collect(_rows(source, book, encoding, columns), ["", *columns], columns, source.name)
        texts = {name: text(cells.pop(name)) for name in columns if book.fields[name].text}
        implied = {
            name: np.where(pc.match_substring(cells[name], "."), 1, 10.0 ** book.fields[name].decimals)
            for name in cells
            if book.fields[name].decimals
        }
        table = rows.to_table(cells, source, source.options.decimal or ".", warnings)
        for name, divisor in implied.items():
            table.frame[name] = numbers(series(table.frame, name), source.name) / divisor
        found = dict(table.frame.items()) | texts
        frame = pd.DataFrame(
            {name: _without_missing_codes(found[name], book.missing.get(name, [])) for name in columns}, copy=False
        )
        return replace(table, frame=frame, findings=(*table.findings, *_not_run(source, book, columns)))

    table, doubt = with_encoding(source, attempt)
    return doubt(table)


def _without_missing_codes(values: pd.Series, missing: list[str | tuple[float, float]]) -> pd.Series:
    """Blank the values that the codebook declares missing."""
    for code in missing:
        if isinstance(code, str):
            values = values.mask(values == code)
        else:
            values = values.mask(pd.Series(pd.to_numeric(values, errors="coerce")).between(*code))
    return values


def _not_run(source: Source, book: Codebook, columns: list[str]) -> Iterator[Finding]:
    program = source.codebook.name if source.codebook else ""
    if "" in book.not_run:
        yield warning("program-selects-rows", program, statement=book.not_run[""])
    if changed := [name for name in columns if name in book.not_run]:
        yield warning("program-changes-values", changed, program=program, statement=book.not_run[changed[0]])


def _layout(source: Source) -> Codebook:
    if source.options.columns:
        return Codebook({name: Field(*place) for name, place in source.options.columns.items()})
    if source.codebook and not is_catalogue(source.codebook) and (book := read_codebook(source.codebook)).fields:
        return book
    raise InputError(
        f"{source.name}: a fixed-width file needs a `codebook` (DDI, a Stata dictionary, or a SAS or SPSS program), or "
        f"each column's first and last character, as in {{path: {source.options.path}, columns: {{SEQN: [1, 6]}}}}. "
        "If it has a header row, add `format: csv`."
    )


def _rows(source: Source, book: Codebook, encoding: str, columns: list[str]) -> Iterator[tuple[int, list[str]]]:
    spans = [slice(book.fields[column].first - 1, book.fields[column].last) for column in columns]
    width = max(field.last for field in book.fields.values())
    shortest, longest, number, line = 0, 0, 0, "\n"
    with lines(source, encoding) as content:
        for number, line in enumerate(content, 1):
            if not line.strip() or number < book.first_line:
                continue
            if "\t" in line.rstrip():
                raise InputError(f"{source.name}, line {number}: a tab shifts the columns. Replace it with spaces.")
            length = len(line.rstrip("\n"))
            # Lines may lack their trailing blanks, but a last line shorter than all others, with no end, was cut.
            if not line.endswith("\n") and length < min(shortest, max(span.stop for span in spans)):
                raise source.damaged(f"line {number} stops after {length} characters")
            shortest, longest = min(shortest or length, length), max(longest, length)
            # SAS and SPSS count bytes, unless the file was converted to UTF-8 after they wrote it.
            if book.in_bytes and not line.isascii() and encoding.startswith("utf-8") and length != width:
                raw = line.encode()
                longest = max(longest, len(raw) - 1)
                yield number, ["1", *(raw[span].decode(errors="replace") for span in spans)]
            else:
                yield number, ["1", *(line[span] for span in spans)]
    for column, span in zip(columns, spans, strict=True):
        if span.start >= longest:
            raise InputError(
                f"{source.name}: column '{column}' starts at character {span.start + 1}, but the longest line has "
                f"{longest}. Check `columns` or the codebook against the file's layout."
            )


FORMAT = Format("fixed-width", (".dat", ".asc", ".fwf"), header, read)
