"""Draw from the Fay-Herriot model without a Markov chain: a grid for its one or two variance parameters.

A proportion enters as a binomial count on its effective sample size, which gives an area without events a likelihood.
Expectation propagation finds the normal observation on the logit scale that stands in for each. Where events
are rare the best one changes with the standard deviation, so it is found at several and interpolated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import softmax

from .latent import Given, Model

_ROUNDS, _SETTLED = 12, 0.05  # the second is a move of an area's mean, in its standard deviations
_CELLS, _CELLS_WITH_SHARE = (64, 1), (14, 9)
_NEGLIGIBLE = 7.0  # in log probability, below the heaviest cell
_BATCHES = 200  # distinct draws of the variances; each costs a factorisation
_ANCHORS, _WELL_KNOWN = 7, 0.1  # standard deviations at which to find them, unless its relative error is below this
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(31)

LogMasses = Callable[[np.ndarray], np.ndarray]  # of a prior, between edges
Sites = tuple[np.ndarray, np.ndarray]  # each area's normal observation, and its precision


@dataclass(frozen=True)
class Evidence:
    """What each area's own sample says."""

    seen: np.ndarray
    precision: np.ndarray
    df: np.ndarray  # of the variance; infinite where it is known
    trials: np.ndarray  # above 0 where the likelihood is binomial, and `seen` only a start
    successes: np.ndarray


class Batch(NamedTuple):
    """Some draws that have the same variances."""

    places: np.ndarray
    seen: np.ndarray
    precision: np.ndarray
    variances: np.ndarray  # the standard deviation, and the spatial share


def draw_variances(
    model: Model,
    evidence: Evidence,
    priors: tuple[LogMasses, LogMasses],
    bounds: np.ndarray,
    start: float,
    count: int,
    rng: np.random.Generator,
) -> list[Batch]:
    """Draw the variance parameters, in batches.

    `bounds`, (2, 2), are those of the standard deviation and the spatial share, and `start` is a large standard
    deviation.
    """
    edges, logs, sites = _grid(model, evidence, priors, bounds, start)
    (seen, precision), chances, shape = sites, softmax(logs), logs.shape
    sds, typical = _middles(edges[0]), _typical(edges, logs)
    following = None
    if evidence.trials.any() and chances.sum(axis=1) @ (sds / typical[0] - 1) ** 2 > _WELL_KNOWN**2:
        following, correction = _along_sd(model, evidence, sites, edges[0], typical[1])
        chances = softmax(logs + correction(sds)[:, None])

    # Stratified draws of the cell, then a uniform one within it.
    batches = min(count, _BATCHES * (1 if model.graph is not None else 2))
    points = np.empty((batches, 2))
    totals = np.concatenate([[0], np.cumsum(chances.sum(axis=1))])
    points[:, 0] = np.interp((np.arange(batches) + 0.5) / batches * totals[-1], totals, edges[0])
    for point, quantile in zip(points, (rng.permutation(batches) + 0.5) / batches, strict=True):
        line = np.concatenate([[0], np.cumsum(chances[min(np.searchsorted(edges[0], point[0]), shape[0]) - 1])])
        point[1] = np.interp(quantile * line[-1], line, edges[1])
    found, doubted = [], np.isfinite(evidence.df)
    for point, rows in zip(points, np.array_split(rng.permutation(count), batches), strict=True):
        if following is not None:
            pull, precision = following(point[0])
            seen = pull / np.maximum(precision, 1e-300)
        own = precision.copy()
        own[doubted] *= rng.chisquare(evidence.df[doubted]) / (evidence.df[doubted] - 2)
        found.append(Batch(rows, seen, own, point))
    return found


def _grid(
    model: Model, evidence: Evidence, priors: tuple[LogMasses, LogMasses], bounds: np.ndarray, start: float
) -> tuple[list[np.ndarray], np.ndarray, Sites]:
    """The edges of cells that hold the variance parameters' posterior, its log masses, and the sites behind those."""
    shape = _CELLS if model.graph is None else _CELLS_WITH_SHARE
    box = np.array([[bounds[0, 0], min(bounds[0, 0] + start, bounds[0, 1])], bounds[1]])
    sites, rounds = (evidence.seen, evidence.precision), 0
    while True:
        edges = [np.linspace(low, high, cells + 1) for (low, high), cells in zip(box, shape, strict=True)]
        sds, shares = map(_middles, edges)
        logs = np.array([[Given(model, *sites, sd, share).log_likelihood for share in shares] for sd in sds])
        logs += priors[0](edges[0])[:, None] + priors[1](edges[1])
        refined, moved, rounds = sites, 0.0, rounds + 1
        if evidence.trials.any():
            refined, moved, _ = _refined(model, evidence, sites, _typical(edges, logs))
        box, settled = _refitted(box, edges, logs > logs.max() - _NEGLIGIBLE, bounds)
        if (settled and moved < _SETTLED) or rounds == _ROUNDS:
            return edges, logs, sites
        sites = refined


