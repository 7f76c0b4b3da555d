"""A SAS program that reads fixed-width text: its INPUT statement, its labels, and the value labels of its formats."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import cycle, groupby, pairwise

from ....errors import InputError
from .base import Codebook, Field, between, is_quoted, level, unquoted

_TOKEN = re.compile(r"""/\*.*?(?:\*/|\Z)|'(?:[^']|'')*+'|"(?:[^"]|"")*+"|[\w.]+|\S""", re.DOTALL)
_NAME = re.compile(r"[^\W\d]\w*")
_INFORMAT = re.compile(r"([A-Za-z]*)(\d{1,6})\.(\d{0,2})")
_NUMBERS = ("", "f", "best", "comma", "d", "e")
_DATES = ("date", "ddmmyy", "mmddyy", "yymmdd", "datetime", "time", "monyy")  # these are read as text
_CODE = r"""-?[\d.]+|'[^']*'|"[^"]*\""""


def read(text: str, name: str) -> Codebook:
    statements = list(_statements(text))
    inputs = [own for word, own in statements if word == "input"]
    if len(inputs) != 1:
        found = "several INPUT statements, for several files or kinds of record" if inputs else "no INPUT statement"
        raise InputError(f"{name}: the program has {found}. Keep one, or copy the columns' places into `columns`.")
    book = Codebook(in_bytes=True)
    try:
        _file(statements, book)
        _input(inputs[0], book, name)
    except InputError:
        raise
    except (ValueError, IndexError) as error:
        what = error if isinstance(error, ValueError) else "an INPUT statement that ends early"
        raise InputError(
            f"{name}: the program has {what}, which is not read. Copy the columns' places into `columns`, or run it "
            "in SAS and name the file that it saves."
        ) from None
    _describe(statements, book)
    return book


def _statements(text: str) -> Iterator[tuple[str, list[str]]]:
    """Each statement's first word, in lower case, and its other tokens. An assignment's word is "="."""
    tokens, place = [], 0
    while found := _TOKEN.search(text, place):
        place = found.end()
        if found[0] == "*" and tokens in ([], ["%"]):
            tokens, place = [], text.find(";", place) + 1 or len(text)
        elif found[0] == ";" and tokens:
            yield ("=", tokens) if tokens[1:2] == ["="] else (tokens[0].lower(), tokens[1:])
            tokens = []
        elif found[0] != ";" and not found[0].startswith("/*"):
            tokens.append(found[0])


def _file(statements: list[tuple[str, list[str]]], book: Codebook) -> None:
    handles = {own[0].lower(): own[1] for word, own in statements if word == "filename" and len(own) > 1}
    for own in (own for word, own in statements if word == "infile" and own):
        book.data_file = unquoted(handles.get(own[0].lower(), own[0]))
        options = " ".join(own[1:]).lower()
        if re.search(r"\b(dlm|delimiter|dsd)\b", options):
            raise ValueError("a delimiter between values")
        if first := re.search(r"firstobs = (\d+)", options):
            book.first_line = int(first[1])


def _input(tokens: list[str], book: Codebook, name: str) -> None:
    left, column = [token for token in reversed(tokens) if token != "?"], 1

    def takes(token: str) -> bool:
        return left[-1:] == [token] and bool(left.pop())

    def bracketed() -> list[str]:
        return list(iter(left.pop, ")"))

    def formatted(variable: str, informat: str, is_text: bool) -> int:
        found = _INFORMAT.fullmatch(informat)
        if not found or found[1].lower() not in (("", "char", "f") if is_text else _NUMBERS + _DATES):
            raise ValueError(f"a column without a plain width or place (`{variable} {informat}`)")
        place = Field(column, column + int(found[2]) - 1, int(found[3] or 0), is_text or found[1].lower() in _DATES)
        book.add(variable, place, name)
        return place.last + 1

    while left:
        token = left.pop()
        if token in "@+" and left and left[-1].isdecimal():
            column = int(left.pop()) + (column if token == "+" else 0)
        elif token == "#" and takes("1"):
            continue
        elif token in "#/@":
            raise ValueError("a record that is not one line, or a place that is computed")
        elif token == "(":
            variables = _listed(bracketed(), {})
            informats = re.findall(r"(\$ ?)?([^\s$,]+)", " ".join(bracketed())) if takes("(") else []
            for variable, (mark, informat) in zip(variables, cycle(informats or [("", "")]), strict=False):
                column = formatted(variable, informat, bool(mark))
        elif not _NAME.fullmatch(token):
            raise ValueError(f"`{token[:20]}` in its INPUT statement")
        else:
            is_text = takes("$")
            if not (left and left[-1].isdecimal()):
                column = formatted(token, left.pop() if left else "", is_text)
                continue
            first = left.pop()
            last, _, decimals = (left.pop() if takes("-") else first).partition(".")
            decimals = left.pop()[1:] if left and re.fullmatch(r"\.\d+", left[-1]) else decimals
            if not f"{last}{decimals}".isdecimal():
                raise ValueError(f"a column without a plain width or place (`{token}`)")
            book.add(token, Field(int(first), int(last), int(decimals or 0), is_text), name)
            column = int(last) + 1


