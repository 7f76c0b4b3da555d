"""Cut weights to a cap and share the excess equally among the others, as R's `trimWeights(strict = TRUE)` does."""

from collections.abc import Iterator

import numpy as np

from ...errors import listing
from ...study.sections.steps import Trim
from .base import Derivative, Reweighting, Sample, Unsolvable, identity, quotient
from .response import MOST_CLASSES

_MOST_ROUNDS = 200


def trim(keys: Trim, sample: Sample) -> Iterator[Reweighting]:
    weight, (codes, named) = sample.weight, sample.classes(keys.by)
    cap, count = keys.cap or float(np.median(weight)) * (keys.times_median or 1), int(codes.max()) + 1
    if count > MOST_CLASSES:
        raise sample.error(f"there are {count:,} classes; the limit is {MOST_CLASSES:,}. Merge some.")
    means = np.bincount(codes, weight) / np.bincount(codes)
    if (full := means > cap * (1 + 1e-12)).any():
        raise sample.error(
            f"the mean weight in {listing(named(full))} is above the cap of {cap:,.6g}, so the excess has nowhere to "
            f"go. Raise the cap above {means.max():,.6g}."
        )

    def again(old: np.ndarray, copies: np.ndarray) -> np.ndarray:
        """Trim in rounds, since sharing out the excess may lift other rows over the cap."""
        sizes, sums = (np.bincount(codes, own) if count > 1 else own.sum()[None] for own in (copies, copies * old))
        if (full := sums > sizes * cap * (1 + 1e-12)).any():
            raise Unsolvable(named(full))
        heavy = np.flatnonzero(old > cap)
        for _ in range(_MOST_ROUNDS):
            excess, capped = (np.bincount(codes[heavy], copies[heavy] * own, count) for own in (old[heavy] - cap, 1))
            lift = quotient(excess, np.where(sizes - capped > 1e-9, sizes - capped, 0))
            lifted = old + (lift[codes] if count > 1 else lift[0])
            lifted[heavy] = cap
            if not len(over := np.flatnonzero(lifted > cap)):
                return lifted
            heavy = np.concatenate([heavy, over])
        raise Unsolvable([])

    new = again(weight, np.ones(len(weight)))

    def derivative() -> Derivative:
        free = (new < cap) * 1.0
        inverse = identity(count, quotient(1.0, np.bincount(codes, free)))
        return Derivative(identity(count), codes, inverse, new - weight, free - 1, free, free)

    about = {"kind": "trim", "variables": keys.by, "cap": cap, "capped": int((new >= cap).sum())}
    yield Reweighting(new, again, derivative, count, about)
