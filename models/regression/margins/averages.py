"""Quantities on the response scale: population-averaged predictions, and their differences and ratios."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ....study.keys.summaries import Margin
from ...estimates.proportions import proportion_counts, with_few_events
from ...formulas.model_matrix import bare_column
from ...problem import Adjustment, Draws, Quantities
from ..predictors.means import Means
from ..predictors.predictor import Predictor
from .noise import Parameters, sampling_noise
from .settings import Context, Varied, chosen_value, covariate, observed_levels, row_weights, set_to, varied

DRAWN_ROWS = 1_024  # on which every draw is taken
CLEAR_OF_ZERO = 4.0  # standard errors


def margin(asked: Margin, predictor: Predictor, frame: pd.DataFrame) -> Varied:
    """Its levels are compared with the first, with the formula's base level, and with any `reference`."""
    column = covariate(asked.variable, predictor)
    chosen = [chosen_value(text, frame.loc[:, column]) for text in asked.at]
    levels = chosen or observed_levels(frame, column, predictor)
    own = [] if asked.reference is None else [chosen_value(asked.reference, frame.loc[:, column])]
    matrix = predictor.matrix
    bases = [matrix.base(code) for code, factor in matrix.factors.items() if bare_column(factor) == column]
    references = dict.fromkeys([levels[0], *(level for level in levels if level in bases), *own])
    return replace(varied(asked, column, [*levels, *own], predictor, frame), references=tuple(references))


def settings_of(asked: Varied) -> list[tuple[Context, Any]]:
    return [(context, level) for context in asked.contexts for level in asked.settings(context)]


def pairs_of(asked: Varied) -> Iterator[tuple[int, int]]:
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
    asked: Varied,
    fitted: Parameters,
    adjustment: Adjustment,
    drawn_rows: int = DRAWN_ROWS,
) -> Draws:
    """For each of `settings_of(asked)` and each of the family's means, with the covariates' own sampling error."""
    values, found, contributions = fitted[1], [], []
    for context in asked.contexts:
        population = context.population(frame, row_weights(means, weights), asked.others(means.predictor))
        few = means.representatives(population, values, drawn_rows)
        for level in asked.settings(context):
            changed = set_to(population.frame, asked.column, level)
            draws, typical = means.averaged(changed, population.shares, few, values)
            found.append(draws)
            contributions.append(population.contributions(typical, len(frame)))
    draws = Draws(*(np.stack(version, axis=2) for version in zip(*found, strict=True)))
    if any(part.any() for part in contributions):
        noise = sampling_noise(np.hstack(contributions), weights, fitted, adjustment)
        typical = np.median(draws.projected, axis=(0, 1))
        draws = Draws(
            *(means.shifted(own, extra.reshape(own.shape), typical) for own, extra in zip(draws, noise, strict=True))
        )
    return draws.map(lambda version: version.reshape(*version.shape[:2], -1))


def response_quantities(
    means: Means,
    frame: pd.DataFrame,
    weights: np.ndarray,
    asked: Varied,
    fitted: Parameters,
    adjustment: Adjustment,
    own_priors: bool = False,
) -> list[Quantities]:
    """The margins of a column with their contrasts; without a column, the overall mean."""
    if not (settings := settings_of(asked)):
        return []
    draws = averaged_predictions(means, frame, weights, asked, fitted, adjustment)
    outcome, prefixes = means.outcome, means.outcome.means
    events = None
    if outcome.events is not None:
        trials = np.ones(len(frame)) if outcome.trials is None else outcome.trials
        rows = (_behind(asked, context, level, frame, means.predictor) for context, level in settings)
        events = np.array([proportion_counts(weights[r], hits[r], trials[r]) for r in rows for hits in outcome.events])
        if not (own_priors or adjustment.paper or means.predictor.groups):
            draws = _with_honest_limits(draws, events, means, asked, adjustment)

    def quantities(kind: str, suffixes: Sequence[str], found: Draws, **more: Any) -> Quantities:
        names = [f"{prefix}{kind}{suffix}" for suffix in suffixes for prefix in prefixes]
        return Quantities(names, [kind] * len(names), found, **more)

    names = [asked.name(*setting) for setting in settings]
    found = [quantities("mean" if asked.column is None else "margin", names, draws, events=events)]
    if not (pairs := list(pairs_of(asked))):
        return found
    versus = [asked.name(*settings[one], settings[base][1]) for one, base in pairs]
    tops, bottoms = (
        draws.map(lambda d, side=side: d[..., (side[:, None] * len(prefixes) + np.arange(len(prefixes))).ravel()])
        for side in np.array(pairs).T
    )
    found.append(quantities("difference", versus, Draws(*map(np.subtract, tops, bottoms))))
    if _is_positive(means, draws):
        ratios = Draws(*map(np.divide, tops, bottoms))
        found.append(quantities("ratio", versus, ratios, columns=_steady_ratios(tops, bottoms, adjustment)))
    return found


