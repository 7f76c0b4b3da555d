"""Figures of curves: dose-response, splines and survival; and checks of a model's fit."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...study.terms import mentions
from .. import inferred
from ..report import Part, Row
from ..tables.layout import Cell, Line, chunks
from ..tables.others import prediction_title
from ..words.phrases import capital, four_digits, joined, known, mid_sentence, p_equals, sentence_list
from .additions import with_numbers_at_risk
from .chart import Chart
from .series import Scale, Series, Spread

_MOST_CURVES = 6
_MOST_FIGURES = 12
_INVERSES = {
    "identity": np.asarray,
    "log": np.exp,
    "logit": lambda eta: (1 + np.tanh(eta / 2)) / 2,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
}
_KEYS = ("x", "mean", "lower", "upper")


def curve_charts(part: Part) -> Iterator[Chart]:
    """Curves that belong together share a figure, subgroups included."""
    figures: dict[str, dict[tuple[str | None, str], list[Row]]] = {}
    withheld = _withheld(part)
    for row in part.table("curves"):
        facts = _facts(part, row)
        if withheld.get(row["subgroup"], set()) & {None, facts.get("variable"), *(facts.get("where") or ())}:
            continue  # it passes through a withheld estimate
        if part.is_hidden and not mentions(part.member["term"], facts.get("variable") or ""):
            continue  # it is a covariate's
        figure = facts.get("figure") or row["curve"]
        figures.setdefault(figure, {}).setdefault((row["subgroup"], row["curve"]), []).append(row)
    places = {subgroup: place for place, subgroup in enumerate(part.fits)}

    def place(rows: list[Row]) -> list[int]:
        where = _facts(part, rows[0]).get("where") or {}
        return [places[rows[0]["subgroup"]], *(part.report.labels.rank(*pair) for pair in where.items())]

    shared = [some for own in figures.values() for some in chunks(sorted(own.values(), key=place), _MOST_CURVES)]
    return (_curve_chart(part, curves) for curves in shared[:_MOST_FIGURES])


def _withheld(part: Part) -> dict[str | None, set[str | None]]:
    """In each subgroup, the variables of which a margin is withheld; None stands for the overall mean."""
    found: dict[str | None, set[str | None]] = {}
    for row in part.of_kind("mean", "margin", "survival"):
        if part.report.withholds(row) and known(row["mean"]):
            found.setdefault(row["subgroup"], set()).add(row["facts"].get("variable"))
    return found


def _facts(part: Part, row: Row) -> Mapping[str, Any]:
    return part.details("curves", row["subgroup"]).get(row["curve"], {})


def _curve_chart(part: Part, curves: Sequence[list[Row]]) -> Chart:
    labels, first = part.report.labels, curves[0][0]
    facts, series = _facts(part, first), []
    for rows in curves:
        own = _facts(part, rows[0])
        words = [part.subgroup(rows[0]["subgroup"]), *(labels.value(*p) for p in (own.get("where") or {}).items())]
        if own.get("outcome") is not None:
            words.append(labels.level(part.formula.partition("~")[0].strip(), own["outcome"]))
        name = ", ".join(filter(None, words)) or ("Overall" if len(curves) > 1 else "")
        series.append(Series.of(name, sorted(rows, key=lambda row: row["x"]), _KEYS, bool(own.get("steps"))))
    across, kind = Scale(labels.expression(facts.get("variable") or first["x_label"])), facts.get("scale")
    reference = facts.get("reference")
    against = "" if reference is None else f", against {reference:g}"
    percent = part.is_binary or facts.get("outcome") is not None
    title, note = f"{part.response}, by {mid_sentence(across.label)}", ""
    if kind == "survival":
        across, up = Scale(part.time or "Time"), Scale("Survival (%)", percent=True)
        columns = dict.fromkeys(column for rows in curves for column in _facts(part, rows[0]).get("where") or ())
        by = sentence_list(map(labels.inside, columns))
        title, note = prediction_title(part, "survival") + (f", by {by}" if by else ""), "The share without the event. "
    elif kind == "ratio":
        up = Scale(f"{capital(facts.get('ratio') or 'ratio')}{against} (log scale)", logarithmic=True, null=1)
    elif kind == "difference":
        up = Scale(f"Difference{against}" + (" (percentage points)" if percent else ""), percent, null=0)
    elif kind == "response":
        up, note = Scale.of(part.response, percent), "Averaged over the weighted population. "
    elif part.family["mean_by_link"] and (mean := _INVERSES.get(part.family.get("link") or inferred.link(first) or "")):
        up = Scale.of(part.response, percent)
        bounds = (0, 1) if part.is_binary else (-np.inf, np.inf)
        series = [
            replace(one, **{key: np.clip(mean(getattr(one, key)), *bounds) for key in ("y", "lower", "upper")})
            for one in series
        ]
        note = "Predicted with the model's other terms at their means. "
    else:
        up = Scale(capital(first["y_label"]))
    bands = f"Bands are pointwise {part.report.level} credible intervals." if len(series) <= 4 else ""
    shape = "survival" if kind == "survival" else "curve"
    spread = Spread(**facts["spread"]) if len(series) == 1 and facts.get("spread", {}).get("knots") else None
    note += bands + (_about_spline(part, first["subgroup"], facts["variable"], spread) if spread else "")
    chart = Chart(part.name, shape, title, note, lambda draw: draw.curves(series, across, up, spread))
    return _with_risk_sets(part, chart, series, [_facts(part, rows[0]).get("at_risk") for rows in curves])


def _about_spline(part: Part, subgroup: str | None, variable: str, spread: Spread) -> str:
    knots = sentence_list(map(four_digits, spread.knots))
    said = [f" Triangles mark the spline's knots, at {knots}, and the grey bars are the weighted distribution."]
    for test in (one for one in part.tests if one["subgroup"] == subgroup and known(one["p_value"])):
        name = {"term": "Overall association", "nonlinear": "Departure from a straight line"}.get(test["kind"])
        if name and "rcs(" in test["term"] and ":" not in test["term"] and mentions(test["term"], variable):
            said.append(f"{name}: {p_equals(test['p_value'])}.")
    if part.member and (covariates := part.report.labels.terms(part.member["covariates"])):
        said.append(f"Adjusted for {covariates}.")
    return " ".join(said)


def _with_risk_sets(part: Part, chart: Chart, series: Sequence[Series], counted: Sequence[Any]) -> Chart:
    """`counted` has each curve's numbers at risk, if it has any."""
    if not all(counted):
        return chart
    times = _ticks(max(one.x.max() for one in series), part.spec.get("times") or ())
    known_at = [dict(zip(own["times"], own["counts"], strict=True)) for own in counted]
    lines = [(one.label, [own.get(time, 0) for time in times]) for one, own in zip(series, known_at, strict=True)]
    note = f"{chart.note.strip()} Numbers at risk are unweighted."
    return replace(chart, note=note, make=lambda draw: with_numbers_at_risk(chart.make(draw), times, lines))


