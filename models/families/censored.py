"""A response that is known only to be past a limit on some rows, such as a limit of detection or a top code."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np

from ...errors import InputError
from ...findings import method, note, warning
from ...study.keys.families import Limits
from ..formulas.expressions import column_expression
from ..formulas.model_matrix import bare_column, numeric_values
from ..numerics.compilation import Array, PyTree
from ..priors.distributions import Prior
from .base import Measured, Outcome, Response

_ROUNDING = 1e-7  # a value this near to its limit is at it, since one of them may have been stored in single precision
MOSTLY_CENSORED = 0.6


@dataclass(frozen=True)
class Censored(Measured):
    """A censored response.

    `y` has the rows of the true family, with each censored value at its limit. A last row is -1 where the value is
    below its limit, 1 where it is above, and 0 where it was observed.
    """

    def read(self, response: Response) -> Outcome:
        limits, name = response.censored, response.name
        assert limits is not None
        if not bare_column(response.formula.responses[0]):
            raise InputError(
                f"censored: the response must be a column, so that it has the units of its limits, not {name}. For a "
                "logarithm use `family: lognormal`; otherwise transform the response and its limits in `derive`."
            )
        values = response.numbers(self.name)
        low, high = _limit(limits.below, response, -np.inf), _limit(limits.above, response, np.inf)
        if crossed := int((low >= high).sum()):
            raise InputError(f"censored: `below` is not less than `above` on {crossed:,} rows. Correct the limits.")
        if self.support == "counts":
            low, high = np.floor(low), np.ceil(high)
        slack = _ROUNDING * np.abs(values)
        below, above = values - slack <= low, values + slack >= high
        side, values = above * 1.0 - below, np.where(below, low, np.where(above, high, values))
        if side.all():
            raise InputError(
                f"censored: every value of '{name}' is at or past a limit, so nothing shows its spread. Check the "
                "limits' units and which is `below`, or widen the domain."
            )
        if self.support != "real" and (values[above if self.support == "counts" else side != 0] <= 0).any():
            raise InputError(f"censored: {self.name} needs limits above 0. Correct them, or choose another family.")
        if self.support == "counts":
            replace(response, values=values).counts(f"a censored {self.name}")
        outcome = self.own.read(replace(response, values=values))
        seen = float(np.average(side == 0, weights=np.abs(response.weights)))
        doubts = [] if side.any() else [warning("nothing-censored", name)]
        if 1 - seen > MOSTLY_CENSORED:
            doubts.append(warning("mostly-censored", name, share=1 - seen))
        towards = side if outcome.runs_towards is None else np.where(side == 0, outcome.runs_towards, side)
        return replace(
            _widened(outcome, 1 / seen),
            y=np.vstack([outcome.y, side]),
            runs_towards=towards,
            ratio=None,
            methods=(method("censored", name, below=limits.below, above=limits.above),),
            notes=(*outcome.notes, note("censored-rows", name, below=int(below.sum()), above=int(above.sum()))),
            warnings=(*outcome.warnings, *doubts),
        )

    def latent_variance(self, mean: float, auxiliary: np.ndarray) -> np.ndarray | float:
        return self.own.latent_variance(mean, auxiliary)

    def finish(self, y: np.ndarray) -> PyTree:
        return self.own.finish(y[:-1]), y[0], y[-1]

    def take(self, y: PyTree, rows: np.ndarray) -> PyTree:
        return self.own.take(y[0], rows), y[1][rows], y[2][rows]

    def log_density(self, eta: Array, auxiliary: Array, y: PyTree) -> Array:
        own, value, side = y
        tail = self.own.log_tail(eta, auxiliary, value, jnp.where(side > 0, 1.0, -1.0))
        return jnp.where(side == 0, self.own.log_density(eta, auxiliary, own), tail)


def limit_columns(limits: Limits | None) -> list[str]:
    return [] if limits is None else [one for one in (limits.below, limits.above) if isinstance(one, str)]


def _limit(given: float | str | None, response: Response, none: float) -> np.ndarray:
    """Each row's limit. A row on which a column of limits is empty has no limit, and gets the value `none`."""
    found = np.full(len(response.frame), given if isinstance(given, float) else none)
    if isinstance(given, str):
        column = column_expression(given)
        if (known := column.evaluate(response.frame).notna().to_numpy()).any():
            found[known] = numeric_values(column, response.frame.loc[known])
    return found


def _widened(outcome: Outcome, by: float) -> Outcome:
    """Censored values spread less than the true ones, so the default priors that follow their spread are widened."""
    auxiliary = [
        replace(one, prior=Prior("exponential", (one.prior.arguments[0] / by,)), start=outcome.scale * by**0.5)
        if one.prior.distribution == "exponential"
        else one
        for one in outcome.auxiliary
    ]
    return replace(outcome, scale=outcome.scale * by, auxiliary=auxiliary)
