"""Keys of an analysis that describes the data and fits no model."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from ..section import Names, Section, Text, as_list, keyed_by_level
from .areas import Shapes

_SHORT_FORMS = {
    "mean_se": ("mean({})",),
    "mean_sd": ("mean({})", "sd({})"),
    "median_iqr": ("quantile({}, 0.5)", "quantile({}, 0.25)", "quantile({}, 0.75)"),
}
_SHORT_FORM = re.compile(rf"\s*({'|'.join(_SHORT_FORMS)})\s*\((.*)\)\s*", re.IGNORECASE | re.DOTALL)


class Change(Section):
    """Compare each cell with the same cell at the previous level of `over`. It may be written as that column alone."""

    over: str
    order: Names = []  # the levels from first to last, where sorting would not give that

    @model_validator(mode="before")
    @classmethod
    def _bare_column(cls, value: Any) -> Any:
        return {"over": value} if isinstance(value, str) else value


class Map(Section):
    """A GeoJSON file with an outline for each level of a column of `by`, from which a book's page draws a map."""

    file: Shapes
    by: str
    key: str | None = None  # the property that names an area; `by` if left out


class DescribeKeys(Section):
    """The keys of an analysis that estimates means, totals, shares and the like, and fits no model."""

    describe: Annotated[Names, Text.STATISTIC, Field(max_length=1_000)] = []
    # column -> the standard population's size at each level, or the name of a standard
    standardize: dict[str, Annotated[dict[str, float] | str, BeforeValidator(keyed_by_level)]] = {}
    breakdowns: Annotated[Names, Field(max_length=100)] = []  # within each subgroup: everyone, then each of these alone
    change: Change | None = None
    map: Map | None = None
    layout: Literal["journal"] | None = None  # a line for each variable, as in a paper's Table 1

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, value: Any) -> Any:
        """Expand entries such as mean_sd(x). Each is one line of a journal's table, so it also sets that layout."""
        key = next((key for key in value if str(key).lower() == "describe"), "") if isinstance(value, Mapping) else ""
        if not key or not isinstance(written := as_list(value[key]), list | tuple):
            return value
        entries = []
        for entry in written:
            found = _SHORT_FORM.fullmatch(entry) if isinstance(entry, str) else None
            entries += [form.format(found[2].strip()) for form in _SHORT_FORMS[found[1].lower()]] if found else [entry]
        return value if entries == list(written) else {**value, key: entries, "layout": "journal"}
