"""Youth Risk Behavior Survey (CDC): a national or a site's file, or the combined file of sites and years."""

from ..base import Layout, Preset, Release


class Yrbs(Preset):
    name = "yrbs"
    title = "YRBS"
    example = "files: [yrbs2023.sav]"
    example_formula = "BMIPCT ~ C(Q2)"
    marks = ("WEIGHT", "STRATUM", "PSU", r"QN\d+")

    def layout(self, release: Release) -> Layout:
        # Every site and year numbers its strata afresh.
        within = release.present("SITECODE", "YEAR")
        return Layout(
            (*within, "RECORD"),
            release.weight or "WEIGHT",
            "STRATUM",
            "PSU",
            lonely_psu="adjust",
            strata_group=release.cycle,
            strata_within=within,
        )
