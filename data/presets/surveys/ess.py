"""European Social Survey: the integrated file of a round, or of several."""

from collections.abc import Sequence
from typing import ClassVar

import pandas as pd

from ....errors import InputError
from ....findings import Finding, note, warning
from ..base import Layout, Preset, Release

_PEOPLE = 10_000  # PWEIGHT counts people in units of this many
_YEARS = {str(number): str(2000 + 2 * number + (number > 10)) for number in range(1, 30)}  # round 11 was a year late
_LACKING = "the sample design's PSU and STRATUM (up to round 8, add the sample design data file to data.files)"


class Ess(Preset):
    name = "ess"
    title = "ESS"
    example = "files: [ESS11.sav]"
    example_formula = "HAPPY ~ AGEA + C(GNDR)"
    marks = ("CNTRY", "ANWEIGHT|PSPWGHT")
    cycle_column = "ESSROUND"
    breaks: ClassVar = {2020: "in round 10 nine countries changed from interviews to self-completion"}

    def layout(self, release: Release) -> Layout:
        key, country = (*release.present("ESSROUND"), "CNTRY", "IDNO"), release.present("CNTRY")
        weight, multiplier, why, warnings = release.weight or "ANWEIGHT", None, "", ()
        # Pooled rounds take their weights in one way, and early rounds were published without ANWEIGHT.
        pooled = len(release.cycles) > 1
        if not release.weight and (pooled or ("PSPWGHT" in release.columns and not _complete(release, "ANWEIGHT"))):
            weight, multiplier = "PSPWGHT", "PWEIGHT" if pooled or "PWEIGHT" in release.columns else None
            why = "times PWEIGHT, it is the analysis weight" if multiplier else "the files lack ANWEIGHT and PWEIGHT"
        if weight in ("PSPWGHT", "DWEIGHT") and not multiplier and _countries(release) > 1:
            warnings = (warning("ess-countries-equal", weight),)
        elif weight not in release.columns and release.weight:
            warnings = (warning("ess-derived-weight", weight),)
        designed = {"PSU", "STRATUM"} <= release.columns
        return Layout(
            key,
            weight,
            "STRATUM" if designed else next(iter(country), None),
            "PSU" if "PSU" in release.columns else None,
            lonely_psu="adjust",
            strata_group=release.cycle,
            strata_within=country if designed else (),
            why=why,
            multiplier=multiplier,
            lacking="" if designed else _LACKING,
            warnings=warnings,
        )

    def cycle(self, written: str) -> str:
        """A round's number stands for its year."""
        year = _YEARS.get(written, written)
        if year not in _YEARS.values():
            raise InputError(f"data.cycles: '{written}' is no round of the ESS. Give its number, such as 9.")
        return year

    def check_pool(self, cycles: Sequence[str]) -> list[Finding]:
        return [*super().check_pool(cycles), note("ess-pooled")]

    def tidy(self, frame: pd.DataFrame) -> list[Finding]:
        weights = [name for name in frame.select_dtypes("number") if name.upper() in ("ANWEIGHT", "PWEIGHT")]
        scaled = [name for name in weights if frame.loc[:, name].mean() < 20]  # else someone has done it already
        for name in scaled:
            frame[name] = frame[name] * _PEOPLE
        return [note("ess-people", name) for name in scaled]


def _complete(release: Release, column: str) -> bool:
    if column not in release.first_columns or not release.read_first:
        return column in release.columns
    return bool(release.read_first([column])[column].notna().all())


def _countries(release: Release) -> int:
    return len(release.read_first(["CNTRY"]).drop_duplicates()) if release.read_first else 1
