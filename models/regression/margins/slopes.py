"""Average slopes: how fast the mean response changes with a variable, over the weighted rows."""

import numpy as np
import pandas as pd

from ....errors import InputError
from ....study.keys.summaries import Focus
from ...problem import Adjustment, Draws, Quantities
from ..predictors.means import Means
from ..predictors.predictor import Predictor
from .averages import DRAWN_ROWS, settings_of
from .noise import Parameters, sampling_noise
from .settings import Varied, chosen_value, covariate, row_weights, set_to, varied

_STEP = 1e-4  # standard deviations of the variable


def slope(asked: Focus, predictor: Predictor, frame: pd.DataFrame) -> Varied:
    column = covariate(asked.variable, predictor)
    jumps = [part.text for part in predictor.expressions if column in part.stepped]
    if jumps or frame[column].dtype != float:
        raise InputError(
            f"the model changes in steps with '{jumps[0] if jumps else column}', so it has no slope in '{column}'. "
            "Ask for `margins`, which gives differences between values."
        )
    levels = [chosen_value(text, frame.loc[:, column]) for text in asked.at]
    return varied(asked, column, levels or [None], predictor, frame)


def slope_quantities(
    means: Means, frame: pd.DataFrame, weights: np.ndarray, asked: Varied, fitted: Parameters, adjustment: Adjustment
) -> list[Quantities]:
    """By central differences, at each row's own value or with everyone at a chosen one."""
    assert asked.column is not None
    observed, values, found, contributions = frame[asked.column].to_numpy(), fitted[1], [], []
    low, high, step = observed.min(), observed.max(), _STEP * observed.std()
    inset = step * (1 + 1e-6)  # a spline stops at the ends of the data
    for context in asked.contexts:
        population = context.population(frame, row_weights(means, weights), asked.others(means.predictor))
        few = means.representatives(population, values, DRAWN_ROWS)
        for level in asked.settings(context):
            rows = set_to(population.frame, asked.column, level)
            x = rows[asked.column].to_numpy()
            x = np.where((x < low) | (x > high), x, np.clip(x, low + inset, high - inset))
            (below, under), (above, over) = (
                means.averaged(rows.assign(**{asked.column: moved}), population.shares, few, values)
                for moved in (x - step, x + step)
            )
            found.append(Draws(*((a - b) / (2 * step) for a, b in zip(above, below, strict=True))))
            contributions.append(population.contributions((over - under) / (2 * step), len(frame)))
    if not found:
        return []
    noise = sampling_noise(np.hstack(contributions), weights, fitted, adjustment)
    draws = Draws(*(np.concatenate(own, axis=-1) + extra for *own, extra in zip(*found, noise, strict=True)))
    names = [f"{prefix}slope{asked.name(*setting)}" for setting in settings_of(asked) for prefix in means.outcome.means]
    return [Quantities(names, ["slope"] * len(names), draws)]
