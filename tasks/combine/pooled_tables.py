"""Pool over imputations what a fit publishes beside its estimates: checks, areas, checks of priors, and its details."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from ...models.areas.publishing import with_summary
from ...models.estimates.estimate import Estimate
from ...models.estimates.rows import rows_of
from ...models.estimates.rubin import pooled_band, rubin
from ...models.regression.priors.sensitivity import with_shifts
from ...results import FitResult


def pooled_details(results: Sequence[FitResult]) -> dict[str, Any]:
    each = [result.details for result in results]
    details = _merged([{k: v for k, v in own.items() if k not in ("model", "comparison")} for own in each])
    details["imputations"] = {"count": len(results), "means": [r.estimates["mean"].tolist() for r in results]}
    if all("model" in own for own in each) and _made_alike([own["model"] for own in each]):
        details["model"] = _merged([own["model"] for own in each])
    if all("comparison" in own for own in each):
        losses = [own["comparison"] for own in each]
        details["comparison"] = losses[0] | {"each": losses}
        for key in ("effective_parameters", "aic", "cv"):
            values = [own[key] for own in losses]
            details["comparison"][key] = None if None in values else float(np.mean(values))
    return details


def _merged(values: Sequence[Any]) -> Any:
    """Merge the imputations' JSON into that of the first, with the mean in place of each number that differs."""
    first = values[0]
    if isinstance(first, Mapping):
        return {key: _merged([own[key] for own in values if own and key in own]) for key in first}
    if all(type(own) in (int, float) for own in values) and len(set(values)) > 1:
        return round(np.mean(values)) if isinstance(first, int) else float(np.mean(values))
    return first


def _made_alike(recipes: Sequence[Mapping[str, Any]]) -> bool:
    """Whether every imputation built its model matrix in the same way.

    Only then do the pooled coefficients belong to one matrix.
    """
    essences = [
        {**recipe, "centre": None, "columns": {name: own.get("levels") for name, own in recipe["columns"].items()}}
        for recipe in recipes
    ]
    return all(one == essences[0] for one in essences)


def pooled_tables(
    results: Sequence[FitResult], estimates: Sequence[Estimate], level: float, details: Mapping[str, Any]
) -> dict[str, pd.DataFrame]:
    """`estimates` and `details` are the pooled ones. A table that cannot be pooled is left out."""
    each = {name: [result.tables.get(name) for result in results] for name in results[0].tables}
    each = {name: tables for name, tables in each.items() if all(table is not None for table in tables)}
    found = {}
    if "checks" in each:
        found["checks"] = _checks(
            each["checks"], min(float(result.estimates.loc[:, "df"].astype(float).min()) for result in results)
        )
    if "areas" in each:
        found["areas"] = with_summary(_direct(each["areas"]), estimates, level, details.get("areas", {}).get("exceeds"))
    for name, key in {"balance": ["variable", "category"], "overlap": ["lower", "upper"]}.items():
        if name in each:
            found[name] = _averaged(each[name], key)
    if "prior_predictive" in each:
        found["prior_predictive"] = _predictive(each["prior_predictive"])
    if "prior_sensitivity" in each:
        df = min(float(result.parts[0][0].tails.min()) for result in results)
        found["prior_sensitivity"] = _sensitivity(each["prior_sensitivity"], estimates, level, df or np.inf)
    return found


def _averaged(tables: Sequence[Any], key: list[str]) -> pd.DataFrame:
    """Each figure's mean over the imputations that have its row."""
    whole = pd.concat(tables, ignore_index=True)
    figures = [name for name in whole.select_dtypes(float).columns if name not in key]
    whole[figures] = whole.groupby(key, dropna=False)[figures].transform("mean")
    return whole.drop_duplicates(key, ignore_index=True)


