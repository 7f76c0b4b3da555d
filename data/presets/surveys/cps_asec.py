"""Current Population Survey, Annual Social and Economic Supplement (Census Bureau), person files."""

import re
from typing import ClassVar

import pandas as pd

from ....findings import Finding, note
from ....study import Replicates
from ...tables.table import series
from ..base import Layout, Preset, Release

# Each pattern of weights has its implied decimals, and a mean above which those decimals cannot have been applied yet.
# True means are under 5,000, except that of the earnings weight, which is for a quarter of the sample.
_IMPLIED = {
    "MARSUPWT|[HF]SUP_WGT|A_FNLWGT|SPM_WEIGHT": (2, 10_000),
    "A_ERNLWT": (2, 40_000),
    r"(PW|FM)WGT\d+": (4, 1_000_000),
}
_LACKING = (
    "the 160 replicate weights, which the Census Bureau publishes apart (add asec_csv_repwgt_YEAR.csv to data.files)"
)


class CpsAsec(Preset):
    name = "cps-asec"
    title = "CPS ASEC"
    example = "files: [pppub23.csv, asec_csv_repwgt_2023.csv]  # persons, then their replicate weights"
    example_formula = "PTOTVAL ~ A_AGE + C(A_SEX)"
    marks = ("MARSUPWT",)
    aliases: ClassVar = {"H_SEQ": "PH_SEQ"}
    breaks: ClassVar = {
        2014: "the income and health insurance questions were redesigned in 2014",
        2019: "a new processing system came in with the 2019 files",
    }

    def layout(self, release: Release) -> Layout:
        key, weight = ("PH_SEQ", "PPPOS"), release.weight or release.pick("MARSUPWT", "PWWGT0", "HSUP_WGT", "FSUP_WGT")
        if not release.matching(r"PWWGT[1-9]\d*"):
            return Layout(key, weight, psu=next(iter(release.present("PH_SEQ")), None), lacking=_LACKING)
        # PWWGT0 is the full-sample weight, not a replicate.
        return Layout(key, weight, replicates=Replicates(method="sdr", columns="PWWGT[1-9][0-9]*", count=160))

    def implied_decimals(self, name: str, values: pd.Series) -> int:
        places, least = next((own for pattern, own in _IMPLIED.items() if re.fullmatch(pattern, name)), (0, 0))
        weights = values.loc[values > 0] if places else values.iloc[:0]
        return places if weights.mean() > least and not (weights % 1).any() else 0

    def tidy(self, frame: pd.DataFrame) -> list[Finding]:
        """Apply the weight's implied decimals if it is too small to show them by its size, but the replicates show
        them.
        """
        numbers = {name.upper(): name for name in frame.select_dtypes("number").columns}
        weight, replicate = numbers.get("MARSUPWT"), numbers.get("PWWGT1")
        if weight is None or replicate is None:
            return []
        if not 80 < series(frame, weight).sum() / max(series(frame, replicate).sum(), 1) < 125:
            return []
        frame[weight] = frame[weight] / 100
        return [note("implied-decimals", weight, places=2)]
