"""Work with a formula's terms as text, before the formula is parsed."""

import re
from itertools import pairwise

QUOTED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*\"""")
_NAME = re.compile(rf"{QUOTED.pattern}|(?<![\w.])[^\W\d][\w.]*+(?!\s*(?:\(|=(?!=)))")


def masked(text: str) -> str:
    """The text with everything in quotes turned to underscores, so that its punctuation is not taken for syntax."""
    return QUOTED.sub(lambda found: "_" * len(found[0]), text)


def outermost(text: str, *, quotes: bool = True) -> str:
    """The text with everything in brackets, and the brackets, turned to spaces. With `quotes` it is masked first."""
    depth, kept = 0, []
    for character in masked(text) if quotes else text:
        depth += character in "([{"
        kept.append(" " if depth else character)
        depth -= character in ")]}"
    return "".join(kept)


def split_outside(text: str, separator: str, *, quotes: bool = True) -> list[str]:
    """Split at each separator that is outside brackets and `quotes`, and strip the parts."""
    places = (i for i, character in enumerate(outermost(text, quotes=quotes)) if character == separator)
    cuts = [-1, *places, len(text)]
    return [text[start + 1 : end].strip() for start, end in pairwise(cuts)]


def signed_pieces(terms: str) -> list[str]:
    """Cut the text before each outermost plus and minus sign. Joined again, the pieces are the text."""
    cuts = [0, *(i for i, character in enumerate(outermost(terms)) if character in "+-"), len(terms)]
    return [terms[start:end] for start, end in pairwise(cuts)]


def summands(terms: str) -> list[str]:
    """The terms that are added or subtracted. One that is subtracted keeps its minus sign."""
    pieces = (" ".join(piece.removeprefix("+").split()) for piece in signed_pieces(terms))
    return [piece for piece in pieces if piece]


def names_in(term: str) -> list[str]:
    """The columns that a term names, each once."""
    names = (found.strip("`") for found in _NAME.findall(term) if found[0] not in "'\"")
    return list(dict.fromkeys(name for name in names if not name.startswith("contr.")))


def mentions(term: str, column: str) -> bool:
    return column.casefold() in map(str.casefold, names_in(term))


def quoted(column: str) -> str:
    """A column's name as a formula writes it inside a function."""
    return column if column.isidentifier() else f"`{column}`"


def joined(response: str, terms: list[str]) -> str:
    """Write a formula from its response and its terms."""
    later = (f" {one}" if one.startswith("-") else f" + {one}" for one in terms[1:])
    return f"{response.strip()} ~ {terms[0]}{''.join(later)}"


def with_term(formula: str, old: str, new: str) -> str:
    """Return the formula with the term `old` replaced by `new`."""
    response, _, terms = formula.partition("~")
    return joined(response, [new if one == old else one for one in summands(terms)])
