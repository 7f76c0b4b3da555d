"""Behavioral Risk Factor Surveillance System (CDC): the combined files, their questionnaire versions, and SMART."""

import re
from collections.abc import Iterator
from typing import ClassVar

from ....findings import Finding, warning
from ..base import Layout, Preset, Release

_CHILD = re.compile(r"RCS\w+|CASTH(DX|NO)\d|(X?_)?(CHISPNC|CRACE\d?|CPRACE\d?)|CAGEG|CHILDAGE")
_MIXED_UNITS = {r"WEIGHT\d": "WTKG3", r"HEIGHT\d": "HTM4", r"ALCDAY\d": "the calculated drinks a week"}


def _spellings(*names: str) -> list[str]:
    """R puts an X before a name that starts with an underscore, and extracts often drop the underscore."""
    return [f"{start}{name}" for name in names for start in ("_", "X_", "")]


class Brfss(Preset):
    name = "brfss"
    title = "BRFSS"
    example = "files: [LLCP2022XPT.zip]"
    example_formula = "_BMI5 ~ _AGE80 + C(_SEX)"
    marks = ("(X?_)?STSTR", "(X?_)?(PSU|MMSAWT|CNTYWT)")
    none_codes = (8, 88, 888)
    breaks: ClassVar = {2011: "cell phones and a new weighting came in with 2011, and CDC advises against comparing"}

    def layout(self, release: Release) -> Layout:
        state, strata, psu = (release.pick(*_spellings(name)) for name in ("STATE", "STSTR", "PSU"))
        own = release.pick(*_spellings("LLCPWT", "FINALWT", "MMSAWT", "CNTYWT", "LCPWTV1", "LCPWTV2", "LCPWTV3"))
        weight = release.weight or own
        # SMART's files have no key, and no PSU column: there, as in the others, each respondent is a PSU.
        smart = psu not in release.columns and own.endswith(("MMSAWT", "CNTYWT"))
        return Layout(
            () if smart else (state, "SEQNO"),
            weight,
            strata,
            None if smart else psu,
            lonely_psu="adjust",  # some strata have a single respondent
            strata_group=release.cycle,  # each year is a new sample
            warnings=tuple(_doubts(release, weight)),
        )


def _doubts(release: Release, weight: str) -> Iterator[Finding]:
    if (child := release.using(_CHILD)) and not weight.endswith(("CLLCPWT", "CHILDWT")) and "CLCWTV" not in weight:
        own = release.pick(*_spellings("CLLCPWT", "CHILDWT"))
        yield warning("brfss-child-weight", child, weight=weight, advised=own)
    for pattern, better in _MIXED_UNITS.items():
        if found := release.using(pattern):
            yield warning("brfss-mixed-units", found[0], better=better)
    for file in release.analysed if "LCPWTV" not in weight else ():
        versions = sorted(name for name in file.columns if re.fullmatch(r"(X?_)?LCPWTV\d", name))
        rows = file.read([*versions, *file.used]) if versions else None
        for version in versions:
            assert rows is not None
            inside = rows[version].fillna(0) != 0
            if asked := [name for name in sorted(file.used) if set(inside[rows[name].notna()]) == {True}]:
                yield warning("brfss-version-weight", asked, weight=version)
