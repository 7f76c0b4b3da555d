"""The rows, names and labels of an export, in a form that R, Stata, SAS and SPSS all accept."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...data.imputations.versions import stacked_rows, with_versions
from ...data.tables.columns import resolve
from ...data.tables.table import series
from ...data.weighting.chain import FINAL_WEIGHT
from ...errors import InputError, listing
from ...reports.words.labels import Labels
from ...study import Imputations

if TYPE_CHECKING:
    from ..runs import Run

_LONGEST_NAME = 32
_KEYWORDS = (
    "byte double float if in int long strl using with "  # Stata's
    "all and by eq ge gt le lt ne not or to "  # SPSS's
    "break else false for function inf na nan next null repeat true while"  # R's
)


@dataclass(frozen=True)
class AnalystsTable:
    frame: pd.DataFrame  # the chosen columns, then the final weight and the replicates'
    labels: dict[str, str]
    value_labels: dict[str, dict[int, str]]
    replicates: Mapping[str, Any]  # as in the manifest
    df: int
    imputation: str | None  # the column that numbers stacked imputations
    title: str
    cautions: list[str]


def analysts_table(run: "Run", chosen: Sequence[str]) -> AnalystsTable:
    """Build the table to export. Rows whose weights are all zero are left out, since no estimate needs them."""
    manifest, data, words = run.manifest, run.analytic, Labels(run.manifest)
    count, stacked = manifest["replicates"]["count"], (manifest["study"]["data"].get("imputations") or {}).get("column")
    stacked = stacked and resolve(stacked, data.columns, "data.imputations.column")
    if manifest.get("imputation"):
        data, stacked = _completed(run, stacked)
    weights = run.replicate_weights.iloc[:, -count - 1 :].rename(columns={"full_weight": FINAL_WEIGHT})
    kept = np.flatnonzero(weights.to_numpy().any(axis=1))
    parts = _imputations(run, data, stacked) if stacked else [np.arange(len(data))]
    final = manifest["design"]["weight"] if manifest.get("weighting") else None
    wanted = [resolve(name, data.columns, "--columns") for name in chosen] or list(data.columns)
    wanted = [name for name in dict.fromkeys([*manifest["key"], stacked, *wanted]) if name not in (None, final)]
    names = _names(wanted, weights.columns)
    rows = data.iloc[np.concatenate([part[kept] for part in parts])].reset_index(drop=True)
    columns = pd.DataFrame({names[name]: _plain(series(rows, name)) for name in wanted}, rows.index)
    frame = pd.concat([columns, weights.iloc[np.tile(kept, len(parts))].reset_index(drop=True)], axis="columns")
    labels = {names[name]: words.column(name) if words.has(name) else words.definition(name) or name for name in wanted}
    labels |= {FINAL_WEIGHT: "Final weight"} | {f"replicate_{r}": f"Replicate weight {r}" for r in range(1, count + 1)}
    coded = {names[name]: _levels(name, words) for name in wanted if columns[names[name]].dtype.kind in "if"}
    return AnalystsTable(
        frame,
        labels,
        {name: levels for name, levels in coded.items() if levels},
        manifest["replicates"],
        manifest["design"]["df"],
        names[stacked] if stacked else None,
        f"{manifest['study']['name']}, run {manifest['run_id']}",
        _cautions(manifest, names, weights),
    )


def _completed(run: "Run", stacked: str | None) -> tuple[pd.DataFrame, str]:
    """Return the run's own imputations stacked as rows, and the name of the column that numbers them."""
    if run.manifest["imputation"]["reweighted"]:
        raise InputError(
            "A weighting step uses an imputed variable, so each imputation has weights of its own, and a run keeps "
            "those of the first. Export a run without `impute`, or weight on variables that are complete."
        )
    if stacked:
        return with_versions(run.analytic, Imputations(column=stacked), run.imputed_columns())[0], stacked
    name = next(name for k in range(99) if (name := "imputation" + "_" * k) not in run.analytic)
    parts = [run.analytic.assign(**{name: k}, **one) for k, one in enumerate(run.imputed_columns(), 1)]  # pyright: ignore
    return pd.concat(parts, ignore_index=True), name