def _predictive(tables: Sequence[Any]) -> pd.DataFrame:
    """The prior predictive check, with its figures averaged over the imputations."""
    figures = ["observed", "median", "lower", "upper", "p_below"]
    means = pd.DataFrame(pd.concat(tables).groupby("statistic")[figures].mean()).loc[tables[0]["statistic"]]
    return tables[0].assign(**{name: means[name].to_numpy() for name in figures})


def _sensitivity(tables: Sequence[Any], estimates: Sequence[Estimate], level: float, df: float) -> pd.DataFrame:
    """Pool the fits at each width of the priors by Rubin's rules.

    All limits are then shifted by one amount, so that those at width 1 equal the published limits.
    """
    published = pd.DataFrame(rows_of(estimates, level)).set_index("parameter").dropna(subset="mean")
    table = tables[0].loc[tables[0]["parameter"].isin(published.index)].reset_index(drop=True)
    keys = pd.MultiIndex.from_frame(table[["parameter", "width"]])
    tables = [one.set_index(["parameter", "width"]).reindex(keys) for one in tables]
    mean, se, lower, upper = (np.stack([one[name] for one in tables]) for name in ("mean", "se", "lower", "upper"))
    limits = dict(zip(("lower", "upper"), pooled_band(mean, lower, upper, df, level), strict=True))
    table = table.assign(mean=mean.mean(axis=0), se=np.sqrt(rubin(mean, se**2, np.inf).variance), **limits)
    first, published = (
        own.loc[table["parameter"]] for own in (table.loc[table["width"] == 1].set_index("parameter"), published)
    )
    scales = {key.name: key.scale for one in estimates for key in one.keys}
    low = [scales[name].low if scales[name].not_negative else -np.inf for name in table["parameter"]]
    high = [scales[name].high if scales[name].link == "logit" else np.inf for name in table["parameter"]]
    for name in limits:
        table[name] = np.clip(table[name] + (published[name] - first[name]).to_numpy(), low, high)
    notes = pd.concat([one["note"] for one in tables], axis="columns").bfill(axis="columns").iloc[:, 0]
    return with_shifts(table.assign(note=notes.array))


def _checks(tables: Sequence[Any], df: float) -> pd.DataFrame:
    """Pool the predictive checks.

    A cut at a quantile of an imputed response differs a little between imputations, and keeps its name in the first. A
    kind of statistic that has more rows in one imputation than in another is left out.
    """
    kinds = [table["statistic"].str.replace(r"( at most| in group) .*", r"\1", regex=True) for table in tables]
    counts = pd.concat([kind.value_counts() for kind in kinds], axis="columns")
    alike = counts.index[counts.nunique(axis="columns", dropna=False) == 1]
    tables = [table.loc[kind.isin(alike)] for table, kind in zip(tables, kinds, strict=True)]

    def stacked(name: str) -> np.ndarray:
        return np.stack([table[name].to_numpy(dtype=float) for table in tables])

    gap = rubin(stacked("observed") - stacked("predicted"), stacked("se") ** 2, float(df))
    with np.errstate(all="ignore"):
        p_value = 2 * stdtr(gap.df, -np.abs(gap.mean) / np.sqrt(gap.variance))
    return tables[0].assign(
        **{name: stacked(name).mean(axis=0) for name in ("observed", "predicted", "lower", "upper")},
        se=np.sqrt(gap.variance),
        p_value=np.where(np.isnan(stacked("p_value")).any(axis=0), np.nan, p_value),
    )


def _direct(tables: Sequence[Any]) -> pd.DataFrame:
    """The table of areas, with its direct estimates pooled by Rubin's rules."""
    table, names = tables[0].copy(), tables[0]["parameter"]
    tables = [one.set_index("parameter").reindex(names) for one in tables]
    direct = np.stack([one["direct"] for one in tables])
    table["direct"] = direct.mean(axis=0)
    for name in ("direct_se", "smoothed_se"):
        table[name] = np.sqrt(rubin(direct, np.stack([one[name] for one in tables]) ** 2, np.inf).variance)
    return table
