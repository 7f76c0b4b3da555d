"""A simulation's results as a page, and as lines for a terminal."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..words.phrases import known, number, records
from .plots import Axis
from .rendering import render

HEADINGS = ("Arm", "Parameter", "Interval", "Bias", "RMSE", "Coverage, %", "Width", "Design effect", "Failed", "Paper")
TEXT_HEADINGS = ("Arm", "Parameter", "Interval", "Paper")
_MOST_FAILURES = 10


def lines(summary: pd.DataFrame) -> list[list[str]]:
    """Rows under `HEADINGS`, each figure with its Monte Carlo standard error in brackets."""
    rows = records(summary)
    return [_cells(row, before) for row, before in zip(rows, [{}, *rows], strict=False)]


def _cells(row: Mapping[str, Any], before: Mapping[str, Any]) -> list[str]:
    def figure(name: str, scale: float = 1) -> str:
        if not known(row[name]):
            return ""
        error = scale * row[f"{name}_mcse"] if known(row[f"{name}_mcse"]) else 0
        error = error if error > 1e-5 * abs(scale * row[name]) else 0  # all fits agree, to more digits than matter
        return f"{number(scale * row[name], error or None)} ({number(error, error or None)})"

    new_arm = row["arm"] != before.get("arm")
    new = new_arm or row["parameter"] != before.get("parameter")
    texts = {
        "arm": row["arm"] if new_arm else "",
        "parameter": row["parameter"],
        "interval": row["interval"],
        "bias": figure("bias"),
        "rmse": figure("rmse"),
        "coverage": figure("coverage", 100),
        "width": figure("width"),
        "deff": figure("deff"),
        "failed": str(row["failed"] or ""),
        "paper": row["paper"] if known(row["paper"]) else "",
    }
    if not new:  # these are the same for every kind of interval, so are said once
        texts |= dict.fromkeys(("parameter", "bias", "rmse", "deff", "failed"), "")
    return list(texts.values())


def render_simulation(manifest: Mapping[str, Any], summary: pd.DataFrame, fits: pd.DataFrame) -> str:
    level = 100 * manifest["level"]
    coverage, margin = 100 * summary["coverage"].to_numpy(), 196 * summary["coverage_mcse"].fillna(0).to_numpy()
    axis = Axis.covering([min(float((coverage - margin).min()), level - 10), 100])
    rows = []
    for cells, row, centre, half in zip(lines(summary), records(summary), coverage, margin, strict=True):
        ends = (axis.percent(centre - half), axis.percent(centre + half))
        published = row["interval"] == "adjusted"
        bars = {"after": ends if published else None, "before": None if published else ends}
        is_low = published and centre + half < level
        rows.append({"cells": cells, "bars": bars | {"mean": axis.percent(centre)}, "low": is_low})
    failures = fits.dropna(subset="failure").drop_duplicates(["arm", "replication"])
    reasons = failures["failure"].str.replace(r"[\d.,]*\d", "…", regex=True)
    return render(
        "simulation.html",
        manifest=manifest,
        headings=HEADINGS,
        text_headings=TEXT_HEADINGS,
        rows=rows,
        ticks=axis.ticks(),
        nominal=axis.percent(level),
        level=f"{level:g}",
        failed=len(failures),
        failures=Counter(zip(failures["arm"], reasons, strict=True)).most_common(_MOST_FAILURES),
    )
