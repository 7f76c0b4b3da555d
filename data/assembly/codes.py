"""Doubts about the analysed columns: codes for "no answer" that nobody declared, and numbers read as text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...errors import InputError, label
from ...findings import note, warning
from ...study import Study
from ..formats.cells import is_text, share_of_numbers
from ..imputations.versions import version
from ..review.levels import spelt_alike
from ..review.non_answers import NO_ANSWER, NONE
from ..sql.expressions import evaluate
from ..tables.columns import spells_numbers
from ..tables.table import series
from .code_rules import suspect_codes
from .join import AssembledRows
from .needs import Needs

_MOST_LEVELS = 1000


@dataclass(frozen=True)
class Reviewer:
    """Looks through the assembled columns for undeclared codes, odd spellings and numbers that were read as text."""

    study: Study
    needs: Needs
    none_codes: Sequence[int]  # the codes that mean zero in this survey

    def review(self, rows: AssembledRows, wanted: Sequence[str]) -> None:
        """Warn only about values that reach an analysis: in some domain, and not made missing by `derive`."""
        rows = replace(rows, frame=version(rows.frame, self.needs.imputed, 0)) if self.needs.imputed else rows
        frame, in_domain = rows.frame, _in_any_domain(rows.frame, self.study)
        reached: dict[str, pd.Series] = {}
        for column in wanted:
            if is_text(series(frame, column)) and not self.needs.is_derived(column):
                _review_text(rows, column)
            if self.needs.is_derived(column) and self._declared(column) is not None:
                continue
            for source in self.needs.sources(column):
                # A derived variable that replaced its source is reviewed in its place.
                if (source := self.needs.derived.get(source.casefold(), source)) in frame:
                    reached[source] = (series(frame, column).notna() & in_domain) | reached.get(source, False)
        for column in (one.subject[0] for one in list(rows.findings) if one.code == "codes-kept"):
            if column in frame and column not in wanted and spells_numbers(series(frame, column)):
                _review_text(rows, column)  # 01 and 1 are two strata
        for source, reaching in reached.items():
            recodings = [text for text in self.study.derive.values() if source.casefold() in text.casefold()]
            self.review_codes(rows, source, reaching, [] if source in wanted else recodings)

    def review_codes(self, rows: AssembledRows, name: str, reaching: pd.Series, recodings: Sequence[str]) -> None:
        """Warn of undeclared codes in the rows that are `reaching` an analysis.

        A code that one of the `recodings` names is taken to be dealt with.
        """
        values, labels, declared = series(rows.frame, name), rows.value_labels.get(name, {}), self._declared(name)
        if declared == []:
            return
        if note("codes-kept", name) in rows.findings and spells_numbers(values):
            values = values.astype(float)
        if is_text(values):
            levels = [] if declared else values.loc[reaching].dropna().unique()[:_MOST_LEVELS]
            found = [level for level in levels if len(level) < 40 and NO_ANSWER.match(level)]
            if found := [level for level in found if not any(level in text for text in recodings)]:
                rows.findings.append(warning("text-no-answer", name, levels=found))
            return
        if dropped := [code for code in declared or () if code != 8 and self._means_none(code, labels)]:
            rows.findings.append(warning("none-made-missing", name, code=label(dropped[0])))
        named = set(re.findall(r"(?<![\w.])-?\d+(?:\.\d+)?", " ".join(recodings)))
        codes = [code for code in suspect_codes(values, labels) if label(code) not in named]
        codes = [code for code in codes if not declared or abs(code) >= 77]
        for code in (code for code in codes if self._means_none(code, labels)):
            if count := np.count_nonzero((values == code) & reaching):
                rows.findings.append(warning("code-means-none", name, code=label(code), rows=count))
        codes = [code for code in codes if not self._means_none(code, labels)]
        if count := int(np.count_nonzero(values.isin(codes) & reaching)):
            shown, known = {code: labels.get(code) for code in map(label, codes)}, list(map(label, declared or ()))
            rows.findings.append(warning("undeclared-codes", name, codes=shown, rows=count, declared=known))

    def _declared(self, name: str) -> list[float | str] | None:
        return next(
            (codes for own, codes in self.study.data.missing.items() if own.casefold() == name.casefold()), None
        )

    def _means_none(self, code: float | str, labels: dict[str, str]) -> bool:
        text = labels.get(label(code))
        return bool(NONE.fullmatch(text)) and code != 0 if text else code in self.none_codes


def _review_text(rows: AssembledRows, column: str) -> None:
    values = series(rows.frame, column)
    share, odd = share_of_numbers(values)
    if alike := spelt_alike(values.dropna().unique()[:_MOST_LEVELS]):
        rows.findings.append(warning("spellings", column, levels=alike))
    if share >= 0.5 and odd:
        rows.findings.append(warning("mostly-numbers", column, values=odd))


def _in_any_domain(frame: pd.DataFrame, study: Study) -> pd.Series:
    inside = pd.Series(False, frame.index)
    for domain in {analysis.domain for analysis in study.analyses}:
        try:
            inside |= evaluate(frame, f"coalesce(({domain}\n)::BOOLEAN, false)", "domain") if domain else True
        except InputError:  # reported, with its analysis, when that is prepared
            inside |= True
    return inside
