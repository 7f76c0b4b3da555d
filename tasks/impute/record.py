"""What a run records of its imputations, for the report and the methods paragraph."""

from typing import Any

import numpy as np
import pandas as pd

from ...errors import label
from ...models.imputation.chain import BURN_IN
from ...models.imputation.checks import chains_rhat, explained
from .completed import Completed, Version

_MOST_PATTERNS, _MOST_TRACES, _BINS = 10, 4, 24


def record_of(completed: Completed) -> dict[str, Any]:
    """The manifest's section `imputation`, as JSON."""
    version = completed.first
    source, design, keys = version.modelled.source, version.setting.scopes[0].design, version.setting.keys
    unclustered = design.replicates.published and "psu" not in design.names
    units = ["replicates"] if unclustered else [key for key in ("strata", "psu") if key in design.names]
    weight = ["weight"] if np.ptp(design.weight[version.places]) else []
    return {
        "count": completed.count,
        "chains": len(completed.chains),
        "iterations": BURN_IN * completed.gap,
        "gap": completed.gap,
        "variables": [_variable(completed, name) for name in version.variables],
        "remade": version.remade,
        "columns": completed.names,
        "reweighted": version.setting.reweighted,
        "predictors": [name for name in source.predictors if name not in version.variables],
        "auxiliary": keys.auxiliary,
        "where": {name: condition[1:-1] for name, condition in keys.where.items() if name in version.variables},
        "design": [*weight, *units] if source.clusters else weight,
        **_patterns(version),
    }


def rhat_of(completed: Completed, name: str) -> float:
    traces = [chain.traces[name] for _, chain in completed.chains if name in chain.traces]
    return chains_rhat(np.stack(traces)) if len(traces) > 1 else 1.0


def _variable(completed: Completed, name: str) -> dict[str, Any]:
    version = completed.first
    variable, own, source = version.variables[name], version.published(name), version.modelled.source
    alike = (
        chain for one, chain in completed.chains if name in one.variables and len(one.variables[name].gaps) == len(own)
    )
    chains = list(alike)
    codes = np.stack([chain.codes[name][:, own] for chain in chains])
    weight = np.abs(source.frame.loc[:, list(source.weights)].bfill(axis="columns").iloc[:, 0].to_numpy())
    seen, gaps = np.flatnonzero(variable.observed), variable.gaps[own]
    size = len(variable.numbers)
    drawn = codes.reshape(-1, len(gaps))[: completed.count]
    shares = {
        "observed": np.bincount(variable.codes[seen], weight[seen], size) / weight[seen].sum(),
        "imputed": np.bincount(drawn.ravel(), np.tile(weight[gaps], len(drawn)), size)
        / weight[gaps].sum()
        / len(drawn),
    }
    found: dict[str, Any] = {"name": name, "kind": variable.kind, "observed": len(seen), "missing": len(gaps)}
    found["share"] = float(weight[gaps].sum() / (weight[gaps].sum() + weight[seen].sum()))
    found |= {"rhat": rhat_of(completed, name), "explained": explained(variable, codes)}
    found["traces"] = [chain.traces[name].round(4).tolist() for chain in chains[:_MOST_TRACES]]
    if not variable.categorical:
        found["means"] = {key: float(own @ np.where(own > 0, variable.numbers, 0)) for key, own in shares.items()}
    if variable.discrete:
        present = np.flatnonzero(shares["observed"])
        values = pd.Series(variable.values.take(present)).tolist()
        found["levels"] = [label(int(value) if isinstance(value, bool) else value) for value in values]
        return found | {"shares": {key: own[present].round(5).tolist() for key, own in shares.items()}}
    edges = _edges(variable.numbers[variable.codes[seen]], whole=variable.kind == "count")
    bins = np.clip(np.searchsorted(edges, variable.numbers, side="right") - 1, 0, len(edges) - 2)
    binned = {key: np.bincount(bins, own, len(edges) - 1).round(5).tolist() for key, own in shares.items()}
    return found | {"edges": edges.tolist(), "shares": binned}


def _edges(values: np.ndarray, *, whole: bool) -> np.ndarray:
    """The edges of a histogram. The outer bins take in the furthest values, so no one respondent's value is shown."""
    low, high = np.quantile(values, [0.005, 0.99])
    low, high = (low, high) if high > low else (values.min(), values.max() + 1)
    if not whole:
        return np.linspace(low, high, _BINS + 1)
    step = np.ceil((high - low + 1) / _BINS)
    return np.arange(np.floor(low) - 0.5, high + step, step)


def _patterns(version: Version) -> dict[str, Any]:
    """The commonest sets of variables that a row lacks."""
    names, places = list(version.variables), version.places
    gaps = np.column_stack([version.choice.published[name][places] for name in names])
    packed = np.ascontiguousarray(np.packbits(gaps, axis=1))
    _, first, counts = np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], return_index=True, return_counts=True)
    patterns = [
        {"missing": [name for name, lacks in zip(names, gaps[first[k]], strict=True) if lacks], "rows": int(counts[k])}
        for k in np.argsort(-counts, kind="stable")[:_MOST_PATTERNS]
    ]
    return {"rows": len(places), "incomplete": int(gaps.any(axis=1).sum()), "patterns": patterns}
