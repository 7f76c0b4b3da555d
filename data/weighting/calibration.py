"""Make weights meet population totals (Deville and Särndal 1992), within bounds and under a cap."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.sparse import csr_array, hstack
from scipy.special import expit

from ...errors import listing
from ...findings import warning
from ...study.sections.steps import Calibration
from .base import Derivative, Margin, Outside, Reweighting, Sample, Terms, Unsolvable, cells_of, identity, quotient
from .both_samples import BothSamples
from .equations import MET, Equations, Inverse, compact, gram, sizes_of
from .totals import given_totals, margins_of

MOST_TOTALS = 3_000
_LEAST_SLOPE = 1e-6  # of a weight at its limit, so that Newton's method can bring it back
_VANISHED = 1e-6  # of the median factor


@dataclass(frozen=True)
class Distance:
    """The calibration method and its limits, which together say how a weight may move."""

    method: str
    bounds: Sequence[float] | None = None
    cap: float | None = None

    def factor(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | bool]:
        """Return the factor on the weight, its slope if the bounds are ignored, and whether it is within the bounds."""
        low, high = self.bounds or (-np.inf, np.inf)
        if self.method == "logit":
            steepness = (high - low) / ((1 - low) * (high - 1))
            share = expit(steepness * eta + np.log((1 - low) / (high - 1)))
            return low + (high - low) * share, (high - low) * steepness * np.maximum(share * (1 - share), 1e-12), True
        free = np.exp(np.minimum(eta, 200)) if self.method == "raking" else 1 + eta
        factor = np.clip(free, low, high) if self.bounds else free
        return factor, factor if self.method == "raking" else np.ones(len(eta)), not self.bounds or factor == free

    def weights(self, old: np.ndarray, cell: np.ndarray, eta: np.ndarray) -> np.ndarray:
        new = old * self.factor(eta)[0][cell]
        return np.minimum(new, self.cap) if self.cap else new

    def out_of_reach(self, counted: np.ndarray, copies: np.ndarray, terms: Terms, totals: np.ndarray) -> np.ndarray:
        """Find the totals that the limits rule out even one at a time.

        Finding that out by solving would take far longer.
        """
        x, cell, _ = terms
        if not (self.bounds or self.cap) or x.min() < 0 or min(counted.min(), copies.min()) < 0:
            return np.zeros(len(totals), dtype=bool)
        low, high = self.bounds or (0 if self.method == "raking" else -1e100, 1e100)
        ends = (np.minimum(counted * factor, copies * (self.cap or 1e200)) for factor in (low, high))
        least, most = (x.T @ np.bincount(cell, own, x.shape[0]) for own in ends)
        return (totals < least - 1e-7 * np.abs(least)) | (totals > most * (1 + 1e-7))

    def response(self, old: np.ndarray, copies: np.ndarray, cell: np.ndarray, cells: int) -> Any:
        """Return the function from eta to each cell's total weight, as `Equations` takes it.

        Only the few rows at the cap are handled one by one.
        """
        whole, heaviest = np.bincount(cell, old * copies, cells), old.max() if self.cap else 0

        def at(eta: np.ndarray) -> Any:
            factor, slope, within = self.factor(eta)
            value, held = whole * factor, 0.0
            if self.cap and heaviest * factor.max() > self.cap:
                over = np.flatnonzero(old * factor[cell] > self.cap)
                held = np.bincount(cell[over], old[over] * copies[over], cells)
                value = (whole - held) * factor + self.cap * np.bincount(cell[over], copies[over], cells)
                slope = np.minimum(slope, self.cap / np.abs(old[old != 0]).min())
            return value, lambda: np.abs(slope * ((whole - held) * within + _LEAST_SLOPE * whole))

        return at


def calibrate(keys: Calibration, sample: Sample) -> Iterator[Reweighting]:
    distance, households = Distance(keys.method, keys.bounds, keys.cap), None
    if keys.household:
        households = sample.classes(keys.household)[0]
        if (shared := _one_weight_each(keys.household, households, sample)) is not None:
            yield shared
            sample = replace(sample, weight=shared.weight, alone=False)
    if keys.reference:
        survey = sample.tools.survey(keys.reference, sample.place)
        found = to_survey(BothSamples.of(keys.reference.model, sample, survey), sample, distance, households)
        found = replace(found, warnings=[*survey.warnings, *found.warnings])
    else:
        given = given_totals(keys, sample.place)
        margins = margins_of(given, sample)
        terms, errors = _terms(margins, sample), np.concatenate([one.errors for one in given])
        found = _calibrated(terms, np.concatenate([one.totals for one in margins]), sample, distance, households)
        outside = Outside(keys.df or np.inf, _error_root(terms, errors)) if errors.any() else None
        variables = list(dict.fromkeys(name for one in margins for name in one.variables))
        found = replace(found, about={**found.about, "variables": variables}, margins=margins, outside=outside)
    if households is not None and sample.psu is not None:
        parts = len(cells_of([households, sample.psu[sample.rows]], len(households))[1])
        if parts > households.max() + 1:
            doubt = warning("households-span-psus", keys.household, step=sample.place)
            found = replace(found, warnings=[*found.warnings, doubt])
    yield replace(found, about={**found.about, "household": keys.household, "estimated": bool(found.outside)})


def to_survey(
    both: BothSamples, sample: Sample, distance: Distance, households: np.ndarray | None = None
) -> Reweighting:
    """Calibrate to a reference survey's totals of some terms."""
    x, _, names = both.terms
    cells, cell = np.unique(both.own_cell, return_inverse=True)
    found = _calibrated(Terms(x[cells], cell, names), x.T @ both.population, sample, distance, households)
    about = {**found.about, "variables": list(both.variables.frame.columns), "survey": both.survey.name}
    return replace(found, about=about, outside=both.outside(x), margins=both.margins())


