"""Put a condition in SQL, such as a domain, into words. What is not understood is left as it was written."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from .phrases import mid_sentence

_TOKEN = re.compile(r"""'(?:[^']|'')*'|"[^"]*"|-?\d+\.?\d*|\w+|[<>!=]=|<>|\S""")
_INDICATOR = re.compile(
    r"CAST *\((.*) AS \w+\)|\((.*)\) *:: *\w+|CASE WHEN (.*) THEN 1 (?:WHEN .* THEN|ELSE) 0 END", re.IGNORECASE
)
_COMPARISONS = {
    "=": "is {}",
    "==": "is {}",
    "<>": "is not {}",
    "!=": "is not {}",
    ">=": "is {} or more",
    "<=": "is {} or less",
    ">": "is over {}",
    "<": "is under {}",
}
_SIGNS = {
    "=": ": {}",
    "==": ": {}",
    "<>": ": not {}",
    "!=": ": not {}",
    ">=": " ≥ {}",
    "<=": " ≤ {}",
    ">": " > {}",
    "<": " < {}",
}
_LONGEST = 400


@dataclass(frozen=True)
class Vocabulary:
    column: Callable[[str], str]
    level: Callable[[str, str], str]
    flag: Callable[[str], str]  # for a column that is a condition by itself
    terse: bool = False  # "Age ≥ 20", which can stand in a title, for "Age is 20 or more"


def in_words(sql: str, words: Vocabulary) -> str | None:
    """Such as "Age is 20 or more, and Sex is Women". A 0/1 indicator reads as its condition."""
    sql = " ".join(sql.split())
    if len(sql) > _LONGEST:
        return None
    if whole := _INDICATOR.fullmatch(sql):
        sql = next(part for part in whole.groups() if part)
    reader = _Reader(_TOKEN.findall(sql)[::-1], words)
    try:
        text = reader.joined()
    except (ValueError, IndexError, RecursionError):
        return None
    return None if reader.tokens else text


@dataclass
class _Reader:
    tokens: list[str]  # the next comes last
    words: Vocabulary

    def took(self, *expected: str) -> bool:
        if [token.upper() for token in self.tokens[: -len(expected) - 1 : -1]] != list(expected):
            return False
        del self.tokens[-len(expected) :]
        return True

    def need(self, token: str) -> None:
        if not self.took(token):
            raise ValueError(token)

    def joined(self) -> str:
        choices = [[self.clause()]]
        while (both := self.took("AND")) or self.took("OR"):
            if not both:
                choices.append([])
            choices[-1].append(self.clause())
        mixed, first = len(choices) > 1, choices[0][0]
        choices = [[clause if clause is first else mid_sentence(clause) for clause in c] for c in choices]
        return ", or ".join(f"({' and '.join(c)})" if mixed and len(c) > 1 else ", and ".join(c) for c in choices)

    def clause(self) -> str:
        if self.took("NOT"):
            inner = self.clause()
            return f"not {inner}" if inner.startswith("(") else f"not ({inner})"
        if self.took("("):
            inner = self.joined()
            self.need(")")
            return f"({inner})"
        if not self.took("COALESCE", "("):
            return self.test(self.name())
        name = self.name()
        self.need(",")
        default = self.literal()
        self.need(")")
        operator, value = self.tokens.pop(), self.literal()
        if operator not in ("=", "<>", "!="):
            raise ValueError(operator)
        same = default == value or float(default) == float(value)
        level, column = self.words.level(name, value), self.words.column(name)
        if operator != "=" and not same:
            return f"{column} is not recorded as {level}"
        return f"{column} {_COMPARISONS[operator].format(level)}" + (" or missing" if same and operator == "=" else "")

    def test(self, name: str) -> str:
        column = self.words.column(name)
        if self.took("IS", "NULL"):
            return f"{column} is missing"
        if self.took("IS", "NOT", "NULL"):
            return f"{column} is known"
        if self.took("BETWEEN"):
            low = self.literal()
            self.need("AND")
            return f"{column} is {low} to {self.literal()}"
        if (inside := self.took("IN", "(")) or self.took("NOT", "IN", "("):
            levels = [self.literal()]
            while self.took(","):
                levels.append(self.literal())
            self.need(")")
            return f"{column} is {'' if inside else 'not '}{' or '.join(self.words.level(name, v) for v in levels)}"
        if self.tokens and self.tokens[-1] in _COMPARISONS:
            operator, value = self.tokens.pop(), self.literal()
            named = operator in ("=", "==", "<>", "!=")
            pattern = _SIGNS[operator] if self.words.terse else f" {_COMPARISONS[operator]}"
            return column + pattern.format(self.words.level(name, value) if named else value)
        return self.words.flag(name)

    def name(self) -> str:
        if not re.fullmatch(r'[^\W\d]\w*|".*"', token := self.tokens.pop()):
            raise ValueError(token)
        return token.strip('"')

    def literal(self) -> str:
        if not re.fullmatch(r"-?\d.*|'.*'", token := self.tokens.pop()):
            raise ValueError(token)
        return token[1:-1].replace("''", "'") if token.startswith("'") else token
