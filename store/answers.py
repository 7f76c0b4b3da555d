"""Predictions, contrasts and joint regions from finished fits. They work alike on a `Fit` and on a published `Run`.

The models are imported inside the methods, so that opening a run does not load JAX.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..errors import InputError, SurveyWarning, listing, suggestion
from ..findings import Finding, Refusal
from ..reports.words.findings import in_words, say
from ..reports.words.phrases import books_of
from ..results import ESTIMATE_COLUMNS, TABLES, FitResult, subgroup_name, typed_table
from ..study.keys.summaries import ContrastKeys
from ..study.section import parse
from .draws import draw_batches, with_cells_apart

if TYPE_CHECKING:
    from ..models.contrasts.joint_region import JointRegion
    from ..models.contrasts.published import Published


class Answers:
    """The methods that `Fit` and `Run` share. A subclass supplies its fits through `_published`."""

    def _published(self) -> list["Published"]:
        raise NotImplementedError

    def _own_model(self) -> Any:
        """Return the user's own model, if it is at hand.

        A run has none, since a manifest is never trusted to name code.
        """
        return None

    def predict(
        self,
        rows: Any,
        *,
        analysis: str | None = None,
        scale: str = "response",
        level: float | None = None,
        model: Any = None,
    ) -> pd.DataFrame:
        """Predict the mean response of each new row, with its standard error and interval.

        `rows` is a data frame, or anything that makes one, with the formula's columns. The result has the same index.
        `scale="link"` gives the linear predictor. A Cox model gives the hazard ratio against a row whose terms are at
        their weighted means. A run holds no code, so for a model of your own, pass its class or object again as
        `model`.
        """
        from ..models.regression.margins.prediction import predict
        from ..models.regression.own.interface import load_model

        fits = self._published()
        analyses = list(dict.fromkeys(fit.analysis for fit in fits))
        models = list(dict.fromkeys(fit.analysis for fit in fits if "model" in fit.details)) or analyses
        if analysis is None and len(models) == 1:
            analysis = models[0]
        if analysis not in analyses:
            problem = f"there is no analysis '{analysis}'.{suggestion(analysis, analyses)}" if analysis else "name one."
            raise InputError(f"predict: {problem} The analyses are {listing(models, 12)}; give `analysis`.")
        try:
            own = [fit for fit in fits if fit.analysis == analysis]
            if (model := self._own_model() if model is None else model) is not None:
                # A caller in Python can already import any module, so none has to be allowed.
                model = load_model(model, [str(model).partition(":")[0]])[0]
            table, doubts = predict(own, _frame(rows), scale, _level(level, fits), model)
        except InputError as error:
            raise InputError(f"predict: {error}") from None
        _warn(doubts)
        return table

    def contrast(self, expressions: str | Mapping[str, Any], *, level: float | None = None) -> pd.DataFrame:
        """Estimate an expression such as "mean['sex=2'] - mean['sex=1']", or a mapping from names to expressions.

        In a mapping, `{"value": "a / b", "against": 1}` also gives the value to test against. The result has the
        columns of estimates.parquet.
        """
        from ..models.contrasts.evaluation import CONTRASTS, contrasts_of, naming
        from ..models.contrasts.syntax import parse_contrast
        from ..models.estimates.rows import rows_of

        texts = {expressions: expressions} if isinstance(expressions, str) else expressions
        if not (isinstance(texts, Mapping) and texts and all(isinstance(t, str | Mapping) for t in texts.values())):
            raise InputError("contrast: give an expression as text, or a mapping from names to expressions.")
        fits, asked = self._published(), {}
        for name, text in parse(ContrastKeys, {"contrasts": texts}, "contrast").contrasts.items():
            with naming(name):
                asked[name] = parse_contrast(text)
        level, tables = _level(level, fits), []
        for levels, answers in contrasts_of(asked, fits, level).items():
            subgroup, rows = subgroup_name(dict(levels)), rows_of([one.estimate for one in answers], level)
            _warn((doubt for one in answers for doubt in one.warnings), f"{subgroup}: " if subgroup else "")
            rows = in_words(rows) | {"analysis": CONTRASTS, "subgroup": subgroup}
            tables.append(typed_table(ESTIMATE_COLUMNS, rows, len(answers)))
        return pd.concat(tables, ignore_index=True)

    def joint_region(
        self, quantities: Sequence[str], *, subgroup: str | None = None, level: float | None = None
    ) -> "JointRegion":
        """Return the joint region of several parameters or contrasts. It has `contains`, `p_value` and `intervals`."""
        from ..models.contrasts.joint_region import joint_region

        fits = self._published()
        names = [quantities] if isinstance(quantities, str) else list(map(str, quantities))
        try:
            region, doubts = joint_region(names, fits, subgroup, _level(level, fits))
        except Refusal as refusal:
            raise InputError(say(refusal.why)) from None
        _warn(doubts)
        return region


class FitAnswers(Answers):
    """The answers of a `Fit`. The class that inherits this must have `_computed` and `study`."""

    def _own_model(self: Any) -> Any:
        return self.study.analyses[0].model if self.study else None

    def _published(self: Any) -> list["Published"]:
        from ..models.contrasts.published import Published

        return Published.all_of(self._computed)


class RunAnswers(Answers):
    """The answers of a `Run`.

    The class that inherits this must have `manifest`, `estimates`, `cells`, `_read` and `_influences`.
    """

    def _is_undrawn(self: Any, analysis: str) -> bool:
        keys = next((one for one in self.manifest["study"]["analyses"] if one["name"] == analysis), {})
        return analysis in books_of(self.manifest) or not keys.get("store_draws", True)

    @cached_property
    def _again(self: Any) -> Callable[[str], Sequence[FitResult]]:
        from ..tasks.pipeline.in_memory import fitted_again

        return cache(partial(fitted_again, self))

    def _fit_again(self, analysis: str, subgroup: str | None) -> FitResult:
        results = self._again(analysis)
        if fit_cell := results[0].fit_cell:
            return fit_cell(subgroup)
        return next(result for result in results if result.subgroup == subgroup)

    def _draws(self: Any, analysis: str, subgroups: Sequence[str | None]) -> pd.DataFrame:
        """Return the draws of these subgroups, or of all of them if none is named."""
        if not self._is_undrawn(analysis):
            table = self._read(f"draws/{analysis}")
            chosen = table["subgroup"].fillna("").isin([name or "" for name in subgroups])
            return table.loc[chosen].reset_index(drop=True) if subgroups else table
        fits = [self._fit_again(analysis, name) for name in subgroups] or with_cells_apart(self._again(analysis))
        return pa.concat_tables(batch for fit in fits if fit.draws.size for batch in draw_batches(fit)).to_pandas()

    def _published(self: Any) -> list["Published"]:
        from ..models.contrasts.published import Published, levels_of
        from ..models.estimates.storage import Imputations, unpacked

        draws_of = cache(partial(self._draws, subgroups=()))

        def load(analysis: str, subgroup: str | None, count: int) -> tuple[np.ndarray, np.ndarray, Imputations]:
            if self._is_undrawn(analysis):
                return (again := self._fit_again(analysis, subgroup)).draws, again.draws_unadjusted, again.parts
            table = draws_of(analysis)
            own = table.loc[table["subgroup"].fillna("") == (subgroup or "")]
            shape = (count, own["chain"].max() + 1, own["iteration"].max() + 1)
            adjusted, unadjusted = (
                own[name].to_numpy(dtype=float).reshape(shape) for name in ("adjusted", "unadjusted")
            )
            adjusted, unadjusted = np.moveaxis(adjusted, 0, -1), np.moveaxis(unadjusted, 0, -1)
            if self._influences is None:
                return adjusted, unadjusted, ()
            stored, arrays = self._influences.of(analysis, subgroup)
            return adjusted, unadjusted, unpacked(stored, arrays, adjusted, unadjusted)

        records = {(fit["analysis"], fit["subgroup"]): fit for fit in self.manifest["fits"]}
        books = books_of(self.manifest)
        found, others = [], self.estimates.loc[~self.estimates["analysis"].isin(books)]
        for name, details in books.items():
            estimates, cells = (table.loc[table["analysis"] == name] for table in (self.estimates, self.cells))
            found += Published.of_book(estimates, cells, details, partial(self._fit_again, name))
        for (analysis, subgroup), rows in others.groupby(["analysis", "subgroup"], dropna=False, sort=False):
            key = (analysis, None if pd.isna(subgroup) else subgroup)
            record = records.get(key, {})
            levels = record.get("levels") or levels_of(key[1])
            found.append(
                Published(analysis, key[1], levels, rows, record.get("details", {}), partial(load, *key, len(rows)))
            )
        return found


def compare(fits: Mapping[str, Any]) -> pd.DataFrame:
    """Compare models by their design-based AIC and by cross-validation.

    `fits` maps a name to each result of `fit`, which must have been called with `compare=True`. The result has the
    columns of comparison.parquet.
    """
    from ..models.regression.checks.comparison import check_comparable, compared

    if not (isinstance(fits, Mapping) and fits and all(hasattr(fit, "results") for fit in fits.values())):
        raise InputError('compare: give the fits by name, as in {"crude": first, "adjusted": second}.')
    subgroups: dict[str | None, dict[str, Any]] = {}
    for name, fit in fits.items():
        if not (own := [result for result in fit.results if "comparison" in result.details]):
            raise InputError(f"compare: '{name}' was fitted without `compare=True`. Fit it again with that.")
        for result in own:
            subgroups.setdefault(result.subgroup, {})[name] = result
    tables = []
    for subgroup, results in subgroups.items():
        models = {name: result.details["comparison"] for name, result in results.items()}
        check_comparable(models, {name: result.rows.dropped for name, result in results.items()})
        for name, row in compared(models).items():
            tables.append(typed_table(TABLES["comparison"].columns, row | {"analysis": name, "subgroup": subgroup}, 1))
    return pd.concat(tables, ignore_index=True)


def _frame(rows: Any) -> pd.DataFrame:
    if isinstance(rows, pd.DataFrame):
        return rows
    if hasattr(rows, "to_pandas"):
        return rows.to_pandas()
    try:
        single = isinstance(rows, Mapping) and all(np.ndim(value) == 0 for value in rows.values())
        return pd.DataFrame([rows] if single else rows)
    except (ValueError, TypeError) as error:
        raise InputError(f"the new rows must be a data frame, or a mapping of columns ({error}).") from None


def _level(level: float | None, fits: Sequence["Published"]) -> float:
    if not fits:
        raise InputError("there are no estimates to work from, since every fit failed.")
    level = float(fits[0].estimates["level"].iloc[0]) if level is None else level
    if not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, such as 0.95, not {level}.")
    return level


def _warn(doubts: Iterable[Finding], place: str = "") -> None:
    for doubt in doubts:
        warnings.warn(place + say(doubt), SurveyWarning, stacklevel=3)
