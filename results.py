"""The result of one fit, and the columns of the tables that a run publishes. It needs neither JAX nor Prefect."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from .findings import Finding

if TYPE_CHECKING:
    from .models.estimates.storage import Imputations
    from .models.estimates.wald import Hypothesis

# Column name -> (pandas dtype, description). The descriptions go into the published Parquet metadata.
ESTIMATE_COLUMNS: dict[str, tuple[str, str]] = {
    "analysis": ("string", "Name of the analysis in the study file."),
    "subgroup": ("string", "The subgroup, as 'column=value, column=value'; null unless the analysis has `by`."),
    "parameter": ("string", "Name of the parameter or derived quantity."),
    "mean": (
        "float64",
        "The estimate: a parameter's posterior mean before any small-sample widening, or the value of a statistic, "
        "margin or contrast at the estimates that it is made from.",
    ),
    "median": ("float64", "The posterior median."),
    "sd": ("float64", "Standard deviation of the published draws, small-sample widening included; null if df is 0."),
    "lower": ("float64", "Lower end of the equal-tailed interval; null if df is 0."),
    "upper": ("float64", "Upper end of the equal-tailed interval; null if df is 0."),
    "level": ("float64", "Probability between lower and upper."),
    "se": ("float64", "Design-based standard error, before small-sample widening; null where there is none."),
    "sd_unadjusted": ("float64", "Standard deviation of the draws before the design adjustment."),
    "deff": ("float64", "Design effect: the square of se over the unadjusted variance."),
    "df": ("Int64", "Design degrees of freedom."),
    "n": ("Int64", "Rows analysed."),
    "rhat": ("float64", "Rank-normalised split R-hat of the unadjusted draws."),
    "ess_bulk": ("float64", "Bulk effective sample size of the unadjusted draws."),
    "ess_tail": ("float64", "Tail effective sample size of the unadjusted draws."),
    "kind": (
        "string",
        "coefficient, auxiliary (such as sigma), group-scale, group-effect, spline, selection, mean, margin, "
        "difference, ratio, total, quantile, share, slope, survival, contrast, probability (of a comparison), effect, "
        "effect-ratio, potential-mean, fraction, area, direct, region, functional, or the name of another statistic "
        "of `describe`.",
    ),
    "adjusted": ("bool", "Whether the published draws carry the design adjustment."),
    "unreliable": (
        "string",
        "Why the estimate is unreliable, as when a proportion fails the presentation standards, or why there is none.",
    ),
    "p_above_zero": ("float64", "For a contrast: the probability that it is above zero."),
    "p_value": ("float64", "For a contrast: the two-sided p-value of its being `against`."),
    "against": ("float64", "The value that is tested: as the study states it, or else 0, or 1 for a ratio."),
    "e_value": ("float64", "For an effect: the risk ratio by which an unmeasured confounder could explain it away."),
    "e_value_limit": ("float64", "The same for its limit that is nearer to no effect; 1 if the interval holds that."),
    "prior_share": (
        "float64",
        "Roughly, the share of the estimate's variance that the priors determine: 0 is all data, 1 all prior.",
    ),
    "prior_shift": (
        "float64",
        "Roughly, how far the priors move the estimate from the weighted one, in standard errors.",
    ),
    "fmi": ("float64", "Fraction of missing information, by Rubin's rules; null without imputations."),
    "imputations": ("Int64", "How many imputations were pooled; null without any."),
    "population": ("float64", "For a statistic of `describe`: the total weight of the rows analysed."),
    "mc_error": ("float64", "The standard deviation that `mean` has from the imputations being few; null without any."),
}

CURVE_COLUMNS: dict[str, tuple[str, str]] = {
    "analysis": ESTIMATE_COLUMNS["analysis"],
    "subgroup": ESTIMATE_COLUMNS["subgroup"],
    "curve": ("string", "Name of the curve, such as a spline term."),
    "x_label": ("string", "What x is."),
    "y_label": ("string", "What the curve's height is."),
    "x": ("float64", "Position on the curve."),
    "mean": ("float64", "Mean height of the curve at x."),
    "lower": ("float64", "Lower end of the pointwise band of the published draws."),
    "upper": ("float64", "Upper end of the pointwise band of the published draws."),
    "lower_unadjusted": ("float64", "Lower end of the pointwise band before the design adjustment."),
    "upper_unadjusted": ("float64", "Upper end of the pointwise band before the design adjustment."),
    "level": ESTIMATE_COLUMNS["level"],
}


class TableSchema(NamedTuple):
    """The description of a published table, and the type and description of each of its columns."""

    about: str
    columns: dict[str, tuple[str, str]]  # as ESTIMATE_COLUMNS, starting with analysis and subgroup


FIT_KEY = {name: ESTIMATE_COLUMNS[name] for name in ("analysis", "subgroup")}
_BESIDE = ("parameter", "mean", "se", "lower", "upper", "level", "n", "unreliable")  # shown beside the main estimates
# The further tables that a fit may have. Each is published as <name>.parquet.
TABLES: dict[str, TableSchema] = {
    "tests": TableSchema(
        "Wald tests: a row for each analysis, subgroup and term.",
        FIT_KEY
        | {
            "term": ("string", "What is tested, such as a term of the formula."),
            "kind": (
                "string",
                "term, variable (all its terms), nonlinear, proportional-hazards, calibration, association or effect.",
            ),
            "wald": ("float64", "The Wald statistic; `basis` says what its covariance is from."),
            "df_num": ("float64", "Numerator degrees of freedom of its F distribution."),
            "df_den": ("float64", "Denominator degrees of freedom."),
            "p_value": ("float64", "The p-value; null if the test cannot be made."),
            "note": ("string", "Why the test cannot be made, or what kind of test it is."),
            "basis": ("string", "design, or posterior where priors have a say in the estimate and its covariance."),
            "entry": ("string", "For a test across subgroups, the entry of `describe` that it compares; else null."),
        },
    ),
    "associations": TableSchema(
        "An exposure's estimates: a row for each model, subgroup and form of the exposure.",
        FIT_KEY
        | {
            "model": ("string", "The model's name in `adjust_for`."),
            "exposure": ("string", "'per 10', 'Q1' and on, 'trend'; or a category's level, or 'overall' for them all."),
            "estimate": ("float64", "A ratio where the link gives one, and else a difference."),
            "lower": ("float64", "Lower end of its interval; null for a reference level."),
            "upper": ("float64", "Upper end of its interval."),
            "p_value": ("float64", "Two-sided, of no association."),
            "p_interaction": ("float64", "For a subgroup: of the same association at every level of its column."),
            "n": ("Int64", "Rows analysed, in the group if the row is for one."),
            "events": ("Int64", "Events among those rows; null unless the response is an event."),
            "measure": ("string", "What the estimate is, such as an odds ratio."),
            "least": ("float64", "The exposure's least value in a quantile group."),
            "most": ("float64", "Its greatest value there."),
            "unreliable": ESTIMATE_COLUMNS["unreliable"],
            "fit": ("string", "The analysis in estimates.parquet that the row is from."),
            "parameter": ("string", "Its coefficient there."),
        },
    ),
    "areas": TableSchema(
        "Small-area estimates: a row for each area and larger region.",
        FIT_KEY
        | {
            "scale": ("string", "'area', a column of `regions`, or 'all' for the whole population."),
            "area": ("string", "The area's or region's name."),
            "parameter": ("string", "Its name in estimates.parquet and in the draws."),
            "population": ("float64", "Its population count; null if unknown."),
            "n": ("Int64", "Rows sampled in it."),
            "psus": ("Int64", "PSUs that those rows lie in."),
            "mean": ("float64", "The model's estimate."),
            "sd": ("float64", "Its posterior standard deviation."),
            "lower": ("float64", "Lower end of its interval."),
            "upper": ("float64", "Upper end of its interval."),
            "direct": ("float64", "The weighted estimate from its own rows; null without any."),
            "direct_se": ("float64", "The design-based standard error of that; null where the design gives none."),
            "smoothed_se": ("float64", "That standard error after smoothing across areas."),
            "rank": ("float64", "Median rank among its scale; 1 is the lowest value."),
            "rank_lower": ("float64", "Lower end of the rank's interval."),
            "rank_upper": ("float64", "Upper end of the rank's interval."),
            "p_exceeds": ("float64", "Probability that its value is above `areas.exceeds`; null without that key."),
            "note": ("string", "What the estimate rests on, where that is not an ordinary sample."),
        },
    ),
    "checks": TableSchema(
        "Checks of fit: weighted statistics of the response beside what the model predicts.",
        FIT_KEY
        | {
            "check": ("string", "distribution, or calibration for groups of rows by predicted value."),
            "statistic": ("string", "What is averaged over the weighted rows."),
            "observed": ("float64", "Its weighted value in the data."),
            "predicted": ("float64", "Its posterior predictive mean."),
            "lower": ("float64", "Lower end of the range in which the observed value should lie."),
            "upper": ("float64", "Upper end of that range."),
            "level": ESTIMATE_COLUMNS["level"],
            "se": ("float64", "Design-based standard error of observed minus predicted, allowing for the fit."),
            "p_value": ("float64", "Two-sided, of that difference; null where the model fits the statistic exactly."),
        },
    ),
    "balance": TableSchema(
        "The covariates of the untreated and the treated, before and after weighting by the propensity.",
        FIT_KEY
        | {
            "variable": ("string", "The covariate."),
            "category": ("string", "The level whose share is given; null for a number, whose mean is."),
            "untreated": ("float64", "Its mean among the untreated, with the survey weights."),
            "treated": ("float64", "Its mean among the treated."),
            "difference": ("float64", "Treated minus untreated, over the root of the mean of their variances."),
            "untreated_weighted": ("float64", "As `untreated`, weighted by the propensity too."),
            "treated_weighted": ("float64", "As `treated`, weighted by the propensity too."),
            "difference_weighted": ("float64", "Their difference, over the same standard deviation."),
        },
    ),
    "overlap": TableSchema(
        "The distribution of the propensity among the untreated and the treated.",
        FIT_KEY
        | {
            "lower": ("float64", "Lower end of a range of the chance of treatment."),
            "upper": ("float64", "Upper end of that range."),
            "untreated": ("float64", "The weighted share of the untreated who lie in it."),
            "treated": ("float64", "The weighted share of the treated who lie in it."),
        },
    ),
    "trends": TableSchema(
        "Trends over the levels of a column of `by`: a row for each quantity, in each subgroup of the other columns.",
        FIT_KEY
        | {
            "parameter": ("string", "The quantity's name in estimates.parquet."),
            "change": ("float64", "The least-squares slope of its estimates: the change for a year, or for one unit."),
            "se": ("float64", "Design-based standard error of the change."),
            "lower": ("float64", "Lower end of its interval."),
            "upper": ("float64", "Upper end of its interval."),
            "level": ESTIMATE_COLUMNS["level"],
            "df": ("Int64", "Its degrees of freedom."),
            "p_linear": ("float64", "Two-sided p-value of no slope."),
            "quadratic": ("float64", "The coefficient of the square in a least-squares parabola; null for two levels."),
            "quadratic_se": ("float64", "Its design-based standard error."),
            "p_quadratic": ("float64", "Two-sided p-value of no curvature."),
            "unreliable": ("string", "Why the trend is unreliable, or why there is none."),
        },
    ),
    "comparison": TableSchema(
        "Models compared on the same rows: a row for each. Lower is better.",
        FIT_KEY
        | {
            "set": ("string", "The value of `compare` that the models share."),
            "effective_parameters": (
                "float64",
                "The sum of the design effects of the parameters, the intercept left out.",
            ),
            "aic": ("float64", "The design-based AIC of Lumley and Scott (2015)."),
            "aic_difference": ("float64", "Above the lowest in the set."),
            "aic_difference_se": ("float64", "Design-based standard error of that difference."),
            "cv": ("float64", "Minus twice the weighted log-likelihood of PSUs that were left out of the fit."),
            "cv_difference": ("float64", "Above the lowest in the set."),
            "cv_difference_se": ("float64", "Design-based standard error of that difference."),
        },
    ),
    "complete_cases": TableSchema(
        "For each estimate that rests on imputed values, that from the rows which lack nothing.",
        FIT_KEY | {name: ESTIMATE_COLUMNS[name] for name in _BESIDE},
    ),
    "imputation_sensitivity": TableSchema(
        "Estimates with the imputed values of a variable shifted: a row for each estimate, variable and shift.",
        FIT_KEY
        | {name: ESTIMATE_COLUMNS[name] for name in _BESIDE}
        | {
            "variable": ("string", "The variable whose imputed values are shifted."),
            "shift": ("float64", "What is added to them, or to a category's log odds; 0 is the published estimate."),
            "null": ("float64", "The value of no effect; null for a quantity that has none."),
            "tips_at": ("float64", "The shift nearest to 0 at which an end of the interval crosses that value."),
        },
    ),
    "prior_sensitivity": TableSchema(
        "Estimates under wider and narrower priors: a row for each estimate and width.",
        FIT_KEY
        | {
            "parameter": ("string", "Its name in estimates.parquet."),
            "width": ("float64", "What the width of every prior is multiplied by; 1 is the published fit."),
            "mean": ("float64", "The estimate under those priors."),
            "se": ("float64", "Its standard error."),
            "lower": ("float64", "Lower end of its interval."),
            "upper": ("float64", "Upper end of its interval."),
            "level": ESTIMATE_COLUMNS["level"],
            "shift": ("float64", "How far that is from the published estimate, in that one's standard errors."),
            "note": ("string", "Why there is no estimate under those priors."),
        },
    ),
    "prior_predictive": TableSchema(
        "Weighted statistics of the response beside what the priors alone predict.",
        FIT_KEY
        | {
            "statistic": ("string", "A summary of the response."),
            "observed": ("float64", "Its weighted value in the data; null for one that the data do not show."),
            "median": ("float64", "Its median in samples that are simulated from the priors."),
            "lower": ("float64", "Lower end of its range in those samples."),
            "upper": ("float64", "Upper end of that range."),
            "level": ESTIMATE_COLUMNS["level"],
            "p_below": (
                "float64",
                "The share of those samples in which it is below the observed value; ties count half.",
            ),
        },
    ),
}


# In a book's `tables`, this one gives the levels and the change of the cell in each row of the estimates.
CELLS = "cells"
CELL_COLUMNS: dict[str, tuple[str, str]] = {
    "analysis": ESTIMATE_COLUMNS["analysis"],
    "breakdown": ("string", "The column that the subgroup is broken down by; null for everyone in it."),
    "level": ("string", "The level of that column; null for everyone."),
    "parameter": ESTIMATE_COLUMNS["parameter"],
    "mean": ("float64", "The estimate; null if it is withheld or there is none."),
    **{name: ESTIMATE_COLUMNS[name] for name in ("se", "lower", "upper", "n")},
    "population": ("float64", "The total weight of those rows; null if the estimate is withheld."),
    "unreliable": ("string", "Why the estimate is unreliable or withheld, or why there is none."),
    "change": ("float64", "The estimate minus that of the period before; null if either is withheld."),
    "change_se": ("float64", "Design-based standard error of the change, allowing for PSUs that the periods share."),
    "change_p": ("float64", "Two-sided p-value of no change, from a t distribution."),
    "change_from": ("string", "The period that the change is from."),
    "change_unreliable": ("string", "Why the change is unreliable or withheld."),
    "df": ESTIMATE_COLUMNS["df"],
    "subgroup": ("string", "The cell's name in estimates.parquet and in contrasts."),
}


def dimension(column: str) -> str:
    """Return the name of a `by` column in a table of cells. It gets the prefix by_ if its own name is taken."""
    return f"by_{column}" if column.casefold() in (*CELL_COLUMNS, "label", "subgroup_label") else column


def subgroup_name(levels: Mapping[str, str]) -> str | None:
    """Return a name such as "sex=1, region=2", or None if there are no levels."""
    return ", ".join(f"{column}={level}" for column, level in levels.items()) or None


def typed_table(schema: Mapping[str, tuple[str, str]], columns: Mapping[str, Any], length: int) -> pd.DataFrame:
    """Build a table with the columns and types of `schema`.

    A single value fills its column, and a missing column is null.
    """

    def typed(values: Any, dtype: str) -> Any:
        if values is None or np.isscalar(values):
            return _constant(None if values != values else values, dtype, length).copy()  # NaN would miss the cache
        return _array(values, dtype)

    arrays = {place: typed(columns.get(name), dtype) for place, (name, (dtype, _)) in enumerate(schema.items())}
    table = pd.DataFrame(arrays, pd.RangeIndex(length), copy=False)
    table.columns = _names(tuple(schema)).view()
    return table


_DTYPES = {"string": pd.StringDtype(), "Int64": pd.Int64Dtype()}


def _array(values: Any, dtype: str) -> Any:
    return np.asarray(values, dtype) if dtype in ("float64", "bool") else pd.array(values, _DTYPES[dtype])


@lru_cache(maxsize=256, typed=True)
def _constant(value: Any, dtype: str, length: int) -> Any:
    return _array([value] * length, dtype)


@cache
def _names(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)


# A labelled step of `domain` leaves a row out if its condition is false or unknown. The two reasons start like this.
EXCLUDED, NOT_KNOWN = "excluded: ", "excluded, for a missing value: "


@dataclass(frozen=True)
class RowCounts:
    """How many rows the design has, how many were analysed, and how many were left out for each reason.

    No row counts under two reasons.
    """

    total: int
    analysed: int
    dropped: dict[str, int]


@dataclass(frozen=True)
class Diagnostics:
    """How the sampler did. `problems` says why a fit failed, with remedies; it is empty for a good fit."""

    kernel: str
    chains: int
    draws: int
    divergences: int
    max_rhat: float
    min_ess_bulk: float
    min_ess_tail: float
    steps_per_draw: float
    problems: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        return not self.problems


@dataclass(frozen=True)
class FitResult:
    """The result of one analysis in one subgroup. `draws[chain, iteration, j]` belongs to row j of `estimates`."""

    analysis: str
    subgroup: str | None
    estimates: pd.DataFrame  # ESTIMATE_COLUMNS
    draws: np.ndarray  # the published draws; NaN where df is 0
    draws_unadjusted: np.ndarray
    curves: pd.DataFrame  # CURVE_COLUMNS; often empty
    diagnostics: Diagnostics
    rows: RowCounts
    seed: int
    methods: str  # the model, method and adjustment in a few plain sentences
    priors: dict[str, str] = field(default_factory=dict)  # parameter -> its prior, defaults included
    ratio: str | None = None  # what exp(coefficient) is, such as "odds ratio"
    variables: dict[str, tuple[str, ...]] = field(default_factory=dict)  # parameter -> the columns behind it
    warnings: tuple[str, ...] = ()  # doubts about the numbers
    notes: tuple[str, ...] = ()  # remarks that cast no doubt on the numbers
    seconds: dict[str, float] = field(default_factory=dict)  # by stage: sample, adjust, summarise
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # by their names in TABLES
    details: dict[str, Any] = field(default_factory=dict)  # JSON, for the fit's record in the manifest
    levels: dict[str, str] = field(default_factory=dict)  # the subgroup's level in each column of `by`
    findings: tuple[Finding, ...] = ()  # its problems, warnings, notes and methods, as data
    # What pooling, contrasts and tests start from.
    parts: "Imputations" = field(default=(), repr=False)
    hypotheses: "tuple[Hypothesis, ...]" = field(default=(), repr=False)
    # A book has a row of `estimates` for every cell, and no draws. This fits the cell with a given name, with draws.
    fit_cell: "Callable[[str | None], FitResult] | None" = field(default=None, repr=False)
