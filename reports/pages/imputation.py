"""The small plots of a report's section on missing values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..report import Report
from ..tables.sample.imputation import shows_distributions
from ..words.imputation import imputed_variables
from .plots import Plot, Shape, plot

_STYLES = {"observed": "after area", "imputed": "before area"}
_MOST_NAMED = 6


def imputation_plots(report: Report) -> dict[str, list[Plot]]:
    variables, label = imputed_variables(report), report.labels.column
    shown = variables if shows_distributions(report) else {}
    return {
        "distributions": [_distribution(report, one) for one in shown.values()],
        "traces": [
            _traces(f"{label(name)} (R-hat {one['rhat']:.2f})", one["traces"]) for name, one in variables.items()
        ],
    }


def _distribution(report: Report, variable: Mapping[str, Any]) -> Plot:
    title, shares = report.labels.column(variable["name"]), variable["shares"]
    if "edges" in variable:
        x = np.repeat(variable["edges"], 2)
        shapes = [Shape(x, [0, *np.repeat(shares[key], 2) * 100, 0], style, True) for key, style in _STYLES.items()]
        return plot(title, shapes, y_label="%")
    levels, shapes = variable["levels"], []
    for left, (key, style) in zip((-0.4, 0.0), _STYLES.items(), strict=True):
        x = np.arange(len(levels))[:, None] + left + np.array([0, 0, 0.4, 0.4])
        shapes.append(Shape(x.ravel(), np.outer(shares[key], [0, 100, 100, 0]).ravel(), style, True))
    names = [report.labels.level(variable["name"], level) for level in levels]
    room = 40 // len(levels)
    names = [name if len(name) <= room else f"{name[: room - 1]}…" for name in names]
    names = levels if len(levels) > _MOST_NAMED else names
    ticks = list(enumerate(names))[:: 1 + (len(levels) - 1) // 12]
    return plot(title, shapes, y_label="%", named=ticks)


def _traces(title: str, chains: list[list[float]]) -> Plot:
    shapes = [Shape(np.arange(len(own)) + 1, np.array(own) * 100, f"chain c{k}") for k, own in enumerate(chains)]
    return plot(title, shapes, "iteration")
