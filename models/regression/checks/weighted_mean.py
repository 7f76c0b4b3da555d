"""A model's mean is the weighted mean only if its equations make it so, which those of some families do not."""

import numpy as np

from ...problem import Adjustment
from ..predictors.means import Means
from ..predictors.predictor import Columns
from .fit_checks import observed_response
from .point import Point

_OWN_CENTRES = {"robust": "discounts far values", "logarithms": "takes the mean from the logarithms"}
_NOTABLE = 0.25  # standard errors


def weighted_mean_warnings(
    means: Means, columns: Columns, merged_row: np.ndarray, weights: np.ndarray, point: Point, adjustment: Adjustment
) -> list[str]:
    """`columns` are those of the merged rows."""
    if (why := _OWN_CENTRES.get(means.family.own_centre or "")) is None:
        return []
    observed, shares = observed_response(means)[0], weights / weights.sum()
    direct = shares @ observed
    modelled = means.by_row(columns, point.posterior_mean[None])[0, 0, merged_row] @ shares
    se = float(np.linalg.norm(adjustment.variance.deviations((shares * (observed - direct))[:, None])))
    if abs(modelled - direct) <= _NOTABLE * se:
        return []
    return [
        f"The model's mean of the response is {modelled:,.6g}, but the weighted mean is {direct:,.6g} (standard error "
        f"{se:,.3g}). The {means.family.name} family {why}, and `mean` and the margins are the model's. For the "
        "population's mean use `describe`, or the gaussian or gamma family."
    ]
