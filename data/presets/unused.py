"""Warn when a design leaves out the variance columns of the survey that the data come from."""

import re
from collections.abc import Iterable

from ...findings import Finding, warning
from ...study import Design
from . import recognise
from .base import Layout, Preset, Release


def unused_design(preset: Preset, release: Release, design: Design, key: str | None = None) -> list[Finding]:
    """Return the warning, if it applies. `key` is the preset's name, if the user is able to name a preset."""
    unused = _unused(preset.layout(release), release, design)
    return [warning("design-unused", survey=preset.title, unused=unused, preset=key)] if unused else []


def unused_in_frame(columns: Iterable[object], design: Design) -> list[Finding]:
    """Return the same warning for a data frame, of which only the column names are known."""
    names = frozenset(name.upper() for name in columns if isinstance(name, str))
    preset = recognise(names)
    if preset is None or not design.weight:  # without a weight, the analysis has a warning of its own
        return []
    release = Release(None, (), names, names, design.weight.upper())
    return unused_design(preset, release, design)


def _unused(layout: Layout, release: Release, design: Design) -> dict[str, str | None]:
    """The survey's own variance columns that the data have, and that the design leaves out or swaps, by role."""
    if design.replicates.columns:
        return {}
    if layout.replicates:
        found = any(re.fullmatch(layout.replicates.columns or "", name) for name in release.columns)
        return {"replicate weights": None} if found and not design.psu else {}
    strata, psu = (design.stages(key)[0] for key in ("strata", "psu"))
    roles = [("strata", layout.strata, strata, layout.psu), ("PSUs", layout.psu, psu, layout.strata)]
    return {
        role: own
        for role, own, given, other in roles
        if own in release.columns and (given is None or given.upper() == other)
    }
