"""Apply a preset: choose each cycle's design columns, and pool the cycles into one design."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce

import numpy as np
import pandas as pd

from ...errors import InputError, label, listing, suggestion
from ...findings import Finding, note, warning
from ...study import Design, Replicates, Study
from ..formats.cells import is_text
from ..presets.base import Analysed, Layout, Preset, Release
from ..sources.files import DataFile
from ..sql.expressions import referenced_columns
from ..tables.table import series
from .join import CYCLE, AssembledRows
from .needs import Needs

POOLED_WEIGHT = "pooled_weight"
POOLED_STRATUM = "pooled_stratum"
Stacks = Sequence[Sequence[DataFile]]


@dataclass(frozen=True)
class Plan:
    """A study's key and design after its preset is applied.

    The mappings are by cycle, and are empty unless cycles are pooled.
    """

    key: tuple[str, ...]
    design: Design
    cycles: tuple[str, ...] = ()
    weights: dict[str, tuple[str, float]] = field(default_factory=dict)  # the column, and its factor
    strata: dict[str, tuple[str, str]] = field(default_factory=dict)  # the column, and its group
    warnings: tuple[Finding, ...] = ()
    strata_within: tuple[str, ...] = ()  # the columns that make up a stratum, where it is more than one
    weight_names: tuple[str, ...] = ()  # the columns of the files that the weight comes from
    why: str = ""  # the reason for that choice of weight
    multiplier: str | None = None  # a column that the weight is multiplied by


def find_cycles(preset: Preset, declared: Sequence[str], first: Sequence[DataFile]) -> tuple[str, ...]:
    """Return the cycles of the files that give the rows. A file's own cycle column counts first, and then the study."""
    found: list[str | None] = []
    for file in first:
        told = file.source.options.cycle
        if not (preset.cycle_column and file.has(preset.cycle_column)):
            found.append(told)
            continue
        codes = file.read([preset.cycle_column], announce=False).frame[preset.cycle_column].unique()
        own = [preset.cycle_of(label(code)) for code in codes]
        if told and own != [told]:
            raise InputError(f"{file.name}: it should be of {told}, but {preset.cycle_column} says {listing(own)}.")
        found += own
    if None in found and (len(first) > 1 or len(declared) > 1):
        raise InputError(
            f"data.cycles: give the year of each of {listing(file.name for file in first)}, in that order, as in "
            "`cycles: [2018, 2019]`. Repeat a year for files that are parts of it. The weights depend on it."
        )
    cycles = tuple(dict.fromkeys(cycle for cycle in found if cycle))
    if declared and set(declared) != set(cycles):
        raise InputError(f"data.cycles: the study lists {listing(declared)}, but the files are of {listing(cycles)}.")
    return cycles


def release_of(
    study: Study, stacks: Stacks, used: Sequence[str], cycle: str | None, cycles: tuple[str, ...]
) -> Release:
    """Describe one cycle's files for a preset. `used` are the columns that the analyses use."""

    def names(files: Sequence[DataFile]) -> frozenset[str]:
        return frozenset(name.upper() for file in files for name in file.columns)

    own = [[file for file in files if file.source.options.cycle in (None, cycle) or not cycle] for files in stacks]
    left = frozenset(name.upper() for name in used)
    analysed = []
    for files in own:  # a variable that several files have counts for the first
        analysed += [_analysed(file, taken) for file in files if (taken := left & names([file]))]
        left -= names(files)
    weight, strata = (
        name.upper() if name else None for name in (study.design.weight, study.design.stages("strata")[0])
    )
    everything = names([file for files in own for file in files])
    return Release(cycle, cycles, everything, names(own[0]), weight, strata, tuple(analysed), partial(_peek, own[0]))


def _analysed(file: DataFile, used: frozenset[str]) -> Analysed:
    """Describe the use that the analyses make of a file. A summary counts as the columns that it is made from."""
    summaries = {name.upper(): expression for name, expression in file.summaries.items()}
    behind = (referenced_columns(summaries[name], name) if name in summaries else [name] for name in used)
    used = frozenset(name.upper() for names in behind for name in names if file.stores(name))
    return Analysed(file.name, frozenset(map(str.upper, file.columns)), used, file.peek)


