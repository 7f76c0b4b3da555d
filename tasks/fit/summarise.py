"""The summarise stage: from a fit's adjusted draws to its published rows and warnings."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ...errors import listing
from ...findings import problem
from ...models.estimates.reliability import why_unreliable
from ...models.methods.unfitted import Unfitted
from ...models.problem import Chains, Draws, Posterior, Quantities
from ...models.sampling.diagnostics import convergence, verdict
from ...reports.words.findings import say
from ...results import CURVE_COLUMNS, ESTIMATE_COLUMNS, TABLES, Diagnostics, FitResult, typed_table
from ..plan.prepare import FitJob, by_leverage

TAIL_PULL = 0.25  # standard errors by which the widening may move a mean
_ROUNDING = 1e-9  # a standard error this far below the unadjusted one is that of a census
_LARGEST = 1e150  # the sum of the squares of such draws is still finite


def summarise(job: FitJob, chains: Chains, posterior: Posterior) -> FitResult:
    published = [_published(job, part.draws, part.adjusted) for part in posterior.quantities]
    parts = [_columns(job, part, draws) for part, draws in zip(posterior.quantities, published, strict=True)]
    columns = _stacked(parts)
    unadjusted = np.concatenate([part.draws.unadjusted for part in posterior.quantities], axis=-1)
    sampled = np.concatenate([np.full(len(part.names), not part.conditional) for part in posterior.quantities])
    checked = convergence(unadjusted[..., sampled]) if sampled.any() else np.full((3, 1), np.nan)
    statistics = np.tile([[checked[0].max()], [checked[1].min()], [checked[2].min()]], len(sampled))
    statistics[:, sampled] = checked[:, : sampled.sum()]
    count, length, _ = unadjusted.shape
    problems, doubts = [], []
    if sampled.any():
        names, effects = list(columns["parameter"][sampled]), columns["kind"][sampled] == "group-effect"
        problems, doubts = verdict(names, checked, chains.divergences, count * length, effects)
    real = [part.draws.unadjusted for part in posterior.quantities if not part.is_null]
    if not all(np.isfinite(draws).all() for draws in real) or any(np.isinf(draws).any() for draws in published):
        problems.append(problem("draws-not-finite"))
    columns |= dict(zip(("rhat", "ess_bulk", "ess_tail"), statistics, strict=True))
    about = job.problem.about
    return FitResult(
        analysis=job.analysis,
        subgroup=job.subgroup,
        estimates=_table(ESTIMATE_COLUMNS, job, columns, unadjusted.shape[-1]),
        draws=np.concatenate(published, axis=-1),
        draws_unadjusted=unadjusted,
        curves=_curves(job, posterior),
        diagnostics=Diagnostics(
            kernel=chains.kernel,
            chains=count,
            draws=length,
            divergences=chains.divergences,
            max_rhat=float(statistics[0].max()),
            min_ess_bulk=float(statistics[1].min()),
            min_ess_tail=float(statistics[2].min()),
            steps_per_draw=chains.steps_per_draw,
            problems=tuple(map(say, problems)),
        ),
        rows=job.rows,
        seed=job.sampler.seed,
        methods=f"{about.description} {_adjustment_sentence(job, posterior)}",
        priors=dict(about.priors),
        ratio=about.ratio,
        variables=dict(about.variables),
        warnings=tuple(map(say, (*_design_warnings(job, columns), *job.warnings, *posterior.warnings, *doubts))),
        notes=tuple(map(say, posterior.notes)),
        tables=_tables(job, posterior),
        details={"draws": _joint(job, posterior), **chains.details, **posterior.details},
    )


def _tables(job: FitJob, posterior: Posterior) -> dict[str, pd.DataFrame]:
    own = {
        name: _table(TABLES[name].columns, job, _said(table), len(table)) for name, table in posterior.tables.items()
    }
    overall = replace(job, subgroup=None)
    return own | {name: _table(TABLES[name].columns, overall, dict(t), len(t)) for name, t in job.tables.items()}


def _said(table: pd.DataFrame) -> dict[str, Any]:
    """A row's `note` may be a tuple of findings."""
    if "note" not in table:
        return dict(table)
    notes = [" ".join(map(say, own)) or None if isinstance(own, tuple) else own for own in table["note"]]
    return dict(table.assign(note=notes))


