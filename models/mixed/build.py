"""Give a regression with group terms its weighting."""

from dataclasses import replace

from ..problem import Inputs
from ..regression.problem import Regression
from .doubts import term_doubts, weighting_doubts
from .problem import Multilevel, parts_of
from .scheme import PAPERS, Scheme, choose_scheme, has_plain_rows

_OUTSIDE = "The effects are integrated out, with each group's weight outside its integral and its rows' weights scaled"
_SENTENCES = {
    "effective": f"{_OUTSIDE} to its effective size (Pfeffermann and others 1998).",
    "size": f"{_OUTSIDE} to its sample size (Pfeffermann and others 1998).",
    "pairwise": "The likelihood is the weighted one of pairs of rows in a group (Rao, Verret and Hidiroglou 2013).",
    "double-effective": "Each group's weight is on its effect's density and on its rows, whose weights are scaled to "
    "its effective size.",
    "double": "Each group's weight is on its effect's density (Savitsky and Williams).",
    "single": "Only rows are weighted.",
}


def with_groups(regression: Regression, inputs: Inputs, *, weighted: bool) -> Regression:
    if not regression.model.predictor.groups:
        return regression
    scheme, about = choose_scheme(regression, inputs), regression.about
    doubts = term_doubts(regression, scheme) + (weighting_doubts(regression, scheme) if weighted else [])
    about = replace(
        about,
        description=f"{about.description} {_sentences(regression, scheme, weighted)}",
        warnings=(*about.warnings, *doubts),
    )
    parts = parts_of(replace(regression, about=about))
    return Multilevel(**parts, scheme=scheme, variance=inputs.variance if weighted else None)


def _sentences(regression: Regression, scheme: Scheme, weighted: bool) -> str:
    text = f"The weighting is {scheme.weighting}. {_SENTENCES[scheme.weighting]} " * weighted
    if scheme.weighting in PAPERS or not has_plain_rows(regression):
        return f"{text}Group effects are published as sampled."
    return f"{text}Group effects are drawn given the adjusted parameters, with their groups' design variances."
