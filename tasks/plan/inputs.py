"""What a method is given for some rows of an analysis, and the problem that it makes of them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...data.design.survey_design import SurveyDesign
from ...errors import InputError
from ...findings import Finding, Refusal, note
from ...models.problem import Inputs, Method, Overall, Problem
from ...study import Analysis

FOLLOWED = 3  # subgroups of an analysis, whose estimates the report follows through the weighting steps
_NOTHING = Overall({}, ())


@dataclass(frozen=True)
class RowsOf:
    analysis: Analysis
    data: pd.DataFrame  # the columns that it uses, on every row of the design
    design: SurveyDesign
    allowed_modules: tuple[str, ...]
    weighted: bool  # whether the method uses the weights, and so has the error of their steps

    def inputs(
        self, rows: np.ndarray, overall: Overall = _NOTHING, factor: float = 1.0, variance: bool = True
    ) -> Inputs:
        """`variance` may be left out where nothing needs it, since it copies the rows' replicate weights."""
        design, data = self.design, self.data
        strata = design.strata.stratum[design.strata.psu[rows]] if "strata" in design.names else None
        every = len(rows) == len(data) and (np.diff(rows) == 1).all()
        return Inputs(
            self.analysis,
            data if every else data.iloc[rows].reset_index(drop=True),
            design.weight[rows] * factor,
            self.allowed_modules,
            (design if self.weighted else design.drawn).variance(rows) if variance else None,
            strata,
            overall.levels,
            overall.common,
            design.may_be_opt_in,
        )

    def earlier(self, rows: np.ndarray) -> np.ndarray | None:
        """The rows' weights before each weighting step, divided by their final weights; None if there are no steps."""
        return self.design.weighting.earlier(rows) if self.design.weighting and self.weighted and len(rows) else None


def problem_of(method: Method, inputs: Inputs | None) -> Problem | Finding:
    """The problem, or why there is none."""
    if inputs is None or not inputs.survey_weights.sum() > 0:
        return note("negative-on-the-whole" if inputs else "no-complete-row")
    try:
        return method.build(inputs)
    except Refusal as refusal:
        return refusal.why
    except InputError as error:
        return note("error", message=str(error))
