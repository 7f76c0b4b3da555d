"""Findings about the choice of a weight, the pooling of cycles, and the rules of particular surveys."""

from collections.abc import Callable
from functools import partial
from typing import Any

from .....errors import fit_place, listing
from ...phrases import filled

Names = tuple[str, ...]


def reason_for_weight(why: str) -> str:
    return f"because {why or 'the study names it'}"


def _weight_chosen(subject: Names, analysis: str | None, cycles: int, why: str) -> str:
    whose = f" of '{analysis}'" if analysis else ""
    pooled = f", pooled over {cycles} cycles" if cycles else ""
    return f"Weight{whose}: {listing(subject)}{pooled}, {reason_for_weight(why)}."


def _weights_pooled(_: Names, cycles: dict[str, tuple[str, float]]) -> str:
    rule = "; ".join(f"{cycle}: {column} × {share:.4g}" for cycle, (column, share) in cycles.items())
    return f"Weights were pooled as {rule}."


def _implied_decimals(subject: Names, places: int = 2) -> str:
    has, was = ("have", "were") if subject[1:] else ("has", "was")
    count = {2: "two", 4: "four"}.get(places, places)
    return f"{listing(subject, 4)} {has} {count} implied decimals, and {was} divided by {10**places:,}."


def _design_lacking(_: Names, lacking: str, psu: str | None) -> str:
    instead = f"take {psu} for the PSUs" if psu else "count the rows as independent"
    return f"The files lack {lacking}. Standard errors {instead}, and are not the agency's."


def _design_unused(_: Names, survey: str, unused: dict[str, str | None], preset: str | None) -> str:
    parts = " or ".join(f"{role} ({column})" if column else role for role, column in unused.items())
    remedy = f"Name them under `design`, or add `survey: {preset}` under data." if preset else "Name them in `design`."
    return (
        f"The data look like {survey}, but the design does not use its {parts}, so standard errors will be off. "
        f"{remedy}"
    )


def _placed(words: str | Callable[..., str], subject: Names, /, analysis: str | None = None, **values: Any) -> str:
    """The words of a doubt. If only one analysis's own weight raises it, they start by naming that analysis."""
    text = filled(words, subject, values)
    return f"{fit_place(analysis, None)}: {text.replace('design.weight', 'its weight')}" if analysis else text


