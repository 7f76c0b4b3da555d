"""Which fits a contrast's names stand for. A subgroup that it leaves open is taken in turn."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from ...errors import InputError, listing, suggestion
from ...study.codes import respelt
from .syntax import Contrast, Reference

OVERALL = "overall"  # the level of a `by` column that stands for everyone, where an analysis publishes that
F = TypeVar("F")
Levels = tuple[tuple[str, str], ...]  # of a subgroup, or those that a reference leaves open


@dataclass(frozen=True)
class Offer(Generic[F]):
    """A fit and the names that it has. Before sampling, `others` says that it may have more."""

    fit: F
    analysis: str
    levels: Mapping[str, str]  # of its subgroup
    names: Sequence[str]
    others: bool = False
    breakdowns: Sequence[str] = ()  # columns of its analysis that stand for everyone unless a contrast names them


Sum = list[tuple[F, float]]  # a reference is a weighted sum over fits: of one, unless it is a trend


def look_up(contrast: Contrast, offers: Sequence[Offer[F]]) -> dict[Levels, dict[Reference, Sum[F]] | None]:
    """For each subgroup of the contrast, the fits behind every reference; None where one is missing."""
    found = {reference: _by_open_levels(reference, offers) for reference in contrast.references}
    columns = {reference: {name for levels in own for name, _ in levels} for reference, own in found.items()}
    widest = max(columns.values(), key=len)
    if not all(own <= widest for own in columns.values()):
        names = listing(sorted(set().union(*columns.values())))
        raise InputError(f"its estimates are by different subgroups ({names}). Name the subgroup of some.")
    targets = {frozenset(levels): levels for r, own in found.items() if columns[r] == widest for levels in own}
    result: dict[Levels, dict[Reference, Sum[F]] | None] = {}
    indexed = {reference: {frozenset(key): parts for key, parts in own.items()} for reference, own in found.items()}
    for target, levels in targets.items():
        sums = {}
        for reference, own in indexed.items():
            sums[reference] = own.get(frozenset(item for item in target if item[0] in columns[reference]), [])
        if levels or all(sums.values()):
            result[levels] = sums if all(sums.values()) else None
    return result


def _by_open_levels(reference: Reference, offers: Sequence[Offer[F]]) -> dict[Levels, Sum[F]]:
    offers = _in_breakdown(reference, _of_analysis(reference, offers))
    columns = list(dict.fromkeys(name for offer in offers for name in offer.levels))
    everyone = dict.fromkeys(columns, OVERALL)
    each = [(offer, offer.levels or everyone) for offer in offers]
    given = set()
    for written, level in reference.where:
        given.add(name := _column(written, columns, offers[0].analysis))
        known = list(dict.fromkeys(levels.get(name, OVERALL) for _, levels in each))
        if (level := level if level in known else respelt([level.strip()], known)[0]) not in known:
            raise InputError(
                f"analysis '{offers[0].analysis}' has no subgroup {name}={level}. Its levels are {listing(known, 12)}."
            )
        each = [(offer, levels) for offer, levels in each if levels.get(name, OVERALL) == level]
    along = reference.trend and _column(reference.trend, [c for c in columns if c not in given], offers[0].analysis)
    groups: dict[Levels, list[tuple[Offer[F], str]]] = {}
    for offer, levels in each:
        if offer.levels or not along:
            key = tuple(item for item in offer.levels.items() if item[0] not in (*given, along))
            groups.setdefault(key, []).append((offer, levels.get(along or "", "")))

    def has(offer: Offer[F]) -> bool:
        return offer.others or reference.parameter in offer.names

    if not along:
        firsts = {key: own[0][0] for key, own in groups.items()}
        return {key: [(offer.fit, 1.0)] if has(offer) else [] for key, offer in firsts.items()}
    scores = _scores(list(dict.fromkeys(level for own in groups.values() for _, level in own)), along)
    sums = {}
    for key, own in groups.items():
        complete = len(own) == len(scores) and all(has(offer) for offer, _ in own)
        sums[key] = [(offer.fit, scores[level]) for offer, level in own] if complete else []
    return sums


def _named_columns(reference: Reference) -> set[str]:
    """The columns of `by` or `breakdowns` that a reference names, in lower case."""
    return {name.casefold() for name in (*(name for name, _ in reference.where), reference.trend) if name}


def _in_breakdown(reference: Reference, offers: Sequence[Offer[F]]) -> list[Offer[F]]:
    """Keep a book's cells of the breakdown that the reference names. If it names none, keep the cells of everyone."""
    wanted = {name for name in offers[0].breakdowns if name.casefold() in _named_columns(reference)}
    if len(wanted) > 1:
        raise InputError(f"no cell is by {listing(sorted(wanted))} at once. Move one from `breakdowns` to `by`.")
    return [offer for offer in offers if wanted == offer.levels.keys() & set(offer.breakdowns)]


