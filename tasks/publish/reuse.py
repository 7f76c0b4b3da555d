"""Tell that nothing has changed since an earlier run, without JAX, and publish that run's files again."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...provenance import code_digest
from ...reports.pages.rendering import restamp, templates_digest
from ...reports.writing import OFFICE_FILES, write_office_files
from ...store.atomic import duplicate
from ...store.manifest import is_unchanged
from ...store.runs import Run
from ...study import Study

if TYPE_CHECKING:
    from ..ingest.stage import Ingested

_LIBRARIES = "jax jaxlib blackjax numpy scipy formulaic pandas pyarrow duckdb pyreadstat"


def study_digest(study: Study, skipped: Sequence[str], notice: str | None) -> str:
    """A digest of all that a run's files depend on, apart from its data and any code of the user's."""
    # The files' addresses may hold passwords, which a digest would let others guess. `data_digest` has the rest.
    parts = [study.model_dump(mode="json", exclude={"data": {"files"}}), skipped, notice]
    return _digest([*parts, code_digest("", *_LIBRARIES.split()), templates_digest()])


def data_digest(data: "Ingested") -> str:
    resolved = data.study.model_dump(mode="json")
    return _digest([[astuple(item) for item in data.inputs], resolved, data.warnings])


def files_digest(study: Study, recipe: Mapping[str, Any], confined: bool) -> str:
    """A digest of what reading the data depends on, apart from the files themselves. It is never published."""
    return _digest([study.data.model_dump(mode="json"), recipe, confined])


def made_from(run: Run, **parts: Any) -> bool:
    recipe = run.manifest.get("recipe", {})
    return all(recipe.get(name) == value for name, value in parts.items()) and is_unchanged(run.manifest)


def write_again(folder: Path, source: Run, manifest: Mapping[str, Any]) -> None:
    """Fill `folder` with the files of `source`, under the id, the status and the warnings in `manifest`."""
    (folder / "draws").mkdir()
    for name in source.manifest["files"].keys() - OFFICE_FILES:
        if name.endswith(".html"):
            page = restamp((source.path / name).read_text(encoding="utf-8"), manifest)
            (folder / name).write_text(page, encoding="utf-8")
        else:
            duplicate(source.path / name, folder / name)
    write_office_files(folder, replace(source, manifest={**manifest, "files": source.manifest["files"]})._report())


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
