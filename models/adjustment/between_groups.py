"""How groups lie in the design, and the variance that groups which span PSUs add to the design's."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..numerics.grouped import cells, parents, shares, total, within
from ..problem import DesignVariance

_CERTAIN_PSUS = 5  # a group that expects this many is missed by under 1% of samples
_AS_ONE = 0.8


def moves_as_one(groups: np.ndarray, variance: DesignVariance) -> bool:
    """Whether the design takes or leaves each group whole. Published replicates show that without naming PSUs."""
    if within(groups, variance.unit):
        return True
    several = psu_counts(groups, variance) > 1
    alike = variance.of_groups(shares(np.ones(len(groups)), groups), groups)
    return bool(alike[several].mean() > _AS_ONE)


def psu_counts(groups: np.ndarray, variance: DesignVariance) -> np.ndarray:
    return np.bincount(parents(cells(groups, variance.unit), groups))


def why_not_sampled(groups: np.ndarray, variance: DesignVariance, strata: np.ndarray | None) -> str | None:
    """Say what in the design shows that every sample would have these groups, or return None if nothing does."""
    if strata is not None:
        strata = np.unique(strata, return_inverse=True)[1]
        if within(strata, groups) and np.median(psu_counts(groups, variance)) > 1:
            return "each is made of whole strata"
    # Without PSUs, a group inside one stratum may be a cluster that the study does not declare.
    clustered = variance.unit.max() + 1 < len(groups)
    telling = clustered or (not variance.simple if strata is None else not within(groups, strata))
    many = np.median(psu_counts(groups, variance)) >= _CERTAIN_PSUS
    return "each spans many PSUs" if telling and many and not moves_as_one(groups, variance) else None


class WithGroups:
    """A design variance that also counts the pairs of rows which share a group but no PSU, as two-way clustering does.

    It is then a variance over the population of groups, whose effects are a model's and no design's.
    """

    def __init__(self, sampling: DesignVariance, groupings: Sequence[np.ndarray]) -> None:
        self.sampling, self.groupings = sampling, groupings

    @classmethod
    def of(cls, design: DesignVariance, groupings: Sequence[np.ndarray]) -> Any:
        spanning: list[np.ndarray] = []
        for groups in sorted(groupings, key=np.max):
            if not any(within(groups, outer) for outer in spanning) and not moves_as_one(groups, design):
                spanning.append(groups)
        return cls(design, spanning) if spanning else design

    def __getattr__(self, name: str) -> Any:
        return getattr(self.sampling, name)

    @property
    def simple(self) -> bool:
        return False

    def deviations(self, contributions: np.ndarray) -> np.ndarray:
        own = self.sampling.deviations(contributions)
        return np.vstack([own, *self.between(contributions, own)])

    def between(self, contributions: np.ndarray, own: np.ndarray) -> list[np.ndarray]:
        """For each grouping, the groups' totals.

        Each column is scaled down to the variance that the design has not already counted.
        """
        parts = []
        for groups in self.groupings:
            count = int(groups.max()) + 1
            totals = total(contributions.T, groups, count).T
            totals = (totals - totals.mean(axis=0)) * np.sqrt(count / (count - 1))
            inside = self.sampling.within_groups(contributions, groups)
            counted = np.minimum((own**2).sum(axis=0), (inside**2).sum(axis=0))
            parts.append(totals * np.sqrt(np.maximum(1 - counted / np.maximum((totals**2).sum(axis=0), 1e-300), 0)))
        return parts
