"""What a codebook says about its data file."""

import re
from dataclasses import dataclass, field

from ....errors import InputError, label

_MOST_NUMBERED = 100_000


@dataclass(frozen=True)
class Field:
    first: int  # counting from 1
    last: int
    decimals: int = 0  # implied, where a value has no point
    text: bool = False


@dataclass
class Codebook:
    fields: dict[str, Field] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    data_file: str | None = None
    encoding: str | None = None
    first_line: int = 1
    in_bytes: bool = False  # whether places count bytes, and not characters
    missing: dict[str, list[str | tuple[float, float]]] = field(default_factory=dict)  # texts, or ranges of numbers
    # Column -> a statement of the program that would change it. Under "" is one that would select rows.
    not_run: dict[str, str] = field(default_factory=dict)

    def add(self, variable: str, place: Field, name: str) -> None:
        if variable in self.fields or not (1 <= place.first <= place.last and 0 <= place.decimals <= 30):
            raise InputError(f"{name}: '{variable}' is listed twice, or has an impossible place. Correct the codebook.")
        self.fields[variable] = place


def level(code: str, decimals: int) -> str:
    """Return a code as the data will print it, after its implied decimals."""
    if not re.fullmatch(r"-?\d{1,15}(\.\d*)?", code):
        return code
    return label(float(code) / (1 if "." in code else 10 ** min(decimals, 30)))


def is_quoted(token: str) -> bool:
    return len(token) > 1 and token[0] in "'\""


def unquoted(token: str) -> str:
    return token[1:-1].replace(token[0] * 2, token[0]).strip() if is_quoted(token) else token


def between(first: str, last: str, known: list[str]) -> list[str]:
    """List the columns from `first` to `last`, in the order of `known`, or else by their numbers, as in x1 to x5."""
    if first in known and last in known:
        return known[known.index(first) : known.index(last) + 1]
    start, end = (re.fullmatch(r"(.*\D)(\d{1,9})", name) for name in (first, last))
    if not (start and end and start[1].casefold() == end[1].casefold()):
        raise ValueError(f"the list from {first} to {last}")
    if not 0 <= int(end[2]) - int(start[2]) < _MOST_NUMBERED:
        raise ValueError(f"the list from {first} to {last}")
    return [f"{start[1]}{number:0{len(start[2])}}" for number in range(int(start[2]), int(end[2]) + 1)]
