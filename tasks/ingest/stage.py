"""The first stage: from a study's files to one frame of joined and derived variables."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import pandas as pd

from ...data.assembly.origins import origin_of
from ...data.assembly.recipe import Recipe, prepare
from ...data.presets import preset_named
from ...data.presets.base import Preset
from ...data.sources.access import Access
from ...data.sources.area_files import with_area_files
from ...data.sources.download import public_url
from ...data.sources.files import DataFile, Finder
from ...data.sources.stores import is_address
from ...data.sources.warehouse import Warehouse
from ...data.tables.table import InputFile
from ...errors import InputError
from ...findings import Finding, Severity
from ...reports.words.findings import say
from ...study import Data, File, Study
from ..design.step_files import StepFiles
from ..design.step_tools import model_columns
from .earlier_runs import with_earlier_runs

__all__ = ["Ingested", "InputFile", "ingest"]


@dataclass(frozen=True)
class Ingested:
    """The rows of the first file, in its order, with the key, design, wanted and derived columns."""

    study: Study  # with what its preset filled in; `design.weight` names the final, pooled weight
    frame: pd.DataFrame
    key: tuple[str, ...]  # identifies a row; a row number where the study has no key
    labels: dict[str, str]
    value_labels: dict[str, dict[str, str]]  # column -> printed level -> text
    inputs: tuple[InputFile, ...]
    findings: tuple[Finding, ...]
    warehouse: Path | None = None  # the DuckDB file that holds all this
    looked: Mapping[str, Path | None] = field(default_factory=dict)  # as `Finder.looked`

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._said("warning")

    @property
    def notes(self) -> tuple[str, ...]:
        """What was done to the data: rows matched, codes blanked, weights pooled."""
        return self._said("note")

    @property
    def choices(self) -> tuple[str, ...]:
        """Which weight was taken, and why."""
        return self._said("method")

    def _said(self, severity: Severity) -> tuple[str, ...]:
        return tuple(say(finding) for finding in self.findings if finding.severity == severity)


def ingest(
    study: Study,
    *,
    data_dir: Path,
    warehouse_dir: Path,
    columns: Sequence[str],
    confine: bool = False,
    force: bool = False,
    progress: Callable[[str], None] | None = None,
    access: Access | None = None,
) -> Ingested:
    """Read only what `columns`, the key, the design, `derive` and `missing` need.

    With `confine`, every local path must lie under `data_dir`, and `access` must allow each server and object store.
    With `force`, nothing cached is reused.
    """
    progress = progress or (lambda message: None)
    preset = preset_named(study.data.survey) if study.data.survey else None
    cycles = _cycles(study.data, preset)
    finder = Finder(Path(data_dir), confine, force, progress, access or Access())
    found = []
    if preset and (study.data.tables or (preset.cycle_column and not study.data.files)):
        found = preset.files(cycles, study.data.tables, lambda name: finder.local(name) is not None)
    listed = _listed(study.data, preset, cycles if not found else [])
    if not found and not listed:
        raise InputError("data.files: name at least one data file, as in `files: [survey.csv]`.")
    if preset and len(set(cycles)) > 1:
        preset.check_pool(list(dict.fromkeys(cycles)))  # before anything is downloaded
    warehouse = Warehouse(Path(warehouse_dir), force=force, say=say)
    alike = partial(ingest, data_dir=data_dir, warehouse_dir=warehouse_dir, confine=confine, force=force, access=access)
    step_files = StepFiles(finder, warehouse, lambda own, wanted: alike(own, columns=wanted, progress=progress))
    study = step_files.read(study)
    sources = [[finder.source(file, from_preset=True) for file in files] for files in found]
    sources += [[finder.source(file) for file in files] for files in listed]
    with ExitStack() as cleanup:
        aliases = preset.aliases if preset else {}
        stacks = [[DataFile(one, warehouse, cleanup, progress, aliases) for one in stack] for stack in sources]
        for file in (file for files in stacks for file in files):
            file.drop(preset.unwanted([name.upper() for name in file.columns]) if preset else ())
        recipe = prepare(study, stacks, preset, cycles, [*columns, *model_columns(study.design)])
        path = warehouse.path(f"studies/{study.name}", _fingerprint(recipe))
        table = warehouse.table(path, recipe.build)
    origin_of(recipe, table).attach(table.frame)
    resolved, area_inputs = with_area_files(_resolved(recipe, found + listed), finder, warehouse, columns)
    resolved, earlier_runs = with_earlier_runs(resolved, finder, table.inputs)
    return Ingested(
        study=resolved,
        frame=table.frame,
        key=recipe.row_key,
        labels=table.labels,
        value_labels=table.value_labels,
        inputs=(*table.inputs, *step_files.inputs, *area_inputs, *earlier_runs),
        findings=(*finder.warnings, *table.findings, *step_files.findings, *recipe.weights.choices),
        warehouse=path,
        looked=dict(finder.looked),
    )


def _cycles(data: Data, preset: Preset | None) -> list[str]:
    if preset:
        return [preset.cycle(cycle) for cycle in data.cycles]
    if data.cycles or data.tables:
        raise InputError("data.survey: `cycles` and `tables` need the name of a survey, as in `survey: nhanes`.")
    return []


def _listed(data: Data, preset: Preset | None, cycles: list[str]) -> list[list[File]]:
    """The entries of `data.files`, each as a list of files to stack.

    A stack with one file for each of `cycles` is taken to hold those cycles in order.
    """
    stacks = []
    for entry in data.files:
        files = [
            File(path=one) if isinstance(one, str) else one for one in (entry if isinstance(entry, list) else [entry])
        ]
        told: Sequence[str | None] = [file.cycle for file in files]
        if preset is None and any(told):
            raise InputError("data.survey: a file's `cycle` needs the name of a survey, as in `survey: nhis`.")
        if not any(told) and len(cycles) in (1, len(files)):
            told = cycles * (len(files) // len(cycles))
        named = [preset.cycle(cycle) if preset and cycle else None for cycle in told]
        stacks.append([file.model_copy(update={"cycle": cycle}) for file, cycle in zip(files, named, strict=True)])
    return stacks


def _fingerprint(recipe: Recipe) -> object:
    """All that the table depends on."""
    study, stacks = recipe.joining.study, recipe.joining.stacks
    options = {"rename", "cycle", "summarise", "key"}
    return [
        [[[file.recipe, file.source.options.model_dump(include=options)] for file in files] for files in stacks],
        study.model_dump(mode="json", include={"data": {"survey", "missing", "imputations"}, "derive": True}),
        repr((recipe.plan, recipe.weights.pooled, recipe.weights.own, recipe.weights.multiplied, recipe.doubts)),
        list(recipe.joining.needs.read),
        recipe.wanted,
        [sorted(stacks[0][0].codes), bool(study.analyses)],
        sorted({analysis.domain or "" for analysis in study.analyses}),
    ]


def _resolved(recipe: Recipe, stacks: list[list[File]]) -> Study:
    def entry(file: File) -> str | File:
        named = {"path": file.path, "codebook": file.codebook}
        file = file.model_copy(
            update={key: public_url(path) for key, path in named.items() if path and is_address(path)}
        )
        return file.path if file.model_dump(exclude_defaults=True).keys() == {"path"} else file

    files = [entry(stack[0]) if len(stack) == 1 else [entry(file) for file in stack] for stack in stacks]
    study, own = recipe.joining.study, recipe.weights.own
    settled = {"key": recipe.joining.key, "cycles": list(recipe.plan.cycles), "imputations": recipe.imputations}
    data = study.data.model_copy(update={"files": files, **settled})
    analyses = [one.model_copy(update={"weight": own[one.name]}) if one.weight else one for one in study.analyses]
    return study.model_copy(update={"data": data, "design": recipe.plan.design, "analyses": analyses})
