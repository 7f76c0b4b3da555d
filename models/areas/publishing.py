"""From draws of the areas' values to what is published: direct estimates, regions, ranks and the benchmark."""

import zlib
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
from ..estimates.estimate import Draws, Estimate
from ..estimates.keys import LINEAR, LOGIT, Key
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
    islands: np.ndarray | None = None  # where there are neighbours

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
    def counted(self) -> np.ndarray | None:
        """The areas' populations, if they count units: shares or thousands would be smaller than some sample."""
        sizes = self.population.sizes
        return sizes if sizes is not None and (sizes >= self.direct.rows).all() else None

    def added_to(self, posterior: Posterior, areas: Draws, adjustment: Adjustment) -> Posterior:
        population, keys, direct = self.population, self.keys, self.direct
        count = len(population.labels)
        sizes = direct.weights if population.sizes is None else population.sizes
        whole = self.sample.direct(np.zeros(count, dtype=int), 1)
        # Published estimates speak for their own areas; a sample's rows speak for all.
        compared = sizes * direct.sampled if isinstance(self.sample, Published) else sizes
        compared = compared / compared.sum()
        wanted, se = float(whole.estimate[0]), float(np.sqrt(whole.variance[0]))
        published = 0 if not adjustment.applied else 2
        found = float(areas[min(published, 1)].mean(axis=(0, 1)) @ compared)
        if keys.benchmark:
            areas = areas.map(lambda draws: _benchmarked(draws, compared, wanted, self.proportion))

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
            table = _summary(draws[published], draws[min(published, 1)], adjustment.level, keys.exceeds)
            table |= {"scale": scale, "area": labels, "parameter": names, "n": own.rows, "psus": own.psus}
            table |= {"direct": own.estimate, "direct_se": np.sqrt(own.variance)}
            table |= {"population": np.nan if population.sizes is None else totals}
            if not number:
                table |= {"smoothed_se": np.sqrt(own.smoothed), "note": self._notes()}
            tables.append(pd.DataFrame(table))
            estimate = adjustment.sampled(self._keys(names, "region" if number else "area"), draws, checked=False)
            estimates.append(estimate if np.isnan(own.rows).any() else replace(estimate, n=own.rows))
        estimates.insert(1, self._direct_estimates(adjustment))

        warnings, off = list(posterior.warnings), abs(found - wanted) / se if se > 0 else 0.0
        gap = {"model": found, "direct": wanted, "se": se if se > 0 else None}
        if off > FAR_OFF and not keys.benchmark:
            warnings.append(warning("areas-far-from-direct", **gap))
        benchmark = {"direct": wanted, "direct_se": se if se > 0 else None, "model": found, "applied": keys.benchmark}
        details = {"quantity": self.quantity, "proportion": self.proportion, "benchmark": benchmark}
        details |= {"areas": count, "sampled": int(direct.sampled.sum()), "exceeds": keys.exceeds}
        details |= {"shapes": dict(zip(population.labels, self.shapes, strict=True))} if self.shapes else {}
        return replace(
            posterior,
            estimates=[*posterior.estimates, *estimates],
            warnings=warnings,
            notes=[*posterior.notes, note("areas-together", **gap, benchmarked=keys.benchmark), *self._summary_notes()],
            tables={**posterior.tables, "areas": pd.concat(tables, ignore_index=True)},
            details={**posterior.details, "areas": details},
        )

    def _cases(self) -> list[tuple[np.ndarray, Finding]]:
        direct, spatial = self.direct, self.islands is not None
        islands = np.zeros(len(direct.estimate), dtype=bool) if self.islands is None else self.islands
        lone = direct.psus == 1
        bound = (np.isin(direct.estimate, (0, 1)) if self.proportion else np.zeros_like(lone)) & direct.sampled
        lacking = direct.sampled & np.isnan(direct.variance) & ~lone & ~bound
        return [
            (~direct.sampled & ~islands, note("area-without-sample", neighbours=spatial)),
            (~direct.sampled & islands, note("area-without-sample", neighbours=False)),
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

    def _direct_estimates(self, adjustment: Adjustment) -> Estimate:
        """Draws about each direct estimate. A few PSUs give too noisy a variance, so the smoothed one sets the spread.

        A proportion's are those of the mid-p interval on its effective sample size.
        """
        direct, chosen = self.direct, self.direct.sampled
        estimate, variance = direct.estimate[chosen], direct.smoothed[chosen]
        df = np.minimum(direct.df[chosen], 1e6)
        rng, count = np.random.default_rng([adjustment.seed, self.stream, 16]), adjustment.drawing.total
        draws = np.empty((len(estimate), count))
        sizes = np.zeros(len(estimate)) if direct.effective is None else direct.effective[chosen]
        for line, centre, own, size, degrees in zip(draws, estimate, variance, sizes, df, strict=True):
            if self.proportion:
                size, side = size or centre * (1 - centre) / own, np.arange(count) % 2
                shapes = np.maximum([size * centre + side, size * (1 - centre) + 1 - side], 1e-12)
                line[:] = rng.permutation(rng.beta(*shapes))
            else:
                noise = rng.standard_t(degrees, count)
                line[:] = centre + np.sqrt(own * (degrees - 2) / degrees) * (noise - noise.mean())
        names = [f"direct({name})" for name, own in zip(self.population.labels, chosen, strict=True) if own]
        versions = Draws.as_sampled(draws.T.reshape(*adjustment.shape, -1))
        found = adjustment.sampled(self._keys(names, "direct"), versions, value=estimate, checked=False)
        n = found.n if np.isnan(direct.rows).any() else direct.rows[chosen]
        return replace(found, se=np.sqrt(direct.variance[chosen]), n=n).with_columns(sd_unadjusted=np.nan)


def _benchmarked(draws: np.ndarray, shares: np.ndarray, wanted: float, proportion: bool) -> np.ndarray:
    """One shift for all areas and draws, so that their doubt is kept: in logits, as a ratio, or else added."""
    means = draws.mean(axis=(0, 1))
    if not proportion:
        return draws * (wanted / (means @ shares)) if min(means.min(), wanted) > 0 else draws + wanted - means @ shares
    logits = logit(np.clip(draws, 1e-12, 1 - 1e-12))
    wanted = float(np.clip(wanted, 1e-9, 1 - 1e-9))
    return expit(logits + brentq(lambda shift: expit(logits + shift).mean(axis=(0, 1)) @ shares - wanted, -60, 60))


def _summary(draws: np.ndarray, steady: np.ndarray, level: float, exceeds: float | None) -> dict[str, Any]:
    """The mean is of the `steady` draws, from before a t's far ones."""
    flat, tails = draws.reshape(-1, draws.shape[-1]), [(1 - level) / 2, (1 + level) / 2]
    ranks = np.empty(flat.shape, dtype=np.int32)
    for start in range(0, len(flat), _BATCH):
        order = np.argsort(flat[start : start + _BATCH], axis=1)
        np.put_along_axis(ranks[start : start + _BATCH], order, np.arange(1, flat.shape[1] + 1), axis=1)
    found = dict(zip(("lower", "upper"), np.quantile(flat, tails, axis=0), strict=True))
    places = np.quantile(ranks, [0.5, *tails], axis=0, method="inverted_cdf")
    found |= dict(zip(("rank", "rank_lower", "rank_upper"), places, strict=True))
    found |= {"mean": steady.mean(axis=(0, 1)), "sd": flat.std(axis=0, ddof=1)}
    return found | {"p_exceeds": np.nan if exceeds is None else (flat > exceeds).mean(axis=0)}