def _peek(files: Sequence[DataFile], columns: Sequence[str]) -> pd.DataFrame:
    return pd.concat([file.peek(columns) for file in files] or [pd.DataFrame()], ignore_index=True)


def plan(
    preset: Preset, study: Study, stacks: Stacks, needs: Needs, used: Sequence[str], cycles: tuple[str, ...]
) -> Plan:
    """Choose the key and design by the preset. `used` are the columns of the files that the analyses use."""
    given = {key: getattr(study.design, key) for key in study.design.model_fields_set}
    if study.design.weight is None:
        given.pop("weight", None)  # a blank line must not turn a survey into an unweighted sample
    warnings = preset.check_pool(cycles) if len(cycles) > 1 else []
    releases = {cycle: release_of(study, stacks, used, cycle, cycles) for cycle in cycles or [None]}
    layouts = {cycle: preset.layout(release) for cycle, release in releases.items()}
    warnings += [doubt for layout in layouts.values() for doubt in layout.warnings]
    release, layout = next(zip(releases.values(), layouts.values(), strict=True))
    settings = {"strata": layout.strata, "psu": layout.psu, "lonely_psu": layout.lonely_psu} | given
    warnings += [
        warning("design-column-ignored", getattr(layout, key), key=key, survey=preset.title)
        for key in ("strata", "psu")
        if getattr(layout, key) and settings[key] is None
    ]
    settings["replicates"] = _replicates(layout, study.design, warnings)
    if layout.lacking and not study.design.replicates.columns and not study.design.psu:
        warnings.append(warning("design-lacking", lacking=layout.lacking, psu=layout.psu))

    def column(cycle: str | None, name: str | None, key: str) -> str:
        if name is None or name not in releases[cycle].columns:
            raise InputError(
                f"design.{key}: the {preset.title} files{f' of {cycle}' if cycle else ''} have no column '{name}'."
                f"{suggestion(name or '', releases[cycle].columns)} Add the file that has it, or set design.{key}."
            )
        needs.read[needs.in_files[name.casefold()]] = None
        return needs.in_files[name.casefold()]

    weights, strata = {}, {}
    chosen = study.design.weight
    if chosen and needs.is_derived(chosen):
        if len(cycles) > 1:
            warnings.append(warning("weight-not-rescaled", chosen))
    elif len(cycles) > 1:
        total = sum(map(preset.length, cycles))
        shares = {cycle: (layouts[cycle].years or preset.length(cycle)) / total for cycle in cycles}
        weights = {cycle: (column(cycle, layouts[cycle].weight, "weight"), shares[cycle]) for cycle in cycles}
        settings["weight"] = POOLED_WEIGHT
    else:
        settings["weight"] = column(next(iter(layouts)), layout.weight, "weight")
    if layout.replicates and chosen and "replicates" not in given and not _goes_with(chosen, preset, release):
        warnings.append(warning("replicates-of-another-weight", chosen, survey=preset.title))
    if "strata" not in given and len({layout.strata_group for layout in layouts.values()}) > 1:
        strata = {c: (column(c, layouts[c].strata, "strata"), str(layouts[c].strata_group)) for c in cycles}
        settings["strata"] = POOLED_STRATUM
    within = ()
    if "strata" not in given and layout.strata_within:
        inner = POOLED_STRATUM if strata else column(release.cycle, layout.strata, "strata")
        within = (*(column(release.cycle, name, "strata") for name in layout.strata_within), inner)
        settings["strata"] = POOLED_STRATUM
    for name in layout.reads:
        needs.add(name, "data.survey")
    # An extract may have lost the key, which only a join needs.
    keyed = len(stacks) > 1 or all(file.has(name) for file in stacks[0] for name in layout.key)
    key = study.data.key or (layout.key if keyed else ())
    names = tuple(dict.fromkeys(name for name, _ in weights.values())) or (settings["weight"],)
    why = "" if chosen else layout.why or f"it is the {preset.title} files' own"
    multiplier = next(filter(None, (own.multiplier for own in layouts.values())), None)
    multiplier = needs.add(multiplier, "data.survey") if multiplier and not needs.is_derived(chosen or "") else None
    return Plan(
        tuple(key), Design(**settings), cycles, weights, strata, tuple(warnings), within, names, why, multiplier
    )


