"""Keys of an analysis that describes the data and fits no model."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, model_validator

from ...errors import label
from ..section import Names, Section
from .areas import Shapes


def _standard(value: Any) -> Any:
    if not hasattr(value, "items"):
        return value
    return {label(int(level) if isinstance(level, bool) else level): share for level, share in value.items()}


class Change(Section):
    """Each cell's change from the level of `over` before its own."""

    over: str
    order: Names = []  # the levels from first to last, where sorting would not give that

    @model_validator(mode="before")
    @classmethod
    def _bare_column(cls, value: Any) -> Any:
        return {"over": value} if isinstance(value, str) else value


class Map(Section):
    """The outlines of the levels of a column of `by`, for the book's page."""

    file: Shapes
    by: str
    key: str | None = None  # the property that names an area; `by` if left out


class DescribeKeys(Section):
    describe: Annotated[Names, Field(max_length=1_000)] = []
    # column -> the standard population's size at each level, or the name of a standard
    standardize: dict[str, Annotated[dict[str, float] | str, BeforeValidator(_standard)]] = {}
    breakdowns: Annotated[Names, Field(max_length=100)] = []  # within each subgroup: everyone, then each of these alone
    change: Change | None = None
    map: Map | None = None
