"""Findings about estimates: how they were adjusted, why they are unreliable, and why there are none."""

from collections.abc import Callable

from .....errors import listing
from ...phrases import counted


def _each(opening: str) -> Callable[..., str]:
    def words(names: tuple[str, ...], reasons: list[str]) -> str:
        return f"{opening}: {listing(f'{name} ({why})' for name, why in zip(names, reasons, strict=True))}."

    return words


def _adjusted(sentence: str) -> Callable[..., str]:
    def words(_: tuple[str, ...], variance: str, df: int | None, leverage: bool) -> str:
        widening = "" if df is None else f", and widened to a t with {df} degrees of freedom"
        allowing = " at most, allowing for the leverage of PSUs" if leverage else ""
        return f"{sentence.format(variance)}{widening}{allowing}."

    return words


_CROWDED = "A few PSUs hold most of the information on {subject}"
WORDS: dict[str, str | Callable[..., str]] = {
    # What was done
    "sandwich": _adjusted(
        "The published draws are normal ones that take only their shape from the sampled ones. They are centred on the "
        "weighted estimate, as far as the priors leave it, and have its design-based covariance (after Williams and "
        "Savitsky 2021), from {}"
    ),
    "algorithm-1": _adjusted(
        "The draws are mapped by algorithm 1 of Williams and Savitsky (2021) to the design-based covariance, from {}"
    ),
    "described": _adjusted("Standard errors are from {}. The draws have that spread"),
    "design-effect": _adjusted("The design effect is from {}. The draws have the spread that it gives"),
    "adjusted-likelihood": lambda _, effects, directions: (
        "The likelihood is far from normal, so the published draws are of the prior times the likelihood itself, "
        f"adjusted for a design effect of {' to '.join(dict.fromkeys(f'{effect:.2f}' for effect in effects))} "
        "(Ribatet and others 2012; Chandler and Bate 2007)."
    ),
    "normal-likelihood": "Since the priors are not normal, a second run of NUTS sampled them times a normal likelihood "
    "with that covariance.",
    "stated-priors": lambda names, priors: (
        f"The stated priors are {'; '.join(f'{prior} for {name}' for name, prior in zip(names, priors, strict=True))}."
    ),
    "sampled-density": "NUTS sampled the exact density.",
    "sampled-polynomial": lambda _, degree, reweighted: (
        f"NUTS sampled a {'quadratic' if degree == 2 else 'polynomial'} approximation of the log posterior, which was "
        f"checked against the exact density{' and corrected by importance resampling' if reweighted else ''}."
    ),
    "not-adjusted": "The draws are published without the design adjustment.",
    "as-sampled": "The design has no strata or clusters, and this posterior is already calibrated for independent "
    "rows, so the draws are published as sampled.",
    "design-in-direct-estimates": "The design enters through the direct estimates and their variances, so the draws "
    "need no adjustment.",
    "linearised-log-log": "Standard errors are by linearisation under the design, and draws are on the log-log scale.",
    "no-estimates": "There are no estimates.",
    "own-weight": "The weight is {subject}.",
    "spline-resampled": "The splines are smoothed for a design effect of {effect:.2g}.",
    # Doubts about the adjustment
    "not-adjusted-intervals": "With `adjust: none` the intervals ignore the design, and are usually too narrow.",
    "no-df": "The design has 0 degrees of freedom on these rows: no stratum has them in two PSUs. There is no "
    "interval to give, so only point estimates are published. Widen the domain, or pool more years.",
    "erratic-mean": lambda names, df: (
        f"With {counted(df, 'degree')} of freedom, a few far draws would decide the mean of {listing(names)}, so "
        "`mean` is from before the widening. Do not quote `sd` or average the draws; read `se` and the interval."
    ),
    "more-parameters-than-df": "The model has more parameters ({count}) than the design has degrees of freedom "
    "({df}). Each interval is valid by itself, but joint regions and tests of many parameters at once are not.",
    "few-effective-psus": "Fewer than {limit} PSUs, in effect, make up the variance of {subject}. Such standard "
    "errors are unstable. Look for outliers and extreme weights, merge rare levels, or widen the domain.",
    "leverage-widened": _CROWDED + ". These intervals are widened for that, but they and `se` may still be too small.",
    "leverage-ignored": _CROWDED + ", so these intervals may be too narrow. `small_sample: leverage` would widen "
    "them by up to {wider:.0%}.",
    "taken-as-normal": "The likelihood is not normal in shape, but its design effects differ too much to adjust it as "
    "it is. It is taken as normal about the weighted estimate, so the limits of intervals are approximate.",
    "unlike-design-effects": "The design effects run from {low:.2g} to {high:.2g}, and the adjustment of a likelihood "
    "that is not normal is rough when they differ so much. Compare the estimates with those of a simpler model.",
    "two-modes": "The posterior has two modes, one at a heavy-tailed prior's centre and one near the data. The draws "
    "may miss the smaller, and the adjustment assumes one. Widen that prior, or make it normal.",
    "no-clear-mode": "The posterior has no clear mode, so the adjustment, which assumes one, is only approximate.",
    "in-second-run": "In the second run of NUTS, which weighs the priors against the design's precision: {why}",
    "draws-contradict-density": "The draws do not come from the model's density: moved to its mode and curvature, "
    "their mean log density rises by {gain:.3g}. Set `sampler.surrogate: false` and raise `sampler.warmup`.",
    "default-prior-moves": "A default prior moves {subject} by up to {shift:.2g} standard errors, although it is meant "
    "to say nothing. Give a prior that you believe in `priors`, or transform a covariate that has far outliers.",
    "prior-conflict": "The prior of {subject}, {prior}, conflicts with the data, which give {estimate:.3g} with "
    "standard error {se:.2g} (p = {p:.1g} under the prior). The estimate is a compromise that neither supports. Check "
    "the prior's units and source.",
    "default-prior-decides": "The data say little about {subject}, so the default prior shapes the result. Give a "
    "prior that you believe in `priors`, or simplify the model.",
    "noisy-jackknife": "The standard errors of {subject} carry over {limit:.0%} of Monte Carlo error. Raise "
    "`sampler.draws`. If design effects are huge, as for overdispersed counts, choose a family that fits.",
    "spline-not-resampled": "The design effect is about {effect:.2g}, and sampling at that precision failed. So the "
    "curve is smoothed, and its intervals are floored, as for a simple random sample. Use rcs() in place of s().",
    # Doubts about the rows
    "much-missing": "Rows with missing values hold {share:.0%} of the domain's weight, and the estimates describe "
    "the rest. If the question was put to only some people, say who in `domain`, and check the weight.",
    "entry-much-missing": "Rows that lack the variables of {subject} hold over {limit:.0%} of the domain's weight, "
    "and the estimates describe the rest. If the question was put to only some people, say who in `domain`.",
    "negative-weights": "{count:,} rows have a negative weight, as linear calibration can give, and it is used as it "
    "is. If it is a code for 'no weight', list it under `data.missing`; to avoid it, calibrate by raking or with "
    "`bounds`.",
    "subgroups-differ-in-levels": "Some subgroups lack a level that others have. Where it is the first level, the "
    "coefficients have another base there and cannot be compared across subgroups.",
    "no-spread": "The standard error of {subject} is zero because so many rows have the same value, which does not "
    "make it certain. Publish a share instead, such as mean(x <= 5), or widen the domain.",
    # Why an estimate is unreliable
    "fails-standards": _each("Unreliable, by the NCHS presentation standards"),
    "unreliable": _each("Unreliable, since the sample cannot show how large the error is"),
    "fails-rules": _each("Unreliable, by the study's rules of suppression"),
    "few-respondents": "fewer than {limit:,} respondents",
    "large-rse": "relative standard error over {percent:g}%",
    "no-rse": "no relative standard error",
    "part-unreliable": "it rests on {subject}, which is unreliable",
    "small-effective-n": "effective n under {limit}",
    "wide-interval": "interval width of {limit:.2f} or more",
    "relatively-wide-interval": "interval width over {limit:.0%} of the estimate",
    "wide-for-complement": "interval width over {limit:.0%} of the estimate's complement",
    "few-df": "df under {limit}",
    "no-events": "no events",
    "only-events": "events on every row",
    "quantile-at-extreme": "its interval is cut off at the sample's {end} value",
    "tied-values": "so many rows have this value that its interval has little or no width",
    "cut-on-a-heap": "many rows tie at its cut, so that the tail does not hold the share of people that was asked for",
    "level-without-rows": "no row has this level, which does not show that nobody has",
    "thin-standard-cell": "the standard gives much weight to {subject}, which has too few rows to show its error",
    "rests-on-one-psu": "it rests on a level that lies in one PSU, whose own error is left out",
    "past-a-bound": "the link puts it past 0 or 1, so it is shown at that bound",
    # Why there is no estimate
    "unfitted": "This subgroup cannot be fitted, so its estimates are null: {why}",
    "error": "{message}",
    "no-complete-row": "none of its rows is complete.",
    "negative-on-the-whole": "its weights are negative on the whole.",
    "failed-on-few-rows": "it has only {rows:,} rows. {message}",
    "entry-without-estimate": "{subject} has no estimate: {why}.",
    "nothing-to-describe": "{subject} has no estimate: {why}. Merge levels, or widen the domain.",
    "no-rows": "no row has its variables",
    "no-rows-for-standard": lambda cells: f"no row has {listing(cells, 3)}, which the standard needs",
    "undefined-on-these-rows": "it is undefined on these rows, as when a variable has one value or a total or "
    "median is not above zero",
    "line-of-all-cycles": "{subject} has one poverty line for all cycles together. For each cycle's own line, give "
    "each cycle an analysis, and choose it in `domain`.",
    "zero-denominator": "its denominator is zero",
    "no-positive-weight": "its weights do not add up to more than zero",
    "no-survival-at-time": "Nothing is published for {subject}: by then there has been no event, or nobody is still "
    "followed. Choose other `times`.",
    "margin-in-empty-cell": "Nothing is published for {subject}: it would put rows in an empty cell of an "
    "interaction, on which the data say nothing. Merge levels, or use `within`.",
    "prediction-in-empty-cell": "Some rows are in an empty cell of an interaction, so they have no prediction.",
    # Margins, predictions and moment conditions
    "margin-extrapolated": lambda values, column, low, high, flat: (
        f"'{column}' runs from {low:g} to {high:g} on the rows analysed, so at {listing(values)} the model is "
        f"extrapolated{', and s() is held flat' if flat else ''}."
    ),
    "extrapolated": "Some rows have '{subject}' outside {low:g} to {high:g}, its range in the data, so the model is "
    "extrapolated. A curve from s() is held flat there.",
    "few-rows-for-moments": "There are {rows} rows for {count} moment conditions. The posterior cannot reach beyond "
    "the rows observed, so with fewer than {limit} for each its intervals tend to be too narrow.",
    "small-propensity": "The chance of a response is below {limit:g} on {rows:,} rows. For such rows the mean rests "
    "on the outcome model, or on a few very heavy respondents.",
    "far-from-solution": "The posterior mean of {subject} is {distance:.1f} standard errors from {solution:.4g}, "
    "which solves the moment conditions. Check the priors against the data.",
}
