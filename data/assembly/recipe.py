"""Plan how a study's files become one table, and then build that table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...errors import InputError, fit_place, listing
from ...findings import Finding, note, warning
from ...study import Imputations, Study
from ...study.codes import is_named, respelt
from ..imputations.signs import doubts_by_name
from ..imputations.versions import same_count
from ..presets import recognise
from ..presets.base import Preset
from ..tables.columns import numbers, spells_numbers
from ..tables.table import Table, series
from . import pooling
from .codes import Reviewer
from .estimated import estimated_doubts
from .join import CYCLE, AssembledRows, check_key, require_key
from .joining import ONE_ROW_EACH, Joining, are_households
from .needs import Needs
from .pooling import POOLED_STRATUM, POOLED_WEIGHT, Plan, Stacks
from .spelling import amounts_as_numbers, code_columns
from .variables import apply_missing, derive
from .weights import Weights, mentions, settle

ROW_NUMBER = "row_number"


@dataclass(frozen=True)
class Recipe:
    """Everything that is decided before the files are joined. `build` then reads the rows."""

    joining: Joining
    weights: Weights
    wanted: list[str]
    imputations: Imputations | None  # with each variable's columns listed, derived ones included
    row_key: tuple[str, ...]
    numbered: bool  # whether the row key is a row number
    doubts: tuple[Finding, ...]

    @property
    def plan(self) -> Plan:
        return self.weights.plan

    def build(self) -> Table:
        joining = self.joining
        study, preset, needs = joining.study, joining.preset, joining.needs
        rows = joining.rows()
        rows.findings[:0] = (*self.plan.warnings, *self.doubts)
        sets = {name.casefold(): columns for name, columns in needs.given_sets.items()}
        codes = {one: codes for name, codes in study.data.missing.items() for one in sets.get(name.casefold(), [name])}
        apply_missing(rows, codes, list(rows.frame.columns))
        if preset:
            rows.frame = _with_room(rows.frame, preset.made)
            _place_decimals(rows, preset)
            rows.findings += preset.tidy(rows.frame)
            rows.frame = rows.frame.copy()  # consolidates the frame, or pandas would warn of each new column
            pooling.pool(rows, self.plan, joining.replicates)
            for name, weights in self.weights.pooled.items():
                pooling.pool_weight(rows, weights, name)
        derive(rows, study, needs.steps, joining.imputation)
        for name, multiplier in self.weights.multiplied.items():
            factor = np.nan_to_num(numbers(series(rows.frame, multiplier), "data.survey"), nan=1.0)
            rows.frame[name] = numbers(series(rows.frame, name), "design.weight") * factor
            if (factor != 1).any():
                rows.findings.append(note("weight-multiplied", name, multiplier=multiplier))
        weights = [name for name in (self.plan.design.weight, *self.weights.own.values()) if name]
        rows.findings += estimated_doubts(rows.frame, needs.steps, self.plan.design, self.wanted, weights)
        if not self.numbered:
            key = [name for name in self.row_key if name != CYCLE]
            check_key(rows, key, by_cycle=CYCLE in self.row_key, remedy=lambda: ONE_ROW_EACH)
        joining.reviewer.review(rows, self.wanted)
        if not study.analyses:
            amounts_as_numbers(rows)
        columns = dict(rows.frame.items())
        if self.numbered:
            columns[self.row_key[0]] = pd.Series(np.arange(1, len(rows.frame) + 1))
            rows.labels[self.row_key[0]] = "Position of the row in the data, from 1"
        frame = pd.DataFrame({name: columns[name] for name in (*self.row_key, *columns)}, copy=False)
        return Table(
            frame,
            {name: rows.labels[name] for name in frame.columns if name in rows.labels},
            {name: _by_spelling(levels, frame, name) for name, levels in rows.value_labels.items()},
            tuple(dict.fromkeys(rows.findings)),
            tuple(rows.inputs),
        )


def _by_spelling(levels: dict[str, str], frame: pd.DataFrame, name: str) -> dict[str, str]:
    """Key the value labels as the data spell the codes, since a codebook may write 1 for the code 01."""
    if name not in frame or not spells_numbers(series(frame, name)):
        return levels
    return dict(zip(respelt(levels, series(frame, name).dropna().unique().tolist()), levels.values(), strict=True))


def _place_decimals(rows: AssembledRows, preset: Preset) -> None:
    """Apply the preset's implied decimals.

    That is done file by file, since the years of a survey may differ in them.
    """
    if type(preset).implied_decimals is Preset.implied_decimals:
        return
    file, scaled = pd.factorize(rows.files)[0], {}
    for name in map(str, rows.frame.select_dtypes("number").columns):
        values = series(rows.frame, name)
        places = np.array([preset.implied_decimals(name.upper(), own) for _, own in values.groupby(file)])
        if places.any():
            rows.frame[name] = values / 10.0 ** places[file]
            scaled.setdefault(places.max(), []).append(name)
    rows.findings += [note("implied-decimals", names, places=places) for places, names in scaled.items()]


def _with_room(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    return frame.reindex(columns=[*frame.columns, *names]) if names else frame


def prepare(
    study: Study, stacks: Stacks, preset: Preset | None, cycles: Sequence[str], columns: Sequence[str]
) -> Recipe:
    """Make a study's recipe.

    `cycles` are those that the study declares, and `columns` are those that its analyses use.
    """
    _refuse_repeats(stacks)
    cycles = tuple(pooling.find_cycles(preset, cycles, stacks[0])) if preset else ()
    made = [CYCLE] if cycles else []
    if len(cycles) > 1:
        made += [POOLED_WEIGHT, POOLED_STRATUM]
    made += preset.made if preset else ()
    names = [name for files in stacks for file in files for name in file.columns if name.casefold() not in made]
    declared = study.data.imputations or (preset.imputations(names) if preset else None)
    needs = Needs(study, names, made, declared)
    wanted = _wanted(study, columns, needs)
    weights = settle(study, stacks, preset, cycles, needs, wanted)
    plan = weights.plan
    if preset and preset.cycle_column and preset.cycle_column.casefold() in needs.in_files:
        needs.add(preset.cycle_column, "data.survey")
    if plan.strata_within:
        needs.make(POOLED_STRATUM)
    replicates = needs.add_design(plan.design)
    imputation = needs.add(declared.column, "data.imputations.column") if declared and declared.column else None
    key = _join_key(plan.key, stacks, needs)
    codes = code_columns(
        study, plan.design, needs.read, [*key, *(k for own in stacks for k in own[0].source.options.key)]
    )
    if not study.analyses:  # the use of the wanted columns is not yet known
        codes |= {name.casefold() for name in wanted if name not in (*plan.weight_names, *replicates)}
    for file in (file for files in stacks for file in files):
        file.codes = codes
    doubts = _undeclared_imputations(stacks, needs, imputation)
    row_key = (CYCLE, *key) if len(cycles) > 1 and preset and not preset.cycle_column else tuple(key)
    grouped = bool(study.data.key and stacks[1:] and not imputation) and are_households(stacks[0], key)
    if grouped:
        doubts.append(warning("households", key, file=stacks[0][0].name))
    if numbered := grouped or not key:
        row_key = (next(name for n in range(999) if not needs.knows(name := ROW_NUMBER + "_" * n)),)
    elif imputation and imputation not in row_key:
        row_key = (*row_key, imputation)
    same_count(needs.imputed)
    listed = Imputations(variables=dict(needs.imputed)) if needs.imputed else None
    survey = preset or recognise(names)
    reviewer = Reviewer(study, needs, survey.none_codes if survey else ())
    joining = Joining(study, stacks, preset, plan, needs, key, replicates, imputation, reviewer)
    imputations = Imputations(column=imputation) if imputation else listed
    return Recipe(joining, weights, wanted, imputations, row_key, numbered, tuple(doubts))


def _wanted(study: Study, columns: Sequence[str], needs: Needs) -> list[str]:
    wanted: dict[str, None] = {}
    for name in columns:
        users = [] if needs.knows(name) else [one.name for one in study.analyses if mentions(one, name)]
        steps = study.design.placed_steps().items() if not needs.knows(name) else ()
        places = [f"{place}.model" for place, step in steps if is_named(name, " ".join(step.settings.formulas()))]
        for place in [*places, *(fit_place(user, None) for user in users)] or ["analyses"]:
            with needs.noting():
                wanted[needs.add(name, place)] = None
    needs.refuse_mistakes()
    return list(wanted)


def _undeclared_imputations(stacks: Stacks, needs: Needs, imputation: str | None) -> list[Finding]:
    declared = {column for columns in needs.given_sets.values() for column in columns}
    used = [name for name in needs.read if name not in declared or needs.is_named(name)]
    first = stacks[0][0]
    doubts = doubts_by_name(list(needs.in_files.values()), used, None)
    if not imputation and not first.summaries:
        doubts += doubts_by_name(first.columns, (), lambda name: series(first.peek([name]), name))
    return doubts


def _join_key(key: Sequence[str], stacks: Stacks, needs: Needs) -> list[str]:
    own = [files[0].source.options.key for files in stacks]
    key = key or own[0]
    if not key and not all(own[1:]):
        shared = [name for name in stacks[0][0].columns if all(files[0].has(name) for files in stacks)]
        raise InputError(
            "data.key: name the column that the files are joined on."
            + (f" They all have {listing(shared)}." if shared else "")
            + " To stack files instead, put them in a list of their own: `files: [[a.csv, b.csv]]`."
        )
    for files, names in zip(stacks, [key, *own[1:]], strict=True):
        for name in names:
            if needs.is_derived(name):
                raise InputError(f"data.key: '{name}' is derived, but the key must come from the files as it is.")
        require_key(files, names)
        for name in names:
            needs.add(name, "data.key")
    return list(dict.fromkeys(needs.add(name, "data.key") for name in key))


def _refuse_repeats(stacks: Stacks) -> None:
    for files in stacks:
        seen: dict[tuple, str] = {}
        for file in files:
            options = file.source.options
            content = (file.sha256, options.member, options.sheet, options.table)
            if content in seen:
                raise InputError(f"data.files: {seen[content]} and {file.name} are the same file. Stack it only once.")
            seen[content] = file.name
