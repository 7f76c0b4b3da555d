"""What every file that people pass on says of its run."""

from collections.abc import Mapping
from typing import Any

_CAUTIONS = {
    "held": "This run was held back, and is not published. Do not quote it.",
    "trial": "This is a trial, and was not published.",
    "partial": "This run has only some of the study's analyses, and was not published.",
    "failed": "This run failed, and was not published.",
}


def stamp(manifest: Mapping[str, Any]) -> str:
    """The run's status, id and date, in one line."""
    times = (
        f"{event} {manifest[event][:16].replace('T', ' ')} UTC"
        for event in ("started", "promoted")
        if event in manifest
    )
    return ", ".join([f"{manifest['status'].capitalize()} run {manifest['run_id']}", *times])


def caution(manifest: Mapping[str, Any]) -> str:
    return _CAUTIONS.get(manifest["status"], "")


def about_run(manifest: Mapping[str, Any]) -> list[str]:
    """The lines that open an office file. A fit from Python is no run, and has none."""
    if "run_id" not in manifest:
        return []
    period = ", ".join(f"{name} = {value}" for name, value in manifest["study"].get("parameters", {}).items())
    study = f"Study {manifest['study']['name']}" + (f" ({period})" if period else "")
    return list(filter(None, [caution(manifest), f"{stamp(manifest)}. {study}.", manifest.get("notice")]))
