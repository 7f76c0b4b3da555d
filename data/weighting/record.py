"""What the weighting steps did, as JSON for the manifest: dispositions, each step's factors, and the margins."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .base import Margin
from .chain import Done, Weighting

MOST_LEVELS = 30  # of one variable; those that were furthest from the population are kept
_OF_RESPONSE = ("eligibility", "nonresponse")


def record_of(weighting: Weighting) -> dict[str, Any]:
    steps = [
        {**done.step.about, "place": done.place, "column": column, **_step(done)}
        for done, column in zip(weighting.done, weighting.columns, strict=True)
    ]
    found = {"drawn": _spread(weighting.base), "steps": steps, "margins": list(_margins(weighting))}
    return found | _response(weighting)


def _spread(weight: np.ndarray) -> dict[str, Any]:
    weight = weight[weight != 0]
    kish = len(weight) * (weight @ weight) / weight.sum() ** 2
    return {"rows": len(weight), "total": weight.sum(), "kish": kish, "largest": weight.max()}


def _step(done: Done) -> dict[str, Any]:
    factors = (done.step.weight / done.before)[done.step.weight != 0]
    ends = dict(zip(("least", "median", "most"), np.quantile(factors, [0, 0.5, 1]), strict=True))
    return {**_spread(done.step.weight), "factors": ends}


def _response(weighting: Weighting) -> dict[str, Any]:
    """Count the dispositions and response rates, up to the last step that is about eligibility or response.

    A row counts with its base weight, over its chance in any phase that it has come through.
    """
    last = max((n for n, done in enumerate(weighting.done) if done.step.about["kind"] in _OF_RESPONSE), default=None)
    if last is None:
        return {"dispositions": [], "rates": []}
    weight, found = weighting.base.copy(), {}

    def count(name: str, rows: np.ndarray) -> None:
        total = 0.0 if name == "not-selected" else weight[rows].sum()
        found[name] = found.get(name, 0) + np.array([len(rows), total])

    for done in weighting.done[: last + 1]:
        if not (staying := done.step.staying):
            continue
        kind, left = done.step.about["kind"], done.rows[~staying.stays]
        count({"eligibility": "unknown", "nonresponse": "nonrespondents", "phase": "not-selected"}[kind], left)
        if kind == "eligibility":
            count("ineligible", done.rows[staying.stays & (done.step.weight == 0)])
        if kind == "phase":
            weight[done.rows] /= staying.chance
    count("respondents", np.flatnonzero(weighting.after(weighting.done[last])))
    complete, lost, unknown, out = (found.get(n, 0) for n in ("respondents", "nonrespondents", "unknown", "ineligible"))
    eligible = complete + lost
    rates = {"RR1": complete / (eligible + unknown)}
    if np.any(unknown):
        share = eligible / (eligible + out)
        rates |= {"RR3": complete / (eligible + share * unknown), "RR5": complete / eligible, "e": share}
    rates = rates if "nonrespondents" in found else {}
    return {
        "dispositions": [{"name": name, "rows": int(own[0]), "weight": own[1]} for name, own in found.items()],
        "rates": [{"name": name, "unweighted": own[0], "weighted": own[1]} for name, own in rates.items()],
    }


def _margins(weighting: Weighting) -> Iterator[dict[str, Any]]:
    """Yield one margin for each variable.

    Population totals are preferred, then a reference survey's, then the sample's.
    """
    ranks, chosen = {"calibrate": 2, "reference": 1, "outcome": 1}, {}
    for done in sorted(weighting.done, key=lambda done: ranks.get(done.step.about["kind"], 0)):
        for margin in (one for one in done.step.margins if one.variables):
            chosen[tuple(name.casefold() for name in margin.variables)] = done, margin
    for done, margin in chosen.values():
        about, final = done.step.about, weighting.weight[done.rows]
        source = "survey" if "survey" in about else "totals" if about["kind"] == "calibrate" else "sample"
        weights = {"unweighted": (final != 0) * 1.0, "before": weighting.base[done.rows] * (final != 0), "after": final}
        yield {"variables": margin.variables, "source": source, **_shares(margin, weights)}


def _shares(margin: Margin, weights: dict[str, np.ndarray]) -> dict[str, Any]:
    """Each level's share, or a numeric variable's mean."""
    size = margin.totals.sum() if margin.levels else margin.population or weights["after"].sum()
    found = {name: margin.of(own) / own.sum() for name, own in weights.items()} | {"population": margin.totals / size}
    shown = np.sort(np.argsort(-np.abs(found["before"] - found["population"]), kind="stable")[:MOST_LEVELS])
    levels = [margin.levels[j] for j in shown] if margin.levels else None
    return {"levels": levels, "of": len(margin.totals), **{name: own[shown].tolist() for name, own in found.items()}}
