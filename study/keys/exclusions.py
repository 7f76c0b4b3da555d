"""A `domain` that is written as a list of labelled steps."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field, TypeAdapter, model_validator
from pydantic.json_schema import SkipJsonSchema

from ..section import Prose, Section, Sql


class Exclusion(Section):
    """One step of a `domain` that is written as a list.

    Rows must meet the condition `keep` to stay, and `label` names those that do not.
    """

    keep: Sql = Field(min_length=1)
    label: Prose | None = Field(default=None, min_length=1, max_length=200)

    @model_validator(mode="before")
    @classmethod
    def _bare_condition(cls, value: Any) -> Any:
        return {"keep": value} if isinstance(value, str) else value


class ExclusionKeys(Section):
    """Keeps the steps of a `domain` that is written as a list. `domain` itself becomes their joint condition."""

    exclusions: SkipJsonSchema[list[Exclusion]] = []

    @model_validator(mode="before")
    @classmethod
    def _steps_of_the_domain(cls, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        key = next((key for key in value if str(key).strip().lower() == "domain"), None)
        if not isinstance(written := value.get(key), list | tuple | Mapping):
            return value
        listed = {"domain": [written] if isinstance(written, Mapping) else written}
        steps = TypeAdapter(dict[str, list[Exclusion]]).validate_python(listed)["domain"]
        names = [step.label or step.keep for step in steps]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"domain: two steps are called '{twice[0]}'. Give each its own label, or join them.")
        # A line break keeps a comment in the condition from hiding the closing bracket.
        conditions = (f"({step.keep}\n)" if "--" in step.keep else f"({step.keep})" for step in steps)
        return {**value, key: " AND ".join(conditions) or None, "exclusions": steps}
