"""Warnings for a study that reads the files of a known survey without using that survey's preset."""

from collections.abc import Sequence

from ...findings import Finding, warning
from ...study import Study
from ..presets import recognise
from ..presets.unused import unused_design
from .needs import Needs
from .pooling import Stacks, release_of


def doubts_without_preset(study: Study, stacks: Stacks, needs: Needs, used: Sequence[str]) -> tuple[Finding, ...]:
    preset = recognise(list(needs.in_files.values()))
    weight = study.design.weight
    if preset is None or not weight:  # without a weight, every analysis has a warning of its own
        return ()
    release = release_of(study, stacks, used, None, ())
    doubts = unused_design(preset, release, study.design, preset.name)
    if needs.is_derived(weight):
        return tuple(doubts)
    if len(stacks[0]) > 1:
        doubts.append(warning("stacked-without-preset", survey=preset.title, preset=preset.name))
    return (*preset.layout(release).warnings, *doubts)
