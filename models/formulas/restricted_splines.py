"""`rcs(x, 4)`: a restricted cubic spline in Harrell's basis, whose first column is x itself."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from formulaic.utils.stateful_transforms import stateful_transform

WEIGHTS = "__weights"  # the name under which the rows' weights reach a transform
DEFAULT_KNOTS = 4


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, shares: Sequence[float] | np.ndarray) -> np.ndarray:
    """The least values that have at least these shares of the weight at or below them."""
    return np.quantile(values, shares, weights=np.maximum(weights, 0), method="inverted_cdf")


@stateful_transform
def rcs(
    x: Any,
    k: int | None = None,
    knots: Sequence[float] | None = None,
    _state: Any = None,
    _context: Mapping[str, Any] | None = None,
) -> dict[int, np.ndarray]:
    """`k` knots at weighted quantiles, or the `knots` given. The curve is straight beyond the outer two."""
    x = np.asarray(x, dtype=float)
    if "knots" not in _state:
        if k is not None and knots is not None:
            raise ValueError("rcs takes a number of knots or their places, not both")
        weights = (_context or {}).get(WEIGHTS)
        places = knots_at(x, k, weights) if knots is None else np.sort(np.asarray(knots, dtype=float).ravel())
        if len(places) < 3 or not (np.diff(places) > 0).all():
            found = ", ".join(f"{place:g}" for place in places)
            raise ValueError(f"rcs needs 3 or more different knots, but has {found}. Give them, as in knots=[1, 5, 9]")
        _state["knots"] = places.tolist()
    *inner, before_last, last = _state["knots"]

    def cube(knot: float) -> np.ndarray:
        return np.maximum(x - knot, 0) ** 3 / (last - inner[0]) ** 2

    one, other = cube(before_last) / (last - before_last), cube(last) / (last - before_last)
    bends = [cube(knot) - one * (last - knot) + other * (before_last - knot) for knot in inner]
    return dict(enumerate([x, *bends], start=1))


def knots_at(x: np.ndarray, count: int | None, weights: np.ndarray | None) -> np.ndarray:
    """Harrell's quantiles: evenly spaced, the outer ones at 10% for 3 knots, 5% for 4 to 6, and 2.5% for more."""
    count = DEFAULT_KNOTS if count is None else count
    outer = 0.1 if count <= 3 else 0.05 if count <= 6 else 0.025
    return weighted_quantiles(x, np.ones(len(x)) if weights is None else weights, np.linspace(outer, 1 - outer, count))
