"""The prior predictive check: what responses do the priors alone expect, for this population's covariates?"""

import numpy as np
import pandas as pd

from ....errors import InputError, listing
from ....findings import Finding, warning
from ...estimates.estimate import where_known
from ...formulas.restricted_splines import weighted_quantiles
from ...priors.covariance import covariance_root
from ...priors.drawing import is_proper, prior_draws
from ...problem import Adjustment
from ..checks.fit_checks import observed_response
from ..data import RegressionData
from ..margins.settings import row_weights

DRAWS = 2000
UNEXPECTED = 0.005  # the share of simulations beyond the observed value
QUANTILES = {"5th percentile": 0.05, "median": 0.5, "95th percentile": 0.95}
_FEWEST_ROWS, _MOST_ROWS = 20, 2000
_CERTAIN = 0.01
_LARGEST_LOG_COUNT = 25.0


def check_predictive(regression: RegressionData) -> None:
    family = regression.model.family
    if any(scalar.prior.joint for scalar in regression.scalars):
        raise InputError("`prior_predictive` cannot draw from a model of your own. Use `prior_sensitivity`.")
    if not family.has("draw") or family.latent:
        raise InputError(
            "`prior_predictive` simulates responses, which it cannot do for a Cox or Poisson-lognormal model, or for a "
            "censored or misclassified response. Use `prior_sensitivity`."
        )
    if improper := [scalar.name for scalar in regression.scalars if not is_proper(scalar)]:
        raise InputError(f"`prior_predictive` cannot draw from the flat prior of {listing(improper)}. State another.")


def prior_predictive(regression: RegressionData, adjustment: Adjustment) -> tuple[pd.DataFrame, list[Finding]]:
    """Simulate responses from the priors, and set the data beside them.

    Each simulation is a simple random sample of the weighted rows, of the design's effective size.
    """
    model, rng = regression.model, np.random.default_rng([adjustment.own_seed, 23])
    weights, observed = row_weights(model, regression.weights), observed_response(model)
    size = _effective_size(observed[0], weights, adjustment)
    chances = np.maximum(np.bincount(regression.merged_row, weights), 0)
    samples = rng.choice(len(chances), (DRAWS, size), p=chances / chances.sum())
    each = zip(prior_draws(regression.scalars, DRAWS, rng), samples, strict=True)
    names, seen = _observed(regression, observed, weights)
    simulated = np.array([_simulated(regression, values, rows, rng) for values, rows in each])
    tail = (1 - adjustment.level) / 2
    lower, median, upper = np.nanquantile(simulated, [tail, 0.5, 1 - tail], axis=0, method="nearest")
    less, at_most = (simulated < seen).mean(axis=0), (simulated <= seen).mean(axis=0)
    below = np.where(np.isnan(seen), np.nan, (less + at_most) / 2)
    table = {"statistic": names, "observed": seen, "median": median, "lower": lower, "upper": upper, "p_below": below}
    # Wide priors on several coefficients add up to more spread than any data have, which is no conflict with them.
    beyond = np.where(np.array(names) == "standard deviation", 1 - less, np.minimum(at_most, 1 - less))
    beyond = where_known(beyond, seen)
    stated = not all(scalar.default for scalar in regression.scalars)
    far = [n for n, own in zip(names, beyond, strict=True) if stated and own < UNEXPECTED and "percentile" not in n]
    return pd.DataFrame(table), [warning("prior-predicts-otherwise", far)] if far else []


def _effective_size(response: np.ndarray, weights: np.ndarray, adjustment: Adjustment) -> int:
    shares = weights / weights.sum()
    gaps = response - shares @ response
    variance = (adjustment.variance.deviations((shares * gaps)[:, None]) ** 2).sum()
    size = shares @ gaps**2 / variance if variance > 0 else len(weights)
    return int(np.clip(size, _FEWEST_ROWS, _MOST_ROWS))


def _observed(regression: RegressionData, observed: np.ndarray, weights: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The names of what `_simulated` gives, and its weighted values in the data."""
    family, shares, y = regression.model.family, weights / weights.sum(), observed[0]
    if family.binary:
        return ["mean", "share of rows with a chance under 1% or over 99%"], np.array([shares @ y, np.nan])
    if family.support == "categories":
        return [f"share in {prefix[:-1]}" for prefix in regression.model.outcome.means], observed @ shares
    found = {"mean": shares @ y, "standard deviation": np.sqrt(shares @ (y - shares @ y) ** 2)}
    found |= dict(zip(QUANTILES, weighted_quantiles(y, weights, np.array([*QUANTILES.values()])), strict=True))
    found |= {"share of zeros": shares @ (y == 0)} if family.support == "counts" else {}
    return list(found), np.array([*found.values()])


def _simulated(
    regression: RegressionData, values: np.ndarray, rows: np.ndarray, rng: np.random.Generator
) -> list[float]:
    model, columns = regression.model, regression.columns
    count, width, family = len(model.outcome.predictors), columns.fixed.shape[1], model.family
    eta = values[: count * width].reshape(count, width) @ columns.fixed[rows].T + columns.offset[rows]
    for block in (term.block for term in model.terms):
        root = covariance_root(values[block.scales[0] : block.scales[1]], len(block.predictors))
        noise = rng.standard_normal(block.shape)
        for j, (d, own) in enumerate(zip(block.predictors, root, strict=True)):
            effects = np.array(own) @ noise[: j + 1]
            eta[d] += (
                effects @ block.z[:, rows] if block.group is None else block.z[j, rows] * effects[block.group[rows]]
            )
    auxiliary = values[count * width : count * width + len(model.outcome.auxiliary), None]
    eta = np.minimum(eta, _LARGEST_LOG_COUNT) if family.support == "counts" else eta
    y = family.draw(eta, auxiliary, rng).ravel()
    if family.binary:
        return [y.mean(), (np.abs(family.mean(eta, auxiliary) - 0.5) > 0.5 - _CERTAIN).mean()]
    if family.support == "categories":
        return list(np.bincount(y, minlength=len(model.outcome.means)) / len(y))
    quantiles = np.quantile(y, [*QUANTILES.values()], method="inverted_cdf")
    found = [y.mean(), y.std(), *quantiles]
    return [*found, (y == 0).mean()] if family.support == "counts" else found
