"""What is computed over several fits of a run: contrasts, and comparisons of models."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...models.contrasts.evaluation import CONTRASTS, Contrasts, contrasts_of, naming
from ...models.contrasts.lookup import NotYetKnown, Offer, look_up
from ...models.contrasts.published import Published
from ...models.contrasts.syntax import parse_contrast
from ...models.methods.unfitted import Unfitted
from ...models.regression.checks.comparison import check_comparable, compared
from ...models.regression.margins.averages import margin_facts
from ...models.regression.problem import Regression
from ...results import TABLES, Diagnostics, FitResult, RowCounts, typed_table
from ...study import Study
from ..plan.prepare import FitJob

_WORKING = ("wald", "comparison")  # details that are only for pooling and comparing, and may be large
_METHODS = (
    "Each contrast is computed draw by draw from the estimates that it names. Its mean is its value at their means, "
    "and its standard error is by the delta method."
)


def check_across(study: Study, jobs: Sequence[FitJob]) -> None:
    """Refuse, before any sampling, contrasts and comparisons that cannot be made."""
    if study.contrasts and any(analysis.name.casefold() == CONTRASTS for analysis in study.analyses):
        raise InputError(f"a study's contrasts are published as the analysis '{CONTRASTS}'. Rename that analysis.")
    if mistakes := [*_contrast_mistakes(study, jobs), *_comparison_mistakes(study, jobs)]:
        raise InputError("\n  ".join(mistakes))


def _contrast_mistakes(study: Study, jobs: Sequence[FitJob]) -> Iterator[str]:
    firsts = [job for job in jobs if not job.imputation or job.imputation[0] == 1]
    offers = [_offer(job) for job in firsts] if study.contrasts else []
    for name, text in study.contrasts.items():
        try:
            with naming(name), suppress(NotYetKnown):
                look_up(parse_contrast(text), offers)
        except InputError as error:
            yield str(error)


def _comparison_mistakes(study: Study, jobs: Sequence[FitJob]) -> Iterator[str]:
    """The first of each set."""
    sets: dict[str, dict[str | None, dict[str, tuple[dict[str, Any], RowCounts]]]] = {}
    for job in jobs:
        if isinstance(job.problem, Regression) and (grounds := job.problem.requests.compare):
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


def _offer(job: FitJob) -> Offer[None]:
    """The names of a description, and of a plain regression, are all known before any sampling."""
    problem, about = job.problem, job.problem.about
    names = list(about.variables if job.inputs.analysis.describe else about.priors)
    if not isinstance(problem, Regression):
        known = job.inputs.analysis.describe or isinstance(problem, Unfitted)
        return Offer(None, job.analysis, job.subgroup, names, others=not known)
    for kind, asked in (("margin", problem.response_scale), ("slope", problem.requests.slopes)):
        names += [name for one in asked for name in margin_facts(kind, one, problem.model.outcome.means)]
    plain = type(problem) is Regression and not (problem.terms or problem.requests.survival)
    return Offer(None, job.analysis, job.subgroup, names, others=not plain)


def across_fits(study: Study, results: Sequence[FitResult]) -> list[FitResult]:
    """The fits with their rows of the comparison, and after them the contrasts, as a fit for each subgroup."""
    results = _with_comparisons(results)
    if study.data.files or study.data.survey:  # those of `svybayes.fit` may yet be compared
        results = [replace(result, details=_published_details(result.details)) for result in results]
    if not study.contrasts or not all(result.diagnostics.passed for result in results):
        return results
    asked = {name: parse_contrast(text) for name, text in study.contrasts.items()}
    found = contrasts_of(asked, [Published.of(result) for result in results], study.level)
    return results + [_as_fit(subgroup, own, study, results[0]) for subgroup, own in found.items()]


def _published_details(details: Mapping[str, Any]) -> dict[str, Any]:
    return {key: item for key, item in details.items() if key not in _WORKING}


def _with_comparisons(results: Sequence[FitResult]) -> list[FitResult]:
    sets: dict[tuple[str, str | None], dict[str, Any]] = {}
    for result in results:
        if own := result.details.get("comparison"):
            sets.setdefault((own["set"], result.subgroup), {})[result.analysis] = own
    rows = {(name, subgroup): row for (_, subgroup), models in sets.items() for name, row in compared(models).items()}
    found = []
    for result in results:
        if row := rows.get((result.analysis, result.subgroup)):
            row = row | {"analysis": result.analysis, "subgroup": result.subgroup}
            result = replace(
                result, tables=result.tables | {"comparison": typed_table(TABLES["comparison"].columns, row, 1)}
            )
        found.append(result)
    return found


def _as_fit(subgroup: str | None, own: Contrasts, study: Study, first: FitResult) -> FitResult:
    estimates, draws = own.estimates, np.stack(own.draws, axis=-1)
    worst = estimates.loc[:, "rhat"].max(), estimates.loc[:, "ess_bulk"].min(), estimates.loc[:, "ess_tail"].min()
    return FitResult(
        analysis=CONTRASTS,
        subgroup=subgroup,
        estimates=estimates,
        draws=draws,
        draws_unadjusted=np.stack(own.unadjusted, axis=-1),
        curves=first.curves.iloc[:0],
        diagnostics=Diagnostics(
            "none", draws.shape[0], draws.shape[1], 0, float(worst[0]), float(worst[1]), float(worst[2]), 0.0
        ),
        rows=RowCounts(first.rows.total, int(estimates.loc[:, "n"].fillna(0).max()), {}),
        seed=study.sampler.seed,
        methods=_METHODS,
        warnings=tuple(own.warnings),
        details={
            "draws": "joint" if own.joint else "independent",
            "contrasts": {name: study.contrasts[name] for name in estimates["parameter"]},
        },
    )
