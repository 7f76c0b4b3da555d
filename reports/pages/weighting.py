"""What the weights look like, and what they change."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ...results import FitResult
from ..words.phrases import DETAIL_KINDS, fit_title, known, number, precision_of, records
from .plots import histogram

_SAME_MODEL = ("formula", "domain", "family", "link", "by", "trials", "offset")
_MOST_ROWS = 15


def weight_summary(weight: np.ndarray) -> dict[str, Any]:
    positive = np.sort(weight[weight > 0])
    relative = positive / positive.mean()
    kish = float(np.mean(relative**2))
    heaviest = relative[-max(1, len(positive) // 100) :]
    facts = {
        "Sum": number(positive.sum(), 100),
        "Smallest, median, largest": "; ".join(number(value) for value in np.quantile(positive, [0, 0.5, 1])),
        "Coefficient of variation": number(relative.std(), 0.1),
        "Kish's design effect from unequal weights": number(kish, 0.1),
        "Effective sample size, by Kish": number(len(positive) / kish, 100),
        "Share of all weight on the heaviest 1% of rows": f"{heaviest.sum() / len(positive):.1%}",
    }
    return {"facts": facts, "plot": histogram("", positive, "weight", "rows")}


def comparisons(analyses: Sequence[Mapping[str, Any]], results: Sequence[FitResult]) -> Iterator[dict[str, Any]]:
    """Each unweighted analysis beside each weighted one of the same model and domain."""

    def model(analysis: Mapping[str, Any]) -> list[str]:
        return ["".join(str(analysis[key]).split()) for key in _SAME_MODEL]

    def estimates(analysis: Mapping[str, Any]) -> dict[tuple[str | None, str], dict[str, Any]]:
        fits = [result for result in results if result.analysis == analysis["name"] and result.diagnostics.passed]
        rows = [(fit.subgroup, row) for fit in fits for row in records(fit.estimates)]
        return {(subgroup, row["parameter"]): row for subgroup, row in rows if row["kind"] not in DETAIL_KINDS}

    for plain in (analysis for analysis in analyses if analysis["method"] == "unweighted"):
        for weighted in analyses:
            if weighted["method"] == "unweighted" or model(weighted) != model(plain):
                continue
            ignoring = estimates(plain)
            lines = [_line(row, ignoring[key]) for key, row in estimates(weighted).items() if key in ignoring]
            lines = sorted((line for line in lines if line), key=lambda line: -abs(line["shift"]))
            if lines:
                yield {
                    "weighted": weighted["name"],
                    "unweighted": plain["name"],
                    "lines": lines[:_MOST_ROWS],
                    "count": len(lines),
                    "large": sum(abs(line["shift"]) > 2 for line in lines),
                }


def _line(weighted: Mapping[str, Any], unweighted: Mapping[str, Any]) -> dict[str, Any] | None:
    spread = weighted["se"] if known(weighted["se"]) else weighted["sd"]
    if not known(spread) or spread <= 0 or not known(unweighted["mean"]):
        return None
    precision = precision_of(weighted)
    return {
        "name": fit_title(weighted["parameter"], weighted["subgroup"]),
        "weighted": number(weighted["mean"], precision),
        "unweighted": number(unweighted["mean"], precision),
        "se": number(spread, precision),
        "shift": (unweighted["mean"] - weighted["mean"]) / spread,
    }
