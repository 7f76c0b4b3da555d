"""What a family defines, and the checks that families share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, Literal, get_args

import numpy as np
import pandas as pd

from ...errors import InputError, label, listing
from ...findings import Finding, note, warning
from ...study.keys.families import Limits
from ..formulas.model_matrix import numeric_values
from ..formulas.parsing import Formula
from ..numerics.compilation import Array, PyTree
from ..numerics.vectorised import weighted_total
from ..priors.distributions import Prior
from ..priors.parameters import Scalar

_NO_AND_YES = (("no", "yes"), ("n", "y"), ("false", "true"), ("0", "1"))

Support = Literal["real", "positive", "counts", "binary", "categories", "times"]
# What a family may say of its own density. Each holds for that density alone: see `Family.__init_subclass__`.
Method = Literal["variance", "cdf", "draw", "latent_variance", "log_mgf", "log_tail", "row_curvature"]
_CLAIMS = (*get_args(Method), "titles", "normal", "quasi", "proportional_hazards", "own_centre")


@dataclass(frozen=True)
class Response:
    """The left side of a formula on the analysed rows."""

    formula: Formula
    frame: pd.DataFrame
    weights: np.ndarray
    offset: np.ndarray
    trials: np.ndarray | None = None
    ties: str = "breslow"
    censored: Limits | None = None
    values: np.ndarray | None = None  # numbers that stand in for the response's own

    @property
    def name(self) -> str:
        return self.formula.responses[0].name

    def numbers(
        self, family: str, needs: str = "", valid: Callable[[np.ndarray], np.ndarray] | None = None, at: int = 0
    ) -> np.ndarray:
        """One response as numbers. `needs` finishes the sentence "the family needs ..." when some are not `valid`."""
        expression = self.formula.responses[at]
        values = numeric_values(expression, self.frame) if self.values is None else self.values
        if valid is not None and not (good := valid(values)).all():
            found = listing((label(float(value)) for value in np.unique(values[~good])), 4)
            raise InputError(f"'{expression.name}' is {found} on {(~good).sum():,} rows, but {family} needs {needs}")
        return values

    def binary(self, family: str, at: int = 0) -> np.ndarray:
        """0 or 1, from those numbers or from text of two levels."""
        expression = self.formula.responses[at]
        if (event := self.event(family, at)) is not None:
            return (expression.evaluate(self.frame) == event).to_numpy(dtype=float)
        remedy = (
            f"Recode it in `derive`, as in `outcome: CAST({expression.text} = 1 AS INTEGER)` for 1 = yes, 2 = no. "
            "First list codes such as 7 and 9 under `data.missing`. For shares, use `family: binomial`."
        )
        return self.numbers(family, f"0 or 1. {remedy}", lambda y: (y == 0) | (y == 1), at)

    def event(self, family: str, at: int = 0) -> object | None:
        """The level of a text response that counts as 1: yes or true, and otherwise the second, as in R."""
        expression = self.formula.responses[at]
        column = expression.evaluate(self.frame)
        if not isinstance(column.dtype, pd.CategoricalDtype):
            return None
        levels = list(column.cat.remove_unused_categories().cat.categories)
        words = [label(level).strip().lower() for level in levels]
        if len(set(words)) == len(words) and (pair := next((p for p in _NO_AND_YES if set(words) <= set(p)), None)):
            return levels[words.index(pair[1])] if pair[1] in words else pair[1]
        if len(levels) != 2:
            raise InputError(
                f"'{expression.name}' holds text ({listing(levels)}), but {family} needs two levels, or 0 and 1. Say "
                f"which is the event in `derive`, as in `outcome: CAST({expression.text} = '{levels[-1]}' AS INTEGER)`."
            )
        return levels[1]

    def event_remarks(self, family: str) -> dict[str, tuple[Finding, ...]]:
        """An `Outcome`'s notes or warnings on which level is the event."""
        if (event := self.event(family)) is None:
            return {}
        if any(label(event).strip().lower() == yes for _, yes in _NO_AND_YES):
            return {"notes": (note("event-level", self.name, level=str(event)),)}
        return {"warnings": (warning("event-is-second-level", self.name, level=str(event)),)}

    def amounts(self, family: str) -> np.ndarray:
        needs = (
            "counts or amounts of 0 or more. List codes for 'no answer' under `data.missing`, or choose another family."
        )
        return self.numbers(family, needs, lambda y: y >= 0)

    def counts(self, family: str, at: int = 0) -> np.ndarray:
        needs = "counts: 0, 1, 2 and so on. List codes for 'no answer' under `data.missing`, or choose another family."
        return self.numbers(family, needs, lambda y: (y >= 0) & (y == np.round(y)), at)

    def positive(self, family: str) -> np.ndarray:
        needs = "values above 0. List codes for 'no answer' under `data.missing`, or leave the rows out with `domain`."
        return self.numbers(family, needs, lambda y: y > 0)

    def average(self, values: np.ndarray) -> float:
        return float(np.average(values, weights=self.weights))

    def spread(self, values: np.ndarray) -> float:
        """The weighted standard deviation of a response that must vary."""
        if np.ptp(values) == 0:
            raise InputError(f"'{self.name}' has one value on all rows analysed. Widen the domain.")
        return float(np.average((values - self.average(values)) ** 2, weights=np.abs(self.weights))) ** 0.5

    def log_rate(self, counts: np.ndarray) -> float:
        """The log of the mean count per unit of exposure, kept finite when there are no events."""
        centre = self.average(self.offset)
        mean = self.average(counts) if self.average(counts) > 0 else 0.5 / len(counts)
        return float(np.log(mean / self.average(np.exp(np.minimum(self.offset - centre, 500)))) - centre)


