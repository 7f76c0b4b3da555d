"""Check a case-cohort analysis against its data, and choose the model of its expensive covariates."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from ...errors import InputError, label, listing
from ...findings import Finding, method, warning
from ...study import Analysis
from ...study.keys import keys_of
from ...study.keys.case_cohort import CaseCohortKeys
from ..families import family_of
from ..formulas.expressions import column_expression
from ..formulas.model_matrix import INTERCEPT, full_rank_root, numeric_values, typed
from ..formulas.parsing import Formula, parse_formula
from ..formulas.refusals import require_plain
from ..priors.parameters import with_priors
from ..problem import About, Inputs, Method
from ..regression.build import read_response, regression_columns
from ..regression.predictors.coefficients import coefficient_facts, family_facts
from ..regression.predictors.predictor import Predictor
from .covariates import BootstrapFit, NormalFit
from .problem import CaseCohort

MOST_LEVELS = 10  # a numeric column with more distinct values is continuous
FEW_CONTROLS = 5
_DEPENDENCE_LEVEL = 0.01


def _columns(analysis: Analysis) -> list[str]:
    return [*regression_columns(analysis), *analysis.expensive, *analysis.auxiliary, *analysis.composition]


def _expensive(analysis: Analysis) -> list[str]:
    """The expensive covariates.

    A composition is measured as a whole, so one expensive part makes them all expensive.
    """
    parts = analysis.composition if set(analysis.composition) & set(analysis.expensive) else []
    return list(dict.fromkeys([*analysis.expensive, *parts]))


def _check_keys(inputs: Inputs, formula: Formula) -> None:
    analysis, covariates = inputs.analysis, formula.fixed.columns
    if family_of(analysis).name != "cox":
        raise InputError("case-cohort is a Cox regression. Set `family: cox`, and the response Surv(time, event).")
    require_plain(formula, "case-cohort", offsets=True)
    if np.ptp(inputs.survey_weights) > 0:
        raise InputError(
            "case-cohort models the whole cohort, so it takes no weights. Remove `design.weight` and keep every row, "
            "or use `method: pseudo-posterior` for a weighted Cox regression."
        )
    if not analysis.expensive:
        raise InputError("case-cohort needs `expensive`: the covariates that were measured on only part of the cohort.")
    reference = analysis.composition[-1:]
    for name in analysis.expensive:
        if name not in covariates + reference:
            raise InputError(f"expensive: '{name}' is not among the formula's covariates ({listing(covariates)}).")
    elsewhere = [column for part in (*formula.responses, *formula.offsets) for column in part.columns]
    if both := [name for name in _expensive(analysis) if name in elsewhere + analysis.auxiliary]:
        raise InputError(
            f"expensive: '{both[0]}' is also in the response, an offset or `auxiliary`. Remove it from one."
        )
    if outcomes := [name for name in analysis.auxiliary if any(name in part.columns for part in formula.responses)]:
        raise InputError(
            f"auxiliary: '{outcomes[0]}' is part of the response, which the method uses anyway. Remove it."
        )
    if reference:
        parts = analysis.composition[:-1]
        if not parts or reference[0] in covariates or len(set(parts)) < len(parts) or not set(parts) <= set(covariates):
            raise InputError(
                "composition: list the parts that are in the formula, then one that is not, such as the remainder. "
                "Each is replaced by the log of its ratio to that last one."
            )


def _log_ratios(frame: pd.DataFrame, parts: list[str]) -> tuple[pd.DataFrame, list[Finding]]:
    """The additive log-ratio transform (equation 2.10), with zeros at half the smallest positive value."""
    values = np.column_stack([numeric_values(column_expression(name), frame) for name in parts])
    if (values < 0).any() or not values.any(axis=1).all():
        raise InputError(
            f"composition: {listing(parts)} must be 0 or more, and not all 0 on a row. List codes for 'not measured' "
            "under `data.missing`."
        )
    least = values[values > 0].min() / 2
    logs = np.log(np.maximum(values, least))
    done = method("log-ratios", parts, zeros=least if (values == 0).any() else None)
    return frame.assign(**{name: logs[:, j] - logs[:, -1] for j, name in enumerate(parts[:-1])}), [done]


def _discrete(frame: pd.DataFrame, formula: Formula, name: str) -> bool:
    factors = formula.fixed.factors.values()
    as_factor = any(f.function == "C" and f.arguments()[0][0].name == name for f in factors)
    return frame[name].dtype != float or as_factor or len(frame[name].unique()) <= MOST_LEVELS


def _bootstrap(
    inputs: Inputs, x: np.ndarray, by: list[str], measured: np.ndarray, event: np.ndarray
) -> tuple[BootstrapFit, list[Finding]]:
    frame, warnings = inputs.frame, []
    cell = frame.groupby(by, observed=True).ngroup().to_numpy() if by else np.zeros(len(frame), dtype=int)
    unmeasured, controls = np.bincount(cell, ~measured), np.bincount(cell, measured & ~event)

    def named(cells: np.ndarray) -> list[str]:
        rows = [frame.iloc[int(np.argmax(cell == c))] for c in np.flatnonzero(cells)]
        return [f"({', '.join(f'{name}={label(row[name])}' for name in by) or 'all rows'})" for row in rows]

    if (empty := np.bincount(cell, measured) == 0).any():
        raise InputError(
            f"nobody was measured in the cell {listing(named(empty), 3)}, so the bootstrap has nothing to draw. Merge "
            "levels, use fewer `auxiliary` columns, or set `covariate_model: normal`."
        )
    if (thin := (unmeasured > 2 * controls) & (controls < FEW_CONTROLS)).any():
        warnings.append(warning("few-controls", named(thin), limit=FEW_CONTROLS, rows=int(unmeasured[thin].sum())))
    return BootstrapFit.of(x, cell, measured), warnings


def _dependence(z: np.ndarray, others: np.ndarray, cell: np.ndarray) -> bool:
    """Whether, within cells, some column of `z` has a linear regression on `others`, by F tests."""
    z, others = (part - pd.DataFrame(part).groupby(cell).transform("mean").to_numpy() for part in (z, others))
    z, degrees = z[:, z.std(axis=0) > 1e-12], len(z) - len(set(cell)) - others.shape[1]
    if degrees < 1 or not z.size:
        return False
    explained = np.sum((others @ np.linalg.lstsq(others, z)[0]) ** 2, axis=0)
    ratios = explained / others.shape[1] / np.maximum((z**2).sum(axis=0) - explained, 1e-300) * degrees
    return bool(fdtrc(others.shape[1], degrees, ratios.max()) < _DEPENDENCE_LEVEL / z.shape[1])


def _normal(inputs: Inputs, x: np.ndarray, names: list[str], costly: np.ndarray, measured: np.ndarray) -> NormalFit:
    frame, analysis = inputs.frame, inputs.analysis
    predictors = {INTERCEPT: np.ones(len(x))} | {names[j]: x[:, j] for j in np.flatnonzero(~costly)}
    for name in analysis.auxiliary:
        if frame[name].dtype == float:
            predictors.setdefault(name, numeric_values(column_expression(name), frame))
        else:
            predictors |= {
                f"{name}[T.{k}]": 1.0 * (frame[name] == k).to_numpy() for k in frame[name].cat.categories[1:]
            }
    matrix = np.column_stack(list(predictors.values()))
    if measured.sum() < matrix.shape[1] + costly.sum() + FEW_CONTROLS:
        raise InputError(
            f"{measured.sum()} measured rows are too few to regress {costly.sum()} expensive covariates on "
            f"{matrix.shape[1]} predictors. Use fewer `auxiliary` columns or terms."
        )
    try:
        every = [*predictors, *(names[j] for j in np.flatnonzero(costly))]
        full_rank_root(np.hstack([matrix, x[:, costly]])[measured], np.ones(measured.sum()), every)
    except InputError as error:
        raise InputError(f"in the model of the expensive covariates, on the measured rows: {error}") from None
    return NormalFit.of(x, costly, matrix, measured)


def _covariate_model(
    inputs: Inputs, predictor: Predictor, x: np.ndarray, costly: np.ndarray, measured: np.ndarray, event: np.ndarray
) -> tuple[BootstrapFit | NormalFit, Finding, list[Finding]]:
    """Fit the model of the expensive covariates. Return it with its method's finding and any warnings.

    By default it is the bootstrap, unless that would ignore a continuous predictor of continuous covariates.
    """
    analysis, frame, names = inputs.analysis, inputs.frame, predictor.names
    formula, expensive = parse_formula(analysis.formula), _expensive(analysis)
    cheap = [name for name in dict.fromkeys([*formula.fixed.columns, *analysis.auxiliary]) if name not in expensive]
    continuous = [name for name in cheap if not _discrete(frame, formula, name)]
    discrete = [name for name in expensive if name in formula.fixed.columns and _discrete(frame, formula, name)]
    uses = [predictor.matrix.variables[names[j]] for j in np.flatnonzero(costly)]

    if analysis.covariate_model == "normal" or (analysis.covariate_model is None and continuous and not discrete):
        if any(len(used) > 1 for used in uses) or len(set(uses)) < len(uses):
            raise InputError(
                "the normal model takes each expensive covariate as one numeric term, in no interaction. Simplify "
                "the formula, or set `covariate_model: bootstrap`."
            )
        warnings = [warning("discrete-as-normal", discrete)] if discrete else []
        return _normal(inputs, x, names, costly, measured), method("normal-covariates", cheap), warnings

    needed = [*analysis.auxiliary, *(name for used in uses for name in used)]
    if lost := [name for name in continuous if name in needed]:
        raise InputError(
            f"the bootstrap model works within cells, so it cannot use '{lost[0]}', which is continuous, as an "
            "auxiliary or in an interaction with an expensive covariate. Group it in `derive`, or set "
            "`covariate_model: normal`."
        )
    by = [name for name in cheap if name not in continuous]
    fit, warnings = _bootstrap(inputs, x * costly, by, measured, event)
    controls = measured & ~event
    if continuous and _dependence(
        x[controls][:, costly], frame.loc[controls, continuous].to_numpy(), fit.cell[controls]
    ):
        warnings.append(warning("related-covariates", continuous))
    return fit, method("bootstrap-covariates", by, unrelated=continuous), warnings


def _build(inputs: Inputs) -> CaseCohort:
    analysis = inputs.analysis
    formula, expensive = parse_formula(analysis.formula), _expensive(analysis)
    _check_keys(inputs, formula)
    known = inputs.frame.loc[:, expensive].notna().to_numpy()
    measured, warnings = known.all(axis=1), []
    if not measured.any():
        raise InputError(
            f"no row has all of {listing(expensive)}. Check `expensive`, and the codes for missing values."
        )
    if partly := int((known.any(axis=1) & ~measured).sum()):
        warnings.append(warning("partly-measured", rows=partly))
    # Unmeasured rows borrow values, so that the columns can be built and scaled. The model never sees those.
    donors = np.arange(len(measured))
    donors[~measured] = np.resize(np.flatnonzero(measured), (~measured).sum())
    frame = inputs.frame.assign(**{name: inputs.frame[name].array.take(donors) for name in expensive})
    frame, transform = _log_ratios(typed(frame, []), analysis.composition) if analysis.composition else (frame, [])

    family = family_of(analysis)
    inputs, outcome = read_response(replace(inputs, frame=frame), family, weighted=False)
    time, event = outcome.y[0], outcome.y[1] > 0
    predictor = Predictor.of(formula, formula.offsets, family, inputs, False)
    columns = predictor.columns(inputs.frame, original=True)
    scalars, root = predictor.coefficients(columns.fixed, np.ones(len(time)), outcome, True)
    variables = predictor.matrix.variables
    costly = np.array([bool(set(variables[name]) & set(expensive)) for name in predictor.names])
    renamed = {part: f"log({part}/{analysis.composition[-1]})" for part in analysis.composition[:-1]}
    scalars = with_priors([replace(s, name=renamed.get(s.name, s.name)) for s in scalars], analysis.priors)
    x = columns.fixed - columns.fixed.mean(axis=0)

    text = analysis.formula.strip()
    covariates, model = None, method("case-cohort", formula=text)
    if measured.all():
        warnings.append(warning("all-measured", expensive))
    elif not (measured & event).any() or not (measured & ~event).any():
        raise InputError(
            f"{listing(expensive)} must be measured on some cases and some non-cases, but is on only one kind. Check "
            "the event's coding, and that the subcohort's values are in the data."
        )
    else:
        covariates, kind, doubts = _covariate_model(inputs, predictor, x, costly, measured, event)
        model = method("case-cohort-averaged", expensive, formula=text, rows=(~measured).sum(), why=kind)
        warnings += doubts
    about = About(
        (model, *transform),
        {scalar.name: scalar.describe_prior() for scalar in scalars},
        family.links[family.link],
        {renamed.get(name, name): used for name, used in variables.items() if name != INTERCEPT},
        tuple(warnings),
        details={"family": family_facts(family), "parameters": coefficient_facts(predictor, ("",))},
    )
    x, offset = np.where(~measured[:, None] & costly, 0.0, x), columns.offset - columns.offset.mean()
    return CaseCohort(about, scalars, root / np.sqrt(event.mean()), x, offset, time, event, measured, covariates)


CASE_COHORT = Method(_build, _columns, keys_of(CaseCohortKeys), _expensive, needs_weights=False)
