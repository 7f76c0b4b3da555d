"""American Community Survey (Census Bureau), Public Use Microdata Sample."""

from typing import ClassVar

from ....findings import warning
from ....study import Replicates
from ..base import Layout, Preset, Release


class Acs(Preset):
    name = "acs"
    title = "ACS"
    example = "files: [psam_p53.csv]  # persons; add psam_h53.csv to join their housing units"
    example_formula = "WKHP ~ AGEP + C(SEX)"
    marks = ("P?WGTP", "P?WGTP80")
    breaks: ClassVar = dict.fromkeys((2020, 2021), "the one-year file for 2020 has experimental weights")

    def layout(self, release: Release) -> Layout:
        persons = bool({"PWGTP", "SPORDER"} & release.first_columns)
        own = "PWGTP" if persons else "WGTP"
        weight = release.weight or own
        warnings = (warning("acs-housing-weight", weight),) if persons and weight == "WGTP" else ()
        replicates = Replicates(
            method="sdr", columns=f"{weight if weight in ('PWGTP', 'WGTP') else own}[0-9]+", count=80
        )
        key = ("SERIALNO", "SPORDER") if persons else ("SERIALNO",)
        return Layout(key, weight, replicates=replicates, warnings=warnings)
