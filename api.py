"""`svybayes.fit` and `svybayes.describe`, which analyse a table in memory, with no study file and no server."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .data.presets.unused import unused_in_frame
from .data.sources.area_files import with_named_area_files
from .data.tables.precision import all_as_written
from .errors import FitError, InputError, SurveyWarning
from .reports.cells import cells_of_results
from .reports.notebook import ShownFit
from .reports.words.findings import say
from .results import TABLES, FitResult, typed_table
from .store.answers import FitAnswers
from .store.draws import with_cells_apart
from .study import Analysis, Design, Sampler, Study, parse
from .tasks.design.step_files import with_named_step_files
from .tasks.ingest.earlier_runs import with_earlier_runs
from .tasks.ingest.labels import own_levels
from .tasks.pipeline.in_memory import computed


class _LazyResults(Sequence[FitResult]):
    """The fits of a large description, which is first computed as one table.

    The fits, with their draws and tests, are made when they are first used.
    """

    def __init__(self, tabulated: Sequence[FitResult], make: Callable[[], tuple[FitResult, ...]]) -> None:
        self.tabulated, self._make = tabulated, make

    @cached_property
    def _results(self) -> tuple[FitResult, ...]:
        results = self._make()
        for doubt in (one for result in results for one in result.findings if one.code.startswith("test-rejects")):
            warnings.warn(say(doubt), SurveyWarning, stacklevel=4)
        return results

    def __getitem__(self, place: Any) -> Any:
        return self._results[place]

    def __len__(self) -> int:
        return len(self._results)

    def __reduce__(self) -> tuple[type, tuple[tuple[FitResult, ...]]]:
        return tuple, (self._results,)


@dataclass(frozen=True)
class Fit(FitAnswers, ShownFit):
    """The result of `fit` or `describe`.

    `estimates` has a row for each parameter, and `warnings` has the doubts about them. `results` has an item for each
    subgroup, with its diagnostics, priors and row counts.
    """

    results: Sequence[FitResult]
    warnings: tuple[str, ...]
    study: Study | None = None  # the call, as a study of one analysis
    words: Mapping[str, Any] = field(default_factory=dict)  # the data's `labels` and `value_labels`, and `imputation`
    _completed: Sequence[pd.DataFrame] | None = field(default=None, repr=False)

    @property
    def _computed(self) -> Sequence[FitResult]:
        return self.results.tabulated if isinstance(self.results, _LazyResults) else self.results

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """The estimates, with a row for each parameter and subgroup, and the columns of estimates.parquet."""
        return pd.concat([result.estimates for result in self._computed], ignore_index=True)

    @cached_property
    def cells(self) -> pd.DataFrame:
        """The estimates of a description, with the columns of cells.parquet. It has no rows for a model."""
        described = {one.name: one.by for one in (self.study.analyses if self.study else ()) if one.describe}
        return cells_of_results(
            self.estimates, described, self._computed, bool(self.study and self.study.report.suppress)
        )

    @cached_property
    def completed(self) -> pd.DataFrame:
        """The imputed variables, indexed by the imputation's number and by the data's own index."""
        if not self._completed:
            raise InputError("This fit imputed nothing, so it has no completed data. Pass `impute=True` to impute.")
        return pd.concat(self._completed, keys=range(1, len(self._completed) + 1)).rename_axis(
            index=["imputation", *self._completed[0].index.names]
        )

    @cached_property
    def _drawn(self) -> list[FitResult]:
        """The results that have draws. A book is replaced by a fit of each of its cells."""
        others = {one.name for one in self.study.analyses[1:]} if self.study else ()  # those that it was expanded into
        return with_cells_apart([result for result in self.results if result.analysis not in others])

    @cached_property
    def draws(self) -> pd.DataFrame:
        """The design-adjusted draws, with a column for each parameter, indexed by any subgroup, chain and iteration."""
        return self._wide([result.draws for result in self._drawn])

    @cached_property
    def draws_unadjusted(self) -> pd.DataFrame:
        """The draws as they were sampled, before the design adjustment, in the layout of `draws`."""
        return self._wide([result.draws_unadjusted for result in self._drawn])

    @cached_property
    def curves(self) -> pd.DataFrame:
        """The points of the fitted curves and their bands, with the columns of curves.parquet."""
        return pd.concat([result.curves for result in self.results], ignore_index=True)

    @property
    def tests(self) -> pd.DataFrame:
        """The Wald tests, with the columns of tests.parquet."""
        return self.table("tests")

    @cached_property
    def associations(self) -> pd.DataFrame:
        """An exposure's estimates in each model and subgroup."""
        return self.table("associations")

    @cached_property
    def areas(self) -> pd.DataFrame:
        """The small-area estimates, with the columns of areas.parquet."""
        return self.table("areas")

    def table(self, name: str) -> pd.DataFrame:
        """Return one of the further tables that a run publishes, by the name of its file, such as "checks"."""
        if name not in TABLES:
            raise InputError(f"There is no table '{name}'. The tables are {', '.join(TABLES)}.")
        found = [result.tables[name] for result in self.results if name in result.tables]
        return pd.concat(found, ignore_index=True) if found else typed_table(TABLES[name].columns, {}, 0)

    @property
    def notes(self) -> tuple[str, ...]:
        """Remarks on the fits that cast no doubt on their numbers."""
        return tuple(_with_subgroup(result, note) for result in self.results for note in result.notes)

    @property
    def converged(self) -> bool:
        """Whether every fit passed the sampler's diagnostics."""
        return all(result.diagnostics.passed for result in self._computed)

    def _wide(self, arrays: list[np.ndarray]) -> pd.DataFrame:
        frames: dict[str | None, list[pd.DataFrame]] = {}
        for result, draws in zip(self._drawn, arrays, strict=True):
            index = pd.MultiIndex.from_product([range(size) for size in draws.shape[:2]], names=["chain", "iteration"])
            names = pd.Index(list(result.estimates["parameter"]))
            frames.setdefault(result.subgroup, []).append(pd.DataFrame(draws.reshape(len(index), -1), index, names))
        overall = frames.pop(None, [])  # a contrast between subgroups stands beside each of them
        if not frames:
            return pd.concat(overall, axis=1)
        return pd.concat(
            {name: pd.concat([*own, *overall], axis=1) for name, own in frames.items()}, names=["subgroup"]
        )

    def __repr__(self) -> str:
        shown = ["parameter", "mean", "lower", "upper", "se", "deff", "df", "n"]
        by = ["subgroup"] if any(self.estimates["subgroup"].notna()) else []
        return self.estimates.loc[:, by + shown].to_string(index=False, max_rows=40, float_format="{:.4g}".format)


