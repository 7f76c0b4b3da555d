"""Check `areas` against the data, and assemble the model that it describes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...errors import InputError, label, listing
from ...findings import method, warning
from ...study import Analysis
from ...study.codes import respelt
from ...study.keys import keys_of
from ...study.keys.areas import AreaKeys, Areas
from ..families import Family, Response, families_that, family_of
from ..formulas.expressions import column_expression
from ..formulas.model_matrix import numeric_values, typed
from ..formulas.parsing import Formula, parse_formula
from ..mixed.problem import parts_of
from ..mixed.scheme import has_plain_rows
from ..numerics.grouped import within
from ..priors.covariance import HALF_T_SCALES, away_from_zero
from ..problem import Inputs, Method, Problem
from ..regression.checks.fit_checks import observed_response
from ..regression.problem import Regression
from .cells import population_cells
from .counts import counted_units, wholly_observed
from .direct import Microdata, Published
from .fay_herriot import build_fay_herriot
from .maps import outlines, simplified
from .population import Population, column_of, labelled, read_population, refuse_repeats, table_of
from .poststratified import Poststratified
from .publishing import AreaOutputs
from .responses import Expected

AREA_KEYS = keys_of(AreaKeys)
_ONE_ESTIMATE = "With `areas.se` the data have one direct estimate an area. For microdata, remove `se`."


def area_columns(analysis: Analysis) -> list[str]:
    """The columns of the data that `areas` adds to a regression's."""
    return [analysis.areas.by, *analysis.by] if analysis.areas else []


def with_areas(regression: Regression, inputs: Inputs) -> Regression:
    analysis, keys, family = inputs.analysis, inputs.analysis.areas, regression.model.family
    if keys is None:
        return regression
    for key in ("neighbours", "se"):
        if getattr(keys, key) is not None:
            raise InputError(f"areas.{key} is for `method: fay-herriot`. Set that, or remove the key.")
    if keys.population is None:
        raise InputError(
            "areas.population: name the table to average the model over, with a row an area, cell or unit."
        )
    if not has_plain_rows(regression) or regression.model.outcome.means != ("",):
        raise InputError(
            f"`areas` needs one mean of the response, which the {family.name} family lacks. For a category's share, "
            "derive a 0/1 column and use `family: bernoulli`."
        )
    if family.overshoots:
        raise InputError(
            f"`areas` needs chances between 0 and 1, which the {family.link} link does not keep to. Remove `link`."
        )
    if not family.recorded_exactly:
        raise InputError(
            "`areas` uses each sampled row's own response, which `censored` and `misclassification` say is not known. "
            "Remove one. For the sampled areas, `by` or `margins` gives estimates of the true response."
        )
    formula, frame = parse_formula(analysis.formula), regression.frame
    expected, y = Expected(family, keys.below), numeric_values(formula.responses[0], frame)
    if keys.below is not None and (not _has_shares(family) or keys.below <= family.bounds[0]):
        able = listing(families_that(_has_shares))
        raise InputError(f"areas.below needs one of the families {able}, and a value that it can take.")
    if not (expected.proportion or family.has("variance")):
        raise InputError(f"`areas` needs the response's variance, which the {family.name} family does not define.")
    trials = regression.model.outcome.trials
    trials = np.ones(len(y)) if trials is None else trials
    if family.has_trials:  # the column may hold successes or shares, which the family has told apart
        y = observed_response(regression.model)[0]
    elif keys.below is not None:
        y = _below(y, keys.below, formula)

    population = _population(inputs, keys, table_of(keys.population, "population"))
    area = population.locate(frame.loc[:, keys.by], f"The data's column '{keys.by}'")
    cells, sampled, placement = population_cells(regression, formula, population, area, keys.by, expected.linear)
    assert inputs.variance is not None
    sample = Microdata(y, inputs.survey_weights * trials, area, inputs.variance, expected.proportion, trials=trials)
    outputs = replace(_outputs(keys, formula, population, sample), may_be_opt_in=inputs.may_be_opt_in)

    warnings, groups = list(placement.warnings), regression.model.predictor.groups
    psu = inputs.variance.unit
    own_effects = [term for term in placement.present if within(groups[term.source].grouping.codes, area)]
    regression = _kept_from_zero(regression, {term.scalars[0].name for term in own_effects})
    if not own_effects and keys.by not in formula.fixed.columns:
        warnings.append(warning("synthetic-areas", keys.by))
    elif keys.below is not None:
        warnings.append(warning("shares-trust-the-tail"))
    inner = [g.grouping for g in groups if within(g.grouping.codes, psu) and not within(area, g.grouping.codes)]
    if inner and all(within(one.codes, area) for one in inner) and not within(psu, area):
        warnings.append(warning("psus-cut-by-area", inner[0].name))
    absent = dict.fromkeys(groups[term.source].grouping.name for term in placement.absent)
    about, averaged = regression.about, method("poststratified", keys.by, absent=list(absent))
    about = replace(about, methods=(*about.methods, averaged), warnings=(*about.warnings, *warnings))
    parts = {"outputs": outputs, "expected": expected, "population": cells, "sampled": sampled, "placement": placement}
    return Poststratified(**parts_of(regression) | {"about": about}, inner=regression, **parts)


