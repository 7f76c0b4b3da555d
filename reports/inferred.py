"""What a fit's record does not state, inferred from names. A stated field always comes first.

Runs of earlier releases lack these fields, and so do the fits of some methods.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from ..errors import label
from .words.phrases import split_outside

Record = Mapping[str, Any]
_PREDICTED = re.compile(r"(?:margin|difference|ratio)\((\w+)=(.*?)(?: vs (.*))?\)")
_PART = re.compile(r"(?:C\((\w+)[^\[]*\)|(\w+))(?:\[(?:T\.)?([^\]]*)\])?")


def levels_of(fit: Record, by: Sequence[str]) -> dict[str, str]:
    """The subgroup's code in each of its columns. A code may itself hold commas."""
    if fit.get("levels"):
        return {column: label(level) for column, level in fit["levels"].items()}
    subgroup = fit["subgroup"] or ""
    by = by or re.findall(r"(?:^|, )(\w+)=", subgroup)
    found = re.fullmatch(", ".join(f"{re.escape(name)}=(.*)" for name in by), subgroup, re.DOTALL | re.IGNORECASE)
    return dict(zip(by, found.groups(), strict=True)) if found else {}


def family_of(fits: Sequence[Record], name: str | None) -> dict[str, Any]:
    """With `mean_by_link`, the inverse of the link gives the response in its own units."""
    return {
        "title": None,
        "binary": name in ("bernoulli", "binomial", "logistic"),
        "ordered": name == "ordinal",
        "mean_by_link": name not in ("cox", "ordinal", "categorical", "lognormal"),
        **next(filter(None, (fit.get("details", {}).get("family") for fit in fits)), {}),
    }


def prediction_named(parameter: str) -> dict[str, Any]:
    """The variable and levels of a margin, or of a comparison of two."""
    found = _PREDICTED.fullmatch(parameter)
    return dict(zip(("variable", "level", "reference"), found.groups(), strict=True)) if found else {}


def parts_named(parameter: str) -> list[dict[str, Any]]:
    """A coefficient's parts."""
    parts = []
    for text in split_outside(parameter, ":"):
        found = _PART.fullmatch(text)
        variable = found and (found[1] or found[2])
        parts.append({"variable": variable, "expression": variable or text, "level": found and found[3]})
    return parts
