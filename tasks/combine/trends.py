"""An analysis's trends, which span its subgroups and so are published with the first."""

from dataclasses import replace

import pandas as pd

from ...findings import method
from ...models.contrasts.published import Published
from ...models.contrasts.trends import trend_positions, trend_rows
from ...results import TABLES, FitResult
from ...study import Analysis
from ..fit.summarise import table_of, with_findings


def with_trends(results: list[FitResult], analysis: Analysis, level: float) -> list[FitResult]:
    """Add the table of trends to the first of `results`, which are all the analysis's subgroups after pooling and
    flagging.
    """
    fits = Published.all_of(results)
    over, positions = trend_positions(analysis, [fit.levels for fit in fits])
    if not (rows := list(trend_rows(fits, over, positions, level))):
        return results
    tables = results[0].tables | {"trends": table_of(TABLES["trends"].columns, pd.DataFrame(rows))}
    about, said = {"trend": {"over": over, "positions": positions}}, method("trend", over, quadratic=len(positions) > 2)
    return [
        with_findings(replace(one, details=one.details | about), [*one.findings, said])
        for one in (replace(results[0], tables=tables), *results[1:])
    ]
