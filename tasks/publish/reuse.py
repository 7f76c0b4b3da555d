"""Tell that nothing has changed since an earlier run, without JAX, and publish that run's files again."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...data.sources.download import checksum
from ...provenance import code_digest
from ...reports.pages.rendering import restamp, templates_digest
from ...store.atomic import duplicate
from ...store.runs import Run
from ...study import Study

if TYPE_CHECKING:
    from ..ingest.stage import Ingested

_LIBRARIES = "jax jaxlib blackjax numpy scipy formulaic pandas pyarrow duckdb pyreadstat"
_REPORT = "report.html"


def study_digest(study: Study, skipped: Sequence[str], notice: str | None) -> str:
    """Of all that a run's files depend on, apart from its data and any code of the user's."""
    # The files' addresses may hold passwords, which a digest would let others guess. `data_digest` has the rest.
    parts = [study.model_dump(mode="json", exclude={"data": {"files"}}), skipped, notice]
    return _digest([*parts, code_digest("", *_LIBRARIES.split()), templates_digest()])


def data_digest(data: "Ingested") -> str:
    resolved = data.study.model_dump(mode="json")
    return _digest([[astuple(item) for item in data.inputs], resolved, data.warnings])


def files_digest(study: Study, recipe: Mapping[str, Any], confined: bool) -> str:
    """Of what reading the data depends on, apart from the files themselves. It is never published."""
    return _digest([study.data.model_dump(mode="json"), recipe, confined])


def made_from(run: Run, **parts: Any) -> bool:
    return all(run.manifest.get("recipe", {}).get(name) == value for name, value in parts.items())


def is_intact(run: Run) -> bool:
    """Whether its files are as they were published. An analyst may have saved a spreadsheet in its place."""
    try:
        return all(checksum(run.path / name) == file["sha256"] for name, file in run.manifest["files"].items())
    except OSError:
        return False


def write_again(folder: Path, source: Run, manifest: Mapping[str, Any]) -> None:
    """Fill `folder` with the files of `source`, under the id and status in `manifest`."""
    (folder / "draws").mkdir()
    for name in source.manifest["files"].keys() - {_REPORT}:
        duplicate(source.path / name, folder / name)
    report = restamp((source.path / _REPORT).read_text(encoding="utf-8"), manifest)
    (folder / _REPORT).write_text(report, encoding="utf-8")


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
