"""Weights for a sample that has no design, from a probability survey of its population (Chen, Li and Wu 2020)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from ...errors import listing
from ...findings import warning
from ...study.sections.steps import Reference
from ..tables.columns import numbers
from .base import Derivative, Reweighting, Sample, Survey, Terms, identity
from .both_samples import BothSamples
from .calibration import Distance, to_survey
from .propensity import Propensity

NEAR_ZERO = 0.02  # of the chance in the whole population


def reference(keys: Reference, sample: Sample) -> Iterator[Reweighting]:
    survey = sample.tools.survey(keys, sample.place)
    found = _by_propensity(keys.model, sample, survey)
    yield found
    if keys.outcome:
        yield _by_outcome_model(keys, sample.weighted(found.weight), survey)


def _by_propensity(model: str, sample: Sample, survey: Survey) -> Reweighting:
    """Weight by the inverse chance of joining.

    The chances are those under which the population would be expected to give this sample's totals.
    """
    if (sample.weight < 0).any():
        raise sample.error("some weights are negative. Put this step before the calibration, or calibrate by raking.")
    if not survey.weight.sum() > len(sample.rows):
        raise sample.error(
            f"the reference survey's weights add up to {survey.weight.sum():,.6g}, which is no more than the sample's "
            f"{len(sample.rows):,} rows. They must count the population: name its weight in the step's `design`, and "
            "if that was scaled, scale it back in the step's `derive`."
        )
    both, unit = BothSamples.of(model, sample, survey), 1 / sample.weight.mean()
    (x, cells, _), cell, population, weight = both.terms, both.own_cell, both.population, sample.weight * unit
    fitted = Propensity.fit(x, population, np.bincount(cell, weight, len(population)))
    if not fitted.met:
        crowded = (fitted.chance > 0.99) | (population == 0)
        raise sample.error(
            f"the model '{model}' has no solution: where {listing(both.variables.naming(crowded[cells]))}, the sample "
            "has more rows than the reference survey finds in the whole population. Merge levels, remove terms, or "
            "check that the two are of one population."
        )
    if (lost := fitted.heading[cells] < 0).any():
        raise sample.error(
            f"the sample has no row where {listing(both.variables.naming(lost))}, so nobody can stand for that part "
            "of the reference survey. Merge levels in both, or remove the term from `model`."
        )
    chance, rate, warnings = fitted.chance[cell], len(cell) / population.sum(), list(survey.warnings)
    if (low := fitted.chance[cells] < NEAR_ZERO * rate).any():
        seen = {"rows": low.sum(), "least": fitted.chance.min(), "rate": rate, "model": True}
        warnings.append(warning("chance-near-zero", both.variables.naming(low), step=sample.place, **seen))
    new = weight / chance

    def again(old: np.ndarray, copies: np.ndarray) -> np.ndarray:
        sampled = np.bincount(cell, old * copies * unit, len(population))
        return old * unit / fitted.again(population, sampled, both.variables, cells)[cell]

    return Reweighting(
        new,
        again,
        lambda: Derivative(
            x, cell, fitted.inverse, -weight, np.full(len(cell), -unit), unit / chance, new * (chance - 1)
        ),
        x.shape[1],
        {"kind": "reference", "variables": list(both.variables.frame.columns), "model": model, "survey": survey.name},
        outside=both.outside(identity(len(population), -fitted.chance) @ x),
        margins=both.margins(),
        warnings=warnings,
    )


def _by_outcome_model(keys: Reference, sample: Sample, survey: Survey) -> Reweighting:
    """Calibrate to the survey's total of the outcome model's predictions, which gives the doubly robust mean.

    The weights also meet its totals of the predictions' derivatives, so the error of the model's coefficients cancels.
    """
    response, formula = keys.outcome_parts
    both = BothSamples.of(formula, sample, survey)
    if keys.family == "bernoulli":
        (x, cells, names), y = both.terms, numbers(sample.column(response, gaps=True), sample.place)
        if not np.isin(y[(known := ~np.isnan(y))], [0, 1]).all() or len(set(y[known])) < 2:
            raise sample.error(
                f"`family: bernoulli` needs an outcome with the values 0 and 1, and '{response}' is none."
            )
        rows, events = (np.bincount(both.own_cell[known], own, x.shape[0]) * 1.0 for own in (None, y[known]))
        fitted = Propensity.fit(x, rows, events)
        slope = fitted.chance * (1 - fitted.chance) * (fitted.heading == 0)
        columns = np.c_[np.ones(len(slope)), fitted.chance, csr_array(identity(len(slope), slope) @ x).toarray()]
        both = replace(both, terms=Terms(columns, cells, ["everyone", f"the predicted {response}", *names]))
    found = to_survey(both, sample, Distance("raking"))
    return replace(found, about={**found.about, "kind": "outcome", "model": keys.outcome, "family": keys.family})
