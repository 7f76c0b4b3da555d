"""Expand an analysis that asks for a paper's table into the ordinary analyses that the table needs.

This works on the formula's text, since a study is read without the data and without JAX. The cut points of quantile
groups depend on the data, so those formulas are finished by `tasks.plan.exposures`.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from .analysis import Analysis, CommonKeys
from .keys import keys_of
from .keys.associations import Exposure, Member
from .keys.describe import DescribeKeys
from .keys.exclusions import ExclusionKeys
from .keys.families import BinomialKeys, MeasurementKeys, PoissonLognormalKeys
from .keys.multilevel import MultilevelKeys
from .keys.regression import OffsetKeys
from .keys.weights import WeightKeys
from .terms import joined, mentions, names_in, quoted, summands, with_term

# These keys define a model and its rows, so every model gets them. Any other, such as `margins`, goes to the last.
_SHARED = {"ties"} | keys_of(
    CommonKeys,
    ExclusionKeys,
    WeightKeys,
    OffsetKeys,
    DescribeKeys,
    BinomialKeys,
    MeasurementKeys,
    MultilevelKeys,
    PoissonLognormalKeys,
)
_CURVED = re.compile(r"\b(s|bs|cr|rcs|poly)\(")
_CATEGORICAL = re.compile(r"C\(")


def expanded(analyses: Sequence[Analysis]) -> list[Analysis]:
    """Return the analyses, each followed by the further ones that its tables need. Each keeps its own name."""
    taken, found = {one.name.casefold() for one in analyses}, []
    for analysis in analyses:
        asks = analysis.exposure or analysis.adjust_for or analysis.subgroups
        try:
            main, *others = _association(analysis) if asks else _table_one(analysis, analyses)
        except ValueError as error:
            raise ValueError(f"analysis '{analysis.name}': {error}") from None
        found.append(main)
        for other in others:
            stem = re.sub("[^A-Za-z0-9_]+", "-", other.name)[:90].rstrip("-")
            name = next(own for own in _numbered(stem) if own.casefold() not in taken)
            taken.add(name.casefold())
            found.append(other.model_copy(update={"name": name}))
    return found


def _numbered(stem: str) -> Iterator[str]:
    yield stem
    yield from (f"{stem}-{number}" for number in range(2, 10_000))


def _like(analysis: Analysis, suffix: str, member: Member, **keys: Any) -> Analysis:
    """Return a new analysis with the shared keys of `analysis`, and with `keys` on top of them."""
    shared = {key: getattr(analysis, key) for key in _SHARED}
    return Analysis.model_construct(**shared | {"name": f"{analysis.name}-{suffix}", "part_of": member} | keys)


def _association(analysis: Analysis) -> list[Analysis]:
    """Return the analyses for an exposure. The first is the last model of `adjust_for`, under the analysis's name."""
    if analysis.method not in ("pseudo-posterior", "unweighted") or analysis.model is not None:
        raise ValueError("`exposure`, `adjust_for` and `subgroups` are for a regression's `formula`. Remove them.")
    base = summands(analysis.formula.partition("~")[2])
    exposure = analysis.exposure or Exposure(variable=next((name for one in base for name in names_in(one)), "?"))
    term = _term_of(exposure, base, analysis)
    models = analysis.adjust_for or {"": "1"}
    found = []
    for name, added in models.items():
        extra = [one for one in summands(added) if one != "1" and one not in base]
        if "~" in added or not added.strip() or any(mentions(one, exposure.variable) for one in extra):
            raise ValueError(
                f"adjust_for.{name}: give the terms to add, such as age + C(sex), without the response or the "
                'exposure. For no adjustment write "1"; for an interaction use `subgroups`.'
            )
        formula = joined(analysis.formula.partition("~")[0], [*base, *extra])
        covariates = [one for one in (*base, *extra) if one != term and names_in(one)]
        member = Member(
            analysis=analysis.name, role="linear", exposure=exposure, term=term, model=name, covariates=covariates
        )
        found.append(_like(analysis, name, member, formula=formula))
    last = found[-1]
    assert last.part_of
    cleared = {"exposure": None, "adjust_for": {}, "subgroups": [], "formula": last.formula, "part_of": last.part_of}
    return [analysis.model_copy(update=cleared), *found[:-1], *_further(analysis, found)]


