"""A regression's model and rows, and the weighted density that they make."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..numerics.padding import pad
from ..priors.parameters import Scalar, Space
from ..problem import About
from ..sampling.densities import Target
from .effects.hierarchical import EffectTerm
from .margins.settings import Grid
from .predictors.likelihoods import NormalSummary, RegressionLikelihood
from .predictors.means import Means
from .predictors.predictor import Columns
from .requests import Requests


@dataclass(frozen=True)
class RegressionData:
    """A regression's model and rows, as `build.build_regression` makes them."""

    about: About
    model: Means
    scalars: list[Scalar]
    coefficient_root: np.ndarray
    frame: pd.DataFrame
    weights: np.ndarray  # of the analysed rows
    merged_row: np.ndarray  # (analysed rows,) where each is among the merged rows
    merged_source: np.ndarray  # (merged rows,) an analysed row that each stands for
    columns: Columns  # of the merged rows
    summary: NormalSummary | None
    response_scale: list[Grid]  # the margins to give, or the overall mean
    requests: Requests
    widest: int = 0  # the padded rows of the analysis's largest subgroup

    @property
    def rows(self) -> int:
        return len(self.merged_source)

    @property
    def terms(self) -> list[EffectTerm]:
        return self.model.terms

    def target(self, padded_rows: int) -> Target:
        """The pseudo-posterior without any shrunk effects."""
        weights = pad(np.bincount(self.merged_row, self.weights), padded_rows, zeros=True)
        return Target(Space.of(self.scalars), self._likelihood(slice(None), padded_rows), weights)

    def target_for_surface(self, padded_rows: int) -> Target:
        """As `target`, but without padding or copying the rows where a surface goes row by row.

        Such a surface compiles nothing that depends on their number.
        """
        whole = Target(
            Space.of(self.scalars), self._likelihood(slice(None)), np.bincount(self.merged_row, self.weights)
        )
        assert isinstance(whole.likelihood, RegressionLikelihood)
        return (
            whole if whole.likelihood.surface(replace(whole, weights=whole.weights[:1])) else self.target(padded_rows)
        )

    def _likelihood(self, rows: slice, size: int | None = None) -> RegressionLikelihood:
        family, outcome, columns = self.model.family, self.model.outcome, self.columns

        def padded(values: np.ndarray) -> np.ndarray:
            return values if size is None else pad(values, size)

        return RegressionLikelihood(
            x=padded(columns.fixed[rows].T),
            offset=padded(columns.offset[rows]) if self.model.predictor.offsets else None,
            y=family.finish(padded(outcome.y[:, self.merged_source[rows]])),
            family=family,
            predictors=len(outcome.predictors),
            auxiliaries=len(outcome.auxiliary),
        )
