"""A regression with group terms: its sampler and adjustment by weighting, its group effects and its correlations."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ...study import Sampler
from ..adjustment.between_groups import WithGroups
from ..adjustment.fitted import Fitted
from ..estimates.estimate import Estimate
from ..estimates.keys import LOGIT, keys
from ..numerics.grouped import within
from ..problem import Adjustment, Chains, DesignVariance, Posterior
from ..regression.problem import Regression
from .doubts import selection_doubts, separation_doubts
from .effects.group_effects import GroupEffects, group_effects
from .integration import row_weights, sample_integrated
from .intraclass import correlations, effect_variance
from .near_zero import sandwich_with_scales
from .scheme import INTEGRATED, PAPERS, Scheme, has_plain_rows

_ENOUGH_GROUPS = 30  # in effect, for a sandwich over them


def parts_of(regression: Regression) -> dict[str, Any]:
    """The fields of a regression, from which a subclass is made."""
    return {field.name: getattr(regression, field.name) for field in fields(Regression)}


@dataclass(frozen=True, kw_only=True)
class Multilevel(Regression):
    scheme: Scheme
    variance: DesignVariance | None  # None where the weights are ignored

    @property
    def integrated(self) -> bool:
        return self.scheme.weighting in INTEGRATED

    @property
    def has_leverage(self) -> bool:
        return self.integrated

    def sample(self, settings: Sampler, padded_rows: int) -> Chains[Any]:
        if self.integrated:
            return sample_integrated(self, self.scheme, self.variance, settings, padded_rows)
        return self._with_effects().sample(settings, padded_rows)

    def adjusted(self, chains: Chains[Any], adjustment: Adjustment) -> Fitted:
        if not self.integrated:
            return self._with_effects().adjusted(chains, adjustment)
        return sandwich_with_scales(
            chains,
            self.scalars,
            self.merged_row,
            row_weights(self, self.scheme),
            self._over_groups(adjustment),
            apart=len(self.coefficient_root) if self.model.family.normal else 0,
            composite=self.scheme.weighting == "pairwise",
        )

    def posterior(self, chains: Chains[Any], adjustment: Adjustment) -> Posterior:
        return self.with_groups(self.adjusted(chains, adjustment), adjustment)[0]

    def with_groups(self, fitted: Fitted, adjustment: Adjustment) -> tuple[Posterior, GroupEffects | None]:
        scheme = self.scheme
        posterior = self.published(fitted, self._over_groups(adjustment) if self.integrated else adjustment)
        first, *rest = posterior.estimates
        warnings, effects = list(posterior.warnings), None
        if scheme.weighting not in PAPERS and has_plain_rows(self):
            effects = group_effects(self, scheme, fitted.values, adjustment)
            names = [name for term in scheme.terms for name in term.names]
            rest = [part for part in rest if part.keys[0].kind != "group-effect"]
            rest.append(adjustment.sampled(keys(names, "group-effect"), effects.draws, checked=False))
            warnings += selection_doubts(self, scheme, effects.scores)
            warnings += separation_doubts(self, scheme, np.median(fitted.values.projected, axis=(0, 1)))
        groups = {g.name: {"count": len(g.labels), "weights": g.method} for g in scheme.groupings}
        details = {**posterior.details, "weighting": scheme.weighting, "groups": groups}
        estimates = [first, *self._intraclass(fitted, adjustment), *rest]
        return replace(posterior, estimates=estimates, warnings=warnings, details=details), effects

    def _over_groups(self, adjustment: Adjustment) -> Adjustment:
        """Add the variance between groups that span PSUs.

        Over a few groups the sandwich runs low, so there it may only widen.
        """
        variance = WithGroups.of(adjustment.variance, [grouping.codes for grouping in self.scheme.groupings])
        if variance is adjustment.variance:
            return adjustment
        fewest = min(g.weights.sum() ** 2 / (g.weights**2).sum() for g in self.scheme.groupings)
        return replace(adjustment, variance=variance, narrow=bool(fewest >= _ENOUGH_GROUPS))

    def _with_effects(self) -> Regression:
        """The regression that samples the effects, with each group's weight on its effect's density."""
        plain, scheme = Regression(**parts_of(self)), self.scheme
        if scheme.weighting in PAPERS:
            return plain
        *levels, rows = scheme.nesting.powers()
        powers = {
            id(t): g.weights if g.from_column else np.ones(len(g.labels))
            for t, g in zip(scheme.terms, scheme.groupings, strict=True)
        }
        powers |= {id(scheme.terms[j]): own / own.mean() for j, own in zip(scheme.chain, levels, strict=True)}
        terms = [replace(t, block=replace(t.block, weights=powers.get(id(t), t.block.weights))) for t in self.terms]
        return replace(plain, model=replace(self.model, terms=terms), weights=rows / levels[-1].mean())

    def _intraclass(self, fitted: Fitted, adjustment: Adjustment) -> list[Estimate]:
        """Each grouping's intraclass correlation.

        It counts the outer groupings too, as two pupils of a class also share its school.
        """
        scheme, family, outcome = self.scheme, self.model.family, self.model.outcome
        width, mean = self.columns.fixed.shape[1], float(np.average(outcome.y[0], weights=self.weights))
        groupings = {grouping.name: grouping.codes for grouping in scheme.groupings}
        shared = [[within(codes, other.codes) for other in scheme.groupings] for codes in groupings.values()]
        weights = np.bincount(self.merged_row, self.weights)

        def of(draws: np.ndarray) -> np.ndarray:
            parameters = np.moveaxis(draws, -1, 0)
            variances = [effect_variance(term.block, weights, parameters) for term in scheme.terms]
            return correlations(variances, shared, family.latent_variance(mean, parameters[width:]))

        if not family.has("latent_variance"):
            return []
        own = keys((f"icc({name})" for name in groupings), "group-scale", LOGIT)
        return [fitted.estimate(own, fitted.values.map(of), adjustment)]
