"""Replicate weights in which every weighting step is done again."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from time import monotonic

import numpy as np

from ...errors import InputError
from ...findings import Finding, warning
from ..weighting.base import Unsolvable
from ..weighting.chain import Weighting
from .replicates import BLOCK, ReplicateWeights
from .replicates_built import MOST_FACTORS
from .variance import Stage

# The sample's own replicates miss two sources of error: estimated totals, and rows that leave at random when there is a
# finite population correction. Each gets extra replicates, within these limits.
MOST_FOR_TOTALS, MOST_FOR_LEAVING, LEAST_FOR_LEAVING = 200, 400, 20
# An extra replicate moves by this many standard errors, so little that weights stay positive and estimates linear.
_SIZE = 0.25
_QUIET = 2.0  # seconds between two reports of progress


@dataclass(frozen=True)
class Repeated:
    """The weighting steps, repeated in every replicate of `base`. The work is done when the weights are first used."""

    base: ReplicateWeights
    weighting: Weighting
    leaving: Mapping[int, Stage]  # as `leaving_stages` numbers them
    seed: int
    progress: Callable[[str], None]

    @cached_property
    def _rows(self) -> np.ndarray:
        return np.flatnonzero(self.weighting.weight)

    @cached_property
    def _for_totals(self) -> tuple[int, int]:
        """The number of independent errors in the totals, and the number of extra replicates that they share."""
        errors = len(self.weighting.outside)
        return errors, min(errors, MOST_FOR_TOTALS)

    @cached_property
    def _for_leaving(self) -> tuple[int, int]:
        """The number of rows that might have left, and the number of extra replicates that they share.

        There are more replicates as the sample nears a census.
        """
        shares = np.concatenate([[], *(stage.strata.share for stage in self.leaving.values())])
        wanted = max(LEAST_FOR_LEAVING, 2 * MOST_FOR_LEAVING * shares.mean()) if len(shares) else 0
        return len(shares), int(min(len(shares), wanted, MOST_FOR_LEAVING))

    def replicates(self, df: int) -> ReplicateWeights:
        base, weight = self.base, self.weighting.weight
        errors, added = np.add(self._for_totals, self._for_leaving)
        return replace(
            base,
            weight=weight,
            unit=np.maximum(np.cumsum(weight != 0) - 1, 0),
            make_changes=lambda: self._made[0],
            columns=(),
            rscales=np.r_[base.rscales, np.full(added, 1 / (base.scale * _SIZE**2))],
            mse=base.mse or bool(added),
            df=df,
            reproduces_se=base.reproduces_se and bool(added == errors),
        )

    @property
    def warnings(self) -> list[Finding]:
        return self._made[1]

    @cached_property
    def _made(self) -> tuple[np.ndarray, list[Finding]]:
        base, rows, weighting = self.base, self._rows, self.weighting
        count = base.count + self._for_totals[1] + self._for_leaving[1]
        if count * len(rows) > MOST_FACTORS:
            raise InputError(
                f"design.replicates: {count:,} replicates of {len(rows):,} rows are too many to hold, since the "
                "weighting steps give each row its own. Lower `count`."
            )
        changes, inverse = np.empty((len(rows), count)), 1 / weighting.weight[rows]
        faults: dict[str, list[list[str]]] = {}

        def redone(copies: np.ndarray) -> np.ndarray:
            try:
                return weighting.again(copies) * inverse
            except Unsolvable as fault:
                faults.setdefault(fault.args[0], []).append(fault.args[1])
                pull, equations, _ = weighting.first_order
                return (copies + pull.factors(equations.T @ (copies - 1)))[rows]

        due, block = monotonic() + _QUIET / 4, np.empty((min(BLOCK, base.count), len(rows)))
        for number, copies in enumerate(base.each_factor()):
            np.subtract(redone(copies), 1, out=block[place := number % BLOCK])
            if place + 1 == BLOCK or number + 1 == base.count:
                changes[:, number - place : number + 1] = block[: place + 1].T
            if monotonic() > due:
                self.progress(f"Weighting steps: {number + 1} of {base.count} replicates")
                due = monotonic() + _QUIET
        if count > base.count:
            self._add(changes[:, base.count :])
        return changes, [
            warning("step-fails-in-replicates", _by_frequency(found), step=place, count=len(found), of=base.count)
            for place, found in faults.items()
        ]

    def _add(self, changes: np.ndarray) -> None:
        """Move the targets, or the response of some rows, and follow that through the steps to first order.

        For the targets this is Fuller's (1998) method. Errors that share a replicate have random signs.
        """
        (pull, _, of_staying), rng = self.weighting.first_order, np.random.default_rng([self.seed, 1])

        def dealt(errors: int, count: int) -> tuple[np.ndarray, np.ndarray]:
            return rng.permutation(errors) % max(count, 1), _SIZE * rng.choice([-1.0, 1.0], errors)

        replicate, move = dealt(*self._for_totals)
        for number in range(first := self._for_totals[1]):
            changes[:, number] = pull.factors((move * (replicate == number)) @ self.weighting.outside)[self._rows]
        replicate, move = dealt(*self._for_leaving)
        ends = np.cumsum([0, *(len(stage.factor) for stage in self.leaving.values())])
        for number in range(self._for_leaving[1]):
            found, moves = np.zeros(len(self.weighting.base)), move * (replicate == number)
            for (step, stage), start in zip(self.leaving.items(), ends, strict=False):
                own = np.append(moves[start : start + len(stage.factor)] * np.sqrt(stage.factor), 0)[stage.strata.psu]
                found += own + pull.factors(of_staying[step].T @ own)
            changes[:, first + number] = found[self._rows]


def _by_frequency(found: list[list[str]]) -> list[str]:
    names, counts = np.unique([name for own in found for name in own], return_counts=True)
    return names[np.argsort(-counts, kind="stable")][:50].tolist()
