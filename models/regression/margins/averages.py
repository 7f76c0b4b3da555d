"""Estimates on the response scale: population-averaged predictions, and their differences and ratios."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ....findings import warning
from ....study.keys.summaries import Margin
from ...adjustment.fitted import Fitted
from ...estimands.of_parameters import Evaluated, compared, estimated
from ...estimates.estimate import Draws, Estimate
from ...estimates.influence import Influence
from ...estimates.keys import Key, keys, summing_to_one
from ...estimates.proportions import counts, rarer_count, without_events
from ...formulas.model_matrix import bare_column
from ...problem import Adjustment
from ..predictors.means import Means
from ..predictors.predictor import Predictor
from .settings import Context, Grid, chosen_value, covariate, grid, observed_levels, row_weights, set_to

DRAWN_ROWS = 1_024  # on which every draw is taken
_SLACK = 0.001  # a level without events has a chance of 0 only to this accuracy
CLEAR_OF_ZERO = 4.0  # standard errors


def margin(asked: Margin, predictor: Predictor, frame: pd.DataFrame) -> Grid:
    """Check a requested margin.

    Its levels are compared with the first level, with the formula's base level, and with any `reference`.
    """
    column = covariate(asked.variable, predictor)
    chosen = [chosen_value(text, frame.loc[:, column]) for text in asked.at]
    levels = chosen or observed_levels(frame, column, predictor)
    own = [] if asked.reference is None else [chosen_value(asked.reference, frame.loc[:, column])]
    matrix = predictor.matrix
    bases = [matrix.base(code) for code, factor in matrix.factors.items() if bare_column(factor) == column]
    references = dict.fromkeys([levels[0], *(level for level in levels if level in bases), *own])
    return replace(grid(asked, column, [*levels, *own], predictor, frame), references=tuple(references))


def settings_of(asked: Grid) -> list[tuple[Context, Any]]:
    return [(context, level) for context in asked.contexts for level in asked.settings(context)]


def pairs_of(asked: Grid) -> Iterator[tuple[int, int]]:
    """The places, among `settings_of`, of each level and of a reference that it is compared with."""
    place = {setting: j for j, setting in enumerate(settings_of(asked))}
    for context in asked.contexts:
        for reference in asked.references:
            if (context, reference) in place:
                others = (level for level in asked.settings(context) if level != reference)
                yield from ((place[context, level], place[context, reference]) for level in others)


def averaged_predictions(
    means: Means,
    frame: pd.DataFrame,
    weights: np.ndarray,
    asked: Grid,
    fitted: Fitted,
    adjustment: Adjustment,
    drawn_rows: int = DRAWN_ROWS,
) -> Estimate:
    """Average each of the family's means over the population, at each of `settings_of(asked)`.

    The error includes the covariates' own sampling error.
    """
    found, own, kind, prefixes = [], [], "mean" if asked.column is None else "margin", means.outcome.means
    for context in asked.contexts:
        population = context.population(frame, row_weights(means, weights), asked.others(means.predictor))
        few = means.representatives(population, fitted.values, drawn_rows)
        for level in asked.settings(context):
            changed, name = set_to(population.frame, asked.column, level), kind + asked.name(context, level)
            found.append(means.averaged(population, changed, few, fitted.values, len(frame)))
            whole = name if means.outcome.events is not None and len(prefixes) > 1 else None
            own += [Key(prefix + name, kind, means.scale, whole) for prefix in prefixes]
    joined = Evaluated.joined(found)
    if not means.family.overshoots:
        return estimated(own, joined, weights, fitted, adjustment)
    assert joined.draws
    # The unadjusted draws stay as they are, since the chains' diagnostics need them to vary.
    draws = Draws(joined.draws.unadjusted, *(np.clip(version, 0, 1) for version in joined.draws[1:]))
    clipped = estimated(
        own, joined._replace(value=np.clip(joined.value, 0, 1), draws=draws), weights, fitted, adjustment
    )
    return clipped.flagged(overshot(joined.value), warning("past-a-bound"))


def overshot(chances: np.ndarray) -> np.ndarray:
    return np.abs(chances - 0.5) > 0.5 + _SLACK


def margin_estimates(
    means: Means, frame: pd.DataFrame, weights: np.ndarray, asked: Grid, fitted: Fitted, adjustment: Adjustment
) -> list[Estimate]:
    """The margins of a column with their contrasts; without a column, the overall mean."""
    if not (settings := settings_of(asked)):
        return []
    found = averaged_predictions(means, frame, weights, asked, fitted, adjustment)
    found, prefixes = with_counts(found, means, frame, weights, asked, fitted, adjustment), means.outcome.means
    if not (pairs := list(pairs_of(asked))):
        return [found]
    versus = [asked.name(*settings[one], settings[base][1]) for one, base in pairs]
    places = (np.array(pairs).T[..., None] * len(prefixes) + np.arange(len(prefixes))).reshape(2, -1)
    kinds = ["difference", "ratio"] if _is_positive(means, found) else ["difference"]
    each = [keys((f"{prefix}{kind}{suffix}" for suffix in versus for prefix in prefixes), kind) for kind in kinds]
    return [found, *(compared(found, places, own, ratio=own[0].kind == "ratio") for own in each)]


def with_counts(
    found: Estimate,
    means: Means,
    frame: pd.DataFrame,
    weights: np.ndarray,
    asked: Grid,
    fitted: Fitted,
    adjustment: Adjustment,
) -> Estimate:
    """Give margins that are proportions the counts of rows and events that they rest on."""
    outcome, prefixes, settings = means.outcome, means.outcome.means, settings_of(asked)
    if outcome.events is None:
        return found
    trials = np.ones(len(frame)) if outcome.trials is None else outcome.trials
    rows = (_behind(asked, context, level, frame, means.predictor) for context, level in settings)
    events = np.hstack(
        [counts(weights[r], outcome.events[:, r].sum(axis=1), adjustment.unsampled, trials[r]) for r in rows]
    )
    if not means.family.recorded_exactly:
        # Recorded positives are not the events, so the standards go by the estimate and its error alone.
        events[1], events[2] = events[0] * np.clip(found.value, 1e-9, 1 - 1e-9), np.nan
    if fitted.stated_priors or adjustment.paper or means.predictor.groups or not adjustment.applied:
        events[2] = np.nan
    covariates = set(asked.others(means.predictor)) - {asked.contexts[0].column}
    return _with_empty_levels(replace(found, events=events), bool(covariates) and len(prefixes) == 1)


def _with_empty_levels(found: Estimate, adjusted: bool) -> Estimate:
    """Give a level without events the draws that its own rows give, since only a default prior bounds its margin.

    Such a level may have the higher risk once other covariates are allowed for. So where the margin is `adjusted`, each
    draw is the more extreme of its own and the model's.
    """
    if not (empty := rarer_count(found) == 0).any():
        return found
    assert found.draws and found.events is not None
    versions = [own.copy() for own in found.draws[1:]]
    for j in np.flatnonzero(empty):
        side = 1 if found.events[1, j] == 0 else -1
        for version, widened in zip(versions, (False, True), strict=True):
            own = without_events(found, j, widened).ravel()
            if adjusted:
                own[np.argsort(side * own)] = side * np.maximum(
                    np.sort(side * own), np.sort(side * version[..., j], None)
                )
            version[..., j] = own.reshape(version.shape[:2])
    projected, widened = (summing_to_one(found.keys, own) for own in versions)
    spread = projected.std(axis=(0, 1), ddof=1)
    influence = found.influence and found.influence * ~empty + Influence.independent(np.diag(spread)[empty])
    value = summing_to_one(found.keys, np.where(empty, projected.mean(axis=(0, 1)), found.value))
    draws, se = Draws(found.draws.unadjusted, projected, widened), np.where(empty, spread, found.se)
    return replace(found, value=value, se=se, influence=influence, draws=draws)


def margin_facts(kind: str, asked: Grid, prefixes: Sequence[str]) -> dict[str, Any]:
    """For a report: what each margin or slope is, and each difference and ratio."""
    settings = settings_of(asked)
    each: list[tuple[str, Any]] = [("mean" if asked.column is None else kind, setting) for setting in settings]
    for one, base in pairs_of(asked):
        each += [(contrast, (*settings[one], settings[base][1])) for contrast in ("difference", "ratio")]
    return {
        f"{prefix}{own}{asked.name(*setting)}": asked.facts(*setting) | {"outcome": prefix[:-1] or None, "kind": own}
        for own, setting in each
        for prefix in prefixes
    }


def _is_positive(means: Means, found: Estimate) -> bool:
    """Whether the margins are clearly positive. A ratio of quantities that may be zero or negative means nothing."""
    assert found.draws
    if means.family.link != "identity":
        return bool(found.draws.projected.min() > 0)
    return bool((found.value > CLEAR_OF_ZERO * found.draws.projected.std(axis=(0, 1))).all())


def _behind(asked: Grid, context: Context, level: Any, frame: pd.DataFrame, predictor: Predictor) -> np.ndarray:
    """The rows that a proportion rests on. One at a chosen value of a number rests on all rows, through the model."""
    if asked.column is None:
        return context.has(frame)
    own = (frame[asked.column] == level).to_numpy()
    smooth = frame[asked.column].dtype == float and not any(
        bare_column(factor) == asked.column and factor.function == "C" for factor in predictor.expressions
    )
    return context.has(frame) & (own | (smooth and (not own.any() or frame[asked.column].nunique() > 20)))
