"""Functionals that ETBB publishes beside its parameters: any summary of the rows under the drawn probabilities."""

import re
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from ...errors import InputError
from ..adjustment import joint
from ..adjustment.projection import draws_root, project
from ..formulas.expressions import Expression, parse_expression
from ..formulas.model_matrix import numeric_values
from ..numerics.padding import pad
from ..problem import Adjustment, Draws
from .estimate import SECANT
from .quantile_regression import quantile_coefficients

_FORMS = "mean(x), variance(x), sd(x), quantile(x, 0.25), sigma or quantile(0.25)"
_SCALES = {"plain": (lambda x: x, lambda x: x), "positive": (np.log, np.exp), "share": (logit, expit)}


class Functional(Protocol):
    @property
    def names(self) -> list[str]: ...

    @property
    def scale(self) -> str:
        """A key of `_SCALES`: the design adjustment keeps the draws in their range."""
        ...

    def draw(self, shares: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(draws, names) from the padded rows' shares of the population and the parameters' values."""
        ...

    def influence(self, shares: np.ndarray, values: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """(rows, names) on the adjustment's scale, from the weights' shares, the mean values and the own draws."""
        ...


@dataclass(frozen=True)
class Linear:
    """The linear model behind a formula, for the functionals that describe its residuals."""

    names: list[str]
    x: np.ndarray  # (columns, rows)
    y: np.ndarray
    least_squares: bool


@dataclass(frozen=True)
class Mean:
    names: list[str]
    scale: str
    y: np.ndarray

    def draw(self, shares: np.ndarray, values: np.ndarray) -> np.ndarray:
        return shares[:, : len(self.y)] @ self.y[:, None]

    def influence(self, shares: np.ndarray, values: np.ndarray, draws: np.ndarray) -> np.ndarray:
        mean = shares @ self.y
        return (shares * (self.y - mean) / (mean * (1 - mean) if self.scale == "share" else 1))[:, None]


@dataclass(frozen=True)
class Spread:
    """A power of the mean square about the mean or, with `x`, about the regression."""

    names: list[str]
    power: float
    y: np.ndarray
    x: np.ndarray | None = None
    scale: str = "positive"

    def _squares(self, shares: np.ndarray, values: np.ndarray) -> np.ndarray:
        return (self.y - ((shares @ self.y)[..., None] if self.x is None else values @ self.x)) ** 2

    def draw(self, shares: np.ndarray, values: np.ndarray) -> np.ndarray:
        shares = shares[:, : len(self.y)]
        return np.sum(shares * self._squares(shares, values), axis=1, keepdims=True) ** self.power

    def influence(self, shares: np.ndarray, values: np.ndarray, draws: np.ndarray) -> np.ndarray:
        squares = self._squares(shares, values)
        return (self.power * shares * (squares / (shares @ squares) - 1))[:, None]


@dataclass(frozen=True)
class Quantiles:
    """The coefficients of a quantile regression or, without `x`, a quantile."""

    names: list[str]
    level: float
    y: np.ndarray
    x: np.ndarray | None = None
    scale: str = "plain"

    def draw(self, shares: np.ndarray, values: np.ndarray) -> np.ndarray:
        if self.x is not None:
            size = shares.shape[1]
            return quantile_coefficients(pad(self.x, size), pad(self.y, size), np.float64(self.level), shares)
        order = np.argsort(self.y)
        return self.y[order][np.argmax(np.cumsum(shares[:, order], axis=1) >= self.level, axis=1), None]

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
            return Spread([text], 0.5, linear.y, linear.x)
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
        return Mean([text], "share" if np.isin(y, (0, 1)).all() else "plain", y)
    return Spread([text], 1.0 if function == "variance" else 0.5, y)


def heavily_tied(y: np.ndarray, level: float, errors: float = 3.0) -> bool:
    """Whether the rows tied at a quantile span that many standard errors of its rank."""
    tied = np.sum(y == np.quantile(y, level, method="inverted_cdf"))
    return bool(tied > max(errors * np.sqrt(len(y) * level * (1 - level)), 2))


def adjusted(
    functional: Functional, draws: np.ndarray, weights: np.ndarray, values: np.ndarray, adjustment: Adjustment
) -> Draws:
    """Give a functional's draws the design variance of its influences."""
    there, back = _SCALES[functional.scale]
    spread = joint.Spread.of(functional.influence(weights / weights.sum(), values, draws), adjustment.variance)
    return project(there(draws), spread.root.T, None, adjustment, influence=spread).map(back)
