"""The publish stage: write every file of a run into a folder."""

from collections.abc import Collection, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ...data.design.replicates_published import replicate_columns
from ...data.design.survey_design import DESIGN_COLUMNS, SurveyDesign
from ...data.weighting.chain import FINAL_WEIGHT
from ...models.estimates.storage import packed
from ...reports.cells import descriptions_of
from ...reports.report import SHAPE_COLUMNS, Report, shapes_table
from ...reports.writing import write_reports
from ...results import CELLS, CURVE_COLUMNS, ESTIMATE_COLUMNS, TABLES, FitResult
from ...store.draws import DRAW_COLUMNS, draw_batches
from ...store.influences import write_influences
from ...store.parquet import write_table
from ...study import Replicates, Study
from ..impute.completed import Completed
from ..ingest.stage import Ingested
from ..plan.stage import design_rows
from .strict_json import plain
from .weights import ABOUT, Weights, row_weights

LABEL_COLUMNS = {
    "label": "The parameter in words, from the study's labels and the data files' own.",
    "subgroup_label": "The subgroup in words; null unless the analysis has `by`.",
}
_BATCH_VALUES = 4_000_000


def write_run(folder: Path, report: Report, data: Ingested, design: SurveyDesign, results: Sequence[FitResult]) -> None:
    """Write every file but the manifest. The numbers of a fit that failed its diagnostics go into no table."""
    passed, manifest = [result for result in results if result.diagnostics.passed], report.manifest

    def write(name: str, table: pd.DataFrame, about: str, columns: Mapping[str, tuple[str, str]]) -> None:
        table = table.assign(subgroup_label=pd.array(report.subgroup_labels(table), "string"))
        write_table(folder / f"{name}.parquet", [table], about, _descriptions(columns) | LABEL_COLUMNS)

    about = "A row for each analysis, subgroup and parameter."
    write("estimates", estimates_table(passed, report), about, ESTIMATE_COLUMNS)
    about = "Fitted curves with pointwise bands; no rows if no analysis has a curve."
    write("curves", _stack([result.curves for result in passed], CURVE_COLUMNS), about, CURVE_COLUMNS)
    for name, schema in TABLES.items():
        parts = [result.tables[name] for result in passed if name in result.tables]
        if parts or name == "tests":
            write(name, _stack(parts, schema.columns), *schema)
    if any(analysis.describe for analysis in data.study.analyses):
        cells = report.read(CELLS)
        about = "A row for each cell of each description, fit to publish: a value that is withheld is null."
        write_table(
            folder / f"{CELLS}.parquet", [_labelled(cells, report)], about, descriptions_of(cells) | LABEL_COLUMNS
        )
    if len(shapes := shapes_table(passed)):
        write("shapes", shapes, "The outlines from which the areas' maps are drawn.", SHAPE_COLUMNS)
    (folder / "draws").mkdir()
    undrawn = {analysis.name for analysis in data.study.analyses if not analysis.store_draws}
    drawn = [result for result in passed if result.analysis not in undrawn and not result.fit_cell]
    for analysis in dict.fromkeys(result.analysis for result in drawn if result.draws.size):
        write_table(
            folder / "draws" / f"{analysis}.parquet",
            (batch for fit in passed if fit.analysis == analysis and fit.draws.size for batch in draw_batches(fit)),
            f"The draws of the analysis {analysis}: a row for each subgroup, parameter, chain and iteration.",
            DRAW_COLUMNS,
        )
    write_influences(folder, [(fit.analysis, fit.subgroup, packed(fit.parts)) for fit in drawn])
    write_table(folder / "design.parquet", [design.table()], "The strata and PSUs.", DESIGN_COLUMNS, manifest["design"])
    if _has_use_for_replicates(data.study):
        _write_replicates(folder / "replicate_weights.parquet", data, design, manifest["replicates"])
    weights = row_weights(data, design)
    _write_weights(folder / "weights.parquet", data, weights)
    _write_analytic(folder / "analytic.parquet", data, design, weights)
    write_reports(folder, report, results, design.weight)


def write_completed(folder: Path, data: Ingested, completed: Completed) -> None:
    parts = completed.stacked(data.key)
    first = next(parts)
    number, *others = map(str, first.columns)
    write_table(
        folder / "completed.parquet",
        chain([first], parts),
        "The imputed variables, and those derived from them, in every imputation. The rest are in analytic.parquet.",
        {number: "The imputation, counted from 1."} | {name: _describe(name, data) for name in others},
        {"key": list(data.key)},
    )


