"""The weighting steps in words: a short name for each, and the paragraph of the methods."""

from collections.abc import Iterator, Mapping
from typing import Any

from ..report import Report
from .phrases import counted, number, sentence_list

Step = Mapping[str, Any]

OF_WEIGHTING = {
    ("AAPOR", 2023): "American Association for Public Opinion Research (2023). Standard Definitions: Final "
    "Dispositions of Case Codes and Outcome Rates for Surveys, 10th edition.",
    ("Chen", 2020): "Chen Y, Li P, Wu C (2020). Doubly robust inference with nonprobability survey samples. Journal of "
    "the American Statistical Association 115:2011–2021.",
    ("Deville", 1992): "Deville JC, Särndal CE (1992). Calibration estimators in survey sampling. Journal of the "
    "American Statistical Association 87:376–382.",
}
_NAMES = {
    "eligibility": "Eligibility",
    "nonresponse": "Nonresponse",
    "phase": "Second phase",
    "reference": "Reference survey",
    "outcome": "Outcome model",
    "trim": "Trimming",
    "household": "Household means",
}
_METHODS = {"linear": "linear calibration", "raking": "raking", "logit": "logit calibration"}


def step_name(step: Step) -> str:
    return _NAMES.get(step["kind"]) or _METHODS[step["method"]].capitalize()


def weighting_paragraph(report: Report) -> str:
    """The methods paragraph on the weighting steps, which is empty for a run without any."""
    if not (record := report.manifest.get("weighting")):
        return ""
    steps, rates = record["steps"], {rate["name"]: rate for rate in record["rates"]}
    sentences = [text for step in steps for text in _sentences(step, report)]
    if any(step["kind"] == "nonresponse" for step in steps):
        rate = rates.get("RR3") or rates["RR1"]
        sentences.insert(
            0,
            f"The response rate was {rate['unweighted']:.1%} unweighted and {rate['weighted']:.1%} weighted "
            f"({rate['name']} of AAPOR 2023).",
        )
    sentences.append(
        f"The final weights of {counted(steps[-1]['rows'], 'record')} had a design effect of {steps[-1]['kish']:.2f} "
        f"by Kish's formula, against {record['drawn']['kish']:.2f} before the weighting."
    )
    others = {
        "the sampling error of the reference survey": any("survey" in step for step in steps),
        "the stated errors of the totals": any(step.get("estimated") and "survey" not in step for step in steps),
    }
    allowed = sentence_list(["every step", *(text for text, holds in others.items() if holds)])
    return " ".join([*sentences, f"Standard errors allow for {allowed}."])


def _sentences(step: Step, report: Report) -> Iterator[str]:
    kind, variables = step["kind"], sentence_list(map(report.labels.inside, step["variables"]))
    within, on, of = (f" {word} {variables}" if variables else "" for word in ("within classes of", "on", "of"))
    if kind in ("eligibility", "nonresponse", "phase"):
        takers, givers, event = {
            "eligibility": ("cases of known eligibility", "the others", "that eligibility was known"),
            "nonresponse": ("respondents", "nonrespondents", "of response"),
            "phase": ("cases that were selected for a second phase", "the others", "of selection"),
        }[kind]
        if step["model"]:
            yield (
                f"The weights of {takers} were divided by the chance {event}, from a weighted logistic regression{on}."
            )
        else:
            yield f"The {takers} took the weight of {givers}{within}."
        if kind == "eligibility":
            yield "Ineligible cases were then left out."
    elif kind == "reference":
        yield (
            f"Each member of the sample was weighted by 1 over the chance of being in it, from a logistic model{of} "
            "that was fitted against a reference survey (Chen, Li and Wu 2020)."
        )
    elif kind == "outcome":
        model = "logistic" if step["family"] == "bernoulli" else "linear"
        yield (
            f"The weights were raked to that survey's totals under a {model} model of the outcome on {variables}, "
            "which makes the outcome's mean doubly robust."
        )
    elif kind == "trim":
        yield (
            f"Weights were trimmed at {number(step['cap'], min(step['cap'] / 10, 10))}, which {step['capped']:,} "
            f"reached, and the excess was shared equally among the others{within}."
        )
    elif kind == "household":
        yield "The members of each household were given the mean of their weights."
    else:
        yield _calibration(step, variables)


def _calibration(step: Step, variables: str) -> str:
    source = "a reference survey's totals" if "survey" in step else "population totals"
    limits = ["factors between {:g} and {:g}".format(*step["bounds"])] if step["bounds"] else []
    limits += [f"no weight above {step['cap']:,g}"] if step["cap"] else []
    limits += ["one weight for each household"] if step["household"] else []
    totals = f"{source} of {variables}" if variables else source
    limited = f", with {sentence_list(limits)}" if limits else ""
    return f"The weights were calibrated to {totals} by {_METHODS[step['method']]} (Deville and Särndal 1992){limited}."
