"""Programme for International Student Assessment (OECD), student files."""

from typing import ClassVar

from ....study import Replicates
from ..base import Assessment, Layout, Release


class Pisa(Assessment):
    name = "pisa"
    title = "PISA"
    example = "files: [CY08MSP_STU_QQQ.SAV]  # PVMATH stands for PV1MATH to PV10MATH, pooled as imputations"
    example_formula = "PVMATH ~ ESCS"
    marks = ("W_FSTUWT",)
    breaks: ClassVar = {2015: "the test moved to computers in 2015"}

    def layout(self, release: Release) -> Layout:
        school = release.pick("CNTSCHID", "SCHOOLID")
        key = (*release.present("CNT"), school, release.pick("CNTSTUID", "STIDSTD"))
        weight = release.weight or "W_FSTUWT"
        for stem in ("W_FSTURWT", "W_FSTR"):  # from 2015, and before
            if release.matching(f"{stem}[0-9]+"):
                return Layout(
                    key, weight, replicates=Replicates(method="fay", rho=0.5, columns=f"{stem}[0-9]+", count=80)
                )
        if school not in release.columns:
            return Layout(key, weight, lacking="PISA's 80 replicate weights and its schools")
        country = release.present("CNT")
        return Layout(key, weight, next(iter(country), None), school, lacking="PISA's 80 replicate weights")
