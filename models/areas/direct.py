"""Direct estimates: each area's own weighted mean, with its design variance as it is and smoothed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

from ..adjustment.between_groups import psu_counts
from ..estimates.estimate import Draws, Estimate
from ..estimates.influence import Exact, Influence
from ..estimates.keys import Key
from ..estimates.proportions import counts
from ..mixed.effects.direct_variances import direct_variances, variance_function
from ..mixed.effects.shared_errors import SharedErrors, by_group
from ..numerics.grouped import cells, kish_sizes, parents, shares
from ..problem import Adjustment, DesignVariance

_GUESSED_DF = 6.0  # of the variance that is assumed for an estimate that came without one
_EXACT = 1e-8  # a wholly observed area's variance over that of a sample of its size, to keep its precision finite
_AS_ONE = 0.5  # the relative variance of an area's total weight
_FEW_PSUS = 5  # in an area


@dataclass(frozen=True)
class Direct:
    """The areas' direct estimates.

    Each array has an entry for every area of the population, which is NaN or 0 where the area has no sample.
    """

    estimate: np.ndarray
    variance: np.ndarray  # NaN too where the design gives none
    smoothed: np.ndarray
    df: np.ndarray  # of the smoothed variance
    effective: np.ndarray | None  # for proportions from rows: the size of a binomial sample that is as precise
    rows: np.ndarray
    psus: np.ndarray
    weights: np.ndarray  # the sum of the survey weights
    unit_variance: np.ndarray  # of one row about its area's mean; 0 if unknown

    @property
    def sampled(self) -> np.ndarray:
        return np.isfinite(self.estimate)


@dataclass(frozen=True)
class Microdata:
    y: np.ndarray
    weights: np.ndarray
    area: np.ndarray
    variance: DesignVariance
    proportion: bool
    covariates: np.ndarray | None = None  # (areas, any) of an area-level model
    trials: np.ndarray | None = None  # (rows,) where `y` is a share of them; `weights` are multiplied by them
    observed: np.ndarray | None = None  # (areas,) those whose units are all in the sample

    def direct(self, codes: np.ndarray, count: int) -> Direct:
        """The direct estimates of `count` groups of areas. `codes` has each area's group."""
        present, groups = np.unique(codes[self.area], return_inverse=True)
        p, rows = shares(self.weights, groups), np.bincount(groups)
        # Taken from one of its own values, a constant group's mean is exact.
        anchor = self.y[np.unique(groups, return_index=True)[1]]
        mean = anchor + np.bincount(groups, p * (self.y - anchor[groups]))
        residuals, left = self.y - mean[groups], 1 - 1 / kish_sizes(self.weights, groups)
        spread = np.bincount(groups, p * residuals**2)
        unit = spread / np.maximum(left, 1e-12)
        if not self.proportion:
            guides: list[np.ndarray] = [np.bincount(groups, self.weights)]
            if self.covariates is not None and count == len(self.covariates):
                x = self.covariates[np.argsort(codes)[present]]
                guides.append(x @ np.linalg.lstsq(x * np.sqrt(rows)[:, None], mean * np.sqrt(rows))[0])
            unit = variance_function(unit, np.where(left > 1e-9, left / (1 - left), 0), np.column_stack(guides))
        partly = np.ones(len(groups)) if self.observed is None else ~self.observed[self.area]
        whole = np.bincount(groups, partly) == 0  # these tell nothing of the others' variances
        model = direct_variances(residuals, self.weights, groups, unit * ~whole, self.variance)
        model = replace(model, smoothed=np.where(whole, _EXACT / rows, model.smoothed))
        psus, raw = psu_counts(groups, self.variance), self.variance.of_groups(p * residuals, groups)
        # Outside a census, a variance of nothing is an accident: PSUs that agree, or replicates that keep them whole.
        void = (raw <= 1e-12 * spread / rows) & (np.bincount(groups, self.variance.share[self.variance.unit]) > 0)
        psus[void & (psus == rows) & (self.variance.of_groups(p, groups) > _AS_ONE)] = 1
        if (recomputed := self._recomputed(residuals, groups)) is not None:
            raw = (recomputed**2).sum(axis=0)
        smoothed, overall = model.smoothed * unit, np.average(self.y, weights=self.weights)
        if self.proportion:  # Shrunk a little, an area without events has a variance too.
            shrunk = (mean / model.smoothed + np.clip(overall, 1e-6, 1 - 1e-6)) / (1 / model.smoothed + 1)
            smoothed = model.smoothed * shrunk * (1 - shrunk)

        def each(values: np.ndarray, absent: float = np.nan) -> np.ndarray:
            found = np.full(count, absent)
            found[present] = values
            return found

        return Direct(
            estimate=each(mean),
            variance=each(np.where((psus > 1) & (spread > 0) & ~void, np.maximum(raw, 0), np.nan)),
            smoothed=each(smoothed),
            df=each(model.df),
            effective=each(1 / model.smoothed, 0) if self.proportion else None,
            rows=each(rows, 0),
            psus=each(psus, 0),
            weights=each(np.bincount(groups, self.weights), 0),
            unit_variance=each(unit, unit.mean()) * (rows @ spread / max(rows @ (left * unit), 1e-300)),
        )

    def estimates(self, keys: Sequence[Key], direct: Direct, adjustment: Adjustment) -> list[Estimate]:
        """The sampled areas' direct estimates, each as `describe` would give it for the area's rows."""
        (groups, residuals), variance, found = self._residuals(direct), self.variance, []
        p, units = shares(self.weights, groups), len(variance.share)
        if (recomputed := self._recomputed(residuals, groups)) is None:
            influences = (one for part in by_group(p * residuals, groups, units) for one in _influences(part, variance))
        else:
            influences = (Influence(column[:, None]) for column in recomputed.T)
        uneven = by_group(2 + np.sin(np.arange(len(groups))), groups, units)
        reaches = (reach for part in uneven for reach in variance.shared(part).T != 0)
        plain = np.sqrt(np.bincount(groups, p * residuals**2) / np.maximum(np.bincount(groups) - 1, 1))
        trials = np.ones(len(groups)) if self.trials is None else self.trials
        each = zip(keys, np.flatnonzero(direct.sampled), influences, reaches, plain, strict=True)
        for key, area, influence, reach, sd in each:
            rows, unadjusted = self.area == area, Influence.independent(np.full((1, 1), sd))
            one = replace(adjustment.normal([key], direct.estimate[[area]], influence, unadjusted, rows), reach=reach)
            if direct.psus[area] == 1 and variance.share[variance.unit[rows]].any():  # replicates may hide that
                one = replace(one, se=np.full(1, np.nan), df=np.zeros(1))
            if self.proportion:
                own, unsampled = trials[rows], variance.share[variance.unit[rows]].mean()
                one = replace(
                    one, events=counts(self.weights[rows] / own, np.round(self.y[rows] @ own), unsampled, own)
                )
            found.append(one)
        return found

    def shared_errors(self, direct: Direct, x: np.ndarray) -> SharedErrors | None:
        """How the sampling errors of all areas go together. `x` is as `SharedErrors.of` takes it."""
        groups, residuals = self._residuals(direct)
        found = SharedErrors.of(shares(self.weights, groups) * residuals, groups, self.variance, x[direct.sampled])
        if found is None:
            return None
        root = np.zeros((len(found.root), len(x)))
        root[:, direct.sampled] = found.root
        return replace(found, root=root)

    def in_few_shared_psus(self, direct: Direct) -> bool:
        """Whether a typical area lies in a few PSUs that it shares. Little of the areas' correlation then shows."""
        unit = self.variance.unit
        areas_of_psu = np.bincount(parents(cells(unit, self.area), unit))
        return bool(np.mean(areas_of_psu[unit] > 1) > 0.5 and 1 < np.median(direct.psus[direct.sampled]) <= _FEW_PSUS)

    def lone_psus(self, direct: Direct) -> np.ndarray | None:
        """Give each area a code, which is shared by areas that lie wholly in the same PSU.

        Return None if no two areas do.
        """
        lone, codes = np.flatnonzero(direct.psus == 1), -1 - np.arange(len(direct.psus))
        codes[lone] = parents(self.area, self.variance.unit)[lone]
        distinct, codes = np.unique(codes, return_inverse=True)
        return codes if len(distinct) < len(codes) else None

    def _residuals(self, direct: Direct) -> tuple[np.ndarray, np.ndarray]:
        """Each row's area, counted among the sampled ones, and its distance from that area's mean."""
        return (np.cumsum(direct.sampled) - 1)[self.area], self.y - direct.estimate[self.area]

    def _recomputed(self, residuals: np.ndarray, groups: np.ndarray) -> np.ndarray | None:
        """Where the design has replicates, the deviations of the groups' means in each."""
        if (replicates := self.variance.replicates(self.weights)) is None:
            return None
        places = np.arange(len(groups)), groups
        moved, sizes = (replicates @ csr_array((own, places)) for own in (residuals, np.ones(len(groups))))
        return replicates.scaled(moved / np.where(sizes == 0, np.nan, sizes))


