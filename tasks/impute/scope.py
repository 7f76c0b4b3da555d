"""What each analysis asks of the table: its columns, its design and the conditions of its domain."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...data.design.survey_design import SurveyDesign
from ...data.imputations.derived import Derivations, Rule, conjuncts, holds
from ...data.tables.columns import resolve
from ...data.tables.table import series
from ...data.weighting.columns import step_text
from ...errors import InputError, fit_place
from ...models.formulas.parsing import parse_formula
from ...models.methods import METHODS
from ...models.regression.predictors.groupings import weight_columns
from ...study import Analysis, Design, Impute, Study
from ...study.codes import is_named
from ..design.own_weight import design_with_weight
from ..design.stage import build_design


@dataclass(frozen=True)
class Scope:
    analysis: Analysis
    design: SurveyDesign
    columns: Mapping[str, str]  # as it writes each -> as the data spell it
    unimputable: frozenset[str]  # survival times, weights, and columns whose gaps it deals with itself
    conditions: tuple[str, ...]  # the columns that must all hold in its domain
    domain: str | None  # the column of the whole condition


@dataclass(frozen=True)
class Setting:
    """A table and its study, with `impute`'s names spelt as the data spell them."""

    frame: pd.DataFrame  # with a column for each condition
    study: Study
    keys: Impute  # `where` gives the columns of the conditions
    scopes: tuple[Scope, ...]
    derivations: Derivations
    conditions: frozenset[str]
    stale: Mapping[str, set[str]]  # derived variables that cannot be made again, with the columns that they name
    reweighted: bool  # whether a weighting step uses a listed variable

    def gaps(self, name: str) -> np.ndarray:
        return series(self.frame, name).isna().to_numpy()

    def may_hold(self, condition: str) -> np.ndarray:
        return holds(series(self.frame, condition), unknown=True)


def setting_of(frame: pd.DataFrame, study: Study) -> Setting:
    assert study.impute
    given, names = study.impute, list(frame.columns)

    def spelt(key: str) -> list[str]:
        return [resolve(name, names, f"impute.{key}") for name in getattr(given, key)]

    rules: dict[str, Rule] = {}

    def condition(text: str, place: str) -> str:
        rules.setdefault(f"({text})", Rule.of(text, names, place))
        return f"({text})"

    changes: dict[str, object] = {key: list(dict.fromkeys(spelt(key))) for key in ("variables", "auxiliary")}
    changes |= {
        key: dict(zip(spelt(key), getattr(given, key).values(), strict=True)) for key in ("types", "sensitivity")
    }
    where = zip(spelt("where"), given.where.values(), strict=True)
    changes["where"] = {name: condition(text, f"impute.where.{name}") for name, text in where}
    keys = given.model_copy(update=changes)

    settings = _before_imputed_steps(study.design, keys, study.derive)
    designs: dict[str | None, SurveyDesign] = {None: build_design(frame, settings)}
    scopes = []
    for analysis in study.analyses:
        if analysis.weight not in designs:
            designs[analysis.weight] = design_with_weight(frame, settings, designs[None], analysis)[0]
        try:
            columns, unimputable = _columns(analysis, names)
            parts = (
                tuple(condition(text, "domain") for text in conjuncts(analysis.domain, "domain"))
                if analysis.domain
                else ()
            )
            whole = condition(analysis.domain, "domain") if analysis.domain else None
        except InputError as error:
            raise InputError(f"{fit_place(analysis.name, None)}: {error}") from None
        scopes.append(Scope(analysis, designs[analysis.weight], columns, unimputable, parts, whole))

    truths = {name: _truth(rule, frame) for name, rule in rules.items()}
    derived, stale = _derived(frame, study.derive)
    whole_frame = pd.concat([frame, pd.DataFrame(truths, frame.index)], axis="columns") if truths else frame
    derivations, reweighted = Derivations(derived | rules), settings is not study.design
    return Setting(whole_frame, study, keys, tuple(scopes), derivations, frozenset(rules), stale, reweighted)


def _columns(analysis: Analysis, names: list[object]) -> tuple[dict[str, str], frozenset[str]]:
    method = METHODS[analysis.method]
    columns = {name: resolve(name, names, "formula") for name in method.columns(analysis)}
    columns |= {name: resolve(name, names, "by") for name in (*analysis.by, *analysis.breakdowns)}
    kept = [] if analysis.describe else [*method.may_be_missing(analysis), *weight_columns(analysis)]
    if analysis.formula and ((formula := parse_formula(analysis.formula)).survival or analysis.trials):
        # These bound each other, as successes and trials do, which separate equations would not respect.
        kept += [*(name for one in formula.responses for name in one.columns), analysis.trials]
    return columns, frozenset(columns[name] for name in kept if name in columns)


def _truth(rule: Rule, frame: pd.DataFrame) -> pd.Series:
    values = rule.evaluate(frame)
    if not values.dropna().isin([True, False]).all():
        raise InputError(f"{rule.place}: '{rule.expression}' must be true or false on each row, as in age >= 20.")
    return values.astype("boolean")


def _derived(frame: pd.DataFrame, derive: Mapping[str, str]) -> tuple[dict[str, Rule], dict[str, set[str]]]:
    rules, stale, spelling = {}, {}, {str(name).casefold(): str(name) for name in frame.columns}
    later = {name.casefold() for name in derive}
    for written, expression in derive.items():
        if name := spelling.get(written.casefold()):
            try:
                rule = Rule.of(expression, frame.columns, f"derive.{written}")
            except InputError:  # in Python, an input may have been dropped from the frame
                rule = Rule(expression, (), "", False)
            overwritten = any(one.casefold() in later for one in rule.inputs)
            if rule.inputs and not overwritten and rule.made(series(frame, name), frame):
                rules[name] = rule
            elif rule.inputs:
                stale[name] = set(rule.inputs) - {name}
        later.discard(written.casefold())
    return rules, stale


def _before_imputed_steps(design: Design, keys: Impute, derive: Mapping[str, str]) -> Design:
    """The design up to its first weighting step that uses an imputed variable.

    That step and later ones are done in each imputation, so the model cannot use them.
    """
    imputed = list(keys.variables)
    for name, expression in derive.items():
        if any(is_named(one, expression) for one in imputed):
            imputed.append(name)
    steps = list(design.placed_steps().values())
    for number, step in enumerate(steps):
        if any(is_named(name, step_text(step)) for name in imputed):
            return design.model_copy(update={"steps": steps[:number], "calibrate": None})
    return design
