"""How the estimates move as the priors are widened and narrowed.

The model is fitted again under each width. That needs no new compilation, and holds wherever the fit itself does, which
reweighting its draws does not when a prior is widened or conflicts with the data.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.linalg import LinAlgError

from ....errors import FitError
from ....findings import Finding, note, warning
from ....study import Sampler
from ...estimates.estimate import Estimate
from ...estimates.rows import rows_of
from ...priors.parameters import Scalar
from ...problem import Adjustment, Posterior, Problem
from ...sampling.diagnostics import convergence, verdict

NOTABLE = 0.5  # standard errors
_DETAILS = ("group-effect", "spline", "direct")
_FIGURES = ["mean", "se", "lower", "upper"]


def widened(scalars: Sequence[Scalar], factor: float) -> list[Scalar]:
    return [replace(scalar, prior=scalar.prior.widened(factor)) for scalar in scalars]


def prior_sensitivity(
    posterior: Posterior, others: Mapping[float, Problem], padded_rows: int, adjustment: Adjustment
) -> tuple[pd.DataFrame, list[Finding]]:
    """Refit with priors of other widths, and tabulate the estimates.

    `others` has the same problem for each width. All have one seed, so their Monte Carlo noise mostly cancels.
    """
    first = _headlines(posterior.estimates, adjustment.level)
    settings, tables = adjustment.sampler.model_copy(update={"seed": adjustment.own_seed}), {1.0: first}
    for width, problem in others.items():
        found = _refitted(problem, settings, padded_rows, adjustment)
        tables[width] = first * np.nan if found is None else _headlines(found, adjustment.level).reindex(first.index)
    whole = pd.concat([tables[width].assign(width=width) for width in sorted(tables)]).loc[first.index].reset_index()
    table, failed = with_shifts(whole), [width for width in sorted(others) if np.isnan(tables[width].to_numpy()).all()]
    notes: list[Any] = [note("refit-failed") if width in failed else None for width in table["width"]]
    warnings = [warning("sensitivity-incomplete", widths=failed)] if failed else []
    if (moved := np.abs(table["shift"].to_numpy()) > NOTABLE).any():
        names = dict.fromkeys(table.loc[moved, "parameter"])
        warnings.append(warning("sensitive-to-priors", names, shift=table["shift"].abs().max()))
    return table.assign(note=notes), warnings


def with_shifts(table: pd.DataFrame) -> pd.DataFrame:
    """Add how far each estimate moves, in standard errors.

    An estimate without a design-based standard error is measured by a quarter of its interval.
    """
    first = table.loc[table["width"] == 1].set_index("parameter").loc[table["parameter"]]
    unit = first["se"].fillna((first["upper"] - first["lower"]) / 4).to_numpy()
    return table.assign(shift=(table["mean"].to_numpy() - first["mean"].to_numpy()) / np.where(unit > 0, unit, np.nan))


def _headlines(estimates: Sequence[Estimate], level: float) -> pd.DataFrame:
    rows = rows_of([one for one in estimates if any(key.kind not in _DETAILS for key in one.keys)], level)
    table = pd.DataFrame({name: rows[name] for name in _FIGURES}, pd.Index(rows["parameter"], name="parameter"))
    return table.loc[~np.isin(rows["kind"], _DETAILS) & np.isfinite(rows["mean"])]


def _refitted(problem: Problem, settings: Sampler, padded_rows: int, adjustment: Adjustment) -> list[Estimate] | None:
    """Fit a problem again. Return None if it fails the diagnostics that the published fit must pass."""
    try:
        chains = problem.sample(settings, padded_rows)
        posterior = problem.posterior(chains, adjustment)
    except (FitError, LinAlgError):
        return None
    parameters = posterior.estimates[0]
    assert chains is not None and parameters.draws
    draws = parameters.draws.unadjusted
    failed = verdict(parameters.names, convergence(draws), chains.divergences, draws[..., 0].size)[0]
    return None if failed or any(one.severity == "problem" for one in posterior.warnings) else posterior.estimates
