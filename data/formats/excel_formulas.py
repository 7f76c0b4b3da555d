"""Find a worksheet's formulas whose values were never computed, as in a workbook that a program wrote."""

import posixpath
import re
import zipfile
from xml.etree import ElementTree

from .base import Source

_FORMULA = re.compile(
    rb'<(?:\w+:)?c r="([A-Z]{1,3})(\d+)"([^>]{0,200})>\s*<(?:\w+:)?f\b(?:[^>]{0,500}/>|[^>]{0,500}>[^<]*</[\w:]+>)\s*'
    rb"(?:<(?:\w+:)?v>([^<]*))?"
)


def column_number(letters: bytes) -> int:
    """Return a column's number from its letters, with 1 for A."""
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))


def uncomputed(source: Source, sheet: str) -> tuple[dict[int, str], set[int]]:
    """Find formulas that were never computed.

    Return each column's first cell that has a formula but no value, by column number, and the numbers of the columns
    whose formulas all have the value 0.
    """
    empty: dict[int, str] = {}
    zero: dict[int, bool] = {}
    if not zipfile.is_zipfile(source.path):
        return empty, set()
    with zipfile.ZipFile(source.path) as archive:
        if (member := _member(archive, sheet)) is None:
            return empty, set()
        with archive.open(member) as file:
            rest = b""
            while block := rest + (more := file.read(2**22)):
                end = (block.rfind(b"row>") + 4 if b"row>" in block else len(block)) if more else len(block)
                block, rest = block[:end], block[end:]
                for letters, row, attributes, value in _FORMULA.findall(block):
                    number = column_number(letters)
                    zero[number] = zero.get(number, True) and value == b"0"
                    if not value and b't="str"' not in attributes:  # text may well be empty
                        empty.setdefault(number, (letters + row).decode())
    return empty, {number for number, found in zero.items() if found}


def _member(archive: zipfile.ZipFile, sheet: str) -> str | None:
    try:
        book, links = (
            ElementTree.fromstring(archive.read(f"xl/{n}")) for n in ("workbook.xml", "_rels/workbook.xml.rels")
        )
    except (KeyError, ElementTree.ParseError):  # another kind of workbook
        return None
    own = (one for one in book.iterfind(".//{*}sheet") if one.get("name") == sheet)
    ids = [value for one in own for key, value in one.items() if key.endswith("}id")]
    targets = (posixpath.join("xl", link.get("Target", "")).lstrip("/") for link in links if link.get("Id") in ids)
    return next((target for target in targets if target in archive.namelist()), None)
