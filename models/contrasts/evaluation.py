"""A contrast is arithmetic on estimates. It is computed in each imputation, and then pooled like any other."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, fit_place
from ...findings import Finding, warning
from ..estimates.arithmetic import NOTABLE_PRIOR_SHARE, applied, combined
from ..estimates.draws import bounded_draws, limits_of
from ..estimates.estimate import Drawing, Draws, Estimate, where_known
from ..estimates.keys import Key
from ..estimates.rubin import pooled
from ..estimates.tail_areas import chance_above_zero, p_values
from .lookup import Levels, Offer, Sum, look_up
from .published import Published, together
from .syntax import Contrast, Reference

CONTRASTS = "contrasts"  # the analysis under which they are published
_FEW_UNDEFINED = 0.005  # of the draws
Asked = tuple[Contrast, Mapping[Reference, Sum[Published]]]


@contextmanager
def naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"contrast '{name[:100]}': {error}") from None


@dataclass(frozen=True)
class _Term:
    """A sum of multiples of estimates and a constant, on which NumPy's functions work."""

    multiples: tuple[tuple[Estimate, float], ...]
    constant: float = 0.0

    def estimate(self) -> Estimate:
        return combined(self.multiples, self.constant)

    def times(self, factor: float) -> "_Term":
        return _Term(tuple((one, own * factor) for one, own in self.multiples), self.constant * factor)

    def __array_ufunc__(self, function: np.ufunc, _: str, *operands: Any) -> "_Term":
        terms = [one if isinstance(one, _Term) else _Term((), float(one)) for one in operands]
        first, last = terms[0], terms[-1]
        if function in (np.add, np.subtract):
            last = last.times(1.0 if function is np.add else -1.0)
            return _Term(first.multiples + last.multiples, first.constant + last.constant)
        if function in (np.positive, np.negative):
            return first.times(function(1.0))
        if function is np.multiply and not first.multiples:
            return last.times(first.constant)
        if function in (np.multiply, np.divide) and not last.multiples and last.constant:
            return first.times(function(1.0, last.constant))
        return _Term(((applied(function, *(one.estimate() if one.multiples else one.constant for one in terms)), 1.0),))


@dataclass(frozen=True)
class Evaluated:
    """Some contrasts in one subgroup."""

    imputations: list[list[Estimate]]
    rows: pd.DataFrame  # the published estimates that they are made of
    warnings: list[Finding]

    def pooled(self, place: int) -> Estimate:
        each = [own[place] for own in self.imputations]
        return pooled(each) if len(each) > 1 else each[0]


@dataclass(frozen=True)
class Answer:
    """One contrast in one subgroup."""

    estimate: Estimate
    imputations: list[Estimate]
    warnings: list[Finding]
    joint: bool  # whether its draws go with those of the run's other fits
    sides: tuple[tuple[str, str], ...] = ()  # the analyses and parameters of a plain difference


def offered(fits: Sequence[Published]) -> list[Offer[Published]]:
    return [Offer(fit, fit.analysis, fit.levels, list(fit.places), False, fit.breakdowns) for fit in fits]


def evaluated(asked: Mapping[str, Asked]) -> Evaluated:
    wanted = [(fit, r.parameter) for _, sums in asked.values() for r, parts in sums.items() for fit, _ in parts]
    wanted, found = list(dict.fromkeys(wanted)), []
    rows = pd.concat([fit.estimates.iloc[[fit.places[name]]] for fit, name in wanted], ignore_index=True)
    for estimates in together(wanted):
        known, own = dict(zip(wanted, estimates, strict=True)), []
        for name, (contrast, sums) in asked.items():
            terms = {r: _Term(tuple((known[fit, r.parameter], w) for fit, w in parts)) for r, parts in sums.items()}
            with np.errstate(all="ignore"):
                one = contrast.compute(terms).estimate()
            own.append(replace(one, keys=(Key(name, "contrast", one.keys[0].scale),)))
        found.append(own)
    return Evaluated(found, rows, [*_not_joint(wanted, rows), *_separate_priors(rows)])


def _not_joint(wanted: Sequence[tuple[Published, str]], rows: pd.DataFrame) -> list[Finding]:
    fits, adjusted = list(dict.fromkeys(fit for fit, _ in wanted)), rows["adjusted"].to_numpy(dtype=bool)
    if len(rows) > 1 and "direct" in set(rows["kind"]):
        drawn = [fit for fit, name in wanted if fit.estimate(name)[0].influence is None]
        if not all(fit.details.get("areas", {}).get("joint") for fit in drawn):
            return [warning("direct-taken-as-independent")]
        if not drawn and adjusted.all():
            return []
    if len(fits) == 1:
        return [warning("mixed-draws")] if adjusted.any() and not adjusted.all() else []
    if any("draws" not in fit.details for fit in fits):
        raise InputError("this run is from before draws were joint across fits. Run the study again.")
    apart = [fit_place(fit.analysis, fit.subgroup) for fit in fits if fit.details["draws"] == "independent"]
    return [warning("draws-not-joint", apart)] if apart or not adjusted.all() else []