def _terms(margins: Sequence[Margin], sample: Sample) -> Terms:
    names = [name for margin in margins for name in margin.names]
    if len(names) > MOST_TOTALS:
        raise sample.error(f"there are {len(names):,} totals; the limit is {MOST_TOTALS:,}. Merge levels.")
    cell, first = cells_of([margin.values for margin in margins], len(sample.rows))
    parts = [
        identity(len(one.levels))[one.values[first]] if one.levels else csr_array(one.values[first, None])
        for one in margins
    ]
    return Terms(compact(csr_array(hstack(parts))), cell, names)


def _calibrated(
    terms: Terms, totals: np.ndarray, sample: Sample, distance: Distance, households: np.ndarray | None
) -> Reweighting:
    (x, cell, names), weight = terms, sample.weight
    if households is not None:  # each member stands for the household's mean (Lemaître and Dufour 1987)
        x, cell = compact(csr_array((1 / np.bincount(households)[households], (households, cell))) @ x), households
    if distance.cap and distance.bounds and (least := distance.bounds[0] * weight.max()) > distance.cap:
        raise sample.error(
            f"`bounds` keep the largest weight at {least:,.6g} or more, which is above the cap. Lower the first bound, "
            "raise `cap`, or put a `trim` step before this one."
        )
    cells, magnitudes = x.shape[0], abs(x)
    sizes = sizes_of(x, np.bincount(cell, np.abs(weight)), totals)
    equations = Equations(x, distance.response(weight, np.ones(len(weight)), cell, cells), totals, sizes)
    beyond = distance.out_of_reach(weight, np.ones(len(weight)), Terms(x, cell, names), totals)
    point = equations.solve(most_steps=0) if beyond.any() else equations.solve()
    new = distance.weights(weight, cell, point.eta)
    # The totals may be on a far smaller scale than the old weights.
    equations = replace(equations, sizes=np.maximum(sizes_of(x, np.bincount(cell, np.abs(new)), totals), 1e-6 * sizes))
    point = equations.solve(point.parameters) if not beyond.any() and equations.errors(point).max() < 1e-2 else point
    new = distance.weights(weight, cell, point.eta)
    if not equations.met(point):
        errors = equations.errors(point)
        if beyond.any():  # blame only the totals that are out of reach
            errors = errors * beyond
        raise sample.error(_why_not(distance, terms, totals, errors, sample))
    inverse, all_stay = cache(lambda: equations.inverse(point)), new.all()

    def again(old: np.ndarray, copies: np.ndarray) -> np.ndarray:
        copies = copies if all_stay else copies * (new != 0)  # a row that a bound of 0 has dropped stays out
        held = np.bincount(cell, np.abs(copies)) > 0
        lost = (magnitudes.T @ held == 0) & (totals != 0)
        if (lost := lost | distance.out_of_reach(old * copies, copies, Terms(x, cell, names), totals)).any():
            raise Unsolvable([names[j] for j in np.flatnonzero(lost)])
        own = replace(equations, response=distance.response(old, copies, cell, cells))
        if not own.met(found := own.solve_near(point.parameters, inverse())):
            raise Unsolvable(_worst(names, own.errors(found))[:1])
        return distance.weights(old, cell, np.where(held, found.eta, point.eta))

    def derivative() -> Derivative:
        factor, slope, within = distance.factor(point.eta)
        free = new < (distance.cap or np.inf)
        by_weight, by_eta = factor[cell] * free, weight * (slope * within)[cell] * free
        if sample.alone and not distance.cap:
            # As R's `calibrate`, which regresses on the margins under the old weights.
            by_eta = weight
        return Derivative(x, cell, Inverse.of(gram(x, np.bincount(cell, by_eta))), new, by_weight, by_weight, by_eta)

    about = {"kind": "calibrate", "method": distance.method, "totals": len(totals), "bounds": distance.bounds}
    about |= {"cap": distance.cap, "capped": int((new >= (distance.cap or np.inf)).sum())}
    vanished = int(((new > 0) & (new / weight < _VANISHED * np.median(new / weight))).sum())
    warnings = [warning("weights-vanish", step=sample.place, rows=vanished)] if vanished else []
    return Reweighting(new, again, derivative, len(totals), about, warnings=warnings)


