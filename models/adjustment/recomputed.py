"""A regression's estimate in each replicate, which is how agencies and R define its standard error."""

from collections.abc import Callable

import numpy as np

from ..sampling.surface import Surface
from .peak import Peak, maximum_near

_FIRST_BATCH = 4
_NEGLIGIBLE = 0.02  # of a variance


def recomputed(
    surface_under: Callable[[int], Surface], peak: Peak, first_steps: np.ndarray, changes: np.ndarray
) -> np.ndarray:
    """How far each replicate moves the estimate, (replicates, parameters).

    `first_steps` are the linearisation's. They are wrong where a replicate changes the curvature, and `changes` has
    that change along each axis. Replicates are refitted in the order of their changes, until a batch shows that
    refitting the rest would change no variance. One that has no finite estimate keeps its first step.
    """
    steps, sizes = first_steps.copy(), np.maximum((first_steps**2).sum(axis=0), 1e-300)
    doubt = (np.abs(changes) * (1 + len(steps) * first_steps**2 / sizes)).max(axis=1)
    waiting, count = np.argsort(-doubt, kind="stable"), _FIRST_BATCH
    while len(waiting):
        batch, waiting, count = waiting[:count], waiting[count:], 2 * count
        for replicate in batch:
            found = maximum_near(surface_under(int(replicate)), peak.position + steps[replicate], peak.basis)
            steps[replicate] = steps[replicate] if found is None else found - peak.position
        changed = np.abs((steps[batch] ** 2 - first_steps[batch] ** 2).sum(axis=0)) * len(waiting) / len(batch)
        if (changed <= _NEGLIGIBLE * (steps**2).sum(axis=0)).all():
            break
    return steps
