"""What a method is given, and what it gives back. `models.methods` has one module for each method."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import pandas as pd

from ..findings import Finding, method
from ..study import Analysis, Sampler
from .estimates.estimate import Drawing, Draws, Estimate
from .estimates.influence import Influence
from .estimates.keys import Key
from .estimates.wald import Hypothesis

State = TypeVar("State", covariant=True)
Other = TypeVar("Other")


AS_SAMPLED = method("as-sampled")
MOST_MOVES = 4  # the number of a fit's estimates that `Problem.moves` follows
_LARGEST = 1e150  # the sum of the squares of such draws is still finite


class Replicates(Protocol):
    """Every replicate's version of some weights, as a matrix (replicates, rows)."""

    def __getitem__(self, replicate: int) -> np.ndarray: ...

    def __iter__(self) -> Iterator[np.ndarray]: ...

    def __matmul__(self, columns: Any) -> np.ndarray: ...

    def scaled(self, moves: np.ndarray) -> np.ndarray:
        """From how far each replicate moves some estimates, to deviations D such that their variance is D'D."""
        ...


class DesignVariance(Protocol):
    """The design variance of totals over the analysed rows; `data.design.variance` has the estimators."""

    @property
    def df(self) -> int: ...

    @property
    def unit(self) -> np.ndarray:
        """The PSU of each row, numbered from 0; the row itself where PSUs are unknown."""
        ...

    @property
    def cluster(self) -> np.ndarray:
        """As `unit`; where PSUs are unknown, the sets of rows that the replicates keep together."""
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

    def exact(self, contributions: np.ndarray) -> tuple[int, np.ndarray, np.ndarray] | None:
        """Where `shared` is approximate, the fields of an `estimates.influence.Exact`."""
        ...

    def replicates(self, weights: np.ndarray) -> Replicates | None:
        """None where the variance is by linearisation."""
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
    # Estimates of the whole domain that the subgroups share, such as a poverty line, each with its influence.
    common: Mapping[str, tuple[float, Influence]] = field(default_factory=dict)
    may_be_opt_in: bool = False  # whether the sample may have selected itself

    @property
    def weights(self) -> np.ndarray:
        """Weights scaled to sum to the number of rows."""
        return self.survey_weights / self.survey_weights.mean()


@dataclass(frozen=True)
class About:
    """What is known of a model before sampling."""

    methods: tuple[Finding, ...] = ()  # what model it is
    priors: Mapping[str, str] = field(default_factory=dict)
    ratio: str | None = None
    variables: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    warnings: tuple[Finding, ...] = ()
    code: str = ""  # the source of a user's own model, so that a change to it refits
    details: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # for reports: `family`, `parameters`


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
    """How a fit is to allow for the design. Its methods make the fit's estimates."""

    variance: DesignVariance
    widen: bool
    seed: int  # the run's: noise from it is the same in every fit
    leverage: bool | None = None  # whether to widen by the leverage of PSUs; None where the method cannot
    narrow: bool = True  # whether a parameter may become narrower than its posterior
    level: float = 0.95
    applied: bool = True  # False under `adjust: none`, where the adjusted draws only give `se`
    own_seed: int = 0  # for noise that is this fit's alone
    paper: bool = False  # use algorithm 1 of Williams and Savitsky as it is published
    sampler: Sampler = field(default_factory=Sampler)

    @property
    def shape(self) -> tuple[int, int]:
        return self.sampler.chains, self.sampler.draws

    @property
    def second_run(self) -> Sampler:
        """The settings of any further run of NUTS: the study's, with a seed of its own."""
        return self.sampler.model_copy(update={"seed": self.own_seed + 1})

    @property
    def drawing(self) -> Drawing:
        return Drawing(*self.shape, self.seed, self.own_seed, self.widen)

    @cached_property
    def reach(self) -> np.ndarray:
        """A mask of the rows of `Influence.shared` that the analysed rows can move."""
        uneven = 2 + np.sin(np.arange(len(self.variance.unit)))
        return self.variance.shared(uneven[:, None])[:, 0] != 0

    @cached_property
    def unsampled(self) -> float:
        """The finite population correction of the average row."""
        return float(self.variance.share[self.variance.unit].mean())

    def normal(
        self,
        keys: Sequence[Key],
        value: np.ndarray,
        influence: Influence,
        unadjusted: Influence,
        rows: np.ndarray | None = None,
    ) -> Estimate:
        """Make a normal estimate, which needs no sampler.

        It rests on the analysed rows in the mask `rows`, or on all.
        """
        whole, size = rows is None or bool(rows.all()), len(keys)
        df = self.variance.df if rows is None or whole else self.variance.df_of(rows)
        se = np.sqrt(influence.variances()) if df else np.full(size, np.nan)
        n = np.full(size, len(self.variance.unit) if rows is None else rows.sum(), dtype=float)
        df = np.full(size, float(df))
        return Estimate(tuple(keys), value, se, df, n, self.drawing, influence, None, unadjusted, self.reach)

    def sampled(
        self,
        keys: Sequence[Key],
        draws: Draws,
        influence: Influence | None = None,
        *,
        value: np.ndarray | None = None,
        adjusted: bool = True,
        checked: bool = True,
    ) -> Estimate:
        """An estimate from a posterior's draws. Unless `value` is given it is their mean, before any widening."""
        size, df, applied = len(keys), self.variance.df, adjusted and self.applied
        mean = (draws.projected if applied else draws.unadjusted).mean(axis=(0, 1))
        se = np.sqrt(influence.variances()) if influence else draws.projected.std(axis=(0, 1), ddof=1)
        published = draws.widened if applied else draws.unadjusted
        if applied and not df:
            published = np.full_like(published, np.nan)
        elif applied and not (np.abs(published) <= _LARGEST).all() and (np.abs(draws.projected) <= _LARGEST).all():
            # The exponential of a t's furthest draws can overflow.
            published = np.where(np.isnan(published), draws.projected, np.clip(published, -_LARGEST, _LARGEST))
        return Estimate(
            tuple(keys),
            mean if value is None else value,
            se if adjusted and df else np.full(size, np.nan),
            np.full(size, float(df)),
            np.full(size, float(len(self.variance.unit))),
            self.drawing,
            influence,
            draws._replace(widened=published),
            reach=self.reach if influence else None,
            adjusted=applied,
            checked=checked,
        )


