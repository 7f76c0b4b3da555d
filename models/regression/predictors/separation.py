"""Detect separation: a direction of the coefficients in which the likelihood rises without end."""

from collections.abc import Sequence

import numpy as np

from ....findings import Finding, warning


def separation_warnings(x: np.ndarray, towards: np.ndarray, names: Sequence[str]) -> list[Finding]:
    """Warn of separation.

    A linear programme looks for a direction that moves every row the way that it runs, or not at all.
    """
    from scipy.optimize import linprog  # slow to import, and needed only for a doubtful fit

    free = towards != 0
    if not free.any() or not x.size:
        return []
    basis, root = np.linalg.qr(x)
    basis *= np.sqrt(len(x))
    signed = basis[free] * towards[free, None]
    found = linprog(-signed.sum(axis=0), -signed, np.zeros(len(signed)), basis[~free], np.zeros((~free).sum()), (-1, 1))
    if not found.success or -found.fun < 1e-3:
        return []
    reach = np.abs(np.linalg.solve(root, found.x)) * np.linalg.norm(x, axis=0)
    terms = [name for name, size in zip(names, reach, strict=True) if size > 1e-4 * reach.max()]
    return [warning("separation", terms)]
