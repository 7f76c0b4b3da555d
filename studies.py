"""`svybayes.run` runs a study file from Python, and `svybayes.read` reads a survey's data as a study would."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from .data.text.study_file import read_template
from .errors import InputError, SurveyWarning
from .reports.terminal.progress import is_watched
from .store.runs import Run, open_run
from .study import Study, parse
from .study.parameters import Period
from .tasks.fit.runners import Runner
from .tasks.ingest.labels import words_of
from .tasks.ingest.stage import ingest
from .tasks.pipeline.backfill import for_each, resuming
from .tasks.pipeline.conductor import Conductor
from .tasks.pipeline.operations import local_folder
from .tasks.pipeline.run import run_study
from .tasks.pipeline.settings import Choices, Settings

Folder = str | PathLike[str]


def run(
    study: Folder,
    *,
    data_dir: Folder | None = None,
    out: Folder = "out",
    analyses: Sequence[str] = (),
    seed: int | None = None,
    draws: int | None = None,
    force: bool = False,
    trial: bool = False,
    allow_modules: Sequence[str] = (),
    progress: bool | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> Run:
    """Run a study file in this process, as `svybayes run --no-prefect` does, and return the published run.

    The data files are looked for in `data_dir`, or else beside the study file, and the run is published under `out`.
    `analyses` names the only analyses to run; such a partial run does not become `latest`, and nor does a `trial`.
    `seed` and `draws` replace the study's own. `force` reads and fits again even where nothing has changed.
    `allow_modules` names the Python modules from which the study may take models of your own.

    `parameters` gives values to the study's parameters, as `--set` does. With a list or a range, each value gets its
    own run and the last is returned; `svybayes.history` has them all.

    Raises `FitError` if a fit fails or the run is held back. Progress is shown in a notebook and at a terminal, unless
    `progress` says otherwise.
    """
    folders = local_folder(Path(out), "out"), None if data_dir is None else local_folder(Path(data_dir), "data_dir")
    # The fits run in this process, because a pool's processes would import the caller's script again.
    settings = Settings(*folders, _names(allow_modules), Runner("serial"))
    periods = read_template(Path(study)).periods(parameters)
    echo = _say if _shows_progress(progress) else None
    settings = resuming(settings) if len(periods) > 1 else settings
    doubts: list[str] = []

    def run_period(period: Period) -> Path:
        choices = Choices(_names(analyses), seed, draws, force, trial, period)
        outcome = run_study(Path(study), settings, choices, Conductor(echo))
        named = f"{outcome.manifest['study']['name']}: " if len(periods) > 1 else ""
        doubts.extend(named + text for text in (*outcome.troubles, *outcome.manifest["warnings"]))
        outcome.raise_for_failures()
        return outcome.folder

    try:
        return open_run(for_each(periods, run_period, Conductor(echo).say)[-1])
    finally:
        for text in doubts:
            warnings.warn(text, SurveyWarning, stacklevel=2)


def read(
    columns: Sequence[str] = (),
    *,
    data_dir: Folder = ".",
    derive: Mapping[str, str] | None = None,
    design: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    **data: Any,
) -> pd.DataFrame:
    """Read a survey into a data frame, as a study would. Every key of a study's `data` section is a keyword.

    The frame has `columns`, the derived variables and the design's columns. A preset chooses the weight that suits
    them all. `fit` and `describe` take the design and the labels from the frame's `attrs`, unless given others.
    """
    if not data:
        raise InputError('read: name the data, as in survey="nhanes", cycles="2015-2016", tables=["DEMO", "BMX"].')
    if isinstance(files := data.get("files"), PathLike | list | tuple):
        data["files"] = _as_text(files)
    sections = {"name": "read", "data": data, "derive": derive, "design": design}
    study = parse(Study, sections | {"analyses": [{"name": "read", "formula": "y ~ 1"}]}, "read")
    with TemporaryDirectory(prefix="svybayes-read-") as scratch:
        found = ingest(
            study.model_copy(update={"analyses": []}),
            data_dir=Path(data_dir),
            warehouse_dir=Path(scratch),
            columns=[*_names(columns), *study.derive],
            progress=_say if _shows_progress(progress) else None,
        )
    if _shows_progress(progress):
        for text in found.choices:
            _say(text)
    for text in found.warnings:
        warnings.warn(text, SurveyWarning, stacklevel=2)
    labels, value_labels = words_of(found)
    imputations = found.study.data.imputations
    found.frame.attrs["svybayes"] = {
        "design": found.study.design.model_dump(exclude_defaults=True),
        "imputations": imputations and imputations.model_dump(exclude_defaults=True),
        "derive": dict(study.derive),
        "labels": labels,
        "value_labels": value_labels,
    }
    return found.frame


def _names(names: Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def _as_text(files: Any) -> Any:
    if isinstance(files, list | tuple):
        return [_as_text(one) for one in files]
    return str(files) if isinstance(files, PathLike) else files


def _shows_progress(progress: bool | None) -> bool:
    return is_watched() if progress is None else progress


def _say(message: str) -> None:
    print(message, file=sys.stdout, flush=True)
