"""Current Population Survey, Annual Social and Economic Supplement (Census Bureau), person files."""

from typing import ClassVar

import pandas as pd

from ...findings import Finding, note
from ...study import Replicates
from ..table import series
from .base import Layout, Preset, Release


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
        # PWWGT0 is the full-sample weight, not a replicate.
        replicates = Replicates(method="sdr", columns="PWWGT[1-9][0-9]*", count=160)
        return Layout(("PH_SEQ", "PPPOS"), release.weight or release.pick("MARSUPWT", "PWWGT0"), replicates=replicates)

    def tidy(self, frame: pd.DataFrame) -> list[Finding]:
        """Person files can hold MARSUPWT with two implied decimals, beside replicate weights that have none."""
        numbers = {name.upper(): name for name in frame.select_dtypes("number").columns}
        weight, replicate = numbers.get("MARSUPWT"), numbers.get("PWWGT1")
        if weight is None or replicate is None:
            return []
        if not 80 < series(frame, weight).sum() / max(series(frame, replicate).sum(), 1) < 125:
            return []
        frame[weight] = frame[weight] / 100
        return [note("implied-decimals", weight)]
