"""Refuse, before any sampling, contrasts, trends and comparisons that cannot be made."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Any

from ...errors import InputError
from ...models.contrasts.evaluation import CONTRASTS, naming
from ...models.contrasts.lookup import NotYetKnown, Offer, look_up
from ...models.contrasts.syntax import parse_contrast
from ...models.contrasts.trends import trend_positions
from ...models.regression.checks.comparison import check_comparable
from ...results import RowCounts
from ...study import Study
from .job import FitJob


def check_across(study: Study, jobs: Sequence[FitJob]) -> None:
    if study.contrasts and any(analysis.name.casefold() == CONTRASTS for analysis in study.analyses):
        raise InputError(f"a study's contrasts are published as the analysis '{CONTRASTS}'. Rename that analysis.")
    if mistakes := [
        *_contrast_mistakes(study, jobs),
        *_comparison_mistakes(study, jobs),
        *_trend_mistakes(study, jobs),
    ]:
        raise InputError("\n  ".join(mistakes))


def _contrast_mistakes(study: Study, jobs: Sequence[FitJob]) -> Iterator[str]:
    fits = groupby(jobs if study.contrasts else [], lambda job: (job.analysis, job.subgroup))
    offers = [one for _, imputations in fits for one in _offers(list(imputations))]
    for name, text in study.contrasts.items():
        try:
            with naming(name), suppress(NotYetKnown):
                look_up(parse_contrast(text), offers)
        except InputError as error:
            yield str(error)


def _comparison_mistakes(study: Study, jobs: Sequence[FitJob]) -> Iterator[str]:
    """The first mistake in each set of models that `compare` names."""
    sets: dict[str, dict[str | None, dict[str, tuple[Mapping[str, Any], RowCounts]]]] = {}
    for job in jobs:
        if grounds := job.problem.comparison:
            models = sets.setdefault(grounds["set"], {}).setdefault(job.subgroup, {})
            models.setdefault(job.analysis, (grounds, job.rows))
    for name, subgroups in sets.items():
        if len({tuple(analysis.by) for analysis in study.analyses if analysis.compare == name}) > 1:
            yield f"compare: {name}: its analyses differ in `by`. Give them the same."
            continue
        for subgroup, models in subgroups.items():
            try:
                check_comparable({k: v[0] for k, v in models.items()}, {k: v[1].dropped for k, v in models.items()})
            except InputError as error:
                yield f"compare: {name}{f', subgroup {subgroup}' if subgroup else ''}: {error}"
                break


def _trend_mistakes(study: Study, jobs: Sequence[FitJob]) -> Iterator[str]:
    for analysis in (analysis for analysis in study.analyses if analysis.trend):
        fits = {job.subgroup: job for job in jobs if job.analysis == analysis.name}
        try:
            trend_positions(analysis, [levels for job in fits.values() for levels in job.offers()])
        except InputError as error:
            yield f"analysis '{analysis.name}': {error}"


def _offers(imputations: Sequence[FitJob]) -> list[Offer[None]]:
    first, outlines = imputations[0], [job.problem.outline() for job in imputations]
    names = list(dict.fromkeys(key.name for keys, _ in outlines for key in keys))
    breakdowns = first.inputs.analysis.breakdowns
    return [Offer(None, first.analysis, levels, names, not outlines[0][1], breakdowns) for levels in first.offers()]
