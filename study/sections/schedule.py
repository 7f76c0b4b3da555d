"""The `schedule` section."""

from typing import Any

from pydantic import model_validator

from ..section import Section


class Schedule(Section):
    """When `svybayes serve` runs the study. It may be written as the cron expression alone."""

    cron: str
    timezone: str = "UTC"

    @model_validator(mode="before")
    @classmethod
    def _bare_cron(cls, value: Any) -> Any:
        return {"cron": value} if isinstance(value, str) else value
