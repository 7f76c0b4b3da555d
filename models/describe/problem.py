"""Described quantities, from their linearisation to published draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import listing
from ...study import Sampler
from ..adjustment.joint import shared_noise
from ..adjustment.projection import t_variances
from ..estimates.proportions import with_few_events
from ..problem import About, Adjustment, Chains, Draws, Posterior, Quantities
from .requests import Request
from .standards import Standard
from .statistics import Linearisation


@dataclass(frozen=True)
class Described:
    """One entry of `describe` on the rows that have its variables."""

    request: Request
    names: list[str]
    rows: np.ndarray  # a mask over the analysed rows
    values: list[np.ndarray]
    setting: float

    def why_not(self, weights: np.ndarray, standard: Standard | None) -> str | None:
        if not self.rows.any():
            return "no row has its variables"
        if standard and (lacking := standard.lacking(self.rows)):
            return f"no row has {listing(lacking, 3)}, which the standard needs"
        if self.request.kind == "ratio" and not weights[self.rows] @ self.values[1]:
            return "its denominator is zero"
        return None if weights[self.rows].sum() > 0 else "its weights do not add up to more than zero"

    def linearised(self, weights: np.ndarray, standard: Standard | None) -> tuple[Linearisation, np.ndarray]:
        """With the weights of its rows."""
        weights = standard.weights(weights[self.rows], self.rows) if standard else weights[self.rows]
        found = self.request.statistic.linearise(self.values, weights, self.setting)
        return found._replace(
            scores=standard.residuals(found.scores, weights, self.rows)
        ) if standard else found, weights


@dataclass(frozen=True)
class Description:
    """A `Problem` that samples nothing."""

    about: About
    entries: list[Described]
    weights: np.ndarray
    standard: Standard | None
    details: dict[str, Any]

    @property
    def rows(self) -> int:
        return len(self.weights)

    def sample(self, settings: Sampler, padded_rows: int) -> Chains[None]:
        return Chains(np.empty((settings.chains, settings.draws, 0)), 0, 0.0, "none", None)

    def posterior(self, chains: Chains[None], adjustment: Adjustment) -> Posterior:
        shape, variance = chains.positions.shape[:2], adjustment.variance
        reasons = [entry.why_not(self.weights, self.standard) for entry in self.entries]
        found, errors, shared = {}, {}, []
        for number, entry in enumerate(self.entries):
            if reasons[number] is None:
                own, weights = found[number] = entry.linearised(self.weights, self.standard)
                contributions = np.zeros((self.rows, len(entry.names)))
                contributions[entry.rows] = own.scores * weights[:, None]
                errors[number] = np.linalg.norm(variance.deviations(contributions), axis=0)
                shared.append(variance.shared(contributions))
        noise = shared_noise(np.hstack(shared), adjustment.seed, shape[0] * shape[1])
        noises = dict(zip(found, np.hsplit(noise, np.cumsum([part.shape[1] for part in shared[:-1]])), strict=True))
        quantities = [
            _quantities(entry, found[number], errors[number], noises[number], shape, adjustment)
            if number in found
            else Quantities.null(entry.names, [entry.request.kind] * len(entry.names), shape, str(reasons[number]))
            for number, entry in enumerate(self.entries)
        ]
        warnings = [
            f"{e.request.text} has no estimate: {why}." for e, why in zip(self.entries, reasons, strict=True) if why
        ]
        flat = [
            part.names[0] for part in quantities if part.events is None and (np.asarray(part.columns["se"]) == 0).all()
        ]
        if flat and variance.share.any():
            warnings.append(
                f"The standard error of {listing(flat)} is zero because so many rows have the same value, which does "
                "not make it certain. Publish a share instead, such as mean(x <= 5), or widen the domain."
            )
        return Posterior(quantities, warnings=warnings, details=self.details)


def _quantities(
    entry: Described,
    linearised: tuple[Linearisation, np.ndarray],
    se: np.ndarray,
    noise: np.ndarray,
    shape: tuple[int, ...],
    adjustment: Adjustment,
) -> Quantities:
    found, weights = linearised
    noise = noise - noise.mean(axis=0)
    noise = np.divide(noise, noise.std(axis=0, ddof=1), out=np.zeros_like(noise), where=noise.any(axis=0))
    # What a simple random sample of as many rows would have, with replacement.
    squares = np.abs(weights) @ (found.scores - weights @ found.scores / weights.sum()) ** 2
    as_if_random = np.sqrt(squares * weights.sum() / max(len(weights) - 1, 1))
    df = adjustment.variance.df_of(entry.rows)
    stretch = np.sqrt(t_variances(len(noise), df, adjustment.seed))[:, None] if adjustment.widen else 1.0
    versions = ((noise, as_if_random), (noise, se), (noise * stretch, se))
    draws = Draws(*(found.draw(standard * scale, scale).reshape(*shape, -1) for standard, scale in versions))
    if found.counts is not None:
        draws = with_few_events(draws, found.counts, adjustment, len(entry.names))
    if not df:
        draws, se = draws._replace(widened=np.full_like(draws.widened, np.nan)), np.full_like(se, np.nan)
    deff = np.divide(se, as_if_random, out=np.full_like(se, np.nan), where=as_if_random > 0) ** 2
    if found.se:
        se, as_if_random = found.se(se, df) if df else se, found.se(as_if_random, max(df, 1))
    columns = {
        "mean": found.estimate,
        "se": se,
        "sd_unadjusted": as_if_random,
        "deff": deff,
        "df": df,
        "n": len(weights),
    }
    kinds = [entry.request.kind] * len(entry.names)
    return Quantities(entry.names, kinds, draws, events=found.counts, columns=columns, conditional=True)
