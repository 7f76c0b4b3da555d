"""Choose a mixed model's weighting, and refuse one that is not defined for it."""

from dataclasses import dataclass

from ...errors import InputError
from ..numerics.grouped import within
from ..problem import Inputs
from ..regression.effects.hierarchical import EffectTerm
from ..regression.predictors.groupings import FROM_UNIT_WEIGHTS, NOT_SAMPLED, Grouping
from ..regression.problem import Regression
from .nesting import Nesting

INTEGRATED = ("effective", "size", "pairwise")
PAPERS = ("double", "single")
MOST_QUADRATURE_EFFECTS = 4
MOST_NORMAL_EFFECTS = 6


@dataclass(frozen=True)
class Scheme:
    weighting: str  # never auto
    terms: list[EffectTerm]  # the group terms
    groupings: list[Grouping]  # of each
    chain: list[int]  # the terms that nest, outermost first; the others are crossed with them
    nesting: Nesting  # of the chain
    reason: str | None  # why the effects cannot be integrated out


def choose_scheme(regression: Regression, inputs: Inputs) -> Scheme:
    terms = [term for term in regression.terms if term.kind == "group-effect"]
    groupings = [regression.model.predictor.groups[term.source].grouping for term in terms]
    chain, weighting = _chain(groupings), inputs.analysis.weighting
    reason = _why_not_integrated(regression, terms, crossed=len(chain) < len(terms))
    if weighting == "auto":
        weighting = "double-effective" if reason else "effective"
    if weighting in INTEGRATED and reason:
        raise InputError(
            f"`weighting: {weighting}` integrates each group's effects out, which is not possible with {reason}. Use "
            "`weighting: double-effective`, which is the default there, or double."
        )
    nested = [groupings[j] for j in chain]
    given = [None if grouping.method == FROM_UNIT_WEIGHTS[0] else grouping.weights for grouping in nested]
    nesting = Nesting.of([grouping.codes for grouping in nested], given, regression.weights, weighting != "size")
    return Scheme(weighting, terms, groupings, chain, nesting, reason)


def has_plain_rows(regression: Regression) -> bool:
    """Whether rows are independent given one linear predictor."""
    model = regression.model
    return len(model.outcome.predictors) == 1 and not model.family.survival and not model.family.latent


def _why_not_integrated(regression: Regression, terms: list[EffectTerm], *, crossed: bool) -> str | None:
    family = regression.model.family
    most = MOST_NORMAL_EFFECTS if family.normal else MOST_QUADRATURE_EFFECTS
    if not has_plain_rows(regression):
        return f"the {family.name} family"
    if crossed:
        return "crossed groupings"
    if regression.model.predictor.splines:
        return "splines"
    if sum(term.block.shape[0] for term in terms) > most:
        return f"more than {most} group effects on a row of a {family.name} model"
    return None


def _chain(groupings: list[Grouping]) -> list[int]:
    """Groupings that nest, around the one that the design most likely sampled."""

    def claim(j: int) -> tuple[bool, bool, int]:
        return groupings[j].from_column, groupings[j].method != NOT_SAMPLED, len(groupings[j].labels)

    chain: list[int] = []
    for j in sorted(range(len(groupings)), key=claim, reverse=True):
        own = groupings[j].codes
        if all(within(own, groupings[k].codes) or within(groupings[k].codes, own) for k in chain):
            chain.append(j)
    return sorted(chain, key=lambda j: (len(groupings[j].labels), j))
