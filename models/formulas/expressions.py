"""The expressions inside a formula, such as `log(x)`.

formulaic hands them to Python's `eval`, and study files arrive from a web form. So each one is parsed here first,
and may hold only columns, constants, arithmetic, comparisons and the functions listed below.
"""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
import pandas as pd

from ...errors import InputError, suggestion
from .comparisons import HELPERS, as_meant, is_logical, is_truth
from .limits import MOST_BASES, check_length
from .restricted_splines import DEFAULT_KNOTS, rcs

MATHS: dict[str, np.ufunc] = {
    name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "minimum", "maximum")
}
# What an expression sees, beside its columns and formulaic's own transforms.
NAMESPACE: dict[str, Any] = {**MATHS, **HELPERS, "I": lambda value: value, "np": SimpleNamespace(**MATHS), "rcs": rcs}
_TRANSFORMS = ("C", "center", "scale", "poly", "bs", "cr", "rcs", "Treatment", "contr.treatment", "contr.sum")
FUNCTIONS = (*MATHS, "I", *_TRANSFORMS, "s", "offset", "strata", "Surv", "cbind")
_CALLABLE = {*FUNCTIONS, *(f"np.{name}" for name in MATHS)}
_FROM_R = {
    "factor": "C(x)",
    "as.factor": "C(x)",
    "relevel": "C(x, contr.treatment(base=2))",
    "ns": "rcs(x, 4), or s(x) for a penalised spline",
    "ln": "log(x)",
}
SPLINES = ("bs", "cr", "rcs")  # without a penalty
_SIZED = ("poly", *SPLINES, "s")  # their constants set how many columns they make
_OUTERMOST = ("C", "s", "offset", "strata", "Surv", "cbind")
_OF_LEVELS = ("C", "Treatment", "contr.treatment", "Surv", "strata")  # whose arguments need not be numbers
_MOST_DEPTH = 150
_PLAIN = (
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr),
    *(ast.UnaryOp, ast.USub, ast.UAdd, ast.Compare, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
    *(ast.List, ast.keyword, ast.Load),
)
QUOTED = re.compile(r"""`[^`'"]*`|'[^'`]*'|"[^"`]*\"""")


@dataclass(frozen=True)
class Expression:
    """A checked expression. `columns` are its columns as written; `numeric` are those that it computes with."""

    text: str
    tree: ast.expr
    aliases: dict[str, str]  # identifier in the tree -> column, for names in backticks
    columns: tuple[str, ...]
    numeric: tuple[str, ...]

    @cached_property
    def function(self) -> str | None:
        """The outermost function, if the expression is a call."""
        return _function(self.tree)

    def arguments(self) -> tuple[list["Expression"], dict[str, "Expression"]]:
        assert isinstance(self.tree, ast.Call)
        keywords = {str(keyword.arg): self.part(keyword.value) for keyword in self.tree.keywords}
        return [self.part(argument) for argument in self.tree.args], keywords

    def part(self, node: ast.expr) -> "Expression":
        return parse_expression(self._written(node))

    def _written(self, node: ast.expr) -> str:
        return write_tree(node, self.aliases)

    @cached_property
    def code(self) -> str:
        """What formulaic is to evaluate: the text, unless its comparisons need help."""
        meant = as_meant(self.tree) if self.compared else self.tree
        return self.text if ast.dump(meant) == ast.dump(self.tree) else self._written(meant)

    @cached_property
    def compared(self) -> set[str]:
        """The columns that are inside a comparison."""
        return self._columns_in(is_truth)

    @cached_property
    def stepped(self) -> set[str]:
        """The columns in which the expression jumps, so that it has no slope."""
        jumps = self._columns_in(lambda node: isinstance(getattr(node, "op", None), ast.FloorDiv | ast.Mod))
        return set(self.columns) if self.function == "C" else self.compared | jumps

    def _columns_in(self, chosen: Callable[[ast.AST], bool]) -> set[str]:
        names = {name for node in ast.walk(self.tree) if chosen(node) for name in _names(node)}
        return {self.aliases.get(name, name) for name in names}

    @cached_property
    def width(self) -> int:
        """How many columns a numeric expression makes, or the longest list that a categorical one is given."""
        lists = [len(node.elts) for node in ast.walk(self.tree) if isinstance(node, ast.List)]
        widths = [_width(call) for call in _sized_calls(self.tree)]
        return max([1, *widths, *(lists if self.function == "C" else [])])

    @cached_property
    def name(self) -> str:
        return self.columns[0] if isinstance(self.tree, ast.Name) else self.text

    def evaluate(self, frame: pd.DataFrame) -> pd.Series:
        """Evaluate a plain expression: one without formulaic's transforms."""
        if isinstance(self.tree, ast.Name):
            return column_of(frame, self.columns[0])
        columns = {name: frame[name] for name in self.columns} | {a: frame[c] for a, c in self.aliases.items()}
        if own := [name for name in map(_function, ast.walk(self.tree)) if name in _TRANSFORMS]:
            raise InputError(f"'{self.text}' cannot call {own[0]}() here, only as a term. Make it in `derive` instead.")
        code = compile(ast.Expression(as_meant(self.tree)), "<formula>", "eval")
        try:
            with np.errstate(all="ignore"):
                value = eval(code, {"__builtins__": {}}, NAMESPACE | columns)
            return pd.Series(value, index=frame.index, name=self.text)
        except (TypeError, ValueError, NameError, ArithmeticError) as error:
            raise InputError(f"'{self.text}' cannot be computed here: {explained(error)}") from None


