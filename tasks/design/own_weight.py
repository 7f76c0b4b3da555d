"""The design of an analysis that has a weight of its own."""

import re

import numpy as np
import pandas as pd

from ...data.design.replicates_published import replicate_columns
from ...data.design.survey_design import SurveyDesign
from ...data.tables.columns import numbers, resolve
from ...data.tables.table import rows_text, series
from ...errors import InputError, fit_place
from ...findings import Finding, warning
from ...study import Analysis, Design
from .stage import build_design


def design_with_weight(
    frame: pd.DataFrame, settings: Design, design: SurveyDesign, analysis: Analysis
) -> tuple[SurveyDesign, tuple[Finding, ...]]:
    """The study's design with the analysis's weight, and the warnings that only it has."""
    try:
        name = resolve(analysis.weight or "", frame.columns, "weight")
        if name == design.names.get("weight"):
            return design, ()
        changed, warnings = settings.model_copy(update={"weight": name}), ()
        if settings.replicates.columns:
            frame, changed, warnings = _with_replicates(frame, changed, design, name)
        own = build_design(frame, changed)
    except InputError as error:
        raise InputError(f"{fit_place(analysis.name, None)}: {str(error).replace('design.weight', 'weight')}") from None
    return own, (*warnings, *(doubt for doubt in own.warnings if doubt not in design.warnings))


def _with_replicates(
    frame: pd.DataFrame, settings: Design, design: SurveyDesign, name: str
) -> tuple[pd.DataFrame, Design, tuple[Finding, ...]]:
    """Give the analysis's weight its replicates.

    They are the columns named after it if there are any, and otherwise the study's, scaled to it row by row.
    """
    columns = replicate_columns(frame.columns, settings.replicates, design.names.get("weight"))
    pattern = f"{re.escape(name)}[0-9]+"
    if sum(bool(re.fullmatch(pattern, str(one), re.IGNORECASE)) for one in frame.columns) >= len(columns):
        replicates = settings.replicates.model_copy(update={"columns": pattern})
        return frame, settings.model_copy(update={"replicates": replicates}), ()
    own = np.nan_to_num(numbers(series(frame, name), "weight"))
    main = numbers(series(frame, design.names["weight"]), "weight") if "weight" in design.names else np.ones(len(own))
    if outside := np.count_nonzero((own > 0) & ~(main > 0)):
        raise InputError(
            f"weight: '{name}' is positive in {rows_text(outside)} that the study's replicate weights leave out. "
            "Put the analysis in a study of its own, with the replicate weights of that weight."
        )
    ratio = np.divide(own, main, out=np.zeros_like(own), where=main > 0)
    scaled = pd.DataFrame({one: numbers(series(frame, one), "weight") * ratio for one in columns}, frame.index)
    return (
        pd.concat([frame.drop(columns=columns), scaled], axis="columns"),
        settings,
        (warning("replicates-scaled", name),),
    )