def _worst(names: Sequence[str], errors: np.ndarray) -> list[str]:
    return [
        names[j] for j in map(int, np.argsort(-errors, kind="stable")) if errors[j] >= max(MET, 0.01 * errors.max())
    ]


def _why_not(distance: Distance, terms: Terms, totals: np.ndarray, errors: np.ndarray, sample: Sample) -> str:
    failure, x = f"{distance.method} calibration does not converge: ", csr_array(terms.x)
    if distance.cap:
        counts = x.T @ np.bincount(terms.cell)
        needed = quotient(totals, counts) * (x.min(axis=0).toarray() >= 0)
        if needed[worst := int(needed.argmax())] > distance.cap:
            return (
                f"{failure}the total of {terms.names[worst]} needs a mean weight of {needed[worst]:,.6g}, which is "
                f"above the cap of {distance.cap:,.6g}. Raise `cap`, or merge that level with another."
            )
    scale = np.median(quotient(totals, x.T @ np.bincount(terms.cell, sample.weight)))
    if distance.bounds and not distance.bounds[0] / 2 < scale < 2 * distance.bounds[1]:
        return (
            f"{failure}the totals of {listing(terms.names, 3)} need the weights multiplied by about {scale:,.3g}, "
            "which is far outside `bounds`. Scale the weight to the population in `derive`, or remove `bounds`."
        )
    remedies = []
    if distance.bounds:
        remedies.append("widen `bounds`")
    if distance.cap:
        remedies.append("raise `cap`")
    remedies.append("merge rare levels")
    return (
        f"{failure}the weights cannot meet the total of {listing(_worst(terms.names, errors), 3)} "
        f"together with the others. {', '.join(remedies).capitalize()}, or check that the totals are of one population."
    )


def _one_weight_each(names: Sequence[str], households: np.ndarray, sample: Sample) -> Reweighting | None:
    """Give the members of a household the mean of their weights, unless those are equal already."""
    members = np.bincount(households)

    def again(old: np.ndarray, copies: np.ndarray) -> np.ndarray:
        return (np.bincount(households, old) / members)[households]

    def derivative() -> Derivative:
        member, none = identity(len(members))[households], np.zeros(len(households))
        mean = member @ identity(len(members), 1 / members) @ member.T
        return Derivative(csr_array((1, 1)), 0 * households, identity(1), none, none, mean, none)

    new = again(sample.weight, members)
    if np.allclose(new, sample.weight, rtol=1e-12, atol=0):
        return None
    return Reweighting(new, again, derivative, 1, {"kind": "household", "variables": list(names)})


def _error_root(terms: Terms, errors: np.ndarray) -> np.ndarray:
    """Return a square root of the totals' covariance.

    The errors start out independent. They are then conditioned on all margins counting one population, and scaled to
    keep each stated standard error.
    """
    products = gram(terms.x, np.bincount(terms.cell) * 1.0)
    inverse, rows = Inverse.of(products), np.flatnonzero(errors)
    implied = np.setdiff1d(np.arange(len(errors)), inverse.kept)
    constraints = (np.eye(len(errors))[:, implied] - inverse @ products[:, implied])[rows]
    constraints[np.abs(constraints) < 1e-8] = 0
    stretch = np.ones(len(rows))
    for _ in range(30):
        spread = errors[rows] * stretch
        axes, lengths, _ = np.linalg.svd(constraints * spread[:, None], full_matrices=False)
        axes = axes[:, lengths > 1e-9 * lengths.max(initial=0)]
        stretch = np.maximum(1 - (axes**2).sum(axis=1), 0.25) ** -0.5
    root = np.zeros((len(rows), len(errors)))
    root[:, rows] = (np.eye(len(rows)) - axes @ axes.T) * spread  # pyright: ignore[reportPossiblyUnboundVariable]
    return root
