"""Keys of models with group terms."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import model_validator

from ..section import Section

Weighting = Literal["auto", "effective", "size", "pairwise", "double-effective", "double", "single"]


class MultilevelKeys(Section):
    """The keys that say how a model with group terms, such as (1 | school), uses the weights."""

    weighting: Weighting = "auto"
    group_weights: str | dict[str, str] = "auto"
    group_sizes: str | dict[str, str] | None = None

    @model_validator(mode="before")
    @classmethod
    def _harmless_without_groups(cls, value: Any) -> Any:
        """Drop the settings that have no effect here, so that a study may repeat them on every analysis."""
        if not isinstance(value, Mapping):
            return value
        idle = [("group_weights", "sum-probabilities")] if value.get("weighting") == "single" else []
        if "|" not in str(value.get("formula")):
            idle = [("weighting", "double"), ("group_weights", "sum-probabilities")]
        return {key: item for key, item in value.items() if not (isinstance(item, str) and (key, item) in idle)}