def _listed(tokens: list[str], known: dict[str, str]) -> list[str]:
    """List names, with x1-x3 and a--b written out. `known` maps each column's lower-case name to its spelling."""
    names: list[str] = []
    for first, dashes, last in re.findall(r"([^\W\d]\w*)(?: (-(?: -)?) (\w+))?", " ".join(tokens)):
        ends = [str(known.get(name.lower(), name)) for name in (first, last)]
        names += between(ends[0], ends[1], list(known.values()) if len(dashes) > 1 else []) if dashes else [first]
    return [known.get(name.lower(), name) for name in names]


def _describe(statements: list[tuple[str, list[str]]], book: Codebook) -> None:
    known = {name.lower(): name for name in book.fields}
    formats: dict[str, dict[str, str]] = {}
    for own in (own for word, own in statements if word == "value" and len(own) > 1):
        start = 2 if own[0] == "$" else 1
        formats["".join(own[:start]).lower()] = _levels(own[start:])
    in_step = False
    for word, own in statements:
        in_step = word == "data" or (in_step and word not in ("proc", "run"))
        if word == "label":
            pairs = zip(own, own[1:], own[2:], strict=False)
            labels = {known.get(one.lower()): text for one, sign, text in pairs if sign == "=" and is_quoted(text)}
            book.labels |= {one: unquoted(text) for one, text in labels.items() if one}
        elif word == "format":
            for variables, form in _groups(own, known, lambda token: "." in token):
                levels = formats.get(re.sub(r"\d*\.\d*$", "", form.lower()), {})
                book.value_labels |= {one: levels for one in variables if levels}
        elif word == "length":
            for variables, size in _groups(own, known, lambda token: token[0].isdecimal()):
                book.fields |= {one: replace(book.fields[one], text=True) for one in variables if size[0] == "$"}
        elif in_step and word in ("=", "if", "else", "when", "otherwise", "where", "array", "rename"):
            _note_change(word, own, known, book)


def _groups(tokens: list[str], known: dict[str, str], ends: Callable[[str], bool]) -> Iterator[tuple[list[str], str]]:
    """Lists of columns, each with the format or length that follows it."""
    names: list[str] = []
    for token in tokens:
        if not ends(token):
            names.append(token)
            continue
        with suppress(ValueError):
            form = f"${token}" if "$" in names else token
            yield [one for one in _listed(names, known) if one.lower() in known], form
        names = []


def _levels(tokens: list[str]) -> dict[str, str]:
    """Return the labels of a format's single values. Ranges and `other` are skipped."""
    levels, values = {}, []
    tokens = tokens[tokens.index(")") + 1 :] if tokens[:1] == ["("] and ")" in tokens else tokens
    for token in tokens:
        if values[-1:] != ["="]:
            values.append(token)
            continue
        for code in ("".join(own) for is_comma, own in groupby(values[:-1], ",".__eq__) if not is_comma):
            if re.fullmatch(_CODE, code) and code != "." and unquoted(token):
                levels[unquoted(code) if is_quoted(code) else level(code, 0)] = unquoted(token)
        values = []
    return levels


def _note_change(word: str, tokens: list[str], known: dict[str, str], book: Codebook) -> None:
    said = " ".join(tokens if word == "=" else [word, *tokens])[:80]
    lower = [token.lower() for token in tokens]
    if word == "where" or {"delete", "output"} & set(lower) or (word == "if" and "then" not in lower):
        book.not_run.setdefault("", said)
    elif word == "array":  # which is how a program changes many columns at once
        with suppress(ValueError):
            listed = book.fields if {"_numeric_", "_all_"} & set(lower) else _listed(tokens, known)
            book.not_run = dict.fromkeys((name for name in listed if name in book.fields), said) | book.not_run
    else:
        action = lower[lower.index("then") + 1 :] if "then" in lower else lower
        for name in (name for name, sign in pairwise(action) if sign == "=" and name in known):
            book.not_run.setdefault(known[name], said)
