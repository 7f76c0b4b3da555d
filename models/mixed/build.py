"""Give a regression with group terms its weighting."""

from dataclasses import replace

from ...findings import Finding, method
from ..problem import Inputs
from ..regression.problem import Regression
from .doubts import term_doubts, weighting_doubts
from .problem import Multilevel, parts_of
from .scheme import PAPERS, Scheme, choose_scheme, has_plain_rows


def with_groups(regression: Regression, inputs: Inputs, *, weighted: bool) -> Regression:
    if not regression.model.predictor.groups:
        return regression
    scheme, about = choose_scheme(regression, inputs), regression.about
    doubts = term_doubts(regression, scheme) + (weighting_doubts(regression, scheme) if weighted else [])
    about = replace(
        about,
        methods=(*about.methods, *_methods(regression, scheme, weighted)),
        warnings=(*about.warnings, *doubts),
    )
    parts = parts_of(replace(regression, about=about))
    return Multilevel(**parts, scheme=scheme, variance=inputs.variance if weighted else None)


def _methods(regression: Regression, scheme: Scheme, weighted: bool) -> list[Finding]:
    found = [method("weighting", weighting=scheme.weighting)] if weighted else []
    if scheme.weighting in PAPERS or not has_plain_rows(regression):
        return [*found, method("effects-as-sampled")]
    return [*found, method("effects-given-parameters")]
