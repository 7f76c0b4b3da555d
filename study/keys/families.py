"""Keys that only some families take."""

import math
from numbers import Real
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, field_validator, model_validator

from ..section import Section


def _number_or_text(value: Any) -> Any:
    """YAML reads 1e-3 as text, so text that is a number counts as one."""
    if isinstance(value, bool) or not isinstance(value, str | Real):
        raise ValueError("this should be one number or one piece of text.")
    try:
        number = float(value)
    except ValueError:
        return str(value).strip()
    if not math.isfinite(number):
        raise ValueError("this should be a finite number. Leave the key out if there is none.")
    return number


NumberOrText = Annotated[float | str, BeforeValidator(_number_or_text)]


class Limits(Section):
    """Limits of detection or top codes, each a number or a column.

    A response at or beyond a limit is censored there.
    """

    below: NumberOrText | None = None
    above: NumberOrText | None = None

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.below is None and self.above is None:
            raise ValueError("give `below`, `above` or both, each a number or a column, as in {below: 0.1}.")
        return self


class ErrorRates(Section):
    """The accuracy of a test. Each rate is a number or a prior such as beta(104, 20), and is 1 if left out."""

    sensitivity: NumberOrText = 1.0
    specificity: NumberOrText = 1.0

    @field_validator("sensitivity", "specificity")
    @classmethod
    def _is_a_chance(cls, value: float | str) -> float | str:
        if isinstance(value, float) and not 0 < value <= 1:
            raise ValueError(f"this should be above 0 and at most 1, such as 0.95 for 95%, not {value:g}.")
        return value

    @model_validator(mode="after")
    def _has_a_rate(self) -> Self:
        if not self.model_fields_set:
            raise ValueError(
                "give `sensitivity`, `specificity` or both, each a number or a prior such as beta(90, 10)."
            )
        return self


class MeasurementKeys(Section):
    """The keys for a response that is censored, or that comes from a test that is sometimes wrong."""

    censored: Limits | None = None
    misclassification: ErrorRates | None = None


class BinomialKeys(Section):
    """The key of a family that counts successes in a number of trials."""

    trials: str | None = None


class PoissonLognormalKeys(Section):
    """The key of the Poisson-lognormal family."""

    latent: Literal["integrated", "weighted"] = "integrated"
