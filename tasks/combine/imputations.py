"""The pooling stage: from one fit's results in each imputation to the one result that is published."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...errors import listing
from ...models.estimates.rubin import mixed_draws, pooled_band, pooled_draws, rubin
from ...results import ESTIMATE_COLUMNS, Diagnostics, FitResult, typed_table
from ...study import Analysis
from .pooled_tables import pooled_details, pooled_tables, pooled_tests

_UNBOUNDED = ("coefficient", "difference", "contrast", "slope", "spline", "group-effect")
_OWN_BASIS = re.compile(r"\b(bs|cr|rcs|poly|scale|center|s)\(")
_VERSUS = re.compile(r" vs [-+.e\d]+")
_BANDS = (("lower", "upper"), ("lower_unadjusted", "upper_unadjusted"))


def pool(results: Sequence[FitResult], analysis: Analysis) -> FitResult:
    """If an imputation failed or has no estimates, its result stands for all, and says which it is."""
    count = len(results)
    for number, result in enumerate(results, 1):
        which = f"Imputation {number} of {count}"
        if problems := tuple(f"{which}: {problem}" for problem in result.diagnostics.problems):
            return replace(result, diagnostics=replace(result.diagnostics, problems=problems))
        if result.estimates.loc[:, "mean"].isna().all():
            doubt = f"{which} has no estimates, so none were pooled."
            # The tests across all subgroups come with the first.
            across = [one.tables["tests"]["subgroup"].isna().all() for one in results if "tests" in one.tables]
            tables = {"tests": pooled_tests(results)} if result.subgroup and across == [True] * count else {}
            return replace(result, warnings=(*result.warnings, doubt), tables=tables)
    first = results[0]
    estimates, draws, unadjusted, doubts = _estimates(results, analysis)
    details = pooled_details(results)
    tables = pooled_tables(results, estimates, draws, details)
    bases = [name for name in estimates["parameter"] if _OWN_BASIS.search(name)]
    if bases and "model" in first.details and "model" not in details:
        doubts.append(
            f"The knots or scale of {listing(bases, 2)} differ between the imputations, so read margins and curves, "
            "not these coefficients. Or fix them, as in rcs(x, knots=[1, 5, 9])."
        )
    if left_out := sorted({name for result in results for name in result.tables} - set(tables)):
        doubts.append(f"The table {listing(left_out)} cannot be pooled over imputations, and is left out.")
    return replace(
        first,
        estimates=estimates,
        draws=draws,
        draws_unadjusted=unadjusted,
        curves=_curves(results, analysis, doubts),
        diagnostics=_worst([result.diagnostics for result in results]),
        methods=f"{first.methods} This was done in each of {count} imputations, and the results were pooled by "
        "Rubin's rules, with Barnard and Rubin's degrees of freedom.",
        warnings=(*_once(text for result in results for text in result.warnings), *doubts),
        notes=_once(
            text if all(text in other.notes for other in results) else f"Imputation {number}: {text}"
            for number, result in enumerate(results, 1)
            for text in result.notes
        ),
        seconds={stage: sum(result.seconds.get(stage, 0) for result in results) for stage in first.seconds},
        tables=tables,
        details=details,
    )


def _estimates(
    results: Sequence[FitResult], analysis: Analysis
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, list[str]]:
    names = pd.Index(list(dict.fromkeys(name for result in results for name in result.estimates["parameter"])))
    tables = [result.estimates.set_index("parameter").reindex(names) for result in results]
    places = [pd.Index(result.estimates["parameter"]).get_indexer(names) for result in results]
    given = pd.concat(tables).groupby(level=0, sort=False).first()

    def stacked(column: str) -> np.ndarray:
        return np.stack([table[column].to_numpy(dtype=float, na_value=np.nan) for table in tables])

    def all_draws(field: str) -> np.ndarray:
        arrays = [getattr(result, field) for result in results]
        return np.stack([one.reshape(-1, one.shape[-1])[:, at] for one, at in zip(arrays, places, strict=True)])

    kinds, doubts = given["kind"].to_numpy(dtype=object), []
    absent = (np.stack(places) < 0).any(axis=0)
    if absent.any():
        doubts.append(
            f"{listing(names.to_numpy()[absent])} cannot be estimated in every imputation, since a level has no rows "
            "in some. It has no pooled estimate, nor has what may then have another base level. Merge rare levels."
        )
        absent |= np.isin(kinds, kinds[absent & np.isin(kinds, ("coefficient", "difference", "ratio"))])
    means, se, spread = np.where(absent, np.nan, stacked("mean")), stacked("se"), stacked("sd_unadjusted")
    adjusted = given["adjusted"].to_numpy(dtype=bool)
    design_df = stacked("df").min(axis=0)
    # The degrees of freedom of the draws' own tails.
    own_df = np.where(adjusted & (analysis.small_sample != "none") & (design_df > 0), design_df, np.inf)
    variances = np.where(adjusted & np.isfinite(se), se, stacked("sd")) ** 2
    pooled = rubin(means, variances, own_df)
    seed = results[0].seed
    draws = pooled_draws(all_draws("draws"), means, pooled, own_df, ~np.isin(kinds, _UNBOUNDED), seed)
    known = np.isfinite(pooled.variance) & np.isfinite(all_draws("draws")).all(axis=(0, 1))
    draws[:, ~known] = np.nan
    raw = all_draws("draws_unadjusted")
    unadjusted = np.where(absent, np.nan, mixed_draws(raw, raw.mean(axis=1), seed))

    level = float(given["level"].iloc[0])
    lower, median, upper = np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    by_design, plain = rubin(means, se**2, design_df), rubin(means, spread**2, np.inf).variance
    numeric = [name for name, (kind, _) in ESTIMATE_COLUMNS.items() if kind == "float64"]
    columns: dict[str, Any] = dict(given) | {name: stacked(name).mean(axis=0) for name in numeric}
    columns |= {
        "parameter": names,
        "mean": pooled.mean,
        "median": np.where(known, median, pooled.mean),
        "sd": draws.std(axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
        "level": level,
        "se": np.sqrt(by_design.variance),
        "sd_unadjusted": np.sqrt(plain),
        "deff": np.divide(by_design.variance, plain, out=np.full_like(plain, np.nan), where=plain > 0),
        "df": np.floor(np.where(by_design.variance > 0, by_design.df, design_df)),
        "n": np.round(stacked("n").mean(axis=0)),
        "rhat": stacked("rhat").max(axis=0),
        "ess_bulk": stacked("ess_bulk").min(axis=0),
        "ess_tail": stacked("ess_tail").min(axis=0),
        "unreliable": [_reasons(row) for row in zip(*(table["unreliable"] for table in tables), strict=True)],
        "fmi": np.where(known, pooled.fmi, np.nan),
        "imputations": len(results),
    }
    if (few := known & (pooled.share**2 * 4 > len(results) - 1)).any():
        doubts.append(
            f"{len(results)} imputations are too few for the missing information in {listing(names[few])} (up to "
            f"{pooled.fmi[few].max():.0%}): the intervals are wide for want of more, and `sd` is erratic. Read `se`."
        )
    shape = (*results[0].draws.shape[:2], len(names))
    table = typed_table(ESTIMATE_COLUMNS, {name: _plain(values) for name, values in columns.items()}, len(names))
    return table, draws.reshape(shape), unadjusted.reshape(shape), doubts


def _plain(values: Any) -> Any:
    return values.array if isinstance(values, pd.Series | pd.Index) else values


def _reasons(flags: Iterable[Any]) -> str | None:
    return "; ".join(dict.fromkeys(why for flag in flags if isinstance(flag, str) for why in flag.split("; "))) or None


def _curves(results: Sequence[FitResult], analysis: Analysis, doubts: list[str]) -> pd.DataFrame:
    """On the first imputation's positions and against its reference value, as far as every imputation reaches."""
    first, parts = results[0].curves, []
    df = float(min(result.estimates.loc[:, "df"].max() for result in results))
    df = df if df > 0 and analysis.small_sample != "none" and analysis.adjust != "none" else np.inf
    for name, curve in first.groupby("curve", sort=False):
        facts = results[0].details.get("curves", {}).get(name, {})
        own = [_same_curve(result.curves, str(name)) for result in results]
        if not all(map(len, own)):
            doubts.append(f"The curve {name} is not in every imputation, and is left out.")
            continue
        curve = curve[curve["x"].between(max(one["x"].min() for one in own), min(one["x"].max() for one in own))]
        there, back = (np.log, np.exp) if facts.get("scale") == "ratio" else (np.asarray, np.asarray)
        heights = {
            column: np.stack([_heights(one, curve["x"], column, there, facts) for one in own])
            for column in ("mean", *_BANDS[0], *_BANDS[1])
        }
        changed = {"mean": back(heights["mean"].mean(axis=0))}
        for (low, high), tails in zip(_BANDS, (df, np.inf), strict=True):
            band = back(pooled_band(heights["mean"], heights[low], heights[high], tails, first["level"].iloc[0]))
            least, most = facts.get("bounds") or (None, np.inf)
            changed[low], changed[high] = np.clip(band, least, most)
        parts.append(curve.assign(**changed))
    return pd.concat(parts, ignore_index=True) if parts else first.iloc[:0]


