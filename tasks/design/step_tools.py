"""What the weighting steps need from formulas, and the designs of their reference surveys."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ...data.design.survey_design import SurveyDesign
from ...data.weighting.base import Survey
from ...errors import InputError
from ...findings import Finding, warning
from ...study import Design, parse
from ...study.keys.areas import Loaded
from ...study.sections.steps import OtherSurvey
from .domain import in_domain


def formula_variables(formula: str) -> dict[str, bool]:
    """The columns of a step's formula, each with whether the formula takes it as categories."""
    from ...models.formulas.model_matrix import bare_column  # with JAX, which reading data does without
    from ...models.formulas.parsing import parse_formula

    parsed = parse_formula(formula, response=False)
    if parsed.groups or parsed.splines or parsed.offsets:
        raise InputError(f"'{formula}' takes plain terms only. For a curve use rcs(x, 4), and for groups C(g).")
    if all(term.degree for term in parsed.fixed.formula):
        raise InputError(f"'{formula}' has no intercept, without which the weights do not add up. Remove the 0 or -1.")
    categorical = {bare_column(factor) for factor in parsed.fixed.factors.values() if factor.function == "C"}
    return {name: name in categorical for name in parsed.columns}


def model_columns(design: Design) -> list[str]:
    """The columns in the models of a design's steps."""
    found = []
    for place, step in design.placed_steps().items():
        try:
            found += [name for formula in step.settings.formulas() for name in formula_variables(formula)]
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
    return list(dict.fromkeys(found))


@dataclass(frozen=True)
class StepTools:
    build_design: Callable[[pd.DataFrame, Design], SurveyDesign]
    _surveys: dict[object, Survey] = field(default_factory=dict)

    def variables(self, formula: str) -> dict[str, bool]:
        return formula_variables(formula)

    def matrix(self, formula: str, frame: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
        from ...models.formulas.model_matrix import model_matrix, typed
        from ...models.formulas.parsing import parse_formula

        parsed = parse_formula(formula, response=False)
        found = model_matrix(parsed.fixed, typed(frame, [parsed]), np.ones(len(frame)))
        return found.values, found.names

    def survey(self, keys: OtherSurvey, place: str) -> Survey:
        """A step's reference survey.

        Steps that name the same survey get the same design, so that they share its error.
        """
        assert isinstance(keys.data, Loaded), "the steps' files are read before the design is built"
        same = (keys.data.sha256 or id(keys.data.content), repr((keys.design, keys.domain)))
        try:
            found = self._built(keys, keys.data, place)
        except InputError as error:
            raise InputError(f"{place}: in the reference survey, {error}") from None
        first = self._surveys.setdefault(same, found)
        return found._replace(design=first.design, warnings=found.warnings if first is found else ())

    def _built(self, keys: OtherSurvey, table: Loaded, place: str) -> Survey:
        frame: pd.DataFrame = table.content
        settings = keys.design or parse(Design, frame.attrs.get("svybayes", {}).get("design") or {}, "design")
        inside = np.ones(len(frame), dtype=bool)
        if keys.derive and not table.sha256:  # a file has a checksum, and got its derived variables as it was read
            from ...data.sql.expressions import evaluate

            for name, expression in keys.derive.items():
                frame = frame.assign(**{name: evaluate(frame, expression, f"derive.{name}")})
        if keys.domain:
            inside = in_domain(frame, keys.domain).to_numpy(dtype=bool, na_value=False)
        design = self.build_design(frame, settings)
        design.check(rows := np.flatnonzero(design.in_sample & inside))
        if not len(rows) or not design.df(rows):
            raise InputError("too few PSUs have a weight and are in the `domain` to give its error. Check both.")
        doubts = [*map(Finding.from_json, frame.attrs.get("warnings", ())), *design.warnings]
        if "weight" not in design.names and (design.weight == 1).all():
            doubts.append(warning("no-weight"))
        doubts = tuple(warning("of-reference", one.subject, step=place, why=one) for one in doubts)
        return Survey(frame.iloc[rows], design.weight[rows], rows, design, table.path, doubts)
