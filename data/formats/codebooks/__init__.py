"""Files that describe a data file: a DDI codebook, a Stata dictionary, a SAS or SPSS program, or a SAS catalogue.

Each is parsed as data. Nothing in them is run, and nothing that they refer to is fetched.
"""

import re

from ....errors import InputError
from ...text.encodings import decode
from ..base import Source
from . import ddi, sas, spss, stata
from .base import Codebook, Field

__all__ = ["PROGRAMS", "SAS_CATALOGUE", "Codebook", "Field", "is_catalogue", "is_ddi", "read_codebook"]

PROGRAMS = (".sas", ".sps")
MAX_BYTES = 2**26
SAS_CATALOGUE = bytes(12) + b"\xc2\xea\x81\x63"


def is_catalogue(source: Source) -> bool:
    return source.head(16) == SAS_CATALOGUE


def is_ddi(source: Source) -> bool:
    return b"codeBook" in source.head().replace(b"\0", b"")


def read_codebook(source: Source) -> Codebook:
    if source.path.stat().st_size > MAX_BYTES:
        raise InputError(f"{source.name}: a codebook may have {MAX_BYTES >> 20} MB at most. Is this the data file?")
    text = decode(source.path.read_bytes(), source.name)
    if is_ddi(source):
        return ddi.read(text, source)
    if opening := re.search(r"^[ \t]*(inf(?:ix|ile)\s+)?dictionary\b([^{]{0,2000})\{", text, re.MULTILINE):
        using = re.search(r'using\s+("[^"]+"|\S+)', opening[2])
        book = stata.read(text[opening.end() :], source.name, infix="infix" in (opening[1] or ""))
        book.data_file = using[1].strip('"') if using else None
        return book
    name = source.name.lower()
    if name.endswith(".sps") or (not name.endswith(".sas") and re.search(r"^[ \t]*data +list\b", text, re.I | re.M)):
        return spss.read(text, source.name)
    if re.search(r"\binput\s", text, re.I):
        return sas.read(text, source.name)
    raise InputError(
        f"{source.name}: this is not a DDI codebook (.xml), a Stata dictionary (.dct), a SAS catalogue (.sas7bcat), or "
        "a SAS or SPSS program that reads fixed-width text. Copy the columns' places into `columns`."
    )
