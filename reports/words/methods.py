"""A methods paragraph that could go into a paper, and the works that it cites."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...findings import Finding
from ..report import Part, Report
from ..tables.descriptions import is_rao_scott
from ..tables.layout import standards
from .findings import say
from .findings.surveys import reason_for_weight
from .labels import split_outside
from .phrases import counted, mid_sentence, sentence_list

# The first author and year as the text cites them -> the reference.
REFERENCES = {
    ("Barnard", 1999): "Barnard J, Rubin DB (1999). Small-sample degrees of freedom with multiple imputation. "
    "Biometrika 86:948–955.",
    ("Fay", 1979): "Fay RE, Herriot RA (1979). Estimates of income for small places. Journal of the American "
    "Statistical Association 74:269–277.",
    ("Grambsch", 1994): "Grambsch PM, Therneau TM (1994). Proportional hazards tests and diagnostics based on "
    "weighted residuals. Biometrika 81:515–526.",
    ("Hoffman", 2014): "Hoffman MD, Gelman A (2014). The No-U-Turn sampler. Journal of Machine Learning Research "
    "15:1593–1623.",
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
    ("Riebler", 2016): "Riebler A, Sørbye SH, Simpson D, Rue H (2016). An intuitive Bayesian spatial model for disease "
    "mapping that accounts for scaling. Statistical Methods in Medical Research 25:1145–1165.",
    ("Savitsky", 2016): "Savitsky TD, Toth D (2016). Bayesian estimation under informative sampling. Electronic "
    "Journal of Statistics 10:1677–1708.",
    ("Williams", 2019): "Williams MR, Savitsky TD (2019). Bayesian uncertainty estimation under complex sampling. "
    "arXiv:1807.11796.",
    ("Yiu", 2021): "Yiu AHM (2021). Weighting and moment conditions in Bayesian inference. PhD thesis, University of "
    "Cambridge.",
}
_MODELS = {
    "gaussian identity": "linear",
    "bernoulli logit": "logistic",
    "binomial logit": "logistic",
    "bernoulli probit": "probit",
    "poisson log": "Poisson",
    "cox log": "Cox proportional hazards",
    "ordinal logit": "proportional odds",
    "categorical logit": "multinomial logistic",
}
# A fit describes itself for the diagnostics. These, its commonest sentences, have a paper's words; the rest stand.
_REWORDED = {
    r"Each row's log-likelihood is multiplied by its survey weight\.": (
        "Each respondent's log-likelihood was weighted by the survey weight (Savitsky and Toth 2016)."
    ),
    r"The draws are centred on the weighted estimate and given its design-based covariance (\(.*?\)).*": (
        r"Posterior draws were centred on the weighted estimate and given its design-based covariance \1."
    ),
    r"(.*) Barnard and Rubin's degrees of freedom\.": r"\1 the degrees of freedom of Barnard and Rubin (1999).",
    r"(Weighted|Unweighted) Kaplan-Meier curves(.*)": r"\1 Kaplan-Meier curves were estimated\2",
    r"A Fay-Herriot model of the direct estimates by \S+(, .*)": (
        r"The areas' direct estimates were smoothed by the model of Fay and Herriot (1979)\1"
    ),
    r"Tied times follow (.*)": r"Tied times were handled by \1",
    r"(Weighted estimates, each|They are directly standardised|Standard errors are from|The draws have that).*": "",
}


class Methods(NamedTuple):
    paragraphs: list[str]
    references: list[str]


def methods_of(report: Report) -> Methods:
    parts = [part for part in report.parts if "method" in part.spec]
    analyses = [*_descriptions(parts), *_models(parts), *_inference(report, parts)]
    paragraphs = [" ".join(_design(report)), " ".join(analyses)]
    text = " ".join(paragraphs)
    cited = [full for (author, year), full in REFERENCES.items() if re.search(rf"{author}\b[^.;]{{0,40}}{year}", text)]
    return Methods(paragraphs, cited)


def weight_in_words(report: Report) -> str:
    """Empty without a weight."""
    name, labels = report.study["design"]["weight"], report.labels
    return "" if not name else f"{name} ({mid_sentence(labels.column(name))})" if labels.has(name) else name


def weight_choices(report: Report) -> Iterator[str]:
    """These follow `weight_in_words`, so a reason that is all there is to add does not name the weight again."""
    for one in map(Finding.from_json, report.manifest.get("findings", ())):
        if one.code == "weight-chosen" and not (one.values["analysis"] or one.values["cycles"]):
            yield f"It was chosen {reason_for_weight(one.values['why'])}."
        elif one.severity == "method":
            yield say(one)


def _design(report: Report) -> Iterator[str]:
    design, data, parts = report.manifest["design"], report.study["data"], report.parts
    source = " ".join([(data["survey"] or "").upper(), sentence_list(data["cycles"])]).strip()
    records = f"The data{f' from {source}' * bool(source)} had {counted(design['rows'], 'record')}"
    if all((part.spec.get("areas") or {}).get("se") for part in parts):
        yield f"{records}, each an area's direct estimate with its standard error."
        return
    layout = []
    if report.study["design"]["strata"] and design["strata"]:
        layout.append(counted(design["strata"], "stratum", "strata"))
    if report.study["design"]["psu"] and design["psus"]:
        layout.append(counted(design["psus"], "primary sampling unit"))
    yield f"{records}{f' in {sentence_list(layout)}' * bool(layout)}."
    weight = weight_in_words(report)
    yield f"The survey weight was {weight}." if weight else "No survey weight was used."
    if margins := design.get("calibrated_to"):
        yield f"It was calibrated to population totals of {sentence_list(map(report.labels.column, margins))}."
    corrected = " and a finite population correction" * bool(design.get("fpc"))
    variance = re.sub(r" \(equal to .*?\)", "", design["variance"])
    yield f"Variances were estimated by {variance}, with {counted(design['df'], 'degree')} of freedom{corrected}."
    if any(part.spec.get("domain") or part.by for part in parts):
        yield "Subpopulations were analysed as domains of the whole design."
    yield "Respondents who lacked a variable were left out of the estimates that needed it."


def _descriptions(parts: Sequence[Part]) -> Iterator[str]:
    facts = [row["described"] for part in parts for row in part.rows if row["described"]]
    if kinds := dict.fromkeys("percentages" if one["proportion"] else f"{one['statistic']}s" for one in facts):
        yield f"{sentence_list(kinds).capitalize()} are weighted estimates for the population."
    if found := list(dict.fromkeys(text for part in parts for text in standards(part))):
        yield f"Where stated, estimates were directly standardised by {sentence_list(found)}."


def _models(parts: Sequence[Part]) -> Iterator[str]:
    """Each model, with what holds for it alone; then what holds for several."""
    said = {part.name: _sentences(part) for part in parts}
    whose: dict[str, list[Part]] = {}
    for part in parts:
        for sentence in said[part.name]:
            whose.setdefault(sentence, []).append(part)
    models = [part for part in parts if part.formula]
    leads = {sentences[0]: whose[sentences[0]] for sentences in said.values() if sentences}

    def follows_its_model(sentence: str, own: list[Part]) -> bool:
        return sentence in leads or (len(own) == 1 and len(leads[said[own[0].name][0]]) == 1)

    last = None
    for sentence in (sentence for sentence, own in whose.items() if follows_its_model(sentence, own)):
        model, _, terms = sentence.partition(" regression on ")
        yield f"A further model was on {terms}" if terms and model == last else sentence
        last = model
    for sentence, own in whose.items():
        if not follows_its_model(sentence, own):
            others = [part for part in models if part.name not in {one.name for one in own}]
            names = sentence_list(f"“{part.called}”" for part in min(own, others, key=len))
            scope = "" if not others else f"Except in {names}, " if len(others) < len(own) else f"In {names}, "
            yield scope + sentence[0].lower() + sentence[1:] if scope else sentence


def _sentences(part: Part) -> list[str]:
    largest = max(part.fits.values(), key=lambda fit: fit["rows"]["analysed"])
    text, formula, found = largest.get("methods", ""), part.formula.strip(), []
    for sentence in re.split(r"(?<=[\w)\0]\.) (?=[A-Z])", text.replace(formula, "\0") if formula else text):
        for pattern, words in _REWORDED.items():
            sentence = match.expand(words) if (match := re.fullmatch(pattern, sentence)) else sentence
        if match := re.fullmatch(r"An? (\S+) regression with the (\S+) link, \0(.*)", sentence):
            known_as = _MODELS.get(f"{match[1]} {match[2]}")
            model = f"{known_as} regression" if known_as else f"{match[1]} regression with the {match[2]} link"
            sentence = f"{part.response} was modelled by Bayesian {model}{_terms(part)}{match[3]}"
        if part.report.study["design"]["weight"] or "by the survey weight" not in sentence:
            found += [
                sentence.replace(", \0", f", for {mid_sentence(part.response)}{_terms(part)}").replace("\0", formula)
            ]
    return list(filter(None, found))


def _terms(part: Part) -> str:
    """The right side of the formula, and the subgroups."""
    labels, terms, more = part.report.labels, [], []

    def named(text: str) -> str:
        curved = re.match(r"\s*(s|bs|cr|rcs)\(", text)
        return "a spline of " * bool(curved) + labels.inside(text.strip())

    for term in map(str.strip, split_outside(part.formula.partition("~")[2], "+")):
        if found := re.fullmatch(r"strata\((.*)\)", term):
            more.append(f"stratified by {sentence_list(map(named, split_outside(found[1], ',')))}")
        elif found := re.fullmatch(r"\((.*?)\|+(.*)\)", term):
            more.append(f"with random effects for {named(found[2])}")
        elif len(crossed := split_outside(term, "*")) > 1 and all(crossed):
            terms += [*map(named, crossed), f"the interaction of {sentence_list(map(named, crossed))}"]
        elif len(crossed := split_outside(term, ":")) > 1:
            terms.append(f"the interaction of {sentence_list(map(named, crossed))}")
        elif term not in ("0", "1"):
            terms.append(named(term))
    terms = list(dict.fromkeys(terms))
    comma = "; " if any("," in term for term in terms) else ", "
    listed = comma.join([*terms[:-1], f"and {terms[-1]}"]) if len(terms) > 2 else sentence_list(terms)
    more += [f"separately{part.by_in_title[1:]}"] if part.by else []
    return f" on {listed}" * bool(terms) + "".join(f", {text}" for text in more)


def _inference(report: Report, parts: Sequence[Part]) -> Iterator[str]:
    fits = [fit for part in parts for fit in part.fits.values()]
    if sampled := [fit["diagnostics"] for fit in fits if "NUTS" in fit.get("diagnostics", {}).get("kernel", "")]:
        worst, first = max(checks["max_rhat"] or 0 for checks in sampled), sampled[0]
        stated = any(part.spec.get("priors") for part in parts)
        yield f"Priors were {'as the study states, and otherwise ' * stated}weakly informative defaults."
        yield (
            f"Models were sampled with the No-U-Turn sampler (Hoffman and Gelman 2014), in "
            f"{counted(first['chains'], 'chain')} of {first['draws']:,} draws; the largest R-hat was {worst:.3f}."
        )
    widened = any("widened to a t" in fit.get("methods", "") for fit in fits)
    few = ", widened to a t distribution for the design's degrees of freedom" * widened
    yield f"Intervals are {report.level} equal-tailed credible intervals{few}."
    tests = [test for part in parts for test in part.table("tests")]
    if any(map(is_rao_scott, tests)):
        yield "Percentages were compared between subgroups by the second-order test of Rao and Scott (1984)."
    if not all(map(is_rao_scott, tests)):
        opening = "Other tests" if any(map(is_rao_scott, tests)) else "Tests"
        yield f"{opening} are design-based Wald tests with an adjusted F distribution (Korn and Graubard 1990)."
    if any(test["kind"] == "proportional-hazards" for test in tests):
        yield "Proportional hazards were tested after Grambsch and Therneau (1994)."
    if report.rows("comparison"):
        yield "Models were compared by the design-based AIC (Lumley and Scott 2015) and by cross-validation."
    if any(row["percent"] and (row["kind"] == "mean" or row["described"]) for part in parts for row in part.rows):
        yield (
            f"Percentages that fail rules adapted from the NCHS presentation standards (Parker and others 2017) are "
            f"{'withheld' if report.suppress else 'flagged'}."
        )
    yield f"The analyses were made with svybayes {report.manifest['versions']['svybayes']}."
