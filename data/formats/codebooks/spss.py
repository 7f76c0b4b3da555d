"""An SPSS program that reads fixed-width text: its DATA LIST, its labels and its missing values."""

import math
import re
from collections.abc import Iterator
from itertools import accumulate, groupby, pairwise, takewhile

from ....errors import InputError
from .base import Codebook, Field, between, is_quoted, level, unquoted

_QUOTED = r"""'(?:[^']|'')*+'|"(?:[^"]|"")*+\""""
_TOKEN = re.compile(rf"/\*.*?(?:\*/|$)|{_QUOTED}|[\w@#$.]*[\w@#$]|\S")
_NUMBER = r"(?:- )?(?:\d+(?:\.\d*)?|\.\d+)"
_COMMAND = re.compile(r"(data list|file handle|(add )?val(ue)? lab\w*|var(iable)? lab\w*|mis(sing)? val\w*)\b")
_NUMBERS = ("", "f", "n", "e", "comma")
_TEXTS = ("a", "date", "adate", "edate", "sdate", "time", "datetime")
_ENDS = {"lo": -math.inf, "lowest": -math.inf, "hi": math.inf, "highest": math.inf}


def read(text: str, name: str) -> Codebook:
    book = Codebook(in_bytes=True)
    commands = [(" ".join(own[:3]).lower(), own) for own in _commands(text)]
    try:
        lists = [own[2:] for start, own in commands if start.startswith("data list")]
        if len(lists) > 1 or any(start.startswith(("file type", "input program")) for start, _ in commands):
            raise ValueError("several files or kinds of record")
        if not lists:
            raise ValueError("a way to read data other than DATA LIST")
        _data_list(lists[0], book, name)
        known = {name.lower(): name for name in book.fields}
        for start, own in commands:
            if start.startswith("file handle") and not book.data_file:
                book.data_file = next((unquoted(token) for token in own if is_quoted(token)), None)
            elif re.match("var(iable)? lab", start):
                book.labels |= {one: unquoted(rest[0]) for names, rest in _lists(own[2:], known) for one in names}
            elif re.match("(add )?val(ue)? lab", start):
                _value_labels(own[3 if start.startswith("add") else 2 :], known, book)
            elif re.match("mis(sing)? val", start):
                book.missing |= {one: _missing(rest) for names, rest in _lists(own[2:], known) for one in names}
            else:
                _note_change(own, known, book)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"{name}: the program has {error}, which is not read. Copy the columns' places into `columns`, or run it "
            "in SPSS and name the file that it saves."
        ) from None
    return book


def _commands(text: str) -> Iterator[list[str]]:
    """Yield each command's tokens.

    A command ends with a full stop at the end of a line, and a comment also ends at a blank line.
    """
    tokens: list[str] = []
    in_comment = False
    for line in text.splitlines():
        if _COMMAND.match(line.lower()):
            if tokens:
                yield tokens
            tokens, in_comment = [], False
        if in_comment or (not tokens and re.match(r"\s*(\*|comment\b)", line, re.I)):
            in_comment = bool(line.strip()) and not line.rstrip().endswith(".")
            continue
        for token in (token for token in _TOKEN.findall(line) if not token.startswith("/*")):
            if is_quoted(token) and tokens[-1:] == ["+"] and len(tokens) > 1 and is_quoted(tokens[-2]):
                whole = "".join(part[1:-1].replace(part[0] * 2, part[0]) for part in (tokens[-2], token))
                tokens[-2:] = ['"' + whole.replace('"', '""') + '"']
            else:
                tokens.append(token)
        if tokens[-1:] == ["."]:
            if len(tokens) > 1:
                yield tokens[:-1]
            tokens = []
    if tokens:
        yield tokens


def _data_list(tokens: list[str], book: Codebook, name: str) -> None:
    start = tokens.index("/") if "/" in tokens else len(tokens)
    options, body = " ".join(token.lower() for token in tokens[:start] if not is_quoted(token)), tokens[start + 1 :]
    if re.search(r"\b(free|list)\b", options):
        raise ValueError("values without fixed places")
    if "/" in body or re.search(r"records (= )?(?!1\b)\d", options) or re.fullmatch(r"(?!1$)\d+", "".join(body[:1])):
        raise ValueError("a record that is not one line")
    if file := re.search(rf"(?i)file (?:= )?({_QUOTED})", " ".join(tokens[:start])):
        book.data_file = unquoted(file[1])
    if skip := re.search(r"skip (?:= )?(\d+)", options):
        book.first_line = int(skip[1]) + 1
    if body[:1] == ["1"]:  # the number of the only record
        body = body[1:]
    text, place, column = " ".join(body) + " ", 0, 1
    # Python 3.11.2 matches a possessive repeat of the names wrongly, so they are in an atomic group.
    entry = re.compile(r"((?>(?:(?!\d)[\w@#$.]++ (?:, )?)+))(?:(\d+) (?:- (\d+) )?)?(?:\( ([^()]*) \) )?(?:, )?")
    while place < len(text):
        found = entry.match(text, place)
        if not found or not (found[2] or found[4]):
            raise ValueError(f"a column without a place (`{text[place : place + 40].strip()}`)")
        names, form, place = _names(found[1].split(), {}), (found[4] or "").lower(), found.end()
        if found[2]:
            first, last = int(found[2]), int(found[3] or found[2])
            fields, column = _by_place(first, last, form, len(names)), last + 1
        else:
            fields, column = _by_width(form, column)
        if len(fields) != len(names):
            raise ValueError(f"places that do not fit their columns (`{found[0][:40].strip()}`)")
        for variable, field in zip(names, fields, strict=True):
            book.add(variable, field, name)