def _ticks(last: float, asked: Sequence[float]) -> list[float]:
    """The times at which numbers at risk are shown.

    They are the study's `times` if those span the axis and are not crowded, and otherwise round numbers.
    """
    own = sorted({0.0, *(time for time in asked if time <= last)})
    if len(own) > 2 and np.diff(own).min() >= last / 8 and own[-1] >= last / 2:
        return own
    unit = 10.0 ** np.floor(np.log10(max(last, 1e-300) / 6))
    step = unit * next(multiple for multiple in (1, 2, 5, 10) if last / (multiple * unit) < 7)
    return [float(f"{step * k:.10g}") for k in range(int(last / step + 1e-9) + 1)]


def check_charts(part: Part) -> Iterator[Chart]:
    """Observed against predicted. Subgroups share the figure, if they are few."""
    withheld = _withheld(part)  # what is observed in a group of rows may be such an estimate
    for check, title in {"calibration": "calibration", "distribution": "predictive check"}.items():
        rows = [row for row in part.table("checks") if row["check"] == check and row["subgroup"] not in withheld]
        if not rows:
            continue
        title, level = f"{part.response}: {title} ({part.called})", part.report.level
        if check == "calibration":
            yield _calibration(part, title, rows)
        elif len(part.fits) < len(rows) <= 40:  # a mean alone is fitted exactly
            yield _distribution(part, title, rows, level)


def _calibration(part: Part, title: str, rows: Sequence[Row]) -> Chart:
    groups = {subgroup: [row for row in rows if row["subgroup"] == subgroup] for subgroup in part.fits}
    groups = groups if len(groups) <= _MOST_CURVES else {None: list(rows)}
    series = [
        Series.of(part.subgroup(k), own, ("predicted", "observed", "lower", "upper")) for k, own in groups.items()
    ]
    axes = [Scale.of(f"{word}: {part.response}", part.is_binary) for word in ("Predicted", "Observed")]
    note = (
        f"Groups of respondents by their prediction. Lines hold the {part.report.level} range that the model expects."
    )
    return Chart(part.name, "checks", title, note, lambda draw: draw.against(series, *axes))


def _distribution(part: Part, title: str, rows: Sequence[Row], level: str) -> Chart:
    """The statistics have units of their own, so each gap is drawn as a share of what the model allows."""
    lines = []
    for row in (row for row in rows if known(row["lower"]) and row["upper"] > row["lower"]):
        gap = 2 * (row["observed"] - row["predicted"]) / (row["upper"] - row["lower"])
        label = joined(", ", capital(row["statistic"]), part.subgroup(row["subgroup"]))
        lines.append(Line(label, [Cell(gap, gap - 1, gap + 1, places=1)]))
    scale = Scale(f"Observed minus predicted, in half-widths of the {level} range", null=0)
    note = "Where a line misses zero, the model does not reproduce that feature of the data."
    return Chart(part.name, "checks", title, note, lambda draw: draw.rows(lines or [Line("", [Cell()])], [], scale))
