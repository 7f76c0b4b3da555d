"""The keys `title`, `labels` and `report`, which shape what people read. None of them changes a number."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field, TypeAdapter, field_validator, model_validator

from ..section import Names, Prose, Section, Text, Word


class Label(Section):
    """The label of a column or an analysis.

    `levels` labels a column's levels, and gives the order in which to show them.
    """

    label: Prose | None = Field(default=None, max_length=500)
    levels: dict[str, Prose] = {}

    @model_validator(mode="before")
    @classmethod
    def _bare_label(cls, value: Any) -> Any:
        return {"label": value} if isinstance(value, str | int | float) else value


class Rules(Section):
    """The rules by which estimates of `describe` are withheld.

    With `nchs`, the NCHS presentation standards apply too.
    """

    min_n: int | None = Field(default=None, ge=1)
    max_rse: float | None = Field(default=None, gt=0)
    nchs: bool = False

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.min_n is None and self.max_rse is None and not self.nchs:
            raise ValueError("there is no rule. Give min_n or max_rse, or write true for the NCHS standards.")
        if self.max_rse is not None and self.max_rse > 1:
            raise ValueError("max_rse is a fraction of the estimate: write 0.3 for 30%.")
        return self


class Chosen(Section):
    """A choice of tables or figures for the report, by analysis and perhaps by kind.

    It may be written as an analysis's name alone.
    """

    analyses: Names = Field(min_length=1)
    kind: Word | None = None
    title: Prose | None = Field(default=None, max_length=500)

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value if isinstance(value, Chosen) else {"analyses": value}
        return {"analyses" if key == "analysis" else key: item for key, item in value.items()}


class Report(Section):
    """What the report shows.

    With `suppress`, its tables and figures withhold unreliable estimates, but estimates.parquet keeps them.
    """

    suppress: bool | Rules = False
    question: Prose | None = Field(default=None, max_length=1_000)  # with which the findings open
    tables: list[Chosen] | None = None  # in their order; all if left out
    figures: list[Chosen] | None = None

    @field_validator("suppress", mode="before")
    @classmethod
    def _one_kind(cls, value: Any) -> bool | Rules:
        """Validate the value as the one form that it resembles, so that a mistake gets one message and not two."""
        return TypeAdapter(Rules if isinstance(value, Mapping | Rules) else bool).validate_python(value)


class PresentationKeys(Section):
    """The keys of a study that shape its report."""

    title: Prose | None = Field(default=None, max_length=500)
    labels: Annotated[dict[str, Label], Text.PROSE] = {}
    report: Report = Report()