def _has_shares(family: Family) -> bool:
    return family.continuous and family.has("cdf")


def _kept_from_zero(regression: Regression, names: set[str]) -> Regression:
    """Give the named standard deviations the default prior of areas, unless the study states their priors."""
    scalars = [
        replace(s, prior=away_from_zero(s.prior.arguments[-1] / HALF_T_SCALES)) if s.name in names and s.default else s
        for s in regression.scalars
    ]
    priors = dict(regression.about.priors) | {s.name: s.describe_prior() for s in scalars if s.name in names}
    return replace(regression, scalars=scalars, about=replace(regression.about, priors=priors))


def _below(y: np.ndarray, threshold: float, formula: Formula) -> np.ndarray:
    if not y.min() < threshold <= y.max():
        raise InputError(
            f"areas.below is {threshold:g}, but {formula.responses[0].name} runs from {y.min():.4g} to {y.max():.4g}. "
            "Give the threshold on the scale of the response as the formula writes it."
        )
    return (y < threshold).astype(float)


def _population(inputs: Inputs, keys: Areas, table: pd.DataFrame) -> Population:
    """Read the population table.

    With `by`, only this subgroup's rows are kept, though a Fay-Herriot model can do with a table that has no subgroups.
    """
    analysis = inputs.analysis
    for name in analysis.by:
        if analysis.method == "fay-herriot" and name.casefold() not in {str(own).casefold() for own in table.columns}:
            if keys.count is not None or table.loc[:, column_of(table, keys.by, "areas.by").name].duplicated().any():
                column_of(table, name, "by")  # its counts are not the subgroup's
            continue
        labels, codes = labelled(column_of(table, name, "by"))
        if (own := respelt([label(inputs.frame[name].tolist()[0])], labels)[0]) not in labels:
            raise InputError(f"by: the population table has no row where {name} is {own}; it has {listing(labels)}.")
        table = table.loc[codes == labels.index(own)].reset_index(drop=True)
    return read_population(table, keys)


def _outputs(keys: Areas, formula: Formula, population: Population, sample: Microdata | Published) -> AreaOutputs:
    name = formula.responses[0].name
    quantity = f"share with {name} below {keys.below:g}" if keys.below is not None else f"mean of {name}"
    shapes = None if keys.map is None else simplified(outlines(keys, population.labels))
    counted, doubts = None, ()
    if isinstance(sample, Microdata):
        counted, doubts = counted_units(population, sample, keys.count)
        sample = replace(sample, observed=wholly_observed(sample, counted, len(population.labels)))
    outputs = AreaOutputs(keys, population, sample, quantity, shapes, counted, doubts)
    unknown = population.sizes is None and (isinstance(sample, Published) or not outputs.direct.sampled.all())
    if unknown and (keys.regions or (keys.benchmark and isinstance(sample, Published))):
        raise InputError(
            f"areas.{'regions' if keys.regions else 'benchmark'} needs each area's population. Name its column of the "
            "population table in `areas.count`."
        )
    if keys.exceeds is not None and sample.proportion and not 0 < keys.exceeds < 1:
        raise InputError(f"areas.exceeds: the areas' values are proportions, so give one, not {keys.exceeds:g}.")
    return outputs


def _keys(analysis: Analysis) -> Areas:
    if analysis.areas is None:
        raise InputError("fay-herriot needs `areas`, as in `areas: {by: county, population: counties.csv}`.")
    return analysis.areas


def _fay_herriot_columns(analysis: Analysis) -> list[str]:
    """The columns that the analysis uses. Without a population table, the data's own columns describe the areas."""
    keys, formula = _keys(analysis), parse_formula(analysis.formula)
    own = [*formula.fixed.columns, *filter(None, [keys.count]), *keys.regions] if keys.population is None else []
    responses = [name for response in formula.responses for name in response.columns]
    return [*responses, *area_columns(analysis), *filter(None, [keys.se]), *own]


def _may_be_missing(analysis: Analysis) -> list[str]:
    """The columns that may have gaps. In a table of direct estimates, an area without an estimate is one to predict."""
    keys = _keys(analysis)
    return [name for name in _fay_herriot_columns(analysis) if name != keys.by] if keys.se else []


