"""What a method is given, and what it gives back. `models.methods` has one module for each method."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd

from ..findings import Finding
from ..study import Analysis, Sampler

State = TypeVar("State", covariant=True)
Other = TypeVar("Other")


class DesignVariance(Protocol):
    """The design variance of totals over the analysed rows; `data.design.variance` has the estimators."""

    @property
    def df(self) -> int: ...

    @property
    def unit(self) -> np.ndarray:
        """The PSU of each row, numbered from 0; the row itself where PSUs are unknown."""
        ...

    @property
    def share(self) -> np.ndarray:
        """The finite population correction of each of those units: 0 for one that was taken with certainty."""
        ...

    @property
    def simple(self) -> bool:
        """Whether the rows count as independent draws: no clusters, strata, finite population or replicates."""
        ...

    def deviations(self, contributions: np.ndarray) -> np.ndarray:
        """Map rows' weighted contributions, (rows, p), to D such that their total has variance D'D."""
        ...

    def shared(self, contributions: np.ndarray) -> np.ndarray:
        """As `deviations`, in rows that mean the same in every fit of a run. With very many PSUs it is approximate."""
        ...

    def of_groups(self, contributions: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """The variance of each group's own total of `contributions`, (rows,)."""
        ...

    def between_groups(self, contributions: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """The covariance matrix of those totals."""
        ...

    def df_of(self, rows: np.ndarray) -> int:
        """The degrees of freedom of some of the analysed rows, given as a mask."""
        ...

    def within_groups(self, contributions: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """As `deviations`, for the part of the variance that pairs of rows in one group make."""
        ...


@dataclass(frozen=True)
class Inputs:
    """The analysed rows. The frame's columns are named as the analysis writes them."""

    analysis: Analysis
    frame: pd.DataFrame
    survey_weights: np.ndarray  # as published; none is zero
    allowed_modules: tuple[str, ...] = ()
    variance: DesignVariance | None = None
    strata: np.ndarray | None = None  # each row's first-stage stratum, where the design has strata
    levels: Mapping[str, list[str]] = field(default_factory=dict)  # of some variables, in the whole domain

    @property
    def weights(self) -> np.ndarray:
        """Weights scaled to sum to the number of rows."""
        return self.survey_weights / self.survey_weights.mean()


@dataclass(frozen=True)
class About:
    """What is known of a model before sampling."""

    description: str  # a sentence or two for the report's methods paragraph
    priors: Mapping[str, str] = field(default_factory=dict)
    ratio: str | None = None
    variables: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    warnings: tuple[Finding | str, ...] = ()
    code: str = ""  # the source of a user's own model, so that a change to it refits


@dataclass(frozen=True)
class Chains(Generic[State]):
    """A sampler's output on the unconstrained scale. `state` is whatever its method needs for the adjustment."""

    positions: np.ndarray  # (chains, draws, dimensions)
    divergences: int
    steps_per_draw: float
    kernel: str
    state: State
    details: Mapping[str, Any] = field(default_factory=dict)  # JSON, for the manifest

    def carrying(self, state: Other) -> "Chains[Other]":
        return Chains(self.positions, self.divergences, self.steps_per_draw, self.kernel, state, self.details)


@dataclass(frozen=True)
class Adjustment:
    variance: DesignVariance
    widen: bool
    seed: int  # the run's: noise from it is the same in every fit
    leverage: bool | None = None  # whether to widen by the leverage of PSUs; None where the method cannot
    narrow: bool = True  # whether a parameter may become narrower than its posterior
    level: float = 0.95
    applied: bool = True  # False under `adjust: none`, where the adjusted draws only give `se`
    own_seed: int = 0  # for noise that is this fit's alone
    paper: bool = False  # use algorithm 1 of Williams and Savitsky as it is published


class Draws(NamedTuple):
    """Three versions of the same draws, each (chains, draws, quantities)."""

    unadjusted: np.ndarray
    projected: np.ndarray  # with the design-based covariance; their standard deviation is `se`
    widened: np.ndarray  # and with the small-sample widening, if that is on

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Draws":
        return Draws(*(function(version) for version in self))

    @classmethod
    def as_sampled(cls, draws: np.ndarray) -> "Draws":
        return cls(draws, draws, draws)


@dataclass(frozen=True)
class Quantities:
    """Parameters or derived quantities to publish."""

    names: list[str]
    kinds: list[str]
    draws: Draws
    adjusted: bool = True
    events: np.ndarray | None = None  # for proportions: a row of `proportion_counts` for each
    columns: Mapping[str, Any] = field(default_factory=dict)  # of estimates.parquet: optional ones, or overrides
    conditional: bool = False  # drawn exactly, given the sampled parameters, so they need no diagnostics of their own

    @classmethod
    def null(cls, names: list[str], kinds: list[str], shape: tuple[int, ...], reason: str) -> "Quantities":
        """Rows that say why there is no estimate."""
        columns = dict.fromkeys(("mean", "se"), np.nan) | {"unreliable": f"no estimate: {reason}"}
        draws = Draws.as_sampled(np.full((*shape, len(names)), np.nan))
        return cls(names, kinds, draws, adjusted=False, columns=columns, conditional=True)

    @property
    def is_null(self) -> bool:
        return bool(np.isnan(self.draws.unadjusted[0, 0]).all()) and "unreliable" in self.columns


@dataclass(frozen=True)
class Curve:
    name: str
    x_label: str
    y_label: str
    x: np.ndarray
    draws: Draws  # the last axis runs over x
    centre: np.ndarray | None = None  # its published height, where that is not the mean of the draws


@dataclass(frozen=True)
class Posterior:
    quantities: list[Quantities]
    curves: list[Curve] = field(default_factory=list)
    warnings: Sequence[Finding | str] = field(default_factory=list)
    notes: Sequence[Finding | str] = field(default_factory=list)
    adjustment: str | None = None  # a sentence for the report, where the draws were not given the usual adjustment
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)  # see `results.TABLES`; without the fit's key
    details: Mapping[str, Any] = field(default_factory=dict)  # JSON, for the manifest


class Problem(Protocol[Other]):
    """A checked model with its data. Building one samples nothing and compiles nothing; it can be pickled."""

    @property
    def about(self) -> About: ...

    @property
    def rows(self) -> int:
        """Rows after merging, from which the caller picks `padded_rows`."""
        ...

    def sample(self, settings: Sampler, padded_rows: int) -> Chains[Other]: ...

    def posterior(self, chains: Chains[Other], adjustment: Adjustment) -> Posterior: ...


class Overall(NamedTuple):
    levels: Mapping[str, list[str]]  # each subgroup's `Inputs.levels`
    tables: Mapping[str, pd.DataFrame]  # about all subgroups at once; published with the first


@dataclass(frozen=True)
class Method:
    """A value of `method`."""

    build: Callable[[Inputs], Problem[Any]]
    columns: Callable[[Analysis], list[str]]  # those that the analysis uses
    keys: frozenset[str]  # the analysis keys that it takes, beyond those that every method takes
    may_be_missing: Callable[[Analysis], list[str]] = lambda _: []  # columns whose gaps drop no row
    needs_weights: bool = True
    negative_weights: bool = False  # whether it takes them
    # What it needs of the whole domain before that is cut into subgroups, given each row's subgroup.
    overall: Callable[[Inputs, np.ndarray], Overall] | None = None