def _same_curve(curves: pd.DataFrame, name: str) -> pd.DataFrame:
    """The median of an imputed variable, which is a curve's usual reference, differs between the imputations."""
    named = curves.loc[:, "curve"] == name
    return curves.loc[
        named if named.any() else curves["curve"].replace(_VERSUS, "", regex=True) == _VERSUS.sub("", name)
    ]


def _heights(
    curve: pd.DataFrame, x: Any, column: str, scale: Callable[..., Any], facts: Mapping[str, Any]
) -> np.ndarray:
    found = np.interp(x, curve["x"], scale(curve[column]))
    reference = facts.get("reference")
    return found if reference is None else found - np.interp(reference, curve["x"], scale(curve["mean"]))


def _worst(each: Sequence[Diagnostics]) -> Diagnostics:
    return replace(
        each[0],
        divergences=max(one.divergences for one in each),
        max_rhat=max(one.max_rhat for one in each),
        min_ess_bulk=min(one.min_ess_bulk for one in each),
        min_ess_tail=min(one.min_ess_tail for one in each),
    )


def _once(texts: Iterable[str]) -> tuple[str, ...]:
    """Texts that differ only in their figures count as one."""
    found: dict[str, str] = {}
    for text in texts:
        found.setdefault(re.sub(r"(?<![\w=.])-?\d[\d.,]*", "", text), text)
    return tuple(found.values())
