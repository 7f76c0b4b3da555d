"""From an estimate to its rows of estimates.parquet."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...findings import Finding
from .draws import by_quantity, limits_of
from .e_values import e_value_columns
from .estimate import Estimate
from .noise import mean_t_variance
from .proportions import failed_standards, jeffreys, rarer_count


def with_standards(estimate: Estimate) -> Estimate:
    """Add to an estimate's reasons the presentation standards that its proportions fail.

    A census has no sampling error, so it fails none.
    """
    if estimate.events is None:
        return estimate
    reasons, names = dict(estimate.reasons), estimate.names
    judged = np.flatnonzero((estimate.events[3] > 0) & np.isfinite(estimate.value))
    numbers = (own[judged] for own in (estimate.value, estimate.se, estimate.df, *estimate.events[:2]))
    for place, failed in zip(judged, failed_standards(*numbers), strict=True):
        if failed:
            earlier = reasons.get(names[place])
            reasons[names[place]] = tuple(dict.fromkeys((*earlier, *failed))) if earlier else failed
    return replace(estimate, reasons=reasons)


def rows_of(estimates: Sequence[Estimate], level: float) -> dict[str, Any]:
    """The rows of some estimates, as a dictionary of columns.

    `unreliable` holds each row's findings, which are still to be put into words.
    """
    parts = [columns_of(one, level) for one in estimates]
    columns: dict[str, Any] = {
        name: np.concatenate([part.get(name, np.full(len(part["mean"]), np.nan)) for part in parts])
        for name in dict.fromkeys(name for part in parts for name in part)
    }
    keys = [key for one in estimates for key in one.keys]
    reasons: list[tuple[Finding, ...]] = [one.reasons.get(name, ()) for one in estimates for name in one.names]
    named = {"parameter": [key.name for key in keys], "kind": [key.kind for key in keys], "unreliable": reasons}
    return columns | named | {"level": level}


def columns_of(estimate: Estimate, level: float) -> dict[str, np.ndarray]:
    lower, median, upper = limits_of(estimate, level)
    sd, plain = spreads_of(estimate)
    columns = {
        "mean": estimate.value,
        "median": np.where(np.isnan(median), estimate.value, median),  # without an interval there is still an estimate
        "sd": sd,
        "lower": lower,
        "upper": upper,
        "se": estimate.se,
        "sd_unadjusted": plain,
        "deff": np.divide(estimate.se, plain, out=np.full(len(plain), np.nan), where=plain > 0) ** 2,
        "df": np.floor(estimate.df + 1e-9),
        "n": np.round(estimate.n),
        "adjusted": np.full(len(plain), estimate.adjusted),
    }
    return columns | e_value_columns(estimate, lower, upper) | dict(estimate.columns)


def spreads_of(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviations of the published draws, and of the unadjusted ones."""
    if estimate.draws and not estimate.normal:
        with np.errstate(over="ignore", invalid="ignore"):
            sd, plain = (
                by_quantity(d).std(axis=1, ddof=1) for d in (estimate.draws.widened, estimate.draws.unadjusted)
            )
        return sd, estimate.columns.get("sd_unadjusted", plain)
    assert estimate.unadjusted
    stretch = {df: mean_t_variance(estimate.drawing.total, df) for df in np.unique(estimate.tails)}
    sd = estimate.se * np.sqrt([stretch.get(df, np.nan) for df in estimate.tails])
    if (empty := rarer_count(estimate) == 0).any():
        (first, second), width = jeffreys(estimate), np.array([key.scale.high - key.scale.low for key in estimate.keys])
        sd = np.where(empty, width * np.sqrt(first * second / (first + second + 1)) / (first + second), sd)
    return sd, np.sqrt(estimate.unadjusted.variances())
