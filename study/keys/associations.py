"""Keys that ask for the association of one exposure with the response, in several models and subgroups."""

from typing import Any, Literal

from pydantic import Field, model_validator
from pydantic.json_schema import SkipJsonSchema

from ..section import Formula, Names, Section

WITH_CUT_POINTS = ("quantiles", "trend", "curve")  # the roles whose formulas need cut points from the data


class Exposure(Section):
    """The variable whose association with the response is studied. It may be written as its name alone."""

    variable: str
    per: float = Field(default=1, gt=0)  # the increase that its estimate is for
    quantiles: int | None = Field(default=None, ge=2, le=10)  # how many groups of equal weight to compare as well
    knots: int = Field(default=4, ge=3, le=7)  # of its dose-response curve
    curve: bool = True

    @model_validator(mode="before")
    @classmethod
    def _bare_name(cls, value: Any) -> Any:
        return {"variable": value} if isinstance(value, str) else value


class Member(Section):
    """The role of an analysis among those that `study.expansion` made from one entry of `analyses`."""

    analysis: str  # the name of that entry
    role: Literal["linear", "quantiles", "trend", "curve", "subgroup", "interaction", "overall", "means"]
    exposure: Exposure | None = None
    term: str = ""  # the exposure as the formula has it
    model: str = ""  # its name in `adjust_for`
    covariates: list[str] = []
    column: str | None = None  # of `subgroups`


class AssociationKeys(Section):
    """The keys that ask for a paper's table of one exposure, in several models and subgroups."""

    exposure: Exposure | None = None
    adjust_for: dict[str, Formula] = Field(default={}, max_length=10)  # a model's name -> the terms that it adds
    subgroups: Names = Field(default=[], max_length=30)
    part_of: SkipJsonSchema[Member | None] = None
