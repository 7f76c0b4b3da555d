"""Words for codes: the study's `labels` first, then the data files' own, and else the code itself."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from ...errors import label
from ...study.terms import split_outside
from .. import inferred
from . import effects
from .conditions import Vocabulary, in_words
from .phrases import capital, known, mid_sentence, sentence_list

_OWN_WORDS = {
    "sigma": "Residual standard deviation",
    "nu": "Degrees of freedom of the residuals",
    "shape": "Shape",
    "sensitivity": "Sensitivity",
    "specificity": "Specificity",
    "dispersion": "Dispersion",
}
_COMPARED = {"difference": " minus ", "ratio": " relative to "}
_COLUMN = re.compile(r'"[^"]+"|\b[^\W\d]\w*\b(?!\s*\()')
_SQL_WORDS = {
    *("case", "when", "then", "else", "end", "and", "or", "not", "in", "is", "null", "between", "like", "as"),
    *("true", "false", "int", "integer", "bigint", "double", "float", "boolean", "varchar", "text"),
}
_ANSWERS = {"0": "No", "1": "Yes", "False": "No", "True": "Yes"}


# What follows the variable in a line, given the percentage and the last variable; and the plural.
STATISTIC_WORDS = {
    "sd": ("standard deviation", "standard deviations"),
    "geomean": ("geometric mean", "geometric means"),
    "corr": ("correlation with {1}", "correlations"),
    "gini": ("Gini coefficient", "Gini coefficients"),
    "poverty_rate": ("below {0} of the median", "poverty rates"),
    "top_share": ("share of the top {0}", "top shares"),
    "share_ratio": ("ratio of the top to the bottom {0}", "share ratios"),
    "concentration": ("concentration index by {1}", "concentration indices"),
    "slope_index": ("slope index of inequality by {1}", "slope indices of inequality"),
}


class Name(NamedTuple):
    """An estimate's words in a table: a heading that it may share with its neighbours, and its own line."""

    heading: str
    line: str
    order: tuple[int, ...] = ()  # among those that share the heading

    def __str__(self) -> str:
        return ": ".join(filter(None, self[:2]))


