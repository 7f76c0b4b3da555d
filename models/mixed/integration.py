"""Assemble the target whose group effects are integrated out, and sample it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ...study import Sampler
from ..numerics.padding import pad
from ..priors.parameters import Space, started_at
from ..problem import Chains, DesignVariance
from ..regression.predictors.groupings import NOT_SAMPLED
from ..regression.problem import Regression
from ..sampling.densities import Target
from ..sampling.from_mode import AtMode
from ..sampling.surface import climb_density
from .differenced import Differenced
from .effects.conditional import Conditional, Sites
from .effects.group_effects import plain_rows, spans_psus, spread_in_groups
from .integrated import NormalGroups, QuadratureGroups, Shape
from .intraclass import effect_variance
from .layout import Layout
from .near_zero import sample_with_scales
from .pairs import pairs
from .scheme import Scheme

_ROUNDS = 15
_NOTABLE_CLUSTERING = 1.05
_NORMAL_PAIRS, _QUADRATURE_PAIRS = 60_000, 15_000
# Nodes for each effect, by the effects on a row: for effects whose standard deviation is under 1.2, under 2.2, or more.
_NODES = {1: (5, 9, 17), 2: (4, 4, 7), 3: (3, 3, 5), 4: (3, 3, 3)}
_SPREADS = (1.2, 2.2)


def row_weights(regression: Regression, scheme: Scheme) -> np.ndarray:
    """Each row's part of its top group's weight, with mean 1. The target is a function of these."""
    weights = regression.weights if scheme.weighting == "pairwise" else scheme.nesting.powers(scaled=False)[-1]
    return weights / weights.mean()


def sample_integrated(
    regression: Regression, scheme: Scheme, variance: DesignVariance | None, settings: Sampler, padded_rows: int
) -> Chains[AtMode]:
    weights = pad(np.bincount(regression.merged_row, row_weights(regression, scheme)), padded_rows, zeros=True)
    model = _Integration(regression, scheme, weights)
    clustered = scheme.weighting == "effective" and spans_psus(scheme, variance)
    pilot = model.climb(None) if clustered or not regression.model.family.normal else model.start()
    if clustered:  # Rows that share a PSU say less about their group than their weights alone suggest.
        clustering = np.maximum(spread_in_groups(regression, scheme, variance, pilot.values)[0].clustering, 1)
        if clustering.mean() > _NOTABLE_CLUSTERING:
            nesting = scheme.nesting.resized(scheme.nesting.lowest.sizes / clustering)
            model = replace(model, scheme=replace(scheme, nesting=nesting))
            pilot = model.climb(pilot)
    target = pilot.target
    likelihood, cheaper = target.likelihood, None
    if isinstance(likelihood, NormalGroups):
        cheaper = Target(target.space, likelihood.summary(weights), np.float64(1))
    scalars = started_at(regression.scalars, pilot.values)
    return sample_with_scales(target, scalars, pilot.root, settings, cheaper)


@dataclass(frozen=True)
class _Pilot:
    target: Target
    values: np.ndarray
    root: np.ndarray  # of the values' covariance, roughly
    sites: Sites | None


@dataclass(frozen=True)
class _Integration:
    regression: Regression
    scheme: Scheme
    weights: np.ndarray  # of the merged rows

    def start(self, values: np.ndarray | None = None, sites: Sites | None = None) -> _Pilot:
        regression, layout = self.regression, self._layout()
        values = np.array([scalar.start for scalar in regression.scalars]) if values is None else values
        others = np.abs(values[len(regression.coefficient_root) :])
        root = block_diag(
            regression.coefficient_root, np.diag(np.where(others > 0, others, 1.0)) / len(self.weights) ** 0.5
        )
        target, sites = self._target(layout, values, sites)
        return _Pilot(target, values, np.asarray(root), sites)

    def climb(self, pilot: _Pilot | None) -> _Pilot:
        """Find the mode. It and the quadrature's nodes depend on each other, so they are updated in turn."""
        pilot = self.start() if pilot is None else self.start(pilot.values, pilot.sites)
        space, scalars, target, sites = pilot.target.space, self.regression.scalars, pilot.target, pilot.sites
        position, root = space.start(started_at(scalars, pilot.values), pilot.root)
        for _ in range(_ROUNDS):
            mode = climb_density(Differenced(target), position, root, 30 if sites is None else 4)
            moved = np.linalg.norm(np.linalg.solve(mode.root, mode.position - position))
            position, root = mode.position, mode.root
            if not isinstance(target.likelihood, QuadratureGroups):
                break
            target, sites = self._target(target.likelihood.layout, space.constrain(position), sites)
            if moved < 1:
                break
        values = space.constrain(position)
        return _Pilot(target, values, (space.constrain(position + 1e-3 * root.T) - values).T / 1e-3, sites)

    def _layout(self) -> Layout:
        regression, scheme = self.regression, self.scheme
        levels = scheme.nesting.levels
        if scheme.weighting != "pairwise":
            codes = [level.codes[regression.merged_source] for level in levels]
            multiplier = np.full(regression.rows, len(levels[0].sizes) / len(regression.weights))
            return Layout.of(np.arange(regression.rows), multiplier, codes, [level.sizes for level in levels])
        groupings = [scheme.groupings[j] for j in scheme.chain]
        known, sampled = [g.from_column for g in groupings], [g.method != NOT_SAMPLED for g in groupings]
        budget = _NORMAL_PAIRS if regression.model.family.normal else _QUADRATURE_PAIRS
        found = pairs(scheme.nesting, known, sampled, budget)
        source = regression.merged_row[found.rows]
        members = [*found.codes[1:], np.arange(len(source))]
        sizes = [
            np.bincount(own[np.unique(inner, return_index=True)[1]]).astype(float)
            for own, inner in zip(found.codes, members, strict=True)
        ]
        return Layout.of(source, found.weights / self.weights[source], found.codes, sizes)

    def _target(self, layout: Layout, values: np.ndarray, sites: Sites | None) -> tuple[Target, Sites | None]:
        regression, family = self.regression, self.regression.model.family
        blocks = [self.scheme.terms[j].block for j in self.scheme.chain]
        shapes = tuple(Shape(block.shape[0], *block.scales) for block in blocks)
        z, space = layout.placed(np.vstack([block.z for block in blocks])), Space.of(regression.scalars)
        rows = plain_rows(regression)
        if family.normal:
            columns = layout.placed(np.vstack([rows.x.T, rows.y[0] - rows.offset]))
            return Target(space, NormalGroups(layout, columns, z, shapes), self.weights), None

        places, scaled = layout.source.ravel(), layout.weights(self.weights)
        rows = replace(rows, y=rows.y[:, places], x=rows.x[places], offset=rows.offset[places])
        groups, powers = [np.tile(layout.group, len(layout.source))], [np.ones(len(layout.sizes[0]))]
        for parent, own in zip(layout.parents, scaled.levels[1:], strict=True):
            powers.append(powers[-1][parent] * np.where(own > 0, own, 1.0))
        for parent in reversed(layout.parents):
            groups.insert(0, parent[groups[0]])
        placed = [
            replace(block, z=block.z[:, places], group=group, weights=power)
            for block, group, power in zip(blocks, groups, powers, strict=True)
        ]
        sites = Conditional(rows, placed, np.ravel(scaled.rows), powers[-1][groups[-1]]).sites(values, sites)
        weighted, shape = z * scaled.rows, layout.source.shape
        information = layout.by_group(weighted[:, None] * z * sites.curvature.reshape(shape))
        pulls = np.stack([layout.by_group(weighted * column.reshape(shape)) for column in rows.pulls(sites).T])
        spread = np.sqrt(sum(effect_variance(block, self.weights[: regression.rows], values) for block in blocks))
        nodes = _NODES[len(z)][np.searchsorted(_SPREADS, spread / rows.scale)]
        data = np.ascontiguousarray(rows.x.T), rows.offset, family.finish(rows.y), z
        auxiliaries = len(regression.model.outcome.auxiliary)
        likelihood = QuadratureGroups(layout, *data, information, pulls, family, auxiliaries, shapes, nodes)
        return Target(space, likelihood, self.weights), sites