@dataclass(frozen=True)
class Outcome:
    """A response as its family needs it, and the scales that default priors take from it."""

    y: np.ndarray  # (any, rows): whatever `log_density` reads
    location: list[float]  # a typical value of each linear predictor
    scale: float = 1.0  # a large change in one
    auxiliary: list[Scalar] = field(default_factory=list)  # the parameters beside the coefficients
    predictors: tuple[str, ...] = ("",)  # the prefix of each linear predictor's coefficients
    means: tuple[str, ...] = ("",)  # the prefix of each row of `Family.mean`; none if there is no mean
    events: np.ndarray | None = None  # (means, rows), where the means are proportions
    trials: np.ndarray | None = None
    # +1 where a row's likelihood rises without end in the linear predictor, -1 where it falls, else 0.
    runs_towards: np.ndarray | None = None
    ratio: str | None = None  # what exp(coefficient) is, where the response gives it another name than the link does
    intercept_prior: Prior | None = None  # the default, where a wide normal one would not be neutral
    methods: tuple[Finding, ...] = ()  # on how the response was measured
    notes: tuple[Finding, ...] = ()  # on how the response was read
    warnings: tuple[Finding, ...] = ()


@dataclass(frozen=True)
class Family:
    """A response distribution. `eta` is (predictors, rows), `auxiliary` a vector, and `y` is `Outcome.y`.

    `read` and `log_density` are enough to fit one. Other code asks what a family can do, and never which it is.
    """

    link: str
    name: ClassVar[str]
    links: ClassVar[dict[str, str | None]]  # link -> what exp(coefficient) is; the first is the default
    support: ClassVar[Support] = "real"
    logged: ClassVar[bool] = False  # y[0] is the response's logarithm
    intercept: ClassVar[bool] = True  # False where thresholds or a baseline hazard take its place
    responses: ClassVar[range] = range(1, 2)
    latent: ClassVar[Literal["sampled", "integrated"] | None] = None  # each row's own correlated normal terms
    keys: ClassVar[frozenset[str]] = frozenset()  # analysis keys that only this family takes

    titles: ClassVar[dict[str, str]] = {}  # link -> what the field calls the regression
    normal: ClassVar[bool] = False  # y[0] is normal about eta with sd auxiliary[0]: a QR can stand in for the rows
    quasi: ClassVar[bool] = False  # the score is linear in the response, and `auxiliary` only scales it
    proportional_hazards: ClassVar[bool] = False  # the likelihood is Cox's, so Breslow's baseline hazard goes with it
    # Why the model's mean need not be the response's weighted mean.
    own_centre: ClassVar[Literal["logarithms", "robust", "stated"] | None] = None
    has_mean: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        """Reset what a subclass with a new density would inherit about its parent's density.

        The subclass keeps only what it states again, as in `mean = Poisson.mean`.
        """

        def depths(*names: str) -> list[int]:
            return [depth for depth, base in enumerate(cls.__mro__) if not vars(base).keys().isdisjoint(names)]

        density, *replaced = depths("log_density", "log_likelihood")
        for claim in _CLAIMS:
            if depths(claim)[0] > density:
                setattr(cls, claim, getattr(Family, claim))
        # A family that replaces no other's density has the inverse of its link as its mean.
        cls.has_mean = depths("mean")[0] <= density or len(replaced) <= 1

    def has(self, method: Method) -> bool:
        return getattr(type(self), method) is not getattr(Family, method)

    @property
    def continuous(self) -> bool:
        return self.support in ("real", "positive")

    @property
    def discrete(self) -> bool:
        """Whether a few events may make up a variance, which lowers its degrees of freedom."""
        return self.support in ("binary", "counts", "categories") and not self.latent

    @property
    def regular(self) -> bool:
        """Whether its likelihood has one peak and no ridge or wall, so that default priors leave it nearly normal."""
        return True

    @property
    def binary(self) -> bool:
        return self.support == "binary"

    @property
    def recorded_exactly(self) -> bool:
        """Whether the data hold the response that the mean is of, and not a censored or misclassified record of it."""
        return True

    @property
    def overshoots(self) -> bool:
        """Whether `mean` can pass its `bounds`. Rows are averaged as they are, and what is published is clipped."""
        return False

    @property
    def survival(self) -> bool:
        return self.support == "times"

    @property
    def has_trials(self) -> bool:
        """Whether a row may hold many trials. The mean, variance, distribution and draws are then those of one."""
        return "trials" in self.keys

    @property
    def bounds(self) -> tuple[float, float]:
        """The lower and upper bounds of the mean."""
        lower = -np.inf if self.support == "real" else 0.0
        upper = 1.0 if self.support in ("binary", "categories") else np.inf
        return lower, upper

    @property
    def plain(self) -> bool:
        """Whether its compiled code can be found without tracing, as `compiled` describes.

        A family from outside this folder may run any code, so it is never plain.
        """
        return type(self).__module__.startswith(f"{__package__}.")

    def read(self, response: Response) -> Outcome:
        raise NotImplementedError

    def log_density(self, eta: Array, auxiliary: Array, y: PyTree) -> Array:
        raise NotImplementedError

    def mean(self, eta: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        """The response's expectation, (means, ...), from `eta`, (predictors, ...); `auxiliary[j]` broadcasts."""
        return np.exp(eta) if self.link == "log" else eta

    def variance(self, mean: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        """The response's variance where it has this mean."""
        raise NotImplementedError

    def cdf(self, value: float, eta: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        """The chance that the response is at most `value`. Categories are numbered from 0."""
        raise NotImplementedError

    def draw(self, eta: np.ndarray, auxiliary: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Random responses, (responses, ...)."""
        raise NotImplementedError

    def latent_variance(self, mean: float, auxiliary: np.ndarray) -> np.ndarray | float:
        """The residual variance on the scale of the linear predictor, where the response has this overall mean."""
        raise NotImplementedError

    def log_mgf(self, at: Array, eta: Array, auxiliary: Array) -> Array:
        """The logarithm of each row's expectation of exp(`at` times the response)."""
        raise NotImplementedError

    def log_tail(self, eta: Array, auxiliary: Array, value: Array, side: Array) -> Array:
        """The log chance that y[0] is at least `value` where `side` is 1, and at most that where it is -1."""
        raise NotImplementedError

    def log_likelihood(self, eta: Array, auxiliary: Array, y: PyTree, weights: Array) -> Array:
        return weighted_total(weights, self.log_density(eta, auxiliary, y))

    def order(self, y: np.ndarray) -> np.ndarray | None:
        """The order in which `log_likelihood` needs the rows, if it needs one."""
        return None

    def finish(self, y: np.ndarray) -> PyTree:
        """Add to `y` whatever depends on the final rows, after merging, ordering and padding."""
        return y

    def take(self, y: PyTree, rows: np.ndarray) -> PyTree:
        """Some rows of what `finish` gave, for a family whose rows are independent."""
        return y[:, rows]

    def row_curvature(self, y: PyTree, weights: np.ndarray, slope: np.ndarray) -> np.ndarray | None:
        """For likelihoods whose rows interact: each row's own curvature in eta, from the slope in eta."""
        return None


@dataclass(frozen=True)
class Measured(Family):
    """Wraps the family of an imperfectly measured response.

    The density is that of the recorded value, and the mean is that of the true value.
    """

    own: Family

    def __post_init__(self) -> None:
        shared = ("name", "links", "support", "logged", "keys", "titles", "own_centre", "has_mean")
        vars(self).update({key: getattr(self.own, key) for key in shared})

    @property
    def recorded_exactly(self) -> bool:
        return False

    @property
    def plain(self) -> bool:
        return self.own.plain

    def mean(self, eta: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        return self.own.mean(eta, auxiliary)
