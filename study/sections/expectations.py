"""The `expect` section: what must hold for a run to become `latest`."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from ..section import Name, Names, Prose, Section, Text


class Range(Section):
    """The values that are allowed, written as `[min, max]`, as `{min: 0}`, or as a single value."""

    min: float | None = None
    max: float | None = None

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, value: Any) -> Any:
        if isinstance(value, str | int | float):
            return {"min": value, "max": value}
        if isinstance(value, list | tuple):
            if len(value) != 2:
                raise ValueError("give the smallest and the largest value, as in [5000, 6000].")
            return {"min": value[0], "max": value[1]}
        return value

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give `min`, `max` or both.")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min is {self.min:g}, which is above max, {self.max:g}. Swap them.")
        return self

    def holds(self, value: float) -> bool:
        """Whether the value lies in the range. NaN does not."""
        return (self.min is None or value >= self.min) and (self.max is None or value <= self.max)

    def __str__(self) -> str:
        if self.min is None or self.max is None:
            return f"at most {self.max:,.10g}" if self.min is None else f"at least {self.min:,.10g}"
        return f"{self.min:,.10g}" + (f" to {self.max:,.10g}" if self.max > self.min else "")


class EstimateRange(Range):
    """The range in which an estimate must lie. Without `subgroup`, it applies to every subgroup."""

    analysis: Name
    parameter: str
    subgroup: Prose | None = None


class Expectations(Section):
    """What must be true of the data and the estimates.

    A run that breaks an expectation is held back, and does not become `latest` until `svybayes promote` publishes it.
    """

    rows: Range | None = None
    weight_total: Range | None = None
    variables: dict[str, Range] = {}
    levels: dict[str, Annotated[Names, Field(min_length=1)]] = {}  # all that a column may hold
    missing: dict[str, Annotated[float, Field(ge=0, le=1)]] = {}  # the largest share of the rows
    rules: Annotated[Names, Text.SQL] = []  # conditions, of which none may be false on any row
    estimates: list[EstimateRange] = []
    largest_shift: float | None = Field(default=None, gt=0)  # since `latest`, in standard errors

    @property
    def needs_rows(self) -> bool:
        """Whether any expectation has to be checked against the rows of the data."""
        return bool(self.variables or self.levels or self.missing or self.rules)