def _middles(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def _typical(edges: list[np.ndarray], logs: np.ndarray) -> tuple[float, float]:
    chances = softmax(logs)
    return chances.sum(axis=1) @ _middles(edges[0]), chances.sum(axis=0) @ _middles(edges[1])


def _refitted(
    box: np.ndarray, edges: list[np.ndarray], heavy: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, bool]:
    """A box around the heavy cells, and whether the present one would do."""
    fitted, settled = box.copy(), True
    for axis, own in enumerate(edges):
        if len(own) == 2:
            continue
        used, width = np.flatnonzero(heavy.any(axis=1 - axis)), own[-1] - own[0]
        low = own[used[0] - 1] if used[0] else own[0] - width / 2
        high = own[used[-1] + 2] if used[-1] + 2 < len(own) else own[-1] + width / 2
        fitted[axis] = np.clip([low, high], *bounds[axis])
        inside = own[0] <= fitted[axis, 0] and fitted[axis, 1] <= own[-1]
        settled &= bool(inside and np.ptp(fitted[axis]) > 0.65 * width)
    return (box if settled else fitted), settled


def _along_sd(
    model: Model, evidence: Evidence, sites: Sites, edges: np.ndarray, share: float
) -> tuple[Callable[[float], np.ndarray], Callable[[np.ndarray], np.ndarray]]:
    """Return two functions of the standard deviation.

    The first gives each area's pull and precision. The second gives what must be added to the log-likelihood that
    `sites` give.
    """
    anchors = edges[0] + np.ptp(edges) * np.linspace(0.03, 1, _ANCHORS) ** 1.5
    found, corrections, own = [], [], sites
    for sd in anchors:
        own, _, lacking = _refined(model, evidence, own, (sd, share), sweeps=8)
        found.append([own[0] * own[1], own[1]])
        refined, rough = (Given(model, *each, sd, share).log_likelihood for each in (own, sites))
        corrections.append(refined + lacking - rough)
    between = PchipInterpolator(anchors, found)
    return lambda sd: between(max(sd, anchors[0])), PchipInterpolator(anchors, corrections)


def _refined(
    model: Model, evidence: Evidence, sites: Sites, variances: tuple[float, float], sweeps: int = 3
) -> tuple[Sites, float, float]:
    """Repeat `_swept` until the means settle. The move that it returns is the first sweep's."""
    sites, first, lacking = _swept(model, evidence, sites, variances)
    moved = first
    for _ in range(sweeps - 1):
        if moved >= _SETTLED:
            sites, moved, lacking = _swept(model, evidence, sites, variances)
    return sites, first, lacking


def _swept(
    model: Model, evidence: Evidence, sites: Sites, variances: tuple[float, float]
) -> tuple[Sites, float, float]:
    """Match each binomial area's posterior mean and variance.

    Also says how far the means moved, in sds, and what the normal observations lack of the exact log-likelihood.
    """
    chosen, seen, precision = evidence.trials > 0, sites[0].copy(), sites[1].copy()
    centre, spread = (part[chosen] for part in Given(model, seen, precision, *variances).others())
    variance = 1 / (1 / spread + precision[chosen])
    mean = variance * (centre / spread + (precision * seen)[chosen])
    at = mean + 1.3 * np.sqrt(variance) * _NODES[:, None]
    logs = evidence.successes[chosen] * at - evidence.trials[chosen] * np.logaddexp(0, at)
    logs += (np.log(_MASSES) + _NODES**2 / 2)[:, None] - (at - centre) ** 2 / (2 * spread)
    chances = softmax(logs, axis=0)
    matched = (chances * at).sum(axis=0)
    matched_variance = np.maximum((chances * (at - matched) ** 2).sum(axis=0), variance / 16)
    precision[chosen] = np.maximum(1 / matched_variance - 1 / spread, 1e-6 / spread)
    seen[chosen] = matched + (matched - centre) / (spread * precision[chosen])
    exact, blur = np.logaddexp.reduce(logs) + np.log(variance / spread) / 2, 1 + precision[chosen] * spread
    normal = -(np.log(blur) + precision[chosen] * (seen[chosen] - centre) ** 2 / blur) / 2
    return (seen, precision), float((np.abs(matched - mean) / np.sqrt(variance)).max()), float(np.sum(exact - normal))