def fit(
    frame: Any,
    formula: str,
    *,
    design: Mapping[str, Any] | Design | None = None,
    level: float = 0.95,
    sampler: Mapping[str, Any] | Sampler | None = None,
    imputations: Mapping[str, Any] | None = None,
    impute: Mapping[str, Any] | Sequence[str] | bool | None = None,
    contrasts: Mapping[str, Any] | None = None,
    labels: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    **analysis: Any,
) -> Fit:
    """Fit a model to survey data, and return its estimates with design-based standard errors and intervals.

    `formula` is written as in R, such as "y ~ age + C(sex)". The named arguments are the study keys of the same names,
    as in `design={"weight": "w", "strata": "stratum", "psu": "psu"}`. Every key of an analysis, such as `family`,
    `domain` or `by`, may be given as a keyword.

    `frame` is a pandas, Arrow, Polars or DuckDB table. Pass the whole sample and choose rows with `domain`:
    filtering first can drop PSUs from the design. A frame from `read` brings its own design and labels. A long fit
    shows its progress in a notebook or at a terminal, unless `progress` says otherwise. `impute=True` imputes the
    missing values that the analysis needs, and a mapping has the keys of a study's `impute`.

    Raises `InputError` for bad input, and `FitError` if the fit fails its diagnostics; that error's `fit` holds the
    draws for inspection. Doubts are issued as `SurveyWarning` and kept in `Fit.warnings`.
    """
    sections = {"design": design, "level": level, "sampler": sampler, "contrasts": contrasts, "labels": labels}
    return _run("fit", frame, {"formula": formula, **analysis}, sections | {"impute": impute}, imputations, progress)


