"""Findings about formulas, families and the methods that fit them."""

from collections.abc import Callable

from .....errors import listing

_CENTRES = {"robust": "discounts far values", "logarithms": "takes the mean from the logarithms"}

WORDS: dict[str, str | Callable[..., str]] = {
    "event-level": "The event is {subject} = '{level}'.",
    "event-is-second-level": (
        "The event is {subject} = '{level}', its second level. For the other, write I({subject} != '{level}') ~ ..."
    ),
    "status-is-second-level": (
        "The event is {subject} = '{level}', its second level. For the other, write {subject} != '{level}'."
    ),
    "aliased": lambda names: (
        f"{listing(names, 12)} cannot be estimated and {'is' if len(names) == 1 else 'are'} left out: an interaction "
        "has an empty cell, or too few rows in one. Where that cell has a base level, the other coefficients no longer "
        "compare with the base. Merge levels to avoid this."
    ),
    "on-both-sides": "{subject} is on both sides of the formula.",
    "separation": (
        "Separation: the response is perfectly predicted on some rows by {subject}, as when a level has no events. "
        "The data bound these coefficients on one side only, and the prior sets the other. Merge levels, or give "
        "priors that you believe."
    ),
    "few-events-for-terms": (
        "The rarer outcome has an effective count of {events:.0f} for {coefficients} coefficients. With so few, "
        "estimates are biased and intervals are approximate. Use fewer terms, or priors that you believe."
    ),
    "own-centre": lambda _, modelled, direct, se, family, centre: (
        f"The model's mean of the response is {modelled:,.6g}, but the weighted mean is {direct:,.6g} (standard error "
        f"{se:,.3g}). The {family} family {_CENTRES[centre]}, and `mean` and the margins are the model's. For the "
        "population's mean use `describe`, or the gaussian or gamma family."
    ),
    "chances-overshoot": (
        "The {link} link gives a chance outside 0 to 1 on {rows:,} of the rows, so it cannot hold there, and the "
        "coefficients only describe the nearest fit. Let numeric terms bend, as with rcs(x, 4), or use the logit "
        "link with `margins`."
    ),
    "predictions-overshoot": (
        "With {subject} set to the values asked for, the {link} link gives some rows a chance outside 0 to 1. They "
        "are averaged as they are, and an average is kept between 0 and 1. The logit link avoids this."
    ),
    "prediction-clipped": "The {link} link gives some new rows a chance outside 0 to 1, which is shown as 0 or 1.",
    "censored-rows": "{subject} is at or below its lower limit on {below:,} rows, and at or above its upper limit on "
    "{above:,}.",
    "nothing-censored": (
        "No value of {subject} is at or past a limit of `censored`. Check that the limits have its units, and that "
        "values which were not detected are not missing."
    ),
    "mostly-censored": (
        "{share:.0%} of {subject} is censored, so the estimates rest largely on the shape that the family assumes. "
        "Compare with another family, or model whether the value is past the limit."
    ),
    "beyond-error-rates": (
        "{subject} is positive for {share:.2%}, but with these error rates it should be between {low:.2%} and "
        "{high:.2%}. The estimate therefore lies against a bound, and only its far limit says much. Check that the "
        "sensitivity and specificity apply to this population."
    ),
    "prevalence-unbounded": (
        "On {rows:,} rows the errors of the test could explain all of the positives, or all of the negatives, so "
        "default priors decide how near to 0 or 1 the true prevalence is. Merge levels or give priors that you "
        "believe. For each group's prevalence, fit the formula without terms and use `by`."
    ),
    "own-mean-differs": (
        "The model's mean of the response is {modelled:,.6g}, but the weighted mean is {direct:,.6g} (standard error "
        "{se:,.3g}). Check that its `mean` is that of its `log_likelihood`, and that the model fits."
    ),
    "own-mean-unused": "The model's `mean` is not used, so it has no margins, tests or predictions: {message}",
    "weighted-latent-terms": (
        "With unequal weights, `latent: weighted` is biased, above all in the correlations. Remove it."
    ),
    "unweighted": "This analysis ignores the weights, so it describes the sample and not the population.",
    "informativeness": lambda names, parameter, lower, upper: (
        f"{'The' if lower * upper > 0 else 'There is no evidence that the'} design is informative for {names[0]}, "
        f"given the selection terms: the 95% interval of {parameter} is {lower:.3g} to {upper:.3g}."
    ),
    "joint-misfit": (
        "The weighted data disagree with the joint model on {subject}. Either the response or the inclusion "
        "probability is modelled wrongly, which biases this method. Compare with `method: pseudo-posterior`."
    ),
    "selection-only-terms": (
        "`selection` uses {subject}, which the formula does not. The method then assumes that, given the formula's "
        "terms, this is unrelated to the response. If it may be related, put it in both or in neither."
    ),
    "tied-quantile-regression": (
        "Many rows tie at the response's {level:g} quantile. The method assumes a continuous response, so the "
        "estimate can be off by the gap between its values, and the interval can miss."
    ),
    "few-controls": lambda cells, limit, rows: (
        f"Fewer than {limit} non-cases were measured in the cell {listing(cells, 3)}, and the values seen there stand "
        f"for {rows:,} unmeasured rows. That can bias the estimates. Merge levels, use fewer `auxiliary` columns, or "
        "set `covariate_model: normal`."
    ),
    "discrete-as-normal": "The normal model is a poor one for {subject}, with so few values.",
    "related-covariates": (
        "The bootstrap model takes the expensive covariates to be unrelated to {subject}, but among the measured "
        "non-cases they are related, which biases the estimates. Add a grouped copy to `auxiliary`, or set "
        "`covariate_model: normal`."
    ),
    "partly-measured": "{rows:,} rows have only some of the expensive covariates, and are taken to have none.",
    "all-measured": (
        "Every row has {subject}. If the data hold only the cases and the subcohort, the estimates are biased: add "
        "the rest of the cohort."
    ),
}
