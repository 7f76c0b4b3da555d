"""How large a formula may be. Each size is worked out before anything of that size is made."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from math import comb, prod

from formulaic.parser.types import ASTNode, Token

from ...errors import InputError

MOST_CHARACTERS = 10_000
MOST_BASES = 100  # columns of one spline or polynomial
MOST_LEVELS = 500
MOST_COLUMNS = 1_000
MOST_COEFFICIENTS = 2_000  # over all linear predictors
MOST_CELLS = 500_000_000  # rows times columns
MOST_FACTORS = 8  # in one interaction
MOST_GROUP_TERMS = 20
MOST_TERMS = 5_000  # before any are removed or merged
_MOST_PRODUCTS = 100_000  # that formulaic tries while it expands them


def check_length(text: str) -> None:
    if len(text) > MOST_CHARACTERS:
        raise InputError(
            f"'{text[:40]}...' has {len(text):,} characters; the limit is {MOST_CHARACTERS:,}. Shorten it."
        )


def check_expansion(tree: ASTNode | Token, text: str) -> None:
    """Refuse products and powers of terms that would give too many. A long sum is deep, so this does not recurse."""
    nodes = [tree]
    for node in nodes:
        nodes += node.args if isinstance(node, ASTNode) else []
    counts: dict[int, int] = {}
    products = 0
    for node in reversed(nodes):
        count = 1
        if isinstance(node, ASTNode):
            symbol, sizes = node.operator.symbol, [counts[id(part)] for part in node.args]
            if symbol == ".":
                raise InputError(f"'{text[:80]}': a dot cannot stand for all other columns. List the terms.")
            if symbol in ("**", "^"):
                power = _power(node, text)
                count, products = sum(comb(sizes[0], k + 1) for k in range(power)), products + sizes[0] ** power
            elif symbol in (":", "*"):
                count = prod(sizes) + sum(sizes) if symbol == "*" else prod(sizes)
                products += prod(sizes)
            else:
                count = sum(sizes)
        if count > MOST_TERMS or products > _MOST_PRODUCTS:
            raise InputError(
                f"'{text[:80]}' expands to too many terms; the limit is {MOST_TERMS:,}, from {_MOST_PRODUCTS:,} "
                "products. List the interactions needed."
            )
        counts[id(node)] = count


def _power(node: ASTNode, text: str) -> int:
    base, exponent = node.args
    if isinstance(base, Token):
        raise InputError(f"in '{text[:80]}', ** and ^ cross terms. For a power, write I(x**2).")
    if not isinstance(exponent, Token) or exponent.token not in map(str, range(1, MOST_FACTORS + 1)):
        raise InputError(
            f"'{text[:80]}' expands to too many terms, or to none: the power of a sum of terms must be a whole "
            f"number from 1 to {MOST_FACTORS}."
        )
    return int(exponent.token)


def check_width(terms: Sequence[Sequence[str]], widths: Mapping[str, int], levels: Mapping[str, int]) -> int:
    """Count the columns that `terms` make, and refuse too many.

    `levels` counts the levels of the categorical factors that are known, and `widths` the columns of the other factors.

    An interaction brings in the lower ones among its categorical factors, whether or not they are written.
    """
    spanned: set[frozenset[str]] = set()
    total = 0
    for term in terms:
        if len(term) > MOST_FACTORS:
            raise InputError(
                f"'{':'.join(term)[:80]}' has {len(term)} factors; the limit is {MOST_FACTORS}. Combine some in "
                "`derive`."
            )
        numeric, categorical = [f for f in term if f not in levels], [f for f in term if f in levels]
        for some in (some for size in range(len(categorical) + 1) for some in combinations(categorical, size)):
            if (key := frozenset([*numeric, *some])) not in spanned:
                spanned.add(key)
                total += prod(widths.get(f, 1) for f in numeric) * prod(max(levels[f] - 1, 1) for f in some)
        if total > MOST_COLUMNS:
            raise InputError(
                f"the formula makes {total:,} columns or more; the limit is {MOST_COLUMNS:,}. Use smaller splines, "
                "merge levels, or fit a variable with many levels as a group term, (1 | g)."
            )
    return total


def check_cells(rows: int, columns: int) -> None:
    if rows * columns > MOST_CELLS:
        raise InputError(
            f"the model has {columns:,} columns on {rows:,} rows; the limit of their product is {MOST_CELLS:,}. "
            "Use fewer terms, or fit subgroups apart with `by`."
        )