def describe(
    frame: Any,
    statistics: str | Sequence[str],
    *,
    design: Mapping[str, Any] | Design | None = None,
    level: float = 0.95,
    sampler: Mapping[str, Any] | Sampler | None = None,
    imputations: Mapping[str, Any] | None = None,
    impute: Mapping[str, Any] | Sequence[str] | bool | None = None,
    contrasts: Mapping[str, Any] | None = None,
    labels: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    report: Mapping[str, Any] | None = None,
    **analysis: Any,
) -> Fit:
    """Estimate weighted means, totals, quantiles, ratios and shares, such as `["mean(x)", "share(race)"]`.

    The other arguments are those of `fit`; `by`, `breakdowns`, `change`, `domain`, `standardize` and `weight` are
    among the keywords. `report={"suppress": ...}` withholds unreliable estimates from `cells` and `summary`.
    """
    keys = {"describe": [statistics] if isinstance(statistics, str) else list(statistics), **analysis}
    sections = {"design": design, "level": level, "sampler": sampler, "contrasts": contrasts, "labels": labels}
    return _run("describe", frame, keys, sections | {"report": report, "impute": impute}, imputations, progress)


def _as_frame(table: Any, caller: str) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        indexed = [name for name in table.index.names if isinstance(name, str) and name not in table.columns]
        return table.reset_index(indexed) if indexed else table
    table = table.collect() if type(table).__name__ == "LazyFrame" else table
    if not hasattr(table, "__arrow_c_stream__"):
        raise InputError(
            f"{caller}: the data must be a pandas DataFrame, or an Arrow, Polars or DuckDB table, not "
            f"{type(table).__name__}."
        )
    import pyarrow as pa

    return _as_frame(pa.table(table).to_pandas(), caller)


def _run(
    caller: str, table: Any, keys: dict[str, Any], sections: dict[str, Any], imputations: Any, progress: bool | None
) -> Fit:
    frame, spec = _as_frame(table, caller), parse(Analysis, {"name": caller, **keys}, caller)
    read = frame.attrs.get("svybayes", {})
    design = read.get("design") if sections["design"] is None else sections["design"]
    data = {"imputations": imputations or read.get("imputations")}
    sections = sections | {"name": caller, "data": data, "design": design, "analyses": [spec]}
    study = parse(Study, sections, caller)
    if study.impute:  # imputation computes the derived variables again from the imputed ones
        study = study.model_copy(update={"derive": read.get("derive", {})})
    study, of_files = with_named_step_files(study)
    named = repr(study).casefold()
    frame = all_as_written(frame, lambda name: bool(study.data.imputations) or name.casefold() in named)
    study = with_earlier_runs(with_named_area_files(study))[0]
    # A caller in Python can already import any module, so none has to be allowed.
    modules = [code.partition(":")[0] for code in (spec.model, spec.moments) if isinstance(code, str)]
    compute = partial(computed, frame, modules=modules, progress=progress)
    found = compute(study.model_copy(update={"analyses": list(map(_with_draws_deferred, study.analyses))}))
    plan, results = found.plan, tuple(found.results)
    of_the_fits = [_with_subgroup(result, text) for result in results for text in result.warnings]
    if results[0].fit_cell and spec.store_draws and not spec.is_book:
        results = _LazyResults(results, lambda: tuple(compute(found.repeating(study)).results))
    doubts = (
        *map(say, (*unused_in_frame(frame.columns, study.design), *of_files, *plan.design.warnings)),
        *of_the_fits,
    )
    levels = own_levels(frame, study) | read.get("value_labels", {})
    words = {"labels": read.get("labels", {}), "value_labels": levels, "imputation": found.imputation}
    fitted = Fit(results, doubts, study, words, found.completed and found.completed.each())
    for text in fitted.warnings:
        warnings.warn(text, SurveyWarning, stacklevel=3)
    if not fitted.converged:
        problems = [_with_subgroup(result, text) for result in results for text in result.diagnostics.problems]
        raise FitError("the fit failed its diagnostics.\n  " + "\n  ".join(problems), fit=fitted)
    return fitted


def _with_draws_deferred(analysis: Analysis) -> Analysis:
    """Let a description put off its draws until they are asked for, since a call from Python stores nothing."""
    return analysis.model_copy(update={"store_draws": False}) if analysis.describe and not analysis.layout else analysis


def _with_subgroup(result: FitResult, text: str) -> str:
    return f"{result.subgroup}: {text}" if result.subgroup else text
