"""National Health Interview Survey (NCHS), sample adult and sample child files from 2019 on."""

from ....errors import InputError
from ..base import Layout, Preset, Release, years


class Nhis(Preset):
    name = "nhis"
    title = "NHIS"
    example = "files: [adult22csv.zip]"
    example_formula = "PHSTAT_A ~ AGEP_A + C(SEX_A)"
    marks = ("PSTRAT", "PPSU", "WTFA_[AC]")

    def layout(self, release: Release) -> Layout:
        if release.cycle and years(release.cycle)[0] < 2019:
            raise InputError(
                f"data.cycles: the nhis preset knows the files from 2019 on, not {release.cycle}. "
                "Leave `survey` out, and name the key and design columns."
            )
        weight = release.weight or release.pick("WTFA_A", "WTFA_C")
        if release.cycle == "2020" and "2019" in release.cycles and weight == "WTFA_A":
            if "WTSA_P" not in release.columns:
                raise InputError(
                    "data.files: NHIS 2020 interviewed some adults of 2019 again, so pooling the two years needs the "
                    "partial weight WTSA_P. Add its file, as in {path: adultpart20.csv, cycle: 2020, "
                    "rename: {HHX_2020: HHX}}."
                )
            weight = "WTSA_P"
        return Layout(("HHX",), weight, "PSTRAT", "PPSU")