@dataclass(frozen=True)
class Curve:
    name: str
    x_label: str
    y_label: str
    x: np.ndarray
    heights: Estimate


@dataclass(frozen=True)
class Posterior:
    estimates: list[Estimate]
    curves: list[Curve] = field(default_factory=list)
    warnings: Sequence[Finding] = ()
    notes: Sequence[Finding] = ()
    adjustment: Finding | None = None  # what was done, where the draws were not given the usual adjustment
    hypotheses: Sequence[Hypothesis] = ()
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)  # see `results.TABLES`; without the fit's key
    details: Mapping[str, Any] = field(default_factory=dict)  # JSON, for the manifest


class Problem:
    """A checked model with its data. Building one samples nothing and compiles nothing; it can be pickled.

    A method needs `about` and `posterior`. The rest is what the stages may ask of any problem, with the usual answers.
    """

    about: About

    @property
    def rows(self) -> int:
        """Rows after merging, from which the caller picks `padded_rows`."""
        return 1

    def sample(self, settings: Sampler, padded_rows: int) -> Chains[Any] | None:
        """None for a method that has no sampler."""
        return None

    def posterior(self, chains: Any, adjustment: Adjustment) -> Posterior:
        raise NotImplementedError

    def moves(self, chains: Any, adjustment: Adjustment, factors: np.ndarray) -> Mapping[str, np.ndarray]:
        """How far its first few estimates move when the weights are multiplied by each row of `factors`."""
        return {}

    def outline(self) -> tuple[list[Key], bool]:
        """The quantities that are known before sampling, and whether those are all."""
        return [Key(name, "coefficient") for name in self.about.priors], False

    def beside(self, widest: int) -> Self:
        """Return the problem as one of an analysis's subgroups, the largest of which has `widest` padded rows."""
        return self

    @property
    def has_leverage(self) -> bool:
        """Whether its draws can be widened for the leverage of PSUs."""
        return False

    @property
    def has_groups(self) -> bool:
        return False

    @property
    def takes_negative_weights(self) -> bool:
        return False

    @property
    def comparison(self) -> Mapping[str, Any]:
        """What must be the same in the models that it is compared with. It is empty for a model in no comparison."""
        return {}


class Overall(NamedTuple):
    levels: Mapping[str, list[str]]  # each subgroup's `Inputs.levels`
    hypotheses: Sequence[Hypothesis]  # about all subgroups at once; their tests are published with the first
    common: Mapping[str, tuple[float, Influence]] = {}  # each subgroup's `Inputs.common`


@dataclass(frozen=True)
class Method:
    """A value of `method`."""

    build: Callable[[Inputs], Problem]
    columns: Callable[[Analysis], list[str]]  # those that the analysis uses
    keys: frozenset[str]  # the analysis keys that it takes, beyond those that every method takes
    may_be_missing: Callable[[Analysis], list[str]] = lambda _: []  # columns whose gaps drop no row
    needs_weights: bool = True
    weighted: bool = True  # if not, the steps that made the weights add nothing to its variances
    sampled: bool = True  # if not, its fits are so quick that all of an analysis's are one task
    # What it needs of the whole domain before that is cut into subgroups, given each row's subgroup.
    overall: Callable[[Inputs, np.ndarray], Overall] | None = None
