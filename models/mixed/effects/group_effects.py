"""Each group's effects, drawn given the adjusted draws of the other parameters.

An effect has two sources of doubt: the design variance of its group's direct estimate, and its prior. The first is
met by scaling the group's rows to the size that the design gives them. The second is kept as it is.
Where groups share PSUs, the first is drawn with the design's correlations.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...adjustment.between_groups import moves_as_one
from ...estimates.estimate import Draws
from ...numerics.grouped import kish_sizes, shares, within
from ...problem import Adjustment, DesignVariance
from ...regression.predictors.predictor import Columns
from ...regression.problem import Regression
from ..scheme import Scheme
from .conditional import Conditional, Errors, Rows, Sites
from .direct_variances import DirectVariances, direct_variances
from .shared_errors import SharedErrors

_LEAST_KEPT = 0.1


@dataclass(frozen=True)
class GroupEffects:
    draws: Draws  # stacked term by term, as the scheme lists them
    scores: np.ndarray  # (rows,) each row's residual, on the scale of its score
    joint: bool  # whether their sampling errors are the run's shared noise


def fixed_columns(regression: Regression, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
    """The fixed columns, and the place among the values of each one's coefficient.

    They include the shrunk columns of splines, whose coefficients end the values.
    """
    splines = [columns.shrunk[term.source] for term in regression.terms if term.kind == "spline"]
    x, width = np.hstack([columns.fixed, *splines]), columns.fixed.shape[1]
    return x, np.concatenate([np.arange(width), len(regression.scalars) + np.arange(x.shape[1] - width)])


def plain_rows(regression: Regression) -> Rows:
    columns, outcome, width = regression.columns, regression.model.outcome, regression.columns.fixed.shape[1]
    y, auxiliary = outcome.y[:, regression.merged_source], slice(width, width + len(outcome.auxiliary))
    return Rows(
        regression.model.family, y, *fixed_columns(regression, columns), columns.offset, auxiliary, outcome.scale
    )


def spans_psus(scheme: Scheme, variance: DesignVariance | None) -> bool:
    return variance is not None and not moves_as_one(scheme.nesting.lowest.codes, variance)


def group_effects(regression: Regression, scheme: Scheme, values: Draws, adjustment: Adjustment) -> GroupEffects:
    typical = np.median(values.projected, axis=(0, 1))
    spread, plain, sites, shared = spread_in_groups(regression, scheme, adjustment.variance, typical)
    adjusted = _conditional(regression, scheme, 1 / spread.smoothed)
    own, noise, intercepts = adjusted.sites(typical, sites), [adjustment.own_seed, 13], _lowest_intercepts(scheme)
    errors = [Errors(intercepts, one) for one in shared.draws(adjustment)] if shared and intercepts else [None, None]
    widened = projected = adjusted.draws(own, values.projected, noise, errors[0])
    if values.widened is not values.projected:
        widened = adjusted.draws(own, values.widened, noise, errors[1])
    draws = Draws(plain.draws(sites, values.unadjusted, noise), projected, widened)
    return GroupEffects(draws, sites.slope[regression.merged_row], errors[0] is not None)


def _lowest_intercepts(scheme: Scheme) -> slice | None:
    """Where the lowest groups' intercepts lie among the stacked effects, or None if they have no intercepts."""
    blocks = [term.block for term in scheme.terms[: scheme.chain[-1] + 1]]
    lines, count = np.flatnonzero((blocks[-1].z == 1).all(axis=1)), blocks[-1].shape[1]
    if not len(lines):
        return None
    start = sum(block.shape[0] * block.shape[1] for block in blocks[:-1]) + int(lines[0]) * count
    return slice(start, start + count)


def spread_in_groups(
    regression: Regression, scheme: Scheme, variance: DesignVariance | None, values: np.ndarray
) -> tuple[DirectVariances, Conditional, Sites, SharedErrors | None]:
    """Estimate the variance of each lowest group's mean score, as a multiple of the model's variance for one row.

    Where the groups share PSUs, only the part of the variance that sets them apart counts. The conditional model that
    was used, its sites, and any shared errors are returned too.
    """
    groups, weights = scheme.nesting.lowest.codes, regression.weights
    model = _conditional(regression, scheme, kish_sizes(weights, groups))
    sites = model.sites(values)
    slope, curvature = sites.slope[regression.merged_row], sites.curvature[regression.merged_row]
    mean, unit = (np.bincount(groups, shares(weights, groups) * part) for part in (slope, curvature))
    residuals = slope - curvature * (mean / np.maximum(unit, 1e-300))[groups]
    # An effect is no total of a finite population, so the design's correction for one is taken out again.
    kept = 0.0 if variance is None or not spans_psus(scheme, variance) else np.mean(variance.share[variance.unit])
    design = variance if kept > _LEAST_KEPT else None
    found = direct_variances(residuals, weights, groups, unit, design)
    if design is None:
        return found, model, sites, None
    # A term for the PSUs themselves already carries what the groups share.
    modelled = any(moves_as_one(g.codes, design) and not within(g.codes, groups) for g in scheme.groupings)
    shared, level = None, np.sqrt(unit / found.smoothed)[:, None]
    if _lowest_intercepts(scheme) and not modelled:
        shared = SharedErrors.of(shares(weights, groups) * residuals, groups, design, level)
    factor = (shared.apart if shared else 1) / kept
    return replace(found, smoothed=found.smoothed * factor, clustering=found.clustering * factor), model, sites, shared


def _conditional(regression: Regression, scheme: Scheme, sizes: np.ndarray) -> Conditional:
    """The effects' conditional model, in which the rows of each lowest group count for `sizes` rows."""
    nesting = scheme.nesting
    top, lowest = nesting.levels[0], nesting.lowest.codes
    # A top group's own weight bears only on groupings that cross it.
    scaled = top.weights * top.weights.sum() / (top.weights**2).sum()
    wanted = scaled if len(scheme.chain) < len(scheme.terms) else np.ones(len(scaled))
    powers = nesting.powers(top=wanted)[:-1]
    of_term = dict(zip(scheme.chain, powers, strict=True))
    blocks = [replace(t.block, weights=of_term.get(j, np.ones(t.block.shape[1]))) for j, t in enumerate(scheme.terms)]
    weights = np.bincount(regression.merged_row, sizes[lowest] * shares(regression.weights, lowest))
    return Conditional(plain_rows(regression), blocks, weights, powers[-1][lowest[regression.merged_source]])