def column_of(frame: pd.DataFrame, name: str) -> pd.Series:
    """Get one column.

    This is several times quicker than `loc`, which counts when a model is fitted in many subgroups.
    """
    return cast(pd.Series, frame[name])


def explained(error: Exception) -> str:
    """A library's complaint about an expression, with its remedy."""
    said, place = str(error).strip().partition("\n")[0] or type(error).__name__, ""
    if wrapped := re.fullmatch(r"Unable to evaluate factor `(.*?)`\. \[\w+: (.*?)\]?", said):
        place, said = f"in '{wrapped[1]}', ", wrapped[2]
    if "Unordered Categoricals" in said:
        said = "text has no order to compare in. Number its levels in `derive`, or use =="
    elif "Invalid comparison" in said:
        said = "a comparison needs a number, or one of an ordered column's own levels"
    return f"{place}{said.rstrip('.')}."


def column_expression(name: str) -> Expression:
    return Expression(name, ast.Name("_quoted_0_", ast.Load()), {"_quoted_0_": name}, (name,), ())


def read_tree(text: str, quoted: re.Pattern[str] = QUOTED) -> tuple[ast.expr, dict[str, str]]:
    """Python's reading of the text, which is not yet checked, and the names that stand in for those in backticks."""
    check_length(text)
    aliases: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        aliases[f"_quoted_{len(aliases)}_"] = match[0][1:-1]
        return f"_quoted_{len(aliases) - 1}_"

    try:
        tree = ast.parse(quoted.sub(alias, text).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"'{text[:200]}' cannot be read. Check its brackets, and put a name that has spaces or dots, or is a "
            "Python word such as `class`, in backticks."
        ) from None
    layer: list[ast.AST] = [tree]
    for _ in range(_MOST_DEPTH):
        layer = [child for node in layer for child in ast.iter_child_nodes(node)]
    if layer:
        raise InputError(f"'{text[:80]}' is over {_MOST_DEPTH} operations deep, which is the limit. Shorten it.")
    return tree, aliases


def write_tree(tree: ast.AST, aliases: dict[str, str]) -> str:
    """Undo `read_tree`: give a tree's text, with its quoted names back in backticks."""
    return re.sub(r"_quoted_\d+_", lambda alias: f"`{aliases.get(alias[0], alias[0])}`", ast.unparse(tree))


@lru_cache(maxsize=4096)
def parse_expression(text: str) -> Expression:
    tree, aliases = read_tree(text)
    names: list[tuple[str, bool]] = []
    _check(tree, text, names, computed=False)
    responses = tree.args if isinstance(tree, ast.Call) and _function(tree) in ("Surv", "cbind") else []
    for node in ast.walk(tree):
        if node is not tree and node not in responses and _function(node) in _OUTERMOST:
            raise InputError(f"'{text}': {_function(node)}() cannot be inside another function, or be computed with.")
    columns = dict.fromkeys(aliases.get(name, name) for name, _ in names)
    numeric = dict.fromkeys(aliases.get(name, name) for name, computed in names if computed)
    return Expression(text.strip(), tree, aliases, tuple(columns), tuple(numeric))


def _function(node: ast.AST) -> str | None:
    return ast.unparse(node.func) if isinstance(node, ast.Call) else None


def _names(tree: ast.AST) -> list[str]:
    """The identifiers of the columns in a tree."""
    found, pending = [], [tree]
    for node in pending:
        if isinstance(node, ast.Name):
            found.append(node.id)
        elif not isinstance(node, ast.Attribute):
            pending += [*node.args, *node.keywords] if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return found