def estimates_table(results: Sequence[FitResult], report: Report) -> pd.DataFrame:
    """The estimates of the fits that passed, with their labels."""
    table = _stack([result.estimates for result in results if result.diagnostics.passed], ESTIMATE_COLUMNS)
    return _labelled(table, report)


def _labelled(table: pd.DataFrame, report: Report) -> pd.DataFrame:
    return table.assign(**{name: pd.array(texts, "string") for name, texts in report.label_columns(table).items()})


def _stack(frames: Sequence[pd.DataFrame], columns: Mapping[str, tuple[str, str]]) -> pd.DataFrame:
    types = {name: dtype for name, (dtype, _) in columns.items()}
    filled = [frame for frame in frames if len(frame)] or [pd.DataFrame(columns=list(columns))]
    return pd.concat(filled, ignore_index=True).reindex(columns=list(columns)).astype(types)


def _descriptions(columns: Mapping[str, tuple[str, str]]) -> dict[str, str]:
    return {name: text for name, (_, text) in columns.items()}


def _has_use_for_replicates(study: Study) -> bool:
    """Whether to write the replicate weights.

    In a study of books alone they would take most of the space and time, so they must be asked for.
    """
    design = study.design
    return (
        design.replicates != Replicates()
        or bool(design.placed_steps())
        or not all(one.is_book for one in study.analyses)
    )


def _write_replicates(path: Path, data: Ingested, design: SurveyDesign, metadata: Mapping[str, Any]) -> None:
    count = design.replicates.count
    weights = {"full_weight": "The full-sample weight; 0 where it is missing."}
    weights |= {f"replicate_{r}": f"Replicate weight {r}, on the scale of full_weight." for r in range(1, count + 1)}
    key = _key_beside(data, weights)
    keys = pa.Table.from_pandas(data.frame.loc[:, list(data.key)], preserve_index=False)
    keys = keys.take(design_rows(data.frame, data.study))
    step = max(1, _BATCH_VALUES // (count + 1))

    def batch(first: int) -> pa.Table:
        rows = slice(first, min(first + step, len(keys)))
        replicates = design.replicates.weights(rows).T if count else ()
        return pa.table([*keys[rows].columns, design.weight[rows], *replicates], names=[*key, *weights])

    write_table(
        path,
        map(batch, range(0, len(keys), step)),
        "Replicate weights, in the row order of analytic.parquet. A variance is scale times the sum of rscales times "
        "the squared deviations of the replicates' estimates, from the full estimate if mse and else from their mean.",
        {name: _describe(column, data) for name, column in key.items()} | weights,
        metadata,
    )


def _write_weights(path: Path, data: Ingested, weights: Weights) -> None:
    key = _key_beside(data, weights.columns)
    table = pd.DataFrame({name: data.frame[own] for name, own in key.items()} | weights.columns, copy=False)
    write_table(path, [table], ABOUT, {name: _describe(own, data) for name, own in key.items()} | weights.descriptions)


def _key_beside(data: Ingested, weights: Collection[str]) -> dict[str, str]:
    """Map the key's names in a file of weights to its names in the data.

    A column that is named like a weight gets the prefix `key_`.
    """
    return {f"key_{name}" if name.casefold() in weights else name: name for name in data.key}


def _write_analytic(path: Path, data: Ingested, design: SurveyDesign, weights: Weights) -> None:
    final = {design.weighting.name: weights.columns[FINAL_WEIGHT]} if design.weighting else {}
    pattern = data.study.design.replicates
    published = replicate_columns(data.frame.columns, pattern, design.names.get("weight")) if pattern.columns else ()
    columns = list(dict.fromkeys([*data.key, *(name for name in data.frame.columns if name not in published)]))
    write_table(
        path,
        [data.frame.loc[:, columns].assign(**final)],
        "The joined and derived variables that the analyses used, on every row of the design.",
        {name: _describe(name, data) for name in columns} | dict.fromkeys(final, "The weight after every step."),
        {"key": list(data.key), "value_labels": plain({c: v for c, v in data.value_labels.items() if c in columns})},
    )


def _describe(column: str, data: Ingested) -> str:
    parts = ["Row key."] if column in data.key else []
    if column in data.study.derive:
        parts.append(f"Derived as {data.study.derive[column]}")
    else:
        parts.append(data.labels.get(column) or "")
    return " ".join(parts).strip() or "As in the data file, which gives it no label."
