"""A methods paragraph that could go into a paper, and the works that it cites."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from ...findings import method
from ...study.terms import split_outside
from ..inferred import is_from_posterior, is_rao_scott
from ..report import Part, Report, findings_of
from ..tables.layout import standards
from .effects import with_labels
from .findings import say
from .findings.fitting.methods import area_effects, jointly
from .findings.reading.surveys import reason_for_weight
from .imputation import OF_IMPUTATION, imputation_methods
from .labels import STATISTIC_WORDS
from .phrases import capital, counted, filled, known, mid_sentence, sentence_list
from .weighting import OF_WEIGHTING, weighting_paragraph

# The first author and year as the text cites them -> the reference.
REFERENCES = {
    ("Barnard", 1999): "Barnard J, Rubin DB (1999). Small-sample degrees of freedom with multiple imputation. "
    "Biometrika 86:948–955.",
    ("Chandler", 2007): "Chandler RE, Bate S (2007). Inference for clustered data using the independence "
    "loglikelihood. Biometrika 94:167–183.",
    ("Fay", 1979): "Fay RE, Herriot RA (1979). Estimates of income for small places. Journal of the American "
    "Statistical Association 74:269–277.",
    ("Grambsch", 1994): "Grambsch PM, Therneau TM (1994). Proportional hazards tests and diagnostics based on "
    "weighted residuals. Biometrika 81:515–526.",
    ("Greenland", 1993): "Greenland S, Drescher K (1993). Maximum likelihood estimation of the attributable fraction "
    "from logistic models. Biometrics 49:865–872.",
    ("Hoffman", 2014): "Hoffman MD, Gelman A (2014). The No-U-Turn sampler. Journal of Machine Learning Research "
    "15:1593–1623.",
    ("Ibrahim", 2000): "Ibrahim JG, Chen MH (2000). Power prior distributions for regression models. Statistical "
    "Science 15:46–60.",
    ("Imai", 2010): "Imai K, Keele L, Tingley D (2010). A general approach to causal mediation analysis. Psychological "
    "Methods 15:309–334.",
    ("Korn", 1990): "Korn EL, Graubard BI (1990). Simultaneous testing of regression coefficients with complex survey "
    "data. The American Statistician 44:270–276.",
    ("Korn", 1998): "Korn EL, Graubard BI (1998). Confidence intervals for proportions with small expected number of "
    "positive counts estimated from survey data. Survey Methodology 24:193–201.",
    ("Leon-Novelo", 2019): "León-Novelo LG, Savitsky TD (2019). Fully Bayesian estimation under informative sampling. "
    "Electronic Journal of Statistics 13:1608–1645.",
    ("Lumley", 2015): "Lumley T, Scott A (2015). AIC and BIC for modeling with complex survey data. Journal of Survey "
    "Statistics and Methodology 3:1–18.",
    ("Parker", 2017): "Parker JD, Talih M, Malec DJ, and others (2017). National Center for Health Statistics data "
    "presentation standards for proportions. Vital and Health Statistics 2(175).",
    ("Pfeffermann", 1998): "Pfeffermann D, Skinner CJ, Holmes DJ, Goldstein H, Rasbash J (1998). Weighting for unequal "
    "selection probabilities in multilevel models. Journal of the Royal Statistical Society B 60:23–40.",
    ("Rabe-Hesketh", 2006): "Rabe-Hesketh S, Skrondal A (2006). Multilevel modelling of complex survey data. Journal "
    "of the Royal Statistical Society A 169:805–827.",
    ("Rao", 1984): "Rao JNK, Scott AJ (1984). On chi-squared tests for multiway contingency tables with cell "
    "proportions estimated from survey data. Annals of Statistics 12:46–60.",
    ("Rao", 2013): "Rao JNK, Verret F, Hidiroglou MA (2013). A weighted composite likelihood approach to inference for "
    "two-level models from survey data. Survey Methodology 39:263–282.",
    ("Ribatet", 2012): "Ribatet M, Cooley D, Davison AC (2012). Bayesian inference from composite likelihoods, with an "
    "application to spatial extremes. Statistica Sinica 22:813–845.",
    ("Riebler", 2016): "Riebler A, Sørbye SH, Simpson D, Rue H (2016). An intuitive Bayesian spatial model for disease "
    "mapping that accounts for scaling. Statistical Methods in Medical Research 25:1145–1165.",
    ("Savitsky", 2016): "Savitsky TD, Toth D (2016). Bayesian estimation under informative sampling. Electronic "
    "Journal of Statistics 10:1677–1708.",
    ("VanderWeele", 2017): "VanderWeele TJ, Ding P (2017). Sensitivity analysis in observational research: introducing "
    "the E-value. Annals of Internal Medicine 167:268–274.",
    ("Williams", 2021): "Williams MR, Savitsky TD (2021). Uncertainty estimation for pseudo-Bayesian inference under "
    "complex sampling. International Statistical Review 89:72–107. doi:10.1111/insr.12376.",
    ("Yiu", 2021): "Yiu AHM (2021). Weighting and moment conditions in Bayesian inference. PhD thesis, University of "
    "Cambridge.",
}
_WORKS = sorted((REFERENCES | OF_WEIGHTING | OF_IMPUTATION).items())
# A fit describes itself for the diagnostics. These findings have other words in a paper, or none; the rest stand.
_IN_A_PAPER: dict[str, str | Callable[..., str]] = {
    "weighted-likelihood": "Each respondent's log-likelihood was weighted by the survey weight (Savitsky and Toth "
    "2016).",
    "sandwich": "The published draws were normal ones that took only their shape from the sampled ones. They were "
    "centred on the weighted estimate, as far as the priors left it, and given its design-based covariance (after "
    "Williams and Savitsky 2021).",
    "stated-priors": lambda names, priors: say(method("stated-priors", names, priors=priors)).replace(
        " are ", " were ", 1
    ),
    "pooled": "This was done in each of {count} imputations, and the results were pooled by Rubin's rules, with the "
    "degrees of freedom of Barnard and Rubin (1999).",
    "kaplan-meier": lambda _, formula, weighted: (
        f"{'Weighted' if weighted else 'Unweighted'} Kaplan-Meier curves were estimated, {formula}."
    ),
    "fay-herriot": lambda _, formula, **effects: (
        f"The areas' direct estimates were smoothed by the model of Fay and Herriot (1979), {formula}"
        f"{area_effects(**effects)}."
    ),
    "changes": "Each change is from the period before. Its t test allows for sampling units that the two share.",
    "ties": "Tied times were handled by {rule}'s rule.",
    **dict.fromkeys(("weighted-estimates", "standardised", "described", "design-effect", "imputed"), ""),
}
_FORMULA_AS_WRITTEN = ("own-model", "own-moments", "quantile-equations")


class _Sentence(NamedTuple):
    """A sentence on a model. A regression's terms are kept apart, since the next model may differ only in those."""

    opening: str
    terms: str = ""