def _influences(contributions: Any, variance: DesignVariance) -> Iterator[Influence]:
    """The influence of each column.

    An area lies in few of a large design's units, and keeps the exact rows of those alone.
    """
    shared, exact = variance.shared(contributions), variance.exact(contributions)
    if exact is None:
        yield from (Influence(column[:, None]) for column in shared.T)
        return
    mark, numbers, values = exact[0], exact[1], csc_array(exact[2])
    for column, (start, stop) in zip(shared.T, pairwise(values.indptr), strict=True):
        own = Exact(mark, numbers[values.indices[start:stop]], values.data[start:stop, None])
        yield Influence(column[:, None], own)


@dataclass(frozen=True)
class Published:
    """Direct estimates that came with standard errors, which are taken as known and independent."""

    y: np.ndarray
    se: np.ndarray  # NaN or 0 where there is none
    area: np.ndarray
    sizes: np.ndarray  # (areas,) to average them by
    proportion: bool

    def direct(self, codes: np.ndarray, count: int) -> Direct:
        known, unit = self.se > 0, np.ones(len(self.y))
        if self.proportion:
            known, unit = known & (self.y > 0) & (self.y < 1), self.y * (1 - self.y)
        # An area that lacks a standard error is likely a small one.
        typical = np.quantile(self.se[known] ** 2 / unit[known], 0.9)
        if self.proportion:
            shrunk = (self.y / typical + self.y.mean()) / (1 / typical + 1)
            unit = shrunk * (1 - shrunk)
        groups, weights = codes[self.area], self.sizes[self.area]
        p = shares(weights, groups)
        absent = np.where(np.bincount(groups, minlength=count) > 0, 0, np.nan)
        estimate, variance, smoothed = (
            np.bincount(groups, part, count) + absent
            for part in (p * self.y, *(p**2 * np.where(known, self.se**2, v) for v in (np.nan, typical * unit)))
        )
        unknown = np.full(count, np.nan)
        effective = np.where(np.isnan(variance), 1 / typical, 0) + absent if self.proportion else None
        df = np.where(np.isnan(variance), _GUESSED_DF, np.inf) + absent
        weights = np.bincount(groups, weights, count)
        return Direct(estimate, variance, smoothed, df, effective, unknown, unknown, weights, np.zeros(count))

    def estimates(self, keys: Sequence[Key], direct: Direct, adjustment: Adjustment) -> list[Estimate]:
        """The direct estimates, with independent draws. A proportion's draws are those of its mid-p interval."""
        chosen, shape = direct.sampled, (*adjustment.shape, len(keys))
        value, variance, df = direct.estimate[chosen], direct.smoothed[chosen], np.minimum(direct.df[chosen], 1e6)
        rng = np.random.default_rng([adjustment.own_seed, 19])
        if direct.effective is None:
            draws = value + np.sqrt(variance * (df - 2) / df) * rng.standard_t(df, shape)
        else:
            size = np.where(direct.effective[chosen] > 0, direct.effective[chosen], value * (1 - value) / variance)
            side = rng.integers(0, 2, shape)
            draws = rng.beta(*np.maximum([size * value + side, size * (1 - value) + 1 - side], 1e-12))
        found = adjustment.sampled(keys, Draws.as_sampled(draws), value=value, checked=False)
        return [replace(found, se=np.sqrt(direct.variance[chosen])).with_columns(sd_unadjusted=np.nan)]
