"""Functionals that ETBB publishes beside its parameters: any summary of the rows under the drawn probabilities."""

import re
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from ...errors import InputError
from ..adjustment.projection import draws_root, project
from ..estimands.distribution import Distribution
from ..estimands.estimand import Estimand
from ..estimands.statistics import is_binary, mean_of, variance_of
from ..estimates.estimate import Draws, Estimate
from ..estimates.influence import Influence
from ..estimates.keys import LINEAR, LOG, LOGIT, Scale, keys
from ..formulas.expressions import Expression, parse_expression
from ..formulas.model_matrix import numeric_values
from ..numerics.padding import pad
from ..problem import Adjustment
from .quantile_regression import quantile_coefficients
from .solution import SECANT

_FORMS = "mean(x), variance(x), sd(x), quantile(x, 0.25), sigma or quantile(0.25)"
_LINKS = {LINEAR: (np.asarray, np.asarray), LOG: (np.log, np.exp), LOGIT: (logit, expit)}


class Functional(Protocol):
    @property
    def names(self) -> list[str]: ...

    @property
    def scale(self) -> Scale:
        """The scale that keeps the adjusted draws in their range. It is one of `_LINKS`."""
        ...

    def draw(self, shares: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Its draws, (draws, names), from the padded rows' shares of the population and the parameters' values."""
        ...

    def influence(self, shares: np.ndarray, values: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Each row's influence, (rows, names), from the weights' shares, the parameters' means and its own draws."""
        ...


@dataclass(frozen=True)
class Linear:
    """The linear model behind a formula, for the functionals that describe its residuals."""

    names: list[str]
    x: np.ndarray  # (columns, rows)
    y: np.ndarray
    least_squares: bool


@dataclass(frozen=True)
class OfRows:
    """An estimand of the rows alone, as `describe` has them."""

    names: list[str]
    scale: Scale
    estimand: Estimand
    count: int  # of the rows

    def draw(self, shares: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self.estimand.value(shares[:, : self.count])

    def influence(self, shares: np.ndarray, values: np.ndarray, draws: np.ndarray) -> np.ndarray:
        return self.estimand.scores(shares) * shares[:, None]


@dataclass(frozen=True)
class Sigma:
    """The root of the mean square about the regression."""

    names: list[str]
    y: np.ndarray
    x: np.ndarray
    scale: Scale = LOG

    def draw(self, shares: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.sum(shares[:, : len(self.y)] * (self.y - values @ self.x) ** 2, axis=1, keepdims=True) ** 0.5

    def influence(self, shares: np.ndarray, values: np.ndarray, draws: np.ndarray) -> np.ndarray:
        squares = (self.y - values @ self.x) ** 2
        return (shares * (squares - shares @ squares) / (2 * (shares @ squares) ** 0.5))[:, None]


@dataclass(frozen=True)
class Quantiles:
    """The coefficients of a quantile regression or, without `x`, a quantile."""

    names: list[str]
    level: float
    y: np.ndarray
    x: np.ndarray | None = None
    scale: Scale = LINEAR

    def draw(self, shares: np.ndarray, values: np.ndarray) -> np.ndarray:
        if self.x is None:
            return Distribution(self.y, shares[:, : len(self.y)]).quantile(self.level)[:, None]
        size = shares.shape[1]
        return quantile_coefficients(pad(self.x, size), pad(self.y, size), np.asarray(self.level), shares)

    def influence(self, shares: np.ndarray, values: np.ndarray, draws: np.ndarray) -> np.ndarray:
        x = np.ones((1, len(self.y))) if self.x is None else self.x
        centre, steps = draws.mean(axis=(0, 1)), SECANT * draws_root(draws)

        def moments(at: np.ndarray) -> np.ndarray:
            return x * shares * (self.level - (self.y < at @ x))

        slope = np.column_stack([(moments(centre - s) - moments(centre + s)).sum(axis=1) / 2 for s in steps.T])
        rows = moments(centre)
        return (steps @ np.linalg.pinv(slope) @ (rows - np.outer(rows.sum(axis=1), shares))).T


def _parse(text: str) -> tuple[str, Expression | None, float | None]:
    """The function, its variable and its level."""
    if text == "sigma":
        return text, None, None
    if found := re.fullmatch(r"quantile\((?:(.+),)?\s*(0?\.\d*[1-9]\d*)\s*\)", text):
        return "quantile", parse_expression(found[1]) if found[1] else None, float(found[2])
    if found := re.fullmatch(r"(mean|variance|sd)\((.+)\)", text):
        return found[1], parse_expression(found[2]), None
    raise InputError(
        f"functionals: '{text}' cannot be read. Write {_FORMS}, with a level between 0 and 1. In a list in square "
        "brackets, put quotes around one that holds a comma."
    )


def functional_expressions(texts: list[str]) -> list[Expression]:
    return [expression for text in texts if (expression := _parse(text.strip())[1])]


def build_functional(text: str, frame: pd.DataFrame, linear: Linear | None) -> Functional:
    function, expression, level = _parse(text)
    if expression is None:
        if linear is None or (level is None and not linear.least_squares):
            needs = "a gaussian regression" + (
                " without `quantile`" if level is None else ", with or without `quantile`"
            )
            raise InputError(
                f"functionals: '{text}' describes the formula's residuals, so it needs {needs}. Remove it."
            )
        if level is None:
            return Sigma([text], linear.y, linear.x)
        return Quantiles([f"{text}:{name}" for name in linear.names], level, linear.y, linear.x)
    if gaps := [column for column in expression.columns if frame[column].isna().to_numpy().any()]:
        raise InputError(f"functionals: '{text}' needs '{gaps[0]}' on every row, but it is missing on some. Remove it.")
    y = numeric_values(expression, frame)
    if np.ptp(y) == 0:
        raise InputError(f"functionals: '{expression.text}' has one value on all rows analysed. Remove '{text}'.")
    if level is not None:
        if heavily_tied(y, level):
            raise InputError(
                f"functionals: so many rows tie at '{text}' that its draws would hardly vary. Publish the share below "
                f"a value instead, as in mean({expression.text} <= {np.quantile(y, level):g})."
            )
        return Quantiles([text], level, y)
    if function == "mean":
        return OfRows([text], LOGIT if is_binary(y) else LINEAR, mean_of(y), len(y))
    return OfRows([text], LOG, variance_of(y, 1.0 if function == "variance" else 0.5), len(y))


def heavily_tied(y: np.ndarray, level: float, errors: float = 3.0) -> bool:
    """Whether the rows tied at a quantile span that many standard errors of its rank."""
    tied = np.sum(y == np.quantile(y, level, method="inverted_cdf"))
    return bool(tied > max(errors * np.sqrt(len(y) * level * (1 - level)), 2))


def estimate_of(
    functional: Functional, draws: np.ndarray, weights: np.ndarray, values: np.ndarray, adjustment: Adjustment
) -> Estimate:
    """Make a functional's estimate.

    Its draws get the design variance of its influences, unless the rows are independent.
    """
    own, scale = keys(functional.names, "functional", functional.scale), functional.scale
    if adjustment.variance.simple:
        return adjustment.sampled(own, Draws.as_sampled(draws))
    (there, back), centre = _LINKS[scale], draws.mean(axis=(0, 1))
    influence = Influence.of(functional.influence(weights / weights.sum(), values, draws), adjustment.variance)
    linked = influence
    if scale != LINEAR:
        linked = influence * (1 / (centre * (1 - centre) if scale == LOGIT else centre))
    adjusted = project(there(draws), linked.root().T, None, adjustment, influence=linked).map(back)
    return adjustment.sampled(own, adjusted, None if adjustment.paper else influence)
