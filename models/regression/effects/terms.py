"""Turn a predictor's splines and group terms into blocks of shrunk effects, with their scale parameters."""

from dataclasses import replace

import numpy as np

from ....errors import InputError
from ...families import Outcome
from ...formulas.model_matrix import INTERCEPT
from ...priors.covariance import covariance_scalars
from ..predictors.predictor import Columns, Predictor
from .hierarchical import Block, EffectTerm

MOST_CORRELATED_EFFECTS = 8


def effect_terms(
    predictor: Predictor, columns: Columns, rows: np.ndarray, weights: np.ndarray, outcome: Outcome, used: int
) -> list[EffectTerm]:
    """Make a term for each spline and group term.

    `columns` and `weights` are those of `rows`, the merged rows, and `used` values come before the terms' scales.

    Blocks run from the fewest effects to the most, since each is standardised given the ones before it.
    """
    terms: list[EffectTerm] = []
    prefixes = outcome.predictors
    for source, (spline, z) in enumerate(zip(predictor.splines, columns.shrunk, strict=True)):
        size = np.sqrt(np.average((z**2).sum(axis=1), weights=weights))
        for d, prefix in enumerate(prefixes):
            scalars = covariance_scalars(prefix, [spline.term.name], [outcome.scale / size], correlated=False)
            block = Block(z.T, None, np.ones(z.shape[1]), None, (d,), (0, 0))
            names = [prefix + name for name in spline.names[-z.shape[1] :]]
            terms.append(EffectTerm(block, scalars, "spline", names, source))
    for source, (group, z) in enumerate(zip(predictor.groups, columns.grouped, strict=True)):
        grouping = group.grouping
        effects = [prefix + name for prefix in prefixes for name in group.matrix.names]
        if not 0 < len(effects) <= MOST_CORRELATED_EFFECTS:
            raise InputError(
                f"each {grouping.name} has {len(effects)} effects in one group term, which takes 1 to "
                f"{MOST_CORRELATED_EFFECTS}. Split it into several terms, or use fewer slopes."
            )
        means = np.average(z, axis=0, weights=weights)
        spreads = np.sqrt(np.average((z - means) ** 2, axis=0, weights=weights))
        constant = np.ptp(z, axis=0) == 0
        for name in np.array(group.matrix.names)[constant]:
            if name != INTERCEPT:
                raise InputError(f"'{name}' is constant on the rows analysed. Remove it from the group term.")
        scales = outcome.scale / np.where(constant, 1.0, spreads)
        # A group's intercept is its height where its slopes' columns are zero, which may be far from the data.
        scales[constant] = np.hypot(outcome.scale, np.linalg.norm((means * scales)[~constant]))
        scalars = covariance_scalars(
            f"{grouping.name}:", effects, np.tile(scales, len(prefixes)).tolist(), group.correlated
        )
        entered = tuple(d for d in range(len(prefixes)) for _ in group.matrix.names)
        block = Block(np.tile(z.T, (len(prefixes), 1)), grouping.codes[rows], grouping.weights, None, entered, (0, 0))
        names = [f"{grouping.name}[{level}]:{effect}" for effect in effects for level in grouping.labels]
        terms.append(EffectTerm(block, scalars, "group-effect", names, source))
    return placed(sorted(terms, key=lambda term: len(term.names)), used)


def latent_term(outcome: Outcome, weights: np.ndarray) -> EffectTerm:
    """The Poisson-lognormal's latent terms: every row is a group, weighted as the row is."""
    names = [prefix[:-1] for prefix in outcome.predictors]
    z, entered = np.ones((len(names), len(weights))), tuple(range(len(names)))
    block = Block(z, np.arange(len(weights)), weights, None, entered, (0, 0))
    return EffectTerm(block, covariance_scalars("", names, [1.0] * len(names), correlated=True), None, [], 0)


def placed(terms: list[EffectTerm], used: int) -> list[EffectTerm]:
    """Tell each block where its scale parameters lie."""
    result = []
    for term in terms:
        result.append(replace(term, block=replace(term.block, scales=(used, used + len(term.scalars)))))
        used += len(term.scalars)
    return result
