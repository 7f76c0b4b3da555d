"""Findings about borrowed priors."""

from collections.abc import Callable

from ....errors import listing


def _borrowed(names: tuple[str, ...], whole: bool, study: str, run_id: str | None, analysis: str, weight: float) -> str:
    source = f"the analysis “{analysis}” of the study {study} (run {run_id})" if run_id else "an earlier fit"
    power = f" and raised to the power {weight:g}" * (weight != 1)
    return (
        f"The {'joint ' * (len(names) > 1)}prior of {'all parameters' if whole else listing(names, 12)} was the "
        f"posterior of {source}, approximated by a normal distribution{power} (Ibrahim and Chen 2000)."
    )


WORDS: dict[str, str | Callable[..., str]] = {
    "borrowed": _borrowed,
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