def _joint(job: FitJob, posterior: Posterior) -> str:
    """Whether draw i goes with draw i of the run's other fits."""
    moved = [
        p.adjusted and not np.array_equal(p.draws.projected, p.draws.unadjusted)
        for p in posterior.quantities
        if not p.is_null
    ]
    if job.inputs.analysis.adjust != "sandwich" or not any(moved):
        return "independent"
    return "joint" if all(moved) else "joint where adjusted"


def _published(job: FitJob, draws: Draws, adjusted: bool) -> np.ndarray:
    if not adjusted or job.inputs.analysis.adjust == "none":
        return draws.unadjusted
    if not job.variance.df:
        return np.full_like(draws.widened, np.nan)
    if (np.abs(draws.widened) <= _LARGEST).all() or not (np.abs(draws.projected) <= _LARGEST).all():
        return draws.widened
    # The exponential of a t's furthest draws can overflow, and a ratio of two such has no value.
    return np.where(np.isnan(draws.widened), draws.projected, np.clip(draws.widened, -_LARGEST, _LARGEST))


def _by_quantity(draws: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(draws.reshape(-1, draws.shape[-1]).T)


def _columns(job: FitJob, part: Quantities, published: np.ndarray) -> dict[str, Any]:
    flat, unadjusted = _by_quantity(published), _by_quantity(part.draws.unadjusted)
    adjusted = part.adjusted and job.inputs.analysis.adjust != "none"
    centre = unadjusted if adjusted and not job.variance.df else flat  # without an interval there is still an estimate
    tail = (1 - job.level) / 2
    lower, median, upper = np.quantile(np.sort(flat, axis=1), [tail, 0.5, 1 - tail], axis=1)  # sorting is the quicker
    projected = _by_quantity(part.draws.projected)
    se = projected.std(axis=1, ddof=1) if part.adjusted and job.variance.df else np.full(len(flat), np.nan)
    spread, mean = unadjusted.std(axis=1, ddof=1), centre.mean(axis=1)
    # A t with 1 degree of freedom has no mean, nor has the exponential of any t: a few far draws can decide it.
    erratic = np.zeros(len(flat), dtype=bool)
    if adjusted and job.variance.df and "mean" not in part.columns and not np.array_equal(flat, projected):
        steady = projected.mean(axis=1)
        erratic = ((job.variance.df <= 2) | (np.abs(mean - steady) > TAIL_PULL * se)) & (se > _ROUNDING * spread)
        mean = np.where(erratic, steady, mean)
    se = np.broadcast_to(part.columns.get("se", se), len(flat))
    columns = {
        "parameter": np.array(part.names, dtype=object),
        "mean": mean,
        "median": median if centre is flat else np.median(centre, axis=1),
        "sd": flat.std(axis=1, ddof=1),
        "lower": lower,
        "upper": upper,
        "se": se,
        "sd_unadjusted": spread,
        "deff": np.divide(se, spread, out=np.full(len(flat), np.nan), where=spread > 0) ** 2,
        "df": None if part.is_null else job.variance.df,
        "n": job.rows.analysed,
        "kind": np.array(part.kinds, dtype=object),
        "adjusted": adjusted,
        "unreliable": None,
        "erratic": erratic,
        **part.columns,
    }
    if part.events is not None and job.variance.share.any():  # the standards are about sampling error
        rows = np.broadcast_arrays(columns["mean"], se, columns["df"], *part.events.T[:2])
        columns["unreliable"] = np.array([why_unreliable(*row) for row in zip(*rows, strict=True)], dtype=object)
    return columns


def _table(schema: dict[str, tuple[str, str]], job: FitJob, columns: dict[str, Any], length: int) -> pd.DataFrame:
    return typed_table(
        schema, columns | {"analysis": job.analysis, "subgroup": job.subgroup, "level": job.level}, length
    )


def _stacked(parts: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    """A column that only some parts have is null in the others."""
    names = dict.fromkeys(name for part in parts for name in part)
    return {
        name: np.concatenate([np.broadcast_to(np.asarray(part.get(name)), len(part["parameter"])) for part in parts])
        for name in names
    }


@cache
def _no_curves() -> pd.DataFrame:
    return typed_table(CURVE_COLUMNS, {}, 0)


def _curves(job: FitJob, posterior: Posterior) -> pd.DataFrame:
    if not posterior.curves:
        return _no_curves().copy()
    columns: dict[str, list[Any]] = {name: [] for name in CURVE_COLUMNS}
    tails = [(1 - job.level) / 2, (1 + job.level) / 2]
    for curve in posterior.curves:
        published, unadjusted = _by_quantity(_published(job, curve.draws, True)), _by_quantity(curve.draws.unadjusted)
        for name, text in (("curve", curve.name), ("x_label", curve.x_label), ("y_label", curve.y_label)):
            columns[name] += [text] * len(curve.x)
        steady = curve.draws.unadjusted if job.inputs.analysis.adjust == "none" else curve.draws.projected
        numbers = (
            curve.x,
            steady.mean(axis=(0, 1)) if curve.centre is None else curve.centre,
            *np.quantile(published, tails, 1),
            *np.quantile(unadjusted, tails, 1),
        )
        for name, values in zip(
            ("x", "mean", "lower", "upper", "lower_unadjusted", "upper_unadjusted"), numbers, strict=True
        ):
            columns[name] += values.tolist()
    return _table(CURVE_COLUMNS, job, columns, len(columns["x"]))


def _design_warnings(job: FitJob, columns: dict[str, Any]) -> list[str]:
    analysis, df, warnings = job.inputs.analysis, job.variance.df, []
    if isinstance(job.problem, Unfitted):
        return []
    if analysis.adjust == "none":
        warnings.append("With `adjust: none` the intervals ignore the design, and are usually too narrow.")
    elif df == 0:
        warnings.append(
            "The design has 0 degrees of freedom on these rows: no stratum has them in two PSUs. There is no "
            "interval to give, so only point estimates are published. Widen the domain, or pool more years."
        )
    elif columns["erratic"].any():
        warnings.append(
            f"With {df} degree{'s' * (df > 1)} of freedom, a few far draws would decide the mean of "
            f"{listing(columns['parameter'][columns['erratic']])}, so `mean` is from before the widening. "
            "Do not quote `sd` or average the draws; read `se` and the interval."
        )
    if flagged := [
        f"{name} ({why})"
        for name, why in zip(columns["parameter"], columns["unreliable"], strict=True)
        if why and not why.startswith("no estimate")
    ]:
        warnings.append(f"Unreliable, by the NCHS presentation standards: {listing(flagged)}.")
    return warnings


def _adjustment_sentence(job: FitJob, posterior: Posterior) -> str:
    analysis = job.inputs.analysis
    if isinstance(job.problem, Unfitted):
        return "There are no estimates."
    if analysis.adjust == "none" or not any(part.adjusted for part in posterior.quantities):
        return "The draws are published without the design adjustment."
    if posterior.adjustment:
        return posterior.adjustment
    widening = f", and widened to a t with {job.variance.df} degrees of freedom" * (analysis.small_sample != "none")
    widening += " at most, allowing for the leverage of PSUs" * by_leverage(analysis, job.problem)
    if analysis.describe:
        return f"Standard errors are from {job.variance_method}. The draws have that spread{widening}."
    how = (
        "mapped by algorithm 1 of Williams and Savitsky (2019) to the design-based covariance"
        if analysis.adjust == "algorithm-1"
        else "centred on the weighted estimate and given its design-based covariance (after Williams and Savitsky 2019)"
    )
    return f"The draws are {how}, from {job.variance_method}{widening}."
