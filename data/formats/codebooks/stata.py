"""Stata's dictionaries, for `infile` and `infix`."""

import re

from ....errors import InputError
from .base import Codebook, Field

_TOKEN = re.compile(r'`"[^\n]*?"\'|"[^"\n]*"|_[a-z]+\s*\(\s*\d+\s*\)|\d+\s*-\s*\d+|[^\s"]+')
_TYPE = re.compile(r"byte|int|long|float|double|str\d*")


def read(body: str, name: str, *, infix: bool) -> Codebook:
    book, column = Codebook(), 1
    for line in body.splitlines():
        tokens = [] if line.lstrip().startswith(("*", "//")) else _TOKEN.findall(line[:10_000])
        closed = "}" in tokens
        tokens = tokens[: tokens.index("}")] if closed else tokens
        column = _infix_line(tokens, book, name) if infix else _infile_line(tokens, book, column, name)
        if closed and book.fields:
            return book
    raise InputError(f"{name}: the dictionary has no columns, or no closing brace. Copy it again.")


def _infile_line(tokens: list[str], book: Codebook, column: int, name: str) -> int:
    """Read a line such as `_column(5) float income %7.2f "Income"`, and return the next character's position."""
    while tokens and (move := re.fullmatch(r"_(column|skip|lines?|newline|first\w*|lrecl)\s*(\((.*)\))?", tokens[0])):
        tokens, number = tokens[1:], int(move[3] or 1)
        if move[1] in ("newline", "lrecl") or (move[1].startswith("line") and number > 1):
            raise _unreadable(name, "a record that is not one line")
        column = {"column": number, "skip": column + number}.get(move[1], column)
        book.first_line = number if move[1].startswith("first") else book.first_line
    if not tokens:
        return column
    words = tokens[1:] if _TYPE.fullmatch(tokens[0]) else tokens
    form = next(filter(None, (re.fullmatch(r"%(\d+)(?:\.(\d+))?([fgesS])", word) for word in words[1:])), None)
    if form is None:
        raise _unreadable(name, f"a column without a width (`{' '.join(tokens)[:60]}`)")
    variable, width = words[0].partition(":")[0], int(form[1])
    book.add(variable, Field(column, column + width - 1, int(form[2] or 0), form[3] in "sS"), name)
    if title := next((word for word in words if word[0] in '"`'), "").strip("`'").strip('"').strip():
        book.labels[variable] = title
    return column + width


def _infix_line(tokens: list[str], book: Codebook, name: str) -> int:
    """Read a line such as `str town 3-10`."""
    text = " ".join(tokens)
    if start := re.fullmatch(r"(\d+) first\w*", text):
        book.first_line = int(start[1])
    elif text not in ("", "1 lines", "1:"):
        entries = list(re.finditer(rf"(?:({_TYPE.pattern}) )?([^\W\d]\w*) (?:1: ?)?(\d+)(?: ?- ?(\d+))?( |$)", text))
        if "".join(entry[0] for entry in entries) != text:
            raise _unreadable(name, f"a line that is not a name and its columns (`{text[:60]}`)")
        for kind, variable, first, last, _ in (entry.groups("") for entry in entries):
            book.add(variable, Field(int(first), int(last or first), 0, kind.startswith("str")), name)
    return 0


def _unreadable(name: str, what: str) -> InputError:
    return InputError(f"{name}: the dictionary has {what}, which is not read. Load it in Stata and save a .dta file.")
