"""Findings of the weighting steps."""

from collections.abc import Callable

from .....errors import listing


def _near_zero(subject: tuple[str, ...], step: str, rows: int, least: float, rate: float, model: bool) -> str:
    remedy = "Merge levels or simplify `model`" if model else "Merge such classes with others in `derive`"
    return (
        f"{step}: the propensity is near zero where {listing(subject, 3)}: as low as {least:.2g}, against {rate:.2g} "
        f"overall, on {rows:,} of the rows. Few respondents or none stand for those, so estimates may be unstable or "
        f"biased, and their standard errors too small. {remedy}, or add a `trim` step."
    )


def _fails(subject: tuple[str, ...], step: str, count: int, of: int) -> str:
    return (
        f"{step} cannot be done in {count:,} of the {of:,} replicates"
        + (f", which have too little of {listing(subject, 3)}" if subject else "")
        + ". Those replicates follow the steps to first order, so some of their weights may be negative, and standard "
        "errors may be too small for such a class. Merge it with another, loosen any cap or bounds, or use Fay's "
        "replicates, which keep every row."
    )


WORDS: dict[str, str | Callable[..., str]] = {
    "chance-near-zero": _near_zero,
    "step-fails-in-replicates": _fails,
    "few-in-class": lambda subject, step, limit: (
        f"{step}: fewer than {limit} rows take the weight of the class {listing(subject, 3)}, so its part of a "
        "standard error is too small. Merge it with a similar class in `derive`, or use a `model`."
    ),
    "nobody-leaves": (
        "{step}: every row with a weight {verb}, so the step changes nothing. It needs the whole sample, with a "
        "weight on the rows that left it too."
    ),
    "totals-undone": lambda subject, step, gap: (
        f"{step}: trimming moves the weights off the totals that they were calibrated to, by up to {gap:.1%} "
        f"({listing(subject, 3)}). To keep both, give `cap` to the `calibrate` step in place of trimming."
    ),
    "weights-vanish": (
        "{step}: the totals are met only by giving {rows:rows} next to no weight, so they hardly fit the sample. "
        "Check that they are of one population, or merge rare levels."
    ),
    "households-span-psus": (
        "{step}: the members of a household share a weight, but the design does not keep them in one PSU, so standard "
        "errors are wrong. If households were sampled, set `design.psu` to {subject}; otherwise check that those "
        "columns identify one household."
    ),
    "totals-of-shares": (
        "The weights were calibrated to totals that add up to {total:,.6g}, far fewer than the rows, so {subject} is "
        "no population total. If those totals are shares or thousands, give counts of people in their place."
    ),
    "of-reference": "{step}, in the reference survey: {why}",
}
