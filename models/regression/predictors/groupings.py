"""Groupings of a mixed model, and the weights of their effects' densities (Savitsky and Williams, section 2)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ....errors import InputError, label, listing
from ....study import Analysis
from ...adjustment.between_groups import why_not_sampled
from ...formulas.expressions import column_expression
from ...formulas.model_matrix import numeric_values
from ...formulas.parsing import Formula, GroupTerm
from ...problem import Inputs

FROM_UNIT_WEIGHTS = ("sum-probabilities", "sum-weights", "product-complement")
NOT_SAMPLED = "none"
_WORDS = ("auto", NOT_SAMPLED, *FROM_UNIT_WEIGHTS)
_UNEVEN = 0.3  # a coefficient of variation


@dataclass(frozen=True)
class Grouping:
    name: str
    labels: list[str]
    codes: np.ndarray  # (rows,)
    weights: np.ndarray  # (groups,) summing to the number of groups
    columns: tuple[str, ...]
    weighted: bool  # whether the analysis gives groups weights at all
    guessed: bool = False  # the weights are uneven, and rest on a guess at the groups' population sizes
    method: str = NOT_SAMPLED  # a value of `group_weights` other than auto
    certain: str | None = None  # what in the design shows that the groups were not sampled

    @property
    def from_column(self) -> bool:
        return self.method not in _WORDS


def weight_columns(analysis: Analysis) -> list[str]:
    """The columns that `group_weights` and `group_sizes` name."""
    given = [analysis.group_weights, analysis.group_sizes]
    names = [name for value in given for name in (value.values() if isinstance(value, dict) else [value])]
    return [name for name in names if name is not None and name not in _WORDS]


def check_group_keys(analysis: Analysis, formula: Formula) -> None:
    groupings = list(dict.fromkeys(group.name for group in formula.groups))
    for key in ("weighting", "group_weights", "group_sizes"):
        value = getattr(analysis, key)
        if not analysis.sets(key):
            continue
        if not groupings:
            raise InputError(f"`{key}` needs a group term, such as (1 | county), in the formula.")
        if isinstance(value, dict) and (unknown := set(value) - set(groupings)):
            raise InputError(f"{key}: '{listing(unknown)}' is no grouping of the formula; it has {listing(groupings)}.")
        if key != "weighting" and analysis.weighting == "single":
            raise InputError(f"`{key}` has no effect with `weighting: single`. Remove one of them.")
        if key != "weighting" and len(groupings) > 1 and isinstance(value, str) and value not in _WORDS:
            raise InputError(f"{key}: say which grouping '{value}' is for, as in {{{groupings[0]}: {value}}}.")


def build_grouping(term: GroupTerm, inputs: Inputs, frame: pd.DataFrame, weighted: bool) -> Grouping:
    by = frame.groupby(list(term.grouping), sort=True, observed=True)
    codes = by.ngroup().to_numpy()
    first = frame.iloc[np.unique(codes, return_index=True)[1]]
    labels = [":".join(map(label, row)) for row in zip(*(first[name] for name in term.grouping), strict=True)]
    if len(labels) < 2:
        raise InputError(f"the grouping '{term.name}' has one level on the rows analysed. Remove the group term.")
    analysis = inputs.analysis
    certain = why_not_sampled(codes, inputs.variance, inputs.strata) if weighted and inputs.variance else None
    if not weighted or analysis.weighting == "single":
        return Grouping(term.name, labels, codes, np.ones(len(labels)), term.grouping, False, certain=certain)

    def per_group(column: str, key: str) -> np.ndarray:
        values = numeric_values(column_expression(column), frame)
        each = np.bincount(codes, values) / np.bincount(codes)
        if (bad := (values <= 0) | ~np.isclose(values, each[codes], rtol=1e-6)).any():
            raise InputError(
                f"{key}: '{column}' must be positive and the same on all rows of a group, but in {term.name} "
                f"{labels[codes[np.argmax(bad)]]} it is not. Name a column that describes the group."
            )
        return each

    source = _for_grouping(analysis.group_weights, term.name) or "auto"
    if source == "auto":
        source = NOT_SAMPLED if certain and analysis.weighting != "double" else FROM_UNIT_WEIGHTS[0]
    sizes = _for_grouping(analysis.group_sizes, term.name)
    if sizes is not None and source != "sum-weights":
        raise InputError("`group_sizes` is used only by `group_weights: sum-weights`. Set that, or remove it.")
    if source == NOT_SAMPLED:
        weights = np.ones(len(labels))
    elif source in FROM_UNIT_WEIGHTS:
        weights = from_unit_weights(
            source, inputs.survey_weights, codes, per_group(sizes, "group_sizes") if sizes else None
        )
    else:
        weights = per_group(source, "group_weights")
    counts, rows = np.bincount(codes), inputs.survey_weights
    subsampled = not np.allclose(rows, (np.bincount(codes, rows) / counts)[codes])
    uneven = min(weights.std() / weights.mean(), counts.std() / counts.mean()) > _UNEVEN
    guessed = source in FROM_UNIT_WEIGHTS and sizes is None and subsampled and bool(uneven)
    return Grouping(term.name, labels, codes, weights / weights.mean(), term.grouping, True, guessed, source, certain)


def _for_grouping(value: str | dict[str, str] | None, name: str) -> str | None:
    return value.get(name) if isinstance(value, dict) else value


def from_unit_weights(method: str, weights: np.ndarray, codes: np.ndarray, sizes: np.ndarray | None) -> np.ndarray:
    """Weights for groups that were reached through their units: the paper's equations 15, 26 and 31."""
    total = np.bincount(codes, weights)
    if method == "product-complement":
        if weights.min() < 1 - 1e-9:
            raise InputError(
                "group_weights: product-complement reads 1 / weight as a probability, but some weights are below 1. "
                "Use weights that sum to the population, or sum-probabilities."
            )
        with np.errstate(divide="ignore"):
            one_draw = -np.expm1(np.log1p(-np.minimum(1 / weights, 1)) / len(weights))
            in_group = np.minimum(np.bincount(codes, weights * one_draw) / total, 1)
            return -1 / np.expm1(len(weights) * np.log1p(-in_group))
    # Sum-weights divides by the group's population size. The paper estimates an unknown size by way of
    # sum-probabilities, and the two methods are then the same: the mean of the units' weights.
    return total / (np.bincount(codes) if sizes is None else sizes)
