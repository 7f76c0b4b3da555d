"""The last part of the report, for whoever made the analysis: every parameter by its key, the draws, and the priors."""

from collections.abc import Mapping, Sequence
from typing import Any

from ...results import FitResult
from ..report import Report
from ..words.phrases import by_text, joined
from .diagnostic_plots import adjustment_plots, joint_plots, trace_plots
from .parameter_tables import tables_of_fit, tables_of_subgroups

_FEW = 6  # with more analyses than this, each gets fewer plots
_MOST_PRIORS = 30


def diagnostics_of(report: Report, results: Sequence[FitResult]) -> list[dict[str, Any]]:
    """A section of diagnostics for each analysis. A fit that failed has only its traces and statistics."""
    analyses, fitted = report.study["analyses"], {fit["analysis"] for fit in report.manifest["fits"]}
    return [
        _section(
            analysis,
            [fit for fit in report.manifest["fits"] if fit["analysis"] == analysis["name"]],
            [result for result in results if result.analysis == analysis["name"]],
            len(analyses) <= _FEW,
        )
        for analysis in analyses
        if analysis["name"] in fitted
    ]


def _section(
    analysis: Mapping[str, Any], fits: Sequence[Mapping[str, Any]], results: Sequence[FitResult], few: bool
) -> dict[str, Any]:
    passed = [result for result in results if result.diagnostics.passed and not result.fit_cell]
    if analysis["by"]:
        tables, left_out = tables_of_subgroups(passed)
    else:
        tables, left_out = [table for result in passed for table in tables_of_fit(result)], 0
    # Where there are subgroups, the largest stands for all in the plots of the adjustment and in the priors.
    shown = max(passed, key=lambda result: result.rows.analysed, default=None)
    sampled = [result for result in results if result.diagnostics.kernel != "none"]
    plotted = shown if sampled else None
    joint, no_joint = joint_plots(plotted, 4 if few else 1) if plotted else ([], "")
    priors = list(shown.priors.items()) if shown else []
    return {
        "analysis": analysis,
        "fits": fits,
        "formula": _formula(analysis, fits),
        "failed": sum(not fit["passed"] for fit in fits),
        "problems": [joined(": ", subgroups, text) for _, subgroups, text in by_text(fits, "problems")],
        "notes": [joined(": ", subgroups, text) for _, subgroups, text in by_text(fits, "notes")],
        "reasons": list(dict.fromkeys(why for fit in fits for why, n in fit["rows"]["dropped"].items() if n)),
        "tables": tables,
        "left_out": left_out,
        "shown": shown,
        "densities": adjustment_plots(plotted, 8 if few else 3) if plotted else [],
        "joint": joint,
        "no_joint": no_joint,
        "traces": trace_plots(sampled, 4 if few else 2),
        "methods": (shown or results[0]).methods if results else "",
        "priors": priors[:_MOST_PRIORS],
        "more_priors": max(0, len(priors) - _MOST_PRIORS),
    }


def _formula(analysis: Mapping[str, Any], fits: Sequence[Mapping[str, Any]]) -> str:
    """The formula to show. For an exposure's analysis it includes the cut points that were taken from the data."""
    made = fits[0].get("details", {}).get("model", {}).get("formula") if analysis.get("part_of") else None
    return made if made and not analysis["by"] else analysis["formula"]
