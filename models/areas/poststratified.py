"""A regression's predictions, averaged over each area's population: Battese-Harter-Fuller, and MRP."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ...study import Sampler
from ..estimates.estimate import Draws
from ..estimates.keys import Key
from ..mixed.effects.group_effects import group_effects
from ..mixed.intraclass import effect_variance
from ..mixed.problem import Multilevel
from ..numerics.batched_algebra import times
from ..priors.covariance import covariance_root
from ..problem import Adjustment, Chains, Posterior
from ..regression.problem import Regression
from .cells import Cells, Placement
from .direct import Microdata
from .publishing import AreaOutputs
from .responses import Expected

_BATCH_CELLS = 1_000_000
_MOST_EXACT = 30_000  # cells that are evaluated for every draw
_FEWEST_BINS, _CHECKED_DRAWS = 8, 40


@dataclass(frozen=True, kw_only=True)
class Poststratified(Regression):
    inner: Regression
    outputs: AreaOutputs
    expected: Expected
    population: Cells
    sampled: Cells
    placement: Placement

    def outline(self) -> tuple[list[Key], bool]:
        return self.inner.outline()[0], False

    def sample(self, settings: Sampler, padded_rows: int) -> Chains[Any]:
        return self.inner.sample(settings, padded_rows)

    def posterior(self, chains: Chains[Any], adjustment: Adjustment) -> Posterior:
        inner = self.inner
        fitted, effects = inner.adjusted(chains, adjustment), None
        if isinstance(inner, Multilevel):
            posterior, effects = inner.with_groups(fitted, adjustment)
            # The paper's weightings publish their effects as sampled, which would not go with adjusted coefficients.
            effects = effects or group_effects(inner, inner.scheme, fitted.values, adjustment)
        else:
            posterior = inner.published(fitted, adjustment)
        seed = [adjustment.own_seed, 16]
        versions = fitted.values if effects is None else effects.draws
        flat = [
            (values.reshape(-1, values.shape[-1]), own.reshape(-1, own.shape[-1]))
            for values, own in zip(fitted.values, versions, strict=True)
        ]
        averager = _Averager(self, *flat[1])
        shape = (*chains.positions.shape[:2], -1)
        areas = Draws(*(averager.areas(*version, np.random.default_rng(seed)).reshape(shape) for version in flat))
        return self.outputs.added_to(posterior, areas, adjustment, joint=effects is None or effects.joint)


class _Averager:
    """Averages a model over each area.

    Sampled units count with their own values, and the others with the model's prediction and a residual of their own.
    """

    def __init__(self, problem: Poststratified, values: np.ndarray, effects: np.ndarray) -> None:
        self.problem, outputs, population = problem, problem.outputs, problem.population
        self.count = len(outputs.population.labels)
        self.sizes = np.bincount(population.area, population.counts, self.count)
        width = problem.columns.fixed.shape[1]
        self.auxiliary = slice(width, width + len(problem.model.outcome.auxiliary))
        self.weights = np.bincount(problem.merged_row, problem.weights)
        sample = outputs.sample
        assert isinstance(sample, Microdata)
        # Counts of trials say nothing of which trials were seen.
        finite = outputs.counted is not None and not problem.model.family.has_trials
        signed = [(population, 1.0), (problem.sampled, -1.0)] if finite else [(population, 1.0)]

        some = np.linspace(0, len(values) - 1, _CHECKED_DRAWS).astype(int)
        values, inputs = values[some], self._inputs(values[some], effects[some], np.random.default_rng(0))
        self.parts = [(self._reduced(cells, inputs.mean(axis=1)), sign) for cells, sign in signed]
        self.constant = np.bincount(sample.area, sample.y, self.count) if finite else np.zeros(self.count)
        variance = np.zeros(self.count)
        typical = np.median(values, axis=0)
        for (cells, sign), (reduced, _) in zip(signed, self.parts, strict=True):
            if reduced is not cells and not problem.expected.linear:  # what binning loses hardly varies by draw
                lost = self._totals(cells, values, inputs) - self._totals(reduced, values, inputs)
                self.constant += sign * lost.mean(axis=1)
            if finite:
                means = self._means(cells, typical[None], inputs.mean(axis=1, keepdims=True))[:, 0]
                each = problem.expected.variance(means, typical[self.auxiliary]) * cells.counts
                variance += sign * np.bincount(cells.area, each, self.count)
        self.spread = np.sqrt(np.maximum(variance, 0) * (self.sizes > outputs.direct.rows))

    def areas(self, values: np.ndarray, effects: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        found = np.empty((len(values), self.count))
        for start in range(0, len(values), 250):
            own = values[start : start + 250]
            inputs = self._inputs(own, effects[start : start + 250], rng)
            totals = np.sum([sign * self._totals(cells, own, inputs) for cells, sign in self.parts], axis=0).T
            found[start : start + 250] = totals + self.constant + self.spread * rng.standard_normal(totals.shape)
        found /= self.sizes
        return np.clip(found, 0, 1, out=found) if self.problem.expected.proportion else found

    def _inputs(self, values: np.ndarray, effects: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """What `Cells.matrix` multiplies, (any, draws). Groups without a sample take effects from their prior."""
        placement, lines, used = self.problem.placement, [values.T, np.ones((1, len(values)))], 0
        unseen = {id(term): count for term, count in zip(placement.present, placement.unseen, strict=True)}
        for term in (term for term in self.problem.terms if term.kind == "group-effect"):
            (size, groups), block = term.block.shape, term.block
            if id(term) in unseen:
                root = covariance_root(values.T[block.scales[0] : block.scales[1]], size)
                new = times(root, list(rng.standard_normal((size, unseen[id(term)], len(values)))))
                seen = effects.T[used : used + size * groups].reshape(size, groups, -1)
                lines += [part for pair in zip(seen, new, strict=True) for part in pair]
            used += size * groups
        return np.vstack(lines)

    def _means(self, cells: Cells, values: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        absent = [effect_variance(term.block, self.weights, values.T) for term in self.problem.placement.absent]
        spread = np.sqrt(np.sum(absent, axis=0)) if absent else None
        return self.problem.expected.mean(cells.matrix @ inputs, values.T[self.auxiliary], spread)

    def _totals(self, cells: Cells, values: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Each area's total of the predictions, (areas, draws). It is computed a few draws at a time."""
        summing = sparse.csr_array(
            (cells.counts, (cells.area, np.arange(len(cells.area)))), (self.count, len(cells.area))
        )
        size = max(_BATCH_CELLS // len(cells.area), 1)
        batches = (slice(start, start + size) for start in range(0, len(values), size))
        return np.hstack([summing @ self._means(cells, values[own], inputs[:, own]) for own in batches])

    def _reduced(self, cells: Cells, typical: np.ndarray) -> Cells:
        """Merge each area's cells: all of them for a linear model, else those of a large table with like predictors."""
        if self.problem.expected.linear:
            return cells.merged(np.unique(cells.area, return_inverse=True)[1])
        bins = int(np.clip(_MOST_EXACT // self.count, _FEWEST_BINS, 32))
        if len(cells.area) <= max(2 * bins * self.count, _MOST_EXACT // 6):
            return cells
        order, counts = np.lexsort((cells.matrix @ typical, cells.area)), np.bincount(cells.area)
        rank = np.empty(len(order), dtype=int)
        rank[order] = np.arange(len(order)) - (np.cumsum(counts) - counts)[cells.area[order]]
        return cells.merged(np.unique(cells.area * bins + rank * bins // counts[cells.area], return_inverse=True)[1])
