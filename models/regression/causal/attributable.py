"""`attributable`: the share of cases that would not occur if nobody were exposed (Greenland and Drescher 1993)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ....errors import InputError
from ....findings import method, warning
from ....study.keys.summaries import Attributable
from ...adjustment.fitted import Fitted
from ...estimands.of_parameters import compared
from ...estimates.arithmetic import combined
from ...estimates.keys import Key
from ...estimates.proportions import FEW_EVENTS
from ...problem import Adjustment
from ..margins.averages import averaged_predictions
from ..margins.settings import Grid
from .question import Answered, Question, Rows, Treatment, renamed


@dataclass(frozen=True)
class AttributableFraction(Question):
    @classmethod
    def of(cls, asked: Attributable, rows: Rows) -> Self:
        if not rows.has_ratios:
            raise InputError(
                f"it is a share of cases or of an amount, which {rows.means.family.name} does not model. Use "
                "`family: bernoulli` or poisson, or ask for `effect`."
            )
        exposure = Treatment.of(asked.variable, [] if asked.reference is None else [asked.reference], rows, count=1)
        exposure.check_predictable(rows, rows.frame)
        others = [name for name in rows.means.predictor.variables if name != exposure.column]
        findings = list(exposure.warnings)
        if not others:
            findings.append(warning("effect-without-confounders", exposure.column))
        facts = exposure.facts | {"role": "attributable", "kind": "fraction", "confounders": others}
        return cls(exposure, (*findings, method("attributable")), {f"attributable({exposure.column})": facts})

    def answer(self, rows: Rows, fitted: Fitted, adjustment: Adjustment) -> Answered:
        column, unexposed = self.treatment.column, self.treatment.levels[0]
        means = averaged_predictions(*rows, Grid(column, (unexposed, None)), fitted, adjustment)
        left = compared(means, np.array([[0], [1]]), [Key("", "ratio")], ratio=True)
        found = renamed(combined([(left, -1.0)], 1.0), list(self.facts), "fraction")
        for why in left.reasons.get("", ()):
            found = found.flagged(np.ones(1), why)
        if (events := rows.means.outcome.events) is not None and (own := rows.frame[column] == unexposed).any():
            is_level = rows.frame[column].nunique() <= FEW_EVENTS  # a number's effect rests on all its rows
            cases = events[0, own.to_numpy()].sum()
            found = found.flagged(
                np.array([is_level and cases < FEW_EVENTS]), warning("few-unexposed-cases", limit=FEW_EVENTS)
            )
        return Answered([found])
