"""The one type that every method gives back, and that contrasts, tests, pooling, intervals and draws all start from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...findings import Finding
from .influence import Influence
from .keys import Key


def where_known(values: np.ndarray, other: np.ndarray) -> np.ndarray:
    """`values`, with NaN wherever `other` is not finite."""
    return np.where(np.isfinite(other), values, np.nan)


class Draws(NamedTuple):
    """Three versions of the same draws, each (chains, draws, quantities)."""

    unadjusted: np.ndarray
    projected: np.ndarray  # with the design-based covariance; their standard deviation is `se`
    widened: np.ndarray  # and with the small-sample widening, if that is on

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Draws":
        """Apply a function to each version.

        Versions that are the same array are computed once and stay the same array.
        """
        done = {key: function(version) for key, version in {id(version): version for version in self}.items()}
        return Draws(*(done[id(version)] for version in self))

    @classmethod
    def as_sampled(cls, draws: np.ndarray) -> "Draws":
        return cls(draws, draws, draws)


class Drawing(NamedTuple):
    """How a fit's draws are made."""

    chains: int
    draws: int
    seed: int  # the run's: noise from it is the same in every fit
    own_seed: int  # for noise that is this fit's alone
    widen: bool  # whether few degrees of freedom widen them to a t

    @property
    def total(self) -> int:
        return self.chains * self.draws


@dataclass(frozen=True)
class Estimate:
    """Estimates of one or more quantities. Every array has an entry for each quantity along its last axis.

    A `normal` estimate's interval is a formula, and its draws are made from its influence when they are asked for. Any
    other has a sampled posterior in `draws`, of which `draws.widened` are the ones to publish.
    """

    keys: tuple[Key, ...]
    value: np.ndarray
    se: np.ndarray  # NaN where the design gives none
    df: np.ndarray
    n: np.ndarray
    drawing: Drawing
    influence: Influence | None = None  # None where only the draws tell how it goes with other estimates
    draws: Draws | None = None
    unadjusted: Influence | None = None  # of a normal estimate, had the rows been a simple random sample
    reach: np.ndarray | None = None  # which of the influence's shared rows its sample lies in
    events: np.ndarray | None = None  # for proportions, as `proportions.counts` gives them
    adjusted: bool = True  # whether the published draws carry the design adjustment
    checked: bool = False  # whether its draws come from chains, which must pass the diagnostics
    reasons: Mapping[str, tuple[Finding, ...]] = field(default_factory=dict)  # by name: why it is unreliable, or null
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)  # optional ones of estimates.parquet

    @classmethod
    def null(cls, keys: Sequence[Key], drawing: Drawing, n: float = np.nan, why: Finding | None = None) -> "Estimate":
        """Quantities that have no estimate."""
        nothing, reasons = np.full(len(keys), np.nan), {key.name: (why,) for key in keys if why}
        draws = Draws.as_sampled(np.full((drawing.chains, drawing.draws, len(keys)), np.nan))
        sizes = np.full(len(keys), n, dtype=float)
        return cls(tuple(keys), nothing, nothing, nothing, sizes, drawing, None, draws, adjusted=False, reasons=reasons)

    @property
    def names(self) -> list[str]:
        return [key.name for key in self.keys]

    @property
    def normal(self) -> bool:
        return self.unadjusted is not None

    @property
    def is_null(self) -> bool:
        return bool(np.isnan(self.value).all() and np.isnan(self.df).all())

    @property
    def tails(self) -> np.ndarray:
        """The degrees of freedom of the t that its draws follow. They are infinite where the draws are not widened."""
        return self.df if self.drawing.widen and self.adjusted else np.full(len(self.keys), np.inf)

    def __getitem__(self, places: Sequence[int] | np.ndarray) -> "Estimate":
        keys = tuple(self.keys[j] for j in places)
        cut: dict[str, Any] = {
            name: None if (own := getattr(self, name)) is None else own[..., places]
            for name in ("value", "se", "df", "n", "events")
        }
        return replace(
            self,
            keys=keys,
            influence=self.influence and self.influence[places],
            unadjusted=self.unadjusted and self.unadjusted[places],
            draws=self.draws and self.draws.map(lambda version: version[..., places]),
            reasons={key.name: self.reasons[key.name] for key in keys if key.name in self.reasons},
            columns={name: values[places] for name, values in self.columns.items()},
            **cut,
        )

    def flagged(self, found: np.ndarray, reason: Finding) -> "Estimate":
        """Return a copy that has one more reason why the quantities in the mask `found` are unreliable."""
        names = [key.name for key, own in zip(self.keys, found, strict=True) if own]
        return replace(self, reasons={**self.reasons, **{n: (*self.reasons.get(n, ()), reason) for n in names}})

    def with_columns(self, **columns: Any) -> "Estimate":
        more = {name: np.broadcast_to(np.asarray(own, dtype=float), len(self.keys)) for name, own in columns.items()}
        return replace(self, columns={**self.columns, **more})
