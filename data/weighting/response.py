"""Steps in which the rows that stay take the weight of those that leave: eligibility, nonresponse and a phase."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...errors import listing
from ...findings import warning
from ...study.sections.steps import Eligibility, Nonresponse, Phase
from .base import Derivative, Reweighting, Sample, Staying, Unsolvable, identity, quotient
from .propensity import Propensity, Variables

MOST_CLASSES = 5_000
FEW_IN_CLASS = 5  # rows that stay; with fewer, the class's part of a variance is a fifth too small or worse
NEAR_ZERO = 0.1  # of the rate in the whole sample


def eligibility(keys: Eligibility, sample: Sample) -> Iterator[Reweighting]:
    everyone = np.ones(len(sample.rows), dtype=bool)
    known = sample.condition("known", keys.known) if keys.known else everyone
    eligible = sample.condition("eligible", keys.eligible, known) if keys.eligible else everyone
    if known.any() and not (known & eligible).any():
        raise sample.error(f"no row with a weight is eligible ({keys.eligible}). Check the condition's codes.")
    yield _carried("eligibility", "has known eligibility", sample, known, eligible, keys.by, keys.model)


def nonresponse(keys: Nonresponse, sample: Sample) -> Iterator[Reweighting]:
    responded = sample.condition("responded", keys.responded)
    yield _carried("nonresponse", "responded", sample, responded, responded, keys.by, keys.model)


def phase(keys: Phase, sample: Sample) -> Iterator[Reweighting]:
    selected = sample.condition("selected", keys.selected)
    found = _carried("phase", "was selected", sample, selected, selected, keys.strata, keys.model)
    # A stratum's low rate of selection is the design's own choice.
    yield replace(found, warnings=[one for one in found.warnings if keys.model or one.code != "chance-near-zero"])


def _carried(
    kind: str, verb: str, sample: Sample, stays: np.ndarray, kept: np.ndarray, by: Sequence[str], model: str | None
) -> Reweighting:
    """Give the weight of the rows that leave to those that stay.

    Of those, only the `kept` rows go on to the next step.
    """
    if not stays.any():
        raise sample.error(f"no row with a weight {verb}. Check the condition's codes.")
    if (sample.weight < 0).any():
        raise sample.error("some weights are negative. Put this step before the calibration, or calibrate by raking.")
    used = sample.tools.variables(model) if model else dict.fromkeys(by, True)
    variables = Variables.of({name: sample.column(name) for name in used}, used, len(stays))
    kept = kept & stays
    found = (
        _by_model(verb, sample, stays, kept, model, variables) if model else _by_class(verb, sample, stays, kept, by)
    )
    assert found.staying
    rate, warnings = float(np.average(stays, weights=sample.weight)), list(found.warnings)
    if (low := found.staying.chance < NEAR_ZERO * rate).any():
        seen = {"rows": low.sum(), "least": found.staying.chance.min(), "rate": rate, "model": bool(model)}
        warnings.append(warning("chance-near-zero", variables.naming(low), step=sample.place, **seen))
    if stays.all() and kind != "eligibility":
        warnings.append(warning("nobody-leaves", step=sample.place, verb=verb))
    margins = variables.margins(slice(None), sample.weight) if kind != "eligibility" else []
    about = {"kind": kind, "variables": list(used), "model": model, **found.about}
    return replace(found, about=about, margins=margins, warnings=warnings)


def _by_class(verb: str, sample: Sample, stays: np.ndarray, kept: np.ndarray, by: Sequence[str]) -> Reweighting:
    codes, named = sample.classes(by)
    weight, count, staying = sample.weight, int(codes.max()) + 1, np.bincount(codes, stays)
    if count > MOST_CLASSES:
        raise sample.error(f"there are {count:,} classes; the limit is {MOST_CLASSES:,}. Merge some, or use a `model`.")
    if (staying == 0).any():
        raise sample.error(
            f"no row {verb} in the class {listing(named(staying == 0))}, so nobody can take its weight. Merge it with "
            "a similar class in `derive`, or use a `model` in place of the classes."
        )

    part = 3 * codes + stays + kept  # each class has rows that leave, that stay and then leave, and that go on

    def factors(counted: np.ndarray) -> np.ndarray:
        sums = np.bincount(part, counted, 3 * count).reshape(count, 3)
        everyone, takers = sums.sum(axis=1), sums[:, 1:].sum(axis=1)
        if (lost := (everyone != 0) & ~(takers * everyone > 0)).any():
            raise Unsolvable(named(lost))
        return quotient(everyone, takers)

    factor = factors(weight)[codes]

    def derivative() -> Derivative:
        inverse, excess = identity(count, 1 / np.bincount(codes, weight * stays)), stays * factor - 1
        return Derivative(identity(count), codes, inverse, weight * excess, excess, kept * factor, kept * weight)

    few = (staying < FEW_IN_CLASS) & (staying < np.bincount(codes))
    return Reweighting(
        weight * kept * factor,
        lambda old, copies: old * np.outer(factors(old * copies), [0, 0, 1]).ravel()[part],
        derivative,
        count,
        {"classes": count},
        Staying(stays, 1 / factor, codes, weight * factor),
        warnings=[warning("few-in-class", named(few), step=sample.place, limit=FEW_IN_CLASS)] if few.any() else [],
    )


def _by_model(
    verb: str, sample: Sample, stays: np.ndarray, kept: np.ndarray, model: str, variables: Variables
) -> Reweighting:
    (x, cell, _), weight = variables.terms(model, sample), sample.weight
    fitted = Propensity.fit(x, np.bincount(cell, weight), np.bincount(cell, weight * stays))
    if (lost := fitted.heading[cell] < 0).any():
        raise sample.error(
            f"no row {verb} where {listing(variables.naming(lost))}, so the model gives those rows no chance, and "
            "nobody can take their weight. Merge levels in `derive`, or remove the term from `model`."
        )
    if not fitted.met:
        raise sample.error(f"the model '{model}' does not converge. Remove terms, or merge rare levels in `derive`.")
    chance = fitted.chance[cell]
    new, excess = weight * kept / chance, chance - stays

    def again(old: np.ndarray, copies: np.ndarray) -> np.ndarray:
        counted = old * copies
        everyone, takers = np.bincount(cell, counted), np.bincount(cell, counted * stays)
        return old * kept / fitted.again(everyone, takers, variables, cell)[cell]

    return Reweighting(
        new,
        again,
        lambda: Derivative(x, cell, fitted.inverse, weight * excess, excess, kept / chance, new * (chance - 1)),
        x.shape[1],
        {},
        Staying(stays, chance, np.zeros(len(cell), dtype=np.intp), -weight),
    )
