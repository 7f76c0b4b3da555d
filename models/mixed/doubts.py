"""Warnings that a weighting does not suit the weights, or that the data cannot carry the group terms."""

import numpy as np

from ...errors import listing
from ..numerics.grouped import kish_sizes, shares
from ..regression.problem import Regression
from .intraclass import effect_variance
from .scheme import Scheme

_NOTABLE = 0.15  # relative
_SMALL_GROUP = 20  # effective rows
_SURE = 3.0  # standard errors
_FAR_FROM_ZERO = 6.0  # standard deviations of a slope's variable
_NEARLY_SEPARATED = 5.0  # a standard deviation of the effects, in logits


def term_doubts(regression: Regression, scheme: Scheme) -> list[str]:
    """Those that the group terms show before a fit."""
    found, outcome, family = [], regression.model.outcome, regression.model.family
    alone = {g.name for g in scheme.groupings if len(g.labels) == len(g.codes)}
    if alone and (outcome.auxiliary or (family.binary and not family.has_trials)):
        found.append(
            f"Every group of {listing(sorted(alone))} has one row, so the data cannot tell spread between groups from "
            "spread within them, and the priors divide the two. Remove the group term, or use larger groups."
        )
    for term, grouping in zip(scheme.terms, scheme.groupings, strict=True):
        z = term.block.z[np.ptp(term.block.z, axis=1) > 0]
        if len(z) < len(term.block.z) and (np.abs(z.mean(axis=1)) > _FAR_FROM_ZERO * z.std(axis=1)).any():
            found.append(
                f"A variable whose slope differs by {grouping.name} lies far from zero, which is where the groups' "
                "intercepts and their prior are taken. That hides the slopes' spread. Centre it, as in center(year)."
            )
    return found


def separation_doubts(regression: Regression, scheme: Scheme, values: np.ndarray) -> list[str]:
    """Quadrature fails, and the spread has no upper bound, where nearly every group is all of one outcome."""
    weights = np.bincount(regression.merged_row, regression.weights)
    spread = np.sqrt(sum(effect_variance(term.block, weights, values) for term in scheme.terms))
    if regression.model.family.link not in ("logit", "probit") or spread < _NEARLY_SEPARATED:
        return []
    return [
        f"The groups differ so much (a standard deviation of {spread:.0f}) that most have only one outcome. The "
        "estimates then rest on the priors, and are rough. If the response describes the group, analyse a row a group."
    ]


def weighting_doubts(regression: Regression, scheme: Scheme) -> list[str]:
    """Those that the weights alone show."""
    remedy = f"Remove `weighting`, which then is {'double-effective' if scheme.reason else 'effective'}."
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
            found.append(
                f"With `weighting: {scheme.weighting}`, these weights make the groups of {listing(off)} seem better or "
                "worse measured than they are. That biases their standard deviation, and the intervals of their "
                f"effects are too wide or too narrow. {remedy}"
            )
    uneven = [n for n, g in groupings.items() if g.certain and g.weights.std() > _NOTABLE and not g.from_column]
    if scheme.weighting == "double" and uneven:
        found.append(
            f"The groups of {listing(uneven)} do not seem to have been sampled, but `weighting: double` gives them "
            f"weights, which biases the intervals of their effects. {remedy}"
        )
    lowest = scheme.nesting.lowest
    sizes = kish_sizes(rows, lowest.codes)
    if scheme.weighting == "size" and np.median(sizes) < _SMALL_GROUP and np.mean(lowest.sizes / sizes) > 1 + _NOTABLE:
        found.append(
            "Weights are uneven within small groups, so `weighting: size` makes the groups seem better measured than "
            f"they are, and biases their standard deviation upwards. {remedy}"
        )
    return found


def selection_doubts(regression: Regression, scheme: Scheme, scores: np.ndarray) -> list[str]:
    """Whether, within small groups, a row's weight goes with its residual or with that residual's size."""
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
    remedy = "Compare with a model that `weighting: pairwise` takes" if scheme.reason else "Use `weighting: pairwise`"
    return [
        f"Within the groups of {scheme.groupings[scheme.chain[-1]].name}, rows' weights go with their residuals, as if "
        f"rows were selected on their outcome. In groups this small, that biases `weighting: {scheme.weighting}`. "
        f"{remedy}."
    ]
