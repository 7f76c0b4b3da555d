"""Open and list published runs."""

import hashlib
import io
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pyarrow import ArrowException
from pyarrow.parquet import ParquetFile

from ..data.sources.download import checksum
from ..data.sources.stores import is_address
from ..errors import InputError, SurveyWarning, listing
from ..reports.cells import cells_table
from ..reports.notebook import Shown, data_tree, pick, pick_cell
from ..results import CELLS, TABLES, typed_table
from .answers import RunAnswers
from .atomic import LATEST, latest_id
from .influences import INFLUENCES, Influences
from .manifest import MANIFEST, check_version, fault_of, is_unchanged, read_manifest
from .parquet import FORMAT_VERSION
from .remote import Remote

if TYPE_CHECKING:
    from xarray import DataTree

    from ..reports.report import Report

SECTIONS = ("", "partial", "failed", "trial", "held")  # all but the first are named for their runs' status
_CAUTIONS = {
    "trial": "it was not published",
    "held": "it broke the study's expectations, and was not published",
}


@dataclass(frozen=True, repr=False)
class Run(RunAnswers, Shown):
    """A published run, as `load` and `run` return it.

    Its tables are read when they are first used. It still refers to the same run after a newer one has become `latest`.
    `manifest` records the study, the inputs and each fit's diagnostics.
    """

    path: Path
    manifest: dict[str, Any]
    remote: Remote | None = None  # where `path` is, if not on this machine

    def __repr__(self) -> str:
        return f"<Run {self.manifest['study']['name']} {self.manifest['run_id']}: {listing(self.analyses)}>"

    @property
    def analyses(self) -> list[str]:
        """The analyses that have results."""
        return list(dict.fromkeys(fit["analysis"] for fit in self.manifest["fits"] if fit["passed"]))

    @property
    def warnings(self) -> list[str]:
        """The run's doubts about its data and its estimates."""
        return self.manifest["warnings"]

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """The estimates, with a row for each analysis, subgroup and parameter."""
        return self._read("estimates")

    @cached_property
    def curves(self) -> pd.DataFrame:
        """The points of the fitted curves and their bands."""
        return self._read("curves")

    @cached_property
    def design(self) -> pd.DataFrame:
        """The summary of the survey design, from design.parquet."""
        return self._read("design")

    @cached_property
    def replicate_weights(self) -> pd.DataFrame:
        """The full-sample weight and the replicate weights of each row."""
        if "replicate_weights.parquet" not in self.manifest["files"]:
            raise InputError(
                "This run has no replicate weights: a study of books alone stores them only if it asks for them. Write "
                "`replicates: {method: bootstrap}` under `design`, or add an ordinary analysis, and run it again."
            )
        return self._read("replicate_weights")

    @cached_property
    def weights(self) -> pd.DataFrame:
        """The weights that the run's weighting steps gave each row."""
        return self._read("weights")

    @cached_property
    def analytic(self) -> pd.DataFrame:
        """The data that were analysed, after joining files and deriving variables."""
        return self._read("analytic")

    @cached_property
    def completed(self) -> pd.DataFrame:
        """The imputed variables in every imputation, by the key of `analytic`."""
        if not self.manifest.get("imputation"):
            raise InputError("This run imputed nothing, so it has no completed data. Its data are in `analytic`.")
        return self._read("completed")

    def imputed_columns(self) -> list[pd.DataFrame]:
        """Return `completed` as one frame for each imputation, without the key."""
        names, parts = self.manifest["imputation"]["columns"], self.completed.groupby(self.completed.columns[0])
        return [own.loc[:, names].reset_index(drop=True) for _, own in parts]

    @cached_property
    def cells(self) -> pd.DataFrame:
        """Every estimate of `describe`, with a column for each dimension. A value that is withheld is null."""
        if f"{CELLS}.parquet" in self.manifest["files"]:
            return self._read(CELLS)
        report = self._report()  # the run has no description, or its release wrote no such file
        described = {part.name: part.spec["by"] for part in report.parts if part.spec.get("describe")}
        fits = ((name, fit["subgroup"]) for fit in self.manifest["fits"] if (name := fit["analysis"]) in described)
        levels = {key: dict(report.labels.pairs(*key)) for key in fits}
        return cells_table(self.estimates, described, levels, {}, report.suppress)

    @cached_property
    def tests(self) -> pd.DataFrame:
        """The Wald tests, with a row for each analysis, subgroup and term."""
        return self.table("tests")

    @cached_property
    def associations(self) -> pd.DataFrame:
        """An exposure's estimates in each model and subgroup."""
        return self.table("associations")

    @cached_property
    def areas(self) -> pd.DataFrame:
        """The small-area estimates, with a row for each area and larger region."""
        return self.table("areas")

    def table(self, name: str) -> pd.DataFrame:
        """Return one of the further tables by its name, such as "checks". It has no rows if no analysis made it."""
        columns = TABLES[pick("table", name, list(TABLES))].columns
        return self._read(name) if f"{name}.parquet" in self.manifest["files"] else typed_table(columns, {}, 0)

    def draws(self, analysis: str | None = None, subgroup: str | None = None) -> pd.DataFrame:
        """Return the draws of an analysis in long form, or those of one of its subgroups.

        `analysis` may be left out if the run has only one. If a description stored no draws, they are made now.
        """
        analysis = pick("analysis", analysis, self.analyses)
        if subgroup is not None:
            subgroup = pick_cell(subgroup, self._subgroups(analysis))
        return self._draws(analysis, [] if subgroup is None else [subgroup])

    def _subgroups(self, analysis: str) -> Any:
        return self.estimates.loc[self.estimates["analysis"] == analysis, "subgroup"]

    def to_arviz(self, analysis: str | None = None, subgroup: str | None = None) -> "DataTree":
        """Return one fit as ArviZ data, with the published draws in `posterior` and the sampled ones in
        `unadjusted_posterior`.
        """
        analysis = pick("analysis", analysis, self.analyses)
        draws = self._draws(analysis, [pick_cell(subgroup, self._subgroups(analysis))])
        chains, iterations = len(draws["chain"].unique()), len(draws["iteration"].unique())

        def arrays(column: str) -> dict[str, np.ndarray]:
            each = draws.groupby("parameter", sort=False)
            return {str(name): rows[column].to_numpy().reshape(chains, iterations) for name, rows in each}

        return data_tree(arrays("adjusted"), arrays("unadjusted"))

    def _report(self, suppress: bool | None = None) -> "Report":
        from ..reports.report import Report

        def read(name: str) -> pd.DataFrame:
            return self._read(name) if f"{name}.parquet" in self.manifest["files"] else pd.DataFrame()

        return Report(self.manifest, read, suppress)

    @cached_property
    def _influences(self) -> Influences | None:
        """The stored influences, or None if the run has none."""
        if INFLUENCES not in self.manifest["files"]:
            return None
        return Influences(self._file(INFLUENCES))

    def _read(self, name: str, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """Read a table, or only those of `columns` that it has."""
        file = self._file(f"{name}.parquet")
        try:
            with file.open("rb") if isinstance(file, Path) else file as opened:
                return ParquetFile(opened).read(columns).to_pandas()  # pandas's reader would import Arrow's datasets
        except (OSError, ArrowException, ValueError) as error:
            reason = str(error).partition("\n")[0].rstrip(".")
            raise InputError(f"{self.path / name}.parquet cannot be read ({reason}). Run the study again.") from None

    def _file(self, name: str) -> Path | io.BytesIO:
        """Return one of the run's files. A file of a remote copy is first checked against the manifest."""
        if not self.remote:
            if not (self.path / name).is_file():
                raise InputError(f"{self.path} has lost its {name}. Run the study again.")
            return self.path / name
        try:
            content = self.remote.read(self.path / name)
        except FileNotFoundError:
            content = None
        if content is None or hashlib.sha256(content).hexdigest() != self.manifest["files"].get(name, {}).get("sha256"):
            raise InputError(
                f"The copy of {self.path / name} at {self.remote.shown} is lost or damaged: it does not match the "
                "manifest. Copy that file again from the run's own folder."
            )
        return io.BytesIO(content)


def load(path: str | PathLike[str], storage_options: Mapping[str, Any] | None = None) -> Run:
    """Open a run by its folder, or a study's latest run by the study's folder.

    Either may be the address of a copy, such as `s3://bucket/runs/study`. `storage_options` are fsspec's.
    """
    if isinstance(path, str) and is_address(path):
        remote = Remote(path, storage_options)
        run = Run(*remote.find_run(), remote)
    else:
        run = open_run(Path(path))
    if (status := run.manifest["status"]) != "complete":
        caution = _CAUTIONS.get(status, "it lacks some of the study's results")
        warnings.warn(f"{run.path} is a {status} run: {caution}.", SurveyWarning, stacklevel=2)
    return run


def latest_run(study_dir: Path) -> Run | None:
    """Return a study's latest run, or None if there is none that can be opened."""
    try:
        return open_run(study_dir / LATEST)
    except InputError:
        return None


def is_intact(run: Run, *names: str) -> bool:
    """Whether the named files, or else all the files, are as they were published.

    An analyst may have saved over one.
    """
    files = run.manifest["files"]
    try:
        same = all(checksum(run.path / name) == files[name]["sha256"] for name in names or files)
    except (OSError, KeyError):
        return False
    return same and (bool(names) or is_unchanged(run.manifest))


def has_published(study_dir: Path) -> bool:
    """Whether there is, or should be, a `latest`."""
    return latest_id(study_dir) is not None or any(run.parent == study_dir for run in run_folders(study_dir))


def newest_run(study_dir: Path, section: str) -> Run | None:
    try:
        return open_run(max(run for run in run_folders(study_dir) if run.parent == study_dir / section))
    except ValueError:  # there is none, or it cannot be opened
        return None


def open_run(path: Path) -> Run:
    folder = (path / LATEST if (path / LATEST).is_dir() else path).resolve()
    if (folder / MANIFEST).is_symlink() and (moved := folder.parent.parent / folder.name).is_dir():
        folder = moved  # it was promoted
    check_version(manifest := read_manifest(folder), folder)
    if fault := fault_of(manifest):
        if (folder / MANIFEST).exists() and "scenario" not in manifest:
            raise InputError(
                f"{path} is not a published run that can be opened: its {MANIFEST} is damaged ({fault}). Restore the "
                "file, or run the study again."
            )
        raise InputError(
            f"{path} is not a published run: it has no readable {MANIFEST}. Give a folder such as "
            f"out/<study>/{LATEST}; `svybayes runs` lists them."
        )
    return Run(folder, manifest)


def refuse_newer(folder: Path) -> None:
    check_version(read_manifest(folder), folder)


def run_folders(study_dir: Path) -> list[Path]:
    """Return the folders of a study's runs of every status, oldest first. Links to runs are left out."""
    found = (path for section in SECTIONS for path in (study_dir / section).glob(f"*/{MANIFEST}"))
    own = (path.parent for path in found if not (path.is_symlink() or path.parent.is_symlink()))
    return sorted(own, key=lambda folder: folder.name)


def list_runs(folder: Path) -> list[dict[str, Any]]:
    """Return a summary of each run under `folder`, which is a study's folder or the output folder."""
    studies = sorted(path for path in folder.glob("*") if path.is_dir() and run_folders(path))
    own = [path for path in studies if path.name not in SECTIONS or (path / ".staging").is_dir()]
    return [_line(study, run) for study in own or [folder] for run in run_folders(study)]


def _line(study_dir: Path, folder: Path) -> dict[str, Any]:
    line = {"study": study_dir.resolve().name, "run": folder.name, "latest": folder.name == latest_id(study_dir)}
    try:
        manifest = open_run(folder).manifest
    except InputError:
        version = read_manifest(folder).get("format_version", FORMAT_VERSION)
        return line | {"status": "unreadable" if version == FORMAT_VERSION else f"format version {version}"}
    return line | {
        "status": manifest["status"],
        "fits": len(manifest["fits"]),
        "cached": sum(fit["cached"] for fit in manifest["fits"]),
        "warnings": len(manifest["warnings"]),
    }