def _goes_with(weight: str, preset: Preset, release: Release) -> bool:
    """Whether `weight` is the survey's own, or the one that its replicate weights are named after."""
    usual, own = preset.layout(replace(release, weight=None)), preset.layout(release).replicates
    named_after = own and re.fullmatch(own.columns or "", f"{weight.rstrip('0')}1", re.IGNORECASE)
    return weight.upper() == usual.weight or bool(named_after)


def _replicates(layout: Layout, design: Design, warnings: list[Finding]) -> Replicates:
    own = design.replicates
    if layout.replicates is None:
        return own
    if "columns" in own.model_fields_set and own.columns is None:
        warnings.append(warning("replicates-ignored"))
        return own
    settings = layout.replicates.model_dump(exclude_unset=True)
    if "method" in own.model_fields_set and own.method != layout.replicates.method:
        warnings.append(warning("replicate-method-changed", published=layout.replicates.method, given=own.method))
        settings = {key: settings[key] for key in ("columns", "count")}
    return Replicates(**settings | own.model_dump(exclude_unset=True))


def cycles_of_rows(preset: Preset, rows: AssembledRows, name: str | None) -> pd.Series | None:
    """Return each row's cycle, if it is known. `name` is the cycle column as the files spell it."""
    if rows.cycles is not None or name is None or name not in rows.frame:
        return rows.cycles
    codes, distinct = series(rows.frame, name).factorize(use_na_sentinel=False)
    return pd.Series([preset.cycle_of(label(code)) for code in distinct]).take(codes).reset_index(drop=True)


def pool(rows: AssembledRows, plan: Plan, replicates: Sequence[str]) -> None:
    """Add each row's cycle, and the pooled weight and stratum. Replicate weights are rescaled in place."""
    frame, cycles = rows.frame, rows.cycles
    if cycles is not None:
        frame[CYCLE] = cycles
        rows.labels[CYCLE] = "Survey cycle"
    if plan.weights:
        factor = pool_weight(rows, plan.weights, POOLED_WEIGHT)
        for column in replicates:
            if column in frame and not is_text(series(frame, column)):
                frame[column] = frame[column] * factor
        if replicates:
            rows.findings.append(note("replicates-pooled"))
    if plan.strata:
        pieces = [
            f"{group}:" + _printed(series(frame, column).where(cycles == cycle))
            for cycle, (column, group) in plan.strata.items()
        ]
        frame[POOLED_STRATUM] = pd.concat(pieces).reindex(frame.index)
        rows.labels[POOLED_STRATUM] = "Stratum, kept apart between cycles that do not share strata"
    if plan.strata_within:
        parts = [_printed(series(frame, column)) for column in plan.strata_within]
        frame[POOLED_STRATUM] = reduce(lambda outer, inner: outer + ":" + inner, parts).reindex(frame.index)
        rows.labels[POOLED_STRATUM] = f"Stratum, within {', '.join(plan.strata_within[:-1])}"


def pool_weight(rows: AssembledRows, weights: dict[str, tuple[str, float]], name: str) -> np.ndarray:
    """Add a pooled weight, and return each row's factor."""
    frame = rows.frame
    weight, factor = np.full(len(frame), np.nan), np.ones(len(frame))
    for cycle, (column, share) in weights.items():
        here = np.asarray(rows.cycles == cycle)
        if is_text(series(frame, column)) or not np.any(frame[column][here] > 0):
            raise InputError(f"design.weight: '{column}' holds no positive numbers for {cycle}. Check its file.")
        weight[here], factor[here] = frame[column][here] * share, share
    frame[name] = weight
    rule = "; ".join(f"{cycle}: {column} × {share:.4g}" for cycle, (column, share) in weights.items())
    rows.labels[name] = f"Pooled weight ({rule})"
    rows.findings.append(note("weights-pooled", name, cycles=weights))
    return factor


def _printed(values: pd.Series) -> pd.Series:
    return values.dropna().map(label).astype(str)
