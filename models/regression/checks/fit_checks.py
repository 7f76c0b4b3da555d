"""Does the model reproduce the weighted data? Statistics of the response beside their predictions.

Data replicated from the model would have no clusters, and so would vary too little. Each gap is therefore set
against its design-based standard error, less the part that fitting the model takes up.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ....findings import note
from ...estimates.wald import Hypothesis
from ...families import Family
from ...formulas.restricted_splines import weighted_quantiles
from ...problem import Adjustment
from ..predictors.means import Expectation, Means
from ..predictors.predictor import Columns
from .point import Point

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
GROUPS, GROUPS_EACH_CATEGORY = 10, 5
_FEW_EXPECTED = 10  # events, below which their observed spread says too little
_EXACT = 0.05  # a gap whose error is under this share of the statistic's is fixed by the fit


def has_checks(means: Means) -> bool:
    known = _has_quantiles(means.family) or means.outcome.events is not None
    return known and bool(means.outcome.means) and not means.predictor.groups


def _has_quantiles(family: Family) -> bool:
    return family.has("cdf") and (family.continuous or family.support == "counts")


def observed_response(means: Means) -> np.ndarray:
    """The response on the scale of the family's mean, (means, rows)."""
    outcome = means.outcome
    found = outcome.y[:1] if outcome.events is None else outcome.events
    if outcome.trials is not None:
        return found / outcome.trials
    return np.exp(found) if means.family.logged else found


@dataclass(frozen=True)
class _Statistics:
    """Weighted sums of one value of the rows."""

    check: str
    names: list[str]
    shares: np.ndarray  # (statistics, rows)
    observed: np.ndarray  # (rows,)
    mean: int = 0  # which of the family's means predicts it
    of: Expectation | None = None  # or what does in their place


def fit_checks(
    means: Means, columns: Columns, weights: np.ndarray, influence: np.ndarray, point: Point, adjustment: Adjustment
) -> tuple[pd.DataFrame, list[Hypothesis]]:
    """Make the table of checks and the test of calibration.

    `columns` are those of the analysed rows, and `weights` count their trials.
    """
    variance, rows = adjustment.variance, []
    df = variance.df or np.nan
    reach = special.stdtrit(df, (1 + adjustment.level) / 2)

    def gaps(one: _Statistics) -> tuple[np.ndarray, ...]:
        """Rows' predictions, and for each statistic its gradient, gap, and deviations before and after the fit."""
        predicted, gradient = (part[one.mean] for part in means.linearised(columns, point.values, one.shares, one.of))
        residuals = one.observed - predicted
        gap = one.shares @ residuals
        contributions = (
            one.shares * residuals - np.abs(one.shares) * (gap / np.abs(one.shares).sum(axis=1))[:, None]
        ).T
        after = contributions - influence @ (gradient @ point.jacobian).T
        return predicted, gradient, gap, variance.deviations(contributions), variance.deviations(after)

    for one in (*_distribution(means, weights), *_calibration(means, columns, weights, point)):
        predicted, gradient, gap, *deviations = gaps(one)
        before, se = (np.linalg.norm(part, axis=0) for part in deviations)
        testable = se > _EXACT * before
        if one.of is not None or means.outcome.events is not None:
            trials = 1 if means.outcome.trials is None else means.outcome.trials
            spread = np.maximum(predicted * (1 - predicted), 0)
            few = (one.shares > 0) @ (spread * trials) < _FEW_EXPECTED
            binomial = np.sqrt(one.shares**2 @ (spread / trials))
            before, testable = np.where(few, np.maximum(before, binomial), before), testable & ~few
        centre = one.shares @ predicted + gradient @ (point.posterior_mean - point.values)
        half = reach * np.sqrt(before**2 + ((gradient @ point.posterior_covariance) * gradient).sum(axis=1))
        bounds = (0, 1) if one.of is not None or means.outcome.events is not None else (-np.inf, np.inf)
        found: dict[str, Any] = {"check": one.check, "statistic": one.names, "observed": one.shares @ one.observed}
        found |= {
            "predicted": centre,
            "lower": np.clip(centre - half, *bounds),
            "upper": np.clip(centre + half, *bounds),
        }
        p_value = np.where(testable, 2 * special.stdtr(df, -np.abs(gap) / se), np.nan)
        rows.append(pd.DataFrame(found | {"se": np.where(variance.df > 0, se, np.nan), "p_value": p_value}))

    hypotheses = []
    if len(means.outcome.means) == 1:
        eta = means.linear(columns, point.values[None])[0, 0] - columns.offset
        hypotheses.append(Hypothesis("calibration", "calibration", (), note=note("test-few-predictions")))
        if len(np.unique(eta.round(9))) > 3:
            z = (eta - np.average(eta, weights=weights)) / eta.std()
            bends = _Statistics("", [], np.stack([z**2, z**3]) * weights / weights.sum(), observed_response(means)[0])
            _, _, gap, before, after = gaps(bends)
            hypotheses[0] = Hypothesis("calibration", "calibration", (), note=note("test-exact-fit"))
            if not before.any() or (np.linalg.norm(after, axis=0) > 1e-3 * np.linalg.norm(before, axis=0)).all():
                hypotheses[0] = Hypothesis(
                    "calibration", "calibration", (), gap, after.T @ after, note("test-calibration")
                )
    return pd.concat(rows, ignore_index=True), hypotheses


def _distribution(means: Means, weights: np.ndarray) -> Iterator[_Statistics]:
    shares, family, y = (weights / weights.sum())[None], means.family, means.outcome.y[0]
    for j, (prefix, observed) in enumerate(zip(means.outcome.means, observed_response(means), strict=True)):
        yield _Statistics("distribution", [f"{prefix}mean"], shares, observed, j)
    if not _has_quantiles(family) or (not family.continuous and (y % 1).any()):
        return
    cuts = np.unique([*weighted_quantiles(y, weights, QUANTILES), *([] if family.continuous else [0.0])])
    for cut in cuts[cuts < y.max()]:
        value = np.exp(cut) if family.logged else cut
        below = partial(family.cdf, value)
        yield _Statistics("distribution", [f"share at most {value:.6g}"], shares, (y <= cut) * 1.0, of=below)


def _calibration(means: Means, columns: Columns, weights: np.ndarray, point: Point) -> Iterator[_Statistics]:
    prefixes = means.outcome.means
    count = GROUPS if len(prefixes) == 1 else GROUPS_EACH_CATEGORY
    each = zip(prefixes, means.by_row(columns, point.values[None])[:, 0], observed_response(means), strict=True)
    for j, (prefix, predicted, observed) in enumerate(each):
        cuts = weighted_quantiles(predicted, weights, np.arange(1, count) / count)
        group = np.unique(np.searchsorted(cuts, predicted), return_inverse=True)[1]
        if size := int(group.max()):
            shares = (group == np.arange(size + 1)[:, None]) * weights
            names = [f"{prefix}mean in group {k + 1} of {size + 1}" for k in range(size + 1)]
            yield _Statistics("calibration", names, shares / shares.sum(axis=1, keepdims=True), observed, j)
