"""A deployment's form in the UI, which offers its study's analyses and has a field for each of its parameters."""

from contextlib import suppress
from pathlib import Path
from typing import Any
from uuid import UUID

import httpx
from prefect.client.orchestration import get_client
from prefect.client.schemas.actions import DeploymentUpdate
from prefect.exceptions import PrefectException

from ..data.text.study_file import read_template
from ..errors import InputError
from ..study.parameters import as_typed
from .analysis import survey_analysis


class Form:
    def __init__(self, deployment: UUID, study_file: Path) -> None:
        self.deployment, self.study_file = deployment, study_file
        self._seen: int | None = None

    async def refresh(self) -> None:
        """Update the form if the study file has changed.

        If the file cannot be read, the form stays as it is, and the next run reports the fault.
        """
        with suppress(OSError, InputError, httpx.HTTPError, PrefectException):
            if (changed := self.study_file.stat().st_mtime_ns) == self._seen:
                return
            self._seen = changed
            schema, template = survey_analysis.parameters.model_dump_for_openapi(), read_template(self.study_file)
            names = [analysis.name for analysis in template.study().analyses]
            if template.defaults:
                fields = {name: _field(name, values) for name, values in template.defaults.items()}
                schema["properties"]["parameters"] |= {"properties": fields}
            schema["properties"]["analyses"]["items"] = {"type": "string", "enum": names}
            async with get_client() as client:
                await client.update_deployment(self.deployment, DeploymentUpdate(parameter_openapi_schema=schema))


def _field(name: str, defaults: list[str]) -> dict[str, Any]:
    """Return the schema of a parameter's field.

    The form offers text first, but a program may send a number or a list.
    """
    kinds = {"string": "Text", "number": "Number", "array": "List"}
    return {
        "title": name,
        "description": f"A value, a list such as a,b or a range such as 2021..2024. If blank: {as_typed(defaults)}",
        "anyOf": [{"type": kind, "title": title} for kind, title in kinds.items()],
    }