def _with_honest_limits(draws: Draws, counts: np.ndarray, means: Means, asked: Varied, adjustment: Adjustment) -> Draws:
    """Proportions with few events get the limits that their own rows give.

    Under other covariates a level without events may have the higher risk, so there the model's limit may stand.
    """
    shares = len(means.outcome.means)
    found = with_few_events(draws, counts, adjustment, shares)
    if shares > 1 or not set(asked.others(means.predictor)) - {asked.contexts[0].column}:
        return found
    none, every = counts[:, 1] == 0, counts[:, 1] == counts[:, 0]
    return Draws(
        *(np.select([none, every], [np.maximum(a, b), np.minimum(a, b)], a) for a, b in zip(found, draws, strict=True))
    )


def margin_facts(kind: str, asked: Varied, prefixes: Sequence[str]) -> dict[str, Any]:
    """For a report: what each margin or slope is, and each difference and ratio."""
    settings = settings_of(asked)
    each: list[tuple[str, Any]] = [("mean" if asked.column is None else kind, setting) for setting in settings]
    for one, base in pairs_of(asked):
        each += [(contrast, (*settings[one], settings[base][1])) for contrast in ("difference", "ratio")]
    return {
        f"{prefix}{own}{asked.name(*setting)}": asked.facts(*setting) | {"outcome": prefix[:-1] or None}
        for own, setting in each
        for prefix in prefixes
    }


def _is_positive(means: Means, draws: Draws) -> bool:
    """A ratio of quantities that may be zero or negative means nothing."""
    if means.family.link != "identity":
        return bool(draws.projected.min() > 0)
    return bool((draws.projected.mean(axis=(0, 1)) > CLEAR_OF_ZERO * draws.projected.std(axis=(0, 1))).all())


def _steady_ratios(tops: Draws, bottoms: Draws, adjustment: Adjustment) -> dict[str, np.ndarray]:
    """The ratio of the means, and its error by the delta method. One small denominator can decide a mean of ratios."""

    def delta(top: np.ndarray, bottom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ratio = top.mean(axis=(0, 1)) / bottom.mean(axis=(0, 1))
        return ratio, (top - ratio * bottom).std(axis=(0, 1), ddof=1) / bottom.mean(axis=(0, 1))

    (as_sampled, spread), (ratio, se) = delta(tops[0], bottoms[0]), delta(tops.projected, bottoms.projected)
    if not adjustment.variance.df:
        return {"mean": as_sampled}
    return {"mean": ratio if adjustment.applied else as_sampled, "se": se, "deff": (se / spread) ** 2}


def _behind(asked: Varied, context: Context, level: Any, frame: pd.DataFrame, predictor: Predictor) -> np.ndarray:
    """The rows that a proportion rests on. One at a chosen value of a number rests on all rows, through the model."""
    if asked.column is None:
        return context.has(frame)
    own = (frame[asked.column] == level).to_numpy()
    smooth = frame[asked.column].dtype == float and not any(
        bare_column(factor) == asked.column and factor.function == "C" for factor in predictor.expressions
    )
    return context.has(frame) & (own | (smooth and (not own.any() or frame[asked.column].nunique() > 20)))
