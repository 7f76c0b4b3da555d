"""Findings about borrowed priors, and from the checks of priors."""

from collections.abc import Callable

from .....errors import listing
from ...phrases import sentence_list


def _borrowed(names: tuple[str, ...], whole: bool, study: str, run_id: str | None, analysis: str, weight: float) -> str:
    source = f"the analysis “{analysis}” of the study {study} (run {run_id})" if run_id else "an earlier fit"
    power = f" and raised to the power {weight:g}" if weight != 1 else ""
    prior = "joint prior" if len(names) > 1 else "prior"
    return (
        f"The {prior} of {'all parameters' if whole else listing(names, 12)} was the "
        f"posterior of {source}, approximated by a normal distribution{power} (Ibrahim and Chen 2000)."
    )


def _times(widths: list[float]) -> str:
    return f"{sentence_list(f'{width:g}' for width in widths)} times as wide"


WORDS: dict[str, str | Callable[..., str]] = {
    "borrowed": _borrowed,
    "prior-predictive": "The priors were checked against the data by simulating {draws:,} samples from them.",
    "prior-sensitivity": lambda _, widths: (
        f"To show how much the estimates depend on the priors, the model was fitted again with priors {_times(widths)}."
    ),
    "prior-predicts-otherwise": (
        "Under the priors, fewer than 1 in 200 samples are as extreme as the data in the response's {subject}. Check "
        "the priors' units, and whether the family suits the response."
    ),
    "sensitive-to-priors": (
        "The estimates of {subject} depend on the width of the priors, by up to {shift:.1f} standard errors. Report "
        "them with the priors, and with the table of their sensitivity."
    ),
    "sensitivity-incomplete": lambda _, widths: (
        f"With priors {_times(widths)} the fit failed its diagnostics, so the sensitivity to that is not known. Try a "
        "width nearer to 1, or raise `sampler.draws`."
    ),
    "refit-failed": "The fit with these priors failed its diagnostics.",
    "not-borrowed": "Nothing is borrowed for {subject}.",
    "nothing-to-borrow": "The earlier analysis has no estimates for this subgroup, so it borrows nothing.",
    "borrowed-terms-differ": (
        "Only one of this model and the earlier one has {subject}. The coefficients that they share, the intercept "
        "above all, are then adjusted for different things. Use the same terms, or list under `borrow.parameters` "
        "those that keep their meaning."
    ),
    "borrowed-skewed": (
        "The earlier posterior of {subject} is skewed, but is borrowed as a normal distribution with the same mean and "
        "standard error. For another shape, state `priors` for these."
    ),
    "borrowed-on-few-df": (
        "The covariance of {count} borrowed parameters rests on {df:.0f} degrees of freedom, so some combinations of "
        "them have priors that are too narrow. List fewer under `borrow.parameters`, or lower `borrow.weight`."
    ),
    "borrowed-redefined": "The earlier study derives {subject} differently. Check that it means the same in both.",
    "borrowed-unweighted": "The earlier analysis ignores the weights, so it describes its sample, not a population.",
    "borrowed-unpublished": "The earlier run is a {status} run, which was never published.",
    "borrowed-same-file": (
        "The earlier run also read {subject}. Rows that both analyse count twice, and PSUs that both use are taken to "
        "be independent, so the intervals may be too narrow."
    ),
    "borrowed-conflict": (
        "The data conflict with the borrowed posterior, so the estimates are a compromise that fits neither sample. "
        "Lower `borrow.weight`, or list under `borrow.parameters` only those that should not have changed."
    ),
}
