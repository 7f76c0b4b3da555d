"""Keys that ask for quantities computed from a fit, or from several."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SerializerFunctionWrapHandler,
    TypeAdapter,
    model_serializer,
    model_validator,
)

from ..section import Formula, Name, Section, array_as_list

MOST_VALUES = 101
MOST_REQUESTS = 50


def _level(value: Any) -> Any:
    """Turn True and False into 1 and 0, which is how the data hold them."""
    return int(value) if isinstance(value, bool) else value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, dict) else array_as_list(value)


_Value = Annotated[str, BeforeValidator(_level)]


class Focus(Section):
    """A variable to vary in predictions.

    It is written as its name, or as `{variable: age, at: [30, 60], within: sex}`.
    """

    variable: str
    at: Annotated[list[_Value], BeforeValidator(_listed), Field(max_length=MOST_VALUES)] = []
    within: str | None = None  # average over the rows in each level of this column
    given: str | None = None  # set this column to each of its levels for everyone

    @model_validator(mode="before")
    @classmethod
    def _bare_name(cls, value: Any) -> Any:
        return {"variable": value} if isinstance(value, str | int | float) else value

    @model_validator(mode="after")
    def _one_other(self) -> Self:
        if self.within and self.given:
            raise ValueError("give `within` or `given`, not both.")
        return self

    @model_serializer(mode="wrap")
    def _as_written(self, whole: SerializerFunctionWrapHandler) -> Any:
        return self.variable if self == type(self)(variable=self.variable) else whole(self)


class Margin(Focus):
    """A variable whose predictive margins are wanted.

    A margin is the mean prediction with everyone set to one value.
    """

    reference: _Value | None = None  # a further level to compare with


class DoseResponse(Focus):
    """A numeric variable whose dose-response curve is wanted."""

    reference: float | None = None
    scale: Literal["response", "model", "ratio", "difference"] | None = None


class MarginKeys(Section):
    """The key that asks for predictive margins."""

    margins: Annotated[list[Margin], BeforeValidator(_listed), Field(max_length=MOST_REQUESTS)] = []


class PredictionKeys(Section):
    """The keys that ask for average slopes and for dose-response curves."""

    slopes: Annotated[list[Focus], BeforeValidator(_listed), Field(max_length=MOST_REQUESTS)] = []
    curves: Annotated[list[DoseResponse], BeforeValidator(_listed), Field(max_length=MOST_REQUESTS)] = []


def _set_name(value: Any) -> Any:
    return {"true": "models", "yes": "models", "false": None, "no": None}.get(str(value).lower(), value)


class CheckKeys(Section):
    """The keys that ask for checks of a model's fit, and for its comparison with other models."""

    checks: bool = False
    compare: Annotated[Name | None, BeforeValidator(_set_name)] = None  # analyses with the same name are compared


class SurvivalKeys(Section):
    """The keys of a model of survival times."""

    ties: Literal["breslow", "efron"] = "breslow"
    times: Annotated[list[Annotated[float, Field(ge=0)]], BeforeValidator(_listed), Field(max_length=MOST_VALUES)] = []


def _two(values: list[str]) -> list[str]:
    if len(values) not in (0, 2):
        raise ValueError("give two values: the untreated one, and then the treated one.")
    return values


_Levels = Annotated[list[_Value], BeforeValidator(_listed), AfterValidator(_two)]
_Formula = Annotated[Formula, Field(max_length=10_000)]
_SPELLINGS = {"standardize": "standardise", "standardisation": "standardise", "standardization": "standardise"}


def _bare(key: str) -> BeforeValidator:
    """Return a validator that reads a column's name as a section with only this key."""
    return BeforeValidator(lambda value: {key: value} if isinstance(value, str) else value)


class Effect(Section):
    """The average causal effect of a treatment on the response. It may be written as the treatment's name alone."""

    treatment: str
    at: _Levels = []  # the untreated level, and the treated one
    estimand: Literal["ate", "att"] = "ate"
    method: Annotated[
        Literal["standardise", "ipw", "aipw"], BeforeValidator(lambda own: _SPELLINGS.get(str(own), own))
    ] = "standardise"
    propensity: _Formula | None = None  # the terms of its logistic regression; by default the formula's other terms


class Mediation(Section):
    """Split a treatment's effect into the part that goes through a mediator and the part that does not."""

    treatment: str
    mediator: _Formula  # its own model, such as m ~ t + x
    at: _Levels = []
    family: Literal["gaussian", "lognormal", "bernoulli"] | None = None  # by default bernoulli if it has two values


class Attributable(Section):
    """An exposure whose population attributable fraction is wanted. It may be written as its name alone."""

    variable: str
    reference: _Value | None = None  # the level that means no exposure


class CausalKeys(Section):
    """The keys that ask for causal effects, mediation and attributable fractions."""

    effect: Annotated[Effect | None, _bare("treatment")] = None
    mediation: Mediation | None = None
    attributable: Annotated[
        list[Annotated[Attributable, _bare("variable")]], BeforeValidator(_listed), Field(max_length=MOST_REQUESTS)
    ] = []


class Trend(Section):
    """Test a description's estimates for a trend over the levels of a column.

    It may be written as that column alone.
    """

    over: str  # a column of `by`


class TrendKeys(Section):
    """The key that asks for a trend."""

    trend: Annotated[Trend | None, _bare("over")] = None


class AnswerKeys(TrendKeys, CausalKeys, SurvivalKeys, CheckKeys, PredictionKeys, MarginKeys):
    """All the keys that ask for quantities computed from a fit, gathered for `Analysis` to inherit."""


class TestedContrast(Section):
    """A contrast with the value that its p-value is against, as in `{value: a / b, against: 1}`."""

    value: _Formula
    against: float | None = None

    def __str__(self) -> str:
        return self.value


def _one_kind(value: Any) -> Any:
    """Validate the value as the one form that it resembles, so that a mistake gets one message and not two."""
    return (_TESTED if isinstance(value, Mapping | TestedContrast) else _PLAIN).validate_python(value)


_TESTED, _PLAIN = TypeAdapter(TestedContrast), TypeAdapter(_Formula, config={"coerce_numbers_to_str": True})


class ContrastKeys(Section):
    """The key of a study that gives each contrast a name and an expression."""

    contrasts: Annotated[
        dict[str, Annotated[Formula | TestedContrast, BeforeValidator(_one_kind)]], Field(max_length=1_000)
    ] = {}
