"""Give columns of text their types: numbers however they are spelt, TRUE/FALSE, or text.

A column's type is decided by all of its values, never by a sample.
"""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.compute

from ...errors import InputError, label
from ...study.codes import NUMERAL
from ..tables.precision import as_written

pc: Any = pyarrow.compute  # its functions are generated at import, so type checkers cannot see them
Cells: TypeAlias = "pa.Array | pa.ChunkedArray"

# Missing in any column.
_MISSING = ["", ".", "na", "n/a", "#n/a", "<na>", "nan", "null", "#null!", "\\n"]
# Missing only among numbers or TRUE/FALSE: "None" is also an answer. `.a` to `.z` are Stata's and SAS's.
_MISSING_NUMBER = ["none", "nil", "missing", "n.a.", "n.a", "#na", "-", "--", "–", "—", "?", "..", "...", "._"]
_MISSING_NUMBER += ["#div/0!", "#value!", "#ref!", "#num!", "#name?"]
_MISSING_NUMBER += [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"]
_SPACES = " \t\r\n\xa0\u2007\u2009\u202f\u200b\u3000\ufeff\x1a"
_GROUPS = {".": "[, '’\xa0\u2009\u202f]", ",": "[. '’\xa0\u2009\u202f]"}
_NUMBER = {
    mark: rf"^[-+−]?(([0-9]+|[1-9][0-9]{{0,2}}({group}[0-9]{{3}})+)([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][-+]?[0-9]+)?$"
    for mark, group in _GROUPS.items()
}


def clean_name(name: object) -> str:
    """A column's name without stray white space."""
    return unicodedata.normalize("NFC", " ".join(str(name).strip(_SPACES).split()))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that these cells prove to be in use. 1,5 proves a comma, but 1,500 proves nothing."""
    proven = set()
    for cell in {cell.strip() for cell in cells if "." in cell or "," in cell}:
        fitting = [mark for mark, pattern in _NUMBER.items() if re.match(pattern, cell)]
        if len(fitting) == 1 and fitting[0] in cell:
            proven.add(fitting[0])
    return proven


def typed(cells: Cells, place: str, decimal: str | None = ".") -> pd.Series:
    """Convert cells to numbers or truth values if all of them can be, and else to text.

    `decimal` is None if the decimal mark is unknown.
    """
    for kind in (pa.int64(), pa.float64()) if decimal == "." else (pa.int64(),):
        if (numbers := _plain_numbers(cells, kind)) is not None:
            return as_written(numbers)
    # The rest works on distinct values, which are few in most survey columns.
    distinct = pc.unique(cells)
    values = as_written(_typed_distinct(distinct, place, decimal))
    return values.take(pc.index_in(cells, distinct).to_numpy()).reset_index(drop=True)


def spelt(cells: Cells) -> pd.Series:
    """Return the text as it is written, with the words for a missing value made missing."""
    cells = pc.replace_substring_regex(pc.utf8_trim(cells, _SPACES), r'^="(.*)"$', r"\1")
    return text(pc.if_else(pc.is_in(pc.utf8_lower(cells), pa.array(_MISSING, cells.type)), None, cells))


def as_codes(cells: Cells) -> pd.Series | None:
    """Return numerals as text if numbers would lose something, as with 01001, 4E4, or 1.10 beside 1.2.

    Otherwise return None.
    """
    distinct = pc.unique(cells)
    values = spelt(distinct)
    values = values.mask(values.str.lower().isin(_MISSING_NUMBER))
    known = values.dropna()
    if not known.str.fullmatch(NUMERAL).all():
        return None
    places = known.str.extract(r"\.(\d+)$", expand=False).dropna()
    trailing = places.str.contains("[1-9]0+$").any() and places.str.len().nunique() > 1
    if not (trailing or known.str.match(r"0\d|\d+[eE]\d+$").any()):
        return None
    return values.take(pc.index_in(cells, distinct).to_numpy()).reset_index(drop=True)


def as_text(column: pd.Series) -> pd.Series:
    return column if is_text(column) else column.astype(object).map(label, na_action="ignore").astype("str")


def text(cells: Cells) -> pd.Series:
    """Trimmed text, with blanks as missing. Accents are composed, so that one word is one level."""
    cells = pc.utf8_trim(cells.cast(pa.large_string()), _SPACES)
    series = _without(cells, [""]).to_pandas()
    return series if pc.all(pc.string_is_ascii(cells), min_count=0).as_py() else series.str.normalize("NFC")


def is_missing(cell: str) -> bool:
    return cell.strip(_SPACES).lower() in (*_MISSING, *_MISSING_NUMBER)


def retyped(column: pd.Series, place: str, *, code: bool = False) -> pd.Series:
    """Convert a text column to numbers or truth values, if all its values can be. A `code` may keep its spelling."""
    cells = pa.array(column, pa.large_string(), from_pandas=True)
    kept = as_codes(cells) if code else None
    return (typed(cells, place) if kept is None else kept).set_axis(column.index)


def is_text(column: pd.Series) -> bool:
    return not pd.api.types.is_numeric_dtype(column)


def share_of_numbers(values: pd.Series) -> tuple[float, list[str]]:
    """For a text column, the share of its values that look like numbers, and the commonest that do not."""
    counts = values.value_counts()
    numeric = counts.index.str.match(r"^[-+(]?[$€£]?\s?[0-9.,]*[0-9]\s?[%$€£)]?$")
    odd = ~counts.index.str.match(_NUMBER["."])
    return float(counts[numeric].sum() / max(counts.sum(), 1)), [str(value) for value in counts.index[odd][:4]]


def from_arrow(cells: Cells, place: str) -> pd.Series:
    """Convert a column that its file has typed to one of the few types that a `Table` holds. Dates become ISO text."""
    if pa.types.is_dictionary(cells.type):
        plain = cells.cast(cells.type.value_type)
        if cells.type.ordered and len(cells) and plain.type in (pa.string(), pa.large_string()):
            return categorical(plain, pa.chunked_array(cells).combine_chunks().dictionary, ordered=True)
        cells = plain
    kind = cells.type
    if pa.types.is_boolean(kind):
        return cells.to_pandas().astype("boolean" if cells.null_count else bool)
    if pa.types.is_floating(kind) or pa.types.is_null(kind):
        return as_written((cells if kind == pa.float32() else cells.cast(pa.float64())).to_pandas())
    if pa.types.is_integer(kind) and max(map(abs, (end or 0 for end in pc.min_max(cells).as_py().values()))) < 2**53:
        return cells.cast(pa.int64()).to_pandas()
    if pa.types.is_integer(kind) or pa.types.is_decimal(kind):
        return typed(cells.cast(pa.string()), place)
    try:
        return text(cells)
    except pa.ArrowException:
        raise InputError(f"{place} holds {kind} values, not numbers or text. Flatten it, or leave it out.") from None


def categorical(cells: Cells, levels: Cells, *, ordered: bool) -> pd.Series:
    """Text whose levels keep the order that its file gives them."""
    return text(cells).astype(pd.CategoricalDtype(pd.Index(text(levels).dropna().unique()), ordered))


def _plain_numbers(cells: Cells, kind: pa.DataType) -> pd.Series | None:
    """Convert a column quickly if it holds only plain numbers, blanks and NA. Otherwise return None."""
    try:
        if pc.any(pc.match_substring(cells.slice(0, 100), "x", ignore_case=True)).as_py():
            return None  # Arrow would read 0x10 as 16
        numbers = _without(cells, ["", "NA", "."]).cast(kind)
    except pa.ArrowInvalid:
        return None
    largest = pc.max(pc.abs(numbers)).as_py() or 0
    return numbers.to_pandas() if largest < 2**53 else None


def _typed_distinct(cells: pa.Array, place: str, decimal: str | None) -> pd.Series:
    cells = pc.replace_substring_regex(pc.utf8_trim(cells, _SPACES), r'^="(.*)"$', r"\1")  # Excel's guard for text
    folded = _without(pc.utf8_lower(cells), _MISSING + _MISSING_NUMBER)
    wide = pc.match_substring_regex(folded, "^[\uff0b-\uff19]+$")  # digits typed on an East Asian keyboard
    folded = pc.if_else(wide, pc.utf8_normalize(folded, "NFKC"), folded)
    if folded.null_count < len(folded) and _all_match(folded, "^(true|false)$"):
        return from_arrow(pc.equal(folded, "true"), place)
    readings = [mark for mark, pattern in _NUMBER.items() if _all_match(folded, pattern + "|^[-+]?inf(inity)?$")]
    if decimal:
        # 1.5 is a number in any file. 1,5 among decimal points could as well be two ticked boxes.
        readings = [decimal] if decimal in readings else [mark for mark in readings if mark == "."]
    elif len(readings) == 2 and (doubtful := folded.filter(pc.match_substring_regex(folded, "[.,]"))):
        raise InputError(
            f"{place} holds numbers such as {doubtful[0]}, where the mark could be for decimals or for thousands. "
            'Say which mark is for decimals: {path: ..., decimal: "."} or decimal: ",".'
        )
    if readings and (numbers := _numbers(folded, readings[0])) is not None:
        return numbers
    codes = cells.filter(pc.is_valid(folded))
    # Among codes like EU and AS, NA is one of them.
    missing = [word for word in _MISSING if word != "na"] if _all_match(codes, "^[A-Z]{2}$") else _MISSING
    return text(pc.if_else(pc.is_in(pc.utf8_lower(cells), pa.array(missing, cells.type)), None, cells))


def _numbers(cells: pa.Array, decimal: str) -> pd.Series | None:
    """Parse the cells. Return None if whole numbers are too long to hold exactly, since those are identifiers."""
    plain = pc.replace_substring_regex(cells, rf"{_GROUPS[decimal]}|^\+", "")
    plain = pc.replace_substring(pc.replace_substring(plain, ",", "."), "−", "-")
    if not _all_match(plain, "^-?[0-9]+$"):
        return plain.cast(pa.float64()).to_pandas()
    try:
        whole = plain.cast(pa.int64())
        return (whole.cast(pa.float64()) if whole.null_count else whole).to_pandas()
    except pa.ArrowInvalid:
        return None


def _without(cells: Cells, words: list[str]) -> Cells:
    return pc.if_else(pc.is_in(cells, pa.array(words, cells.type)), None, cells)


def _all_match(cells: Cells, pattern: str) -> bool:
    return pc.all(pc.match_substring_regex(cells, pattern), min_count=0).as_py()