def _term_of(exposure: Exposure, base: Sequence[str], analysis: Analysis) -> str:
    """Return the formula's term for the exposure, after checking that the tables can be made from it."""
    variable, own = exposure.variable, [one for one in base if mentions(one, exposure.variable)]
    if not own:
        raise ValueError(f"exposure: '{variable}' is not in the formula. Write it as in y ~ {variable}.")
    if len(own) > 1 or len(names_in(own[0])) > 1 or _CURVED.search(own[0]) or "|" in own[0]:
        raise ValueError(
            f"exposure: the formula must have '{variable}' once, as a term of its own such as {variable}, "
            f"log({variable}) or C({variable}). Its curve is fitted unasked, and `subgroups` gives its interactions."
        )
    if _CATEGORICAL.match(own[0]) and (exposure.quantiles or exposure.per != 1):
        raise ValueError(f"exposure: {own[0]} is categories, so it takes no `per` or `quantiles`. Remove them.")
    taken = [name.casefold() for name in (variable, *analysis.by, *analysis.subgroups)]
    if twice := [name for name in analysis.subgroups if taken.count(name.casefold()) > 1]:
        raise ValueError(f"subgroups: '{twice[0]}' is also the exposure, in `by`, or named twice. Remove it.")
    return own[0]


def _further(analysis: Analysis, models: Sequence[Analysis]) -> Iterator[Analysis]:
    """Yield the quantile groups of every model, and then the curve, subgroups and interactions of the last model."""

    def like(model: Analysis, role: str, suffix: str, column: str | None = None, **keys: Any) -> Analysis:
        assert model.part_of
        member = model.part_of.model_copy(update={"role": role, "column": column})
        return _like(analysis, suffix.lstrip("-"), member, **{"formula": model.formula} | keys)

    last = models[-1]
    assert last.part_of and last.part_of.exposure
    exposure, term = last.part_of.exposure, last.part_of.term
    for model in models if exposure.quantiles else ():
        assert model.part_of
        yield from (like(model, role, f"{model.part_of.model}-{role}") for role in ("quantiles", "trend"))
    if exposure.curve and not _CATEGORICAL.match(term):
        yield like(
            last, "curve", "curve", formula=with_term(last.formula, term, f"rcs({_backticked(term)}, {exposure.knots})")
        )
    for column in analysis.subgroups:
        yield like(last, "subgroup", f"by-{column}", column, by=[*analysis.by, column])
        levels = f"C({quoted(column)})"
        terms = [levels, f"{term}:{levels}"]
        yield like(last, "interaction", f"{column}-interaction", column, formula=" + ".join([last.formula, *terms]))


def _backticked(term: str) -> str:
    """Put backticks around a column name with dots, which needs them inside a function."""
    return f"`{term}`" if re.fullmatch(r"[\w.]*\.[\w.]*", term) else term


def _table_one(analysis: Analysis, others: Sequence[Analysis]) -> list[Analysis]:
    """Add what a journal's Table 1 needs.

    That is a column for everyone, and the means of the variables that are shown as medians, since their standardised
    differences are those of the means.
    """
    if analysis.layout != "journal" or not analysis.by or analysis.part_of:
        return [analysis]
    if any(one.part_of and one.part_of.analysis == analysis.name for one in others):  # as in a manifest
        return [analysis]
    found = [analysis, _like(analysis, "overall", Member(analysis=analysis.name, role="overall"), by=[])]
    medians = (re.fullmatch(r"\s*quantile\((.*),\s*0?\.50*\s*\)\s*", entry) for entry in analysis.describe)
    if means := [f"mean({one[1]})" for one in medians if one]:
        found.append(_like(analysis, "means", Member(analysis=analysis.name, role="means"), describe=means))
    return found
