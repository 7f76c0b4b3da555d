"""From draws of the areas' values to what is published: direct estimates, regions, ranks and the benchmark."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import brentq
from scipy.special import expit, logit

from ...findings import Finding, note, warning
from ...study.keys.areas import Areas
from ..estimates.draws import limits_of
from ..estimates.estimate import Draws, Estimate, where_known
from ..estimates.keys import LINEAR, LOGIT, Key
from ..estimates.rows import spreads_of
from ..problem import Adjustment, Posterior
from .direct import Direct, Microdata, Published
from .population import Population

FAR_OFF = 2.5  # standard errors of the direct estimate
OVERALL = "overall"
_BATCH = 250


@dataclass(frozen=True)
class AreaOutputs:
    keys: Areas
    population: Population
    sample: Microdata | Published
    quantity: str  # what is estimated, in words
    shapes: list[Any] | None  # each area's outline, to draw
    counted: np.ndarray | None  # the areas' populations, where those count units and are no shares or thousands
    doubts: tuple[Finding, ...]
    islands: np.ndarray | None = None  # where there are neighbours
    may_be_opt_in: bool = False  # then the direct estimate has the selection bias that the model is there to remove

    @property
    def proportion(self) -> bool:
        return self.sample.proportion

    @cached_property
    def direct(self) -> Direct:
        count = len(self.population.labels)
        return self.sample.direct(np.arange(count), count)

    @property
    def stream(self) -> int:
        """A seed that differs between fits, whose draws would otherwise move together for no reason."""
        return zlib.crc32(self.sample.y.tobytes())

    @property
    def observed(self) -> np.ndarray:
        """The areas whose units are all in the sample."""
        found = self.sample.observed if isinstance(self.sample, Microdata) else None
        return np.zeros(len(self.population.labels), dtype=bool) if found is None else found

    def added_to(self, posterior: Posterior, areas: Draws, adjustment: Adjustment, *, joint: bool) -> Posterior:
        """Add the areas, their regions and their direct estimates to a posterior.

        `joint` says whether the areas' draws go with those of their direct estimates.
        """
        population, keys, direct = self.population, self.keys, self.direct
        count = len(population.labels)
        sizes = direct.weights if population.sizes is None else population.sizes
        whole = self.sample.direct(np.zeros(count, dtype=int), 1)
        # Published estimates speak for their own areas; a sample's rows speak for all.
        compared = sizes * direct.sampled if isinstance(self.sample, Published) else sizes
        compared = compared / compared.sum()
        wanted, se = float(whole.estimate[0]), float(np.sqrt(whole.variance[0]))
        areas = areas.map(self._with_observed)
        found = float((areas.projected if adjustment.applied else areas.unadjusted).mean(axis=(0, 1)) @ compared)
        if keys.benchmark and (free := ~self.observed).any():
            areas = _benchmarked(areas, free, compared, wanted, self.proportion)

        scales = [("area", population.labels, areas, direct, sizes)]
        groupings = dict(population.regions) | ({"all": ([OVERALL], np.zeros(count, dtype=int))} if sizes.all() else {})
        for name, (labels, codes) in groupings.items():
            totals = np.bincount(codes, sizes)
            shares = sparse.csr_array((sizes / totals[codes], (np.arange(count), codes)))
            draws = areas.map(lambda d, shares=shares: (d.reshape(-1, count) @ shares).reshape(*d.shape[:2], -1))
            scales.append((name, labels, draws, self.sample.direct(codes, len(labels)), totals))

        estimates, tables = [], []
        for number, (scale, labels, draws, own, totals) in enumerate(scales):
            names = [OVERALL] if scale == "all" else [f"{scale}({name})" for name in labels]
            table = {"scale": scale, "area": labels, "parameter": names, "n": own.rows, "psus": own.psus}
            table |= {"direct": own.estimate, "direct_se": np.sqrt(own.variance)}
            table |= {"population": np.nan if population.sizes is None else totals}
            if not number:
                table |= {"smoothed_se": np.sqrt(own.smoothed), "note": self._notes()}
            tables.append(pd.DataFrame(table))
            estimate = adjustment.sampled(self._keys(names, "region" if number else "area"), draws, checked=False)
            estimates.append(estimate if np.isnan(own.rows).any() else replace(estimate, n=own.rows))
        table = with_summary(pd.concat(tables, ignore_index=True), estimates, adjustment.level, keys.exceeds)
        names = [f"direct({name})" for name, own in zip(population.labels, direct.sampled, strict=True) if own]
        estimates[1:1] = self.sample.estimates(self._keys(names, "direct"), direct, adjustment)

        warnings, off = [*posterior.warnings, *self.doubts], abs(found - wanted) / se if se > 0 else 0.0
        gap = {"model": found, "direct": wanted, "se": se if se > 0 else None}
        if off > FAR_OFF and not keys.benchmark:
            warnings.append(warning("areas-far-from-opt-in" if self.may_be_opt_in else "areas-far-from-direct", **gap))
        if isinstance(self.sample, Microdata) and self.sample.in_few_shared_psus(direct):
            warnings.append(warning("areas-in-few-shared-psus"))
        if keys.benchmark and self.may_be_opt_in:
            warnings.append(warning("benchmarked-to-opt-in"))
        benchmark = {"direct": wanted, "direct_se": se if se > 0 else None, "model": found, "applied": keys.benchmark}
        details = {"quantity": self.quantity, "proportion": self.proportion, "benchmark": benchmark}
        details |= {"areas": count, "sampled": int(direct.sampled.sum()), "exceeds": keys.exceeds, "joint": joint}
        details |= {"shapes": dict(zip(population.labels, self.shapes, strict=True))} if self.shapes else {}
        return replace(
            posterior,
            estimates=[*posterior.estimates, *estimates],
            warnings=warnings,
            notes=[*posterior.notes, note("areas-together", **gap, benchmarked=keys.benchmark), *self._summary_notes()],
            tables={**posterior.tables, "areas": table},
            details={**posterior.details, "areas": details},
        )

    def _with_observed(self, draws: np.ndarray) -> np.ndarray:
        """Give each wholly observed area the plain mean of its units."""
        sample, observed = self.sample, self.observed
        if not (isinstance(sample, Microdata) and observed.any()):
            return draws
        trials = np.ones(len(sample.y)) if sample.trials is None else sample.trials
        totals, sizes = (np.bincount(sample.area, own, len(observed)) for own in (sample.y * trials, trials))
        return np.where(observed, totals / np.maximum(sizes, 1e-300), draws)

    def _cases(self) -> list[tuple[np.ndarray, Finding]]:
        direct, spatial = self.direct, self.islands is not None
        islands = np.zeros(len(direct.estimate), dtype=bool) if self.islands is None else self.islands
        partly = direct.sampled & ~self.observed
        lone = (direct.psus == 1) & partly
        bound = np.isin(direct.estimate, (0, 1)) & self.proportion & partly
        lacking = partly & np.isnan(direct.variance) & ~lone & ~bound
        return [
            (~direct.sampled & ~islands, note("area-without-sample", neighbours=spatial)),
            (~direct.sampled & islands, note("area-without-sample", neighbours=False)),
            (self.observed, note("area-wholly-observed")),
            (lone, note("area-of-one-psu")),
            (bound & (direct.estimate == 0), note("area-without-events")),
            (bound & (direct.estimate == 1), note("area-of-only-events")),
            (lacking, note("area-without-error")),
            (islands, note("island")),
        ]

    def _notes(self) -> list[tuple[Finding, ...]]:
        cases = self._cases()
        return [tuple(finding for chosen, finding in cases if chosen[j]) for j in range(len(cases[0][0]))]

    def _summary_notes(self) -> list[Finding]:
        labels = np.array(self.population.labels, dtype=object)
        return [replace(one, subject=tuple(labels[chosen])) for chosen, one in self._cases() if chosen.any()]

    def _keys(self, names: list[str], kind: str) -> list[Key]:
        return [Key(name, kind, LOGIT if self.proportion else LINEAR) for name in names]


def _benchmarked(areas: Draws, free: np.ndarray, shares: np.ndarray, wanted: float, proportion: bool) -> Draws:
    """Move the `free` areas so that all areas together have the `wanted` mean.

    One shift serves all areas and draws, which keeps their uncertainty. It is in logits for proportions, a ratio for
    positive means, and otherwise a sum.
    """
    rest, shares = wanted - areas.projected[0, 0, ~free] @ shares[~free], shares[free]

    def logits(draws: np.ndarray) -> np.ndarray:
        return logit(np.clip(draws, 1e-12, 1 - 1e-12))

    def shifted(draws: np.ndarray, steady: np.ndarray) -> np.ndarray:
        """Shift `draws` as the `steady` draws require. Those are not widened, so a t's far draws do not decide."""
        found, own, steady = draws.copy(), draws[..., free], steady[..., free]
        means = steady.mean(axis=(0, 1))
        if proportion:
            start, aim = logits(steady), np.clip(rest / shares.sum(), 1e-9, 1 - 1e-9) * shares.sum()
            shift = brentq(lambda shift: expit(start + shift).mean(axis=(0, 1)) @ shares - aim, -60, 60)
            found[..., free] = expit(logits(own) + shift)
        elif min(means.min(), rest) > 0:
            found[..., free] = own * (rest / (means @ shares))
        else:
            found[..., free] = own + (rest - means @ shares) / shares.sum()
        return found

    return areas.map(lambda draws: shifted(draws, areas.projected if draws is areas.widened else draws))


