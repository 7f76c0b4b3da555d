"""Survey of Consumer Finances (Federal Reserve Board): the summary extract or the full file, and their replicates."""

import re
from collections.abc import Collection, Sequence

import pandas as pd

from ....errors import InputError
from ....findings import Finding, note
from ....study import Imputations, Replicates
from ...tables.table import series
from ..base import Layout, Preset, Release

_IMPLICATE = "implicate"


class Scf(Preset):
    name = "scf"
    title = "SCF"
    example = "files: [scfp2022excel.zip, scf2022rw1s.zip]  # the summary extract, then the replicate weights"
    example_formula = "NETWORTH ~ AGE"
    marks = ("Y1", "YY1", "WGT|X42001")
    made = (_IMPLICATE,)

    def imputations(self, columns: Collection[str]) -> Imputations:
        return Imputations(column=_IMPLICATE)

    def unwanted(self, columns: Collection[str]) -> Collection[str]:
        """Ignore Y1 in the replicate file.

        It names the first implicate, but the replicates are for the whole family.
        """
        return ["Y1"] if "WT1B1" in columns and not {"WGT", "X42001"} & set(columns) else []

    def layout(self, release: Release) -> Layout:
        key, weight = ("YY1", "Y1"), release.weight or release.pick("X42001", "WGT")
        if "WT1B1" not in release.columns:
            return Layout(key, weight, reads=key, lacking="the SCF's replicate weights, which are a file of their own")
        replicates = Replicates(method="bootstrap", columns="WT1B[0-9]+")
        return Layout(key, weight, replicates=replicates, reads=(*key, *release.matching("MM[0-9]+")))

    def check_pool(self, cycles: Sequence[str]) -> list[Finding]:
        raise InputError("data.cycles: each SCF year has replicates and dollars of its own. Write a study for each.")

    def tidy(self, frame: pd.DataFrame) -> list[Finding]:
        names, notes = {name.upper(): name for name in frame.columns}, []
        if "WGT" in names:
            frame[names["WGT"]] = 5 * frame[names["WGT"]]
            notes.append(note("scf-weight"))
        frame[_IMPLICATE] = series(frame, names["Y1"]) % 10
        drawn = {found[1]: name for upper, name in names.items() if (found := re.fullmatch(r"MM(\d+)", upper))}
        drawn = {number: name for number, name in drawn.items() if f"WT1B{number}" in names}
        joined = frame[[names[f"WT1B{number}"] for number in drawn]].notna().any(axis="columns")
        for number, times in drawn.items():
            weight = names[f"WT1B{number}"]
            frame[weight] = (frame[weight] * frame.pop(times)).fillna(0).clip(lower=0).where(joined)
        if drawn:
            notes.append(note("scf-replicates"))
        return notes
