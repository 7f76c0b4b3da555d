"""The small plots of an analysis's draws."""

from collections.abc import Sequence
from itertools import combinations, islice

from ...results import FitResult
from ..words.phrases import DETAIL_KINDS, joined, known, number, records
from .parameter_tables import is_slope
from .plots import Plot, densities, ellipse, plot, traces


def adjustment_plots(result: FitResult, most: int) -> list[Plot]:
    """The draws before and after adjustment, slopes first."""
    rows = records(result.estimates)
    shown = [j for j, row in enumerate(rows) if row["kind"] not in DETAIL_KINDS and known(row["lower"])]
    plots = []
    for j in sorted(shown, key=lambda j: not is_slope(rows[j]))[:most]:
        samples = {"before": result.draws_unadjusted[:, :, j]}
        samples |= {"after": result.draws[:, :, j]} if rows[j]["adjusted"] else {}
        plots.append(densities(rows[j]["parameter"], samples))
    return [item for item in plots if item]


def joint_plots(result: FitResult, most: int) -> tuple[list[Plot], str]:
    """Joint regions of pairs of coefficients before and after adjustment, or the reason that there are none."""
    rows = records(result.estimates)
    columns = [j for j, row in enumerate(rows) if row["kind"] == "coefficient" and row["adjusted"]]
    if len(columns) < 2:
        return [], ""
    df = rows[columns[0]]["df"]
    if known(df) and df < len(columns):
        return [], f"No joint regions: {len(columns)} coefficients are more than {df} degrees of freedom can support."
    plots = []
    for pair in islice(combinations(sorted(columns, key=lambda j: not is_slope(rows[j])), 2), most):
        both = {"before": result.draws_unadjusted, "after": result.draws}
        shapes = [ellipse(draws[:, :, pair].reshape(-1, 2), rows[0]["level"], style) for style, draws in both.items()]
        if all(shapes):
            plots.append(plot("", [shape for shape in shapes if shape], *(rows[j]["parameter"] for j in pair)))
    return plots, ""


def trace_plots(results: Sequence[FitResult], most: int) -> list[Plot]:
    """The parameters that mixed worst, those of failed fits first."""
    candidates = [
        (result.diagnostics.passed, -rhat, number_of_fit, j)
        for number_of_fit, result in enumerate(results)
        for j, rhat in enumerate(result.estimates["rhat"].fillna(0))
        if rhat or not result.diagnostics.passed
    ]
    plots = []
    for _, rhat, number_of_fit, j in sorted(candidates)[:most]:
        result = results[number_of_fit]
        title = joined(", ", result.estimates["parameter"].iloc[j], result.subgroup)
        plots.append(traces(f"{title} (R-hat {number(-rhat or None, 0.01)})", result.draws_unadjusted[:, :, j]))
    return plots
