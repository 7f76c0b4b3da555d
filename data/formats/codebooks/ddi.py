"""DDI codebooks, as IPUMS writes them."""

import re
from pathlib import PurePosixPath
from xml.etree import ElementTree

from ....errors import InputError
from ..base import Source
from .base import Codebook, Field, level


def read(text: str, source: Source) -> Codebook:
    if "<!ENTITY" in text:
        raise InputError(f"{source.name}: a codebook may not declare XML entities. Download it again from IPUMS.")
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise source.damaged(error) from None
    structure = root.find(".//{*}fileStrc")
    if structure is not None and structure.get("type") == "hierarchical":
        raise InputError(
            f"{source.name}: the extract is hierarchical, with several kinds of record in one file. "
            "Ask IPUMS for a rectangular one."
        )
    name, kind = root.findtext(".//{*}fileName"), root.find(".//{*}fileType")
    book = Codebook(data_file=name and PurePosixPath(name.strip()).name)
    book.encoding = "latin-1" if kind is not None and kind.get("charset", "").upper() == "ISO-8859-1" else None
    for variable in root.iterfind(".//{*}var"):
        name, place, form = variable.get("name"), variable.find("{*}location"), variable.find("{*}varFormat")
        name = name or variable.get("ID") or ""
        try:
            decimals = int(variable.get("dcml") or 0)
            if place is not None and place.get("StartPos"):
                first = int(place.get("StartPos", ""))
                last = int(place.get("EndPos") or first + int(place.get("width", "")) - 1)
                is_text = form is not None and form.get("type") == "character"
                book.add(name, Field(first, last, decimals, is_text), source.name)
        except ValueError as error:
            raise error if isinstance(error, InputError) else source.damaged(f"{name} has no usable place") from None
        if title := (variable.findtext("{*}labl") or "").strip():
            book.labels[name] = title
        codes = ((code.findtext("{*}catValu"), code.findtext("{*}labl")) for code in variable.iterfind("{*}catgry"))
        if levels := {level(code.strip(), decimals): said.strip() for code, said in codes if code and said}:
            book.value_labels[name] = levels
    return book
