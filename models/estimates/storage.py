"""A fit's estimates as JSON and plain arrays, for the cache and for a published run. Nothing is executed on reading."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...findings import Finding
from .estimate import Drawing, Draws, Estimate
from .influence import Exact, Influence
from .keys import Key, Scale

Imputations = Sequence[Sequence[Estimate]]  # a fit's estimates in each imputation; once, if it has none
_SMALL = ("value", "se", "df", "n", "events")


def packed(imputations: Imputations) -> tuple[list[Any], dict[str, np.ndarray]]:
    """Turn estimates into JSON records and the arrays that those point into.

    The published draws are stored elsewhere. Of each imputation's own draws, only those that pooling takes are kept.
    """
    blocks: dict[str, list[np.ndarray]] = {"numbers": [], "values": []}
    ends, seen, count = dict.fromkeys(blocks, 0), {}, len(imputations)

    def put(array: np.ndarray | None) -> Any:
        if array is None:
            return None
        if id(array) not in seen:
            name = "values" if array.dtype.kind == "f" else "numbers"
            seen[id(array)] = array, [name, ends[name], array.shape]
            blocks[name].append(array.ravel())
            ends[name] += array.size
        return seen[id(array)][1]

    def influence(one: Influence | None) -> Any:
        exact = one and one.exact and [one.exact.design, put(one.exact.numbers), put(one.exact.values)]
        return one and [put(one.shared), exact, [[*key, put(root)] for key, root in one.own.items()]]

    def record(one: Estimate, k: int) -> dict[str, Any]:
        thinned = one.draws and count > 1 and [put(d.reshape(-1, d.shape[-1])[k::count]) for d in one.draws[::2]]
        return {name: put(getattr(one, name)) for name in (*_SMALL, "reach")} | {
            "keys": one.keys,
            "drawing": one.drawing,
            "influence": influence(one.influence),
            "unadjusted": influence(one.unadjusted),
            "draws": thinned or one.draws is not None,
            "flags": [one.adjusted, one.checked],
            "reasons": {name: [why.to_json() for why in own] for name, own in one.reasons.items()},
            "columns": {name: put(own) for name, own in one.columns.items()},
        }

    records = [[record(one, k) for one in estimates] for k, estimates in enumerate(imputations)]
    return records, {name: np.concatenate(own or [np.zeros(0)]) for name, own in blocks.items()}


def unpacked(
    records: Sequence[Any], arrays: Mapping[str, np.ndarray], draws: np.ndarray, unadjusted: np.ndarray
) -> Imputations:
    """Undo `packed`. `draws` and `unadjusted` are the fit's published draws."""

    def get(place: Any) -> Any:
        return place and arrays[place[0]][place[1] : place[1] + int(np.prod(place[2]))].reshape(place[2])

    def influence(parts: Any) -> Influence | None:
        if parts is None:
            return None
        shared, exact, own = parts
        exact = exact and Exact(exact[0], get(exact[1]), get(exact[2]))
        return Influence(get(shared), exact, {(source, mark): get(root) for source, mark, root in own})

    def estimate(one: dict[str, Any]) -> Estimate:
        drawing, own = Drawing(*one["drawing"]), None
        if isinstance(one["draws"], list):  # each stands in for the draws that were not kept
            kept = (np.repeat(get(place), len(records), axis=0) for place in one["draws"])
            plain, widened = (np.resize(d, (*drawing[:2], d.shape[-1])) for d in kept)
            own = Draws(plain, widened, widened)
        return Estimate(
            tuple(Key(name, kind, Scale(*scale), whole) for name, kind, scale, whole in one["keys"]),
            drawing=drawing,
            influence=influence(one["influence"]),
            unadjusted=influence(one["unadjusted"]),
            draws=own,
            reach=None if one["reach"] is None else get(one["reach"]).astype(bool),
            adjusted=one["flags"][0],
            checked=one["flags"][1],
            reasons={name: tuple(map(Finding.from_json, own)) for name, own in one["reasons"].items()},
            columns={name: get(place) for name, place in one["columns"].items()},
            **{name: get(one[name]) for name in _SMALL},
        )

    found = [[estimate(one) for one in own] for own in records]
    if len(found) != 1:
        return tuple(found)
    return [with_published(found[0], draws, unadjusted, [bool(one["draws"]) for one in records[0]])]


def with_published(
    estimates: Sequence[Estimate], draws: np.ndarray, unadjusted: np.ndarray, sampled: Sequence[bool]
) -> list[Estimate]:
    """Give the `sampled` estimates views of the fit's published draws, so that they hold no memory of their own."""
    found, start = [], 0
    for one, wanted in zip(estimates, sampled, strict=True):
        place = slice(start, start + len(one.keys))
        start = place.stop
        own = draws[..., place]
        found.append(replace(one, draws=Draws(unadjusted[..., place], own, own)) if wanted else one)
    return found