def _fay_herriot(inputs: Inputs) -> Problem:
    analysis, keys = inputs.analysis, _keys(inputs.analysis)
    formula, family = parse_formula(analysis.formula), family_of(analysis)
    if formula.groups or formula.splines or formula.offsets or len(formula.responses) > 1:
        raise InputError(
            "fay-herriot takes one response and plain terms, and adds the areas' effects by itself. Remove group "
            "terms, s() and offsets; or remove `method`, for a unit-level model."
        )
    if not family.quasi or family.link not in ("identity", "logit"):
        raise InputError(
            "fay-herriot takes `family: gaussian` for means, or bernoulli for proportions, with its logit."
        )
    if analysis.adjust == "none":
        raise InputError("`adjust: none` has no effect with fay-herriot, whose variances are the design's. Remove it.")
    if keys.below is not None and (keys.se or family.binary):
        raise InputError("areas.below needs each row's own amount. Remove `areas.se` and `family`, or remove it.")
    frame = typed(inputs.frame, [replace(formula, fixed=parse_formula("y ~ 1").fixed)])
    if keys.se:
        refuse_repeats(*labelled(frame.loc[:, keys.by]), f"The data's column '{keys.by}'", _ONE_ESTIMATE)
    table = _own_table(frame, formula, keys) if keys.population is None else table_of(keys.population, "population")
    population = _population(inputs, keys, table)
    area = population.locate(frame.loc[:, keys.by], f"The data's column '{keys.by}'")
    proportion = family.binary or keys.below is not None
    if keys.se:
        sample = _published(frame, formula, keys.se, population, area, proportion)
    else:
        response = Response(formula, frame, inputs.weights, np.zeros(len(frame)))
        y = response.binary(family.name) if family.binary else response.numbers(family.name)
        y = y if keys.below is None else _below(y, keys.below, formula)
        assert inputs.variance is not None
        sample = Microdata(y, inputs.survey_weights, area, inputs.variance, proportion)
        if np.bincount(area).max() == 1:
            raise InputError("every area has one row. If these are direct estimates, name their `areas.se`.")
    outputs = _outputs(keys, formula, population, sample)
    problem = build_fay_herriot(inputs, formula, outputs)
    if not keys.se and np.isnan(outputs.direct.variance).all() and not outputs.observed.all():
        problem = replace(problem, about=replace(problem.about, warnings=(warning("no-area-with-two-psus"),)))
    return problem


def _own_table(frame: pd.DataFrame, formula: Formula, keys: Areas) -> pd.DataFrame:
    names = list(dict.fromkeys([keys.by, *formula.fixed.columns, *filter(None, [keys.count]), *keys.regions]))
    distinct = frame.loc[:, names].groupby(keys.by, observed=True).nunique(dropna=False)
    if varying := [str(name) for name in distinct.columns if (distinct[name] > 1).any()]:
        raise InputError(
            f"fay-herriot's covariates describe areas, but {listing(varying)} varies within them. Give each area's "
            "value in `areas.population`; or remove `method`, for a unit-level model."
        )
    return frame.drop_duplicates(keys.by).reset_index(drop=True)


def _published(
    frame: pd.DataFrame, formula: Formula, column: str, population: Population, area: np.ndarray, proportion: bool
) -> Published:
    given = frame.loc[:, list(formula.responses[0].columns)].notna().all(axis=1).to_numpy()
    frame = frame.loc[given]
    y = numeric_values(formula.responses[0], frame)
    numbers = frame.loc[:, column].dtype == float
    se = numeric_values(column_expression(column), frame.fillna({column: 0.0}) if numbers else frame)
    labels = np.array(population.labels, dtype=object)[area[given]]
    if (se < 0).any():
        raise InputError(f"areas.se: '{column}' is negative for {listing(labels[se < 0])}. Give standard errors.")
    if proportion and (bad := (y < 0) | (y > 1)).any():
        raise InputError(
            f"with `family: bernoulli` a direct estimate is a proportion, but those of {listing(labels[bad])} are not "
            "between 0 and 1. Divide percentages, and their standard errors, by 100."
        )
    if not ((se > 0) & ((y * (1 - y) > 0) | (not proportion))).any():
        raise InputError(f"areas.se: no area has a usable standard error in '{column}'.")
    sizes = np.ones(len(population.labels)) if population.sizes is None else population.sizes
    return Published(y, se, area[given], sizes, proportion)


FAY_HERRIOT = Method(_fay_herriot, _fay_herriot_columns, AREA_KEYS, _may_be_missing, needs_weights=False)
