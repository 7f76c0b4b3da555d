"""How far a fit's first estimates move from one weighting step to the next, for the report."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...models.problem import Adjustment, Chains
from ..plan.job import FitJob


def moves_of(jobs: Iterable[FitJob], chains: Chains[Any] | None = None) -> dict[str, Any]:
    """The section `weighting` of a fit's details.

    By subgroup, parameter and step, it has the estimate before that step minus the final estimate.
    """
    found = {}
    for job in jobs:
        if job.earlier is not None:
            with np.errstate(all="ignore"):
                moves = job.problem.moves(chains, Adjustment(job.variance, False, 0, level=job.level), job.earlier)
            found[job.subgroup or ""] = {
                name: {str(step): float(move) for step, move in enumerate(own)}
                for name, own in moves.items()
                if np.isfinite(own).all()
            }
    return {"weighting": found} if found else {}
