"""National Health and Nutrition Examination Survey (NCHS), from 1999 on: cycles, files and pooling."""

import os
import re
from collections.abc import Callable, Sequence
from typing import ClassVar

from .....errors import InputError
from .....findings import Finding, warning
from .....study import File
from ...base import Layout, Preset, Release
from .components import CODES, span
from .weights import choose_weight

BASE_URL = "https://wwwn.cdc.gov/Nchs/Data/Nhanes/Public"


# A table's file name in each cycle. The last is August 2021 to August 2023.
FILES = dict(zip(CODES, ["{}", *(f"{{}}_{letter}" for letter in "BCDEFGHIJ"), "P_{}", "{}_L"], strict=True))


class Nhanes(Preset):
    name = "nhanes"
    title = "NHANES"
    example = (
        "cycles: [2017-2020]  # several are pooled, with their weights rescaled\n"
        "tables: [DEMO, BMX]  # found in the data folder, else downloaded from CDC"
    )
    example_formula = "BMXBMI ~ RIDAGEYR + C(RIAGENDR)"
    marks = ("SDMVSTRA", "SDMVPSU")
    cycle_column = "SDDSRVYR"
    keys_span_cycles = True
    breaks: ClassVar = {2021: "fieldwork stopped from March 2020 to August 2021, and the sample design then changed"}

    def layout(self, release: Release) -> Layout:
        weight, why, warnings = choose_weight(release)
        years = span(weight) if span(weight) in (4, 6) else None
        # Each cycle has stratum numbers of its own.
        return Layout(("SEQN",), weight, "SDMVSTRA", "SDMVPSU", why=why, years=years, warnings=warnings)

    def cycle(self, written: str) -> str:
        found = re.fullmatch(r"(\d{4})\s*[-–—/_]\s*(?:mar(?:ch)?\s*)?(?:\d\d)?(\d\d)", written.lower())
        name = f"{found[1]}-20{found[2]}" if found else written
        if name not in FILES:
            why = "It was cut short, and is published as part of 2017-2020. " if name == "2019-2020" else ""
            raise InputError(f"data.cycles: NHANES has no cycle '{written}'. {why}The cycles are {', '.join(FILES)}.")
        return name

    def cycle_of(self, code: str) -> str:
        for name, own in CODES.items():
            if str(own) == code:
                return name
        raise InputError(
            f"data.survey: SDDSRVYR is {code} in some rows, which is no NHANES cycle that the preset knows. "
            "Leave `survey` out, and name the key and design columns."
        )

    def files(self, cycles: Sequence[str], tables: Sequence[str], exists: Callable[[str], bool]) -> list[list[File]]:
        if not cycles:
            raise InputError("data.cycles: say which NHANES cycles to use, as in `cycles: [2013-2014]`.")
        for cycle in cycles:
            if cycles.count(cycle) > 1:
                raise InputError(f"data.cycles: {cycle} is listed twice, which would count respondents twice.")
        # The demographics file lists everyone who was interviewed, so it gives the rows.
        names = dict.fromkeys(["DEMO", *(_table(table, cycles) for table in tables)])
        return [[_file(name, cycle, exists) for cycle in cycles] for name in names]

    def length(self, cycle: str) -> float:
        return 3.2 if cycle == "2017-2020" else 2

    def check_pool(self, cycles: Sequence[str]) -> list[Finding]:
        doubts = super().check_pool(cycles)
        if "1999-2000" in cycles and "2001-2002" not in cycles:
            doubts.append(warning("nhanes-older-census"))
        return doubts


def _table(written: str, cycles: Sequence[str]) -> str:
    name = written.upper().removesuffix(".XPT")
    bare = re.sub(r"^P_|_[B-JL]$", "", name)
    if not re.fullmatch(r"[A-Z0-9_]+", bare) or name not in (bare, *(FILES[one].format(bare) for one in cycles)):
        raise InputError(
            f"data.tables: '{written}' is not a table of these cycles. Name tables without their cycle's letter, "
            "as in BPX for BPX_H.XPT. Other files go in data.files."
        )
    return bare


def _file(table: str, cycle: str, exists: Callable[[str], bool]) -> File:
    stem = FILES[cycle].format(table)
    base = os.environ.get("SVYBAYES_NHANES_URL", BASE_URL).rstrip("/")
    local = (name for name in (f"{stem}.XPT", f"{stem}.XPT.gz") if exists(name))
    return File(path=next(local, f"{base}/{cycle[:4]}/DataFiles/{stem}.xpt"), cycle=cycle)