class Methods(NamedTuple):
    paragraphs: list[str]
    references: list[str]


def methods_of(report: Report) -> Methods:
    parts = [part for part in report.parts if "method" in part.spec]
    analyses = [
        *_descriptions(parts),
        *_models([part for part in parts if not part.is_hidden]),
        *_inference(report, parts),
    ]
    texts = [_design(report), [weighting_paragraph(report)], imputation_methods(report), analyses]
    paragraphs = list(filter(None, map(" ".join, texts)))
    text = " ".join(paragraphs)
    cited = [full for (author, year), full in _WORKS if re.search(rf"{author}\b[^.;]{{0,40}}{year}", text)]
    return Methods(paragraphs, cited)


def weight_in_words(report: Report) -> str:
    """The weight's column with its label, or an empty string if the design has no weight."""
    name, labels = report.study["design"]["weight"], report.labels
    return "" if not name else f"{name} ({mid_sentence(labels.column(name))})" if labels.has(name) else name


def weight_choices(report: Report) -> Iterator[str]:
    """Sentences on why the weight was chosen. They follow `weight_in_words`, so they do not name the weight again."""
    for one in findings_of(report.manifest):
        if one.code == "weight-chosen" and not one.values["why"]:
            continue  # the study names it
        if one.code == "weight-chosen" and not (one.values["analysis"] or one.values["cycles"]):
            yield f"It was chosen {reason_for_weight(one.values['why'])}."
        elif one.severity == "method":
            yield say(one)


