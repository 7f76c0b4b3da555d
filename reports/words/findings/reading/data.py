"""Findings about variables: their codes, levels, expressions, imputations and labels."""

import json
from collections.abc import Callable

from .....errors import listing, suggestion
from ...phrases import counted

Names = tuple[str, ...]
_ZERO = (
    "The code {code} means none or never, and is not missing. For a count, write "
    "`{subject}: CASE WHEN {subject} = {code} THEN 0 ELSE {subject} END` under derive."
)


def _undeclared_codes(subject: Names, codes: dict[str, str | None], rows: int, declared: list[str]) -> str:
    name = subject[0]
    shown = " or ".join(code if text is None else f"{code} ('{text}')" for code, text in codes.items())
    advice = f"add `missing: {{{name}: [{', '.join([*declared, *codes])}]}}` under data"
    advice += "." if declared else f"; if they are real values, `missing: {{{name}: []}}` ends this warning."
    eights = [code for code, text in codes.items() if code in ("88", "888") and text is None]
    return (
        f"{name} is {shown} in {counted(rows, 'row')}, which may be codes for 'refused', 'don't know' or 'not asked'. "
        f"If so, {advice}" + "".join(f" In some surveys {one} means none: make that 0 under derive." for one in eights)
    )


def _levels_alike(subject: Names, spellings: list[list[str]]) -> str:
    alike = listing((" and ".join(map(repr, levels)) for levels in spellings), 3)
    return (
        f"'{subject[0]}' has levels that differ only in spaces or letter case, and are kept apart: {alike}. "
        f"If they mean the same, spell them alike, as lower(trim({subject[0]})) does."
    )


def _derived_from_missing(subject: Names, rows: int, inputs: list[str]) -> str:
    return (
        f"The derived variable '{subject[0]}' has a value in {counted(rows, 'row')} where {', '.join(inputs)} "
        f"{'is' if len(inputs) == 1 else 'are all'} missing, as happens with ELSE. "
        f"Say what those rows are: CASE WHEN {inputs[0]} IS NULL THEN NULL WHEN ... END."
    )


def _plausible_values(subject: Names, count: int, name: str, pattern: str) -> str:
    return (
        f"{listing(subject)} {'is one' if len(subject) == 1 else 'are some'} of {count} plausible values or "
        "imputations. One alone, or their average, gives standard errors that are too small. Add "
        f"`imputations: {{variables: {{{name}: {json.dumps(pattern)}}}}}` under data, and analyse {name}."
    )


def _stacked(sign: str, remedy: str) -> str:
    return (
        f"The data look like stacked imputations: {sign}. Unless they are pooled, standard errors are too small. "
        f"{remedy}"
    )


def _labels_of_other_levels(subject: Names, present: list[str], count: int) -> str:
    more = f" and {count - len(present):,} more" if count > len(present) else ""
    return f"labels.{subject[0]}: none of its levels is in the data, which have {', '.join(present)}{more}."


WORDS: dict[str, str | Callable[..., str]] = {
    "estimated-in-derive": (
        "'{subject}' is made under `derive` from a summary of the sample ({functions:all}), which the analyses take as "
        "known. Their standard errors leave out its error, and can be several times too large or too small. Ask "
        "`describe` for the statistic itself, or combine estimates under `contrasts`."
    ),
    "estimated-weight": (
        "The weight '{subject}' is made under `derive` from a summary of the sample ({functions:all}), and standard "
        "errors take it as fixed. That is harmless if it only rescales every weight. Make any other adjustment under "
        "`design`, as with `calibrate`, so that they allow for it."
    ),
    "cuts-taken-as-known": "The groups of '{subject}' are cut at the sample's quantiles, which count as known.",
    "groups-unequal": (
        "The groups of '{subject}' hold {shares:all} of the domain's weight, which is far from equal. `derive` cuts "
        "over all rows, and keeps tied values together. To cut within the domain, blank the other rows, as in "
        "weighted_ntile(CASE WHEN age >= 20 THEN x END, weight, 4)."
    ),
    "codes-made-missing": "{subject}: {count:,} values with the codes {codes:all} are missing.",
    "undeclared-codes": _undeclared_codes,
    "code-means-none": "{subject} is {code} in {rows:rows}. " + _ZERO,
    "none-made-missing": "data.missing.{subject} leaves out those whose answer is none. " + _ZERO,
    "text-no-answer": (
        "{subject} has the value {levels:quoted}, which counts as an answer. If it is none, add "
        "`missing: {{{subject}: {levels}}}` under data; if it is, `missing: {{{subject}: []}}` ends this warning."
    ),
    "spellings": (
        "{subject} has the values {levels:quoted}, which count as different categories. "
        "If they are one, unify them under `derive`, as with lower({subject})."
    ),
    "mostly-numbers": (
        "{subject} is mostly numbers, but is treated as text because of values such as {values:quoted}. "
        "List those under data.missing if they mean no answer, or convert the column under `derive`."
    ),
    "blank-level": "'{subject}' is blank on some rows, which count as a level. If that is no answer, make it missing.",
    "levels-alike": _levels_alike,
    "derived-all-missing": "The derived variable '{subject}' is missing in every row. Check its expression.",
    "derived-from-missing": _derived_from_missing,
    "log-base": (
        "{subject}: log() is to base 10 here, though in a formula it is to base e. "
        "Write ln() for the natural logarithm, or log10() to keep base 10 and end this warning."
    ),
    "integer-division": "{subject}: // does not round a column that is stored as decimals. Write floor(a / b).",
    "ranked-gaps": (
        "{subject}: {function}() takes in the {rows:rows} where {key} is missing, as if they came last. "
        "For weighted quantile groups, which leave them out, write weighted_ntile({key}, WEIGHT, 4). Or write "
        "CASE WHEN {key} IS NOT NULL THEN {function}(...) OVER (PARTITION BY {key} IS NULL ORDER BY {key}) END."
    ),
    "alphabetical-order": (
        "{subject}: {column} is text without an order, so it is compared with '{text}' alphabetically. List the "
        "levels with IN (...), or give their order, as in CAST({column} AS ENUM('low', 'middle', 'high'))."
    ),
    "plausible-values": _plausible_values,
    "imputations-numbered": _stacked(
        "'{subject}' numbers them", "Add `imputations: {{column: {subject}}}` under data."
    ),
    "imputations-of-scf": _stacked(
        "the SCF has five rows for each family",
        "Add `survey: scf` under data, or derive Y1 % 10 and name it in `imputations: {{column: ...}}`.",
    ),
    "imputations-repeat-rows": _stacked(
        "most rows occur {copies} times",
        "Name the column that numbers them in `imputations: {{column: ...}}`. If such rows are instead people of "
        "one cluster, check that the design has its PSUs.",
    ),
    "subgroup-not-in-every-imputation": (
        "analysis '{analysis}': subgroup {subject} has no rows in some imputations, so it cannot be pooled and has no "
        "estimates. Merge it with another under `derive`."
    ),
    "labels-of-other-levels": _labels_of_other_levels,
    "label-unused": lambda names, alike: (
        f"labels: the analyses use no column '{names[0]}'.{suggestion(names[0], alike)}"
    ),
}
