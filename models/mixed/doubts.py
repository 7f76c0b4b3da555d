"""Warnings that a weighting does not suit the weights, or that the data cannot carry the group terms."""

import numpy as np

from ...findings import Finding, warning
from ..numerics.grouped import kish_sizes, shares
from ..regression.problem import Regression
from .intraclass import effect_variance
from .scheme import Scheme

_NOTABLE = 0.15  # relative
_SMALL_GROUP = 20  # effective rows
_SURE = 3.0  # standard errors
_FAR_FROM_ZERO = 6.0  # standard deviations of a slope's variable
_NEARLY_SEPARATED = 5.0  # a standard deviation of the effects, in logits


def term_doubts(regression: Regression, scheme: Scheme) -> list[Finding]:
    """The warnings that the group terms give before the model is fitted."""
    found, outcome, family = [], regression.model.outcome, regression.model.family
    alone = {g.name for g in scheme.groupings if len(g.labels) == len(g.codes)}
    if alone and (outcome.auxiliary or (family.binary and not family.has_trials)):
        found.append(warning("one-row-groups", sorted(alone)))
    for term, grouping in zip(scheme.terms, scheme.groupings, strict=True):
        z = term.block.z[np.ptp(term.block.z, axis=1) > 0]
        if len(z) < len(term.block.z) and (np.abs(z.mean(axis=1)) > _FAR_FROM_ZERO * z.std(axis=1)).any():
            found.append(warning("uncentred-slope", grouping.name))
    return found


def separation_doubts(regression: Regression, scheme: Scheme, values: np.ndarray) -> list[Finding]:
    """Warn where nearly every group is all of one outcome.

    Quadrature then fails, and the groups' spread has no upper bound.
    """
    weights = np.bincount(regression.merged_row, regression.weights)
    spread = np.sqrt(sum(effect_variance(term.block, weights, values) for term in scheme.terms))
    if regression.model.family.support not in ("binary", "categories") or spread < _NEARLY_SEPARATED:
        return []
    return [warning("separated-groups", spread=spread)]


def weighting_doubts(regression: Regression, scheme: Scheme) -> list[Finding]:
    """The warnings that follow from the weights alone."""
    default = "double-effective" if scheme.reason else "effective"
    rows, found = regression.weights, []
    groupings = {grouping.name: grouping for grouping in scheme.groupings}
    if scheme.weighting in ("double", "single"):
        # The rows of a group count for their weights' sum, against an effect whose density counts for the group's.
        off = [
            name
            for name, g in groupings.items()
            if np.average(np.abs(np.log(np.bincount(g.codes, rows) / g.weights / kish_sizes(rows, g.codes)))) > _NOTABLE
        ]
        if off:
            found.append(warning("unscaled-group-weights", off, weighting=scheme.weighting, default=default))
    uneven = [n for n, g in groupings.items() if g.certain and g.weights.std() > _NOTABLE and not g.from_column]
    if scheme.weighting == "double" and uneven:
        found.append(warning("unsampled-groups-weighted", uneven, default=default))
    lowest = scheme.nesting.lowest
    sizes = kish_sizes(rows, lowest.codes)
    if scheme.weighting == "size" and np.median(sizes) < _SMALL_GROUP and np.mean(lowest.sizes / sizes) > 1 + _NOTABLE:
        found.append(warning("uneven-weights-in-groups", default=default))
    unequal = [name for name, g in groupings.items() if g.weights.std() > _NOTABLE]
    if scheme.weighting == "pairwise" and unequal:
        found.append(warning("pairwise-sd-runs-short", unequal))
    return found


def selection_doubts(regression: Regression, scheme: Scheme, scores: np.ndarray) -> list[Finding]:
    """Warn if, within small groups, a row's weight goes with its residual or with that residual's size."""
    groups, weights = scheme.nesting.lowest.codes, regression.weights
    if scheme.weighting == "pairwise" or np.median(kish_sizes(weights, groups)) >= _SMALL_GROUP:
        return []

    def centred(values: np.ndarray) -> np.ndarray:
        return values - np.bincount(groups, values * shares(np.ones(len(values)), groups))[groups]

    logs = centred(np.log(weights))
    if logs.std() < _NOTABLE / 3:
        return []
    # A heavy row draws its group's effect to itself, so sizes are taken about the group's plain mean.
    signs = [scores, np.abs(centred(scores))] if regression.model.family.normal else [scores]
    by_group = [np.bincount(groups, logs * centred(sign)) for sign in signs]
    if not any(abs(own.sum()) > _SURE * np.linalg.norm(own) for own in by_group):
        return []
    name = scheme.groupings[scheme.chain[-1]].name
    return [warning("selection-within-groups", name, weighting=scheme.weighting, pairwise=not scheme.reason)]
