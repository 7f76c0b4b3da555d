"""A regression from formula to adjusted draws: any family, with or without splines and group terms."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ...findings import Finding
from ...study import Sampler
from ..adjustment.sandwich import Sandwich, sandwich
from ..numerics.padding import pad
from ..numerics.vectorised import LANES
from ..priors.covariance import with_correlations
from ..priors.parameters import Scalar, Space
from ..problem import About, Adjustment, Chains, Curve, Draws, Posterior, Quantities
from ..sampling.densities import Target
from ..sampling.from_mode import AtMode, sample_target
from .answers import with_answers
from .at_design_size import at_design_size
from .effects.hierarchical import EffectTerm, HierarchicalTarget
from .effects.infinitesimal_jackknife import Jackknife, jackknife
from .effects.standardised_sampling import sample_hierarchical
from .margins.settings import Varied
from .predictors.likelihoods import NormalSummary, RegressionLikelihood, Sliced
from .predictors.means import Means
from .predictors.predictor import Columns
from .predictors.separation import separation_warnings
from .requests import Requests

State = AtMode | HierarchicalTarget

_CURVE_POINTS = 101
_MOST_SHARED_ROWS = 65_536
_SLICE_BYTES = 2**21
_FEWEST_SLICES, _MOST_SLICES = 12, 32  # a smaller matrix stays in the cache whole, and each slice must be compiled
_SUSPECT_PRIOR_SHARE = 0.03  # above this, look for separation


@dataclass(frozen=True)
class Regression:
    """A `Problem`; `build.build_regression` makes one."""

    about: About
    model: Means
    scalars: list[Scalar]
    coefficient_root: np.ndarray
    frame: pd.DataFrame
    weights: np.ndarray  # of the analysed rows
    merged_row: np.ndarray  # (analysed rows,) where each is among the merged rows
    merged_source: np.ndarray  # (merged rows,) an analysed row that each stands for
    columns: Columns  # of the merged rows
    summary: NormalSummary | None
    response_scale: list[Varied]  # the margins to give, or the overall mean
    requests: Requests
    widest: int = 0  # the padded rows of the analysis's largest subgroup

    @property
    def rows(self) -> int:
        return len(self.merged_source)

    @property
    def terms(self) -> list[EffectTerm]:
        return self.model.terms

    def target(self, padded_rows: int) -> Target:
        """The pseudo-posterior without any shrunk effects."""
        weights = pad(np.bincount(self.merged_row, self.weights), padded_rows, zeros=True)
        return Target(Space.of(self.scalars), self._likelihood(slice(None), padded_rows), weights)

    def target_for_surface(self, padded_rows: int) -> Target:
        """As `target`. A surface that goes row by row compiles nothing for their number, so it gets them uncopied."""
        whole = Target(
            Space.of(self.scalars), self._likelihood(slice(None)), np.bincount(self.merged_row, self.weights)
        )
        assert isinstance(whole.likelihood, RegressionLikelihood)
        return (
            whole if whole.likelihood.surface(replace(whole, weights=whole.weights[:1])) else self.target(padded_rows)
        )

    def _likelihood(self, rows: slice, size: int | None = None) -> RegressionLikelihood:
        family, outcome, columns = self.model.family, self.model.outcome, self.columns

        def padded(values: np.ndarray) -> np.ndarray:
            return values if size is None else pad(values, size)

        return RegressionLikelihood(
            x=padded(columns.fixed[rows].T),
            offset=padded(columns.offset[rows]) if self.model.predictor.offsets else None,
            y=family.finish(padded(outcome.y[:, self.merged_source[rows]])),
            family=family,
            predictors=len(outcome.predictors),
            auxiliaries=len(outcome.auxiliary),
        )

    def sample(self, settings: Sampler, padded_rows: int) -> Chains[State]:
        roots = [self.coefficient_root] * len(self.model.outcome.predictors)
        others = self.scalars[sum(map(len, roots)) :]
        root: Any = block_diag(*roots, np.diag([abs(s.start) or 1.0 for s in others]) / np.sqrt(len(self.weights)))
        if self.terms:
            return sample_hierarchical(
                self.target(padded_rows), [t.padded(padded_rows) for t in self.terms], self.scalars, root, settings
            )
        # The mode and the sandwich take few passes over the rows, so all subgroups can share their compilation.
        shared = self.target_for_surface(self.widest if padded_rows < self.widest <= _MOST_SHARED_ROWS else padded_rows)
        return sample_target(shared, self.scalars, root, settings, lambda: self.cheapest(self.target(padded_rows)))

    def cheapest(self, target: Target) -> Target:
        """The same density as `target`, in the form whose gradient costs least."""
        if self.summary is not None:
            return Target(target.space, self.summary, self.weights.sum())
        family, padded_rows = self.model.family, len(target.weights)
        count = min(padded_rows * self.columns.fixed[0].nbytes // _SLICE_BYTES, _MOST_SLICES)
        if count < _FEWEST_SLICES or family.survival or not family.plain:
            return target
        size = -(-padded_rows // (count * LANES)) * LANES
        cuts = [self.rows * k // count for k in range(count + 1)]
        slices = tuple(self._likelihood(slice(*ends), size) for ends in pairwise(cuts))
        weights = tuple(pad(target.weights[start:end], size, zeros=True) for start, end in pairwise(cuts))
        return Target(target.space, Sliced(slices), weights)

    def posterior(self, chains: Chains[State], adjustment: Adjustment) -> Posterior:
        return at_design_size(self, chains, adjustment)

    def adjusted(self, chains: Chains[State], adjustment: Adjustment) -> Sandwich | Jackknife:
        rows = (self.merged_row, self.weights)
        if isinstance(state := chains.state, HierarchicalTarget):
            return jackknife(chains.carrying(state), self.scalars, self.terms, *rows, adjustment)
        return sandwich(chains.carrying(state), self.scalars, *rows, adjustment)

    def published(self, fitted: Sandwich | Jackknife, adjustment: Adjustment) -> Posterior:
        names, kinds = [s.name for s in self.scalars], [s.kind for s in self.scalars]
        as_sampled: list[Quantities] = []
        smoothing = [term.block.scales[0] for term in self.terms if term.kind == "spline"]
        if isinstance(fitted, Jackknife):
            for term, draws in zip(self.terms, fitted.effects, strict=True):
                own_names, own_kinds = term.names, [str(term.kind)] * len(term.names)
                if term.kind == "spline":
                    # A spline's scale only sets its smoothness; its skewed posterior is published as sampled.
                    names, kinds = names + own_names, kinds + own_kinds
                    own_names, own_kinds = [term.scalars[0].name], ["spline"]
                    draws = fitted.values.unadjusted[..., [term.block.scales[0]]]
                if term.kind:
                    as_sampled.append(Quantities(own_names, own_kinds, Draws.as_sampled(draws), adjusted=False))
        kept = [j for j in range(len(names)) if j not in smoothing]
        kinds = ["auxiliary" if kinds[j] == "threshold" else kinds[j] for j in kept]
        values = fitted.values.map(lambda draws: self._as_published(draws)[..., kept])
        quantities = [Quantities([names[j] for j in kept], kinds, values)]
        warnings: list[Finding | str] = list(fitted.warnings)
        towards = self.model.outcome.runs_towards
        if towards is not None and (fitted.prior_share[: len(self.coefficient_root)] > _SUSPECT_PRIOR_SHARE).any():
            warnings[:0] = separation_warnings(
                self.columns.fixed, towards[self.merged_source], self.model.predictor.names
            )
        posterior = Posterior([*quantities, *as_sampled], self._curves(fitted.values), warnings)
        return with_answers(posterior, self, fitted, adjustment)

    def _as_published(self, values: np.ndarray) -> np.ndarray:
        count = len(self.model.outcome.predictors)
        matrices = [
            (t.block.scales[0], len(t.block.predictors)) for t in self.terms if len(t.scalars) > t.block.shape[0]
        ]
        if self.model.family.latent == "integrated":
            matrices.append((count * self.columns.fixed.shape[1], count))
        for start, size in matrices:
            values = with_correlations(values, start, size)
        return values

    def _curves(self, values: Draws) -> list[Curve]:
        """Each spline's linear predictor, with every other term at its weighted mean."""
        predictor, curves = self.model.predictor, []
        if not predictor.splines:
            return curves
        shares = np.bincount(self.merged_row, self.weights) / self.weights.sum()
        width, used = self.columns.fixed.shape[1], len(self.scalars)
        for term in (term for term in self.terms if term.kind == "spline"):
            spline, d = predictor.splines[term.source], term.block.predictors[0]
            x = np.linspace(spline.low, spline.high, _CURVE_POINTS)
            free, shrunk = spline.columns(x)
            weights = np.zeros((values.unadjusted.shape[-1], len(x)))
            weights[d * width : (d + 1) * width] = (shares @ self.columns.fixed)[:, None]
            weights[[d * width + predictor.names.index(name) for name in spline.names[: free.shape[1]]]] = free.T
            weights[used : used + shrunk.shape[1]] = shrunk.T
            used += shrunk.shape[1]
            offset = shares @ self.columns.offset
            heights = values.map(lambda draws, weights=weights, offset=offset: draws @ weights + offset)
            name = self.model.outcome.predictors[d] + spline.term.name
            y_label = f"linear predictor ({self.model.family.link} link), other terms at their means"
            curves.append(Curve(name, spline.term.x.name, y_label, x, _never_narrower(heights)))
        return curves


def _never_narrower(heights: Draws) -> Draws:
    """Keep each point of a curve as wide as it was sampled: the jackknife runs low where a curve has few rows."""
    spreads = [draws.std(axis=(0, 1)) for draws in (heights.unadjusted, heights.projected)]
    centre, stretch = heights.projected.mean(axis=(0, 1)), np.maximum(spreads[0] / spreads[1], 1)
    return Draws(heights.unadjusted, *(centre + stretch * (draws - centre) for draws in heights[1:]))
