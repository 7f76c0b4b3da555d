"""From an analysis's keys to its causal questions."""

from collections.abc import Callable

from ....errors import InputError
from ....study import Analysis
from ...formulas.parsing import parse_formula
from .attributable import AttributableFraction
from .average_effect import AverageEffect
from .mediation import Mediated
from .question import Question, Rows


def causal_columns(analysis: Analysis) -> list[str]:
    """The columns of the propensity's and the mediator's models.

    Every model of the analysis uses the rows that have them all.
    """
    propensity = analysis.effect and analysis.effect.propensity
    found = parse_formula(propensity, response=False).columns if propensity else []
    return found + (parse_formula(analysis.mediation.mediator).columns if analysis.mediation else [])


def questions_of(analysis: Analysis, rows: Rows, response: list[str], has_mean: bool) -> list[Question]:
    """Check an analysis's causal questions. `response` has the columns of the formula's left side."""
    effect, mediation, found = analysis.effect, analysis.mediation, []
    asked: dict[str, Callable[[], list[Question]]] = {
        "effect": lambda: [AverageEffect.of(effect, rows, response)] if effect else [],
        "mediation": lambda: [Mediated.of(mediation, rows, response)] if mediation else [],
        "attributable": lambda: [AttributableFraction.of(one, rows) for one in analysis.attributable],
    }
    if mediation and (effect or analysis.attributable):
        raise InputError(
            "the formula of `mediation` adjusts for the mediator, which would take its path out of `effect` or "
            "`attributable`. Give those an analysis of their own, or read `total_effect`."
        )
    for key in filter(analysis.sets, asked):
        if not has_mean or len(rows.means.outcome.means) > 1:
            raise InputError(
                f"`{key}` compares means or risks, and this {rows.means.family.name} model has no single one. For "
                "survival at some `times`, or for each category, ask for `margins`; or make the response 0 or 1."
            )
        try:
            found += asked[key]()
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    if len({name for one in found for name in one.facts}) < sum(len(one.facts) for one in found):
        raise InputError("attributable: a variable is named twice. Keep one, or make them two analyses.")
    return found