def with_summary(
    table: pd.DataFrame, estimates: Sequence[Estimate], level: float, exceeds: float | None
) -> pd.DataFrame:
    """The table of areas with the model's columns, from a fit's estimates or from those pooled over imputations."""
    parts = []
    for one in (one for one in estimates if one.keys[0].kind in ("area", "region")):
        assert one.draws
        flat, (lower, _, upper) = one.draws.widened.reshape(-1, len(one.keys)), limits_of(one, level)
        ranks = np.empty(flat.shape, dtype=np.int32)
        for start in range(0, len(flat), _BATCH):
            order = np.argsort(flat[start : start + _BATCH], axis=1)
            np.put_along_axis(ranks[start : start + _BATCH], order, np.arange(1, flat.shape[1] + 1), axis=1)
        places = np.quantile(ranks, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf")
        places = where_known(places, lower)  # the design may give no interval
        found = {"mean": one.value, "sd": spreads_of(one)[0], "lower": lower, "upper": upper}
        found |= dict(zip(("rank", "rank_lower", "rank_upper"), places, strict=True))
        found |= {"p_exceeds": np.nan if exceeds is None else where_known((flat > exceeds).mean(axis=0), lower)}
        parts.append(pd.DataFrame(found, index=pd.Index(one.names)))
    summary = pd.concat(parts).reindex(table["parameter"])
    return table.assign(**{str(name): column.to_numpy() for name, column in summary.items()})
