"""Impute a study's missing values, and analyse the completed data as if they had come with the study."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from math import ceil, log
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ...data.imputations.versions import versions
from ...data.tables.origin import Origin
from ...errors import FitError, InputError
from ...findings import Finding, method, warning
from ...models.imputation.chain import BURN_IN, Chain
from ...models.imputation.checks import DOUBTFUL_RHAT
from ...reports.words.phrases import DETAIL_KINDS, counted, sentence_list
from ...results import FitResult
from ...study import Impute, Study
from ..fit.one_fit import one_blas_thread
from ..fit.runners import Workers
from ..fit.stage import Attempt
from ..fit.summarise import with_findings
from ..pipeline.conductor import Conductor, OutOfTime
from ..plan.stage import Plan
from .chains import Chains, Request
from .comparisons import is_pooled, with_complete_cases, with_shifts
from .completed import Completed, Shift, Version
from .doubts import doubts_of
from .record import record_of, rhat_of

FEWEST, MOST = 20, 100  # imputations, where the study states no count
SE_NOISE = 0.05  # the Monte Carlo error that a standard error may have, as a share of it
_CHAINS = 4  # at least
_FEWEST_SWEEPS, _MOST_SWEEPS = 2, 12  # between imputations
_LEFT_OF_THE_LAST = 0.07  # the correlation between one imputation and the next, at worst
_LENGTHENINGS = 2
_OF_THE_CHAINS = ("imputation-unsettled", "imputed-unpredicted")


class Stages(NamedTuple):
    """The stages that analyse a table, as a run or `svybayes.fit` does them."""

    plan: Callable[[pd.DataFrame, Study, object], Plan]  # the last is what earlier steps gave, for the flow's graph
    fit: Callable[[Plan], list[Attempt]]
    combine: Callable[[Study, Sequence[Attempt]], list[FitResult]]


@dataclass(frozen=True)
class Analysed:
    plan: Plan
    attempts: list[Attempt]
    results: list[FitResult]
    completed: Completed | None = None
    imputation: dict[str, Any] | None = None  # the record of the imputations

    def repeating(self, study: Study) -> Study:
        """A study that is sure to get these same imputations."""
        if not (study.impute and self.imputation):
            return study
        settled = study.impute.model_copy(update={key: self.imputation[key] for key in ("count", "iterations")})
        return study.model_copy(update={"impute": settled})


def analyse(
    frame: pd.DataFrame, study: Study, stages: Stages, chains: Chains, after: object = None, *, compare: bool = True
) -> Analysed:
    """Make every analysis of a study. With `compare`, those that are imputed are also made on the complete cases."""
    if study.impute is None:
        attempts = stages.fit(plan := stages.plan(frame, study, after))
        return Analysed(plan, attempts, stages.combine(study, attempts))
    return Imputing.of(frame, study, chains, after).analysed(stages, compare=compare)


def trial_plan(frame: pd.DataFrame, study: Study, plan: Callable[[pd.DataFrame, Study, object], Plan]) -> Plan:
    """The plan for `svybayes check`, made from two rough imputations.

    It has only the warnings that do not need converged chains.
    """
    if study.impute is None:
        return plan(frame, study, None)
    imputing = Imputing.of(frame, study, Chains(Conductor(), lambda _: nullcontext(Workers())))
    if not all(one.variables for one in imputing.each):
        return _with_warnings(plan(frame, study, None), [warning("nothing-to-impute", study.impute.variables)])
    completed = imputing.completed(max(len(imputing.each), 2), 1)
    doubts = [one for one in doubts_of(completed, record_of(completed)) if one.code not in _OF_THE_CHAINS]
    return _with_warnings(plan(*completed.as_supplied(), None), doubts)


def impute_columns(keys: Impute) -> list[str]:
    """The columns that the section `impute` names, as it spells them."""
    from ...data.sql.expressions import referenced_columns

    conditions = (referenced_columns(text, f"impute.where.{name}") for name, text in keys.where.items())
    return [*keys.variables, *keys.auxiliary, *keys.where, *keys.types, *(name for own in conditions for name in own)]


def count_needed(results: Sequence[FitResult]) -> int:
    """The number of imputations that von Hippel's (2020) rule asks for, to satisfy nine estimates in ten.

    The other tenth mostly rest on a few rows.
    """
    tables = (one.estimates.loc[~one.estimates["kind"].isin(DETAIL_KINDS), "fmi"].dropna() for one in results)
    fractions = np.concatenate([[], *tables])
    fmi = np.quantile(fractions, 0.9, method="higher") if len(fractions) else 0.0
    return min(max(10 * ceil((1 + (fmi / SE_NOISE) ** 2 / 2) / 10), FEWEST), MOST)


def _versions(frame: pd.DataFrame, study: Study) -> list[Version]:
    each = [Version.of(one, study, Origin.of(frame)) for one in versions(frame, study.data.imputations)]
    keys = each[0].setting.keys
    if len(each) > 1 and keys.count not in (None, len(each)):
        raise InputError(
            f"impute.count: the data come with {len(each)} imputations, and each is completed once. Remove `count`."
        )
    for name in keys.sensitivity if each[0].variables else ():
        if name not in each[0].variables:
            raise InputError(
                f"impute.sensitivity: '{name}' has no imputed values to shift. The imputed variables are "
                f"{sentence_list(each[0].variables)}."
            )
        if each[0].variables[name].kind == "unordered":
            raise InputError(
                f"impute.sensitivity: the levels of '{name}' have no order in which to shift it. If their codes "
                f"are in order, say so with `types: {{{name}: ordered}}`."
            )
    return each


@dataclass
class Imputing:
    frame: pd.DataFrame
    study: Study
    each: list[Version]
    chains: Chains
    _fitted: dict[str, Attempt] = field(default_factory=dict)  # by the job's fingerprint
    _run: dict[tuple[int, int], Chain] = field(default_factory=dict)  # by the chain's number and gap

    @classmethod
    def of(cls, frame: pd.DataFrame, study: Study, chains: Chains, after: object = None) -> Self:
        each = chains.conductor.step("choose what to impute", lambda _: _versions(frame, study), after)
        return cls(frame, study, each, chains)

    def analysed(self, stages: Stages, *, compare: bool) -> Analysed:
        say, each, keys = self.chains.conductor.say, self.each, self.each[0].setting.keys
        if not all(one.variables for one in each):
            found = self._analysis(stages, None)
            return replace(found, plan=_with_warnings(found.plan, [warning("nothing-to-impute", keys.variables)]))
        say(f"Imputing the missing values of {sentence_list(each[0].variables)}")
        completed = self.settled(len(each) if len(each) > 1 else keys.count or FEWEST)
        found = self._analysis(stages, completed)
        chosen = not keys.count and len(each) == 1
        if chosen and _passed(found) and (count := count_needed(found.results)) > completed.count:
            say(f"The missing information needs {count} imputations")
            found = self._analysis(stages, completed := self.completed(count, completed.gap))
        record = record_of(completed) | {"count_chosen": chosen}
        said = method("imputed", completed.first.variables, count=completed.count)
        results = [with_findings(one, [said, *one.findings]) if is_pooled(one) else one for one in found.results]
        doubts = list(doubts_of(completed, record))
        if _passed(found):
            results = self._with_comparisons(stages, results, completed, doubts, compare=compare)
        return Analysed(_with_warnings(found.plan, doubts), found.attempts, results, completed, record)

    def settled(self, count: int) -> Completed:
        """Run the chains until they agree.

        Unless the study sets their length, they are longer where more is missing, and are doubled if they disagree.
        """
        each = self.each
        if iterations := each[0].setting.keys.iterations:
            return self.completed(count, ceil(iterations / BURN_IN))
        share = max(len(one.gaps) / one.rows.sum() for one in each[0].variables.values())
        gap = min(max(ceil(log(_LEFT_OF_THE_LAST) / log(share)), _FEWEST_SWEEPS), _MOST_SWEEPS)
        completed = self.completed(count, gap)
        for _ in range(_LENGTHENINGS):
            if max(rhat_of(completed, name) for name in each[0].variables) > DOUBTFUL_RHAT:
                self.chains.conductor.say("The chains disagree, so they are run for longer")
                completed = self.completed(count, 2 * completed.gap)
        return completed

    def completed(self, count: int, gap: int) -> Completed:
        """Make `count` imputations.

        Any beyond `FEWEST` come from further chains, so the first ones stay as they were.
        """
        each = self.each
        length = 1 if len(each) > 1 else ceil(min(count, FEWEST) / _CHAINS)
        owners = each if len(each) > 1 else each * ceil(count / length)
        shifted = tuple(name for name, one in each[0].variables.items() if one.categorical)
        shifted = tuple(name for name in shifted if name in each[0].setting.keys.sensitivity)
        new = [number for number in range(len(owners)) if (number, gap) not in self._run]
        requests = [Request(owners[k].modelled, (self.study.sampler.seed, k), length, gap, shifted) for k in new]
        self._run |= {(number, gap): chain for number, chain in zip(new, self.chains.run(requests, each), strict=True)}
        chains = [(version, self._run[number, gap]) for number, version in enumerate(owners)]
        return Completed(self.frame, self.study, chains, count, gap)

    def _analysis(self, stages: Stages, completed: Completed | None, shift: Shift | None = None) -> Analysed:
        """Analyse the completed data, or the complete cases if `completed` is None.

        A job that the run has fitted is not fitted again.
        """
        frame, study = completed.as_supplied(shift) if completed else (self.frame, self.study)
        with one_blas_thread():
            plan = stages.plan(frame, study, [chain for _, chain in completed.chains] if completed else self.each)
        new = [job for job in plan.jobs if job.fingerprint not in self._fitted]
        fresh = {one.job.fingerprint: one for one in stages.fit(plan._replace(jobs=new))} if new else {}
        attempts = [replace(fresh.get(job.fingerprint) or self._fitted[job.fingerprint], job=job) for job in plan.jobs]
        if not shift:
            self._fitted |= fresh
        return Analysed(plan, attempts, stages.combine(study, attempts))

    def _with_comparisons(
        self, stages: Stages, results: list[FitResult], completed: Completed, doubts: list[Finding], *, compare: bool
    ) -> list[FitResult]:
        """Add the complete-case and shifted estimates to the results.

        A fit that fails here loses only its own numbers, and adds a warning to `doubts`.
        """

        def others(shift: Shift | None) -> list[FitResult]:
            try:
                found = self._analysis(stages, completed if shift else None, shift)
                others, problems = found.results, [text for one in found.attempts for text in one.problems]
            except OutOfTime:
                raise
            except (InputError, FitError) as error:
                others, problems = [], [str(error)]
            if problems and shift:
                doubts.append(warning("no-shifted-fit", shift[0], shift=shift[1], message=problems[0]))
            elif problems:
                doubts.append(warning("no-complete-cases", message=problems[0]))
            return others

        say = self.chains.conductor.say
        if compare:
            say("Fitting the complete cases, for comparison")
            complete = others(None)
            results = [with_complete_cases(one, complete) if is_pooled(one) else one for one in results]
        shifted: dict[Shift, list[FitResult]] = {}
        for name, shifts in completed.first.setting.keys.sensitivity.items():
            for shift in sorted(set(shifts) - {0}):
                say(f"Shifting {name} by {shift:g} in {counted(completed.count, 'imputation')}")
                shifted[name, shift] = others((name, shift))
        return [with_shifts(one, shifted, self.study) if shifted and is_pooled(one) else one for one in results]


def _passed(found: Analysed) -> bool:
    return not any(one.problems for one in found.attempts)


def _with_warnings(plan: Plan, warnings: Sequence[Finding]) -> Plan:
    return plan._replace(design=replace(plan.design, warnings=(*plan.design.warnings, *warnings)))
