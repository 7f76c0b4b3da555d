"""A survey's design: weights, strata, PSUs and replicate weights, over every row of the data."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ...findings import Finding
from .calibration import Margins
from .replicates import ReplicateWeights, rank_df
from .strata import Strata, stages_df
from .variance import Calibrated, Linearised, Replicated, Stage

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


@dataclass(frozen=True)
class SurveyDesign:
    """A domain never filters this: it picks rows, and every PSU still counts in its stratum."""

    weight: np.ndarray  # 0 where the weight is missing; calibrated, if the design is
    stages: tuple[Strata, ...]  # those that add variance, and always the first
    replicates: ReplicateWeights
    linearised: bool
    names: dict[str, str]  # weight, and the first stage's strata, psu, fpc -> column, for those that are given
    warnings: tuple[Finding, ...]
    margins: Margins | None = None
    stated_df: int | None = None
    # What is wrong with some rows' weights or places -> those rows. It is an error only if one of them is analysed.
    faults: dict[str, np.ndarray] = field(default_factory=dict)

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
        plain = Linearised.of(self._stages, rows, df, whole=self.linearised and self.margins is not None)
        if not self.linearised:
            return replace(self.replicates.variance(rows, plain.unit, plain.share, df), first=plain.stages[0])
        if self.margins is None:
            return plain
        slopes = self.margins.slopes(self.weight, rows)
        return Calibrated(plain.stages, plain.unit, plain.share, df, slopes, *self._of_margins)

    def df(self, rows: np.ndarray) -> int:
        """The degrees of freedom of an analysis of `rows`."""
        df = self._own_df(rows)
        if self.stated_df:  # a domain that lacks some PSUs has no more than its own
            return self.stated_df if df == self._whole_df else min(df, self.stated_df)
        return df

    @cached_property
    def _stages(self) -> tuple[Stage, ...]:
        return Stage.all_of(self.stages)

    @cached_property
    def _of_margins(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        assert self.margins is not None
        rows = np.flatnonzero(self.weight)
        plain, contributions = Linearised.of(self._stages, rows, 0, True), self.margins.contributions(self.weight, rows)
        deviations = plain.deviations(contributions)
        return deviations, plain.shared(contributions), np.asarray(np.linalg.qr(deviations, mode="r"))

    @cached_property
    def _whole_df(self) -> int:
        return self._own_df(np.flatnonzero(self.weight))

    def _own_df(self, rows: np.ndarray) -> int:
        if self.replicates.published:
            return rank_df(self.replicates.factors, self.weight, rows)
        return (
            stages_df(self.stages, rows) if self.linearised else min(stages_df(self.stages, rows), self.replicates.df)
        )

    @property
    def variance_method(self) -> str:
        """How variances are estimated, as a phrase."""
        replicates = self.replicates
        phrase = f"{replicates.count} {'published ' if replicates.published else ''}{replicates.method} replicates"
        phrase = "Taylor linearisation (equal to the stratified jackknife)" if self.linearised else phrase
        phrase += f" over {len(self.stages)} stages" * (len(self.stages) > 1)
        phrase += ", with Brewer's approximation" * any(strata.unequal for strata in self.stages)
        return phrase + (f", allowing for {self.margins.settings.method} calibration" if self.margins else "")

    def summary(self) -> dict[str, Any]:
        known = not self.replicates.published or "psu" in self.names
        weighted = np.flatnonzero(self.weight)
        return {
            "rows": len(self.weight),
            "weighted_rows": len(weighted),
            "weight": self.names.get("weight"),
            "weight_total": float(self.weight.sum()),
            "strata": len(self.strata.sizes) if known else None,
            "psus": len(self.strata.stratum) if known else None,
            "stages": len(self.stages),
            "df": self.stated_df or (self._whole_df if self.linearised else self.replicates.df),
            "variance": self.variance_method,
            "replicates": self.replicates.count,
            "fpc": self.names.get("fpc"),
            "calibrated_to": list(self.margins.settings.totals) if self.margins else [],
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
