"""Direct estimates: each area's own weighted mean, with its design variance as it is and smoothed."""

from dataclasses import dataclass

import numpy as np

from ..adjustment.between_groups import psu_counts
from ..mixed.direct_variances import direct_variances, variance_function
from ..numerics.grouped import kish_sizes, shares
from ..problem import DesignVariance

_GUESSED_DF = 6.0  # of the variance that is assumed for an estimate that came without one
_AS_ONE = 0.5  # the relative variance of an area's total weight


@dataclass(frozen=True)
class Direct:
    """Each array has an entry for every area of the population; NaN or 0 where it has no sample."""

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

    def direct(self, codes: np.ndarray, count: int) -> Direct:
        """For `count` groups of areas; `codes` has each area's."""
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
        model = direct_variances(residuals, self.weights, groups, unit, self.variance)
        psus, raw = psu_counts(groups, self.variance), self.variance.of_groups(p * residuals, groups)
        # Outside a census, a variance of nothing is an accident: PSUs that agree, or replicates that keep them whole.
        void = (raw <= 1e-12 * spread / rows) & (np.bincount(groups, self.variance.share[self.variance.unit]) > 0)
        psus[void & (psus == rows) & (self.variance.of_groups(p, groups) > _AS_ONE)] = 1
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
