"""`effect`: the average effect of a treatment, or that on the treated, by standardisation, weighting or both."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ....errors import InputError, label, listing
from ....findings import method, note, warning
from ....study.keys.summaries import Effect
from ...adjustment.fitted import Fitted
from ...estimands.of_parameters import Evaluated, estimated
from ...estimates.estimate import Estimate
from ...estimates.keys import LINEAR, LOGIT, POSITIVE, keys
from ...estimates.proportions import counts
from ...estimates.rows import with_standards
from ...families.binary import Bernoulli
from ...formulas.expressions import Expression
from ...formulas.model_matrix import bare_column
from ...formulas.parsing import parse_formula
from ...problem import Adjustment
from ..margins.averages import averaged_predictions, with_counts
from ..margins.settings import Context, Grid, set_to
from . import overlap
from .question import Answered, Question, Rows, Treatment, effect_facts, effects_of, renamed
from .second_model import SecondModel, matrix_of

POTENTIAL = "potential-mean"


@dataclass(frozen=True)
class Propensity:
    """The chance of treatment, and the weights that make each group stand for the target population."""

    model: SecondModel
    x: np.ndarray
    treated: np.ndarray
    on_treated: bool

    @property
    def chance(self) -> np.ndarray:
        return self.model.mean(self.x)

    def factors(self) -> np.ndarray:
        """The factors of the untreated rows' weights and of the treated rows', (2, rows).

        Each is zero outside its group.
        """
        chance = self.chance
        return np.array([~self.treated / (1 - chance), self.treated / chance]) * (chance if self.on_treated else 1)

    def means(self, values: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each group's weighted mean, the rows' contributions to those means, and the rows' shares.

        The contributions include the error of the propensity model.
        """
        shares = (weights := sizes * self.factors()) / weights.sum(axis=1, keepdims=True)
        found = shares @ values
        contributions = shares.T * (values[:, None] - found)
        # The derivative of the logarithm of a row's factor in its log odds.
        slope = 1.0 - self.treated if self.on_treated else self.chance - self.treated
        return found, contributions + self.model.passed_on(self.x, contributions * slope[:, None]), shares


@dataclass(frozen=True)
class AverageEffect(Question):
    asked: Effect
    propensity: Propensity | None  # under standardisation it serves only to judge the overlap
    tables: Mapping[str, pd.DataFrame]
    no_overlap: bool

    @classmethod
    def of(cls, asked: Effect, rows: Rows, response: Sequence[str]) -> Self:
        """Check a requested effect. `response` has the columns of the formula's left side."""
        treatment, on_treated = Treatment.of(asked.treatment, asked.at, rows), asked.estimand == "att"
        column, predictor, weighting = treatment.column, rows.means.predictor, asked.method != "standardise"
        _check_possible(asked, treatment, rows)
        adjusted = [] if asked.method == "ipw" else [name for name in predictor.variables if name != column]
        findings, propensity, tables, no_overlap = list(treatment.warnings), None, {}, False
        x, expressions = _propensity_columns(asked.propensity, treatment, rows, response)
        balanced = list(dict.fromkeys(name for one in expressions for name in one.columns if name != column))
        if weighting and not balanced:
            raise InputError(f"`method: {asked.method}` needs the confounders, as in `propensity: age + C(sex)`.")
        if not (adjusted or weighting):
            findings.append(warning("effect-without-confounders", column))
        if balanced and treatment.is_binary:
            treated = treatment.treated(rows.frame)
            model = SecondModel.of(Bernoulli("logit"), x, treated * 1.0, rows.sizes)
            propensity = Propensity(model, x, treated, on_treated)
            before, after = [rows.sizes * ~treated, rows.sizes * treated], list(rows.sizes * propensity.factors())
            covariates = _covariates([*expressions, *_terms(rows)], column)
            tables["balance"] = overlap.balance_table(rows.frame, covariates, before, after)
            tables["overlap"] = overlap.overlap_table(propensity.chance, before)
            findings += overlap.overlap_warnings(column, propensity.chance, before, after, on_treated)
            if weighting:
                findings += overlap.balance_warnings(tables["balance"])
            no_overlap = overlap.has_no_overlap(propensity.chance, before, on_treated)
        elif balanced:
            findings.append(note("overlap-not-checked", column))
        used = balanced if weighting else []
        findings.append(method("effect", column, way=asked.method, on_treated=on_treated, propensity=used))
        findings.append(method("e-values", ratio=rows.has_ratios))
        about = {"method": asked.method, "estimand": asked.estimand, "confounders": [*dict.fromkeys(adjusted + used)]}
        facts = {
            f"potential_mean({column}={label(level)})": treatment.facts | about | {"role": role, "kind": POTENTIAL}
            for level, role in zip(treatment.levels, ("if_untreated", "if_treated"), strict=True)
        }
        facts |= effect_facts(["effect"], treatment, rows, **about)
        return cls(treatment, tuple(findings), facts, asked, propensity, tables, no_overlap)

    def answer(self, rows: Rows, fitted: Fitted, adjustment: Adjustment) -> Answered:
        way = {"standardise": self._standardised, "ipw": self._weighted, "aipw": self._doubly_robust}
        means = renamed(way[self.asked.method](rows, fitted, adjustment), list(self.facts)[:2], POTENTIAL)
        means = means.flagged(np.full(2, self.no_overlap), warning("no-overlap"))
        found = effects_of(means, {"effect": (1, 0)}, self.treatment.column, rows)
        if failed := [name for name, why in with_standards(means).reasons.items() if why != means.reasons.get(name)]:
            found = [one.flagged(np.ones(1), warning("part-unreliable", failed)) for one in found]
        return Answered([means, *found], self.tables)

    @property
    def _grid(self) -> Grid:
        return Grid(self.treatment.column, self.treatment.levels)

    def _standardised(self, rows: Rows, fitted: Fitted, adjustment: Adjustment) -> Estimate:
        """The margins of the treatment, over everyone or over the treated."""
        among = Context(self.treatment.column, self.treatment.levels[1], within=True)
        asked = replace(self._grid, contexts=(among,)) if self.asked.estimand == "att" else self._grid
        found = averaged_predictions(*rows, asked, fitted, adjustment)
        return with_counts(found, *rows, self._grid, fitted, adjustment)

    def _weighted(self, rows: Rows, _: Fitted, adjustment: Adjustment) -> Estimate:
        assert self.propensity
        value, contributions, _shares = self.propensity.means(rows.response, rows.sizes)
        outcome, factors = rows.means.outcome, self.propensity.factors()
        scale = LOGIT if rows.means.family.binary else POSITIVE if rows.has_ratios else LINEAR
        evaluated = Evaluated(value, contributions, np.zeros((0, 2)))
        found = estimated(keys("01", POTENTIAL, scale), evaluated, rows.weights, None, adjustment)
        if outcome.events is None or outcome.trials is None:
            return found
        each = [
            counts((rows.weights * own)[r], outcome.events[0, r].sum(), adjustment.unsampled, outcome.trials[r])
            for own, r in zip(factors, factors > 0, strict=True)
        ]
        return replace(found, events=np.hstack(each))

    def _doubly_robust(self, rows: Rows, fitted: Fitted, adjustment: Adjustment) -> Estimate:
        """The standardised means, plus each group's weighted mean residual."""
        assert self.propensity
        target = rows.sizes * (self.propensity.treated if self.propensity.on_treated else 1)
        target, treated = target / target.sum(), self.propensity.treated
        own_shares = self.propensity.means(rows.response, rows.sizes)[2]
        each = [
            rows.predicted(set_to(rows.frame, self.treatment.column, level), fitted.centre, (target - own)[None])
            for level, own in zip(self.treatment.levels, own_shares, strict=True)
        ]
        predictions, gradient = np.column_stack([one[0] for one in each]), np.hstack([one[1] for one in each])
        residuals = rows.response - np.where(treated, predictions[:, 1], predictions[:, 0])
        correction, contributions, _ = self.propensity.means(residuals, rows.sizes)
        contributions = contributions + target[:, None] * (predictions - target @ predictions)
        value, (low, high) = target @ predictions + correction, rows.means.family.bounds
        outside = (value <= low) | (value >= high)
        own = [
            key._replace(scale=LINEAR if past else rows.means.scale)
            for key, past in zip(keys("01", POTENTIAL), outside, strict=True)
        ]
        found = estimated(own, Evaluated(value, contributions, gradient), rows.weights, fitted, adjustment)
        weights = rows.weights * self.propensity.factors().sum(axis=0)
        found = found.flagged(outside, warning("correction-past-a-bound"))
        return with_counts(found, rows.means, rows.frame, weights, self._grid, fitted, adjustment)