_DOUBTS: dict[str, str | Callable[..., str]] = {
    "design-lacking": _design_lacking,
    "design-unused": _design_unused,
    "design-column-ignored": (
        "design.{key} is empty, so the {survey} design's {subject} is ignored and standard errors will be off. "
        "Remove the line to use it."
    ),
    "replicates-ignored": "design.replicates.columns is empty, so the survey's replicate weights are ignored.",
    "replicates-of-another-weight": "The {survey} replicate weights were made for its own weight, not for '{subject}'.",
    "replicate-method-changed": (
        "The survey's replicate weights are {published}, but design.replicates.method says {given}. "
        "That changes every standard error; remove it unless the weights are your own."
    ),
    "cycles-not-comparable": "The pooled {survey} cycles ({cycles:all}) may not be comparable: {change}.",
    "weight-not-rescaled": "The weight '{subject}' is derived in the study, so it was not rescaled for pooling.",
    "stacked-without-preset": (
        "The stacked files look like {survey}, but their weights are used as they are. If they are of "
        "different years, add `survey: {preset}` under data to pool them by the agency's rules."
    ),
    "subsample-weight": "{subject} was collected on a subsample. Use `weight: {weight}`.",
    "supplement-weight": "{subject} is from {supplement}, which has a weight of its own. Use `weight: {weight}`.",
    "acs-housing-weight": "WGTP weights housing units, but the rows are persons. Use PWGTP, or the housing file.",
    "brfss-child-weight": (
        "{subject} describes the selected child, but {weight} weights adults. Use `weight: {advised}`."
    ),
    "brfss-mixed-units": "The first digit of {subject} says which unit the rest is in. Recode it, or use {better}.",
    "brfss-version-weight": "{subject} was asked only in one version of the questionnaire. Use `weight: {weight}`.",
    "dhs-pooled": (
        "DHS weights sum to each survey's sample size, so pooled surveys count by that and not by population."
    ),
    "gss-oversample": (
        "The GSS oversampled Black adults in {years:all}, which {subject} does not undo. Use WTSSPS, multiply the "
        "weight by OVERSAMP, or leave out the codes 4, 5 and 7 of SAMPLE with `domain`."
    ),
    "timss-linked-teachers": (
        "The rows link pupils to teachers, so {subject} counts a pupil once for each teacher. Use `weight: {weight}`."
    ),
    "nsduh-2021-weight": (
        "{subject} is the first weight of NSDUH 2021, which SAMHSA says not to compare or pool with later years. "
        "Use the updated 2021 file, and its weight ANALWT2_C."
    ),
    "nhanes-fasting": (
        "{subject} is measured on the fasting subsample, but {file} has no fasting weight that goes with it. "
        "Keep WTSAF2YR (WTSOG2YR for glucose tolerance) when merging, and name it as the weight."
    ),
    "nhanes-larger-sample": (
        "The weight {subject} is for a larger or different sample than the analyses use: {why}. "
        "NCHS advises the weight of the smallest component: set design.weight to {advised}."
    ),
    "nhanes-older-census": (
        "The two-year weights of NHANES 1999-2000 rest on an older census than later ones, and are not "
        "comparable with them. Add 2001-2002, so that the four-year weights are used."
    ),
    "nhanes-part-of-period": (
        "{subject} is for {first}-{last} together, and NCHS gives no rule for a part of that period. "
        "Pool all its cycles, or use a two-year weight if the table has one."
    ),
    "nhanes-no-four-year-weight": (
        "{subject} has no four-year version, and 1999-2000's weights rest on an older census than later ones."
    ),
}

WORDS: dict[str, str | Callable[..., str]] = {
    **{code: partial(_placed, words) for code, words in _DOUBTS.items()},
    "weight-chosen": _weight_chosen,
    "weight-shared": (
        "The analysis '{analysis}' shares that weight. "
        "With `weight: {subject}` it would use all who have its variables."
    ),
    "weights-pooled": _weights_pooled,
    "replicates-pooled": "Replicate weights were pooled likewise.",
    "implied-decimals": _implied_decimals,
    "weight-multiplied": "{subject} was multiplied by {multiplier}, as the survey's guidance asks.",
    "ess-people": "{subject} counts people in units of 10,000, and was multiplied by that, so totals are of people.",
    "ess-countries-equal": (
        "{subject} does not allow for the sizes of countries, so an estimate across countries counts each by its "
        "sample. Use ANWEIGHT, or estimate each country with `by: [CNTRY]`."
    ),
    "ess-derived-weight": (
        "The preset multiplies ANWEIGHT and PWEIGHT by 10,000 before `derive`. If {subject} does so again, totals "
        "are 10,000 times too large."
    ),
    "ess-pooled": (
        "Each round counts equally, so across rounds a country that missed some of them counts for less than its size."
    ),
    "piaac-method-unknown": (
        "The files lack VEMETHOD and VENREPS, which give each country's kind of replicates. The paired jackknife, with "
        "scale 1, was assumed. Add those columns, or set design.replicates."
    ),
    "piaac-methods-joined": (
        "The countries have different kinds of replicates. Each one's were moved towards its full weight, so that one "
        "scale gives every country's own variance of a total."
    ),
    "dhs-decimals": (
        "{subject} has six implied decimals, and was divided by a million. It sums to the sample's size, "
        "so totals are not the population's."
    ),
    "scf-weight": "WGT sums to the population over all five implicates, and was multiplied by 5 for each.",
    "scf-replicates": "Each replicate weight was multiplied by the times that its family was drawn.",
}
