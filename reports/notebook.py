"""What a fit and a loaded run offer in a notebook. The tables and figures are imported on first use."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, listing, suggestion

if TYPE_CHECKING:
    from xarray import DataTree

    from ..results import FitResult
    from .figures.canvas import Canvas
    from .report import Report
    from .summary import Summary

_MOST_SHOWN = 6
_NO_FIGURES = "There is nothing to plot: a figure needs a term, a curve, shares or subgroups."


class Shown:
    def _report(self, suppress: bool | None = None) -> "Report":
        raise NotImplementedError

    def summary(self, analysis: str | None = None, *, suppress: bool | None = None) -> "Summary":
        """The report's tables, of one analysis or of all. With `suppress`, unreliable estimates are withheld."""
        from .summary import Summary

        report = self._report(suppress)
        return Summary.of(report, _pick_analysis(report, analysis))

    def plot(self, analysis: str | None = None, kind: str | None = None, *, number: int = 1) -> "Canvas":
        """One of the report's figures, as a matplotlib figure: the first, or the `number`th of that analysis and kind.

        The kinds include flow, bars, forest, predictions, curve, survival, trend, overlap, areas, map and checks.
        """
        from .figures import charts_of

        report = self._report()
        analysis = _pick_analysis(report, analysis)
        charts = [chart for chart in charts_of(report) if analysis in (None, chart.analysis)]
        if not charts:
            raise InputError(_NO_FIGURES)
        kind = kind and pick("kind of figure", kind, list(dict.fromkeys(chart.kind for chart in charts)))
        charts = [chart for chart in charts if kind in (None, chart.kind)]
        if not 1 <= number <= len(charts):
            raise InputError(f"`number` is {number}, and must be from 1 to {len(charts)}.")
        return charts[number - 1].draw()

    def save_figures(self, folder: str | PathLike[str], format: str = "pdf", dpi: int = 600) -> list[Path]:
        """Write every figure into `folder`, as pdf, svg, png or tiff."""
        from .figures import FORMATS, charts_of

        if format not in FORMATS:
            raise InputError(f"'{format}' is not a format for figures. Use one of {listing(FORMATS)}.")
        if not (charts := charts_of(self._report())):
            raise InputError(_NO_FIGURES)
        Path(folder).mkdir(parents=True, exist_ok=True)
        paths = [Path(folder, f"{chart.name}.{format}") for chart in charts]
        options = {"pil_kwargs": {"compression": "tiff_lzw"}} if format == "tiff" else {}
        for chart, path in zip(charts, paths, strict=True):
            chart.draw().savefig(path, dpi=dpi, **options)
        return paths

    def _repr_html_(self) -> str:
        return self.summary().to_html(_MOST_SHOWN)


class ShownFit(Shown):
    """A mixin for a class that has `results`, `warnings`, the `study` that it fitted, and its data's `words`."""

    if TYPE_CHECKING:
        results: Sequence[FitResult]

    def _report(self, suppress: bool | None = None) -> "Report":
        from .report import Report

        fit: Any = self
        if fit.study is None:
            raise InputError("This Fit was not made by `svybayes.fit` or `describe`, so it has no study to show.")
        words = {"labels": {}, "value_labels": {}, **fit.words}
        own = {text for result in fit.results for text in result.warnings}
        general = [text for text in fit.warnings if not any(text.endswith(end) for end in own)]
        manifest = {"study": {name: _dumped(value) for name, value in fit.study}, "warnings": general, **words}
        return Report.of_results(manifest, fit.results, suppress)

    def to_arviz(self, analysis: str | None = None, subgroup: str | None = None) -> "DataTree":
        """One fit as ArviZ data: the published draws in `posterior`, the sampled ones in `unadjusted_posterior`."""
        names = list(dict.fromkeys(result.analysis for result in self.results))
        analysis = pick("analysis", analysis or names[0], names)
        found = {result.subgroup: result for result in self.results if result.analysis == analysis}
        subgroups = [name for name in found if name is not None]
        if None in found and (fit_cell := found[None].fit_cell):
            result = fit_cell(pick_cell(subgroup, found[None].estimates["subgroup"]))
        else:
            result = found[None] if None in found and subgroup is None else found[pick("subgroup", subgroup, subgroups)]
        parameters = list(result.estimates["parameter"])
        both = (result.draws, result.draws_unadjusted)
        return data_tree(*(dict(zip(parameters, np.moveaxis(draws, 2, 0), strict=True)) for draws in both))


def data_tree(published: Mapping[str, np.ndarray], unadjusted: Mapping[str, np.ndarray]) -> "DataTree":
    """ArviZ data from two mappings, each of a parameter's name to its draws by chain and iteration."""
    from xarray import Dataset, DataTree

    def group(draws: Mapping[str, np.ndarray]) -> Dataset:
        chains, iterations = next(iter(draws.values())).shape
        variables = {_variable_name(name): (("chain", "draw"), values) for name, values in draws.items()}
        return Dataset(variables, coords={"chain": range(chains), "draw": range(iterations)})

    return DataTree.from_dict({"posterior": group(published), "unadjusted_posterior": group(unadjusted)})


def pick(what: str, name: str | None, known: Sequence[str]) -> str:
    """Check that `name` is one of `known`, and return it. It may be None if there is only one choice."""
    if name is None and len(known) == 1:
        return known[0]
    if name is None or name not in known:
        problem = f"Name the {what}." if name is None else f"There is no {what} '{name}'.{suggestion(name, known)}"
        raise InputError(f"{problem} This run has: {listing(known, 12) or 'none'}.")
    return name


def _pick_analysis(report: "Report", name: str | None) -> str | None:
    return name and pick("analysis", name, [part.name for part in report.parts if not part.is_hidden])


def pick_cell(name: str | None, cells: Any) -> str | None:
    """Check the name of a book's cell. `cells` is the book's column of subgroups, in which null means everyone."""
    return None if name is None and cells.hasnans else pick("subgroup", name, cells.dropna().unique().tolist())


def _dumped(value: Any) -> Any:
    """A section of a study as the manifest would hold it, except that data frames stay as they are."""
    if hasattr(value, "model_dump"):
        return {name: _dumped(item) for name, item in value}
    if isinstance(value, dict):
        return {name: _dumped(item) for name, item in value.items()}
    return [_dumped(item) for item in value] if isinstance(value, list) else value


def _variable_name(parameter: str) -> str:
    """xarray keeps "/" for paths in a tree, and `chain` and `draw` name the dimensions."""
    return f"{parameter}_" if parameter in ("chain", "draw") else parameter.replace("/", "÷")
