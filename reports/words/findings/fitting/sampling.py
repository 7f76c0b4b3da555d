"""Findings about the sampler."""

from collections.abc import Callable

from .....errors import listing

WORDS: dict[str, str | Callable[..., str]] = {
    "chains-disagree": lambda names, rhat, limit: (
        f"The chains disagree on {listing(names, 3)}: R-hat is up to {rhat:.3f}, above {limit}. Raise `sampler.draws`; "
        "if that does not help, simplify the model or tighten its priors."
    ),
    "few-effective-draws": lambda names, ess, limit: (
        f"There are too few effective draws of {listing(names, 3)}: as few as {ess:.0f}, below {limit}. Raise "
        "`sampler.draws`."
    ),
    "draws-not-finite": "Some draws are not finite. Tighten the priors, or simplify the model.",
    "divergences": (
        "{divergences:,} of {draws:,} transitions diverged, so the sampler may have missed part of the posterior. "
        "Tighten the priors of scale parameters, or simplify the model."
    ),
}
