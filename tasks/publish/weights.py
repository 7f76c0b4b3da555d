"""The weights of every row of the data, before and after each weighting step."""

from typing import NamedTuple

import numpy as np

from ...data.design.survey_design import SurveyDesign
from ...data.imputations.versions import stacked_rows
from ...data.weighting.chain import FINAL_WEIGHT, Weighting
from ..design.stage import weighting_of
from ..ingest.stage import Ingested

ABOUT = (
    "The weight after each step, in the row order of analytic.parquet. It is 0 on a row that has left the sample. "
    "Where a step uses a variable that is imputed in columns, these are the weights of the first imputation."
)


class Weights(NamedTuple):
    columns: dict[str, np.ndarray]
    descriptions: dict[str, str]


def row_weights(data: Ingested, design: SurveyDesign) -> Weights:
    """The columns of weights.parquet.

    Stacked imputations each have their own weights, and a row that is in no imputation has nulls.
    """
    first = design.weighting or Weighting(design.weight, ())
    descriptions = {"base_weight": "The weight before any step; 0 where it is missing."}
    descriptions |= {
        name: f"The weight after {done.place}." for name, done in zip(first.columns, first.done, strict=True)
    }
    descriptions[FINAL_WEIGHT] = "The weight that the analyses use, unless one names its own."
    stacked = data.study.data.imputations and data.study.data.imputations.column
    columns = np.full((len(descriptions), len(data.frame)), np.nan)
    for number, rows in enumerate(stacked_rows(data.frame, stacked) if stacked else [slice(None)]):
        own = weighting_of(data.frame.iloc[rows].reset_index(drop=True), data.study.design) if number else first
        # A household's members may need their weights made equal in one imputation, and not in another.
        after = {(done.place, done.step.about["kind"]): own.after(done) for done in own.done}
        steps = [after.get((done.place, done.step.about["kind"]), np.nan * own.base) for done in first.done]
        columns[:, rows] = [own.base, *steps, own.weight]
    return Weights(dict(zip(descriptions, columns, strict=True)), descriptions)
