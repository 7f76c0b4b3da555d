"""What the causal estimands share: the treatment and its two levels, and effects as differences and ratios of means."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ....errors import InputError, label, listing
from ....findings import Finding, warning
from ....study.keys.summaries import Focus
from ...adjustment.fitted import Fitted
from ...estimands.of_parameters import compared
from ...estimates.e_values import OUTCOME_SD, RATIO_OF_EFFECT
from ...estimates.estimate import Estimate
from ...estimates.keys import Key, keys
from ...estimates.wald import Hypothesis
from ...formulas.model_matrix import bare_column
from ...problem import Adjustment
from ..checks.fit_checks import observed_response
from ..margins.settings import chosen_value, covariate, grid, row_weights, set_to
from ..predictors.means import Means

_ABSENT = ("0", "no", "n", "false", "none", "never", "control", "untreated", "unexposed")


class Rows(NamedTuple):
    """A regression's model and its analysed rows."""

    means: Means
    frame: pd.DataFrame
    weights: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        """What each row counts for in a mean."""
        return row_weights(self.means, self.weights)

    @property
    def response(self) -> np.ndarray:
        """The response on the scale of its mean."""
        return observed_response(self.means)[0]

    @property
    def has_ratios(self) -> bool:
        return self.means.family.bounds[0] == 0

    def predicted(self, frame: pd.DataFrame, at: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean at the parameters `at`, and the gradient (parameters, sums) of its sums over `shares`."""
        values, gradient = self.means.linearised(self.means.predictor.columns(frame), at, shares)
        return values[0], gradient[0].T


@dataclass(frozen=True)
class Treatment:
    column: str
    levels: tuple[Any, ...]  # the untreated one, and then any treated one
    is_binary: bool  # whether every row has one of two levels
    warnings: tuple[Finding, ...]

    @classmethod
    def of(cls, name: str, written: Sequence[str], rows: Rows, count: int = 2) -> Self:
        """Choose the levels to compare.

        `written` are the levels as the study gives them, if it does. With a `count` of 1, only the untreated level is
        chosen.
        """
        predictor, column = rows.means.predictor, covariate(name, rows.means.predictor)
        values, matrix = rows.frame.loc[:, column], predictor.matrix
        found, doubts = list(pd.factorize(values, sort=True)[1]), []
        bases = [matrix.base(code) for code, factor in matrix.factors.items() if bare_column(factor) == column]
        bases = [level for level in found if level in bases]
        how = "`at: [untreated, treated]`" if count == 2 else f"{{variable: {column}, reference: 0}}"
        if written:
            levels = [chosen_value(text, values) for text in written]
        elif len(found) == 2 or (count == 1 and bases):
            absent = [level for level in found if label(level).strip().lower() in _ABSENT]
            stated = [level for level in bases if level != found[0]]  # the formula names a base level of its own
            first = [*stated, *absent, *found][0]
            levels = [first, *(level for level in found if level != first)][:count]
            if not (stated or absent):
                doubts.append(warning("untreated-level-guessed", column, level=label(first), how=how))
        else:
            raise InputError(
                f"'{column}' has {len(found):,} values ({listing(map(label, found), 4)}). Say which "
                f"{'two to compare' if count == 2 else 'one means no exposure'}, as in {how}."
            )
        if len(set(levels)) < count:
            raise InputError("`at` needs two different values: the untreated one, and then the treated one.")
        checked = grid(Focus(variable=column), column, levels, predictor, rows.frame)
        doubts += [one for one in checked.warnings if one.code == "margin-extrapolated"]
        return cls(column, tuple(levels), len(found) == 2 and set(levels) <= set(found), tuple(doubts))

    @property
    def facts(self) -> dict[str, Any]:
        untreated, treated = label(self.levels[0]), label(self.levels[-1])
        return {"variable": self.column, "reference": untreated, "level": treated if len(self.levels) > 1 else None}

    def treated(self, frame: pd.DataFrame) -> np.ndarray:
        return (frame[self.column] == self.levels[1]).to_numpy()

    def check_predictable(self, rows: Rows, frame: pd.DataFrame) -> None:
        for level in self.levels:
            if not rows.means.predictor.matrix.estimable(set_to(frame, self.column, level)).all():
                raise InputError(
                    f"some combination of covariates has no row with {self.column}={label(level)}, so the model "
                    "cannot predict it. Merge levels, remove the interaction, or leave those rows out with `domain`."
                )


@dataclass(frozen=True)
class Answered:
    estimates: list[Estimate]
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)

    def hypotheses(self, fitted: Fitted) -> list[Hypothesis]:
        """The hypotheses that each effect is zero."""
        found = []
        for one in self.estimates:
            moved = fitted.stated_priors and not one.normal
            found += [
                Hypothesis(key.name, "effect", (), one.value[[j]], one.se[[j], None] ** 2, posterior=moved)
                for j, key in enumerate(one.keys)
                if key.kind == "effect"
            ]
        return found


@dataclass(frozen=True)
class Question:
    """One entry of `effect`, `mediation` or `attributable`, checked against the model and its rows."""

    treatment: Treatment
    findings: tuple[Finding, ...]  # its doubts, and its sentences of the methods
    facts: Mapping[str, Mapping[str, Any]]  # for a report, of each of its estimates: `kind` and `role` among them

    def answer(self, rows: Rows, fitted: Fitted, adjustment: Adjustment) -> Answered:
        raise NotImplementedError

    def outline(self) -> list[Key]:
        return [Key(name, own["kind"]) for name, own in self.facts.items()]


def effect_facts(roles: Sequence[str], treatment: Treatment, rows: Rows, **more: Any) -> dict[str, dict[str, Any]]:
    """Describe for reports the estimates that `effects_of` gives."""
    kinds = {"": "effect"} | ({"_ratio": RATIO_OF_EFFECT} if rows.has_ratios else {})
    return {
        f"{role}{ending}({treatment.column})": treatment.facts | more | {"role": role, "kind": kind}
        for ending, kind in kinds.items()
        for role in roles
    }


def effects_of(means: Estimate, pairs: Mapping[str, tuple[int, int]], column: str, rows: Rows) -> list[Estimate]:
    """The difference of each pair of `means`, by its role; and where the response cannot be negative, their ratio."""
    places = np.array(list(pairs.values())).T
    found = [compared(means, places, keys((f"{role}({column})" for role in pairs), "effect"))]
    if not rows.has_ratios:
        away = rows.response - np.average(rows.response, weights=rows.sizes)
        spread = np.sqrt(np.average(away**2, weights=np.abs(rows.sizes)))
        return [found[0].with_columns(**{OUTCOME_SD: spread if rows.means.family.recorded_exactly else np.nan})]
    if (means.value > 0).all() and (means.draws is None or means.draws.unadjusted.min() > 0):
        own = keys((f"{role}_ratio({column})" for role in pairs), RATIO_OF_EFFECT)
        found.append(compared(means, places, own, ratio=True))
    return found


def renamed(estimate: Estimate, names: Sequence[str], kind: str) -> Estimate:
    new = dict(zip(estimate.names, names, strict=True))
    own = tuple(key._replace(name=new[key.name], kind=kind) for key in estimate.keys)
    return replace(estimate, keys=own, reasons={new[name]: why for name, why in estimate.reasons.items()})
