"""A regression from formula to adjusted draws: any family, with or without splines and group terms."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from ...findings import note, warning
from ...study import Sampler
from ..adjustment.fitted import Fitted, key_of
from ..adjustment.peak import find_peak, maximum_near
from ..adjustment.prior_checks import default_prior_warnings
from ..adjustment.sandwich import sandwich
from ..estimates.estimate import Draws, Estimate
from ..estimates.keys import LOG, Key, keys
from ..numerics.padding import pad
from ..numerics.vectorised import LANES
from ..priors.covariance import with_correlations
from ..priors.parameters import Space
from ..problem import MOST_MOVES, Adjustment, Chains, Curve, Posterior, Problem
from ..sampling.densities import Target
from ..sampling.from_mode import AtMode, sample_target
from ..sampling.surface import surface_of
from .answers import with_answers
from .checks.single_psus import single_psu_roots
from .data import RegressionData
from .effects.at_design_size import as_first_sampled, converged, design_effect
from .effects.hierarchical import HierarchicalTarget
from .effects.infinitesimal_jackknife import jackknife
from .effects.standardised_sampling import sample_hierarchical
from .margins.averages import margin_facts
from .predictors.likelihoods import Sliced
from .predictors.separation import separation_warnings

State = AtMode | HierarchicalTarget

_CURVE_POINTS = 101
_MOST_SHARED_ROWS = 65_536
_SLICE_BYTES = 2**21
_FEWEST_SLICES, _MOST_SLICES = 12, 32  # a smaller matrix stays in the cache whole, and each slice must be compiled
_SUSPECT_PRIOR_SHARE = 0.03  # above this, look for separation


@dataclass(frozen=True)
class Regression(RegressionData, Problem):
    @property
    def has_leverage(self) -> bool:
        return not self.terms

    @property
    def has_groups(self) -> bool:
        return bool(self.model.predictor.groups)

    @property
    def takes_negative_weights(self) -> bool:
        return not (self.has_groups or self.model.family.survival)

    @property
    def comparison(self) -> Mapping[str, Any]:
        return self.requests.compare

    def beside(self, widest: int) -> Self:
        return replace(self, widest=widest)

    def outline(self) -> tuple[list[Key], bool]:
        found = [key_of(scalar) for scalar in self.scalars]
        for kind, asked in (("margin", self.response_scale), ("slope", self.requests.slopes)):
            facts = (margin_facts(kind, one, self.model.outcome.means) for one in asked)
            found += [Key(name, own["kind"]) for each in facts for name, own in each.items()]
        found += [key for question in self.requests.causal for key in question.outline()]
        return found, not (self.terms or self.requests.survival)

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

    def posterior(self, chains: Chains[Any], adjustment: Adjustment) -> Posterior:
        """Adjust and publish.

        Splines are sampled again where the design effect is far from 1; `at_design_size` says why.
        """
        fitted = self.adjusted(chains, adjustment)
        first, splines = self.published(fitted, adjustment), {term.kind for term in self.terms} == {"spline"}
        if not splines or (effect := design_effect(fitted, self.scalars, adjustment)) is None:
            return first
        resized = replace(self, weights=self.weights / effect)
        again = resized.sample(adjustment.second_run, len(chains.state.weights))
        if not converged(again, self.scalars):
            return replace(first, warnings=[*first.warnings, warning("spline-not-resampled", effect=effect)])
        second = as_first_sampled(self.published(resized.adjusted(again, adjustment), adjustment), first)
        return replace(second, notes=[*second.notes, note("spline-resampled", effect=effect)])

    def moves(self, chains: Chains[Any], adjustment: Adjustment, factors: np.ndarray) -> dict[str, np.ndarray]:
        """As `Problem.moves`, for the weighted estimate. A model with splines or group terms has no such estimate."""
        state, places = chains.state, [j for j, one in enumerate(self.scalars) if one.kind == "coefficient"]
        if self.has_groups or not (isinstance(state, AtMode) and state.mode.found):
            return {}
        peak, found = find_peak(state.surface, state.mode.position, state.mode.root), []
        for own in factors * self.weights:
            weights = np.bincount(self.merged_row, own * self.weights.sum() / own.sum(), len(state.target.weights))
            found.append(maximum_near(surface_of(replace(state.target, weights=weights)), peak.position, peak.basis))
        if peak.endless.size or any(one is None for one in found):
            return {}
        *values, final = map(Space.of(self.scalars).constrain, (*found, peak.position))
        slopes = [j for j in places if not self.scalars[j].name.endswith("Intercept")] or places
        return {self.scalars[j].name: np.array(values)[:, j] - final[j] for j in slopes[:MOST_MOVES]}

    def adjusted(self, chains: Chains[State], adjustment: Adjustment) -> Fitted:
        rows = (self.merged_row, self.weights)
        if isinstance(state := chains.state, HierarchicalTarget):
            return jackknife(chains.carrying(state), self.scalars, self.terms, *rows, adjustment)
        return sandwich(
            chains.carrying(state), self.scalars, *rows, adjustment, refit=True, regular=self.model.family.regular
        )

    def published(self, fitted: Fitted, adjustment: Adjustment) -> Posterior:
        fitted = replace(fitted, unseen=single_psu_roots(self, adjustment.variance))
        parameters = [key_of(scalar) for scalar in self.scalars]
        as_sampled: list[Estimate] = []
        for term, draws in zip(self.terms, fitted.effects, strict=False):
            own = keys(term.names, str(term.kind))
            if term.kind == "spline":
                # A spline's scale only sets its smoothness; its skewed posterior is published as sampled.
                parameters += own
                own = keys([term.scalars[0].name], "spline", LOG)
                draws = fitted.values.unadjusted[..., [term.block.scales[0]]]
            if term.kind:
                as_sampled.append(adjustment.sampled(own, Draws.as_sampled(draws), adjusted=False))
        smoothing = [term.block.scales[0] for term in self.terms if term.kind == "spline"]
        kept = [j for j in range(len(parameters)) if j not in smoothing]
        values = fitted.values.map(lambda draws: self._as_published(draws)[..., kept])
        estimates = [fitted.estimate([parameters[j] for j in kept], values, adjustment), *as_sampled]
        warnings = list(fitted.warnings)
        if not any(one.code == "default-prior-decides" for one in warnings):
            warnings += default_prior_warnings(fitted.positions.projected, self.scalars)
        towards = self.model.outcome.runs_towards
        if towards is not None and (fitted.prior_share[: len(self.coefficient_root)] > _SUSPECT_PRIOR_SHARE).any():
            warnings[:0] = separation_warnings(
                self.columns.fixed, towards[self.merged_source], self.model.predictor.names
            )
        posterior = Posterior(estimates, self._curves(fitted.values, adjustment), warnings)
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

    def _curves(self, values: Draws, adjustment: Adjustment) -> list[Curve]:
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
            own = adjustment.sampled(keys([name] * len(x), "curve"), _never_narrower(heights))
            curves.append(Curve(name, spline.term.x.name, y_label, x, own))
        return curves


def _never_narrower(heights: Draws) -> Draws:
    """Keep each point of a curve as wide as it was sampled: the jackknife runs low where a curve has few rows."""
    spreads = [draws.std(axis=(0, 1)) for draws in (heights.unadjusted, heights.projected)]
    centre, stretch = heights.projected.mean(axis=(0, 1)), np.maximum(spreads[0] / spreads[1], 1)
    return Draws(heights.unadjusted, *(centre + stretch * (draws - centre) for draws in heights[1:]))
