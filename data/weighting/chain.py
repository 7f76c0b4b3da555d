"""A design's weighting steps in order.

This gives the final weights, repeats the steps in a replicate, and composes their derivatives.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csc_array, csr_array, hstack, issparse, vstack

from ...findings import Finding, warning
from ...study import Design
from . import STEPS
from .base import Margin, Reweighting, Sample, Tools, Unsolvable, identity, quotient

FINAL_WEIGHT = "final_weight"
_MISSED = 0.01  # of a total


class Done(NamedTuple):
    """A step that has been done, with the rows that came to it and their weights before it."""

    place: str
    rows: np.ndarray
    before: np.ndarray
    step: Reweighting


@dataclass(frozen=True)
class Pull:
    """Carries an influence back through the steps, so that a variance allows for their being estimated.

    A total with the contributions c varies from sample to sample as the total of c - equations @ multipliers(c) does
    under fixed weights. For a calibration alone, those are the residuals of a regression on the margins.
    """

    gather: csc_array  # (parameters, rows) from contributions to the total's derivative in all steps' parameters
    coupling: tuple[csr_array, ...]  # for each step, (its parameters, all) how they move later steps' equations
    inverses: tuple[Any, ...]

    @property
    def _blocks(self) -> list[slice]:
        ends = np.cumsum([0, *(own.shape[0] for own in self.coupling)])  # pyright: ignore[reportOptionalSubscript]
        return list(map(slice, ends, ends[1:]))

    def multipliers(self, gathered: np.ndarray) -> np.ndarray:
        found = np.zeros(gathered.shape)
        for block, coupling, inverse in reversed([*zip(self._blocks, self.coupling, self.inverses, strict=True)]):
            found[block] = inverse @ (gathered[block] - coupling @ found)
        return found

    def factors(self, excess: np.ndarray) -> np.ndarray:
        """Return the relative change in each row's final weight, to first order, when the equations have this
        excess.
        """
        found, excess = np.zeros(excess.shape), excess.copy()
        for block, coupling, inverse in zip(self._blocks, self.coupling, self.inverses, strict=True):
            found[block] = inverse @ excess[block]
            excess -= coupling.T @ found[block]
        return -(self.gather.T @ found)


class FirstOrder(NamedTuple):
    pull: Pull
    equations: csr_array  # (rows, parameters) what each row adds to all steps' equations
    of_staying: list[csr_array]  # for each step that some rows leave at random, what a row adds to them by staying


@dataclass(frozen=True)
class Weighting:
    """All the weighting steps of a design, done on the whole sample."""

    base: np.ndarray  # the weights before any step
    done: tuple[Done, ...]
    name: str = FINAL_WEIGHT  # the final weight's name, which no column of the data has

    @classmethod
    def of(
        cls, frame: pd.DataFrame, base: np.ndarray, design: Design, tools: Tools, psu: np.ndarray | None
    ) -> "Weighting":
        rows, steps, done = np.flatnonzero(base), design.placed_steps(), []
        weight = base[rows]
        for place, step in steps.items():
            for one in STEPS[step.kind](step.settings, Sample(frame, rows, weight, place, tools, psu, len(steps) == 1)):
                done.append(Done(place, rows, weight, one))
                rows, weight = rows[one.weight != 0], one.weight[one.weight != 0]
        taken = {str(name).casefold() for name in frame.columns}
        names = (f"{FINAL_WEIGHT}_{number}" if number > 1 else FINAL_WEIGHT for number in range(1, len(taken) + 2))
        return cls(base, tuple(done), next(name for name in names if name not in taken))

    def after(self, done: Done) -> np.ndarray:
        """Every row's weight after a step."""
        found = np.zeros(len(self.base))
        found[done.rows] = done.step.weight
        return found

    @cached_property
    def weight(self) -> np.ndarray:
        return self.after(self.done[-1]) if self.done else self.base

    @property
    def columns(self) -> list[str]:
        """A name for the weight after each step."""
        return [f"weight_{number}_{done.step.about['kind']}" for number, done in enumerate(self.done, 1)]

    def earlier(self, rows: np.ndarray) -> np.ndarray:
        """Return the weight before each step over the final weight, as (steps, rows), for rows that have a final
        weight.
        """
        return np.array([done.before[np.searchsorted(done.rows, rows)] for done in self.done]) / self.weight[rows]

    @property
    def outside_df(self) -> float:
        return min((done.step.outside.df for done in self.done if done.step.outside), default=np.inf)

    @property
    def calibrations(self) -> list[Done]:
        return [done for done in self.done if done.step.about["kind"] == "calibrate"]

    @property
    def margins(self) -> list[tuple[np.ndarray, Margin]]:
        """The margins that the weights were calibrated to, each with the rows of its step."""
        return [(done.rows, margin) for done in self.calibrations for margin in done.step.margins]

    def warnings(self) -> Iterator[Finding]:
        yield from (one for done in self.done for one in done.step.warnings)
        for done in self.calibrations[-1:]:
            gaps = {}
            for margin in (one for one in done.step.margins if one.levels):
                met = margin.of(done.step.weight)
                gaps |= zip(margin.names, np.abs(quotient(margin.of(self.weight[done.rows]) - met, met)), strict=True)
            missed = sorted((name for name, gap in gaps.items() if gap > _MISSED), key=lambda name: -gaps[name])
            if missed and self.done[-1].step.about["kind"] == "trim":
                yield warning("totals-undone", missed, step=self.done[-1].place, gap=gaps[missed[0]])

    def again(self, copies: np.ndarray) -> np.ndarray:
        """Repeat the steps in a replicate, and return its weights on the rows that have a final weight.

        If a step cannot be done, `Unsolvable` is raised with that step's place.
        """
        weight = self.done[0].before
        copies = copies if len(weight) == len(copies) else copies[self.done[0].rows]
        for done, stays in zip(self.done, self._going_on, strict=True):
            try:
                weight = done.step.again(weight, copies)
            except Unsolvable as fault:
                raise Unsolvable(done.place, fault.args[0]) from None
            if not np.isfinite(weight.sum()):
                raise Unsolvable(done.place, [])
            weight, copies = (weight, copies) if stays is None else (weight[stays], copies[stays])
        return weight * copies

    @cached_property
    def _going_on(self) -> list[np.ndarray | None]:
        return [None if done.step.weight.all() else np.flatnonzero(done.step.weight) for done in self.done]

    @cached_property
    def first_order(self) -> FirstOrder:
        """The derivative of all the steps together, by the chain rule from the last step back to the first."""
        count, derivatives = len(self.base), [done.step.derivative() for done in self.done]
        widths = [done.step.parameters for done in self.done]
        # A total's derivative in the weights after a step is direct @ contributions - later @ the later multipliers.
        direct, later = identity(count, quotient(1.0, self.weight)), csr_array((count, 0))
        gather, coupling, equations, of_staying = [], [], [], []
        for number, (done, own) in reversed([*enumerate(zip(self.done, derivatives, strict=True))]):
            place = identity(count)[done.rows].T.tocsr()
            x = place @ csr_array(own.x)[own.cell]

            def scaled(values: np.ndarray, place: csr_array = place, x: csr_array = x) -> csr_array:
                return identity(count, place @ values) @ x

            moved = scaled(own.by_eta).T
            gather.insert(0, moved @ direct)
            coupling.insert(0, _beside([csr_array((widths[number], sum(widths[: number + 1]))), moved @ later]))
            if done.step.staying:
                earlier = csr_array((count, sum(widths[:number])))
                of_staying.insert(0, (earlier, scaled(done.step.staying.equation), *equations))
            equations.insert(0, scaled(own.equation))
            if number:
                carried = own.by_weight if issparse(own.by_weight) else identity(len(done.rows), own.by_weight)
                carried = place @ carried.T @ place.T
                direct, later = carried @ direct, _beside([scaled(own.equation_by_weight), carried @ later])
        pull = Pull(csc_array(vstack(gather)), tuple(coupling), tuple(one.inverse for one in derivatives))
        return FirstOrder(pull, _beside(equations), [*map(_beside, of_staying)])

    @cached_property
    def outside(self) -> np.ndarray:
        """A root of the covariance of the equations' targets, (any, parameters). One survey may serve several steps."""
        ends, sources = np.cumsum([0, *(done.step.parameters for done in self.done)]), {}
        for done, start, end in zip(self.done, ends, ends[1:], strict=False):
            if own := done.step.outside:
                sources.setdefault(id(own.survey.design if own.survey else own), []).append(
                    (own, np.arange(start, end))
                )
        roots = [np.zeros((0, ends[-1]))]
        for parts in sources.values():
            root, survey = parts[0][0].root, parts[0][0].survey
            if survey:
                joint = np.hstack([own.contributions for own, _ in parts])
                root = np.linalg.qr(survey.design.variance(survey.rows).deviations(joint), mode="r")
            roots.append(np.zeros((len(root), ends[-1])))
            roots[-1][:, np.concatenate([columns for _, columns in parts])] = root
        return np.vstack(roots)


def _beside(parts: Sequence[Any]) -> csr_array:
    return csr_array(hstack([csr_array(part) for part in parts], format="csr"))
