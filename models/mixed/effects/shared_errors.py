"""The sampling errors of groups that share PSUs, which go together although a model takes them as independent.

The model is fitted with the part of each group's variance that sets it apart from the others. Its draws are then made
by perturbing the data, with errors that have the whole variances and the design's correlations.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from ...adjustment.between_groups import psu_counts
from ...estimates.noise import shared_noise, t_variances
from ...numerics.grouped import within
from ...problem import Adjustment, DesignVariance

_BATCH_CELLS = 8_000_000
_LEAST_APART = 0.02  # of a variance; it keeps the precisions finite


def by_group(contributions: np.ndarray, groups: np.ndarray, units: int) -> Iterator[Any]:
    """Put each group's contributions in a sparse column.

    The columns come a few at a time, so that their totals by unit stay small.
    """
    columns = csc_array((contributions, (np.arange(len(groups)), groups)))
    size = max(_BATCH_CELLS // units, 1)
    return (columns[:, start : start + size] for start in range(0, groups.max() + 1, size))


@dataclass(frozen=True)
class SharedErrors:
    root: np.ndarray  # (the design's shared rows, groups) of their correlations; 0 where a group shows none
    apart: float  # the share of the variances that is left once the fixed terms have taken up what is common

    @classmethod
    def of(
        cls, contributions: np.ndarray, groups: np.ndarray, variance: DesignVariance, x: np.ndarray
    ) -> "SharedErrors | None":
        """Find the groups' correlations, or return None if no PSU has two groups.

        Replicate weights that name no PSUs may hide shared ones, so they always count as sharing.

        `contributions` sum to 0 in each group. `x`, (groups, any), is the fixed terms over the groups' standard errors.
        """
        units = len(variance.share)
        hidden = units == len(groups) and variance.replicates(contributions) is not None
        if within(variance.unit, groups) and not hidden:
            return None
        root = np.hstack([variance.shared(part) for part in by_group(contributions, groups, units)])
        squares = (root**2).sum(axis=0)
        shown = (psu_counts(groups, variance) > 1) & (squares > 1e-8 * np.bincount(groups, contributions**2))
        if shown.sum() < 2:
            return None
        root /= np.sqrt(np.where(shown, squares, np.inf))
        axes, lengths, _ = np.linalg.svd(x / np.maximum(np.linalg.norm(x, axis=0), 1e-300), full_matrices=False)
        axes, used = axes[:, lengths > 1e-9], np.count_nonzero(x.any(axis=1))
        common = ((root @ axes) ** 2).sum() + (axes[~shown] ** 2).sum()
        return cls(root, max(float(used - common) / max(used - axes.shape[1], 1), _LEAST_APART))

    def draws(self, adjustment: Adjustment) -> tuple[np.ndarray, np.ndarray]:
        """Errors, (groups, draws), in the model's standard errors: normal, and with any widening for few PSUs."""
        count, alone = adjustment.drawing.total, ~self.root.any(axis=0)
        normal = shared_noise(self.root, adjustment.seed, count).T
        normal[alone] = np.random.default_rng([adjustment.own_seed, 17]).standard_normal((alone.sum(), count))
        normal = (normal - normal.mean(axis=1, keepdims=True)) / np.sqrt(self.apart)
        if not adjustment.widen:
            return normal, normal
        return normal, normal * np.sqrt(t_variances(count, adjustment.variance.df, adjustment.seed))
