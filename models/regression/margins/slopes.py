"""Average slopes: how fast the mean response changes with a variable, over the weighted rows."""

import numpy as np
import pandas as pd

from ....errors import InputError
from ....study.keys.summaries import Focus
from ...adjustment.fitted import Fitted
from ...estimands.of_parameters import Evaluated, estimated
from ...estimates.estimate import Draws, Estimate
from ...estimates.keys import keys
from ...problem import Adjustment
from ..predictors.means import Means
from ..predictors.predictor import Predictor
from .averages import DRAWN_ROWS, settings_of
from .settings import Grid, chosen_value, covariate, grid, row_weights, set_to

_STEP = 1e-4  # standard deviations of the variable


def slope(asked: Focus, predictor: Predictor, frame: pd.DataFrame) -> Grid:
    column = covariate(asked.variable, predictor)
    jumps = [part.text for part in predictor.expressions if column in part.stepped]
    if jumps or frame[column].dtype != float:
        raise InputError(
            f"the model changes in steps with '{jumps[0] if jumps else column}', so it has no slope in '{column}'. "
            "Ask for `margins`, which gives differences between values."
        )
    levels = [chosen_value(text, frame.loc[:, column]) for text in asked.at]
    return grid(asked, column, levels or [None], predictor, frame)


def slope_estimates(
    means: Means, frame: pd.DataFrame, weights: np.ndarray, asked: Grid, fitted: Fitted, adjustment: Adjustment
) -> list[Estimate]:
    """Estimate average slopes by central differences, at each row's own value or with everyone at a chosen one."""
    assert asked.column is not None
    observed, values, found = frame[asked.column].to_numpy(), fitted.values, []
    low, high, step = observed.min(), observed.max(), _STEP * observed.std()
    inset = step * (1 + 1e-6)  # a spline stops at the ends of the data
    for context in asked.contexts:
        population = context.population(frame, row_weights(means, weights), asked.others(means.predictor))
        few = means.representatives(population, values, DRAWN_ROWS)
        for level in asked.settings(context):
            rows = set_to(population.frame, asked.column, level)
            x = rows[asked.column].to_numpy()
            x = np.where((x < low) | (x > high), x, np.clip(x, low + inset, high - inset))
            below, above = (
                means.averaged(population, rows.assign(**{asked.column: moved}), few, values, len(frame))
                for moved in (x - step, x + step)
            )
            found.append(_slope(below, above, 2 * step))
    names = [f"{prefix}slope{asked.name(*setting)}" for setting in settings_of(asked) for prefix in means.outcome.means]
    return [estimated(keys(names, "slope"), Evaluated.joined(found), weights, fitted, adjustment)] if found else []


def _slope(below: Evaluated, above: Evaluated, run: float) -> Evaluated:
    assert below.draws and above.draws
    value, contributions, gradient = ((high - low) / run for low, high in zip(below[:3], above[:3], strict=True))
    draws = Draws(*((high - low) / run for low, high in zip(below.draws, above.draws, strict=True)))
    return Evaluated(value, contributions, gradient, draws)