def _check(node: ast.AST, text: str, names: list[tuple[str, bool]], computed: bool) -> None:
    """Refuse anything but the allowed syntax, and collect each name with whether it is used as a number."""
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Name) and not node.id.startswith("__"):
        names.append((node.id, computed))
        return
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float if computed else int | float | str):
        return
    if isinstance(node, ast.Attribute) and ast.unparse(node) in _TRANSFORMS:
        return
    if isinstance(node, ast.Call):
        function = ast.unparse(node.func)
        if function in _FROM_R:
            raise InputError(f"a formula cannot call '{function}'. In its place, write {_FROM_R[function]}.")
        if function not in _CALLABLE:
            raise InputError(
                f"a formula cannot call '{function}'.{suggestion(function, FUNCTIONS)} Its functions are "
                f"{', '.join(FUNCTIONS)}; make anything else in `derive`."
            )
        children = [*node.args, *node.keywords]
        # NumPy would take a further argument for the place to write its result.
        if (maths := MATHS.get(function.removeprefix("np."))) and (node.keywords or len(node.args) != maths.nin):
            bases = " It is to base e; there are also log2 and log10." if function.endswith("log") else ""
            wanted = "one value" if maths.nin == 1 else "two values"
            raise InputError(f"'{text}': {function}() takes {wanted}.{bases}")
        if function in _TRANSFORMS or function == "s":
            _check_settings(node, text)
        if function != "I":
            computed = computed or function not in _OF_LEVELS
        for word in node.keywords:  # such as extrapolation='clip'
            if function in SPLINES and word.arg and isinstance(word.value, ast.Constant):
                children.remove(word)
    elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
        raise InputError(f"'{text}': a power is written with **, as in I(x**2).")
    elif isinstance(node, ast.BinOp | ast.UnaryOp):
        computed = True
    elif isinstance(node, ast.Compare):
        computed = False
        for side in (node.left, *node.comparators):
            if isinstance(side, ast.BinOp) and is_logical(side) and not (is_truth(side.left) and is_truth(side.right)):
                raise InputError(f"'{text}': put each comparison in brackets, as in I((age >= 40) & (sex == 2)).")
    nested_list = isinstance(node, ast.BinOp) and any(isinstance(part, ast.List) for part in ast.walk(node))
    if nested_list or not isinstance(node, (ast.Call, *_PLAIN)) or (isinstance(node, ast.keyword) and not node.arg):
        raise InputError(
            f"'{text}' is not allowed in a formula, which takes only columns, numbers, arithmetic, comparisons and "
            "its own functions. Put a name with dots in backticks, and make anything else in `derive`."
        )
    for child in children:
        _check(child, text, names, computed)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow) and not _names(node):
        _check_power(node, text)


def _check_power(node: ast.expr, text: str) -> None:
    """Python's integers have no limit, so a constant such as 9**9**9 would never finish. Try it in floating point."""
    rough = as_meant(node)
    try:
        for part in ast.walk(rough):
            if isinstance(part, ast.Constant) and isinstance(part.value, int):
                part.value = float(part.value)
        with np.errstate(all="ignore"):
            value = eval(compile(ast.Expression(rough), "<formula>", "eval"), {"__builtins__": {}}, NAMESPACE)
        finite = not np.iscomplexobj(value) and np.isfinite(value)
    except (TypeError, ValueError, NameError, ArithmeticError):
        finite = False
    if not finite:
        raise InputError(f"'{text}' holds a power that is too large, or has no value. Write the number out, as in 1e6.")


def _sized_calls(tree: ast.AST) -> list[ast.Call]:
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call) and _function(node) in _SIZED]


def _check_settings(call: ast.Call, text: str) -> None:
    """What follows a transform's first argument must be constant, and must not ask for too many columns."""
    if any(_names(setting) for setting in (*call.args[1:], *call.keywords)):
        raise InputError(f"'{text}': only the first argument of {_function(call)}() may name a column.")
    if _function(call) not in _SIZED:
        return
    if not call.args or not _names(call.args[0]) or len(_sized_calls(call)) > 1:
        raise InputError(f"'{text}': {_function(call)}() takes a column first, and no other spline or polynomial.")
    if not all(isinstance(size, ast.Constant) and isinstance(size.value, int) for size in _size_arguments(call)):
        raise InputError(
            f"'{text}': sizes such as k, df and degree must be whole numbers, and knots go in knots=[...]."
        )
    if _width(call) > MOST_BASES:
        raise InputError(f"'{text}' makes too many columns: k, df, degree and the knots go up to {MOST_BASES}.")


def _size_arguments(call: ast.Call) -> list[ast.expr]:
    return [*call.args[1:], *(word.value for word in call.keywords if word.arg in ("df", "degree", "k", "order"))]


def _width(call: ast.Call) -> int:
    settings = _size_arguments(call)
    sizes = [size.value for size in settings if isinstance(size, ast.Constant) and isinstance(size.value, int)]
    knots = sum(len(node.elts) for node in ast.walk(call) if isinstance(node, ast.List))
    default = {"poly": 1, "rcs": 0 if knots else DEFAULT_KNOTS}.get(str(_function(call)), 3)
    return knots + max(sizes, default=default)
