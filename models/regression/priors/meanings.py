"""Whether a name means in one model what it meant in an earlier one."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from ....errors import InputError, listing
from ....study import Analysis
from ...families import family_of
from ...formulas.expressions import parse_expression
from ...formulas.parsing import parse_formula
from ...priors.parameters import folded
from .earlier import EarlierFit

_FROM_THE_DATA = re.compile(r"(?<![\w.])(bs|cr|rcs|poly|scale|center|s)\(")
_LEVEL = re.compile(r"\[.*?\](?=:|$)")
_OTHERS = "or list under `parameters` only those that it does not affect."


def terms_of(kinds: Mapping[str, str]) -> set[str]:
    """A model's terms, from its parameters' names and kinds.

    Levels are left out, as is a spline's scale, which no fit adjusts.
    """
    kept = ("coefficient", "spline", "group-scale")
    names = (name for name, kind in kinds.items() if kind in kept and not re.match(r"icc\(|sd\((.*:)?s\(", name))
    return {folded(_LEVEL.sub("", name)) for name in names}


def _response(analysis: Analysis) -> dict[str, str]:
    formula, family = parse_formula(analysis.formula), family_of(analysis)
    offsets = (*formula.offsets, *([parse_expression(analysis.offset)] if analysis.offset else []))
    return {
        "response": ", ".join(one.text for one in formula.responses),
        "family": family.name,
        "link": family.link,
        "offset": " + ".join(sorted(one.text for one in offsets)) or "none",
        "correction for misclassification": "on" if getattr(analysis, "misclassification", None) else "off",
    }


def check_same_response(
    spec: Mapping[str, Any], analysis: Analysis, fit: EarlierFit | None, event: str | None, means: Sequence[str]
) -> None:
    """Refuse to borrow from a model of a different response.

    `means` name the response's categories, where it has any.
    """
    keys = ("name", "formula", "family", "link", "offset", "misclassification")
    before = _response(Analysis.model_validate({key: spec[key] for key in keys if spec.get(key)}))
    now = _response(analysis)
    if fit is not None and fit.event and event:
        before["event"], now["event"] = fit.event, event
    if fit is not None and len(means) > 1 and "model" in fit.details:
        for side, own in ((before, fit.details["model"]["means"]), (now, means)):
            side["list of categories"] = ", ".join(prefix[:-1] for prefix in own)
    for what, own in before.items():
        if folded(own) != folded(now[what]):
            raise InputError(
                f"the earlier model's {what} is '{own}' and this one's is '{now[what]}', so their parameters mean "
                "different things. Make the two agree, or state `priors` yourself."
            )


def changed_meanings(
    names: Sequence[str], facts: Mapping[str, Any], recipe: Mapping[str, Any], fit: EarlierFit
) -> dict[str, str]:
    """Parameters that depend on a base level, knot or centre that has changed, each with the cause and its remedy.

    Those are the factor's own, those of whatever it interacts with, and the intercepts.
    """
    parts = {name: facts.get(name, {}).get("parts", []) for name in names}
    factors = {name: {part["expression"] for part in own} for name, own in parts.items()}
    splines = {name: {own[0]} for name in names if (own := re.search(r"(?<![\w.])s\([^\[]*\)(?=\[)", name))}
    factors |= splines
    levels = [name for name in names if not factors[name] and _is_level(name, facts)]
    found: dict[str, str] = {}
    for factor in sorted(set().union(*factors.values())):
        if why := _change(factor, names, facts, recipe, fit):
            touched = set().union(*(own for own in factors.values() if factor in own))
            reached = [name for name, own in factors.items() if factor in own or (own and own <= touched)]
            found = dict.fromkeys([*reached, *levels], why) | found
    return found


def _is_level(name: str, facts: Mapping[str, Any]) -> bool:
    """Whether it is the height of a linear predictor where every term is zero."""
    own = facts.get(name, {})
    return "parts" in own or own.get("role") == "threshold"


def _change(
    factor: str, names: Sequence[str], facts: Mapping[str, Any], recipe: Mapping[str, Any], fit: EarlierFit
) -> str | None:
    if not any(folded(factor) in folded(name) for name in fit.names):
        return None
    if found := _FROM_THE_DATA.search(factor):
        before = fit.details.get("model")
        if found[1] == "s" or before is None or _state(factor, before) != _state(factor, recipe):
            return (
                f"{factor} takes its knots or centre from each sample. Fix them in both formulas, as in "
                f"rcs(x, knots=[1, 5, 9]) or I(x - 50), {_OTHERS}"
            )
    if (now := _base(factor, facts)) is None:
        return None
    if "parameters" in fit.details:
        before = _base(factor, fit.details["parameters"])
        if before not in (None, now):
            return f"the base level of {factor} was '{before}', and is now '{now}'. Choose the same one, {_OTHERS}"
    elif (before := _levels(factor, fit.names)) != _levels(factor, names):
        return f"{factor} had the levels {listing(sorted(before))} beside its base. Use the same ones, {_OTHERS}"
    return None


def _state(factor: str, recipe: Mapping[str, Any]) -> list[Any]:
    """What a factor's transform took from the data.

    If that transform cannot be identified, give what all transforms took.
    """
    items = recipe["fixed"]["state"]["items"]
    return [state for code, state in items if folded(code) in folded(factor)] or [state for _, state in items]


def _base(factor: str, facts: Mapping[str, Any]) -> str | None:
    parts = (part for own in facts.values() for part in own.get("parts", ()))
    return next((p["reference"] for p in parts if folded(p["expression"]) == folded(factor) and p["reference"]), None)


def _levels(factor: str, names: Sequence[str]) -> set[str]:
    pattern = re.compile(rf"(?:^|:){re.escape(factor)}\[T\.(.*?)\](?=:|$)", re.IGNORECASE)
    return {found[1] for name in names if (found := pattern.search(name))}
