"""Which columns of the files a study uses as codes, so that they keep their spelling."""

from collections.abc import Iterable

from ...study import Design, Study
from ...study.codes import names_levels
from ..formats.cells import retyped
from ..sql.numerals import passed_on, taken_as_text
from ..sql.syntax import checked
from ..tables.columns import spells_numbers
from ..tables.table import series
from ..weighting.columns import step_columns
from .join import AssembledRows


def code_columns(study: Study, design: Design, columns: Iterable[str], key: Iterable[str]) -> frozenset[str]:
    """Return the lower-case names of the columns that the study uses as codes."""
    names = {name.casefold() for name in (*columns, *study.derive)}
    own = [*key, *design.stages("strata"), *design.stages("psu")]
    own += [name for _, name, is_code in step_columns(design) if is_code]
    codes = {name.casefold() for name in own if name}
    codes |= {name for name in names if any(names_levels(one, name) for one in study.analyses)}
    for one in study.analyses:
        codes |= taken_as_text(checked(one.domain, "domain")) if one.domain else set()
    for name, expression in reversed(study.derive.items()):
        tree = checked(expression, f"derive.{name}")
        codes |= taken_as_text(tree) | (passed_on(tree) if name.casefold() in codes else set())
    return frozenset(codes)


def amounts_as_numbers(rows: AssembledRows) -> None:
    """Turn zero-padded amounts back into numbers, when there is no analysis to show how a column is used.

    A column is taken for an amount if it holds zero or decimals, or if its values differ much in size.
    """
    for kept in [one for one in dict.fromkeys(rows.findings) if one.code == "codes-kept"]:
        name = kept.subject[0]
        if name not in rows.frame or not spells_numbers(column := series(rows.frame, name)):
            continue
        codes = column.dropna().drop_duplicates()
        digits = codes.str.lstrip("0").str.len()
        amount = not digits.all() or digits.max() - digits.min() > 1 or codes.str.contains(".", regex=False).any()
        if amount and codes.astype(float).is_unique and not codes.str.contains("[eE]").any():
            rows.frame[name] = retyped(column, name)
            rows.findings = [one for one in rows.findings if one != kept]
