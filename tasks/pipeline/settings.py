"""What the operator decides about a run, and what whoever triggers it may decide."""

import json
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self, cast, get_args

from ...data.sources.access import Access
from ...errors import InputError, listing, suggestion
from ..fit.runners import Runner, RunnerKind
from .operations import Operations, local_folder


@dataclass(frozen=True)
class Choices:
    """What a trigger may change: the flow's parameters, and the matching options of `svybayes run`."""

    analyses: tuple[str, ...] = ()
    seed: int | None = None
    draws: int | None = None
    force: bool = False
    trial: bool = False
    period: dict[str, str] = field(default_factory=dict)  # a value for each of the study's parameters


@dataclass(frozen=True)
class Settings:
    """Folders, code and machines. They reach a deployed flow through its environment, never as parameters."""

    out: Path = Path("out")
    data_dir: Path | None = None
    allowed_modules: tuple[str, ...] = ()
    runner: Runner = field(default_factory=Runner)
    confined: bool = False  # only `studies` and files under `study_dir` may run, on data under the data folder
    studies: dict[str, Path] = field(default_factory=dict)
    study_dir: Path | None = None
    notice: str | None = None  # shown at the top of the report
    operations: Operations = field(default_factory=Operations)
    access: Access = field(default_factory=Access)  # to servers and object stores

    @classmethod
    def from_environment(cls) -> Self:
        """The settings of a deployed run, which is always confined."""
        get = {name: value for name, value in os.environ.items() if value}.get
        out, studies, study_dir = get("SVYBAYES_OUT"), get("SVYBAYES_STUDIES", "{}"), get("SVYBAYES_STUDY_DIR")
        if not out or (studies == "{}" and not study_dir):
            raise InputError(
                "Set SVYBAYES_STUDY_DIR and SVYBAYES_OUT, to the folders of the study files and of the results, "
                "in the environment of the worker that runs this flow."
            )
        kind, workers = get("SVYBAYES_RUNNER", "auto"), get("SVYBAYES_WORKERS", "0")
        if kind not in get_args(RunnerKind):
            raise InputError(f"SVYBAYES_RUNNER is '{kind}'. Use one of {listing(get_args(RunnerKind))}.")
        if not workers.isdecimal():
            raise InputError(f"SVYBAYES_WORKERS is '{workers}'. Use a whole number.")
        return cls(
            out=_absolute("SVYBAYES_OUT"),
            data_dir=_absolute("SVYBAYES_DATA_DIR") if get("SVYBAYES_DATA_DIR") else None,
            allowed_modules=module_names([get("SVYBAYES_ALLOW_MODULES", "")]),
            runner=Runner(cast(RunnerKind, kind), int(workers) or None, get("SVYBAYES_DASK_ADDRESS")),
            confined=True,
            studies={name: Path(path) for name, path in json.loads(studies).items()},
            study_dir=_absolute("SVYBAYES_STUDY_DIR") if study_dir else None,
            operations=Operations.from_environment(),
            access=Access(module_names([get("SVYBAYES_ALLOW_SOURCES", "")])),
        )

    def environment(self) -> dict[str, str]:
        """The variables from which `from_environment` rebuilds these settings in another process."""
        return {
            "SVYBAYES_OUT": str(self.out.absolute()),
            "SVYBAYES_DATA_DIR": str(self.data_dir.absolute()) if self.data_dir else "",
            "SVYBAYES_ALLOW_MODULES": ",".join(self.allowed_modules),
            "SVYBAYES_ALLOW_SOURCES": ",".join(self.access.allowed),
            "SVYBAYES_RUNNER": self.runner.kind,
            "SVYBAYES_WORKERS": str(self.runner.workers or ""),
            "SVYBAYES_DASK_ADDRESS": self.runner.address or "",
            "SVYBAYES_STUDIES": json.dumps({name: str(path.absolute()) for name, path in self.studies.items()}),
            "SVYBAYES_STUDY_DIR": str(self.study_dir.absolute()) if self.study_dir else "",
            **self.operations.environment(),
        }

    def study_file(self, study: str) -> Path:
        """The file that the flow's `study` parameter means: a served study, or a file in the study folder."""
        if not self.confined:
            return Path(study)
        for name, path in self.studies.items():
            if study in (name, path.name, str(path)):
                return path
        known = list(self.studies)
        if self.study_dir:
            folder = self.study_dir.resolve()
            for path in (folder / f"{study}{ending}" for ending in ("", ".yaml", ".yml")):
                # The test of the ending keeps an error message from quoting a file that is no study.
                if path.suffix in (".yaml", ".yml") and path.is_file() and path.resolve().is_relative_to(folder):
                    return path
            known += sorted(path.stem for path in folder.glob("*.y*ml"))
        hint = suggestion(study, known) or f" The studies are: {listing(known, 12) or 'none'}."
        raise InputError(f"'{study}' is not one of the studies that this deployment may run.{hint}")

    def work_dir(self, study: str) -> Path:
        """Where a study's warehouse and finished fits are kept between runs."""
        return self.out / ".work" / study


def module_names(values: Iterable[str]) -> tuple[str, ...]:
    """Split comma-separated lists of modules."""
    return tuple(name.strip() for value in values for name in value.split(",") if name.strip())


def _absolute(variable: str) -> Path:
    path = local_folder(Path(os.environ[variable]).expanduser(), variable)
    if not path.is_absolute():
        raise InputError(f"{variable} is '{path}'. Give an absolute path: a worker runs flows in a temporary folder.")
    return path
