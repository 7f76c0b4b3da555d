"""Findings about average effects, mediation and attributable fractions."""

from collections.abc import Callable, Sequence

from ...phrases import sentence_list

_EXCHANGEABLE = "no confounder is unmeasured, each kind of person could have had either treatment"
_RIGHT = {
    "standardise": "the model of the response is right",
    "ipw": "the propensity model is right",
    "aipw": "at least one of the two models is right",
}
ASSUMED = {
    **{
        way: f"It is causal only if {_EXCHANGEABLE}, one person's treatment does not affect another, and {right}."
        for way, right in _RIGHT.items()
    },
    "mediation": "They are causal only if there is no unmeasured confounder of any two of the treatment, the mediator "
    "and the response, the treatment affects no confounder of the mediator and the response, and both models are "
    "right.",
    "attributable": "It is causal only if no confounder is unmeasured, the model is right, and removing the exposure "
    "would change no covariate. The fractions of several exposures do not add up.",
}
_MEDIATOR_MODELS = {
    "gaussian": "linear regression with normal errors",
    "lognormal": "linear regression of its logarithm with normal errors",
    "bernoulli": "logistic regression",
}


def _effect(names: Sequence[str], way: str, on_treated: bool, propensity: Sequence[str]) -> str:
    whom = "the treated" if on_treated else "the population"
    averaged = f"the model's predictions under each treatment were averaged over {whom}"
    weighted = "Respondents were also weighted by the inverse of the chance of their own treatment."
    weighted = "The untreated were also weighted by their odds of treatment." if on_treated else weighted
    how = {
        "standardise": f"standardisation: {averaged}.",
        "ipw": f"normalised inverse probability weighting, without the model above. {weighted}",
        "aipw": f"augmented inverse probability weighting: {averaged}, and corrected by each group's mean "
        f"residual. {weighted}",
    }[way]
    chance = (
        f" The propensity came from a survey-weighted logistic regression on {sentence_list(propensity)}, and its "
        "error is part of the interval."
    )
    opening = f"The average effect of {names[0]}{' on the treated' if on_treated else ''} was estimated by {how}"
    return f"{opening}{chance if propensity else ''} {ASSUMED[way].replace('It is', 'The effect is', 1)}"


def _mediation(names: Sequence[str], family: str, terms: Sequence[str]) -> str:
    treatment, mediator = names
    return (
        f"The effect of {treatment} was split into natural direct and indirect effects through {mediator} (Imai, Keele "
        f"and Tingley 2010). The mediator was modelled by a survey-weighted {_MEDIATOR_MODELS[family]}, on "
        f"{sentence_list([treatment, *terms])}, and the intervals include the errors of both models. "
        + ASSUMED["mediation"].replace("They are", "The effects are", 1)
    )


def _poor_overlap(names: Sequence[str], share: float, odds: int, on_treated: bool) -> str:
    whom, side = ("the treated", "") if on_treated else ("the population", f", or under 1/{odds} of them")
    return (
        f"The overlap between the levels of {names[0]} is poor: {share:.0%} of {whom} have odds of treatment over "
        f"{odds} times the usual{side}. Their effect rests on a few rows, or on the model's form, and the interval may "
        f"be too narrow. Leave such people out with `domain`{', or ask for `estimand: att`' if not on_treated else ''}."
    )


WORDS: dict[str, str | Callable[..., str]] = {
    "effect": _effect,
    "mediation": _mediation,
    "attributable": "The attributable fraction is one minus the ratio of two averages of the model's predictions: with "
    "nobody exposed, and as people are (Greenland and Drescher 1993). " + ASSUMED["attributable"],
    "e-values": lambda _, ratio: (
        "E-values (VanderWeele and Ding 2017) are given for each estimate and for its limit nearer to no effect"
        + ("." if ratio else ", after an approximate conversion of the standardised difference to a risk ratio.")
    ),
    "untreated-level-guessed": "The level {level} of {subject} is taken as untreated or unexposed, since it comes "
    "first. Check that against the codebook, and state it, as in {how}.",
    "effect-without-confounders": "The model has no covariate beside {subject}, so its effect is a plain comparison, "
    "and causal only if it was assigned at random. Add the confounders to the formula.",
    "overlap-not-checked": "Overlap and balance were not checked, since {subject} has more than two levels.",
    "poor-overlap": _poor_overlap,
    "few-carry-the-effect": "The overlap between the levels of {subject} is poor: weighting by the propensity cuts the "
    "effective number of the {group} from {had:,.0f} to {left:,.0f}. Look for rare kinds of people among them.",
    "no-overlap": "some kinds of people have only one of the treatments",
    "imbalance-left": "After weighting, the groups still differ in {subject}, by a standardised difference of up to "
    "{largest:.2f}. Add curves or interactions to `propensity`.",
    "correction-past-a-bound": "the weighted correction takes it past the bounds of the response",
    "confounders-differ": "{subject} is in only one of the models of the response and the mediator. If it is related "
    "to both, the effects are biased: give the two the same covariates.",
    "total-may-be-zero": "the interval of the total effect holds zero, so a share of it has no bounds",
    "few-unexposed-cases": "the unexposed have fewer than {limit} cases",
}
