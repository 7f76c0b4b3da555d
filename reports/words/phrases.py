"""Numbers and phrases that the report, the terminal and the Prefect UI share."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from string import Formatter
from typing import Any

import pandas as pd

from ...errors import listing

MISSING = "–"
ESTIMATE_HEADINGS = ("Parameter", "Estimate", "Interval", "SE", "Deff", "Label", "Note")
DETAIL_KINDS = ("group-effect", "spline")  # too many to read, and of little meaning one by one
AREA_KINDS = ("area", "direct", "region")  # which have a table of their own
# A label that starts with another word may be a name, as "Hispanic origin" is, so keeps its capital.
_COMMON = re.compile(
    "(Age|Alcohol|Annual|Any|Area|Birth|Blood|Body|Cigarettes|Country|County|Current|Daily|Death|Diabetes|Diastolic"
    "|District|Education|Employment|Ethnicity|Ever|Family|Female|Full|Gender|Grade|Health|Height|High|Hours|Household"
    "|Hypertension|Income|Insurance|Low|Male|Marital|Months|Number|Obese|Obesity|Occupation|Physical|Poverty|Pregnancy"
    "|Race|Ratio|Region|Sample|School|Sex|Smoking|Stage|State|Survey|Systolic|Time|Total|Waist|Weight|Years?)"
    r"\b(?! [A-Z][a-z])"
)


def mid_sentence(label: str) -> str:
    return label[0].lower() + label[1:] if _COMMON.match(label) else label


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def sentence_list(items: Iterable[str]) -> str:
    *most, last = list(items) or [""]
    return f"{', '.join(most)} and {last}" if most else last


def joined(separator: str, *texts: str | None) -> str:
    """Join the texts that are not empty."""
    return separator.join(filter(None, texts))


def known(value: Any) -> bool:
    return value is not None and value is not pd.NA and value == value  # NaN differs from itself


def number(value: Any, precision: Any = None) -> str:
    """Print `value` down to the second significant digit of `precision`, by default to three digits of its own."""
    if not known(value):
        return MISSING
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if not (known(precision) and 0 < precision < math.inf):
        precision = abs(value) / 10 or 1
    places = 1 - math.floor(math.log10(precision))
    if value and (places > 6 or abs(value) >= 1e12):
        digits = places + math.floor(math.log10(abs(value)))
        return f"{value:.{min(max(digits, 1), 15)}e}"
    return f"{value:z,.{min(max(places, 0), 6)}f}"


def interval(lower: Any, upper: Any, precision: Any = None) -> str:
    return f"{number(lower, precision)} to {number(upper, precision)}" if known(lower) and known(upper) else "none"


def numbers_of(row: Mapping[str, Any], ratio: bool = False) -> list[float | None]:
    """An estimate and the ends of its interval, or with `ratio` their exponentials."""
    found = [float(row[end]) if known(row[end]) else None for end in ("mean", "lower", "upper")]
    return [v if v is None or not ratio else math.exp(v) if v < 700 else math.inf for v in found]


def precision_of(row: Mapping[str, Any]) -> float | None:
    """The spread that says how many digits of an estimate mean anything."""
    # What calibration leaves of the error of a value that it fixes is rounding.
    least = 1e-4 * row["sd_unadjusted"] if known(row["sd_unadjusted"]) else 0
    return next((row[name] for name in ("se", "sd", "sd_unadjusted") if known(row[name]) and row[name] > least), None)


def printable(text: str) -> str:
    """With a space for each control character, and for whatever else XML cannot hold. Line breaks stay."""
    return re.sub("[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", text)


def four_digits(value: float) -> str:
    """A cut point or a knot, to four significant digits, or whole if it is in the thousands."""
    return f"{value:,.4g}" if abs(value) < 1e3 else f"{value:,.0f}"


def p_places(p_value: float) -> int:
    return 3 if p_value < 0.1 else 2


def p_equals(p_value: float) -> str:
    return "p\xa0<\xa00.001" if p_value < 0.001 else f"p\xa0=\xa0{p_value:.{p_places(p_value)}f}"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


_FORMATS: dict[str, Callable[[Any], str]] = {
    "rows": lambda count: counted(count, "row"),
    "some": listing,
    "quoted": lambda items: listing(map(repr, items)),
    "all": ", ".join,
}


class _Templates(Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        return _FORMATS[format_spec](value) if format_spec in _FORMATS else format(value, format_spec)


def filled(words: str | Callable[..., str], subject: tuple[str, ...], values: Mapping[str, Any]) -> str:
    """The words of a finding, from its template or function."""
    if isinstance(words, str):
        return _Templates().format(words, subject=listing(subject), **values)
    return words(subject, **values)


def fit_title(analysis: str, subgroup: Any) -> str:
    return f"{analysis} [{subgroup}]" if known(subgroup) else analysis


def by_text(fits: Iterable[Mapping[str, Any]], field: str) -> list[tuple[str, str | None, str]]:
    """Analysis, subgroups and text of each fit's warnings or notes; a text that subgroups share comes once."""
    places: dict[tuple[str, str], list[str]] = {}
    for fit in fits:
        for text in fit.get(field, ()):
            groups = places.setdefault((fit["analysis"], text), [])
            if fit["subgroup"]:
                groups.append(fit["subgroup"])
    return [
        (analysis, "; ".join(groups[:3]) + (f" and {len(groups) - 3} more" if len(groups) > 3 else "") or None, text)
        for (analysis, text), groups in places.items()
    ]


