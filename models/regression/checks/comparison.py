"""Models of one response on the same rows, set side by side."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ....errors import InputError
from ....study import Analysis
from ...formulas.parsing import Formula
from ..predictors.means import Means


def grounds_of(
    analysis: Analysis, formula: Formula, means: Means, frame: pd.DataFrame, weights: np.ndarray
) -> dict[str, Any]:
    """What two models must share for their likelihoods to be compared."""
    measure = "a density" if means.family.continuous else "a probability"
    if means.family.survival:
        strata = ", ".join(sorted(part.text for part in formula.strata))
        measure = f"a partial likelihood with {analysis.ties} ties and {f'strata({strata})' if strata else 'no strata'}"
    if means.family.overshoots:
        measure = f"the {means.family.link} link's quasi-likelihood"
    if analysis.censored:
        limits = analysis.censored.model_dump(exclude_none=True)
        measure += f" censored {' and '.join(f'{side} {limit}' for side, limit in limits.items())}"
    responses = [pd.factorize(part.evaluate(frame))[0] for part in formula.responses]
    return {
        "set": analysis.compare,
        "response": ", ".join([*(part.text for part in formula.responses), *filter(None, [analysis.trials])]),
        "measure": measure,
        "n": len(frame),
        "rows": hashlib.sha256(np.stack([weights, *responses]).tobytes()).hexdigest(),
    }


def check_comparable(models: Mapping[str, Mapping[str, Any]], dropped: Mapping[str, Mapping[str, int]]) -> None:
    """Refuse models that cannot be compared.

    `models` has each one's `grounds_of`, and `dropped` has the rows that each left out, by reason.
    """
    (first, one), *others = models.items()
    for second, other in others:
        both = f"'{first}' and '{second}' cannot be compared"
        if one["response"].casefold() != other["response"].casefold():
            raise InputError(
                f"{both}: their responses are {one['response']} and {other['response']}. Give each response its own "
                "name in `compare`. To compare y with log(y), use `family: lognormal` on y."
            )
        if one["measure"] != other["measure"]:
            raise InputError(f"{both}: the first gives {one['measure']}, and the second {other['measure']}.")
        if one["rows"] != other["rows"]:
            counts = [dropped[first], dropped[second]]
            causes = [
                f"{reason} ({counts[0].get(reason, 0):,} and {counts[1].get(reason, 0):,})"
                for reason in dict.fromkeys([*counts[0], *counts[1]])
                if counts[0].get(reason, 0) != counts[1].get(reason, 0)
            ]
            cause = f"Rows left out: {'; '.join(causes)}" if causes else "Their weights or their domains differ"
            raise InputError(
                f"{both}: they are on different rows ({one['n']:,} and {other['n']:,}). {cause}. Give both one weight "
                "and one `domain`, which requires every variable of either, as in `domain: x IS NOT NULL`."
            )


def compared(models: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    """The row of comparison.parquet for each model, from its `grounds_of` and `predictive_loss`."""
    rows = {
        name: {key: one[key] for key in ("set", "effective_parameters", "aic", "cv")} for name, one in models.items()
    }
    for key in ("aic", "cv"):
        known = {name: one for name, one in models.items() if one[key] is not None}
        best = min(known.values(), key=lambda one, key=key: one[key], default={})
        for name, one in known.items():
            rows[name][f"{key}_difference"] = one[key] - best[key]
            rows[name][f"{key}_difference_se"] = _error(one, best, key)
    return rows


def _error(one: Mapping[str, Any], other: Mapping[str, Any], key: str) -> float:
    """The standard error of the difference between two models' criteria, pooled over imputations by Rubin's rules.

    A model that uses no imputed value has one version, which serves for all imputations.
    """
    versions = [model.get("each", [model]) for model in (one, other)]
    count = max(map(len, versions))
    pairs = list(zip(*(own * (count // len(own)) for own in versions), strict=True))
    if not all(len(a[f"{key}_deviations"]) == len(b[f"{key}_deviations"]) > 0 for a, b in pairs):
        return np.nan
    within = np.mean([np.sum(np.subtract(a[f"{key}_deviations"], b[f"{key}_deviations"]) ** 2) for a, b in pairs])
    between = np.var([a[key] - b[key] for a, b in pairs], ddof=1) if count > 1 else 0.0
    return float(np.sqrt(within + (1 + 1 / count) * between))