def _of_analysis(reference: Reference, offers: Sequence[Offer[F]]) -> list[Offer[F]]:
    analyses = list(dict.fromkeys(offer.analysis for offer in offers))
    if reference.analysis is not None:
        if reference.analysis not in analyses:
            hint = suggestion(reference.analysis, analyses) or f" The analyses are {listing(analyses, 12)}."
            raise InputError(f"there is no analysis '{reference.analysis}'.{hint} A subgroup is written 'sex=1'.")
        offers = [offer for offer in offers if offer.analysis == reference.analysis]
    having = [offer for offer in offers if reference.parameter in offer.names]
    having = having or [offer for offer in offers if offer.others]
    if not having:
        names = list(dict.fromkeys(name for offer in offers for name in offer.names))
        hint = suggestion(reference.parameter, names) or f" There are {listing(names, 12)}."
        place = f" in analysis '{reference.analysis}'" if reference.analysis else ""
        raise InputError(f"there is no estimate '{reference.parameter}'{place}.{hint}")
    asked = _named_columns(reference)
    having = [o for o in having if asked <= {name.casefold() for name in (*o.levels, *o.breakdowns)}] or having
    if len(analyses := list(dict.fromkeys(offer.analysis for offer in having))) > 1:
        if reference.parameter in having[0].names:
            raise InputError(
                f"'{reference.parameter}' is in the analyses {listing(analyses)}. Say which, as in "
                f"`{reference.parameter}`['{analyses[0]}']."
            )
        raise NotYetKnown
    return [offer for offer in offers if offer.analysis == analyses[0]]


class NotYetKnown(Exception):
    """Only sampling will show which analysis has an estimate."""


def _column(written: str, columns: list[str], analysis: str) -> str:
    if found := [name for name in columns if name.casefold() == written.casefold()]:
        return written if written in found else found[0]
    raise InputError(
        f"analysis '{analysis}' is not by '{written}'" + (f", but by {listing(columns)}." if columns else ". Add `by`.")
    )


def _scores(levels: list[str], column: str) -> dict[str, float]:
    return dict(zip(levels, polynomial_scores(positions_of(levels, column), 1), strict=True))


def polynomial_scores(x: np.ndarray, degree: int) -> np.ndarray:
    """The weights that give the highest coefficient of a least-squares line (degree 1) or parabola (2) over `x`."""
    centred = x - x.mean()
    own = (
        centred if degree == 1 else centred**2 - (centred**2).mean() - centred * (centred**3).sum() / (centred**2).sum()
    )
    return own / (own @ own)


def positions_of(levels: list[str], column: str) -> np.ndarray:
    """Where each level stands along a trend.

    The levels are all numbers, or all ranges such as 2017-2020, which stand at their middles.
    """
    ranges = [re.fullmatch(r"(\d+)\s*[-–]\s*(\d+)", level) for level in levels]
    if all(found and int(found[1]) <= int(found[2]) for found in ranges):
        x = np.array([(int(found[1]) + int(found[2])) / 2 for found in ranges if found])
    else:
        x = np.array([float(level) for level in levels if re.fullmatch(r"-?\d+(\.\d+)?(e[+-]?\d+)?", level)])
    if len(levels) < 2 or len(set(x)) < len(levels):
        raise InputError(
            f"a trend needs two or more levels that are all numbers, or all ranges such as 2013-2014, but "
            f"'{column}' has {listing(levels)}. Number them in `derive`."
        )
    return x
