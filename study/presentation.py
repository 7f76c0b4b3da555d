"""`title`, `labels` and `report`: the words and choices of what people read. None of them changes a number."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import Field, TypeAdapter, field_validator, model_validator

from .section import Section


class Label(Section):
    """What to call a column or an analysis, and a column's levels in the order in which to show them."""

    label: str | None = Field(default=None, max_length=500)
    levels: dict[str, str] = {}

    @model_validator(mode="before")
    @classmethod
    def _bare_label(cls, value: Any) -> Any:
        return {"label": value} if isinstance(value, str | int | float) else value


class Rules(Section):
    """Which estimates of `describe` an office withholds. With `nchs`, the presentation standards apply as well."""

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


class Report(Section):
    """With `suppress`, tables and figures withhold unreliable estimates. The Parquet files keep them."""

    suppress: bool | Rules = False

    @field_validator("suppress", mode="before")
    @classmethod
    def _one_kind(cls, value: Any) -> bool | Rules:
        """So that a mistake gets the message of its own kind, and not of both."""
        return TypeAdapter(Rules if isinstance(value, Mapping | Rules) else bool).validate_python(value)


class PresentationKeys(Section):
    title: str | None = Field(default=None, max_length=500)
    labels: dict[str, Label] = {}
    report: Report = Report()
