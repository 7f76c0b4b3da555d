"""The imputation model in words, for the methods paragraph."""

from collections.abc import Iterator, Mapping
from typing import Any

from ..report import Report
from .phrases import counted, joined, known, sentence_list

OF_IMPUTATION = {
    ("Bartlett", 2015): "Bartlett JW, Seaman SR, White IR, Carpenter JR (2015). Multiple imputation of covariates by "
    "fully conditional specification: accommodating the substantive model. Statistical Methods in Medical Research "
    "24:462–487.",
    ("Hippel", 2020): "von Hippel PT (2020). How many imputations do you need? A two-stage calculation using a "
    "quadratic rule. Sociological Methods and Research 49:699–718.",
}
KINDS = {"binary": "Binary", "ordered": "Ordered", "unordered": "Unordered", "count": "Count", "number": "Number"}
_DESIGN = {
    "weight": "the survey weight and its interactions",
    "strata": "random effects of the strata",
    "psu": "random effects of the primary sampling units",
    "replicates": "random effects of the clusters that the replicate weights reveal",
}


def imputed_variables(report: Report) -> dict[str, Mapping[str, Any]]:
    return {one["name"]: one for one in (report.manifest.get("imputation") or {}).get("variables", ())}


def missing_share(variable: Mapping[str, Any]) -> float:
    return variable["missing"] / (variable["missing"] + variable["observed"])


def shift_unit(report: Report, name: str) -> str:
    is_number = imputed_variables(report).get(name, {}).get("kind") in ("count", "number")
    return "in its own units" if is_number else "in log odds of a higher level"


def imputation_methods(report: Report) -> Iterator[str]:
    if not (record := report.manifest.get("imputation")):
        return
    labels, variables = report.labels, imputed_variables(report)

    def listed(names: Any) -> str:
        texts = [labels.inside(name) for name in names]
        return (
            "; ".join([*texts[:-1], f"and {texts[-1]}"])
            if len(texts) > 2 and "," in "".join(texts)
            else sentence_list(texts)
        )

    shares = sentence_list(f"{labels.inside(name)} ({missing_share(one):.1%})" for name, one in variables.items())
    lacked = f"at least one of {shares}" if len(variables) > 1 else shares
    yield f"Of {record['rows']:,} respondents, {record['incomplete']:,} lacked {lacked}."
    chosen = ", a number set by the fraction of missing information (von Hippel 2020)" if record["count_chosen"] else ""
    yield f"These values were assumed to be missing at random, and were imputed {record['count']} times{chosen}."
    for name, condition in record["where"].items():
        yield f"Values of {labels.inside(name)} were imputed only where {condition}."
    models = {
        "sequential logistic regressions for categories and for numbers with few values": any(
            "levels" in one for one in variables.values()
        ),
        "linear regression for other numbers, with residuals distributed as those of similar respondents": any(
            "levels" not in one for one in variables.values()
        ),
    }
    yield f"The chained equations used {', and '.join(text for text, used in models.items() if used)}."
    predictors = joined(
        ", and ", "the other imputed variables" if len(variables) > 1 else "", listed(record["predictors"])
    )
    if predictors:
        yield f"The predictors were {predictors}."
    if record["design"]:
        yield f"Each equation also held {sentence_list(_DESIGN[key] for key in record['design'])}."
    if any(part.formula for part in report.parts):
        yield (
            "Covariates were drawn in proportion to the likelihood of each response given all the terms of its "
            "analyses, which keeps their interactions and curves (Bartlett and others 2015)."
        )
    if record["remade"]:
        yield f"Derived variables ({listed(record['remade'])}) were computed again from the imputed values."
    yield (
        f"Each of {counted(record['chains'], 'chain')} ran for {record['iterations']} iterations before its first "
        f"imputation; the largest R-hat was {max(one['rhat'] for one in variables.values()):.2f}."
    )
    rows = (row for part in report.parts for row in part.rows if known(row.get("mc_error")) and known(row["se"]))
    if errors := [row["mc_error"] / row["se"] for row in rows if row["se"] > 0]:
        yield f"No estimate's Monte Carlo error was over {max(errors):.0%} of its standard error."
    for name, shifts in report.study["impute"]["sensitivity"].items():
        name = next((own for own in variables if own.casefold() == name.casefold()), name)
        amounts = sentence_list(f"{shift:g}".replace("-", "−") for shift in sorted(shifts))
        shifted = f"imputed values of {labels.inside(name)} were shifted by {amounts}"
        yield f"As a sensitivity analysis, {shifted}, {shift_unit(report, name)}."