def _separate_priors(rows: pd.DataFrame) -> list[Finding]:
    """Warn where a contrast rests on the priors of several fits.

    Each fit's priors are independent, even where they stand for one thing, such as the error rates of one test.
    """
    leaning = rows.loc[rows["prior_share"] > NOTABLE_PRIOR_SHARE] if "prior_share" in rows else rows.iloc[:0]
    several = len(leaning.drop_duplicates(["analysis", "subgroup"])) > 1
    return [warning("priors-taken-as-independent")] if several else []


def contrasts_of(asked: Mapping[str, Contrast], fits: Sequence[Published], level: float) -> dict[Levels, list[Answer]]:
    """Evaluate the contrasts in each subgroup.

    A contrast gets a null row in a subgroup that lacks one of its estimates.
    """
    offers = [
        Offer(fit, fit.analysis, fit.levels, list(fit.estimates["parameter"]), False, fit.breakdowns) for fit in fits
    ]
    found = {}
    for name, contrast in asked.items():
        with naming(name):
            for levels, sums in look_up(contrast, offers).items():
                known = sums and all(r.parameter in fit.places for r, parts in sums.items() for fit, _ in parts)
                answer = answer_of(name, (contrast, sums), level) if sums and known else _missing(name, fits)
                placed = [warning("in-contrast", name, why=one) for one in answer.warnings]
                found.setdefault(levels, []).append(replace(answer, warnings=placed))
    return found


def _missing(name: str, fits: Sequence[Published]) -> Answer:
    chains, draws, _ = next((fit for fit in fits if fit.places), fits[0]).draws.shape
    nothing = Estimate.null([Key(name, "contrast")], Drawing(chains, draws, 0, 0, False))
    return Answer(nothing, [nothing], [warning("contrast-part-missing")], True)


def answer_of(name: str, asked: Asked, level: float) -> Answer:
    one = evaluated({name: asked})
    rows, doubts, found = one.rows, list(one.warnings), one.pooled(0)
    if flagged := rows.loc[rows["unreliable"].notna(), "parameter"].unique().tolist():
        doubts.append(warning("rests-on-unreliable", flagged))
        found = found.flagged(np.ones(1), warning("part-unreliable", flagged))
    sizes = rows.drop_duplicates(["analysis", "subgroup"])
    each = [own["n"].max() if own["subgroup"].hasnans else own["n"].sum() for _, own in sizes.groupby("analysis")]
    found = replace(found, n=np.array([max(each)], dtype=float))
    found = found.with_columns(
        rhat=rows["rhat"].max(), ess_bulk=rows["ess_bulk"].min(), ess_tail=rows["ess_tail"].min()
    )
    if found.draws and not rows["lower"].hasnans:  # else the design has no degrees of freedom
        undefined = float(np.isnan(found.draws.widened).mean())
        if undefined > _FEW_UNDEFINED or np.isnan(found.value[0]):
            code = "contrast-without-value" if np.isnan(found.value[0]) else "contrast-undefined"
            doubts.append(warning(code, share=undefined))
            found = replace(found, se=np.full(1, np.nan))
        else:
            found = replace(found, draws=found.draws.map(_without_gaps))
    lower, _, upper = limits_of(found, level)
    found = found.with_columns(
        lower=np.minimum(lower, found.value),  # as when cells without events only add to it
        upper=np.maximum(upper, found.value),
        p_above_zero=where_known(chance_above_zero(found), lower + found.value),
    )
    contrast, imputations = asked[0], [own[0] for own in one.imputations]
    if contrast.is_comparison:
        found = _probability(found)
        imputations = [found] * len(imputations)
    elif (against := _against(contrast, found)) is not None:
        found = found.with_columns(against=against, p_value=p_values(found, against, level))
    joint = all(fit.details.get("draws") == "joint" for parts in asked[1].values() for fit, _ in parts)
    sides = tuple(zip(rows["analysis"], rows["parameter"], strict=True)) if asked[0].is_difference else ()
    return Answer(found, imputations, doubts, joint, sides)


def _against(contrast: Contrast, found: Estimate) -> float | None:
    """The value to test a contrast against.

    What cannot be below zero, such as a sum of shares, is tested against zero only if the study asks.
    """
    if contrast.against is not None:
        return contrast.against
    return None if contrast.neutral == 0 and found.keys[0].scale.not_negative else contrast.neutral


def _probability(margin: Estimate) -> Estimate:
    """The probability that a comparison holds, from the `margin` by which it does.

    Its draws are 0 or 1, and it has no interval.
    """
    chance, nothing = margin.columns["p_above_zero"], np.full(1, np.nan)
    draws = Draws(*(where_known(own > 0, chance) for own in bounded_draws(margin)))
    kept = {
        name: own for name, own in margin.columns.items() if name in ("rhat", "ess_bulk", "ess_tail", "imputations")
    }
    keys = (Key(margin.names[0], "probability"),)
    columns = kept | {"lower": nothing, "upper": nothing, "median": chance}
    nulls = dict.fromkeys(("influence", "unadjusted", "reach", "events"))
    return replace(margin, keys=keys, value=chance, se=nothing, draws=draws, columns=columns, **nulls)


def _without_gaps(draws: np.ndarray) -> np.ndarray:
    """The few draws on which a contrast is undefined take the median of the rest."""
    known = np.isfinite(draws)
    return draws if known.all() or not known.any() else np.where(known, draws, np.median(draws[known]))