def _design(report: Report) -> Iterator[str]:
    design, data, parts = report.manifest["design"], report.study["data"], report.parts
    source = " ".join([(data["survey"] or "").upper(), sentence_list(data["cycles"])]).strip()
    records = f"The data{f' from {source}' if source else ''} had {counted(design['rows'], 'record')}"
    if all((part.spec.get("areas") or {}).get("se") for part in parts):
        yield f"{records}, each an area's direct estimate with its standard error."
        return
    layout = []
    if report.study["design"]["strata"] and design["strata"]:
        layout.append(counted(design["strata"], "stratum", "strata"))
    if report.study["design"]["psu"] and design["psus"]:
        layout.append(counted(design["psus"], "primary sampling unit"))
    yield f"{records}{f' in {sentence_list(layout)}' if layout else ''}."
    weight = weight_in_words(report)
    if report.manifest.get("weighting"):
        yield f"The base weight was {weight}." if weight else "The data had no base weight."
    else:
        yield f"The survey weight was {weight}." if weight else "No survey weight was used."
    if (margins := design.get("calibrated_to")) and "weighting" not in report.manifest:  # a run of an earlier release
        yield f"It was calibrated to population totals of {sentence_list(map(report.labels.column, margins))}."
    corrected = " and a finite population correction" if design.get("fpc") else ""
    variance = re.sub(r" \(equal to .*?\)", "", design["variance"])
    yield f"Variances were estimated by {variance}, with {counted(design['df'], 'degree')} of freedom{corrected}."
    if any(part.spec.get("domain") or part.by for part in parts):
        yield "Subpopulations were analysed as domains of the whole design."
    lacked = "a variable that was not imputed" if report.manifest.get("imputation") else "a variable"
    yield f"Respondents who lacked {lacked} were left out of the estimates that needed it."


def _descriptions(parts: Sequence[Part]) -> Iterator[str]:
    facts = [row["described"] for part in parts for row in part.quantities if row["described"]]
    plurals = {name: words[1] for name, words in STATISTIC_WORDS.items()}
    each = (
        plurals.get(one["statistic"], "percentages" if one["proportion"] else f"{one['statistic']}s") for one in facts
    )
    if kinds := dict.fromkeys(each):
        yield f"{capital(sentence_list(kinds))} are weighted estimates for the population."
    if found := list(dict.fromkeys(text for part in parts for text in standards(part))):
        yield f"Where stated, estimates were directly standardised by {sentence_list(found)}."


def _models(parts: Sequence[Part]) -> Iterator[str]:
    """Each model is described with what holds for it alone. What holds for several models comes after them all."""
    said = {part.name: _sentences(part) for part in parts}
    whose: dict[_Sentence, list[Part]] = {}
    for part in parts:
        for sentence in said[part.name]:
            whose.setdefault(sentence, []).append(part)
    models = [part for part in parts if part.formula]
    leads = {sentences[0]: whose[sentences[0]] for sentences in said.values() if sentences}

    def follows_its_model(sentence: _Sentence, own: list[Part]) -> bool:
        return sentence in leads or (len(own) == 1 and len(leads[said[own[0].name][0]]) == 1)

    last, before = None, None
    for sentence, own in ((one, own) for one, own in whose.items() if follows_its_model(one, own)):
        model, terms = sentence
        yield _further_model(own[0], before, terms) if before and terms and model == last else model + terms
        last, before = model, own[0]
        for part in (part for part in own if part.member and sentence in leads):
            yield from _exposure(part)
    for sentence, own in whose.items():
        if not follows_its_model(sentence, own):
            others = [part for part in models if part.name not in {one.name for one in own}]
            names = sentence_list(f"“{part.called}”" for part in min(own, others, key=len))
            scope = "" if not others else f"Except in {names}, " if len(others) < len(own) else f"In {names}, "
            text = "".join(sentence)
            yield scope + text[0].lower() + text[1:] if scope and not text[1].isupper() else scope + text


