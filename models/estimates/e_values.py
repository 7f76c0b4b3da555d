"""E-values (VanderWeele and Ding 2017): how strong an unmeasured confounder must be to explain an effect away."""

import numpy as np

from .estimate import Estimate

RATIO_OF_EFFECT = "effect-ratio"  # the kind of a ratio of risks or of means
OUTCOME_SD = "outcome_sd"  # the column in which a difference of means carries the response's standard deviation
_LOG_RATIO_PER_SD = 0.91  # the risk ratio of a response that is cut in two, for a shift of one standard deviation


def e_value(ratio: np.ndarray) -> np.ndarray:
    """The risk ratio that a confounder needs with both the treatment and the response, to make this one out of 1."""
    with np.errstate(all="ignore"):
        away = np.where(ratio > 0, np.maximum(ratio, 1 / ratio), np.nan)
        return away + np.sqrt(away * (away - 1))


def e_values(ratio: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The E-values of risk ratios, and of the limits that are nearer to 1. An interval that holds 1 gives 1."""
    return e_value(ratio), e_value(np.clip(1.0, lower, upper))


def e_value_columns(estimate: Estimate, lower: np.ndarray, upper: np.ndarray) -> dict[str, np.ndarray]:
    """The E-value columns of estimates.parquet.

    They follow from the published limits, so they are computed after any pooling.
    """
    ends = np.array([estimate.value, lower, upper])
    if OUTCOME_SD in estimate.columns:
        ends = np.exp(np.clip(_LOG_RATIO_PER_SD * ends / estimate.columns[OUTCOME_SD], -300, 300))
    elif not all(key.kind == RATIO_OF_EFFECT for key in estimate.keys):
        return {}
    return dict(zip(("e_value", "e_value_limit"), e_values(*ends), strict=True))
