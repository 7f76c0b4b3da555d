"""Work with a formula's terms as text, before the formula is parsed."""

import re

_QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""
_NAME = re.compile(rf"{_QUOTED}|(?<![\w.])[^\W\d][\w.]*+(?!\s*(?:\(|=(?!=)))")


def summands(terms: str) -> list[str]:
    """Split terms at the outermost plus and minus signs. A term that is subtracted keeps its minus sign."""
    found, depth = [""], 0
    for token in re.findall(rf"{_QUOTED}|.", terms, re.DOTALL):
        depth += (token in ("(", "[")) - (token in (")", "]"))
        if token in ("+", "-") and not depth:
            found.append(token.strip("+"))
        else:
            found[-1] += token
    return [" ".join(one.split()) for one in found if one.strip()]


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