def _sentences(part: Part) -> list[_Sentence]:
    largest, found = max(part.fits.values(), key=lambda fit: fit["rows"]["analysed"]), []
    for one in (
        with_labels(one, part.report.labels.inside) for one in findings_of(largest) if one.severity == "method"
    ):
        values = dict(one.values)
        if one.code == "regression":
            title = part.family.get("title")
            model = f"{title} regression" if title else "{family} regression with the {link} link".format(**values)
            opening = f"{part.response} was modelled by Bayesian {model}"
            rest = _terms(part) + (f", {jointly(values['given'])}." if values.get("given") else ".")
            found.append(_Sentence(opening, rest) if rest.startswith(" on ") else _Sentence(opening + rest))
        elif one.code != "weighted-likelihood" or part.report.manifest["design"]["weight"]:
            if "formula" in values and part.response and one.code not in _FORMULA_AS_WRITTEN:
                values["formula"] = f"for {mid_sentence(part.response)}{_terms(part)}"
            words = _IN_A_PAPER.get(one.code)
            found.append(
                _Sentence(say(replace(one, values=values)) if words is None else filled(words, one.subject, values))
            )
    return [sentence for sentence in found if sentence.opening]


def _terms(part: Part) -> str:
    """The right side of the formula in words, followed by the subgroups."""
    labels, terms, more = part.report.labels, [], []
    for term in _summands(part):
        if found := re.fullmatch(r"strata\((.*)\)", term):
            more.append(f"stratified by {labels.terms(split_outside(found[1], ','))}")
        elif found := re.fullmatch(r"\((.*?)\|+(.*)\)", term):
            more.append(f"with random effects for {labels.inside(found[2].strip())}")
        else:
            terms.append(term)
    more += [f"separately{part.by_in_title[1:]}"] if part.by else []
    listed = labels.terms(terms)
    return (f" on {listed}" if listed else "") + "".join(f", {text}" for text in more)


def _summands(part: Part) -> list[str]:
    """The terms of the formula. For an exposure it is only that term, since `_exposure` names the covariates."""
    terms = split_outside(part.formula.partition("~")[2], "+")
    return [part.member["term"]] if part.member.get("term") else terms


def _further_model(part: Part, before: Part, terms: str) -> str:
    """A model that has all the terms of the one before it is described by what it adds."""
    old, new = _summands(before), _summands(part)
    added = [term for term in new if term not in old]
    if added and set(old) <= {*new, "1"} and part.by == before.by and not re.search(r"strata\(|\|", "".join(added)):
        return f"A further model added {part.report.labels.terms(added)}."
    return f"A further model was{terms}"


def _exposure(part: Part) -> Iterator[str]:
    """Describe an exposure's models, each by what it adds to the last, and then its groups, curve and subgroups."""
    labels, members = part.report.labels, part.members
    models, before = [*(one for one in members[1:] if one.member["role"] == "linear"), part], []
    for model in models:
        own = model.member["covariates"]
        name = f"The model “{model.member['model']}”" if model.member["model"] else "The model"
        if not own:
            yield f"{name} had no covariates."
        elif before and set(before) < set(own):
            yield f"{name} added {labels.terms(term for term in own if term not in before)}."
        else:
            yield f"{name} adjusted for {labels.terms(own)}."
        before = own
    if len(models) > 1:
        yield "All were fitted to the same respondents."
    roles, exposure = {one.member["role"] for one in members}, part.member["exposure"]
    if "quantiles" in roles:
        yield (
            f"The exposure was also cut into {exposure['quantiles']} groups at its weighted quantiles, and a trend was "
            "tested by giving each group its median."
        )
    last = " in the last model" if len(models) > 1 else ""
    if "curve" in roles:
        yield f"Its dose-response curve was a restricted cubic spline{last}, with knots at weighted quantiles."
    if columns := [labels.inside(one.member["column"]) for one in members if one.member["role"] == "subgroup"]:
        yield (
            f"The {'last ' if last else ''}model was fitted again in subgroups of {sentence_list(columns)}, and each "
            "interaction was tested by adding its product terms to the model of everyone."
        )


