"""General Social Survey (NORC): one year's file, or the cumulative one."""

from ....errors import label
from ....findings import warning
from ..base import Layout, Preset, Release

_WEIGHTS = ("WTSSNRPS", "WTSSPS", "WTSSALL")  # NORC's choice first; it starts in 2004, and the last ends in 2018

# These weights do not correct for the oversamples of Black respondents in the years below.
_IGNORE_OVERSAMPLES = ("WTSSALL", "WTSS", "WTSSNR")
_OVERSAMPLED = {"1982", "1987"}


class Gss(Preset):
    name = "gss"
    title = "GSS"
    example = "files: [GSS2022.dta]"
    example_formula = "EDUC ~ AGE + C(SEX)"
    marks = ("VSTRAT", "VPSU", "|".join(_WEIGHTS))

    def layout(self, release: Release) -> Layout:
        year, weights = release.present("YEAR"), release.present(*_WEIGHTS)
        why = ""
        if len(weights) > 1 and year and release.read_first and not release.weight:
            years = release.read_first([*year, *weights]).groupby("YEAR").count().gt(0).sum()
            weights, why = (str(years.idxmax()),), "it is the newest weight that covers the most of the file's years"
        weight = release.weight or next(iter(weights), _WEIGHTS[0])
        multiplier, warnings = None, ()
        if weight in _IGNORE_OVERSAMPLES:
            # NORC's other remedy is to leave the oversamples out by their code in SAMPLE.
            if "OVERSAMP" in release.columns and not release.using("SAMPLE"):
                multiplier = "OVERSAMP"
            elif found := sorted(_years(release) & _OVERSAMPLED):
                warnings = (warning("gss-oversample", weight, years=found),)
        # Some strata have one PSU. Each year's sample counts as a new one.
        return Layout(
            (*year, "ID"),
            weight,
            "VSTRAT",
            "VPSU",
            lonely_psu="adjust",
            strata_group=release.cycle,
            strata_within=year,
            why=why,
            multiplier=multiplier,
            warnings=warnings,
        )


def _years(release: Release) -> set[str]:
    if release.present("YEAR") and release.read_first:
        return {label(year) for year in release.read_first(["YEAR"])["YEAR"].unique().tolist()}
    return {release.cycle or ""}
