"""SAS transport (XPT) files, versions 5 and 8.

The format has no row count, and ReadStat reads a file that was cut short without complaint, so the layout is checked
here: records of 80 bytes, rows of one length, and blanks after the last row.
"""

import pyreadstat

from ...errors import InputError
from ..tables.table import Header, Table
from . import readstat
from .base import Format, Source

_RECORD = 80
_MARK = b"HEADER RECORD*******"


def header(source: Source) -> Header:
    _check_layout(source)
    return readstat.header(pyreadstat.read_xport, source)


def read(source: Source, columns: list[str]) -> Table:
    _check_layout(source)
    return readstat.read(pyreadstat.read_xport, source, columns)


def _check_layout(source: Source) -> None:
    size = source.path.stat().st_size
    with source.path.open("rb") as file:
        opening = file.read(8 * _RECORD)
        if not opening.startswith(_MARK[: len(opening)]):
            raise InputError(
                f"{source.name}: this is not a SAS transport file, whatever its name says. "
                "Download it again, or give its real format, as in {path: ..., format: csv}."
            )
        descriptions = bytearray()
        while not (record := file.read(_RECORD)).startswith(_MARK + b"OBS"):
            if len(record) < _RECORD or len(descriptions) > 2**26:
                raise source.damaged("it ends inside its header")
            descriptions += record
        # Each variable has a description of 140 bytes (136 from VMS) with its width in bytes 4 and 5.
        step = 136 if opening[3 * _RECORD + 75 : 3 * _RECORD + 78] == b"136" else 140
        described = descriptions.split(_MARK)[0]
        row = sum(int.from_bytes(described[at + 4 : at + 6]) for at in range(0, len(described) - step + 1, step))
        start = file.tell()
        while block := file.read(_RECORD * 2**14):
            if _MARK + b"MEMB" in block:
                raise InputError(f"{source.name}: the file holds several data sets. Export each to a file of its own.")
        rest = (size - start) % row if row else 0
        file.seek(size - rest)
        if size % _RECORD or rest >= _RECORD or file.read().strip(b" \0"):
            raise source.damaged("it ends in the middle of a row")


FORMAT = Format("xpt", (".xpt", ".xport", ".ssp"), header, read, (_MARK + b"LIB",))
