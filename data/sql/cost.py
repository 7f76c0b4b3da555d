"""Recognise the expressions whose time and memory are plainly in proportion to the rows.

All others run under limits.
"""

import re

from .syntax import Node, arguments, children, function, nodes, text_of

_CHEAP = re.compile(
    r"[-+*/%^@]|//|\*\*|abs|sign|sqrt|cbrt|exp|ln|log(2|10)?|pow(er)?|round|floor|ceil(ing)?|trunc|mod|pi|a?(sin|cos|tan)"
    r"|is(nan|inf|finite)|greatest|least|nullif|if(null)?|coalesce|error|lower|upper|[lr]?trim|len(gth)?|left|right"
    r"|substr(ing)?|starts_with|ends_with|year|month|day|date_?(diff|part)|count(_star|_if)?|sum|avg|mean|min|max"
    r"|stddev(_samp|_pop)?|median|bool_(and|or)|ntile|weighted_ntile|(dense_|percent_)?rank|cume_dist|row_number|lag|lead"
)
_OVER_A_LIST = r"list_(avg|sum|min|max|count)"  # of a list that is written out, they give one value
_LIKE = re.compile(r"!?~~\*?")
# Macros, which are expanded with this many copies of an argument.
_COPIES = {"nullif": 2, "pow": 2, "power": 2, "**": 2, "^": 2, "weighted_ntile": 6}
_MOST_NODES = 1_000
_LONGEST_TEXT = 200


def is_cheap(tree: Node, expression: str) -> bool:
    others = re.sub(rf"\b{_OVER_A_LIST}\(\s*\[", "", expression, flags=re.IGNORECASE)
    arrays = re.search(r"\[|\b(ARRAY|list_value)\b", others, re.IGNORECASE)
    return not arrays and _size(tree) <= _MOST_NODES and all(map(_is_cheap, nodes(tree)))


def _is_cheap(node: Node) -> bool:
    name = function(node)
    if _LIKE.fullmatch(name):  # it backtracks at each %
        pattern = text_of(arguments(node)[-1])
        return pattern is not None and pattern.count("%") <= 2
    if re.fullmatch(_OVER_A_LIST, name):
        return [function(argument) for argument in arguments(node)] == ["list_value"]
    if name == "list_value":
        return True
    # Such windows are computed afresh for each row.
    afresh = node["class"] == "WINDOW" and (node.get("distinct") or node.get("arg_orders"))
    return not afresh and len(text_of(node) or "") <= _LONGEST_TEXT and (not name or bool(_CHEAP.fullmatch(name)))


def _size(node: Node) -> int:
    copies = 2 if node["class"] == "BETWEEN" else _COPIES.get(function(node), 1)
    return 1 + copies * sum(map(_size, children(node)))