def _check_possible(asked: Effect, treatment: Treatment, rows: Rows) -> None:
    treated = treatment.treated(rows.frame)
    if asked.estimand == "att" and not treated.any():
        raise InputError(f"no row has {treatment.column}={label(treatment.levels[1])}, so `att` is of nobody.")
    if asked.method != "ipw":
        treatment.check_predictable(rows, rows.frame.loc[treated] if asked.estimand == "att" else rows.frame)
    if asked.method == "standardise":
        return
    if not treatment.is_binary:
        raise InputError(
            f"`method: {asked.method}` needs every row to have one of the two levels of '{treatment.column}'. Keep "
            "those rows with `domain`, or use `method: standardise`."
        )
    if not rows.means.family.recorded_exactly:
        raise InputError(
            f"`method: {asked.method}` averages the response as it was recorded, so cannot allow for `censored` or "
            "`misclassification`. Use `method: standardise`."
        )
    if asked.method == "ipw" and rows.means.predictor.offsets:
        raise InputError("`method: ipw` does not use the model, so cannot allow for its offset. Use `method: aipw`.")


def _propensity_columns(
    text: str | None, treatment: Treatment, rows: Rows, response: Sequence[str]
) -> tuple[np.ndarray, list[Expression]]:
    """The propensity model's columns, and the expressions that they come from.

    Unless `text` gives its terms, they are those of the outcome's model without the treatment.
    """
    if text is None:
        predictor = rows.means.predictor
        first, second = (predictor.columns(set_to(rows.frame, treatment.column, one)).fixed for one in treatment.levels)
        x = np.column_stack([np.ones(len(first)), first[:, (first == second).all(axis=0)]])
        return x, _terms(rows)
    formula, barred = parse_formula(text, response=False), [name.casefold() for name in (treatment.column, *response)]
    if found := [name for name in formula.columns if name.casefold() in barred]:
        raise InputError(f"`propensity` takes the confounders, and not {listing(found)}. Remove it from there.")
    return matrix_of(formula, rows.frame, rows.weights).values, formula.expressions


def _terms(rows: Rows) -> list[Expression]:
    predictor = rows.means.predictor
    return [*predictor.matrix.factors.values(), *(spline.term.x for spline in predictor.splines)]


def _covariates(expressions: Sequence[Expression], treatment: str) -> dict[str, bool]:
    """Each covariate once, however it is spelt, with whether it is taken as a category."""
    categories = {(bare_column(one) or "").casefold() for one in expressions if one.function == "C"}
    names = {name.casefold(): name for one in expressions for name in one.columns if name != treatment}
    return {name: folded in categories for folded, name in names.items()}