def _inference(report: Report, parts: Sequence[Part]) -> Iterator[str]:
    fits = [fit for part in parts for fit in part.fits.values()]
    if sampled := [fit["diagnostics"] for fit in fits if "NUTS" in fit.get("diagnostics", {}).get("kernel", "")]:
        worst, first = max(checks["max_rhat"] or 0 for checks in sampled), sampled[0]
        stated = any(part.spec.get("priors") or part.spec.get("borrow") for part in parts)
        rates = (rate for part in parts for rate in (part.spec.get("misclassification") or {}).values())
        stated = stated or any(isinstance(rate, str) for rate in rates)
        yield f"Priors were {'otherwise ' if stated else ''}weakly informative defaults."
        yield (
            f"Models were sampled with the No-U-Turn sampler (Hoffman and Gelman 2014), in "
            f"{counted(first['chains'], 'chain')} of {first['draws']:,} draws; the largest R-hat was {worst:.3f}."
        )
    widened = any(
        one.severity == "method" and one.values.get("df") is not None for fit in fits for one in findings_of(fit)
    )
    few = ", widened to a t distribution for the design's degrees of freedom" if widened else ""
    yield f"Intervals are {report.level} equal-tailed credible intervals{few}."
    tests = [test for part in parts for test in part.tests]
    if any(map(is_rao_scott, tests)):
        yield "Percentages were compared between subgroups by the second-order test of Rao and Scott (1984)."
    wald = [test for test in tests if not is_rao_scott(test)]
    if moved := [part.members[0].called for part in parts if any(map(is_from_posterior, part.tests))]:
        names = sentence_list(f"“{name}”" for name in dict.fromkeys(moved))
        yield f"In {names}, priors have a say in some tests, which are Wald tests of the adjusted posterior."
    if not all(map(is_from_posterior, wald)):
        opening = "Other tests" if moved or len(wald) < len(tests) else "Tests"
        yield f"{opening} are design-based Wald tests with an adjusted F distribution (Korn and Graubard 1990)."
    if any(test["kind"] == "proportional-hazards" for test in tests):
        yield "Proportional hazards were tested after Grambsch and Therneau (1994)."
    if report.rows("comparison"):
        yield "Models were compared by the design-based AIC (Lumley and Scott 2015) and by cross-validation."
    treated = "withheld" if report.suppress else "flagged"
    rules, rows = report.rules, [row for part in parts for row in part.quantities]
    limits = [f"fewer than {rules['min_n']:,} respondents"] if rules.get("min_n") else []
    limits += [f"a relative standard error over {100 * rules['max_rse']:g}%"] if rules.get("max_rse") else []
    if limits and any(row["described"] for row in rows):
        yield f"Descriptive estimates with {' or '.join(limits)} are {treated}."
    by_nchs = not rules or rules.get("nchs")
    if any(row["percent"] and (by_nchs if row["described"] else row["kind"] == "mean") for row in rows):
        yield (
            f"Percentages that fail rules adapted from the NCHS presentation standards (Parker and others 2017) are "
            f"{treated}."
        )
    doubted = {row["kind"] for row in rows if "unreliable" in row.get("reasons", ()) and known(row["mean"])}
    if doubted - {"contrast"}:
        yield f"Estimates whose error the sample cannot show are {treated}, each with its reason."
    if "contrast" in doubted:
        yield f"A contrast that rests on an unreliable estimate is {treated} too."
    yield f"The analyses were made with svybayes {report.manifest['versions']['svybayes']}."
