"""The design variance of each group's own weighted mean, smoothed across groups.

A group with few PSUs has a noisy variance, and one with a single PSU has none. So a model is fitted to all of them,
unit variance × dispersion × (Σp² + ρ × pairs in one PSU), where p are the rows' shares of the group's weight. Each
group's own estimate is then shrunk towards it, by as much as the scatter between groups allows (Smyth 2004).
"""

from dataclasses import dataclass

import numpy as np

from ...numerics.grouped import cells, parents, shares
from ...problem import DesignVariance

_MOST_LOST = 0.8  # of a variance, to centring on the group's own mean; beyond it the group has no usable estimate
_FEWEST_DF, _MOST_DF = 6.0, 200.0  # that the model counts for
_FEWEST_GROUPS = 8  # for a variance function
_SLOPE_SD = 0.4  # of its prior, in log variance for one standard deviation of a guide
_SCATTER = 0.1  # the relative variance of the groups' true variances about it


@dataclass(frozen=True)
class DirectVariances:
    """The groups' smoothed variances. Each field has an entry for each group."""

    smoothed: np.ndarray  # the posterior mean
    df: np.ndarray  # its posterior is a scaled inverse chi-square
    usable: np.ndarray  # whether the group's own estimate had a say
    clustering: np.ndarray  # the model's variance over that of independent rows with the same weights
    psus: np.ndarray


def direct_variances(
    residuals: np.ndarray, weights: np.ndarray, groups: np.ndarray, unit: np.ndarray, variance: DesignVariance | None
) -> DirectVariances:
    """Estimate and smooth the design variance of each group's weighted mean.

    `residuals` have weighted mean 0 in each group, and variances in proportion to `unit`, (groups,). The results are
    divided by `unit`, and a group whose `unit` is 0 tells nothing about variances. Without `variance`, the rows count
    as independent.
    """
    p = shares(weights, groups)
    standard = p * residuals / np.sqrt(np.where(unit > 0, unit, np.inf))[groups]
    rows = _Units(p, standard, groups, np.arange(len(p)), unit > 0, None)
    of_rows = rows.pooled(rows.squares, otherwise=1.0)
    psus = rows if variance is None else _Units(p, standard, groups, variance.unit, unit > 0, variance)
    paired = np.maximum(psus.squares - rows.squares, 0)
    trust = psus.df / psus.squares
    correlation = 0.0
    if trust @ paired > 1e-9 and of_rows > 0:
        correlation = np.clip(trust @ (psus.own / of_rows - rows.squares) / (trust @ paired), 0, 1)
    shape = rows.squares + correlation * paired
    # A census has no variance, and the floor only keeps its precision finite.
    model = shape * max(psus.pooled(shape, otherwise=of_rows), 1e-8 * of_rows, 1e-300)

    ratio, df = psus.own / model, psus.df
    scatter = np.average((ratio - 1) ** 2 - 2 / np.maximum(df, 1e-9), weights=df**2) if df.any() else 0.0
    prior = np.clip(4 + 2 / max(scatter, 1e-9), _FEWEST_DF, _MOST_DF)
    smoothed = model * (prior - 2 + df * ratio) / (prior - 2 + df)
    together = 1 / (1 / (prior + df) + 1 / max(df.sum() if df.any() else rows.df.sum(), 1.0))
    clustering = model / rows.squares / of_rows if of_rows > 0 else np.ones(len(model))
    return DirectVariances(smoothed, np.maximum(together, 3.0), df > 0, clustering, psus.counts)


def variance_function(variances: np.ndarray, df: np.ndarray, guides: np.ndarray) -> np.ndarray:
    """Each group's variance of one row, relative to the others', from a gamma regression on `guides`, (groups, any).

    Incomes vary more in rich areas, and large areas are more mixed than small ones. The slopes are shrunk, and they
    carry no group further than the groups that gave them.
    """
    used = df > 0
    if used.sum() < _FEWEST_GROUPS or not variances[used].any():
        return np.ones(len(df))
    guides = np.clip(guides, guides[used].min(axis=0), guides[used].max(axis=0))
    guides = np.column_stack([np.log(g) if g.min() > 0 else g for g in guides.T])
    spread = np.where(np.ptp(guides, axis=0) > 1e-9 * np.abs(guides).max(axis=0), guides.std(axis=0), np.inf)
    x = np.column_stack([np.ones(len(df)), (guides - guides.mean(axis=0)) / spread])
    y, slopes = variances / np.average(variances, weights=df), np.zeros(x.shape[1])
    ridge = np.diag([0.0] + [_SLOPE_SD**-2] * guides.shape[1])
    trust = df / (2 + df * _SCATTER)
    for _ in range(20):
        errors = y / np.exp(x @ slopes) - 1
        own = trust / max(trust @ errors**2 / used.sum(), 1.0)
        slopes += np.clip(np.linalg.solve(x.T * own @ x + ridge, x.T @ (own * errors) - ridge @ slopes), -0.5, 0.5)
    return np.exp(x @ slopes)


class _Units:
    """Each group's own variance estimate from its units, made unbiased, with its degrees of freedom."""

    def __init__(
        self,
        p: np.ndarray,
        contributions: np.ndarray,
        groups: np.ndarray,
        units: np.ndarray,
        informative: np.ndarray,
        variance: DesignVariance | None,
    ) -> None:
        cell = cells(groups, units)
        group, share, totals = parents(cell, groups), np.bincount(cell, p), np.bincount(cell, contributions)
        self.counts = np.bincount(group)
        self.squares, cubes, fourths = (np.bincount(group, share**power) for power in (2, 3, 4))
        raw = np.bincount(group, totals**2) if variance is None else variance.of_groups(contributions, groups)
        lost = self.squares if variance is None else variance.of_groups(p, groups)
        count, uneven = self.squares**2 / fourths, 2 * cubes / self.squares**2 - 1
        if variance is not None and len(group) == len(p) and not variance.simple:
            # Replicate weights name no PSUs, but how a group's total weight varies between them shows how few it has.
            self.squares = np.clip(lost, self.squares, 1)
            count = np.minimum(count, 1 / self.squares)
        lost = lost * uneven
        usable = informative & (self.counts > 1) & (lost < _MOST_LOST)
        self.own = np.where(usable, raw / (1 - np.minimum(lost, _MOST_LOST)), 0.0)
        # Heavy tails make a variance noisier than a chi-square on its count of units.
        sizes = totals[usable[group]] ** 2 / np.bincount(cell, p**2)[usable[group]]
        kurtosis = max(np.mean(sizes**2) / np.mean(sizes) ** 2, 3.0) if sizes.any() else 3.0
        df = np.maximum(count - 1, 0.25) * 2 / (kurtosis - 1)
        self.df = np.where(usable, df if variance is None else np.minimum(df, variance.df), 0.0)

    def pooled(self, shape: np.ndarray, otherwise: float) -> float:
        return float(np.average(self.own / shape, weights=self.df)) if self.df.any() else otherwise
