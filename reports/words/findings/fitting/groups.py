"""Findings about group effects and small areas."""

from collections.abc import Callable

from .....errors import listing

_DEFAULT = "Remove `weighting`, which then is {default}."
_BORROWED = "so its variance is from the model of all areas' variances"


def _together(model: float, direct: float, se: float | None) -> str:
    error = f" with standard error {se:.2g}" if se else ""
    return f"Together the areas give {model:.4g}, where the direct estimate is {direct:.4g}{error}."


def _of_areas(text: str) -> Callable[..., str]:
    """Words that start by naming the areas.

    In an area's own row of a table the finding has no subject, so none are named.
    """
    return lambda areas: f"{listing(areas)}: {text}" if areas else text


WORDS: dict[str, str | Callable[..., str]] = {
    "population-mostly-numbers": (
        "In the population table, {subject} is mostly numbers, but is treated as a category because of values such as "
        "{values:quoted}. Put numbers in their place."
    ),
    "population-spellings": (
        "In the population table, {subject} has the values {levels:quoted}, which count as different. "
        "If they are one, spell them alike."
    ),
    "population-codes": (
        "In the population table, {subject} has {values:quoted}, taken as a value like any other. "
        "If that stands for an unknown value or a total, correct or remove those rows."
    ),
    "neighbours-more-columns": (
        "Every row of the neighbours table counts as one pair of adjacent areas, and its further columns ({subject}) "
        "are ignored. If they hold more neighbours, or say which pairs are adjacent, list only those pairs, one a row."
    ),
    "few-groups": (
        "'{subject}' has only {count} groups, so their standard deviation leans on its prior and the adjustment is "
        "rough. Consider C({subject}) in its place."
    ),
    "guessed-group-weights": (
        "The group weights of {subject} come from the rows' weights alone, which is biased if a group's population "
        "size is related to its effect. Give `group_weights` a column, or use sum-weights with `group_sizes`."
    ),
    "thin-groups": lambda names, counts: (
        f"Most groups of {listing(names)} have only one or two rows. If the counts are overdispersed, that passes for "
        "spread between groups: their standard deviation comes out too large, and the intercept is biased. Merge "
        f"groups{', or compare with `family: negative-binomial`' if counts else ''}."
    ),
    "one-row-groups": (
        "Every group of {subject} has one row, so the data cannot tell spread between groups from spread within them, "
        "and the priors divide the two. Remove the group term, or use larger groups."
    ),
    "uncentred-slope": (
        "A variable whose slope differs by {subject} lies far from zero, which is where the groups' intercepts and "
        "their prior are taken. That hides the slopes' spread. Centre it, as in center(year)."
    ),
    "separated-groups": (
        "The groups differ so much (a standard deviation of {spread:.0f}) that most have only one outcome. The "
        "estimates then rest on the priors, and are rough. If the response describes the group, analyse a row a group."
    ),
    "unscaled-group-weights": (
        "With `weighting: {weighting}`, these weights make the groups of {subject} seem better or worse measured than "
        "they are. That biases their standard deviation, and the intervals of their effects are too wide or too "
        "narrow. " + _DEFAULT
    ),
    "unsampled-groups-weighted": (
        "The groups of {subject} do not seem to have been sampled, but `weighting: double` gives them weights, which "
        "biases the intervals of their effects. " + _DEFAULT
    ),
    "uneven-weights-in-groups": (
        "Weights are uneven within small groups, so `weighting: size` makes the groups seem better measured than they "
        "are, and biases their standard deviation upwards. " + _DEFAULT
    ),
    "selection-within-groups": lambda names, weighting, pairwise: (
        f"Within the groups of {names[0]}, rows' weights go with their residuals, as if rows were selected on their "
        f"outcome. In groups this small, that biases `weighting: {weighting}`. "
        + ("Use `weighting: pairwise`." if pairwise else "Compare with a model that `weighting: pairwise` takes.")
    ),
    "unsampled-levels": "No sampled row has {grouping} {subject}, so those cells take their effects from the prior.",
    "pairwise-sd-runs-short": (
        "The groups of {subject} have unequal weights. The pairwise likelihood's interval for their standard deviation "
        "can then run short: in simulations, 90% intervals covered 83% of the time. Quote it with care."
    ),
    "shares-trust-the-tail": (
        "Each area's share below the line rests on one distribution for all areas. Where that fits badly the "
        "intervals run short: in simulations, 90% intervals of the largest areas covered 80% of the time. Compare "
        "with the direct estimates, or use `method: fay-herriot`."
    ),
    "synthetic-areas": (
        "Areas have no effects of their own, so their estimates are synthetic: the intervals leave out all that the "
        "covariates do not explain, and are far too narrow. Add (1 | {subject}) to the formula."
    ),
    "psus-cut-by-area": (
        "Areas share PSUs, but the effects of {subject} take each area's part of a PSU as independent of the others, "
        "so the intervals of regions and the whole are too narrow. Remove that term, or group by the PSU alone."
    ),
    "areas-in-few-shared-psus": (
        "A typical area lies in only a few PSUs, which it shares with other areas. The sample then shows only part of "
        "how their errors go together: in simulations, the areas' 95% intervals covered 90% of the time. Quote them "
        "with care, or use larger areas."
    ),
    "no-area-with-two-psus": (
        "No area has two PSUs, so the variances ignore clustering, which passes for differences between areas. Their "
        "intervals are too narrow. Use larger areas."
    ),
    "counts-taken-as-relative": lambda areas: (
        f"The population of {listing(areas)} is smaller than the sample there, so the table's counts are taken as "
        "relative sizes, such as shares or thousands, and every area as infinite. If they count units, correct them."
    ),
    "areas-together": lambda _, benchmarked, **gap: (
        _together(**gap) + (" They are benchmarked to close that gap." if benchmarked else "")
    ),
    "areas-far-from-direct": lambda _, **gap: (
        f"{_together(**gap)} Check that the population table describes the same people as the analysed rows, and that "
        "the model fits. If this is a probability sample, `areas.benchmark: true` would close the gap."
    ),
    "areas-far-from-opt-in": lambda _, **gap: (
        f"{_together(**gap)} If people opted in to the sample, expect a gap: it is the selection bias that the model "
        "removes. Check only that the population table describes the same people as the analysed rows."
    ),
    "benchmarked-to-opt-in": (
        "The areas are benchmarked to the sample's direct estimate. If people opted in to the sample, that brings back "
        "the selection bias that the model removes, so remove `areas.benchmark`."
    ),
    "area-without-sample": lambda areas, neighbours: _of_areas(
        f"No sample, so it rests on the covariates{' and its neighbours' if neighbours else ''}."
    )(areas),
    "area-wholly-observed": _of_areas("Wholly observed, so its value is known."),
    "area-of-one-psu": _of_areas(f"One PSU, {_BORROWED}."),
    "area-without-events": _of_areas("No events, so it rests on the model and on its sample's size."),
    "area-of-only-events": _of_areas("Only events, so it rests on the model and on its sample's size."),
    "area-without-error": _of_areas(f"No standard error of its own, {_BORROWED}."),
    "island": _of_areas("An island, so it borrows from no neighbour."),
}
