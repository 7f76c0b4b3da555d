"""Settle the study's weight and those of analyses that have their own, and say why each was taken."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from ...errors import InputError, fit_place
from ...findings import Finding, method
from ...study import Analysis, Study
from ...study.codes import is_named
from ..presets.base import Preset
from . import pooling
from .needs import Needs
from .pooling import POOLED_WEIGHT, Plan, Stacks
from .unnamed_survey import doubts_without_preset


@dataclass
class Weights:
    """The weight of the study, the weights of analyses that have their own, and the reasons for each choice."""

    plan: Plan
    own: dict[str, str] = field(default_factory=dict)  # analysis -> its weight's column
    pooled: dict[str, dict[str, tuple[str, float]]] = field(default_factory=dict)  # such a column -> how it is made
    multiplied: dict[str, str] = field(default_factory=dict)  # a weight's column -> that of its multiplier
    choices: list[Finding] = field(default_factory=list)


def mentions(analysis: Analysis, column: str) -> bool:
    settings = analysis.model_dump(exclude_defaults=True, exclude={"name", "family", "link", "method", "weight"})
    return bool(re.search(rf"(?<!\w){re.escape(column)}(?!\w)", " ".join(map(str, settings.values())), re.IGNORECASE))


def settle(
    study: Study, stacks: Stacks, preset: Preset | None, cycles: tuple[str, ...], needs: Needs, wanted: Sequence[str]
) -> Weights:
    """Choose the weights. All the analyses that name no weight share one, so that they describe the same sample."""

    # A predictor of missing values need not be known for everyone, so it has no say in the weight.
    keys = study.impute.model_dump(include={"auxiliary", "where"}) if study.impute else {}
    helping = {name.casefold() for name in wanted if is_named(name, repr(keys))} if keys else set()

    def plan(analyses: Sequence[Analysis], weight: str | None, *, trial: bool = False) -> Plan:
        others = [one for one in study.analyses if one not in analyses]
        own = [n for n in wanted if any(mentions(a, n) for a in analyses) or not any(mentions(a, n) for a in others)]
        own = [name for name in own if name.casefold() not in helping or any(mentions(a, name) for a in analyses)]
        used = [source for name in own for source in needs.sources(name)]
        design = study.design.model_copy(update={"weight": weight})
        changed = study.model_copy(update={"design": design})
        if preset is None:
            doubts = doubts_without_preset(changed, stacks, needs, used)
            return Plan(tuple(study.data.key), design, warnings=doubts, weight_names=(weight,) if weight else ())
        read = dict(needs.read)
        found = pooling.plan(preset, changed, stacks, needs, used, cycles)
        if trial:
            needs.read = read
        return found

    shared = [one for one in study.analyses if not one.weight]
    weights = Weights(plan(shared, study.design.weight))
    main = weights.plan
    if main.multiplier:
        weights.multiplied[needs.add(str(main.design.weight), "design.weight")] = main.multiplier
    if main.weight_names and shared:
        weights.choices.append(_chosen(main, None))
    for analysis in study.analyses:
        if analysis.weight:
            _add_own(weights, analysis, needs, lambda one=analysis: plan([one], one.weight))
        elif preset and len(shared) > 1 and not study.design.weight:
            alone = plan([analysis], None, trial=True).weight_names
            if alone != main.weight_names:
                weights.choices.append(method("weight-shared", alone[0], analysis=analysis.name))
    return weights


def _add_own(weights: Weights, analysis: Analysis, needs: Needs, make: Callable[[], Plan]) -> None:
    try:
        own = make()
        column = needs.add(str(own.design.weight), "weight") if not own.weights else ""
    except InputError as error:
        needs.mistakes.append(f"{fit_place(analysis.name, None)}: {str(error).replace('design.weight', 'weight')}")
        return
    if own.weights:
        column = f"{POOLED_WEIGHT}_{own.weight_names[0]}"
        weights.pooled[column] = own.weights
    elif weights.plan.design.replicates.columns:
        named_after = re.compile(rf"{re.escape(column)}\d+", re.IGNORECASE)
        needs.read.update(dict.fromkeys(filter(named_after.fullmatch, needs.in_files.values())))
    weights.own[analysis.name] = column
    if own.multiplier:
        weights.multiplied[column] = own.multiplier
    weights.choices.append(_chosen(own, analysis.name))
    known = weights.plan.warnings
    fresh = [one for one in own.warnings if one not in known and one.code != "replicates-of-another-weight"]
    fresh = [replace(one, values={**one.values, "analysis": analysis.name}) for one in fresh]
    weights.plan = replace(weights.plan, warnings=(*known, *fresh))


def _chosen(plan: Plan, analysis: str | None) -> Finding:
    return method("weight-chosen", plan.weight_names, analysis=analysis, cycles=len(plan.weights), why=plan.why)
