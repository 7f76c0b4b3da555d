"""Findings that say what model was fitted. Each is a sentence of a fit's `methods`."""

from collections.abc import Callable

from .....errors import listing

_OUTSIDE = "The effects are integrated out, with each group's weight outside its integral and its rows' weights scaled"
_WEIGHTINGS = {
    "effective": f"{_OUTSIDE} to its effective size (Pfeffermann and others 1998).",
    "size": f"{_OUTSIDE} to its sample size (Pfeffermann and others 1998).",
    "pairwise": "The likelihood is the weighted one of pairs of rows in a group (Rao, Verret and Hidiroglou 2013).",
    "double-effective": "Each group's weight is on its effect's density and on its rows, whose weights are scaled to "
    "its effective size.",
    "double": "Each group's weight is on its effect's density (Savitsky and Williams).",
    "single": "Only rows are weighted.",
}


def jointly(given: list[str]) -> str:
    return (
        "fitted jointly with a lognormal model of the inclusion probability (1 / weight) given "
        f"{listing(given, 20)} (Leon-Novelo and Savitsky 2019)"
    )


def area_effects(logit: bool, spatial: bool) -> str:
    effects = "BYM2 effects (Riebler and others 2016)" if spatial else "independent normal effects"
    return f"{', on the logit scale' if logit else ''}, with {effects}"


def _regression(_: tuple[str, ...], family: str, link: str, formula: str, given: list[str] | None = None) -> str:
    return f"A {family} regression with the {link} link, {formula}{f', {jointly(given)}' if given else ''}."


def _censored(names: tuple[str, ...], below: float | str | None, above: float | str | None) -> str:
    sides = (
        f"at or {side} {f'the limit in {limit}' if isinstance(limit, str) else f'{limit:,.10g}'}"
        for side, limit in (("below", below), ("above", above))
        if limit is not None
    )
    return (
        f"Values of {names[0]} {' and '.join(sides)} were treated as censored, and the estimates are of the "
        "uncensored response."
    )


def _misclassification(names: tuple[str, ...], **rates: float | str) -> str:
    first, second = (
        f"a {rates[name]} prior for the {name}" if isinstance(rates[name], str) else f"a {name} of {rates[name]:g}"
        for name in ("sensitivity", "specificity")
    )
    return (
        f"Misclassification of {names[0]} was allowed for with {first} and {second}, taken to be the same for "
        "everyone, and the estimates are of the true state."
    )


def _group_effects(names: tuple[str, ...], weights: str | None, column: bool) -> str:
    source = f"group weights {'from' if column else 'by'} {weights}"
    unweighted = {None: "no group weights", "none": "no group weights, as the groups were not sampled"}
    return f"The effects of {names[0]} are normal, with {unweighted.get(weights, source)}."


WORDS: dict[str, str | Callable[..., str]] = {
    # Descriptions and regressions
    "weighted-estimates": "Weighted estimates, each from the rows that have its variables.",
    "standardised": "They are directly standardised by {subject}.",
    "regression": _regression,
    "censored": _censored,
    "misclassification": _misclassification,
    "own-model": "The user's own model, {subject}, on {formula}.",
    "kaplan-meier": lambda _, formula, weighted: (
        f"{'Weighted' if weighted else 'Unweighted'} Kaplan-Meier curves, {formula}."
    ),
    "weighted-likelihood": "Each row's log-likelihood is multiplied by its survey weight.",
    "weights-ignored": "The weights are ignored.",
    "ties": "Tied times follow {rule}'s rule.",
    "infinitesimal-jackknife": "Influences for the adjustment come from the infinitesimal jackknife.",
    "inclusion-model": "The population's inclusion probabilities (1 / weight) as a lognormal, {formula}, with the "
    "sample's bias towards large probabilities removed (Leon-Novelo and Savitsky 2019, section 2.4).",
    # Groups and areas
    "group-effects": _group_effects,
    "weighting": lambda _, weighting: f"The weighting is {weighting}. {_WEIGHTINGS[weighting]}",
    "effects-as-sampled": "Group effects are published as sampled.",
    "effects-given-parameters": "Group effects are drawn given the adjusted parameters, with their groups' design "
    "variances.",
    "poststratified": lambda names, absent: (
        f"Its predictions are averaged over the population of each {names[0]}"
        + (f", and over the effects of {listing(absent)}, which the population table lacks" if absent else "")
        + "."
    ),
    "fay-herriot": lambda names, formula, **effects: (
        f"A Fay-Herriot model of the direct estimates by {names[0]}, {formula}{area_effects(**effects)}."
    ),
    "known-errors": "Their standard errors, {subject}, are taken as known.",
    "smoothed-variances": "Their design variances are smoothed across areas, and the doubt about them is carried.",
    "effective-counts": "Each proportion enters as a binomial count on its effective sample size.",
    "thin-spatial-prior": "A typical area has {rows:.0f} rows. With so few, the effects' standard deviation has a "
    "prior that keeps it away from zero, in place of a penalised-complexity prior.",
    # Case-cohort studies
    "case-cohort": "A Cox regression on the whole cohort, {formula}; every row has the expensive covariates, so this "
    "is the Cox posterior (Yiu 2021, chapter 2).",
    "case-cohort-averaged": lambda names, formula, rows, why: (
        f"A Cox regression on the whole cohort, {formula}; on the {rows:,} rows without {listing(names, 20)} they are "
        f"averaged over {why} (Yiu 2021, chapter 2)."
    ),
    "normal-covariates": lambda names: f"a normal regression on {listing(names, 20) or 1}",
    "bootstrap-covariates": lambda cells, unrelated: (
        "a Bayesian bootstrap"
        + (f" within cells of {listing(cells, 20)}" if cells else "")
        + (f", which takes them to be unrelated to {listing(unrelated)}" if unrelated else "")
    ),
    "log-ratios": lambda parts, zeros: (
        f"The parts {listing(parts[:-1], 20)} enter as logs of their ratios to {parts[-1]}"
        + ("." if zeros is None else f", with zeros replaced by {zeros:.3g}.")
    ),
    # Moment conditions
    "score-equations": "The score equations of a {family} regression with the {link} link, {formula}.",
    "quantile-equations": "The equations of the {level:g} quantile regression {formula}.",
    "doubly-robust": "The doubly robust mean of {subject}, which is missing on {rows:,} rows, with a logistic model "
    "of response on {propensity} and a {family} model of its value on {outcome}.",
    "own-moments": "The user's own moment conditions, {subject}, on {formula}.",
    "tilted": lambda _, bootstrap: (
        "Each row's moments are multiplied by its survey weight, and the posterior is that of the exponentially tilted "
        + ("Bayesian bootstrap (Yiu 2021, chapter 4)." if bootstrap else "empirical likelihood (Yiu 2021, chapter 3).")
    ),
}
