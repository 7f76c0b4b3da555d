"""Response distributions. A new one is a subclass of `Family` and a line in `FAMILIES`."""

from collections.abc import Callable

from ...errors import InputError, suggestion
from ...study import Analysis
from .base import Family, Outcome, Response
from .binary import Bernoulli, Binomial
from .categories import Categorical, Ordinal
from .censored import Censored
from .continuous import Gamma, Gaussian, Lognormal, StudentT
from .counts import NegativeBinomial, Poisson
from .cox import Cox
from .misclassified import misclassified
from .poisson_lognormal import LatentPoisson, PoissonLognormal

__all__ = ["FAMILIES", "Family", "Outcome", "Response", "families_that", "family_of"]

FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (
        Gaussian,
        Lognormal,
        StudentT,
        Gamma,
        Bernoulli,
        Binomial,
        Poisson,
        NegativeBinomial,
        PoissonLognormal,
        Ordinal,
        Categorical,
        Cox,
    )
}
_OTHER_NAMES = {"normal": "gaussian", "student": "student-t", "negbinomial": "negative-binomial"}


def families_that(can: Callable[[Family], bool]) -> list[str]:
    """Name the families that can do something with their default link, for a message that refuses another family."""
    return [name for name, family in FAMILIES.items() if can(family(next(iter(family.links))))]


def family_of(analysis: Analysis) -> Family:
    """Make the analysis's family, with its link and with any censoring or misclassification of the response."""
    family = _true_family(analysis)
    if analysis.censored:
        if not family.has("log_tail"):
            able = ", ".join(families_that(lambda one: one.has("log_tail")))
            raise InputError(f"`censored` is for the families {able}, not {family.name}. Change or remove one.")
        family = Censored(family.link, family)
    if analysis.misclassification:
        family = misclassified(family, analysis.misclassification, analysis.priors)
    if family.overshoots and analysis.method not in ("pseudo-posterior", "unweighted"):
        raise InputError(
            f"{analysis.method} cannot keep the chances of the {family.link} link between 0 and 1. Remove `link` or "
            "`method`, or use `family: poisson` for ratios and gaussian for differences."
        )
    return family


def _true_family(analysis: Analysis) -> Family:
    name = analysis.family.strip().lower().replace("_", "-").replace(" ", "-")
    family = FAMILIES.get(_OTHER_NAMES.get(name, name))
    if family is None:
        hint = f"{suggestion(name, FAMILIES)} The families are {', '.join(FAMILIES)}."
        raise InputError(f"there is no family '{analysis.family}'.{hint}")
    link = (analysis.link or next(iter(family.links))).strip().lower()
    if link not in family.links:
        raise InputError(f"{family.name} has no link '{analysis.link}'. Use {' or '.join(family.links)}.")
    return LatentPoisson(link) if family is PoissonLognormal and analysis.latent == "weighted" else family(link)
