"""`trend`: the linear and the quadratic contrast of every quantity over the levels of one column of `by`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError, listing, suggestion
from ...findings import note
from ...results import subgroup_name
from ...study import Analysis
from ..estimates.rows import columns_of
from .evaluation import answer_of
from .lookup import polynomial_scores, positions_of
from .published import Published
from .syntax import named

MOST_CELLS = 5_000


def trend_positions(analysis: Analysis, cells: Sequence[Mapping[str, str]]) -> tuple[str, dict[str, float]]:
    """Return the trend's column as `by` spells it, and where each of its levels stands, in order.

    `cells` are the subgroups.
    """
    assert analysis.trend
    written = analysis.trend.over
    if not (over := next((name for name in analysis.by if name.casefold() == written.casefold()), None)):
        hint = suggestion(written, analysis.by) or f" Add it, as in `by: [{listing([written, *analysis.by], 12)}]`."
        raise InputError(f"`trend` is over '{written}', which is not in `by`.{hint}")
    if len(cells) > MOST_CELLS:
        raise InputError(f"`trend` takes at most {MOST_CELLS:,} subgroups, and here are {len(cells):,}. Use `change`.")
    levels = list(dict.fromkeys(own[over] for own in cells if over in own))
    return over, dict(sorted(zip(levels, positions_of(levels, over).tolist(), strict=True), key=lambda pair: pair[1]))


def trend_rows(
    fits: Sequence[Published], over: str, positions: Mapping[str, float], level: float
) -> Iterator[dict[str, Any]]:
    """The rows of trends.parquet for one analysis's subgroups."""
    series: dict[str | None, dict[str, Published]] = {}
    for fit in (fit for fit in fits if over in fit.levels):
        others = subgroup_name({name: own for name, own in fit.levels.items() if name != over})
        series.setdefault(others, {})[fit.levels[over]] = fit
    x = np.array(list(positions.values()))
    for subgroup, own in series.items():
        for parameter in dict.fromkeys(name for fit in own.values() for name in fit.places):
            row = {"analysis": fits[0].analysis, "subgroup": subgroup, "parameter": parameter, "level": level}
            if absent := [name for name in positions if name not in own or parameter not in own[name].places]:
                yield row | {"unreliable": (note("trend-part-missing", absent),)}
                continue
            ordered = [own[name] for name in positions]
            line = _tested(parameter, ordered, polynomial_scores(x, 1), level)
            row |= {name: line[name] for name in ("se", "lower", "upper", "df", "unreliable")}
            row |= {"change": line["mean"], "p_linear": line["p_value"]}
            if len(x) > 2:
                bend = _tested(parameter, ordered, polynomial_scores(x, 2), level)
                row |= {"quadratic": bend["mean"], "quadratic_se": bend["se"], "p_quadratic": bend["p_value"]}
            yield row


def _tested(parameter: str, fits: Sequence[Published], scores: np.ndarray, level: float) -> dict[str, Any]:
    contrast = replace(named(parameter), against=0.0)
    sums = {contrast.references[0]: list(zip(fits, scores.tolist(), strict=True))}
    found = answer_of(parameter, (contrast, sums), level).estimate
    row = {name: own[0] for name, own in columns_of(found, level).items()}
    return row | {"unreliable": found.reasons.get(parameter, ())}
