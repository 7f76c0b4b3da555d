"""`mediation`: natural direct and indirect effects, by averaging the model over a mediator's own distribution."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ....errors import InputError, label, listing
from ....findings import method, warning
from ....study.keys.summaries import Mediation
from ...adjustment.fitted import Fitted
from ...estimands.of_parameters import Evaluated, compared, estimated
from ...estimates.draws import limits_of
from ...estimates.keys import LINEAR, Key, keys
from ...families.binary import Bernoulli
from ...families.continuous import Gaussian
from ...formulas.model_matrix import bare_column, describe_text, full_rank_root
from ...formulas.parsing import parse_formula
from ...problem import Adjustment
from ..margins.averages import overshot
from ..margins.settings import covariate, set_to
from .question import Answered, Question, Rows, Treatment, effect_facts, effects_of
from .second_model import SecondModel, matrix_of

# The treatment in the outcome's model and in the mediator's, and the pairs of those means that make each effect.
_WORLDS = ((0, 0), (1, 0), (1, 1))
_EFFECTS = {"natural_direct": (1, 0), "natural_indirect": (2, 1), "total_effect": (2, 0)}
_NODES = np.linspace(-6, 6, 25)  # the trapezoid rule, which for a smooth function of a normal is all but exact
_MASSES = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


@dataclass(frozen=True)
class Mediator:
    column: str  # as the outcome's formula spells it
    family: str
    model: SecondModel
    x: tuple[np.ndarray, ...]  # its columns with everyone untreated, and with everyone treated
    levels: list[Any]  # of a binary one
    spread: float  # of a normal one about its mean
    spread_pulls: np.ndarray  # (rows,) as `SecondModel.pulls`

    def nodes(self, frame: pd.DataFrame, treated: int) -> Iterator[tuple[pd.DataFrame, Any, Any, float]]:
        """Yield the rows with the mediator set to each of its values.

        Each comes with its chance, and that chance's slopes in the mediator's linear predictor and in its spread.
        """
        mean = self.model.mean(self.x[treated])
        if self.levels:
            for level, mass, sign in zip(self.levels, (1 - mean, mean), (-1, 1), strict=True):
                yield set_to(frame, self.column, level), mass, sign * mean * (1 - mean), 0.0
            return
        for node, mass in zip(_NODES, _MASSES, strict=True):
            values = np.exp(mean + node * self.spread) if self.family == "lognormal" else mean + node * self.spread
            slopes = mass * node / self.spread, mass * (node**2 - 1) / self.spread
            yield frame.assign(**{self.column: values}), mass, *slopes


@dataclass(frozen=True)
class Mediated(Question):
    mediator: Mediator

    @classmethod
    def of(cls, asked: Mediation, rows: Rows, response: list[str]) -> Self:
        treatment, predictor = Treatment.of(asked.treatment, asked.at, rows), rows.means.predictor
        formula = parse_formula(asked.mediator)
        name = bare_column(formula.responses[0]) if len(formula.responses) == 1 else None
        if name is None:
            raise InputError("`mediator` needs one column before its ~. For a logarithm, give `family: lognormal`.")
        column, terms = covariate(name, predictor), {own.casefold(): own for own in formula.fixed.columns}
        if column == treatment.column or treatment.column.casefold() not in terms:
            raise InputError(
                f"`mediator` must be another column's model on the treatment, as in m ~ {treatment.column} + x."
            )
        if found := [own for own in (column, *response) if own.casefold() in terms]:
            raise InputError(f"{listing(found)} cannot be among the terms of `mediator`. Remove it from there.")
        spelt, matrix = terms.pop(treatment.column.casefold()), matrix_of(formula, rows.frame, rows.weights)
        full_rank_root(matrix.values, rows.sizes, matrix.names)
        settings = [set_to(rows.frame, spelt, level) for level in treatment.levels]
        if not all(matrix.estimable(frame).all() for frame in settings):
            raise InputError("some combination of covariates lacks a level of the treatment. Simplify `mediator`.")
        mediator = _fitted(column, asked.family, matrix.values, tuple(map(matrix.at, settings)), rows)
        _check_predictable(mediator, treatment, rows)
        others = {own.casefold(): own for own in predictor.variables if own not in (column, treatment.column)}
        findings = [*treatment.warnings]
        if lone := [own for folded, own in (others | terms).items() if not (folded in others and folded in terms)]:
            findings.append(warning("confounders-differ", lone))
        findings.append(
            method("mediation", [treatment.column, column], family=mediator.family, terms=[*terms.values()])
        )
        findings.append(method("e-values", ratio=rows.has_ratios))
        about = {"mediator": column, "confounders": list((terms | others).values())}
        facts = effect_facts(list(_EFFECTS), treatment, rows, **about)
        facts[f"share_mediated({treatment.column})"] = (
            treatment.facts | about | {"role": "share_mediated", "kind": "fraction"}
        )
        return cls(treatment, tuple(findings), facts, mediator)

    def answer(self, rows: Rows, fitted: Fitted, adjustment: Adjustment) -> Answered:
        joined = Evaluated.joined([self._mean(rows, fitted.centre, *world) for world in _WORLDS])
        past = overshot(joined.value) & rows.means.family.overshoots
        scale = LINEAR if rows.means.family.overshoots else rows.means.scale
        means = estimated(keys(map(str, _WORLDS), "mean", scale), joined, rows.weights, fitted, adjustment)
        found = effects_of(means.flagged(past, warning("past-a-bound")), _EFFECTS, self.treatment.column, rows)
        share = compared(found[0], np.array([[1], [2]]), [Key(list(self.facts)[-1], "fraction")], ratio=True)
        lower, _, upper = limits_of(found[0], adjustment.level)
        share = share.flagged(lower[2:] * upper[2:] <= 0, warning("total-may-be-zero"))
        return Answered([*found, replace(share, checked=False)])  # a ratio's draws may have no variance to judge by

    def _mean(self, rows: Rows, at: np.ndarray, treated: int, mediator_treated: int) -> Evaluated:
        """The mean response under one treatment, with the mediator as it would be under the same one or the other."""
        mediator, shares = self.mediator, rows.sizes / rows.sizes.sum()
        frame = set_to(rows.frame, self.treatment.column, self.treatment.levels[treated])
        values, by_predictor, by_spread, gradient = *np.zeros((3, len(shares))), np.zeros((len(at), 1))
        for changed, mass, along_predictor, along_spread in mediator.nodes(frame, mediator_treated):
            own, slopes = rows.predicted(changed, at, (shares * mass)[None])
            values, gradient = values + mass * own, gradient + slopes
            by_predictor, by_spread = by_predictor + along_predictor * own, by_spread + along_spread * own
        contributions = shares * (values - shares @ values) + mediator.spread_pulls * (shares @ by_spread)
        passed = mediator.model.passed_on(mediator.x[mediator_treated], (shares * by_predictor)[:, None])
        return Evaluated(np.array([shares @ values]), contributions[:, None] + passed, gradient)


def _fitted(column: str, family: str | None, x: np.ndarray, settings: tuple[np.ndarray, ...], rows: Rows) -> Mediator:
    values, sizes = rows.frame.loc[:, column], rows.sizes
    codes, levels = pd.factorize(values, sort=True)
    family = family or ("bernoulli" if len(levels) == 2 else "gaussian")
    if family == "bernoulli":
        if len(levels) != 2:
            raise InputError(f"'{column}' has the values {listing(map(label, levels), 4)}, but bernoulli needs two.")
        model = SecondModel.of(Bernoulli("logit"), x, codes * 1.0, sizes)
        return Mediator(column, family, model, settings, list(levels), 0.0, np.zeros(len(x)))
    if values.dtype != float:
        raise InputError(f"a mediator is a number or has two levels, but '{column}' {describe_text(values)}")
    if family == "lognormal" and (values <= 0).any():
        raise InputError(f"'{column}' is 0 or less on some rows, but lognormal needs values above 0.")
    y = np.log(values.to_numpy()) if family == "lognormal" else values.to_numpy()
    model = SecondModel.of(Gaussian("identity"), x, y, sizes)
    squares, shares = (y - model.mean(x)) ** 2, sizes / sizes.sum()
    if not (spread := float(np.sqrt(max(shares @ squares, 0)))) > 1e-9 * y.std():
        raise InputError(f"its terms predict '{column}' exactly, so its effect cannot be told from theirs.")
    return Mediator(column, family, model, settings, [], spread, shares * (squares - spread**2) / (2 * spread))


def _check_predictable(mediator: Mediator, treatment: Treatment, rows: Rows) -> None:
    """Check, before any sampling, that the outcome's model takes every value that the mediator's model gives."""
    predictor, column = rows.means.predictor, mediator.column
    if mediator.levels:
        for level in mediator.levels:
            treatment.check_predictable(rows, set_to(rows.frame, column, level))
        return
    if any(column in one.stepped for one in predictor.expressions):
        raise InputError(
            f"the formula takes '{column}' in steps, but its own model is continuous. Use it as a number, or make a "
            "mediator of two levels in `derive`."
        )
    treatment.check_predictable(rows, rows.frame)
    for treated in (0, 1):
        lowest, *_, highest = (frame for frame, *_ in mediator.nodes(rows.frame, treated))
        try:
            predictor.columns(pd.concat([lowest, highest], ignore_index=True))
        except InputError:
            raise InputError(
                f"the formula cannot take every value of '{column}' that its {mediator.family} model gives. For "
                f"log({column}), give `family: lognormal`; for a curve, write rcs({column}, 4)."
            ) from None
