"""Surveys whose key, design and pooling rules are known. To add one, write a `Preset` and list it here."""

import re
from collections.abc import Collection

from ...errors import InputError, suggestion
from .base import Preset
from .surveys import acs, brfss, cps_asec, dhs, ess, gss, meps, nhanes, nhis, nsduh, piaac, pisa, recs, scf, timss, yrbs

PRESETS: tuple[Preset, ...] = (
    nhanes.Nhanes(),
    nsduh.Nsduh(),
    acs.Acs(),
    cps_asec.CpsAsec(),
    brfss.Brfss(),
    nhis.Nhis(),
    meps.Meps(),
    recs.Recs(),
    pisa.Pisa(),
    timss.Timss(),
    piaac.Piaac(),
    ess.Ess(),
    dhs.Dhs(),
    scf.Scf(),
    gss.Gss(),
    yrbs.Yrbs(),
)
BY_NAME = {preset.name: preset for preset in PRESETS}


def preset_named(name: str) -> Preset:
    if preset := BY_NAME.get(re.sub(r"[ _]", "-", name.lower())):
        return preset
    raise InputError(
        f"data.survey: there is no preset '{name}'.{suggestion(name, BY_NAME)} The presets are {', '.join(BY_NAME)}. "
        "For another survey, leave `survey` out and name the columns under `design`."
    )


def recognise(columns: Collection[str]) -> Preset | None:
    """The survey that has such columns, if any."""
    for preset in PRESETS:
        if all(any(re.fullmatch(mark, name, re.IGNORECASE) for name in columns) for mark in preset.marks):
            return preset
    return None
