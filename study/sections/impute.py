"""The `impute` section: which missing values are filled in, and how often."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from ..section import Names, Section, Sql, as_list

MOST_IMPUTATIONS = 200
_Shifts = Annotated[list[float], BeforeValidator(as_list), Field(min_length=1, max_length=20)]
_Type = Annotated[Literal["number", "ordered", "unordered"], BeforeValidator(lambda value: str(value).strip().lower())]


class Impute(Section):
    """Multiple imputation of missing values.

    Every key may be left out. Without `variables`, the variables that the analyses need are imputed. The section may
    also be written as `true`, or as a list of variables.
    """

    variables: Names = []
    count: int | None = Field(default=None, ge=2, le=MOST_IMPUTATIONS)
    auxiliary: Names = []
    where: dict[str, Sql] = {}  # variable -> the condition under which it applies
    types: dict[str, _Type] = {}
    iterations: int | None = Field(default=None, ge=3, le=3_000)  # before a chain's first imputation
    sensitivity: dict[str, _Shifts] = {}  # variable -> the amounts by which its imputed values are shifted


def _short_forms(value: Any) -> Any:
    if isinstance(value, bool):
        return {} if value else None
    return {"variables": value} if isinstance(value, str | list | tuple) else value


class ImputeKeys(Section):
    """The key of a study that asks for multiple imputation."""

    impute: Annotated[Impute | None, BeforeValidator(_short_forms)] = None  # `true`, or a list of variables, will do