def _by_place(first: int, last: int, form: str, count: int) -> list[Field]:
    """Read places written as in `a b 1-8 (F,2)`, which the columns share equally."""
    found = re.fullmatch(r"([a-z]*)(?:(?:^| , )(\d+))?|([af])\d+(?:\.0)?", form)
    if not found or (kind := found[1] or found[3] or "") not in _NUMBERS + _TEXTS:
        raise ValueError(f"the format ({form})")
    width, spare = divmod(last - first + 1, count)
    starts = [first + width * number for number in range(0 if spare else count)]
    return [Field(start, start + width - 1, int(found[2] or 0), kind in _TEXTS) for start in starts]


def _by_width(forms: str, column: int) -> tuple[list[Field], int]:
    """Read widths written as in `a b (T5, 2F4.1, 3X)`. Also return the next character's position."""
    fields = []
    for form in forms.replace(",", " ").split():
        found = re.fullmatch(r"(\d{0,4})([a-z]+)(\d*)(?:\.(\d+))?", form)
        if not found or not (found[2] == "x" or (found[3] and found[2] in ("t", *_NUMBERS, *_TEXTS))):
            raise ValueError(f"the format ({form})")
        if found[2] in ("t", "x"):
            column = int(found[3]) if found[2] == "t" else column + int(found[1] or 1)
            continue
        for _ in range(int(found[1] or 1)):
            fields.append(Field(column, column + int(found[3]) - 1, int(found[4] or 0), found[2] in _TEXTS))
            column += int(found[3])
    return fields, column


def _names(tokens: list[str], known: dict[str, str]) -> list[str]:
    """List names, with TO and ALL written out. `known` maps each column's lower-case name to its spelling."""
    names: list[str] = []
    words = iter(token for token in tokens if token not in ",/")
    for word in words:
        if word.lower() == "to" and names:
            last = next(words, "")
            names[-1:] = between(names[-1], known.get(last.lower(), last), list(known.values()))
        else:
            names += known.values() if word.lower() == "all" else [known.get(word.lower(), word)]
    return names


def _lists(tokens: list[str], known: dict[str, str]) -> Iterator[tuple[list[str], list[str]]]:
    """Lists of columns, each with what follows it: a text, or the tokens in brackets."""
    names, left = [], iter(tokens)
    for token in left:
        if token != "(" and not is_quoted(token):
            names.append(token)
            continue
        rest = list(takewhile(")".__ne__, left)) if token == "(" else [token]
        yield [one for one in _names(names, known) if one.lower() in known], rest
        names = []


def _value_labels(tokens: list[str], known: dict[str, str], book: Codebook) -> None:
    for own in (list(own) for is_slash, own in groupby(tokens, "/".__eq__) if not is_slash):
        start = next((n for n, token in enumerate(own) if re.match(r"""[-\d.'"(]""", token)), len(own))
        pairs = re.findall(rf"({_NUMBER}|{_QUOTED}) (?:[,)] )?({_QUOTED})", " ".join(own[start:]))
        for name in (name for name in _names(own[:start], known) if name in book.fields):
            for code, text in pairs:
                written = unquoted(code) if book.fields[name].text else level(unquoted(code).replace(" ", ""), 0)
                book.value_labels.setdefault(name, {})[written] = unquoted(text)


def _missing(tokens: list[str]) -> list[str | tuple[float, float]]:
    def number(word: str) -> float:
        return _ENDS.get(word.lower()) or float(word.replace(" ", ""))

    end = rf"{_NUMBER}|lo(?:west)?\b|hi(?:ghest)?\b"
    found = re.findall(rf"(?i)({_QUOTED})|({end})(?: thru ({end}))?", " ".join(tokens))
    return [unquoted(text) if text else (number(low), number(high or low)) for text, low, high in found]


def _note_change(tokens: list[str], known: dict[str, str], book: Codebook) -> None:
    word, said = tokens[0].lower(), " ".join(tokens)[:80]
    changed = []
    if word in ("select", "sample", "filter"):
        book.not_run.setdefault("", said)
    elif word == "recode":
        changed = [name for names, _ in _lists(tokens[1:], known) for name in names]
    elif word in ("compute", "if"):
        depths = accumulate((token == "(") - (token == ")") for token in tokens)
        outside = [token.lower() for token, depth in zip(tokens, depths, strict=True) if not depth]
        changed = [known[name] for name, sign in pairwise(outside) if sign == "=" and name in known]
    elif word == "do" and tokens[1:2] and tokens[1].lower() == "repeat":
        changed = [name for name in _names(tokens[2:], known) if name in book.fields]
    book.not_run = dict.fromkeys(changed, said) | book.not_run