def _imputations(run: "Run", data: pd.DataFrame, column: str) -> list[np.ndarray]:
    """Return the rows of each imputation. They must share their weights, since a run keeps only the first one's."""
    design = run.manifest["study"]["design"]
    named = [run.manifest["design"]["weight"], *(n for key in ("strata", "psu") for n in np.ravel(design[key]))]
    own = data.loc[:, list(dict.fromkeys(resolve(str(name), data.columns, "design") for name in named if name))]
    first, *others = (own.iloc[rows].reset_index(drop=True) for rows in stacked_rows(data, column))
    if not all(map(first.equals, others)):
        raise InputError(
            "The imputations differ in their weights or in the order of their rows, and a run keeps the replicate "
            "weights of the first alone, so it cannot be exported. weights.parquet has every row's final weight."
        )
    return stacked_rows(data, column)


def _names(columns: Sequence[str], weights: Iterable[str]) -> dict[str, str]:
    """Choose a name for each column that every program accepts. Columns whose names need no change choose first."""
    taken, found = {*weights, *_KEYWORDS.split()}, {}

    def stem(name: str) -> str:
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        plain = re.sub(r"\W+", "_", plain).strip("_")
        plain = plain if plain[:1].isalpha() else f"v{plain}"
        # These would be taken for weights, or in Stata for a type.
        if re.fullmatch(r"(replicate_|str)\d+|final_weight", plain, re.I):
            plain = f"data_{plain}"
        return plain[:_LONGEST_NAME]

    for name in sorted(columns, key=lambda name: stem(name) != name):
        endings = ("", *(f"_{number}" for number in range(2, len(columns) + 3)))
        each = (stem(name)[: _LONGEST_NAME - len(ending)] + ending for ending in endings)
        found[name] = next(one for one in each if one.lower() not in taken)
        taken.add(found[name].lower())
    return found


def _plain(column: pd.Series) -> pd.Series:
    """Convert a column to numbers, times or text. Integers too large for a double, such as long keys, become text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(column.cat.categories.array.take(column.cat.codes.to_numpy(), allow_fill=True))
    if pd.api.types.is_datetime64_any_dtype(column):
        return column.dt.tz_localize(None).astype("datetime64[us]")
    if pd.api.types.infer_dtype(column) in ("boolean", "decimal", "empty") or pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(dtype=float, na_value=np.nan)
        if not (pd.api.types.is_integer_dtype(column) and (np.abs(values) >= 2**53).any()):
            return pd.Series(np.where(np.isinf(values), np.nan, values))
    return column.astype("string").fillna("").astype(object)


def _levels(name: str, words: Labels) -> dict[int, str]:
    codes = {code: {"true": "1", "false": "0"}.get(code.lower(), code) for code in words.codes(name)}
    whole = {code: re.fullmatch(r"(-?\d{1,9})(\.0*)?", number) for code, number in codes.items()}
    return {int(found[1]): words.level(name, code) for code, found in whole.items() if found}


def _cautions(manifest: Mapping[str, Any], names: Mapping[str, str], weights: pd.DataFrame) -> list[str]:
    study, replicates, found = manifest["study"], manifest["replicates"], []
    if manifest["status"] != "complete":
        found.append(f"This is a {manifest['status']} run, which was not published.")
    if not replicates["reproduces_se"] and manifest["design"]["variance"].startswith("Taylor"):
        found.append(
            "The run's standard errors are linearised, and these replicate weights are random, so theirs differ by "
            f"about {(2 * replicates['count']) ** -0.5:.0%}. For the same errors in both, run the study with "
            "`replicates: {method: bootstrap}` in its design."
        )
    if (weights.to_numpy() < 0).any():
        found.append("Some weights or replicate weights are negative, which R accepts, but Stata and SAS may not.")
    if study["data"].get("imputations") or manifest.get("imputation"):
        found.append("The data hold imputations. Analyse each, and pool the results by Rubin's rules.")
    if own := [analysis["name"] for analysis in study["analyses"] if analysis.get("weight")]:
        found.append(f"The weights are the study's. These analyses used another: {listing(own)}.")
    if renamed := [f"{old!r} is {new}" for old, new in names.items() if old != new]:
        found.append(f"Some names were changed, so that every program accepts them: {listing(renamed)}.")
    return found
