"""Residential Energy Consumption Survey (Energy Information Administration), 2015 and 2020."""

from collections.abc import Sequence

from ....errors import InputError
from ....findings import Finding
from ....study import Replicates
from ..base import Layout, Preset, Release

_REPLICATES = {
    "2015": Replicates(method="fay", rho=0.5, columns="BRRWT[0-9]+", count=96),
    "2020": Replicates(method="jackknife", columns="NWEIGHT[0-9]+", count=60),
}


class Recs(Preset):
    name = "recs"
    title = "RECS"
    example = "files: [recs2020_public_v7.csv]"
    example_formula = "DOLLAREL ~ log(TOTSQFT_EN)"
    marks = ("NWEIGHT", "DOEID")

    def layout(self, release: Release) -> Layout:
        year = release.cycle or ("2015" if release.matching("BRRWT[0-9]+") else "2020")
        if year not in _REPLICATES:
            raise InputError(
                f"data.cycles: the recs preset knows {' and '.join(_REPLICATES)}, not {year}. "
                "Leave `survey` out, and give design.weight and design.replicates."
            )
        return Layout(("DOEID",), release.weight or "NWEIGHT", replicates=_REPLICATES[year])

    def check_pool(self, cycles: Sequence[str]) -> list[Finding]:
        raise InputError("data.cycles: RECS years have different kinds of replicate weights. Write a study for each.")
