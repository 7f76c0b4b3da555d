"""Tell how a text file is encoded. Study files and data files share these rules."""

import codecs

from ...errors import InputError

LEGACY = "windows-1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_legacy(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode(LEGACY), error.end


# An error handler that reads what is not UTF-8 as Windows-1252, so that a file with parts in each comes out right.
OR_LEGACY = "svybayes-windows-1252"
codecs.register_error(OR_LEGACY, _as_legacy)


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes give away: by a byte-order mark, or by the zero bytes of UTF-16."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:400:2], head[1:400:2]
    if odd.count(0) > 0.7 * len(odd) and even.count(0) < 0.1 * len(even):
        return "utf-16-le"
    if even.count(0) > 0.7 * len(even) and odd.count(0) < 0.1 * len(odd):
        return "utf-16-be"
    return None


def decode(content: bytes, name: str) -> str:
    """A whole small file as text: in its marked encoding, else UTF-8, else Windows-1252."""
    marked = marked_encoding(content)
    try:
        return content.decode(marked or "utf-8", "strict" if marked else OR_LEGACY).lstrip("\ufeff")
    except UnicodeError:
        raise InputError(f"{name}: this is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.") from None
