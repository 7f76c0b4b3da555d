"""A condition in words, such as "Age is 20 or more, and sex is Women", from its tree in the manifest's `conditions`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from .phrases import mid_sentence, plain_code

Tree = Mapping[str, Any]
# In a sentence, and in a title.
_TESTS = {
    "=": (" is {}", ": {}"),
    "<>": (" is not {}", ": not {}"),
    ">=": (" is {} or more", " ≥ {}"),
    "<=": (" is {} or less", " ≤ {}"),
    ">": (" is over {}", " > {}"),
    "<": (" is under {}", " < {}"),
    "in": (" is {}",),
    "not in": (" is not {}",),
    "between": (" is {} to {}",),
    "missing": (" is missing",),
    "known": (" is known",),
    "true": ("",),
}
_DEEPEST = 5  # definitions within definitions


@dataclass(frozen=True)
class Vocabulary:
    column: Callable[[str], str]
    level: Callable[[str, str], str]
    definition: Callable[[str], Tree | None]  # of a column that is a condition by itself
    terse: bool = False  # "Age ≥ 20", which can stand in a title, for "Age is 20 or more"

    def said(self, tree: Tree, within: str = "", opens: bool = True, depth: int = 0) -> str:
        """`within` is the `op` that the tree is a part of. Only the part that `opens` the text keeps its capital."""
        op = tree["op"]
        if op == "true" and depth < _DEEPEST and (defined := self.definition(tree["column"])):
            return self.said(defined, within, opens, depth + 1)
        if op in _TESTS:
            return self._test(tree) if opens else mid_sentence(self._test(tree))
        if op == "not":
            return f"not ({self.said(tree['parts'][0], op, True, depth)})"
        parts = [self.said(part, op, opens and not place, depth) for place, part in enumerate(tree["parts"])]
        if {op, within} == {"and", "or"}:
            return f"({(' and ' if op == 'and' else ', or ').join(parts)})"
        return f", {op} ".join(parts)

    def _test(self, test: Tree) -> str:
        op, name, values = test["op"], test["column"], test["values"]
        pattern = _TESTS[op][-1 if self.terse and "default" not in test else 0]
        if "default" in test:
            same = plain_code(test["default"]) == plain_code(values[0])
            if same == (op == "="):
                pattern = " is {} or missing" if same else " is not recorded as {}"
        if op in ("=", "<>", "in", "not in"):
            values = [" or ".join(self.level(name, value) for value in values)]
        return self.column(name) + pattern.format(*values)
