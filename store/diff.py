"""What changed between two published runs."""

import json
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from ..reports.words.phrases import counted, suppresses
from .manifest import is_unchanged
from .runs import Run, is_intact, open_run, run_folders

_KEY = ["analysis", "subgroup", "parameter"]


@dataclass(frozen=True)
class Difference:
    """What differs between two runs.

    `changes` has lines of text by topic, and `estimates` has a row for each parameter of either run.
    """

    old: Run
    new: Run
    changes: dict[str, list[str]]
    estimates: pd.DataFrame


def find_run(name: Path, out: Path) -> Run:
    """Open a run by its folder, its study's folder or its id. A folder may also be given relative to `out`."""
    by_id = [run for study in out.glob("*") for run in run_folders(study) if run.name == str(name)]
    return _require_comparable(open_run(next((path for path in (name, out / name, *by_id) if path.exists()), name)))


def is_comparable(run: Run) -> bool:
    """Whether its manifest and its estimates are those that were published."""
    return is_unchanged(run.manifest) and is_intact(run, "estimates.parquet")


def _require_comparable(run: Run) -> Run:
    if not is_comparable(run):
        raise InputError(
            f"The manifest or the estimates of {run.path} were changed or lost after it was written. Restore them, "
            "or run the study again."
        )
    return run


def study_folder(run: Run) -> Path:
    return run.path.parent if run.manifest["status"] == "complete" else run.path.parents[1]


def run_before(run: Run) -> Run:
    """The last complete run of the same study that started before this one."""
    study_dir = study_folder(run)
    earlier = [path for path in run_folders(study_dir) if path.parent == study_dir and path.name < run.path.name]
    if not earlier:
        raise InputError(f"{run.path} has no complete run before it. Name two runs to compare.")
    return _require_comparable(open_run(earlier[-1]))


def compare(old: Run, new: Run) -> Difference:
    warnings = [f"new: {text}" for text in new.warnings if text not in old.warnings]
    warnings += [f"gone: {text}" for text in old.warnings if text not in new.warnings]
    changes = _of_manifests(old.manifest, new.manifest) | {"Warnings": warnings}
    return Difference(old, new, changes, compare_estimates(old.estimates, new.estimates, old.manifest, new.manifest))


def changes_in_brief(old: Mapping[str, Any], new: Mapping[str, Any], estimates: pd.DataFrame) -> list[str]:
    """Summarise the changes between two runs in a few sentences, which quote no estimate."""
    counts = estimates["change"].value_counts()
    moved = [f"{counts[change]:,} {change}" for change in ("changed", "added", "removed") if change in counts]
    lines = [f"Estimates: {', '.join(moved)}, of {len(estimates):,}." if moved else "No estimate has changed."]
    for topic, own in _of_manifests(old, new).items():
        short = [textwrap.shorten(text, 160, placeholder=" …").replace(" -> ", " → ") for text in own]
        more = f"; and {counted(len(short) - 4, 'more change')}" if len(short) > 4 else ""
        if short:
            lines.append(f"{topic}: {'; '.join(short[:4])}{more}.")
    return lines


def _of_manifests(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, list[str]]:
    def inputs(run: Mapping[str, Any]) -> dict[str, str]:
        return {item["name"]: f"{item['rows']} rows, sha256 {item['sha256'][:12]}" for item in run["inputs"]}

    def study(run: Mapping[str, Any]) -> dict[str, Any]:
        return run["study"] | {"analyses": {analysis["name"]: analysis for analysis in run["study"]["analyses"]}}

    return {
        "Inputs": list(_changes(inputs(old), inputs(new))),
        "Study": list(_changes(study(old), study(new))),
        "Versions": list(_changes(old["versions"], new["versions"])),
    }


def _changes(old: Mapping[str, Any], new: Mapping[str, Any], place: str = "") -> Iterator[str]:
    for key in {**old, **new}:
        if key not in old or key not in new:
            if old.get(key, new.get(key)) not in (None, [], {}):  # a key of a later release, which is not in use
                yield f"{place}{key}: {'added' if key in new else 'removed'}"
        elif isinstance(old[key], Mapping) and isinstance(new[key], Mapping):
            yield from _changes(old[key], new[key], f"{place}{key}.")
        elif old[key] != new[key]:
            before, after = (v if isinstance(v, str) else json.dumps(v) for v in (old[key], new[key]))
            yield f"{place}{key}: {before} -> {after}"


def compare_estimates(old: pd.DataFrame, new: pd.DataFrame, *manifests: Mapping[str, Any]) -> pd.DataFrame:
    """Join the estimates of two runs, with the largest changes first.

    `shift` is the change of an estimate in the old run's standard errors, or in its SDs where it has none. An estimate
    is `withheld` if either run flags it as unreliable and either of the `manifests` asks for suppression.
    """
    numbers = ["estimate", "lower", "upper", "spread"]

    def side(frame: pd.DataFrame) -> pd.DataFrame:
        spread = frame["se"].fillna(frame["sd"]).fillna(frame["sd_unadjusted"])
        flagged = frame.reindex(columns=["unreliable"])["unreliable"].notna() & frame["mean"].notna()
        return frame.assign(estimate=frame["mean"], spread=spread, flagged=flagged).loc[:, [*_KEY, *numbers, "flagged"]]

    both = side(old).merge(side(new), on=_KEY, how="outer", suffixes=("_old", "_new"), indicator="change")
    before, after = (both[[f"{name}_{run}" for name in numbers]].to_numpy() for run in ("old", "new"))
    same = ((before == after) | (pd.isna(before) & pd.isna(after))).all(axis=1)
    change = both["change"].astype(str).replace({"left_only": "removed", "right_only": "added", "both": "changed"})
    both["change"] = change.mask(same, "same")
    both["withheld"] = (both["flagged_old"].eq(True) | both["flagged_new"].eq(True)) & any(map(suppresses, manifests))
    both["shift"] = (both["estimate_new"] - both["estimate_old"]) / both["spread_old"]
    both["se_ratio"] = both["spread_new"] / both["spread_old"]
    return both.sort_values("shift", key=abs, ascending=False, kind="stable", ignore_index=True)
