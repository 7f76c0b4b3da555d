"""The keys of `design.steps`, which turn the sampling weights into the final weights."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, PlainSerializer, Tag, model_validator

from ..keys.areas import Loaded
from ..section import Formula, Names, Section, Sql, keyed_by_level

if TYPE_CHECKING:
    from .design import Design


def _table(value: Any) -> Any:
    value = value.to_pandas() if hasattr(value, "to_pandas") else value
    if hasattr(value, "iloc"):
        return Loaded("a data frame", "", value)
    if isinstance(value, str | Loaded):
        return value
    if hasattr(value, "__fspath__"):
        return str(value)
    raise ValueError("this should be the path of a table or, in Python, a data frame.")


def one_or_many(value: Any) -> str:
    return "<many>" if isinstance(value, list | Mapping) else "<one>"


_Table = Annotated[Any, BeforeValidator(_table), PlainSerializer(lambda table: getattr(table, "path", table))]
_Total = Annotated[
    Annotated[
        Annotated[float, Tag("<one>")] | Annotated[dict[str, Annotated[float, Field(ge=0)]], Tag("<many>")],
        Discriminator(one_or_many),
    ],
    BeforeValidator(keyed_by_level),
]
_Totals = Annotated[
    Annotated[_Table, Tag("<one>")] | Annotated[dict[str, _Total], Field(min_length=1), Tag("<many>")],
    Discriminator(one_or_many),
]
_Positive = Annotated[float, Field(gt=0)]


class StepKeys(Section):
    """The base of every weighting step's keys. Its methods say which columns the step uses."""

    def conditions(self) -> dict[str, str]:
        """Return the step's SQL conditions, by key."""
        return {}

    def codes(self) -> list[str]:
        """Return the columns that the step uses as categories, such as its weighting classes."""
        return []

    def formulas(self) -> list[str]:
        """Return the terms of the step's models."""
        return []


class _Staying(StepKeys):
    """A step in which the rows that stay take over the weight of the others, within classes or by a model."""

    model: Formula | None = None

    def formulas(self) -> list[str]:
        return [self.model] if self.model else []

    @model_validator(mode="after")
    def _classes_or_model(self) -> Self:
        if self.model and self.codes():
            raise ValueError('give classes or a `model`, not both. A model can hold classes, as in "C(region) + age".')
        return self


class Eligibility(_Staying):
    """Adjust for rows whose eligibility is unknown, and then drop the rows that are ineligible."""

    known: Sql | None = None  # true where it is known whether the row is eligible; every row if left out
    eligible: Sql | None = None
    by: Names = []

    def conditions(self) -> dict[str, str]:
        return {key: text for key, text in {"known": self.known, "eligible": self.eligible}.items() if text}

    def codes(self) -> list[str]:
        return self.by

    @model_validator(mode="after")
    def _has_a_condition(self) -> Self:
        if not self.conditions():
            raise ValueError("give `known`, `eligible` or both, as in {known: status <> 4, eligible: status <> 3}.")
        return self


class Nonresponse(_Staying):
    """Give the weight of the nonrespondents to the respondents, within the classes of `by` or by a `model`."""

    responded: Sql
    by: Names = []

    def conditions(self) -> dict[str, str]:
        return {"responded": self.responded}

    def codes(self) -> list[str]:
        return self.by


class Phase(_Staying):
    """Weight a second phase of sampling up to the first, within `strata` or by a `model`."""

    selected: Sql
    strata: Names = []

    def conditions(self) -> dict[str, str]:
        return {"selected": self.selected}

    def codes(self) -> list[str]:
        return self.strata


class OtherSurvey(StepKeys):
    """A probability survey of the same population. The sample is weighted to agree with it on the terms of `model`."""

    data: _Table
    design: "Design | None" = None
    derive: dict[str, Sql] = {}
    domain: Sql | None = None  # its rows that are of the sample's population
    model: Formula

    def formulas(self) -> list[str]:
        return [self.model]


class Reference(OtherSurvey):
    """Weight an opt-in sample by its propensity to take part, which is estimated against a probability survey."""

    outcome: Formula | None = None  # a model of the outcome, which makes its mean doubly robust
    family: Literal["gaussian", "bernoulli"] = "gaussian"

    @property
    def outcome_parts(self) -> tuple[str, str]:
        """The two sides of the `outcome` formula. The left side may be empty for a linear model."""
        response, _, terms = (self.outcome or "").rpartition("~")
        return response.strip().strip("`"), terms.strip()

    def formulas(self) -> list[str]:
        return [self.model, *([self.outcome_parts[1]] if self.outcome else [])]

    @model_validator(mode="after")
    def _names_its_outcome(self) -> Self:
        if self.family != "gaussian" and not self.outcome_parts[0]:
            raise ValueError('`family` belongs to a model that names its outcome, as in outcome: "smokes ~ age".')
        return self


class Trim(StepKeys):
    """Cap the largest weights, and share what is cut off among the other rows."""

    cap: _Positive | None = None
    times_median: Annotated[float, Field(ge=1)] | None = None  # the cap, as a multiple of the median weight
    by: Names = []  # each of these classes keeps its total

    def codes(self) -> list[str]:
        return self.by

    @model_validator(mode="after")
    def _one_cap(self) -> Self:
        if (self.cap is None) == (self.times_median is None):
            raise ValueError("give either `cap`, the largest weight allowed, or `times_median`.")
        return self


class Calibration(StepKeys):
    """Calibrate the weights to population totals.

    A total is a count for each level of a column, or the sum of a numeric column.
    """

    method: Literal["linear", "raking", "logit"] = "linear"
    totals: _Totals | None = None
    bounds: list[float] | None = None  # on the ratio of a calibrated weight to the given one
    cap: _Positive | None = None  # on the calibrated weight itself
    household: Names = []  # the columns that identify a household, whose members get one weight
    reference: OtherSurvey | None = None  # in place of `totals`, a survey that estimates them
    df: int | None = Field(default=None, ge=1)  # of the standard errors in a table of totals

    def codes(self) -> list[str]:
        return self.household

    def formulas(self) -> list[str]:
        return self.reference.formulas() if self.reference else []

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if (self.totals is None) == (self.reference is None):
            raise ValueError("give either `totals`, or a `reference` survey from which to estimate them.")
        if self.bounds is not None and not (len(self.bounds) == 2 and self.bounds[0] < self.bounds[1]):
            raise ValueError("`bounds` are the least and the most that a weight may be multiplied by, as in [0.5, 2].")
        if self.method == "logit" and not (self.bounds and self.bounds[0] < 1 < self.bounds[1]):
            raise ValueError("logit calibration needs `bounds` on either side of 1, as in [0.5, 2].")
        return self


class Step(Section):
    """One weighting step, which is an item of `design.steps`. It has exactly one of these keys."""

    eligibility: Eligibility | None = None
    nonresponse: Nonresponse | None = None
    phase: Phase | None = None
    reference: Reference | None = None
    trim: Trim | None = None
    calibrate: Calibration | None = None

    def _given(self) -> Iterator[str]:
        return (kind for kind, keys in self if keys is not None)

    @property
    def kind(self) -> str:
        return next(self._given())

    @property
    def settings(self) -> StepKeys:
        return getattr(self, self.kind)

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if len(given := list(self._given())) > 1:
            raise ValueError(f"this item has both {given[0]} and {given[1]}. Start each step with its own '- '.")
        if not given:
            raise ValueError("this step has no settings. Indent them under its name, as in `- trim: {cap: 3000}`.")
        return self
