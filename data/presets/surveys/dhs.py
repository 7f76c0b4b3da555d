"""Demographic and Health Surveys (the DHS Program): the recode files of women, births, men and households."""

import re
from collections.abc import Sequence

import pandas as pd

from ....findings import Finding, note, warning
from ..base import Layout, Preset, Release

# Variables of a subsample -> its weight.
_SUBSAMPLES = {r"D1\d\d[A-Z]?": "D005", r"HIV03": "HIV05"}


class Dhs(Preset):
    name = "dhs"
    title = "DHS"
    example = "files: [ZZIR62FL.DTA]"
    example_formula = "V201 ~ V012 + C(V025)"
    marks = ("[HM]?V005", "[HM]?V0(21|01)")

    def layout(self, release: Release) -> Layout:
        # In a file of couples, the man's weight is the one to use.
        v = next((start for start in ("MV", "V", "HV") if f"{start}005" in release.first_columns), "V")
        keys = {"V": ("CASEID", *release.present("BIDX")), "HV": ("HHID", *release.present("HVIDX"))}
        weight = release.weight or f"{v}005"
        warnings = tuple(
            warning("subsample-weight", found, weight=own)
            for pattern, own in _SUBSAMPLES.items()
            if (found := release.using(pattern)) and weight != own
        )
        return Layout(
            keys.get(v) or (*release.present("CASEID"), "MCASEID"),
            weight,
            release.pick(f"{v}022", f"{v}023"),
            release.pick(f"{v}021", f"{v}001"),
            lonely_psu="adjust",
            strata_group=release.cycle,
            strata_within=release.present(f"{v}000"),
            warnings=warnings,
        )

    def check_pool(self, cycles: Sequence[str]) -> list[Finding]:
        return [*super().check_pool(cycles), warning("dhs-pooled")]

    def tidy(self, frame: pd.DataFrame) -> list[Finding]:
        weights = [name for name in frame.select_dtypes("number") if re.fullmatch(r"(?i)[HM]?V005|D005|HIV05", name)]
        scaled = [name for name in weights if frame.loc[:, name].max() > 10_000]
        for name in scaled:
            frame[name] = frame[name] / 1e6
        return [note("dhs-decimals", name) for name in scaled]
