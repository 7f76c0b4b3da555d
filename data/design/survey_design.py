"""A survey's design: weights, strata, PSUs and replicate weights, over every row of the data."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...errors import InputError
from ...findings import Finding
from ..weighting.chain import Weighting
from .replicates import ReplicateWeights, rank_df
from .replicates_weighted import Repeated
from .strata import Strata, stages_df
from .variance import Linearised, Replicated, Stage
from .weighted_variance import ThroughSteps, Weighted, leaving_stages

DESIGN_COLUMNS = {
    "stratum": "The stratum's label; 'all' without strata.",
    "psu": "The PSU's label within its stratum; null where each row is its own PSU and the line covers the stratum.",
    "stratum_psus": "PSUs in the stratum.",
    "rows": "Rows, those without weight included.",
    "weighted_rows": "Rows whose weight is not zero or missing.",
    "weight_total": "Sum of the weights.",
    "sampling_fraction": "The PSU's chance of selection; 0 without a finite population correction.",
    "lonely": "Whether the stratum has one PSU, so that the lonely_psu rule applies.",
}


class _Stepped(NamedTuple):
    stages: tuple[Stage, ...]  # with those of the steps that rows leave at random
    repeated: Repeated
    drawn: "SurveyDesign"


@dataclass(frozen=True)
class SurveyDesign:
    """The design of a whole sample. A domain never filters it, so every PSU still counts in its stratum."""

    weight: np.ndarray  # 0 where the weight is missing; after the weighting steps, if there are any
    stages: tuple[Strata, ...]  # those that add variance, and always the first
    replicates: ReplicateWeights
    linearised: bool
    names: dict[str, str]  # weight, and the first stage's strata, psu, fpc -> column, for those that are given
    warnings: tuple[Finding, ...]
    stated_df: int | None = None
    # What is wrong with some rows' weights or places -> those rows. It is an error only if one of them is analysed.
    faults: dict[str, np.ndarray] = field(default_factory=dict)
    weighting: Weighting | None = None
    _stepped: _Stepped | None = None

    def weighted(self, weighting: Weighting, seed: int, progress: Callable[[str], None]) -> "SurveyDesign":
        """Return the design after some weighting steps. `progress` is called while its replicates are being made."""
        leaving = {} if self.replicates.published else leaving_stages(self.stages, weighting)
        stages = Stage.all_of([*self.stages, *leaving.values()])
        repeated = Repeated(
            self.replicates, weighting, dict(zip(leaving, stages[len(self.stages) :], strict=True)), seed, progress
        )
        df = self.replicates.df
        if not self.replicates.published:
            df = min(df, stages_df([stage.strata for stage in stages], np.flatnonzero(weighting.weight)))
        found = replace(
            self,
            weight=weighting.weight,
            replicates=repeated.replicates(int(min(df, weighting.outside_df))),
            warnings=(*self.warnings, *weighting.warnings()),
            weighting=weighting,
            _stepped=_Stepped(stages, repeated, self),
        )
        return found if self.linearised else found.with_replicates()

    def with_replicates(self) -> "SurveyDesign":
        """Repeat the weighting steps in every replicate now, and add any warnings from that.

        A linearised fit does not need this.
        """
        found = self._stepped.repeated.warnings if self._stepped else []
        return replace(self, warnings=(*self.warnings, *(one for one in found if one not in self.warnings)))

    @property
    def drawn(self) -> "SurveyDesign":
        """The design before any weighting step."""
        return self._stepped.drawn if self._stepped else self

    @cached_property
    def may_be_opt_in(self) -> bool:
        """Whether it is weighted to a reference survey, or nothing in the design says how it was drawn."""
        if self.weighting and any(done.step.about["kind"] == "reference" for done in self.weighting.done):
            return True
        weight = self.drawn.weight
        return self.names.keys() <= {"weight"} and not (self.replicates.published or np.ptp(weight[weight != 0]))

    @property
    def strata(self) -> Strata:
        return self.stages[0]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.names.values()))

    @cached_property
    def in_sample(self) -> np.ndarray:
        """(rows,) whether the row has a weight, usable or not."""
        return np.logical_or.reduce([self.weight != 0, *self.faults.values()])

    def check(self, rows: np.ndarray) -> None:
        """Refuse to analyse rows that have no usable weight or no place in the design."""
        for fault, found in self.faults.items():
            if len(bad := rows[found[rows]]):
                raise InputError(
                    fault.replace("{rows}", f"{len(bad):,} analysed rows, the first being row {bad[0] + 1}")
                )

    def variance(self, rows: np.ndarray) -> Linearised | Replicated:
        """The variance estimator for totals over `rows`, the positions of an analysis's rows."""
        self.check(rows)
        df = self.df(rows)
        if self.replicates.published:
            return self.replicates.variance(rows, np.arange(len(rows)), np.ones(len(rows)), df)
        plain = Linearised.of(self.varying, rows, df, whole=self.weighting is not None)
        if not self.linearised:
            return replace(self.replicates.variance(rows, plain.unit, plain.share, df), first=plain.stages[0])
        return Weighted(plain.stages, plain.unit, plain.share, df, rows, self._through) if self.weighting else plain

    def df(self, rows: np.ndarray) -> int:
        """The degrees of freedom of an analysis of `rows`."""
        df = self._own_df(rows)
        if self.stated_df:  # a domain that lacks some PSUs has no more than its own
            return self.stated_df if df == self._whole_df else min(df, self.stated_df)
        return df

    @cached_property
    def varying(self) -> tuple[Stage, ...]:
        """The parts of the linearised variance: the stages, and then any steps that rows leave at random."""
        return self._stepped.stages if self._stepped else Stage.all_of(self.stages)

    @cached_property
    def _through(self) -> ThroughSteps:
        assert self._stepped and self.weighting
        return ThroughSteps.of(self.varying, list(self._stepped.repeated.leaving), self.weighting)

    @cached_property
    def _whole_df(self) -> int:
        return self._own_df(np.flatnonzero(self.weight))

    def _own_df(self, rows: np.ndarray) -> int:
        replicates = self.replicates
        if replicates.published:
            df = rank_df(replicates.weights, replicates.count, rows)
        else:
            df = stages_df([stage.strata for stage in self.varying], rows)
        if self.linearised:
            return int(min(df, self.weighting.outside_df)) if self.weighting else df
        return min(df, replicates.df) if self.weighting or not replicates.published else df

    @property
    def variance_method(self) -> str:
        """How variances are estimated, as a phrase."""
        replicates = self.replicates
        if self.linearised:
            phrase = "Taylor linearisation (equal to the stratified jackknife)"
        else:
            phrase = f"{replicates.count} {'published ' if replicates.published else ''}{replicates.method} replicates"
        if len(self.stages) > 1:
            phrase += f" over {len(self.stages)} stages"
        if any(strata.unequal for strata in self.stages):
            phrase += ", with Brewer's approximation"
        done = [one.step.about for one in self.weighting.done] if self.weighting else []
        if len(done) == 1 and done[0]["kind"] == "calibrate":
            return f"{phrase}, allowing for {done[0]['method']} calibration"
        return f"{phrase}, allowing for the weighting steps" if done else phrase

    @property
    def calibrated_to(self) -> list[str]:
        margins = self.weighting.margins if self.weighting else []
        return list(dict.fromkeys(name for _, margin in margins for name in margin.variables))

    def summary(self) -> dict[str, Any]:
        known = not self.replicates.published or "psu" in self.names
        weighted = np.flatnonzero(self.weight)
        return {
            "rows": len(self.weight),
            "weighted_rows": len(weighted),
            "weight": self.weighting.name if self.weighting else self.names.get("weight"),
            "base_weight": self.names.get("weight"),
            "weight_total": float(self.weight.sum()),
            "strata": len(self.strata.sizes) if known else None,
            "psus": len(self.strata.stratum) if known else None,
            "stages": len(self.stages),
            "df": self.stated_df or (self._whole_df if self.linearised else self.replicates.df),
            "variance": self.variance_method,
            "replicates": self.replicates.count,
            "fpc": self.names.get("fpc"),
            "calibrated_to": self.calibrated_to,
            "lonely_strata": int(self.strata.lonely.sum()),
            "lonely_psu": self.strata.lonely_rule,
        }

    def table(self) -> pd.DataFrame:
        """A line for each PSU, or for each stratum where rows are their own PSUs."""
        strata = self.strata
        placed = strata.psu >= 0
        clustered = strata.psu_labels is not None
        line = strata.psu[placed] if clustered else strata.stratum[strata.psu[placed]]
        stratum = strata.stratum if clustered else np.arange(len(strata.sizes))
        return pd.DataFrame(
            {
                "stratum": pd.array([strata.stratum_labels[h] for h in stratum], dtype="string"),
                "psu": pd.array(strata.psu_labels or [None] * len(stratum), dtype="string"),
                "stratum_psus": strata.sizes[stratum],
                "rows": np.bincount(line),
                "weighted_rows": np.bincount(line, self.weight[placed] != 0).astype(np.int64),
                "weight_total": np.bincount(line, self.weight[placed]),
                "sampling_fraction": strata.fraction
                if clustered
                else np.bincount(strata.stratum, strata.fraction) / strata.sizes,
                "lonely": strata.lonely[stratum],
            }
        )
