"""Medical Expenditure Panel Survey (AHRQ), full-year consolidated files and event files."""

import re
from dataclasses import replace
from typing import ClassVar

from ....errors import InputError
from ....findings import warning
from ..base import Layout, Preset, Release, years

# Variables of a supplement -> what it is, and the stem of its weight. ADLHLP and ADL3MO are from the interview.
_SUPPLEMENTS = {
    r"(AD(?!LHLP|L3MO)\w+|V?[PM]CS|K6SUM|PHQ2)42": ("the self-administered questionnaire", "SAQWT"),
    r"DS\w+53": ("the diabetes care survey", "DIABW"),
}


class Meps(Preset):
    name = "meps"
    title = "MEPS"
    example = "files: [h233.dta]"
    example_formula = "TOTEXP21 ~ AGELAST + C(SEX)"
    marks = ("VARSTR", "VARPSU", r"PERWT\d\dF")
    keys_span_cycles = True  # a panel stays for two years or more
    breaks: ClassVar = {2018: "the interview was redesigned in 2018"}

    def layout(self, release: Release) -> Layout:
        weight = release.weight or next(iter(release.matching(r"PERWT\d\dF")), "PERWTyyF")
        if release.cycle and (release.cycles[1:] or not release.weight):
            weight = re.sub(r"(\d\d|yy)F$", f"{release.cycle[2:4]}F", weight)
        event = release.present("RXRECIDX", "EVNTIDX", "CONDIDX")[:1]
        warnings = tuple(
            warning("supplement-weight", found, supplement=what, weight=f"{stem}{weight[-3:]}")
            for pattern, (what, stem) in _SUPPLEMENTS.items()
            if (found := release.using(pattern)) and weight.startswith("PERWT")
        )
        # An event file has no row from a PSU in which nobody had such an event.
        layout = Layout(("DUPERSID", *release.present("PANEL"), *event), weight, "VARSTR", "VARPSU", warnings=warnings)
        layout = replace(layout, lonely_psu="adjust") if event else layout
        pooled = [years(cycle)[0] for cycle in release.cycles]
        # VARSTR and VARPSU mean the same from 2002 to 2018, and again from 2019.
        if len(pooled) < 2 or release.strata or (min(pooled) >= 2002 and not min(pooled) < 2019 <= max(pooled)):
            return layout
        linked = release.matching(r"STRA96\d\d")
        if not linked:
            raise InputError(
                f"data.files: the MEPS years {', '.join(release.cycles)} do not share their strata and PSUs. "
                "Add AHRQ's pooled linkage file, HC-036, after them."
            )
        return replace(layout, strata=linked[-1], psu=linked[-1].replace("STRA", "PSU"))
