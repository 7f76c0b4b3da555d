"""How an estimate moves as the imputed values of a variable are shifted."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..report import Part
from ..tables.sample.imputation import shifted_estimates
from ..words.imputation import shift_unit
from ..words.phrases import capital, known
from .chart import Chart
from .series import Scale, Series


def shift_charts(part: Part) -> Iterator[Chart]:
    """For each shifted variable, a chart of the most sensitive estimate that is not withheld."""
    report = part.report
    for name, estimates in shifted_estimates(part).items():
        for row, shifts in [one for one in estimates if not any(map(report.withholds, (one[0], *one[1])))][:1]:
            series = Series.of("", shifts, ("shift", "mean", "lower", "upper"))
            null = shifts[0]["null"] if known(shifts[0]["null"]) else None
            up = replace(Scale.of("Estimate", row["percent"]), null=null)
            if part.ratio and row["kind"] == "coefficient":
                series = replace(series, **{end: np.exp(getattr(series, end)) for end in ("y", "lower", "upper")})
                up = Scale(f"{capital(part.ratio)} (log scale)", logarithmic=True, null=1)
            across = Scale(f"Shift of the imputed values, {shift_unit(report, name)}")
            title = f"{part.estimate_name(row)}, as the imputed values of {report.labels.inside(name)} are shifted"
            note = f"The band holds the {report.level} credible intervals."
            yield Chart(part.name, "shift", title, note, lambda draw, own=([series], across, up): draw.curves(*own))
