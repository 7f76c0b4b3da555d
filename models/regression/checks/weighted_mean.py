"""Warn where a model's mean differs from the weighted mean. Only some families' equations make the two equal."""

import numpy as np

from ....findings import Finding, warning
from ...problem import Adjustment
from ..predictors.means import Means
from ..predictors.predictor import Columns
from .fit_checks import observed_response
from .point import Point

_NOTABLE = 0.25  # standard errors


def weighted_mean_warnings(
    means: Means, columns: Columns, merged_row: np.ndarray, weights: np.ndarray, point: Point, adjustment: Adjustment
) -> list[Finding]:
    """Compare the model's mean with the weighted mean. `columns` are those of the merged rows."""
    if (family := means.family).own_centre is None or not family.recorded_exactly:
        return []
    observed, shares = observed_response(means)[0], weights / weights.sum()
    direct = shares @ observed
    modelled = means.by_row(columns, point.posterior_mean[None])[0, 0, merged_row] @ shares
    se = float(np.linalg.norm(adjustment.variance.deviations((shares * (observed - direct))[:, None])))
    if abs(modelled - direct) <= _NOTABLE * se:
        return []
    figures = {"modelled": modelled, "direct": direct, "se": se}
    if family.own_centre == "stated":  # by a user, whose model need not reproduce the mean exactly
        return [warning("own-mean-differs", **figures)] if abs(modelled - direct) > se else []
    return [warning("own-centre", family=family.name, centre=family.own_centre, **figures)]
