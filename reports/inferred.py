"""Facts that are worked out from names and prose, because the record has no field for them.

This is needed for runs of earlier releases, and for the parameters of a user's own model.
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from ..study.terms import split_outside
from .words.phrases import known

Record = Mapping[str, Any]
_PREDICTED = re.compile(r"(?:margin|difference|ratio)\((\w+)=(.*?)(?: vs (.*))?\)")
_PART = re.compile(r"(?:C\((\w+)[^\[]*\)|(\w+))(?:\[(?:T\.)?([^\]]*)\])?")
_ESTIMATE = r"\s*(?:`([^`]*)`|(\w+))(?:\[([^\[\]]*)\])?\s*"


def levels(subgroup: str, by: Sequence[str]) -> dict[str, str]:
    """A subgroup's columns and codes. A code may itself hold commas."""
    by = by or re.findall(r"(?:^|, )(\w+)=", subgroup)
    found = re.fullmatch(", ".join(f"{re.escape(name)}=(.*)" for name in by), subgroup, re.DOTALL | re.IGNORECASE)
    return dict(zip(by, found.groups(), strict=True)) if found else {}


def family(name: str | None) -> dict[str, Any]:
    return {
        "binary": name in ("bernoulli", "binomial", "logistic", "beta-binomial"),
        "ordered": name == "ordinal",
        "mean_by_link": name not in ("cox", "ordinal", "categorical", "lognormal"),
    }


def link(curve: Record) -> str | None:
    return found[1] if (found := re.match(r"linear predictor \((\w+) link", curve["y_label"])) else None


def facts(row: Record) -> dict[str, Any]:
    """What `details.parameters` would have for a line of the estimates."""
    parameter, kind = row["parameter"], row["kind"]
    if kind in ("coefficient", "spline", "selection"):
        return {"parts": _parts(parameter.partition(":")[2] if kind == "selection" else parameter)}
    if kind in ("margin", "difference", "ratio") and (found := _PREDICTED.fullmatch(parameter)):
        return dict(zip(("variable", "level", "reference"), found.groups(), strict=True))
    if found := re.fullmatch(r"threshold\[(.*)\|(.*)\]", parameter):
        return {"role": "threshold", "levels": found.groups()}
    for pattern in (r"(sd)\((\w+):(.*)\)", r"(cor)\((\w+):(.*), ?(.*)\)", r"(icc|phi)\((\w+)\)"):
        if kind != "contrast" and (found := re.fullmatch(pattern, parameter)):
            return {"role": found[1], "group": [found[2]], "terms": found.groups()[2:]}
    return {}


def _parts(parameter: str) -> list[dict[str, Any]]:
    parts = []
    for text in split_outside(parameter, ":", quotes=False):  # a level such as Don't know is not quoted
        found = _PART.fullmatch(text)
        variable = found and (found[1] or found[2])
        parts.append({"variable": variable, "expression": variable or text, "level": found and found[3]})
    return parts


def reference(rows: Sequence[Record], codes: Collection[str]) -> str | None:
    """The reference level of a term, which is the one level that has no coefficient."""
    left = set(codes) - {_parts(row["parameter"])[0]["level"] for row in rows}
    return left.pop() if len(left) == 1 and "[T." in rows[0]["parameter"] else None


def reasons(row: Record) -> dict[str, str]:
    """In earlier releases, an estimate could be unreliable only by the presentation standards."""
    return {"fails-standards": row["unreliable"]}


def renamed(text: str, names: Mapping[str, str]) -> str:
    """A warning, with `names` in place of the parameters' own."""
    coded = sorted((name for name in names if name in text), key=len, reverse=True)
    return re.sub("|".join(map(re.escape, coded)), lambda found: names[found[0]], text) if coded else text


def entry(row: Record, rows: Iterable[Record]) -> str | None:
    """The name of the test that belongs to a described quantity.

    In earlier releases a variable had one test, which was the test of its shares if it had shares.
    """
    own = row["described"]
    if own["statistic"] == "ratio":
        return row["parameter"]
    shares = (one["described"]["variables"] for one in rows if (one["described"] or {}).get("statistic") == "share")
    tested = own["proportion"] or (own["statistic"] == "mean" and own["variables"] not in shares)
    return own["variables"][0] if tested else None


def entry_tested(test: Record) -> str:
    return test["entry"] if known(test.get("entry")) else test["term"]


def term_tested(test: Record) -> str | None:
    """The term that a test is of, or None for a test of all terms at once.

    Some kinds wrap the term, as in `nonlinear(age)`. The kind decides this, so a column's name cannot mislead.
    """
    if test["kind"] in ("variable", "nonlinear", "proportional-hazards"):
        return test["term"].partition("(")[2][:-1] or None
    return test["term"]


def is_rao_scott(test: Record) -> bool:
    """The note of a Rao-Scott test holds none of a user's text, so its first words identify it safely."""
    return str(test.get("note")).startswith("Rao-Scott")


def difference(contrast: str, analyses: Collection[str]) -> list[tuple[str | None, str]]:
    """The analysis, if it is named, and the parameter on each side of a plain difference."""
    if not (found := re.fullmatch(f"{_ESTIMATE}-{_ESTIMATE}", contrast)):
        return []
    return [
        (
            next((name for name in re.findall(r"""['"](.*?)['"]""", where or "") if name in analyses), None),
            quoted or bare,
        )
        for quoted, bare, where in (found.groups()[:3], found.groups()[3:])
    ]


def is_from_posterior(test: Mapping[str, Any]) -> bool:
    """Whether priors have a say in a test. Runs that lack the column `basis` say so in the note."""
    if isinstance(basis := test.get("basis"), str):
        return basis == "posterior"
    return str(test.get("note")).startswith("From the adjusted posterior")
