"""Find the NHANES component that a variable comes from, by its table's weights and name, or by who has a value.

A component's weights are a family, named by their stem: WTSAF2YR, WTSAF4YR and WTSAFPRP are WTSAF.
"""

import re
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import NamedTuple

import numpy as np
import pandas as pd

from .....findings import Finding, warning
from ...base import Analysed, Release

INTERVIEW, EXAMINATION, BLOOD, DIET, SECOND_DAY = "WTINT", "WTMEC", "WTPH", "WTDRD1", "WTDR2D"
CODES = {f"{1999 + 2 * n}-{2000 + 2 * n}": n + 1 for n in range(10)} | {"2017-2020": 66, "2021-2023": 12}  # SDDSRVYR

# A name that ends in two digits is a jackknife replicate. SAS's eight characters cut many endings short.
_WEIGHT = re.compile(r"(?!.*\d\d$)(WT[A-Z][A-Z0-9]+?)(([246])(YRA?|Y)?|(PRP|PP|PR))?")
_DIETARY = {"WTDRD1": DIET, "WTDR4YR": DIET, "WTDRD1PP": DIET, "WTDR2D": SECOND_DAY, "WTDR2DPP": SECOND_DAY}
_ASKED_AT_EXAMINATION = re.compile(r"ALQY?|BHQ|CKQ|DPQ|DUQ|HSQ|KIQ_[PU]|PSQ|RHQ|SMQRTU|SXQ|VTQ|CIQ\w*|\w+MEC|CFQ")
_QUESTIONNAIRE = re.compile(r"DEMO|SSQ|(?!SS)[A-Z]{2}Q\w*|DS[12Q]\w*")  # other SS tables are of surplus serum
_LABORATORY = re.compile(r"(LB[XDC2]|UR[XD2])\w+|SS[A-PR-Z]\w*")
_EXAMINATION_VARIABLE = re.compile(
    r"(BMX|BPX|LBX|LBD|URX|URD|OHX|DXX|DXD|AUX|SPX|LUX|MGX|PAX|DPQ|BHQ|BHD|CKQ|DUQ|RHQ|SXQ|DR[12X])\w+|RIDEX\w+"
)
_FASTING_VARIABLE = re.compile(r"LB[XD](GLU|IN|TR|LDL|LDLM|LDLN|APB|GLT)(SI)?")
_LEAST_WEIGHT = 500  # a respondent stands for thousands, so a column such as WTKG is no sampling weight


class Need(NamedTuple):
    """A family of weights that some analysed variable calls for, and the reason."""

    family: str
    why: str


def family(name: str) -> str:
    """Return the family of a weight, or an empty text if the name is not a weight's."""
    found = _WEIGHT.fullmatch(name)
    own_pool = re.match(r"WT(INT|MEC)", name)  # an analyst's WTMEC8YR
    return _DIETARY.get(name) or (own_pool[0] if own_pool and found else found[1] if found else "")


def span(name: str) -> int | None:
    """The years that a weight stands for; None for the 3.2 of 2017-2020."""
    found = _WEIGHT.fullmatch(name)
    return None if found and found[5] else int(found[3]) if found and found[3] else 2


def needs_of(release: Release) -> tuple[list[Need], list[Finding]]:
    """Return the families of weights that the analysed files call for, and any warnings."""
    needs, doubts = [], []
    for file in release.analysed:
        own = list(_of_table(file, release) if _is_published(file, release) else _of_merged(file, release))
        needs += own
        fasting = sorted(filter(_FASTING_VARIABLE.fullmatch, file.used))
        if fasting and all(need.family in (INTERVIEW, EXAMINATION, BLOOD) for need in own):
            doubts.append(warning("nhanes-fasting", fasting, file=file.name))
    if all(need.family == INTERVIEW for need in needs):
        needs += [need for file in release.analysed for need in _only_of_the_examined(file, release)]
    return needs, [] if release.weight and family(release.weight) not in (INTERVIEW, EXAMINATION, BLOOD) else doubts


def _table(file: Analysed) -> str:
    return re.sub(r"^P_|_[A-JL]$", "", PurePosixPath(file.name).name.upper().split(".")[0])


def _is_published(file: Analysed, release: Release) -> bool:
    """Whether the file's name is that of a CDC table, and it has not been merged with the demographics."""
    name = PurePosixPath(file.name).name.upper()
    named = re.match(r"(P_\w+|\w+_[A-JL])\.", name) or (release.cycle == "1999-2000" and re.match(r"\w+\.XPT", name))
    return bool(named) and "SDMVPSU" not in file.columns