class Labels:
    def __init__(self, manifest: Mapping[str, Any]) -> None:
        study = manifest["study"]
        self._derived = _folded(study["derive"])
        self._given = _folded({name: entry["label"] for name, entry in study.get("labels", {}).items()})
        self._columns = {name: text.replace("**2", "²") for name, text in _folded(manifest["labels"]).items()}
        self._columns |= self._given
        self._levels = _folded(manifest["value_labels"])
        for name, entry in study.get("labels", {}).items():
            stated = {_code(code): text for code, text in entry["levels"].items()}
            own = self._levels.get(name.casefold(), {})
            self._levels[name.casefold()] = stated | {
                code: text for code, text in own.items() if _code(code) not in stated
            }
        by = {analysis["name"]: analysis["by"] for analysis in study["analyses"]}
        self._subgroups = {
            (fit["analysis"], fit["subgroup"]): fit.get("levels")
            or inferred.levels(fit["subgroup"], by.get(fit["analysis"], ()))
            for fit in manifest["fits"]
            if fit["subgroup"]
        }

    def has(self, name: str) -> bool:
        return name.casefold() in self._columns

    def column(self, name: str) -> str:
        if self.has(name):
            return self._columns[name.casefold()]
        return name.replace("_", " ").capitalize() if re.fullmatch("[a-z][a-z_]+", name) else name

    def inside(self, text: str) -> str:
        """The label of a column or expression, in the letter case that it takes in the middle of a sentence."""
        words = self.expression(text)
        return words.lower() if words.lower().replace(" ", "_") in text and not self.has(text) else mid_sentence(words)

    def source(self, name: str) -> str:
        """A column's label.

        A derived variable without one borrows the label of the single column that it is made from.
        """
        words = _COLUMN.findall(re.sub(r"'[^']*'", "", self._derived.get(name.casefold(), "")).casefold())
        if words.count("when") == 1 and "else" not in words:  # it is missing on rows that have that column
            return self.column(name)
        used = {word.strip('"') for word in words} - _SQL_WORDS
        only = used.pop() if len(used) == 1 else name
        return self.column(only if self.has(only) and not self.has(name) else name)

    def given(self, name: str) -> str | None:
        """The study's own words for an analysis, a contrast or a domain."""
        return self._given.get(name.casefold())

    def level(self, column: str, code: str) -> str:
        levels = self._levels.get(column.casefold(), {})
        text = levels.get(_code(code)) or levels.get(code, code)
        return _ANSWERS[text] if text in _ANSWERS and (text.isalpha() or self._is_indicator(column)) else text

    def _is_indicator(self, name: str) -> bool:
        defined = self._derived.get(name.casefold(), "")
        return not defined.isidentifier() and bool(in_words(defined, Vocabulary(str, lambda _, code: code, str)))

    def codes(self, column: str) -> list[str]:
        return list(self._levels.get(column.casefold(), ()))

    def rank(self, column: str, code: str) -> int:
        """A level's position in its column's order. Levels that have no stated position come last."""
        codes = self.codes(column)
        return next((codes.index(own) for own in (_code(code), code) if own in codes), len(codes))

    def condition(self, sql: str, depth: int = 0, terse: bool = False) -> str | None:
        def flag(name: str) -> str:
            defined = self._derived.get(name.casefold()) if depth < 5 and not self.given(name) else None
            inner = self.condition(defined, depth + 1, terse) if defined else None
            return (f"({inner})" if ", or " in inner and name != sql.strip() else inner) if inner else self.column(name)

        return self.given(sql.strip()) or in_words(sql, Vocabulary(self.column, self.level, flag, terse))

    def domain(self, sql: str | None) -> str:
        return (self.condition(sql) or self.expression(sql)) if sql else "Everyone in the sample"

    def definition(self, name: str) -> str | None:
        """What a derived indicator stands for."""
        defined = self._derived.get(name.casefold())
        return self.condition(defined, 1, terse=True) if defined and not defined.isidentifier() else None

    def outcome(self, name: str) -> str:
        return self.column(name) if self.has(name) else self.definition(name) or self.expression(name)

    def expression(self, text: str) -> str:
        """A term or other expression, with its columns in words."""
        if bare := re.fullmatch(r"`([^`]*)`|(\w+)|(?:C|s|bs|cr|rcs|strata)\((\w+)(?:,.*)?\)", text := text.strip()):
            return self.column(next(filter(None, bare.groups()), text))
        text = text[2:-1] if re.fullmatch(r"I\([^()]*\)", text) else text
        return re.sub(r"'[^']*'|\w+\b(?!\()", lambda m: self.column(m[0]) if self.has(m[0]) else m[0], text)

    def term(self, term: str) -> str:
        return " × ".join(map(self.expression, split_outside(term, ":", quotes=False)))

    def terms(self, terms: Iterable[str]) -> str:
        """Some terms of a formula in words, as a list for a sentence."""
        found = []
        for term in terms:
            if len(crossed := split_outside(term, "*")) > 1 and all(crossed):
                found += [*map(self._named, crossed), f"the interaction of {sentence_list(map(self._named, crossed))}"]
            elif len(crossed := split_outside(term, ":")) > 1:
                found.append(f"the interaction of {sentence_list(map(self._named, crossed))}")
            elif term not in ("0", "1"):
                found.append(self._named(term))
        found = list(dict.fromkeys(found))
        comma = "; " if any("," in term for term in found) else ", "
        return comma.join([*found[:-1], f"and {found[-1]}"]) if len(found) > 2 else sentence_list(found)

    def _named(self, text: str) -> str:
        return ("a spline of " if re.match(r"\s*(s|bs|cr|rcs)\(", text) else "") + self.inside(text.strip())

    def pairs(self, analysis: str, subgroup: Any) -> list[tuple[str, str]]:
        """A subgroup's columns and codes."""
        return list(self._subgroups.get((analysis, subgroup), {}).items())

    def subgroup(self, analysis: str, subgroup: Any) -> str:
        """A subgroup in words, such as "Women" for `sex=2`.

        A bare number says nothing, so it keeps its column's label.
        """
        texts = [self.value(column, code) for column, code in self.pairs(analysis, subgroup)]
        return ", ".join(texts) or (subgroup if known(subgroup) else "")

    def value(self, column: str, code: str) -> str:
        text = self.level(column, code)
        if text.casefold() in ("yes", "no"):
            return f"{self.column(column)}: {text}"
        return f"{self.column(column)} {text}" if re.fullmatch(r"-?[\d.]+", text) else text

    def name(self, row: Mapping[str, Any], fit: Mapping[str, Any], response: str = "") -> Name:
        """The label of an estimate.

        `row` is its line of the estimates, and `fit` is its fit's record in the manifest.
        """
        parameter, kind = row["parameter"], row["kind"]
        if row["described"]:
            return self._described(row["described"])
        if kind == "mean" and parameter == "mean":
            return Name("", (response if row["percent"] else f"{response}, mean") if response else "Mean")
        facts = row["facts"] or inferred.facts(row)
        if kind in ("coefficient", "spline"):
            name = self._coefficient(parameter, facts)
        elif kind in ("margin", "difference", "ratio", "slope", "survival") and facts:
            name = self._predicted(parameter, kind, facts)
        elif kind in effects.KINDS and facts:
            name = Name(*effects.effect_name(facts, self.column, self.level))
        else:
            return Name("", self.given(parameter) or self._other(parameter, kind, facts, fit))
        if (outcome := facts.get("outcome")) is None:
            return name
        column = response_column(fit)
        return Name(self.value(column, outcome).strip(), str(name), (self.rank(column, outcome), *name.order))

    def _other(self, parameter: str, kind: str, facts: Mapping[str, Any], fit: Mapping[str, Any]) -> str:
        if kind == "selection":
            return f"Selection: {_OWN_WORDS.get(parameter.partition(':')[2]) or self._coefficient(parameter, facts)}"
        group, terms = " × ".join(map(self.column, facts.get("group", ()))), facts.get("terms", ())
        match facts.get("role"):
            case "sd":
                of = "" if terms[0] == "Intercept" else f" of the slope of {mid_sentence(self.term(terms[0]))}"
                return f"{group}: standard deviation{of} between groups"
            case "cor":
                return f"{group}: correlation of {self.term(terms[0])} and {self.term(terms[1])}"
            case "icc":
                return f"{group}: intraclass correlation"
            case "phi":
                return f"{group}: share of that variance that is spatial"
            case "threshold":
                return "Threshold: " + " to ".join(self.level(response_column(fit), code) for code in facts["levels"])
            case "area":
                return self.level(facts["variable"], facts["level"]) + (", direct estimate" if kind == "direct" else "")
        return "All areas" if kind == "region" else _OWN_WORDS.get(parameter, parameter)

    def _described(self, facts: Mapping[str, Any]) -> Name:
        statistic, variables = facts["statistic"], facts["variables"]
        first = self.outcome(variables[0]) if facts.get("proportion") else self.expression(variables[0])
        if (code := facts.get("level")) is not None:
            pairs = list(zip(variables, facts.get("levels", [code]), strict=True))
            heading = " × ".join(map(self.expression, variables)) + (", population" if statistic == "count" else "")
            line, order = ", ".join(self.level(*pair) for pair in pairs), tuple(self.rank(*pair) for pair in pairs)
            return Name(heading, line, order)
        if statistic in STATISTIC_WORDS:
            percent, other = f"{100 * (facts['probability'] or 0):g}%", self.inside(variables[-1])
            return Name("", f"{self.expression(variables[0])}, {STATISTIC_WORDS[statistic][0].format(percent, other)}")
        if statistic == "quantile":
            percent = 100 * float(facts["probability"])
            return Name("", f"{first}, {'median' if percent == 50 else f'percentile {percent:g}'}")
        if statistic == "ratio":
            return Name("", f"{first} / {self.expression(variables[-1])}, ratio")
        return Name("", first if facts.get("proportion") else f"{first}, {statistic}")

    def _coefficient(self, parameter: str, facts: Mapping[str, Any]) -> Name:
        if not (parts := facts.get("parts")):  # as for an intercept
            return Name("", self.term(parameter.removeprefix(f"{facts.get('outcome')}:")))
        columns = [self.expression(part["expression"]) for part in parts]
        coded = [(part["variable"] or "", part["level"]) for part in parts if part.get("level") is not None]
        lines = [self.level(*pair) for pair in coded] + [
            f"basis {part['basis']}" for part in parts if part.get("basis")
        ]
        if not lines:
            return Name("", " × ".join(columns))
        return Name(" × ".join(columns), " × ".join(lines), tuple(self.rank(*pair) for pair in coded))

    def _predicted(self, parameter: str, kind: str, facts: Mapping[str, Any]) -> Name:
        column = facts.get("variable") or ""
        codes = [code for code in (facts.get("level"), facts.get("reference")) if code is not None]
        where = [self.value(*pair) for pair in (facts.get("where") or {}).items()]
        where += [f"at time {label(facts['time'])}"] if facts.get("time") is not None else []
        heading = ", ".join(filter(None, [self.column(column), *where]))
        if not codes:
            return Name("", (heading if column else capital(heading)) or parameter)
        line = _COMPARED.get(kind, " vs ").join(self.level(column, code) for code in codes)
        return Name(heading, line, (len(codes), kind == "ratio", self.rank(column, codes[0])))


def response_column(fit: Mapping[str, Any]) -> str:
    return (fit.get("details", {}).get("response", {}).get("variables") or [""])[0]


def _folded(named: Mapping[str, Any]) -> dict[str, Any]:
    return {name.casefold(): value for name, value in named.items() if value}


def _code(code: str) -> str:
    """A code in one spelling, so that 1, 1.0 and 01 are the same level, and so are true and True."""
    if re.fullmatch(r"-?\d{1,15}(\.0*)?", code):
        return str(int(float(code)))
    return code.capitalize() if code.lower() in ("true", "false") else code
