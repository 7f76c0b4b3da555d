"""A description of one subgroup: each entry of `describe`, estimated from the rows that have its variables."""

from dataclasses import dataclass, replace
from itertools import islice
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ....findings import Finding, note, warning
from ...estimands.estimand import Domain, without_rows
from ...estimands.standards import Standard, build_standard
from ...estimands.statistics import TIED
from ...estimates.estimate import Estimate
from ...estimates.influence import Influence
from ...estimates.keys import Key, keys
from ...problem import MOST_MOVES, About, Adjustment, Inputs, Posterior, Problem
from .requests import Request


def standard_of(frame: pd.DataFrame, inputs: Inputs) -> Standard | None:
    return build_standard(inputs.analysis.standardize, frame, inputs.levels) if inputs.analysis.standardize else None


@dataclass(frozen=True)
class Entry:
    request: Request
    names: list[str]
    rows: np.ndarray  # a mask over the analysed rows
    values: list[np.ndarray]
    common: tuple[float, Influence] | None = None  # what its statistic needs of the whole domain

    @classmethod
    def of(cls, request: Request, frame: pd.DataFrame, inputs: Inputs) -> "Entry":
        """Find a request's rows and values. `frame` is the frame of `inputs` after `typed`."""
        rows, levels = request.rows(frame), inputs.levels
        values = request.values(frame, rows, levels)
        return cls(request, request.names(levels), rows, values, inputs.common.get(request.text))

    @property
    def keys(self) -> tuple[Key, ...]:
        return keys(self.names, self.request.kind)

    def why_not(self, weights: np.ndarray, standard: Standard | None) -> Finding | None:
        if not self.rows.any():
            return note("no-rows")
        if standard and (lacking := standard.lacking(self.rows)):
            return note("no-rows-for-standard", lacking[0])
        if self.request.kind == "ratio" and not weights[self.rows] @ self.values[1]:
            return note("zero-denominator")
        return None if weights[self.rows].sum() > 0 else note("no-positive-weight")

    def estimate(self, weights: np.ndarray, standard: Standard | None, adjustment: Adjustment) -> Estimate:
        if why := self.why_not(weights, standard):
            return Estimate.null(self.keys, adjustment.drawing, len(weights), why)
        request, domain = self.request, Domain(adjustment, weights, self.rows, standard and standard.on(self.rows))
        further = [one for one in (request.probability, self.common) if one is not None]
        found = request.statistic.estimate(domain, self.names, *self.values, *further)
        if not np.isfinite(found.value).all():
            return Estimate.null(self.keys, adjustment.drawing, len(weights), note("undefined-on-these-rows"))
        found = found.with_columns(population=weights[self.rows].sum())
        if not domain.standard:
            return found
        variance = adjustment.variance
        cluster, unsampled = variance.cluster[self.rows], variance.share[variance.unit[self.rows]]
        if thin := domain.standard.thin_cells(domain.weights, cluster, unsampled):
            found = found.flagged(np.ones(len(self.names)), warning("thin-standard-cell", thin[0]))
        return found


def _without_variance(rows: int) -> Any:
    """A design under which an estimate has its value, and nothing more is computed."""
    one_unit = {"df": 0, "unit": np.zeros(rows, dtype=int), "cluster": np.zeros(rows, dtype=int), "share": np.zeros(1)}
    none = dict.fromkeys(("exact", "replicates"), lambda _: None)
    return SimpleNamespace(**one_unit, **none, shared=lambda scores: 0 * scores[:1], df_of=lambda _: 0)


@dataclass(frozen=True)
class Description(Problem):
    about: About
    entries: list[Entry]
    weights: np.ndarray
    standard: Standard | None
    details: dict[str, Any]

    @property
    def rows(self) -> int:
        return len(self.weights)

    @property
    def takes_negative_weights(self) -> bool:
        return True

    def outline(self) -> tuple[list[Key], bool]:
        return [key for entry in self.entries for key in entry.keys], True

    def moves(self, chains: None, adjustment: Adjustment, factors: np.ndarray) -> dict[str, np.ndarray]:
        """As `Problem.moves`. An entry that rests on the whole domain, as a poverty rate does, is left out."""
        found, adjustment = {}, replace(adjustment, variance=_without_variance(len(self.weights)))
        for entry in (entry for entry in self.entries if not entry.common):
            if len(found) < MOST_MOVES:
                weights = (*(factors * self.weights), self.weights)
                *values, final = (entry.estimate(own, self.standard, adjustment).value for own in weights)
                found |= zip(entry.names, (np.array(values) - final).T, strict=True)
        return dict(islice(found.items(), MOST_MOVES))

    def posterior(self, chains: None, adjustment: Adjustment) -> Posterior:
        estimates = without_rows([entry.estimate(self.weights, self.standard, adjustment) for entry in self.entries])
        warnings = [
            warning("entry-without-estimate", entry.request.text, why=one.reasons[one.names[0]][0])
            for entry, one in zip(self.entries, estimates, strict=True)
            if one.is_null
        ]
        flat = [
            one.names[0]
            for one in estimates
            if one.events is None and ((one.se == 0).all() or TIED in one.reasons.get(one.names[0], ()))
        ]
        if flat and adjustment.unsampled:
            warnings.append(warning("no-spread", flat))
        return Posterior(estimates, warnings=warnings, details=self.details)