def _of_table(file: Analysed, release: Release) -> Iterator[Need]:
    table, own = _table(file), sorted({family(name) for name in file.columns} - {"", INTERVIEW, EXAMINATION})
    if DIET in own:
        second = any(name.startswith(("DR2", "DS2")) for name in (*file.used, table))
        own = [one for one in own if one != (DIET if second else SECOND_DAY)]
    yield from (Need(one, f"{file.name} has this weight of its own") for one in own)
    at_home = table == "CFQ" and release.cycle in ("1999-2000", "2001-2002")
    if not at_home and (_ASKED_AT_EXAMINATION.fullmatch(table) or not _QUESTIONNAIRE.fullmatch(table)):
        yield Need(EXAMINATION, f"{file.name} was collected at the examination")


def _of_merged(file: Analysed, release: Release) -> Iterator[Need]:
    families = {family(name) for name in file.columns}
    for name in sorted(file.used):
        if name.startswith(("DR2", "DS2")) and SECOND_DAY in families:
            yield Need(SECOND_DAY, f"{name} is from the second day's dietary recall")
        elif name.startswith(("DR1", "DRX", "DS1")) and DIET in families:
            yield Need(DIET, f"{name} is from the dietary recall")
        elif _EXAMINATION_VARIABLE.fullmatch(name) or _ASKED_AT_EXAMINATION.fullmatch(_table(file)):
            yield Need(EXAMINATION, f"{name} was collected at the examination")
    subsamples = [name for name in file.columns if family(name) not in ("", INTERVIEW, EXAMINATION, DIET, SECOND_DAY)]
    if subsamples:
        rows = _of_cycle(file, release, [*subsamples, *file.used])
        members = {one: found for one in families if (found := _members(rows, one, subsamples)).any()}
        for name in sorted(file.used - set(subsamples)):
            yield from _subsamples_of(name, rows.loc[:, name].notna(), members, whole="SDMVPSU" in file.columns)


def _of_cycle(file: Analysed, release: Release, names: list[str]) -> pd.DataFrame:
    rows = file.read([*names, "SDDSRVYR"])
    return rows.loc[rows["SDDSRVYR"] == CODES[release.cycle]] if release.cycle and "SDDSRVYR" in rows else rows


def _members(rows: pd.DataFrame, wanted: str, names: list[str]) -> pd.Series:
    """Return which rows are in a subsample.

    Those selected have a weight, even if it is 0, unless a merge gave 0 to everyone else too.
    """
    weights = rows.loc[:, [name for name in names if family(name) == wanted]].select_dtypes("number").max(axis=1)
    if not weights[weights > 0].median() > _LEAST_WEIGHT:
        return pd.Series(False, rows.index)
    return weights.notna() if (weights == 0).mean() < 0.25 else weights > 0


def _subsamples_of(name: str, measured: pd.Series, members: dict[str, pd.Series], *, whole: bool) -> Iterator[Need]:
    """Yield the smallest subsamples that hold nearly everyone with a value.

    A `whole` file has the demographics too, and may have been cut down to one subsample.
    """
    holding = {one: inside for one, inside in members.items() if measured.any() and inside[measured].mean() >= 0.85}
    if not _LABORATORY.fullmatch(name):  # the weight of a blood test on nearly everyone holds any examination too
        holding = {
            one: inside for one, inside in holding.items() if one != BLOOD and (inside.mean() < 0.6 or inside.all())
        }
    # Nine in ten of those with a fasting glucose took the tolerance test too, so nested subsamples are told apart by
    # the values that lie outside them.
    filled = [inside[measured].mean() for inside in holding.values() if measured[inside].mean() > 0.7]
    holding = {
        one: inside for one, inside in holding.items() if inside[measured].mean() > max(filled, default=0) - 0.03
    }
    for one, inside in sorted(holding.items()):
        if not any(other.sum() < 0.95 * inside.sum() and inside[other].mean() > 0.95 for other in holding.values()):
            cut = whole and inside.all()
            yield Need(one, "the file has only that subsample's rows" if cut else f"only that subsample has {name}")


def _only_of_the_examined(file: Analysed, release: Release) -> Iterator[Need]:
    """Find variables that nobody who missed the examination has, although 15 or more of them would be expected to."""
    weights = sorted(name for name in release.first_columns if family(name) == EXAMINATION)
    if not (weights and release.read_first and "SEQN" in file.columns & release.first_columns):
        return
    first = release.read_first(["SEQN", *weights])
    examined = first.loc[:, weights].select_dtypes("number").gt(0).any(axis="columns")
    rows = _of_cycle(file, release, ["SEQN", *file.used])
    missed = rows["SEQN"].isin(first.loc[~examined, "SEQN"])
    for name in sorted(file.used):
        measured = rows.loc[:, name].notna() & rows.loc[:, "SEQN"].isin(first["SEQN"])
        if measured.sum() * (1 - np.mean(examined)) >= 15 and not (measured & missed).to_numpy().any():
            yield Need(EXAMINATION, f"only those who were examined have {name}")
