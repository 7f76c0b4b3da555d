"""Draws in the long form in which a run stores them."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from ..errors import InputError
from ..results import ESTIMATE_COLUMNS, FitResult

DRAW_COLUMNS = {
    "subgroup": ESTIMATE_COLUMNS["subgroup"][1],
    "chain": "The chain, counted from 0.",
    "iteration": "The draw within its chain after warm-up, counted from 0.",
    "parameter": ESTIMATE_COLUMNS["parameter"][1],
    "adjusted": "The published draw, which estimates.parquet summarises; null if df is 0.",
    "unadjusted": "The same draw as sampled, before the design adjustment.",
}
MOST_DRAWN = 200_000_000
_BATCH_ROWS = 1_000_000


def draw_batches(fit: FitResult) -> Iterator[pa.Table]:
    """Yield a fit's draws in long form, about a million rows at a time."""
    chains, iterations, parameters = fit.draws.shape
    names = pa.array(fit.estimates["parameter"].tolist(), pa.string())
    step = max(1, _BATCH_ROWS // (chains * iterations))
    for first in range(0, parameters, step):
        part = slice(first, min(first + step, parameters))
        parameter, chain, iteration = np.indices((part.stop - first, chains, iterations), np.int32).reshape(3, -1)
        yield pa.table(
            {
                "subgroup": pa.repeat(pa.scalar(fit.subgroup, pa.string()), len(chain)),
                "chain": chain,
                "iteration": iteration,
                "parameter": names.take(parameter + first),
                "adjusted": pa.array(np.moveaxis(fit.draws[:, :, part], 2, 0).ravel(), from_pandas=True),
                "unadjusted": pa.array(np.moveaxis(fit.draws_unadjusted[:, :, part], 2, 0).ravel(), from_pandas=True),
            }
        )


def with_cells_apart(results: Sequence[FitResult]) -> list[FitResult]:
    """Replace each book by a fit of each of its cells, since a book itself has no draws."""
    found = []
    for result in results:
        if result.fit_cell is None:
            found.append(result)
            continue
        if (count := len(result.estimates) * result.diagnostics.chains * result.diagnostics.draws) > MOST_DRAWN:
            raise InputError(
                f"The draws of all {len(result.estimates):,} cells would be {count:,} numbers; the limit is "
                f"{MOST_DRAWN:,}. Ask for one subgroup's, as in to_arviz(subgroup=...), or for a `contrast`."
            )
        found += [result.fit_cell(None if pd.isna(name) else name) for name in result.estimates["subgroup"].unique()]
    return found
