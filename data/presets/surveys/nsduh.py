"""National Survey on Drug Use and Health (SAMHSA), public-use files of one year or of several."""

from typing import ClassVar

import pandas as pd

from ....errors import label
from ....findings import warning
from ..base import Layout, Preset, Release, years

# First year -> weight and stratum. Years that have the same stratum column share their strata.
_ERAS = {
    2021: (("ANALWT2_C", "ANALWT_C"), "VESTR_C"),
    2020: (("ANALWTQ1Q4_C",), "VESTRQ1Q4_C"),
    0: (("ANALWT_C",), "VESTR"),
}

_COMBINED = ("ANALWC", "ANALWT2_C")  # the stems of the weights in files of several years


class Nsduh(Preset):
    name = "nsduh"
    title = "NSDUH"
    example = "files: [NSDUH_2019_Tab.txt]"
    example_formula = "CIGMON ~ C(CATAG6)"
    marks = ("VEREP", "ANALW[TC].*")
    breaks: ClassVar = {
        2002: "the survey's methods changed in 2002",
        2015: "the questionnaire was partly redesigned in 2015, which broke the trend of many variables",
        2020: "2020 is comparable with no other year",
        2021: "years from 2021 on are not comparable with earlier ones",
        2022: "the questions on vaping and on treatment for substance use and mental health changed in 2022",
    }

    def layout(self, release: Release) -> Layout:
        if (stem := release.pick(*(f"{stem}1" for stem in _COMBINED))) in release.columns and release.read_first:
            return self._combined(release, stem.removesuffix("1"), release.read_first(["YEAR"]))
        if release.cycle:
            weights, strata = next(era for first, era in _ERAS.items() if years(release.cycle)[0] >= first)
        else:
            weights, strata = next((era for era in _ERAS.values() if era[1] in release.columns), _ERAS[0])
        # A study names one year's main weight, and means each year's own.
        main = any(release.weight in names for names, _ in _ERAS.values()) and release.weight not in release.columns
        weight = release.weight if release.weight and not (main and release.cycles[1:]) else release.pick(*weights)
        # SAMHSA weighted 2021 again, to the later years' mix of web and in-person interviews.
        outdated = release.cycle == "2021" and weight == "ANALWT_C" and max(release.cycles) > "2021"
        warnings = (warning("nsduh-2021-weight", weight),) if outdated else ()
        return Layout(("QUESTID2",), weight, strata, "VEREP", strata_group=strata, warnings=warnings)

    def averaged(self, frame: pd.DataFrame) -> tuple[list[str], str, list[str]] | None:
        names = {name.upper(): name for name in frame.columns}
        found = _years(frame.loc[:, names["YEAR"]]) if "YEAR" in names else []
        weights = [names[own] for stem in _COMBINED if (own := f"{stem}{len(found)}") in names]
        return (weights, names["YEAR"], found) if weights and len(found) > 1 else None

    def _combined(self, release: Release, stem: str, rows: pd.DataFrame) -> Layout:
        """A combined file has each year's weight divided by 1, 2, 3 and so on, for averages over that many years."""
        found = _years(rows.loc[:, "YEAR"]) if "YEAR" in rows else []
        weight, why = f"{stem}1", "it is each year's own; totals add up over the years"
        if len(found) > 1 and f"{stem}{len(found)}" in release.columns:
            weight = f"{stem}{len(found)}"
            why = f"the file has {len(found)} years, and totals are their average; for one year's totals name {stem}1"
        return Layout(
            (*release.present("YEAR"), "QUESTID2"),
            release.weight or weight,
            release.pick("VESTR", "VESTR_C"),
            "VEREP",
            why=why,
            reads=release.present("YEAR"),
            warnings=tuple(self.check_pool([self.cycle(year) for year in found])) if found else (),
        )


def _years(column: pd.Series) -> list[str]:
    return sorted(label(year) for year in column.dropna().unique().tolist())