def grouped(fits: Iterable[Mapping[str, Any]], field: str) -> list[str]:
    return [f"{fit_title(analysis, groups)}: {text}" for analysis, groups, text in by_text(fits, field)]


def suppresses(manifest: Mapping[str, Any]) -> bool:
    return bool((manifest["study"].get("report") or {}).get("suppress"))


def withheld(row: Mapping[str, Any], manifest: Mapping[str, Any]) -> bool:
    return suppresses(manifest) and known(row.get("unreliable")) and known(row["mean"])


def has_undefined_draws(row: Mapping[str, Any]) -> bool:
    """Whether a row that has no interval lacks it because some draws are undefined, and not for want of degrees of
    freedom.
    """
    return known(row.get("df")) and row["df"] > 0


def caveat(row: Mapping[str, Any]) -> str:
    """What a reader must know before quoting this row."""
    parts = [f"unreliable: {row['unreliable']}"] if known(row["unreliable"]) else []
    if not known(row["mean"]):
        parts.append("not estimated")
    elif row.get("kind") == "probability":
        parts.append("a probability")
    elif not known(row["lower"]):
        parts.append(
            f"no interval: {'undefined on some draws' if has_undefined_draws(row) else '0 degrees of freedom'}"
        )
    elif not row["adjusted"]:
        parts.append("not design-adjusted")
    elif known(row["df"]) and row["df"] <= 2:
        parts.append(f"df is {row['df']}")
    return "; ".join(parts)


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    names = list(frame.columns)
    return [dict(zip(names, row, strict=True)) for row in frame.to_numpy(dtype=object)]


def estimate_cells(row: Mapping[str, Any]) -> list[str]:
    """The cells under ESTIMATE_HEADINGS, without the label."""
    precision = precision_of(row)
    return [
        row["parameter"],
        number(row["mean"], precision),
        interval(row["lower"], row["upper"], precision),
        number(row["se"], precision),
        number(row["deff"], 0.1),
        caveat(row),
    ]


def books_of(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """The details of the fit of each analysis that is a book."""
    return {fit["analysis"]: fit["details"] for fit in manifest.get("fits", ()) if "book" in fit.get("details", {})}


def _without_lines(manifest: Mapping[str, Any] | None) -> list[str]:
    """The analyses that get no lines at a terminal: books, and those that another analysis was expanded into."""
    analyses = manifest["study"].get("analyses", ()) if manifest else ()
    parts = [one["name"] for one in analyses if one.get("part_of") and one["part_of"]["analysis"] != one["name"]]
    return [*books_of(manifest or {}), *parts]


def estimate_lines(estimates: pd.DataFrame, manifest: Mapping[str, Any] | None = None) -> list[list[str]]:
    """The lines of estimates for a terminal. Each has the fit's title, the numbers, the label and any caveat.

    Contrasts come first, since a long list is cut short. With a `manifest`, withheld estimates have no numbers.
    """
    too_many = estimates["kind"].isin([*DETAIL_KINDS, "area", "direct"])
    lines, rows = [], records(estimates.loc[~(too_many | estimates["analysis"].isin(_without_lines(manifest)))])
    for row in sorted(rows, key=lambda row: row["kind"] not in ("contrast", "probability")):
        *cells, note = estimate_cells(row)
        if manifest and withheld(row, manifest):
            cells[1:], note = ["*", "", "", ""], "withheld as unreliable"
        words: list[Any] = [row.get("subgroup_label"), row.get("label")]
        words = [
            text
            for text in words
            if known(text) and text.casefold() not in f"{row['parameter']} {row['subgroup']}".casefold()
        ]
        lines.append([fit_title(row["analysis"], row["subgroup"]), *cells, ", ".join(words), note])
    return lines


def where_published(manifest: Mapping[str, Any], folder: Path, is_latest: bool) -> str:
    if manifest["status"] == "failed":
        return f"Not published. What did finish is in {folder}"
    if kind := {"partial": "Partial run", "trial": "Trial run", "held": "Held back"}.get(manifest["status"]):
        return f"{kind}, which leaves `latest` as it was: {folder}"
    return f"Published {folder}" + (", now `latest`" if is_latest else "; a run that started later is `latest`")
