"""Write and read a run's manifest, and tell a damaged one before any code relies on it."""

import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError
from .parquet import FORMAT_VERSION

MANIFEST = "manifest.json"
_OWN_CHECKSUM = "sha256"
_FILE_NAME = re.compile(r"\w[\w.-]*(/\w[\w.-]*)*")
_STATUSES = ("complete", "partial", "failed", "trial", "held")
_NUMBER, _TEXT_OR_NULL = (int, float), (str, type(None))
# What every release has written and today's code reads. A key that ends in ? may be absent, and * is any key.
_SHAPE = {
    "format_version": int,
    "run_id": str,
    "status": str,
    "started": str,
    "warnings": [str],
    "study": {"name": str, "level": float, "derive": dict, "analyses": [{"name": str}]}
    | {"parameters?": {"*": str}, "labels?": dict, "report?": dict},
    "labels": dict,
    "value_labels": dict,
    "notice?": _TEXT_OR_NULL,
    "inputs": [{"name": str, "rows": object, "sha256": str}],
    "design": {"rows": int, "weight": object, "weight_total": _NUMBER},
    "versions": dict,
    "timings": dict,
    "fits": [
        {
            "analysis": str,
            "subgroup": _TEXT_OR_NULL,
            "fingerprint": str,
            "passed": bool,
            "cached": bool,
            "warnings": [str],
            "rows": {"analysed": int},
        }
    ],
    "files": {"*": {"sha256": str, "bytes": int}},
    "review?": {"warnings": [str], "broken": [str], "changes?": [str]},
    "recipe?": dict,
    "series?": str,
    "promoted?": str,
}


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    """Add a checksum of its content to the manifest, and write it."""
    manifest[_OWN_CHECKSUM] = _checksum(manifest)
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def read_manifest(folder: Path) -> dict[str, Any]:
    """Return a run's manifest, or an empty one if it cannot be read."""
    try:
        return parsed((folder / MANIFEST).read_bytes())
    except OSError:
        return {}


def parsed(content: bytes) -> dict[str, Any]:
    """Return the JSON object in `content`, or an empty one if it holds none."""
    try:
        manifest = json.loads(content)
    except (ValueError, RecursionError):
        return {}
    return manifest if isinstance(manifest, dict) else {}


def is_unchanged(manifest: Mapping[str, Any]) -> bool:
    """Whether the manifest matches its own checksum. One from a release that wrote no checksum counts as unchanged."""
    return _OWN_CHECKSUM not in manifest or manifest[_OWN_CHECKSUM] == _checksum(manifest)


def check_version(manifest: Mapping[str, Any], folder: Path | str) -> None:
    version = manifest.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {version}, and this svybayes knows only up to {FORMAT_VERSION}. "
            "Upgrade svybayes, or use another folder."
        )


def fault_of(manifest: Mapping[str, Any]) -> str | None:
    """What is wrong with the manifest, if anything."""
    if not manifest:
        return "it is empty, or not JSON"
    if place := _misfit(manifest, _SHAPE, "") or (manifest["status"] not in _STATUSES and "status"):
        return f"`{place.lstrip('.')}` is missing or of the wrong kind"
    return None if all(map(_FILE_NAME.fullmatch, manifest["files"])) else "`files` names a file outside the run"


def _misfit(value: Any, shape: Any, place: str) -> str | None:
    """The first place where a value does not have its shape."""
    if not isinstance(value, type(shape) if isinstance(shape, dict | list) else shape):
        return place
    if isinstance(shape, list):
        parts = [(item, shape[0], place) for item in value]
    elif isinstance(shape, dict) and "*" in shape:
        parts = [(item, shape["*"], place) for item in value.values()]
    elif isinstance(shape, dict):
        if absent := next((key for key in shape if key not in value and not key.endswith("?")), None):
            return f"{place}.{absent}"
        named = {key.rstrip("?"): own for key, own in shape.items()}
        parts = [(value[key], own, f"{place}.{key}") for key, own in named.items() if key in value]
    else:
        return None
    return next(filter(None, (_misfit(*part) for part in parts)), None)


def _checksum(manifest: Mapping[str, Any]) -> str:
    rest = {key: value for key, value in manifest.items() if key != _OWN_CHECKSUM}
    return hashlib.sha256(json.dumps(rest).encode()).hexdigest()
